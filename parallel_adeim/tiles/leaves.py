"""One choice of leaves: their shares of the ranks, f on them, and the ways to other leaves and to the user's grid.

All methods are collective.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array, ratio
from ..grid.model import GridModel
from ..linalg.routes import Fetcher, taken
from ..linalg.rows import Rows, aligned_zeros
from ..model.stages import EulerStage, Stages
from .axes import SIDE, START, Axes, Tree, hierarchy
from .pool import load, match_fluxes, transfer, unload, unload_to_box
from .tree import leaves_along_curve, rows_of, surroundings, transfers_for

#: The most leaves in a run, by the number of axes. Their frame stays in the cache.
LONGEST_RUN = {1: 64, 2: 8, 3: 4}
#: The *details* of one value in one leaf: its largest fifth and first differences, and its range.
FIFTH, FIRST, LOWEST, HIGHEST = range(4)
DETAIL_FIELDS = 4
#: What a coarse leaf costs, over one of level 0.
_COARSE_COST = 3
#: What a stage in single precision costs, over one in double.
_SINGLE_COST = 0.6
_DOUBLE = np.dtype(float)
_NO_DETAILS = np.zeros((0, 0, DETAIL_FIELDS))
_TEMPLATE = Path(__file__).with_name("kernels") / "leaf_template.py"


class Layout(NamedTuple):
    """What the kernel needs of a rank's leaves, in one precision. See `surroundings` and `Axes`."""

    runs: Array
    #: The places in a pool of the tiles around each leaf.
    around: Array
    faces: Array
    rows: Array
    spans: Array
    roots: Array
    table: Array
    #: The pool of the problem's data.
    data: Array
    #: Room for the fluxes through each face of each leaf, and then for those that other ranks send.
    fluxes: Array
    scratch: Array


class Precise(NamedTuple):
    """What does not depend on the leaves, in one precision."""

    kernel: Any
    axes: Axes
    scratch: Array


class Hierarchy:
    """All tiles that a model's grid can have."""

    def __init__(self, model: GridModel) -> None:
        self.model = model
        self.tree, self.axes = hierarchy(model.geometry)
        self.inverse_roots = ratio(self.axes.roots > 0, self.axes.roots)
        self.cells = SIDE**model.axes
        #: The tiles of level 0 along z, y and x, as far as the grid has axes.
        self.shape = tuple(self.tree.counts[0, : model.axes][::-1].tolist())
        self._precise: dict[np.dtype[Any], Precise] = {}

    def in_precision(self, kind: np.dtype[Any]) -> Precise:
        if kind not in self._precise:
            module = self.model.kernels.for_stages(_TEMPLATE, kind != _DOUBLE)
            scratch = aligned_zeros(module.SCRATCH, dtype=kind)
            self._precise[kind] = Precise(module.take_stage, self.axes.of_type(kind), scratch)
        return self._precise[kind]

    def starts(self, axis: int) -> Array:
        """The first cell of each tile of level 0 along an axis."""
        return self.axes.spans[self.tree.first_row[0, axis] :, START][: self.tree.counts[0, axis]]

    def holding(self, indices: Sequence[Array]) -> tuple[Array, Array]:
        """For cells of the grid with these i, j and k: their tiles of level 0, and their places in those."""
        tile: Any = 0
        place: Any = 0
        for axis in reversed(range(self.model.axes)):
            starts = self.starts(axis)
            along = starts.searchsorted(indices[axis], "right") - 1
            tile = tile * starts.size + along
            place = place * SIDE + indices[axis] - starts[along]
        return tile, place

    @cached_property
    def in_box(self) -> Array:
        """The tiles of level 0 that overlap this rank's box."""
        grid = self.model.grid
        firsts = [
            np.unique(self.starts(axis).clip(grid.start[axis], grid.start[axis] + grid.extent[axis] - 1))
            for axis in range(self.model.axes)
        ]
        return np.unique(self.holding(np.ix_(*firsts))[0])

    @cached_property
    def tile_of_cell(self) -> Array:
        """For each cell of this rank's box, its tile of level 0."""
        return np.ravel(self.holding(self.model.grid.indices())[0]).astype(np.int32)

    def unsplit_finest(self) -> Array:
        """The `split` whose leaves are the user's grid."""
        return np.arange(self.tree.first_tile[-1]) >= self.tree.first_tile[1]


def _costs(tree: Tree, leaves: Array) -> Array:
    return np.where(leaves < tree.first_tile[1], 1, _COARSE_COST)


