"""The pilot: every member on a coarse grid, kept as coordinates in a small basis for each frame and record series."""

import math
from collections.abc import Iterator, Sequence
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
from .outputs import extremes_of
from .runner import Runner, Task
from .schedule import Schedule, StageProgress
from .sizes import Sizes, signals

#: The share of the tolerance that a basis may lose of a pilot. With more, the fits miss its curvature.
_LOST_SHARE = 0.1
#: Most of what a pilot's steps miss is in the leaders' details too, so they may be so many times looser.
_LOOSER_STEPS = 5
#: Ranks share their pilots after this modelled cost, about a second. A clock would change the bases from run to run.
_COST_APART = 1e9
#: They do so sooner if they hold so many values.
_HELD = 1 << 25
#: The members of a trial: enough for a batch's pace.
_TRIED = 8
#: A batch fails once it costs so many times what that pace would.
_PATIENCE = 20
_KEYS = Keys(done="done", failed="failed")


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
        sizes: Sizes,
        schedule: Schedule,
        settings: Settings,
        phases: Phases,
    ) -> None:
        """Raises InputError if the problem cannot be posed on these cells."""
        self.cells = list(cells)
        self._members = members
        self._phases = phases
        self.sizes = sizes
        self.lost = _LOST_SHARE * (settings.run.tolerance or 0.0)
        full = members.model
        model = members.model_on(MPI.COMM_SELF, cells)
        model.has_planes = full.has_planes and cells[0] >= SHORTEST_LINE  # their kernels are compiled anyway
        # Its steps are longer than a full run's, and would be cut short by all records.
        self._schedule = schedule.thinned(float(np.max(full.geometry.cells / model.geometry.cells)))
        to_full_grid = _interpolation(model.geometry, full.geometry)
        # After its records, a series has its two extremes.
        coarse, fine = (np.r_[own.records, own.records[-1] + [1, 2]] for own in (self._schedule, schedule))
        to_all_records = Interpolation(coarse.shape, *zip(between(coarse, fine), strict=True))
        #: For each frame, and then each series.
        self.interpolations = [to_full_grid] * len(schedule.frames) + [to_all_records] * len(members.series)
        self._runner = Runner(members, model, to_full_grid.entries, self._schedule, settings, phases)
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
        runner.tasks.append(Task(list(tried), _LOOSER_STEPS * self.sizes.tolerance))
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
                rows, failed = self.rows(ours)
            with self._phases("compression"):
                self.compress(ours, rows, failed)
            self.done = end
            yield StageProgress(f"pilots on {'x'.join(map(str, self.cells))}", self.done, count)

    def _run(self, numbers: Array) -> tuple[Array, list[Array], Array]:
        """These consecutive members' frames and series, each as (members, components, points); and which failed."""
        runner = self._runner
        rows = runner.model.rows
        size = self._batch_size
        for first in range(0, len(numbers), size):
            runner.tasks.append(Task(numbers[first : first + size].tolist(), _LOOSER_STEPS * self.sizes.tolerance))
        while runner.tasks:
            runner.advance()
        output = runner.take()
        frames = np.zeros((len(self._schedule.frames), len(numbers), rows.variables, rows.cell_count), self.sizes.dtype)
        length = len(self._schedule.records) + 2
        series = {path: np.zeros((length, len(numbers), width)) for path, width in self._members.series.items()}
        failed = np.zeros(len(numbers), bool)
        for number, members, states in output.frames:
            frames[number or 0][members - numbers[0]] = states.reshape(len(members), -1, rows.variables).swapaxes(1, 2)
        for new in output.records:
            own = new.members - numbers[0]
            for path, part in new.values.items():
                series[path][new.first : new.first + len(part) - 2, own] = part[:-2]
                series[path][-2:, own] = extremes_of(part, series[path][-2:, own]) if new.first else part[-2:]
        for outcome in output.outcomes:
            failed[outcome.members - numbers[0]] = bool(outcome.failure)
        for values in series.values():
            failed |= ~np.isfinite(values).all(axis=(0, 2))
        frames[:, failed] = 0
        return frames, [np.where(failed[:, None], 0, each).transpose(1, 2, 0) for each in series.values()], failed

    def units(self, number: int) -> Array:
        series = number - len(self._schedule.frames)
        return self.sizes.units if series < 0 else np.array([self.sizes.typical[series] or 1.0])

    def rows(self, numbers: Array) -> tuple[list[tuple[Array, Array]], Array]:
        """Run these consecutive members, on this rank alone. Returns each quantity's rows and sizes; and who failed.

        A row's norm is the root mean square of its values in `units`.
        """
        frames, series, failed = self._run(numbers)
        whole = self.sizes.of_members(signals(frames))
        frames /= (self.sizes.units * math.sqrt(frames.shape[-1]))[:, None].astype(frames.dtype)
        rows = [(frame.reshape(len(numbers), math.prod(frame.shape[1:])), whole) for frame in frames]
        for number, values in enumerate(series):
            length = math.prod(values.shape[1:])
            (unit,) = self.units(len(rows))
            own = values.reshape(len(numbers), length) / (unit * math.sqrt(length))
            rows.append((own, self.sizes.of_series(number, values, whole) / unit))
        return rows, failed

    def _constants(self, number: int, rows: Array) -> Array:
        """The first vectors of a quantity's basis."""
        is_frame = number < len(self._schedule.frames)
        constant = self._runner.model.cell_weights() if is_frame else np.ones(rows.shape[1])
        return np.kron(np.eye(len(self.units(number))), constant / np.linalg.norm(constant)).astype(rows.dtype)

    def compress(self, numbers: Array, rows: list[tuple[Array, Array]], failed: Array) -> None:
        comm = self._members.model.comm
        if not self.quantities:
            bases = (self._constants(number, own) for number, (own, _) in enumerate(rows))
            self.quantities = [Compressed.empty(len(self._members), basis) for basis in bases]
        self.failed[np.concatenate(comm.allgather(numbers[failed]))] = True
        for quantity, (own, sizes) in zip(self.quantities, rows, strict=True):
            self.failed[quantity.add(numbers, own, sizes, self.lost, comm)] = True

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for quantity in self.quantities for array in vars(quantity).values())

    def saved(self) -> dict[str, Any]:
        quantities = [Compressed.KEYS.saved(quantity) for quantity in self.quantities]
        return _KEYS.saved(self) | {"quantities": quantities, "sizes": Sizes.KEYS.saved(self.sizes)}

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
        self.quantities = [Compressed(**Compressed.KEYS.arguments(quantity)) for quantity in saved["quantities"]]

    def close(self) -> None:
        self._runner.close()
