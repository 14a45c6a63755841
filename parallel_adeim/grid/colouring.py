"""A stage's Jacobian by coloured differences: as bands along one axis, and as a matrix for periodic grids of any size.

Each rank colours its own cells. PETSc's colouring of such a matrix would gather its whole pattern on every rank.
"""

import itertools
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.petsc import PETSc
from ..kernels.cache import kernel
from ..kernels.pointers import pointer, shifted
from ..linalg.rows import largest_by_variable
from ..model.base import Bands, Model
from .dmda import Grid
from .geometry import Geometry

#: A forward difference is best at the root of the round-off.
_NUDGE = 1e-8
#: A variable near zero is nudged as if it had this share of the largest one, or the difference would drown in that
#: one's round-off.
_LEAST_SIZE = 1e-3


def axis_colours(cells: int, span: int) -> Array:
    """Count through each of as many runs of at least `span` cells as fit, so that no stencil has a colour twice."""
    runs = cells // span
    starts = np.arange(runs) * cells // runs
    return np.arange(cells) - starts[starts.searchsorted(np.arange(cells), "right") - 1]


def _partners(geometry: Geometry, axis: int, index: Array) -> list[Array]:
    """For each colour along an axis, its cell in the stencil of each `index`, or −1 where there is none."""
    cells = int(geometry.cells[axis])
    width = int(geometry.widths[axis])
    colours = axis_colours(cells, 2 * width + 1) if geometry.periodic[axis] else np.arange(cells) % (2 * width + 1)
    partners = np.full((colours.max() + 1, index.size), -1)
    for offset in range(-width, width + 1):
        other = (index.ravel() + offset) % cells if geometry.periodic[axis] else index.ravel() + offset
        inside = np.flatnonzero((other >= 0) & (other < cells))
        partners[colours[other[inside]], inside] = other[inside]
    return [row.reshape(index.shape) for row in partners]


def _nudges(model: Model, state: Array) -> Array:
    sizes = largest_by_variable(model.comm, state, model.rows.variables)
    nudges: Array = _NUDGE * np.maximum(sizes, _LEAST_SIZE * (sizes.max() or 1.0))
    return nudges


def fill_stage_jacobian(model: Model, grid: Grid, matrix: Any, state: Array, weight: float, t: float) -> None:
    """Set the DMDA's `matrix` to I − weight·∂f/∂q. Collective."""
    variables = grid.variables
    indices = grid.indices()
    first_rows = np.asarray(matrix.getOwnershipRanges())
    nudges = _nudges(model, state)
    rate = model.rhs(state, t)
    change = model.vector()
    blocks = np.empty((grid.cell_count, variables, variables))
    for partners in itertools.product(*(_partners(grid.geometry, axis, indices[axis]) for axis in range(3))):
        partner = np.stack(np.broadcast_arrays(*partners), axis=-1).reshape(-1, 3)
        found = (partner >= 0).all(axis=1)
        cell = partner @ grid.geometry.strides
        coloured = np.flatnonzero(found & (cell * variables == model.rows.ids[::variables]))
        for v, nudge in enumerate(nudges):
            moved = state.copy()
            moved[coloured * variables + v] += nudge
            model.combine_rhs(moved, t, change, -weight / nudge, 0.0, rate, weight / nudge)
            blocks[:, :, v] = change.reshape(-1, variables)
        blocks[coloured] += np.eye(variables)
        owner, place = grid.locate(cell[found])
        starts = np.append(0, found.cumsum())
        columns = first_rows[owner] // variables + place
        matrix.setValuesBlockedCSR(starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), blocks[found])
    matrix.assemble()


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
        index = grid.indices()[0].ravel()
        self._model = model
        self.width = int(geometry.widths[0])
        self.is_ring = bool(geometry.periodic[0])
        self._band_of = [
            np.where(partner < 0, -1, (partner - index + self.width) % geometry.cells[0])
            for partner in _partners(geometry, 0, index)
        ]
        self._coloured = [np.flatnonzero(band == self.width) * grid.variables for band in self._band_of]

    def fill(self, bands: Array, state: Array, weight: float, t: float) -> None:
        model = self._model
        nudges = _nudges(self._model, state)
        rate = model.rhs(state, t)
        moved = state.copy()
        changes = np.empty((nudges.size, state.size))
        for band_of, coloured in zip(self._band_of, self._coloured, strict=True):
            for v, nudge in enumerate(nudges):
                kept = state[v:].take(coloured)
                moved[v:][coloured] = kept + nudge
                model.combine_rhs(moved, t, changes[v], -weight / nudge, 0.0, rate, weight / nudge)
                moved[v:][coloured] = kept
            _place(tuple(changes), band_of, bands)