class Supply:
    """Completes a pool with some `wanted` tiles, from leaves that any rank has. `places` says where they then are."""

    def __init__(self, leaves: "Leaves", wanted: Array, holds_own: bool = False) -> None:
        """If the pool `holds_own`, its first places are this rank's leaves."""
        self._hierarchy = leaves.hierarchy
        held = leaves.own if holds_own else leaves.own[:0]
        self.places, tiles, fetched, self._transfers = transfers_for(leaves.hierarchy.tree, leaves.split, held, wanted)
        self.size = tiles.size
        self._fetcher = Fetcher(leaves.handle)
        self._fetcher.choose(*leaves.locate(tiles[fetched]))
        self._arrivals = fetched[self._fetcher.order]
        #: This rank's leaves that are asked for.
        self.served = self._fetcher.served
        self._fetches = leaves.ranks > 1 or fetched.size > 0

    def complete(self, pool: Array, served: Array | None = None) -> Array:
        """From the values of the `served` leaves, which by default the pool holds."""
        if self._fetches:
            pool[self._arrivals] = self._fetcher.route.back(taken(pool, self.served) if served is None else served)
        transfer(pool, self._transfers, self._hierarchy.in_precision(pool.dtype).axes.matrices)
        return pool

    def made_of(self, served: Array) -> Array:
        """A new pool."""
        return self.complete(np.empty((self.size, *served.shape[1:])), served)


