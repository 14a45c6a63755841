"""Colours for the differences that give a stage's Jacobian, and that Jacobian as bands along one axis.

Each rank colours its own cells. The DMDA colours a periodic axis only if the stencil's span divides it, and PETSc's
other colourings would gather the whole pattern on every rank.
"""

from collections.abc import Iterable

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import kernel
from ..kernels.pointers import pointer, shifted
from ..linalg.rows import largest_by_variable
from ..model.base import Bands, Model
from .dmda import Grid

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
