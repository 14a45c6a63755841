"""A stage's Jacobian on a grid by coloured differences: as bands, or as a PETSc matrix of its true couplings.

Each rank colours its own cells. The DMDA colours a periodic axis only if the stencil's span divides it, and PETSc's
other colourings would gather the whole pattern on every rank.

A *coupling* is (offset in the stencil, variable of f, variable of the state). It exists if it is not zero in some cell.
The DMDA's own matrix would hold the whole box for each pair of variables, which in 3-D is mostly zeros.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array
from ..core.petsc import PETSc
from ..kernels.cache import kernel
from ..kernels.pointers import pointer, shifted
from ..linalg.rows import largest_by_variable
from ..model.base import Bands, Model, StageMatrix
from .dmda import Grid

#: A forward difference is best at the root of the round-off.
_NUDGE = 1e-8
#: A variable near zero is nudged as if it had this share of the largest one, or the difference would drown in that
#: one's round-off.
_LEAST_SIZE = 1e-3
#: Entries that are handed to PETSc at a time, which then stay in the cache.
_PIECE = 1 << 16
#: The relative move to a state near the given one, where couplings such as u·v at u = 0 do not vanish.
_NEARBY = 1e-4


def axis_colours(cells: int, span: int) -> Array:
    """Count through each of as many runs of at least `span` cells as fit, so that no stencil has a colour twice."""
    runs = cells // span
    starts = np.arange(runs) * cells // runs
    return np.arange(cells) - starts[starts.searchsorted(np.arange(cells), "right") - 1]


def axis_offsets(grid: Grid, axis: int) -> Array:
    """For each colour along an axis and each local index: where the stencil has that colour, from 0; or else −1."""
    geometry = grid.geometry
    index = grid.indices()[axis].ravel()
    cells = int(geometry.cells[axis])
    width = int(geometry.widths[axis])
    colours = axis_colours(cells, 2 * width + 1) if geometry.periodic[axis] else np.arange(cells) % (2 * width + 1)
    offsets = np.full((colours.max() + 1, index.size), -1)
    for offset in range(-width, width + 1):
        other = (index + offset) % cells if geometry.periodic[axis] else index + offset
        inside = np.flatnonzero((other >= 0) & (other < cells))
        offsets[colours[other[inside]], inside] = offset + width
    return offsets


def nudges_of(model: Model, state: Array) -> Array:
    sizes = largest_by_variable(model.comm, state, model.rows.variables)
    nudges: Array = _NUDGE * np.maximum(sizes, _LEAST_SIZE * (sizes.max() or 1.0))
    return nudges


@kernel
def _place(changes: tuple[Array, ...], band_of: Array, bands: Array) -> None:
    """Put each cell's block, whose columns are in `changes`, into its band, and add the identity."""
    size = len(changes)
    middle = len(bands) // 2
    for cell in range(band_of.size):
        band = band_of[cell]
        if band >= 0:
            block = shifted(pointer(bands), (band * band_of.size + cell) * size * size)
            for j in range(size):
                column = shifted(pointer(changes[j]), cell * size)
                for i in range(size):
                    block[i * size + j] = column[i] + (band == middle and i == j)


class StageBands(Bands):
    def __init__(self, model: Model, grid: Grid) -> None:
        geometry = grid.geometry
        self._model = model
        self.width = int(geometry.widths[0])
        self.is_ring = bool(geometry.periodic[0])
        self._band_of = axis_offsets(grid, 0)
        self._coloured = [np.flatnonzero(band == self.width) * grid.variables for band in self._band_of]

    def fill(self, bands: Array, state: Array, weight: float, t: float) -> None:
        self._fill(bands, state, weight, t, zip(self._band_of, self._coloured, strict=True))

    def fill_middle(self, bands: Array, state: Array, weight: float, t: float) -> None:
        bands[self.width] = 0.0
        others = bands.sum(axis=0)
        cells = np.arange(bands.shape[1])
        self._fill(bands, state, weight, t, [(np.full_like(cells, self.width), cells * bands.shape[2])])
        bands[self.width] -= others

    def _fill(
        self, bands: Array, state: Array, weight: float, t: float, colours: Iterable[tuple[Array, Array]]
    ) -> None:
        """A colour has each cell's band, and the first rows of the cells that are nudged."""
        model = self._model
        nudges = nudges_of(self._model, state)
        rate = model.rhs(state, t)
        moved = state.copy()
        changes = np.empty((nudges.size, state.size))
        for band_of, coloured in colours:
            for v, nudge in enumerate(nudges):
                kept = state[v:].take(coloured)
                moved[v:][coloured] = kept + nudge
                model.combine_rhs(moved, t, changes[v], -weight / nudge, 0.0, rate, weight / nudge)
                moved[v:][coloured] = kept
            _place(tuple(changes), band_of, bands)


