"""The pilot: every member on a coarse grid, kept as coordinates in a small basis for each frame and record series."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, between
from ..core.checkpoint import Keys
from ..core.settings import Settings
from ..core.timing import Phases
from ..grid.geometry import Geometry
from ..grid.planes import SHORTEST_LINE
from ..integrate.costs import evaluation_cost
from .batch import Batch, batch_size
from .compressed import Compressed
from .lifting import Interpolation
from .members import Members
from .runner import Probes, Runner, Task
from .schedule import Schedule, StageProgress

#: The share of the tolerance that a basis may lose of a pilot. With more, the fits miss its curvature.
PILOT_LOST_SHARE = 0.1
#: Steps are held to each variable's signal, which is stricter than the norm of the state. A pilot needs no such care.
_LOOSER_STEPS = 5
#: Ranks share their pilots after this modelled cost, about a second. A clock would change the bases from run to run.
_COST_APART = 1e9
#: They do so sooner if they hold so many values.
_HELD = 1 << 25
#: The members of a trial: enough for a batch's pace.
_TRIED = 8
#: A batch fails once it costs so many times what that pace would.
_PATIENCE = 20
_KEYS = Keys(cells="cells", cost="cost", done="done", failed="failed")


def _interpolation(coarse: Geometry, full: Geometry) -> Interpolation:
    """Of states, which on a stretched grid hold each value times the root of its cell's relative volume."""
    axes = []
    for axis in reversed(range(full.axes)):
        period = float(full.upper[axis] - full.lower[axis]) if full.periodic[axis] else None
        nodes, weights = between(coarse.coordinates(axis), full.coordinates(axis), period)
        coarse_root, full_root = (np.sqrt(grid.sizes(axis) / grid.spacing[axis]) for grid in (coarse, full))
        axes.append((nodes, weights * full_root[:, None] / coarse_root[nodes]))
    return Interpolation(coarse.shape, *zip(*axes, strict=True))


