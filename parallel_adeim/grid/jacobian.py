"""A stage's Jacobian on a grid as a PETSc matrix that holds only the couplings that exist.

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
from ..model.base import Model, StageMatrix
from .colouring import axis_offsets, nudges_of
from .dmda import Grid

#: Entries that are handed to PETSc at a time, which then stay in the cache.
_PIECE = 1 << 16
#: The relative move to a state near the given one, where couplings such as u·v at u = 0 do not vanish.
_NEARBY = 1e-4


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
