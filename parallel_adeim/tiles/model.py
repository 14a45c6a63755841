"""A problem on the leaves of a tree of tiles, which follows the state's details, or on its own grid where that pays.

This is Harten's multiresolution with the fine grid's fluxes (Cohen, Kaber, Müller and Postel, 2003). It reduces the
user's own discrete model, so its error is against the user's own grid.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, ratio
from ..core.checkpoint import Checkpoint, numbered
from ..core.settings import Settings
from ..grid.model import GridModel
from ..integrate.control.adaptation import AdaptingModel, Outlook
from ..integrate.costs import CALL, Work, evaluation_cost, scalar_share
from ..kernels.cache import COMPILE_ERRORS, kernel
from ..kernels.pointers import pointer, shifted
from ..linalg.blocks import sum_of_three
from ..linalg.rows import squared_distances, summed
from ..model.stages import Stages
from .axes import DETAIL_GROWTH, SIDE, level_count
from .ceilings import Ceilings, Findings
from .leaves import DETAIL_FIELDS, FIFTH, FIRST, HIGHEST, LOWEST, Hierarchy, LeafStages, Leaves
from .tree import KEEP, MAY_MERGE, REFINE, adapted_split

#: On fewer cells, a run is over before the tiles' kernels are compiled.
_FEWEST_CELLS = 1 << 14
#: Tiles are used while their modelled cost is at most this share of that on the user's grid.
_MOST_COST = 0.9
#: What a cell of a leaf costs where f uses no SIMD, since the derived values of its margin are computed again.
_WITH_MARGIN = 1.6
#: The calls from Python that a stage on tiles costs, with its share of the adaptation.
_CALLS_A_STAGE = 30
#: What a run on tiles does on the user's grid, mostly to verify itself, costs about so many Euler steps there.
_STEPS_ON_GRID = 100
#: In evaluations on the user's grid: the cost of a look at sample lines, of one at all tiles, and of one at f.
_GLANCE_COST = 3
_LOOK_COST = 40
_POSITIONS_COST = 40
#: A run of more Euler steps may be stiff. It loses little by waiting until implicit steps have had their trial.
_MAYBE_STIFF = 20_000
#: A leaf merges if its details are so many times below their limit. Its parent's are 32 times its own where the state
#: is smooth, and no larger where it is rough. A parent that proves too coarse splits again.
_MERGING = 8
#: A positive value's fifth difference stays below so many times itself. A prediction errs by a sixth of that at most.
_OF_POSITIVE = 3
#: Means of products differ from products of means. With one tile of grading that costs about this relative error, and
#: it falls with the square of the grading.
_GRADED_ERROR = 2e-4
#: Differences below this share of a value are round-off.
_ROUND_OFF = DETAIL_GROWTH * 2.0**-48
#: State-sized vectors that a look takes for a moment.
_LOOK_VECTORS = 12


def suits_tiles(model: GridModel, settings: Settings) -> bool:
    geometry = model.geometry
    is_forced = settings.run.force_tiles
    has_levels = level_count(geometry.cells[: model.axes]) > (1 if is_forced else 2)
    return settings.run.adapt and has_levels and (is_forced or geometry.cell_count >= _FEWEST_CELLS)


@kernel
def _judge(details: Array, rates: Array, limits: Array, is_positive: Array) -> tuple[Array, Array]:
    """Each leaf's verdict, and the most cells that a detail which matters there crosses in a unit of time."""
    verdicts = np.empty(len(details), np.uint8)
    speeds = np.zeros(len(details))
    _, variables, cells = rates.shape
    for leaf in range(len(details)):
        worst = 0.0
        for v in range(limits.size):
            lowest = details[leaf, v, LOWEST]
            limit = min(limits[v], _OF_POSITIVE * lowest) if is_positive[v] else limits[v]
            detail = details[leaf, v, FIFTH] - _ROUND_OFF * max(abs(lowest), abs(details[leaf, v, HIGHEST]))
            if detail <= 0:
                continue
            worst = max(worst, detail / limit)
            if v < variables and DETAIL_GROWTH**2 * detail > limit:
                own = shifted(pointer(rates), (leaf * variables + v) * cells)
                fastest = 0.0
                for cell in range(cells):
                    fastest = max(fastest, abs(own[cell]))
                speeds[leaf] = max(speeds[leaf], fastest / details[leaf, v, FIRST])
        verdicts[leaf] = REFINE if worst > 1 else KEEP if _MERGING * worst > 1 else MAY_MERGE
    return verdicts, speeds