class Pilot:
    """Each rank runs whole members. All methods are collective."""

    def __init__(
        self,
        cells: Sequence[int],
        members: Members,
        series: Mapping[str, int],
        probe_cells: Array,
        schedule: Schedule,
        settings: Settings,
        phases: Phases,
    ) -> None:
        """`series` are those of `EnsembleWriter`. Raises InputError if the problem cannot be posed on these cells."""
        self.cells = list(cells)
        self._members = members
        self._phases = phases
        self._series = series
        self._tolerance = settings.run.tolerance or 0.0
        full = members.model
        model = members.model_on(MPI.COMM_SELF, cells)
        model.has_planes = full.has_planes and cells[0] >= SHORTEST_LINE  # their kernels are compiled anyway
        # Its steps are longer than a full run's, and would be cut short by all records.
        self._schedule = schedule.thinned(float(np.max(full.geometry.cells / model.geometry.cells)))
        to_full_grid = _interpolation(model.geometry, full.geometry)
        nodes, weights = between(self._schedule.records, schedule.records)
        to_all_records = Interpolation(self._schedule.records.shape, [nodes], [weights])
        #: For each frame, and then each series.
        self.interpolations = [to_full_grid] * len(schedule.frames) + [to_all_records] * len(series)
        probes = Probes(*to_full_grid.entries(probe_cells), members.extras_at(probe_cells))
        self._runner = Runner(members, model, probes, self._schedule, settings, phases)
        #: The modelled cost of all members, once `trial` has found it.
        self.cost = math.inf
        #: The members that have run, from the first on, and whether each is without a pilot.
        self.done = 0
        self.failed = np.zeros(len(members), bool)
        #: For each frame, and then each series.
        self.quantities: list[Compressed] = []

    @property
    def _batch_size(self) -> int:
        return min(batch_size(self._runner.model), math.ceil(len(self._members) / self._members.model.comm.size))

    def trial(self, order: Sequence[int], most: float) -> bool:
        """Set `cost` by a run of the first members, unless it is above `most`. Returns whether half of them lasted."""
        runner = self._runner
        count = len(self._members)
        size = batch_size(runner.model)
        tried = order[: min(size, _TRIED)]
        # In a full batch the members share the interpreter's part.
        each = [evaluation_cost(Batch(runner.model, n)) for n in (min(size, count), len(tried))]
        to_all = count / min(size, count) * each[0] / each[1]
        runner.most_work = most / to_all
        runner.tasks.append(Task(list(tried), _LOOSER_STEPS * self._tolerance))
        with self._phases("pilots"):
            while runner.tasks and runner.work <= runner.most_work:
                runner.advance()
        output = runner.take()
        failed = sum(bool(outcome.failure) for outcome in output.outcomes)
        self.cost, lasted = self._members.model.comm.bcast((output.work * to_all, 2 * failed <= len(tried)))
        return bool(lasted)

    def finish(self) -> Iterator[StageProgress]:
        """Run all members that have not run."""
        comm = self._members.model.comm
        count = len(self._members)
        runner = self._runner
        size = self._batch_size
        runner.most_work = _PATIENCE * self.cost * size / count
        values_each = len(self._schedule.frames) * runner.model.rows.count
        at_once = min(_COST_APART * count / self.cost, _HELD / values_each)
        while self.done < count:
            end = min(self.done + math.ceil(at_once / size) * size * comm.size, count)
            ours = np.array_split(np.arange(self.done, end), comm.size)[comm.rank]
            with self._phases("pilots"):
                values, failed = self.run(ours)
            with self._phases("compression"):
                self._compress(ours, values, failed)
            self.done = end
            yield StageProgress(f"pilots on {'x'.join(map(str, self.cells))}", self.done, count)

    def run(self, numbers: Array) -> tuple[list[Array], Array]:
        """For each quantity, these consecutive members' values as (members, components, points); and which failed.

        This is not collective.
        """
        runner = self._runner
        model = self._runner.model
        records = len(self._schedule.records)
        size = self._batch_size
        for first in range(0, len(numbers), size):
            runner.tasks.append(Task(numbers[first : first + size].tolist(), _LOOSER_STEPS * self._tolerance))
        while runner.tasks:
            runner.advance()
        output = runner.take()
        shape = (model.rows.variables, model.rows.cell_count)
        frames = [np.zeros((len(numbers), *shape), self._members.pilot_type) for _ in self._schedule.frames]
        series = {path: np.zeros((len(numbers), width, records)) for path, width in self._series.items()}
        failed = np.zeros(len(numbers), bool)
        for number, members, states in output.frames:
            frames[number or 0][members - numbers[0]] = states.reshape(len(members), *shape[::-1]).swapaxes(1, 2)
        for new in output.records:
            for path, part in new.values.items():
                series[path][new.members - numbers[0], :, new.first : new.first + len(part)] = part.transpose(1, 2, 0)
        for outcome in output.outcomes:
            failed[outcome.members - numbers[0]] = bool(outcome.failure)
        for values in series.values():
            failed |= ~np.isfinite(values).all(axis=(1, 2))
        return [*frames, *series.values()], failed

    def _compress(self, numbers: Array, values: list[Array], failed: Array) -> None:
        comm = self._members.model.comm
        count = len(self._members)
        rows = [each.reshape(len(numbers), math.prod(each.shape[1:])) for each in values]
        self.quantities = self.quantities or [Compressed.empty(count, each.shape[1], each.dtype) for each in rows]
        self.failed[np.concatenate(comm.allgather(numbers[failed]))] = True
        for quantity, each in zip(self.quantities, rows, strict=True):
            lasting = each[~failed] if failed.any() else each
            self.failed[quantity.add(numbers[~failed], lasting, PILOT_LOST_SHARE * self._tolerance, comm)] = True

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for quantity in self.quantities for array in vars(quantity).values())

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self) | {"quantities": [Compressed.KEYS.saved(quantity) for quantity in self.quantities]}

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
        self.quantities = [Compressed(**Compressed.KEYS.arguments(quantity)) for quantity in saved["quantities"]]

    def close(self) -> None:
        self._runner.close()
