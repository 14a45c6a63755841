"""The cells of every level along each axis, and the weights that predict finer cells from them.

Level 0 is the user's grid, and each further level has half as many tiles along every axis. A tile has `SIDE` cells
along an axis. At level 0 it may have as few as half of them, so that a grid of any size is covered.

A cell holds the mean of its fine cells. Five adjacent means give a quartic, whose means over other intervals are the
*predictions* (Harten, 1995). All weights follow from the cells' positions, so they serve uneven cells too.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..grid.dmda import Geometry

#: One SIMD register of singles.
SIDE = 8
#: The cells that the quartics on both sides of a face reach beyond it.
MARGIN = 3
#: The coarsest level has at least so many cells along the longest axis.
_FEWEST_CELLS = 2 * SIDE
#: The sum of the magnitudes of a fifth difference's weights. It is also how much that grows from level to level.
DETAIL_GROWTH = 32

#: The columns of `Axes.spans`: a tile's cells, those of the tile before it, the column of its first cell in the table,
#: its first cell in the grid, and whether it touches the lower and the upper wall.
CELLS, CELLS_BEFORE, COLUMN, START, LOWER_WALL, UPPER_WALL = range(6)
SPAN_FIELDS = 6
#: The rows of `Axes.table`: x and h of a cell and of its upper face, as a problem gets them; the inverse of the cell's
#: own width; its centre as an index of the grid; and from `DETAIL` on, five weights of a fifth difference.
CENTRE, WIDTH, FACE, DISTANCE, INVERSE, INDEX, DETAIL = range(7)
#: Then, for each offset in the stencil, four weights of the fine cell at that offset from the upper face. After all of
#: those come four for each offset of the whole cell. Weights apply to the differences of adjacent cells.
PREDICTIONS = DETAIL + 5
#: The two kinds of `Axes.matrices`.
TO_PARENT, FROM_PARENT = range(2)


class Tree(NamedTuple):
    """Tiles are numbered level by level, with x fastest. The arrays have a row a level, and a column an axis."""

    axes: int
    counts: Array
    #: The number of each level's first tile, and then that of all tiles.
    first_tile: Array
    #: The row of `Axes` for each level's first tile.
    first_row: Array
    periodic: Array


class Axes(NamedTuple):
    """Each array but the table has a *row* for each axis, level and position of a tile along that axis."""

    spans: Array
    #: For each cell, its first cell in the grid.
    starts: Array
    #: For each cell, the root of its width over the grid's mean spacing; 0 where a tile has no cell.
    roots: Array
    #: For each cell, the cell of the parent tile that holds it, and its share of that.
    parents: Array
    shares: Array
    #: Shaped (rows, kinds, from, to). They apply to the first cell's value and to the others' differences from it, so
    #: that a constant stays exact.
    matrices: Array
    #: It has a column for each cell of each axis and level, with ghosts.
    table: Array

    def of_type(self, kind: np.dtype[np.floating]) -> "Axes":
        return Axes(*(part.astype(kind, copy=False) if part.dtype == float else part for part in self))


def level_count(cells: Array) -> int:
    """For a grid with so many cells along each of its axes."""
    halvings = min(max(cells) / _FEWEST_CELLS, min(cells) / (SIDE // 2))
    return max(math.floor(math.log2(halvings)), 0) + 1


def _lagrange(nodes: Array, points: Array) -> Array:
    """Lagrange's basis of the nodes on the last axis, at one point for each set of nodes."""
    by_node = np.moveaxis(nodes, -1, 0).copy()
    distances = points - by_node
    basis = np.ones_like(distances)
    for own, other in itertools.permutations(range(len(by_node)), 2):
        basis[own] *= distances[other] / (by_node[own] - by_node[other])
    return np.moveaxis(basis, 0, -1)