class Leaves:
    """Those of a `split`. Each rank has an equal share of their work, along a space-filling curve."""

    def __init__(self, hierarchy: Hierarchy, split: Array) -> None:
        """If the problem has data, `set_data` or `hand_over` must follow."""
        model = hierarchy.model
        tree = hierarchy.tree
        self.hierarchy = hierarchy
        self.split = split
        self.handle = model.rows.handle
        self.ranks = model.comm.size
        self._variables = model.rows.variables

        #: Those of all ranks.
        self.all = leaves_along_curve(tree, split)
        costs = _costs(tree, self.all).cumsum()
        #: Their work, over that with all tiles on level 0.
        self.cost = float(costs[-1] / tree.first_tile[1])
        self.finest = int(tree.first_tile.searchsorted(self.all.min(), "right")) - 1
        owners = (costs - 1) * self.ranks // costs[-1]
        self._firsts = owners.searchsorted(np.arange(self.ranks + 1))
        by_owner = np.sort(owners * split.size + self.all) % split.size
        self._order = np.empty(split.size, np.int64)
        self._order[by_owner] = np.arange(by_owner.size)
        #: This rank's, in ascending order, and their rows of `Axes`.
        self.own = by_owner[self._firsts[model.comm.rank] : self._firsts[model.comm.rank + 1]]
        self.axis_rows = rows_of(tree, self.own)
        self._everything = np.arange(self.own.size)

        around, self._faces, self._runs, self._joints = surroundings(tree, split, self.own, LONGEST_RUN[model.axes])
        self._around = Supply(self, around, holds_own=True)
        self._finer_faces = self._join()
        self._layouts: dict[np.dtype[Any], Layout] = {}
        #: What supplies the probes' tiles, where their rows are in that pool, and what a state divides those by.
        self._probed: tuple[Supply, tuple[Array, ...], Array] | None = None
        #: The problem's data in this rank's leaves, as a pool.
        self.data = np.zeros((self.own.size, 0, hierarchy.cells))

    @property
    def work(self) -> int:
        """This rank's, in leaves of level 0."""
        return int(_costs(self.hierarchy.tree, self.own).sum())

    def set_data(self, by_cell: Array) -> None:
        """From an array with a row for each cell of this rank's leaves."""
        self.data = by_cell.reshape(self.own.size, self.hierarchy.cells, by_cell.shape[1]).swapaxes(1, 2).copy()

    def locate(self, leaves: Array) -> tuple[Array, Array]:
        """The rank of each, and its place there."""
        order = self._order[leaves]
        owner = self._firsts.searchsorted(order, "right") - 1
        return owner, order - self._firsts[owner]

    def _join(self) -> Fetcher:
        """Let each joint name its finer face among the fluxes. Returns what fetches those of other ranks."""
        owner, place = self.locate(self._joints[:, 2])
        face = place * self._faces.shape[1] + (self._joints[:, 1] ^ 1)
        remote = np.flatnonzero(owner != self.hierarchy.model.comm.rank)
        fetcher = Fetcher(self.handle)
        fetcher.choose(owner[remote], face[remote])
        face[remote[fetcher.order]] = self._faces.size + np.arange(remote.size)
        self._joints[:, 2] = face
        return fetcher

    @cached_property
    def rows(self) -> Rows:
        """Of a state. They are numbered by tile, so alike on any ranks."""
        size = self.hierarchy.cells * self._variables
        return Rows(self.hierarchy.model.comm, (self.own[:, None] * size + np.arange(size)).ravel(), self._variables)

    def pool(self, kind: np.dtype[Any] = _DOUBLE) -> Array:
        """For this rank's leaves and the tiles around them."""
        return aligned_zeros(self._around.size, self._variables, self.hierarchy.cells, dtype=kind)

    def load(self, state: Array, pool: Array, which: Array | None = None) -> Array:
        which = self._everything if which is None else which
        load(state, which, self.axis_rows, self.hierarchy.inverse_roots, self.hierarchy.model.scales, pool)
        return pool

    def unload(self, pool: Array, out: Array | None = None, places: Array | None = None) -> Array:
        out = np.empty(self.own.size * self.hierarchy.cells * self._variables) if out is None else out
        places = self._everything if places is None else places
        unload(pool, places, self.axis_rows, self.hierarchy.axes.roots, self.hierarchy.model.scales, out)
        return out

    def _layout(self, kind: np.dtype[Any]) -> Layout:
        if kind not in self._layouts:
            _, axes, scratch = self.hierarchy.in_precision(kind)
            data = np.empty((self._around.size, *self.data.shape[1:]), kind)
            data[: self.own.size] = self.data
            if data.shape[1]:
                self._around.complete(data)
            faces = self._faces.size + self._finer_faces.order.size
            fluxes = np.empty((faces, self._variables, self.hierarchy.cells // SIDE), kind)
            indices = self._runs, self._around.places, self._faces, self.axis_rows, axes.spans
            self._layouts[kind] = Layout(*indices, axes.roots, axes.table, data, fluxes, scratch)
        return self._layouts[kind]

    def compile(self, kind: np.dtype[Any]) -> None:
        """Raises one of numba's errors if the problem does not compile in this precision."""
        self.take(EulerStage(self.pool(kind), 0.0, self.pool(kind), 0.0), 0.0, np.zeros(self._variables))

    def take(self, stage: EulerStage, same: float, weights: Array, details: Array = _NO_DETAILS) -> float:
        """A stage on pools, with `same` times its state. See `take_stage` in the template."""
        state, t, out, rate, base, pull = stage
        model = self.hierarchy.model
        kernel, axes, _ = self.hierarchy.in_precision(state.dtype)
        layout = self._layout(state.dtype)
        self._around.complete(state)
        numbers = np.array([same, pull, rate, *weights], state.dtype)
        base = state if base is None else base
        change: float = kernel(layout, state, base, out, t, numbers, model.constants, details)
        if "flux" in model.kernels.spec.methods:
            if self.ranks > 1:
                faces = self._finer_faces
                layout.fluxes[self._faces.size :] = faces.route.back(taken(layout.fluxes, faces.served))
            match_fluxes(out, rate, layout.fluxes, self._joints, self.axis_rows, axes)
        return change

    @cached_property
    def _work(self) -> tuple[Array, Array]:
        return self.pool(), self.pool()

    def rates(self, state: Array, t: float, details: Array = _NO_DETAILS) -> Array | None:
        """f as a pool, which is valid until the next call; None if the state is invalid on this rank."""
        loaded, rates = self._work
        stage = EulerStage(self.load(state, loaded), float(t), rates, 1.0)
        return rates if math.isfinite(self.take(stage, 0.0, np.zeros(self._variables), details)) else None

    def _supplied(self, supply: Supply, state: Array) -> Array:
        served = np.empty((supply.served.size, self._variables, self.hierarchy.cells))
        return supply.made_of(self.load(state, served, supply.served))

    def hand_over(self, other: "Leaves", states: Sequence[Array]) -> list[Array]:
        """Give other leaves the data, and return these states on those. None may be more than a level coarser."""
        supply = Supply(self, other.own[:, None])
        places = supply.places.ravel()
        if self.data.shape[1]:
            other.data = supply.made_of(self.data[supply.served])[places]
        return [other.unload(self._supplied(supply, state), places=places) for state in states]

    def lifted(self, state: Array, rows: Array | None = None) -> Array:
        """The state on this rank's box of the user's grid, or on some local rows of that."""
        return self._on_box(state) if rows is None else self._on_rows(state, rows)

    @cached_property
    def _box_supply(self) -> Supply:
        return Supply(self, self.hierarchy.in_box[:, None])

    def _on_box(self, state: Array) -> Array:
        hierarchy = self.hierarchy
        model = hierarchy.model
        out = np.empty(model.rows.size)
        tiles = self._box_supply.places.ravel(), rows_of(hierarchy.tree, hierarchy.in_box), hierarchy.axes
        unload_to_box(self._supplied(self._box_supply, state), *tiles, model.patches.box, model.scales, out)
        return out

    def _on_rows(self, state: Array, rows: Array) -> Array:
        """Each rank must ask for the same rows every time, as probes do."""
        model = self.hierarchy.model
        if self._probed is None:
            cells, variable = np.divmod(model.rows.ids[rows], self._variables)
            tiles, places = self.hierarchy.holding(list(model.geometry.index_of(cells).T))
            supply = Supply(self, tiles[:, None])
            sizes = model.scales[variable] * model.volume_factors[rows // self._variables]
            self._probed = supply, (supply.places[:, 0], variable, places), sizes
        supply, where, sizes = self._probed
        lifted: Array = self._supplied(supply, state)[where] / sizes
        return lifted

    def _first_cells(self) -> tuple[Array, Fetcher]:
        """Which of the leaves' cells exist, in the order in which a fetcher brings the first fine cell of each."""
        model = self.hierarchy.model
        axes = self.hierarchy.axes
        natural = np.zeros((self.own.size, 1), np.int64)
        exists = np.ones((self.own.size, 1), bool)
        for axis in range(model.axes):
            rows = self.axis_rows[:, axis]
            size = self.own.size, SIDE ** (axis + 1)
            natural = (axes.starts[rows, :, None] * model.geometry.strides[axis] + natural[:, None]).reshape(size)
            exists = ((axes.roots[rows, :, None] > 0) & exists[:, None]).reshape(size)
        cells = np.flatnonzero(exists)
        fetcher = model.grid.fetcher(natural.ravel()[cells])
        return cells[fetcher.order], fetcher

    def picked(self, *arrays: Array) -> list[Array]:
        """From arrays with a row for each cell of this rank's box, those of the first fine cell in each leaf cell."""
        cells, fetcher = self._first_cells()
        found = [np.zeros((self.own.size * self.hierarchy.cells, values.shape[1])) for values in arrays]
        for values, out in zip(arrays, found, strict=True):
            out[cells] = fetcher.fetch_cells(np.ascontiguousarray(values))
        return found

    def placed(self, *arrays: Array) -> list[Array]:
        """The inverse of `picked`, with zeros in all other cells."""
        cells, fetcher = self._first_cells()
        found = [np.zeros((self.hierarchy.model.grid.cell_count, values.shape[1])) for values in arrays]
        for values, out in zip(arrays, found, strict=True):
            out[fetcher.served] = fetcher.route.forward(taken(np.ascontiguousarray(values), cells))
        return found

    def levels(self) -> Array:
        """For each tile of level 0, that of the leaf which holds it."""
        tree = self.hierarchy.tree
        levels = np.zeros((1, 1, 1), np.int8)
        for level in reversed(range(1, len(tree.counts))):
            is_whole = ~self.split[tree.first_tile[level] : tree.first_tile[level + 1]]
            levels = levels + is_whole.reshape(tree.counts[level, ::-1])
            for axis in range(tree.axes):
                levels = levels.repeat(2, 2 - axis)
        return levels.reshape(self.hierarchy.shape)


class LeafStages(Stages):
    """Explicit stages on pools."""

    def __init__(self, leaves: Leaves, single: bool) -> None:
        self._leaves = leaves
        self._type = np.dtype(np.float32 if single else float)
        self.cost = _SINGLE_COST if single else 1.0

    def vector(self) -> Array:
        return self._leaves.pool(self._type)

    def load(self, state: Array, out: Array) -> None:
        self._leaves.load(state, out)

    def state_of(self, vector: Array, out: Array | None = None) -> Array:
        return self._leaves.unload(vector, out)

    def take(self, stages: Sequence[EulerStage]) -> float:
        model = self._leaves.hierarchy.model
        weights = (1.0 if self.weights is None else self.weights[0]) / model.scales
        model.count_evaluations(len(stages))
        changes = [self._leaves.take(stage, 1.0, weights) for stage in stages]
        return changes[-1] if math.isfinite(sum(changes)) else math.nan
