"""Where a rank's cells lie in a planar array, and in which order stages visit them."""

import itertools
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from .dmda import Grid
from .tiling import cells_outside, sources

#: The singles in the widest SIMD register. A row has as many places before its first cell, for the ghosts.
LANES = 16
#: A slab of all the vectors of two stages should fit the second-level cache,
_SLAB_BYTES = 1 << 15
#: and so should a window of so many.
_WINDOW_SLABS = 6


class Shape(NamedTuple):
    """The fields of a `Box`; the place of its first cell; and the strides of a value, of y and of z."""

    i: int
    j: int
    k: int
    nx: int
    ny: int
    nz: int
    origin: int
    row: int
    line: int
    plane: int


class Visit(NamedTuple):
    """One stage on some lines, after it has filled some ghosts. The fluxes into line `fresh` are not yet known.

    The vector between the two stages is held `shift` places early. Its places from `carried0` to before `carried1`
    are first brought there, from where the last visit held them.
    """

    stage: int
    j0: int
    j1: int
    k0: int
    k1: int
    ghost0: int
    ghost1: int
    fresh: int
    shift: int = 0
    carried0: int = 0
    carried1: int = 0


class PlaneLayout:
    """For each line along x, one row a value, with ghost cells all round. *Slabs* cut the last axis.

    `rounds` holds the visits of two stages, before and after the second one's halo arrives. The second follows the
    first through the inner slabs, while they are in the cache, and visits the outer two last. What passes between the
    two stages stays in a *window* of a few slabs.
    """

    def __init__(self, grid: Grid, values: int, item_bytes: int) -> None:
        """Collective."""
        self._grid = grid
        self._axis = grid.geometry.axes - 1
        widths = grid.geometry.widths
        row = (-(-grid.extent[0] // LANES) + 1 | 1) * LANES  # odd, so that rows fall into different cache sets
        line = values * row
        plane = line * (grid.extent[1] + 2 * widths[1])
        self._strides = np.array([1, line, plane])
        origin = LANES + widths[1:] @ self._strides[1:]
        self.shape = Shape._make([*grid.start, *grid.extent, origin, row, line, plane])
        self.size = plane * (grid.extent[2] + 2 * widths[2]) + LANES

        outside = cells_outside(grid, 0 * grid.extent, grid.extent)
        source, self.halo = sources(grid, outside)
        self._layers = outside[:, self._axis]
        remote = source < 0
        source[~remote] = self._places(source[~remote])
        ghosts = np.column_stack([outside @ self._strides + self.shape.origin, source, outside + grid.start])
        self.ghosts = np.ascontiguousarray(ghosts)
        #: The places of the variables that other ranks ask for.
        self.served = self._places(self.halo.served)[:, None] + row * np.arange(grid.variables)

        layers = grid.extent[self._axis]
        slabs = max(layers // max(_SLAB_BYTES // (self._strides[self._axis] * item_bytes), widths[0]), 1)
        self.whole = np.array(self._visits(0, [0, layers]))
        self.rounds = self.whole, np.array(self._visits(1, [0, layers]))
        if slabs > 3 and not (remote & (self._layers >= 0) & (self._layers < layers)).any():
            edges = np.arange(slabs + 1) * layers // slabs
            self.rounds = (
                np.array(self._wave(edges)),
                np.array(self._visits(1, edges[:2]) + self._visits(1, edges[-2:])),
            )

    def _wave(self, edges: Array) -> list[Visit]:
        first = self._visits(0, edges)
        second = self._visits(1, edges[1:-1])
        stride = self._strides[self._axis]
        width = self._grid.geometry.widths[0]
        last = len(first) - 1
        visits = first[:2]
        shift = 0
        for slab in range(2, last + 1):
            visit = first[slab]
            # The second round needs the outer two slabs of each end in their own places.
            if slab == last or (slab % _WINDOW_SLABS == 0 and slab < last):
                shift = 0 if slab == last else (edges[slab - 1] - width - edges[2]) * stride
                visit = visit._replace(
                    carried0=edges[slab - 1] * stride, carried1=(edges[slab] + width) * stride + LANES
                )
            visits += [visit._replace(shift=shift), second[slab - 2]._replace(shift=shift)]
        return visits

    def _places(self, cells: Array) -> Array:
        index = np.column_stack(np.unravel_index(cells, self._grid.extent[::-1])[::-1])
        return index @ self._strides + self.shape.origin

    def places_of_rows(self, rows: Array) -> Array:
        cells, variable = np.divmod(rows, self._grid.variables)
        return self._places(cells) + variable * self.shape.row

    def _visits(self, stage: int, edges: Array | list[int]) -> list[Visit]:
        """For adjacent slabs, one after the other."""
        width = self._grid.geometry.widths[0]
        is_flat = self._axis == 1
        filled = self._layers.searchsorted([edges[0] - width, *np.add(edges[1:], width)])
        visits = []
        for slab, (ghost0, ghost1) in zip(itertools.pairwise(edges), itertools.pairwise(filled), strict=True):
            (j0, j1), (k0, k1) = (slab, (0, 1)) if is_flat else ((0, self.shape.ny), slab)
            visits.append(Visit(stage, j0, j1, k0, k1, ghost0, ghost1, edges[0] if is_flat else 0))
        return visits
