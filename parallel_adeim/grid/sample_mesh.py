"""The sample mesh of a grid: the stencils of the chosen rows' cells."""

import itertools
from functools import cache

import numpy as np

from ..common.arrays import Array
from ..common.routes import Route
from ..protocol.sample_mesh import SampleMesh
from .dmda import Grid


@cache
def _offsets(width: int, strides: tuple[int, ...]) -> Array:
    """A stencil's cells relative to its centre, x fastest."""
    return np.array(
        [np.dot(d[::-1], strides) for d in itertools.product(range(-width, width + 1), repeat=len(strides))]
    )


class GridMesh(SampleMesh):
    """Samples cluster at fronts, and any rank can evaluate any cell, so they are dealt evenly among all ranks.

    A *slot* is a cell of the grid with its ghost layers; mirror images get slots of their own.
    """

    def __init__(self, grid: Grid, owned: Array, values: int) -> None:
        """The kernel keeps `values` numbers for each slot: the variables and the derived values."""
        geometry, variables = grid.geometry, grid.variables
        route = Route.evenly(grid.comm, owned.size)
        cell, variable = np.divmod(route.forward(grid.rows.ids[owned]), variables)
        is_new = np.diff(cell, prepend=-1) != 0
        which = is_new.cumsum() - 1

        padded = geometry.cells + 2 * geometry.widths
        strides = np.array([1, padded[0], padded[0] * padded[1]])
        centres = (geometry.index_of(cell[is_new]) + geometry.widths) @ strides
        offsets = _offsets(int(geometry.widths[0]), tuple(map(int, strides[: geometry.axes])))
        # Offset by offset the numbers form sorted runs, and asking for the index selects a sort that merges runs.
        slots, _, table = np.unique((offsets[:, None] + centres).ravel(), return_index=True, return_inverse=True)
        table = table.reshape(offsets.size, -1).T.ravel()
        index = slots[:, None] // strides % padded - geometry.widths
        fetcher = grid.fetcher(geometry.source_of(index))
        if grid.comm.size > 1:
            index, table = index[fetcher.order], np.argsort(fetcher.order)[table]
        ghosts = np.flatnonzero((((index < 0) | (index >= geometry.cells)) & ~geometry.periodic).any(axis=1))

        places = table[offsets.size // 2 :: offsets.size][which] * variables + variable
        super().__init__(grid.comm, owned, route, fetcher, places)
        counts, picks = (slots.size, ghosts.size, centres.size, places.size), which * variables + variable
        #: As `mesh_layout` in kernel_template.py reads it.
        self.layout = np.concatenate([counts, index.ravel(), ghosts, table * values, picks])
        self.work_size = slots.size * values + centres.size * variables