@kernel
def _collect(moved: Array, rate: Array, factor: float, offsets: Any, places: Array, values: Array, count: int) -> int:
    """Store factor · (moved − rate) for one nudged variable of one colour. Returns how many couplings `values` holds.

    `offsets` are along z, y and x. `places` gives each (offset, variable of f) its row of `values`, and new ones the
    next from `count` on. If those run out, it returns early with more than there are.
    """
    variables = places.shape[-1]
    first = 0
    for z in offsets[0]:
        for y in offsets[1]:
            for x in offsets[2]:
                for v in range(variables if min(x, y, z) >= 0 else 0):
                    change = moved[first * variables + v] - rate[first * variables + v]
                    if abs(change) > 0 and not places[z, y, x, v]:
                        if count == len(values):
                            return count + 1
                        places[z, y, x, v] = count
                        count += 1
                    if places[z, y, x, v]:
                        values[places[z, y, x, v], first] = factor * change
                first += 1
    return count


class GridJacobian(StageMatrix):
    """By differences, with one evaluation of f for each variable and colour. All methods are collective."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self._model = model
        self._grid = grid
        self._widths = grid.geometry.widths[::-1]
        #: For z, y and x: for each colour, where its cell is in the stencil of each local one.
        self._offsets = [axis_offsets(grid, axis) for axis in (2, 1, 0)]
        #: By the state's variable, the offset along z, y and x, and f's variable: whether the matrix holds it.
        self._held = np.zeros((grid.variables, *(2 * self._widths + 1), grid.variables), bool)
        self.matrix = self._new_matrix()

    def _new_matrix(self) -> Any:
        """With no room for entries yet."""
        rows = self._model.rows
        matrix = PETSc.Mat().create(self._grid.dmda.getComm())
        matrix.setSizes([(rows.size, rows.count)] * 2, rows.variables)
        matrix.setType("aij")
        return matrix

    def _differences(self, state: Array, weight: float, t: float, colours: Iterable[Any]) -> tuple[Array, Array]:
        """Of −weight·f. For each coupling its row of the second array, which has a column a cell and zeros first."""
        model = self._model
        rate = model.rhs(state, t)
        moved = state.copy()
        cells = moved.reshape(*self._grid.extent[::-1], -1)
        changed = model.vector()
        nudges = nudges_of(model, state)
        places = np.zeros(self._held.shape, np.int64)
        values = np.zeros((2 + self._held.sum(), self._grid.cell_count))
        count = 1
        for offsets in colours:
            coloured = np.ix_(*(offset == width for offset, width in zip(offsets, self._widths, strict=True)))
            for v, nudge in enumerate(nudges):
                kept = cells[..., v][coloured]
                cells[..., v][coloured] = kept + nudge
                model.combine_rhs(moved, t, changed, 1.0)
                cells[..., v][coloured] = kept
                arguments = (changed, rate, -weight / nudge, offsets, places[v])
                while (count := _collect(*arguments, values, count)) > len(values):
                    count = len(values)
                    values = _doubled(values)
        return places, values

    def _existing(self, places: Array) -> Array:
        """On any rank, with the diagonal. Multigrid needs a cell's neighbours to have it as theirs."""
        exists = places > 0
        self._model.comm.Allreduce(MPI.IN_PLACE, exists, MPI.LOR)
        exists[:, *self._widths] |= np.eye(self._grid.variables, dtype=bool)
        mirrored = exists[:, ::-1, ::-1, ::-1].swapaxes(0, -1)
        whole: Array = exists | (mirrored & ~exists.any(axis=(0, -1), keepdims=True))
        return whole

    def entries(self, state: Array, t: float) -> float:
        """In a row, as one colour shows them near this state."""
        nearby = state + _NEARBY * (2 + self._model.rows.noise(0)) * np.where(np.abs(state) < _NEARBY, 1.0, -state)
        places, _ = self._differences(nearby, 1.0, t, [tuple(offsets[0] for offsets in self._offsets)])
        return float(self._existing(places).sum() / self._grid.variables)

    def _neighbours(self) -> tuple[Array, Array, Array]:
        """PETSc's numbers of the cells in the box with its ghosts, flat, and −1 beyond the grid's edges.

        Also where each local cell's stencil begins there, and from there the way to each held coupling's cell.
        """
        grid = self._grid
        absent = [(0, 1)] * (3 - grid.geometry.axes)
        low, high = np.array([*grid.dmda.getGhostRanges(), *absent])[::-1].T
        mapping = grid.dmda.getLGMap()
        numbers = mapping.getBlockIndices().reshape(high - low)
        mapping.destroy()
        start = grid.start[::-1]
        extent = grid.extent[::-1]
        margins = np.column_stack([low - start + self._widths, start + extent + self._widths - high])
        numbers = np.pad(numbers, margins, constant_values=-1)
        corners = np.ravel_multi_index(np.ix_(*map(np.arange, extent)), numbers.shape).ravel()
        return numbers.ravel(), corners, np.ravel_multi_index(self._couplings()[1:4], numbers.shape)

    def _couplings(self) -> tuple[Array, ...]:
        """The held ones in the order of a cell's rows: f's variable, the offsets, and the state's variable."""
        return np.nonzero(self._held.swapaxes(0, -1))

    def _allocate(self) -> None:
        rows = self._model.rows
        numbers, corners, ways = self._neighbours()
        first = rows.comm.scan(corners.size) - corners.size
        own, others = np.zeros((2, rows.variables, corners.size), PETSc.IntType)
        of_rate = self._couplings()[0]
        for way in np.unique(ways):
            cells = numbers[corners + way]
            is_own = (cells >= first) & (cells < first + corners.size)
            for v, count in enumerate(np.bincount(of_rate[ways == way], minlength=rows.variables)):
                own[v] += count * is_own
                others[v] += count * ((cells >= 0) & ~is_own)
        self.matrix.destroy()
        self.matrix = self._new_matrix()
        self.matrix.setPreallocationNNZ((own.T.ravel(), others.T.ravel()))
        self.matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)

    def _fill(self, places: Array, values: Array) -> None:
        variables = self._grid.variables
        numbers, corners, ways = self._neighbours()
        of_rate, *offset, of_state = self._couplings()
        sources = places[of_state, *offset, of_rate]
        identity = (of_rate == of_state) & (np.column_stack(offset) == self._widths).all(axis=1)
        most = math.ceil(_PIECE / ways.size)
        starts = np.append(0, np.tile(np.bincount(of_rate), most).cumsum()).astype(PETSc.IntType)
        of_state = of_state.astype(PETSc.IntType)
        first_row = self.matrix.getOwnershipRange()[0]
        for first in range(0, corners.size, most):
            cells = slice(first, first + most)
            columns = numbers[corners[cells, np.newaxis] + ways] * variables + of_state  # PETSc skips negative ones
            rows = np.arange(len(columns) * variables, dtype=PETSc.IntType) + (first_row + first * variables)
            entries = np.add(values[sources, cells].T, identity, order="C")
            self.matrix.setValuesIJV(starts[: rows.size + 1], columns.ravel(), entries.ravel(), rowmap=rows)
        self.matrix.assemble()

    def renew(self, state: Array, weight: float, t: float) -> None:
        """The matrix depends on these alone, so a restart gets the same."""
        places, values = self._differences(state, weight, t, itertools.product(*self._offsets))
        if not np.array_equal(exists := self._existing(places), self._held):
            self._held = exists
            self._allocate()
        self._fill(places, values)

    def close(self) -> None:
        self.matrix.destroy()


def _doubled(values: Array) -> Array:
    """With as many rows again, which take no memory until they are written."""
    more = np.zeros((2 * len(values), values.shape[1]))
    more[: len(values)] = values
    return more
