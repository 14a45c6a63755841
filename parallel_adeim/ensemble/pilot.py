"""The pilot: every member on a coarse grid, kept as coordinates in a small basis for each frame and record series."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.arrays import TINY, Array, between
from ..core.checkpoint import Keys
from ..core.memory import total_memory
from ..core.settings import Settings
from ..core.timing import Phases
from ..grid.dmda import Geometry
from ..grid.planes import SHORTEST_LINE
from ..integrate.costs import evaluation_cost
from .batch import Batch, batch_size
from .fit import Compressed
from .lifting import Interpolation
from .members import Members
from .outputs import extremes_of
from .runner import Runner, Task
from .schedule import Schedule, StageProgress
from .sizes import Sizes, signals

#: So many cells along an axis hold any stencil.
_FEWEST_CELLS = 8
#: The most rows of a pilot, which has one rank.
_MOST_ROWS = 1 << 21
#: A pilot's bases are taken to have so many vectors when its memory is counted.
_USUAL_VECTORS = 100
#: Those bases may take this share of a rank's memory.
_MEMORY_SHARE = 0.25
#: The share of the tolerance that a basis may lose of a pilot. With more, the fits miss its curvature.
_LOST_SHARE = 0.1
#: Most of what a pilot's steps miss is in the leaders' details too, so they may be so many times looser.
_LOOSER_STEPS = 5
#: Ranks share their pilots after this modelled cost, about a second. A clock would change the bases from run to run.
_COST_APART = 1e9
#: They do so sooner if they hold so many values.
_HELD = 1 << 25
#: A batch fails once it costs so many times what the trial has led to expect.
_MOST_OVERRUN = 20
_KEYS = Keys(done="done", failed="failed")


def pilot_grids(members: Members, frames: int, itemsize: int, curvatures: Array) -> list[list[int]]:
    """The coarsest first, each √2 finer than the last, up to about half the cells along each axis. Collective.

    A pilot errs by a spacing squared times the curvature along it. So an axis is one such step finer or coarser than
    the others, where that evens out their errors.
    """
    model = members.model
    cells = model.geometry.cells[: model.axes]
    room = _MEMORY_SHARE * total_memory(model.comm) / model.comm.size / (frames * _USUAL_VECTORS)
    most = min(room / itemsize, _MOST_ROWS) / model.rows.variables
    factors = 2 ** (np.arange(2 * math.log2(cells.max()), 1.5, -1).round() / 2)
    logarithms = np.log2(np.maximum(curvatures, TINY))
    aspect = 2 ** (np.trunc(logarithms - logarithms.mean()).clip(-1, 1) / 2)
    wanted = np.round(cells * aspect / factors[:, None])
    grids = np.unique(np.clip(wanted, np.minimum(cells, _FEWEST_CELLS), None), axis=0)
    return [grid.astype(int).tolist() for grid in grids if grid.prod() <= min(most, cells.prod() / 2)]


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
        self._schedule = schedule
        to_full_grid = _interpolation(model.geometry, full.geometry)
        places = np.arange(len(schedule.records) + 2)  # with the two extremes
        identity = Interpolation(places.shape, *zip(between(places, places), strict=True))
        #: For each frame, and then each series.
        self.interpolations = [to_full_grid] * len(schedule.frames) + [identity] * len(members.series)
        self._runner = Runner(members, model, to_full_grid.entries, schedule, settings, phases)
        #: The modelled cost of all members, once `trial` has found it.
        self.cost = math.inf
        #: That of this rank's latest runs.
        self._work = 0.0
        #: The members that have run, from the first on, and whether each is without a pilot.
        self.done = 0
        self.failed = np.zeros(len(members), bool)
        #: For each frame, and then each series.
        self.quantities: list[Compressed] = []

    @property
    def _batch_size(self) -> int:
        return min(batch_size(self._runner.model), math.ceil(len(self._members) / self._members.model.comm.size))

    def trial(self, leaders: Sequence[int], most: float) -> bool:
        """Run the leaders, and set `cost` by them. They stop once that passes `most`. Returns whether half lasted."""
        runner = self._runner
        comm = self._members.model.comm
        share = math.ceil(len(leaders) / comm.size)
        # In a full batch the members share the interpreter's part.
        each = [evaluation_cost(Batch(runner.model, n)) / n for n in (self._batch_size, min(self._batch_size, share))]
        to_all = len(self._members) / len(leaders) * each[0] / each[1]
        runner.most_work = most / to_all
        self._add(np.sort(leaders), runner.most_work)
        self.cost = comm.allreduce(self._work) * to_all
        return self.cost <= most and 2 * self.failed.sum() <= len(leaders)

    def _add(self, numbers: Array, most_work: float = math.inf) -> None:
        comm = self._members.model.comm
        ours = np.array_split(numbers, comm.size)[comm.rank]
        with self._phases("pilots"):
            rows, failed = self.rows(ours, most_work)
        with self._phases("compression"):
            self.compress(ours, rows, failed)

    def finish(self) -> Iterator[StageProgress]:
        """Run all members that have not run."""
        comm = self._members.model.comm
        count = len(self._members)
        runner = self._runner
        size = self._batch_size
        runner.most_work = _MOST_OVERRUN * self.cost * size / count
        values_each = len(self._schedule.frames) * runner.model.rows.count
        at_once = min(_COST_APART * count / self.cost, _HELD / values_each)
        while self.done < count:
            end = min(self.done + math.ceil(at_once / size) * size * comm.size, count)
            self._add(np.arange(self.done, end))
            self.done = end
            yield StageProgress(f"pilots on {'x'.join(map(str, self.cells))}", self.done, count)

    def _run(self, numbers: Array, most_work: float) -> tuple[Array, list[Array], Array]:
        """These ascending members' frames and series, each as (members, components, points); and which failed."""
        runner = self._runner
        rows = runner.model.rows
        size = self._batch_size
        for first in range(0, len(numbers), size):
            runner.tasks.append(Task(numbers[first : first + size].tolist(), _LOOSER_STEPS * self.sizes.tolerance))
        while runner.tasks and runner.work <= most_work:
            runner.advance()
        output = runner.take()
        self._work = output.work
        frames = np.zeros((len(self._schedule.frames), len(numbers), rows.variables, rows.cell_count), self.sizes.dtype)
        length = len(self._schedule.records) + 2
        series = {path: np.zeros((length, len(numbers), width)) for path, width in self._members.series.items()}
        failed = np.ones(len(numbers), bool)
        for number, members, states, _ in output.frames:
            by_variable = states.reshape(len(members), -1, rows.variables).swapaxes(1, 2)
            frames[number or 0][numbers.searchsorted(members)] = by_variable
        for new in output.records:
            own = numbers.searchsorted(new.members)
            for path, part in new.values.items():
                series[path][new.first : new.first + len(part) - 2, own] = part[:-2]
                series[path][-2:, own] = extremes_of(part, series[path][-2:, own]) if new.first else part[-2:]
        for outcome in output.outcomes:
            failed[numbers.searchsorted(outcome.members)] = bool(outcome.failure)
        for values in series.values():
            failed |= ~np.isfinite(values).all(axis=(0, 2))
        frames[:, failed] = 0
        return frames, [np.where(failed[:, None], 0, each).transpose(1, 2, 0) for each in series.values()], failed

    def units(self, number: int) -> Array:
        series = number - len(self._schedule.frames)
        return self.sizes.units if series < 0 else np.array([self.sizes.typical[series] or 1.0])

    def rows(self, numbers: Array, most_work: float = math.inf) -> tuple[list[tuple[Array, Array]], Array]:
        """Run these ascending members, on this rank alone. Returns each quantity's rows and sizes; and who failed.

        A row's norm is the root mean square of its values in `units`.
        """
        frames, series, failed = self._run(numbers, most_work)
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
        for theirs, have_failed in comm.allgather((numbers, failed)):
            self.failed[theirs] = have_failed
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