@dataclass
class _Schedule:
    #: The work at which the user's grid is looked at again; None before that is known.
    look_at: float | None = None
    #: Likewise for f's use of the position, and the time of the last such look.
    positions_at: float = 0.0
    positions_time: float = 0.0
    #: The time of the last adaptation, and how long its leaves hold.
    time: float = 0.0
    interval: float = math.inf
    #: The integral up to that time of the share of the cells that were saved.
    saved: float = 0.0
    unseen_error: float = 0.0
    #: The end of the stretch between two verifications in which the leaves were last chosen.
    until: float = 0.0
    was_reduced: bool = False
    knows_start: bool = False


class TiledModel(AdaptingModel):
    """Its states are those of its `Leaves` if it has any, and else those of the user's grid."""

    def __init__(self, ceilings: Ceilings, threshold: float, is_loose: bool, is_forced: bool) -> None:
        """One that `is_loose` is a level coarser for the same threshold. One that `is_forced` ignores costs."""
        full = ceilings.model
        super().__init__(full.rows, full.scheme)
        self.describe_as(full)
        self._full = full
        self._ceilings = ceilings
        self._evaluations = full._evaluations
        self.threshold = threshold
        self._is_loose = is_loose
        self._is_forced = is_forced
        self._leaves: Leaves | None = None
        self._origin = np.zeros(0)
        self._schedule = _Schedule()

    @property
    def _hierarchy(self) -> Hierarchy:
        return self._ceilings.hierarchy

    @property
    def _leaf_cost(self) -> float:
        """Of a cell in a finest leaf, over one on the user's grid. A tile's short lines slow SIMD, on each axis."""
        scalar = scalar_share(self._full)
        return scalar * _WITH_MARGIN + (1 - scalar) * (1 + self._full.axes)

    @property
    def full(self) -> GridModel:
        return self._full

    @property
    def origin(self) -> Array:
        return self._origin if self._leaves else self._full.origin

    @origin.setter
    def origin(self, state: Array) -> None:
        self._full.origin = state

    @property
    def is_reduced(self) -> bool:
        return self._leaves is not None

    @property
    def was_reduced(self) -> bool:
        return self._schedule.was_reduced

    def _use(self, leaves: Leaves | None) -> None:
        self._leaves = leaves
        if not self._is_loose:
            self._ceilings.has_tiled_result = leaves is not None
        self.rows = leaves.rows if leaves else self._full.rows
        self.finest = leaves.finest if leaves else 0
        self.row_price = self._leaf_cost * leaves.cost / self._share if leaves else 1.0
        self.longest_step = self._schedule.interval if leaves else math.inf

    @property
    def _share(self) -> float:
        """Of the cells that are evaluated."""
        return self._leaves.all.size / math.prod(self._hierarchy.shape) if self._leaves else 1.0

    def _note_time(self, t: float) -> None:
        self._schedule.saved += (1 - self._share) * (t - self._schedule.time)
        self._schedule.time = t

    def reset(self) -> None:
        self._schedule = _Schedule(knows_start=self._schedule.knows_start)
        self._use(None)

    def combine_rhs(
        self,
        state: Array,
        t: float,
        out: Array,
        rate: float,
        same: float = 0.0,
        base: Array | None = None,
        of_base: float = 1.0,
    ) -> float:
        if not self._leaves:
            return self._full.combine_rhs(state, t, out, rate, same, base, of_base)
        self.count_evaluations(1)
        if (rates := self._leaves.rates(state, t)) is None:
            out.fill(math.nan)
            return math.nan
        other = (0.0, state) if base is None else (float(of_base), base)
        sum_of_three(out, float(rate), self._leaves.unload(rates), float(same), state, *other)
        squared_distances(out, state, 1.0, squares := np.empty((1, self.rows.variables)))
        return float(squares.sum())

    def fast_stages(self, single: bool = False, lasting: bool = False) -> Stages | None:
        if not self._leaves:
            return self._full.fast_stages(single, lasting)
        return LeafStages(self._leaves, single) if not single or self._can_round else None

    @cached_property
    def _can_round(self) -> bool:
        """Single precision takes a problem's code through a pass of ours, which may not know all that numba does."""
        assert self._leaves
        try:
            self._leaves.compile(np.dtype(np.float32))
        except COMPILE_ERRORS:
            return False
        return True

    def lifted(self, state: Array, rows: Array | None = None) -> Array:
        return self._leaves.lifted(state, rows) if self._leaves else self._full.lifted(state, rows)

    def levels(self) -> Array | None:
        return self._leaves.levels() if self._leaves else None

    def fault(self, state: Array) -> str | None:
        return self._full.fault(self.lifted(state))

    def new_dm(self) -> Any:
        return self._full.new_dm()

    def has_raised(self) -> bool:
        return self._full.has_raised()

    def forget_exception(self) -> None:
        self._full.forget_exception()

    def break_times(self, tick: float, end: float) -> Array:
        return self._full.break_times(tick, end)

    def stated_step(self) -> float | None:
        return self._full.stated_step()

    def negligible(self) -> Array:
        return self._full.negligible()

    @property
    def _may_adapt(self) -> bool:
        """A companion that is on tiles alone saves little, and its error could make both runs begin again."""
        return self.threshold > 0 and (not self._is_loose or self._ceilings.has_tiled_result)

    def is_due(self, reached: float, end: float, work: Work, is_sudden: bool) -> bool:
        schedule = self._schedule
        if self._leaves:
            return (
                is_sudden or not self._may_adapt or reached > schedule.time + schedule.interval or end > schedule.until
            )
        return self._may_adapt and work.spent >= (schedule.look_at or 0.0)

    def _limits(self, outlook: Outlook) -> tuple[Array, float]:
        """The fifth difference that each scaled variable may have, and the threshold that this follows from."""
        threshold = self.threshold / (1 if self._is_loose else DETAIL_GROWTH)
        norms = threshold * outlook.sizes + outlook.round_off
        return norms / math.sqrt(self._full.rows.cell_count), threshold

    def _affordable_cost(self, outlook: Outlook) -> float:
        """The largest `Leaves.cost` that still saves time."""
        calls = _CALLS_A_STAGE * CALL / evaluation_cost(self._full)
        on_grid = _STEPS_ON_GRID * outlook.euler_step / outlook.end_time
        return (_MOST_COST - calls - on_grid) / self._leaf_cost

    def _rough_share(self, state: Array, limits: Array) -> float:
        """Of the cells, as one line in each row of tiles shows. It compiles nothing."""
        full = self._full
        box = full.grid.extent[: full.axes][::-1]
        counts = np.zeros((full.axes, 2))
        for axis, out in enumerate(counts):
            lines = tuple(slice(None, None, 1 if other == axis else SIDE) for other in range(full.axes))
            values = state.reshape(*box, -1)[lines] * np.reshape(full.volume_factors, (*box, 1))[lines]
            noise = _ROUND_OFF * np.abs(values).max(axis=tuple(range(full.axes)))
            is_rough = (_MERGING * (np.abs(np.diff(values, 5, axis)) - noise) > limits).any(axis=-1)
            out[:] = is_rough.sum(), is_rough.size
        return float(ratio(*summed(self.comm, counts).T).max())

    def _is_worth_a_look(self, state: Array, outlook: Outlook) -> bool:
        schedule = self._schedule
        work = outlook.work
        evaluation = evaluation_cost(self._full)
        steps = (outlook.end_time - outlook.t) / outlook.euler_step
        is_first = schedule.look_at is None
        schedule.look_at = work.next_due(_GLANCE_COST * evaluation)
        if self._is_forced:
            return True
        if is_first and steps > _MAYBE_STIFF:
            schedule.look_at = work.next_due(_LOOK_COST * evaluation)
            return False
        affordable = self._affordable_cost(outlook)
        if steps < _STEPS_ON_GRID or affordable <= 0 or self._rough_share(state, self._limits(outlook)[0]) > affordable:
            return False
        return self.memory.fits(8 * _LOOK_VECTORS * self._full.rows.count, self.comm)

    def _finest_leaves(self, state: Array) -> tuple[Leaves, list[Array]]:
        """The user's grid as leaves, with the state and the origin on those."""
        full = self._full
        leaves = Leaves(self._hierarchy, self._hierarchy.unsplit_finest())
        by_cell = (each.reshape(full.grid.cell_count, -1) for each in (state, full.origin))
        *states, data = leaves.picked(*by_cell, full.extras[:, : full.kernels.spec.given])
        leaves.set_data(data)
        return leaves, [each.ravel() for each in states]

    def _details(self, leaves: Leaves, state: Array, t: float) -> tuple[Array, Array] | None:
        """With f. None if the state is invalid."""
        values = len(self._full.names) + self._full.kernels.spec.has_solid
        details = np.zeros((leaves.own.size, values, DETAIL_FIELDS))
        rates = leaves.rates(state, t, details)
        has_failed = self._full.rows.total(float(rates is None))
        return None if has_failed or rates is None else (details, rates)

    def _ceiling_levels(self, outlook: Outlook) -> Array:
        coarsest = len(self._hierarchy.tree.counts) - (1 if self._is_loose else 2)
        limits, threshold = self._limits(outlook)
        return np.minimum(self._ceilings.levels(limits, min(threshold, 1.0), outlook.end_time), max(coarsest, 1))

    def _look_at_f(self, state: Array, outlook: Outlook, is_last: bool = False) -> None:
        """On the user's grid, if that is due. What it finds in a leaf that is too coarse was missed until now."""
        schedule = self._schedule
        full = self._full
        if not full.kernels.reads_position and self.event_time == math.inf:
            return
        at_positions = is_last or outlook.work.spent >= schedule.positions_at
        at_times = not is_last and self.event_time < math.inf and outlook.end > self._ceilings.found.until
        if not (at_positions or at_times):
            return
        lifted = self.lifted(state)
        if at_times:
            self._ceilings.look_at_times(lifted, outlook)
        if at_positions and full.kernels.reads_position:
            sizes = outlook.sizes / math.sqrt(full.rows.cell_count)
            curvature = self._ceilings.look_at_positions(lifted, outlook.t, sizes)
            if self._leaves:
                levels = self._leaves.levels().ravel()
                missed = self._ceilings.error_rates(curvature, levels, self._ceiling_levels(outlook))
                rate = float(ratio(missed * (sizes > 0), sizes).max())
                schedule.unseen_error += rate * (outlook.t - schedule.positions_time)
        if at_positions:
            schedule.positions_at = outlook.work.next_due(_POSITIONS_COST * evaluation_cost(full))
            schedule.positions_time = outlook.t

    def _next_split(self, leaves: Leaves, state: Array, outlook: Outlook, ceilings: Array) -> Array:
        """It also sets the interval in which no front leaves the tiles that it is given."""
        if not (found := self._details(leaves, state, outlook.t)):
            return leaves.split
        details, rates = found
        full = self._full
        tree = self._hierarchy.tree
        scaled, threshold = self._limits(outlook)
        extremes = np.array([details[..., HIGHEST], -details[..., LOWEST]]).max(axis=1, initial=-math.inf)
        self.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        limits = threshold * extremes.sum(axis=0)  # for derived values, which have no signal
        limits[: scaled.size] = scaled * full.scales
        limits[scaled.size : scaled.size + full.kernels.spec.data] = math.inf
        limits[len(full.names) :] = _ROUND_OFF  # for the cells' kinds, so that all leaves at a wall are the finest
        is_positive = np.isin(np.arange(limits.size), full.kernels.spec.positive)
        verdicts = np.zeros(leaves.split.size, np.uint8)
        verdicts[leaves.own], speeds = _judge(details, rates, limits, is_positive)
        self.comm.Allreduce(MPI.IN_PLACE, verdicts, MPI.MAX)

        # Nothing crosses more than a finest cell in a stable Euler step.
        above_finest = tree.first_tile.searchsorted(leaves.own, "right") - 1 - leaves.finest
        speed = np.minimum(speeds, 1 / (outlook.euler_step * 2.0**above_finest)).max(initial=0.0)
        side = min(full.geometry.cells[: full.axes] / tree.counts[0, : full.axes])
        self._schedule.interval = float(ratio(side, self.comm.allreduce(speed, MPI.MAX)))
        grading = math.ceil(math.sqrt(_GRADED_ERROR / outlook.tolerance))
        split: Array = adapted_split(tree, leaves.all, verdicts, ceilings, grading)
        return split

    def adapted(self, state: Array, outlook: Outlook) -> Array:
        schedule = self._schedule
        leaves = self._leaves
        if not self._may_adapt:
            return self.expanded(state, outlook.t)
        if not leaves and not self._is_worth_a_look(state, outlook):
            return state
        self._note_time(outlook.t)
        self._look_at_f(state, outlook)
        states = [state, self._origin]
        if not leaves:
            leaves, states = self._finest_leaves(state)
            if not schedule.knows_start and (found := self._details(leaves, states[1], 0.0)):
                self._ceilings.note_start(leaves.own, found[0])
                schedule.knows_start = True
        ceilings = self._ceiling_levels(outlook)
        # A pass moves leaves by one level. With a new threshold they go all the way, or a companion could stay on its
        # result's cells, and share an error that their distance would not show.
        is_new = not self._leaves or outlook.end > schedule.until
        schedule.until = outlook.end
        for _ in range(len(self._hierarchy.tree.counts) if is_new else 1):
            split = self._next_split(leaves, states[0], outlook, ceilings)
            if np.array_equal(split, leaves.split):
                break
            coarser = Leaves(self._hierarchy, split)
            states = leaves.hand_over(coarser, states)
            leaves = coarser
        if self._is_forced or leaves.cost <= self._affordable_cost(outlook):
            self._use(leaves)
            self._origin = states[1]
            schedule.was_reduced = True
            return states[0]
        schedule.look_at = outlook.work.next_due(_LOOK_COST * evaluation_cost(self._full))
        return self.expanded(state, outlook.t)

    def expanded(self, state: Array, t: float) -> Array:
        self._note_time(t)
        lifted = self.lifted(state)
        self._use(None)
        return lifted

    @contextmanager
    def on_full_rows(self) -> Iterator[None]:
        leaves = self._leaves
        self._use(None)
        try:
            yield
        finally:
            self._use(leaves)

    def unseen_error(self, state: Array, outlook: Outlook) -> float:
        if self._leaves and outlook.t >= outlook.end_time:
            self._look_at_f(state, outlook, is_last=True)
        return self._schedule.unseen_error

    def in_coarse_cells(self, vector: Array) -> Array:
        if not self._leaves:
            return np.zeros_like(vector)
        is_coarse = self._leaves.levels().ravel() > 0
        part: Array = vector * is_coarse[self._hierarchy.tile_of_cell].repeat(self.rows.variables)
        return part

    def report(self, t: float) -> dict[str, Any]:
        saved = self._schedule.saved + (1 - self._share) * (t - self._schedule.time)
        return {"cell_share": 1 - saved / t if t else 1.0}

    def checkpoint(self, state: Array) -> Checkpoint:
        saved = Checkpoint().with_(threshold=self.threshold, schedule=asdict(self._schedule))
        if "found" in vars(self._ceilings):
            saved = saved.with_(found=asdict(self._ceilings.found))
        if not (leaves := self._leaves):
            return saved
        variables = self.rows.variables
        data = leaves.data.swapaxes(1, 2).reshape(leaves.own.size * self._hierarchy.cells, leaves.data.shape[1])
        data = np.pad(data, ((0, 0), (0, -data.shape[1] % variables)))  # so many columns make a state-sized vector
        columns = [data[:, first : first + variables] for first in range(0, data.shape[1], variables)]
        placed = leaves.placed(state.reshape(-1, variables), self._origin.reshape(-1, variables), *columns)
        return saved.with_(numbered("leaves", map(np.ravel, placed)), split=np.packbits(leaves.split))

    def restore(self, saved: Checkpoint, lifted: Array) -> Array:
        self.threshold = saved.small["threshold"]
        self._schedule = _Schedule(**saved.small["schedule"])
        if "found" in saved.small:
            self._ceilings.found = Findings(**saved.small["found"])
        if "split" not in saved.small:
            return lifted
        count = int(self._hierarchy.tree.first_tile[-1])
        leaves = Leaves(self._hierarchy, np.unpackbits(saved.small["split"], count=count).astype(bool))
        by_cell = (vector.reshape(-1, self.rows.variables) for vector in saved.columns("leaves"))
        state, origin, *columns = leaves.picked(*by_cell)
        leaves.set_data(np.hstack([state[:, :0], *columns])[:, : self._full.kernels.spec.given])
        self._origin = origin.ravel()
        self._use(leaves)
        return state.ravel()