def _of_means(edges: Array, of_integrals: Array) -> Array:
    """Weights of the cells' means, from weights of the integral up to each of their edges."""
    weights: Array = np.diff(edges) * of_integrals[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    return weights


def _predicted(edges: Array, low: Array, high: Array) -> Array:
    """The weights of five cells with these edges in the mean from `low` to `high`."""
    return _of_means(edges, (_lagrange(edges, high) - _lagrange(edges, low)) / (high - low)[..., None])


def _of_differences(weights: Array, middle: float) -> Array:
    """The weights of adjacent cells' differences, once the third cell's value is taken out with the weight `middle`."""
    below = weights[..., :-1].cumsum(axis=-1)
    return middle * (np.arange(below.shape[-1]) >= 2) - below


def _fifth_difference(edges: Array) -> Array:
    """Weights of six cells that give zero for any quartic."""
    edges = (edges - edges[..., :1]) / (edges[..., -1:] - edges[..., :1])
    gaps = (edges - edges[..., n, None] + unit for n, unit in enumerate(np.eye(edges.shape[-1])))
    weights = _of_means(edges, 1 / functools.reduce(np.multiply, gaps))
    return _of_differences(weights * (DETAIL_GROWTH / np.abs(weights).sum(axis=-1, keepdims=True)), 0.0)


def _extended(edges: Array, count: int, is_periodic: bool) -> Array:
    """With so many more at each end: those of the other end, or mirror images."""
    widths = np.pad(np.diff(edges), count, "wrap" if is_periodic else "symmetric")
    below = edges[0] - widths[:count][::-1].cumsum()[::-1]
    return np.concatenate([below, edges, edges[-1] + widths[-count:].cumsum()])


def _windows(values: Array, length: int) -> Array:
    return np.lib.stride_tricks.sliding_window_view(values, length)


class _Axis:
    """One of the grid's axes. `bounds` has for each level and tile the edges of its cells, as indices of the grid."""

    def __init__(self, geometry: Geometry, axis: int, levels: int) -> None:
        cells = int(geometry.cells[axis])
        self._spacing = geometry.spacing[axis]
        self._is_periodic = bool(geometry.periodic[axis])
        self._width = int(geometry.widths[0])
        uniform = geometry.first[axis] + self._spacing * (np.arange(cells + 1) - 0.5)
        self._edges = geometry.edges.get(axis, uniform)
        self._is_uniform = axis not in geometry.edges

        coarsest = 2 ** (levels - 1)
        tiles = math.ceil(cells / (SIDE * coarsest)) * coarsest
        ends = np.arange(tiles + 1) * cells // tiles
        counts = np.diff(ends)[:, None]
        self.bounds = [ends[:-1, None] + np.minimum(np.arange(SIDE + 1), counts)]
        halved = np.append(ends[:-1, None] + np.arange(SIDE // 2) * counts // (SIDE // 2), cells)
        for level in range(1, levels):
            self.bounds.append(_windows(halved[:: 2 ** (level - 1)], SIDE + 1)[::SIDE])

    def _table(self, level: int) -> Array:
        """Its columns begin with `MARGIN` ghosts, and end with enough for a whole register."""
        beyond = MARGIN + SIDE
        ends = _extended(np.unique(self.bounds[level]), beyond + MARGIN, self._is_periodic)[SIDE:]
        padding = int(max(-ends[0], ends[-1] - len(self._edges))) + 2 * MARGIN + 1
        fine = _extended(self._edges, padding, self._is_periodic)
        centres = (fine[:-1] + fine[1:]) / 2
        widths = np.full(centres.size, self._spacing) if self._is_uniform else np.diff(fine)
        edges = fine[ends + padding]
        low = ends[MARGIN : -MARGIN - 1] + padding
        high = ends[MARGIN + 1 : -MARGIN] + padding
        middle = np.array([(low + high - 1) // 2, (low + high) // 2])

        table = np.zeros((PREDICTIONS + 8 * (2 * self._width + 1), low.size))
        table[CENTRE] = (fine[low] + fine[high]) / 2
        table[WIDTH] = widths[middle].mean(axis=0)
        table[FACE] = fine[high]
        table[DISTANCE] = (widths[high - 1] + widths[high]) / 2
        table[INVERSE] = 1 / (self._spacing * (high - low) if self._is_uniform else fine[high] - fine[low])
        table[INDEX] = (low + high - 1) / 2 - padding
        table[DETAIL:PREDICTIONS] = _fifth_difference(_windows(edges, 7)[1:]).T
        if level:
            own, following = _windows(edges, 6)[1:-1], _windows(edges, 6)[2:]
            at_face = []
            shifted = []
            for offset in range(-self._width, self._width + 1):
                cell = high - 1 + offset
                at_face.append(_predicted(following if offset > 0 else own, fine[cell], fine[cell + 1]))
                shift = (centres[middle + offset] - centres[middle]).mean(axis=0)
                shifted.append(_predicted(own, fine[low] + shift, fine[high] + shift))
            table[PREDICTIONS:] = np.hstack([_of_differences(weights, 1.0) for weights in at_face + shifted]).T
        return table

    def _family(self, level: int) -> tuple[Array, Array, Array]:
        """The `parents`, `shares` and `matrices` of a level."""
        bounds = self.bounds[level]
        matrices = np.zeros((len(bounds), 2, SIDE, SIDE))
        if level + 1 == len(self.bounds):
            return np.zeros((len(bounds), SIDE), np.int64), np.zeros((len(bounds), SIDE)), matrices
        tile, cell = np.nonzero(np.diff(bounds))
        outer = self.bounds[level + 1][tile // 2]
        parent = (outer[:, 1:] <= bounds[tile, cell, None]).sum(axis=1)
        low, high = self._edges[bounds[tile, cell]], self._edges[bounds[tile, cell + 1]]
        lengths = outer if self._is_uniform else self._edges[outer]
        own = np.diff(bounds if self._is_uniform else self._edges[bounds])[tile, cell]
        share = own / np.take_along_axis(np.diff(lengths), parent[:, None], 1)[:, 0]
        matrices[tile, TO_PARENT, cell, parent] = share
        # The quartic's cells lie within the parent, so that a prediction needs no other tile.
        window = (parent - 2).clip(0, SIDE - 5)[:, None] + np.arange(6)
        weights = _predicted(self._edges[np.take_along_axis(outer, window, 1)], low, high)
        matrices[tile[:, None], FROM_PARENT, window[:, :5], cell[:, None]] = weights
        matrices[:, :, 0] = matrices.sum(axis=2).round()
        parents = np.zeros((len(bounds), SIDE), np.int64)
        shares = np.zeros((len(bounds), SIDE))
        parents[tile, cell] = parent
        shares[tile, cell] = share
        return parents, shares, matrices

    def level(self, level: int, first_column: int) -> Axes:
        bounds = self.bounds[level]
        cells = np.count_nonzero(np.diff(bounds), axis=1)
        spans = np.zeros((len(bounds), SPAN_FIELDS), np.int64)
        spans[:, CELLS] = cells
        spans[:, CELLS_BEFORE] = np.roll(cells, 1)
        spans[:, COLUMN] = first_column + MARGIN + cells.cumsum() - cells
        spans[:, START] = bounds[:, 0]
        spans[0, LOWER_WALL] = spans[-1, UPPER_WALL] = not self._is_periodic
        roots = np.sqrt(np.diff(bounds) if self._is_uniform else np.diff(self._edges[bounds]) / self._spacing)
        return Axes(spans, bounds[:, :-1], roots, *self._family(level), self._table(level))


def _absent_axis(table_rows: int) -> Axes:
    """It has one cell on every level."""
    spans = np.zeros((1, SPAN_FIELDS), np.int64)
    spans[0, CELLS] = 1
    only = np.eye(1, SIDE)
    nothing = np.zeros((1, SIDE), np.int64)
    return Axes(spans, nothing, only, nothing, only, np.tile(np.diag(only[0]), (1, 2, 1, 1)), np.zeros((table_rows, 1)))


def hierarchy(geometry: Geometry) -> tuple[Tree, Axes]:
    levels = level_count(geometry.cells[: geometry.axes])
    counts = np.ones((levels, 3), np.int64)
    first_row = np.zeros((levels, 3), np.int64)
    parts = [_absent_axis(PREDICTIONS + 8 * (2 * int(geometry.widths[0]) + 1))]
    for number in range(geometry.axes):
        axis = _Axis(geometry, number, levels)
        for level in range(levels):
            counts[level, number] = len(axis.bounds[level])
            first_row[level, number] = sum(len(part.spans) for part in parts)
            parts.append(axis.level(level, sum(part.table.shape[1] for part in parts)))
    *by_row, tables = zip(*parts, strict=True)
    first_tile = np.append(0, counts.prod(axis=1).cumsum())
    tree = Tree(geometry.axes, counts, first_tile, first_row, geometry.periodic.copy())
    return tree, Axes._make([*map(np.concatenate, by_row), np.hstack(tables)])
