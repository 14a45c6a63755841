"""The sample mesh of a grid: the stencils of the chosen rows' cells."""

import itertools
from functools import cache

import numpy as np

from ..common.arrays import Array
from ..common.routes import Route
from ..protocol.sample_mesh import SampleMesh
from .dmda import Grid
from .geometry import Geometry


@cache
def _offsets(width: int, strides: tuple[int, ...]) -> Array:
    """A stencil's cells relative to its centre, x fastest."""
    return np.array(
        [np.dot(d[::-1], strides) for d in itertools.product(range(-width, width + 1), repeat=len(strides))]
    )


class Stencils:
    """The stencils of some rows, as the sampled kernel reads them.

    A *slot* is a cell of the grid with its ghost layers; mirror images get slots of their own.
    """

    def __init__(self, geometry: Geometry, rows: Array, variables: int) -> None:
        """`rows` are natural numbers, with those of one cell together."""
        cell, variable = np.divmod(rows, variables)
        is_new = np.diff(cell, prepend=-1) != 0
        self._geometry, self._variables, self._which, self._variable = (
            geometry,
            variables,
            is_new.cumsum() - 1,
            variable,
        )

        padded = geometry.cells + 2 * geometry.widths
        strides = np.array([1, padded[0], padded[0] * padded[1]])
        centres = (geometry.index_of(cell[is_new]) + geometry.widths) @ strides
        offsets = _offsets(int(geometry.widths[0]), tuple(map(int, strides[: geometry.axes])))
        # Offset by offset the numbers form sorted runs, and asking for the index selects a sort that merges runs.
        slots, _, table = np.unique((offsets[:, None] + centres).ravel(), return_index=True, return_inverse=True)
        self._table = table.reshape(offsets.size, -1).T
        self._index = slots[:, None] // strides % padded - geometry.widths

    def sources(self) -> Array:
        """The natural number of the cell that fills each slot."""
        return self._geometry.source_of(self._index)

    def reorder(self, order: Array) -> None:
        self._index, self._table = self._index[order], np.argsort(order)[self._table]

    def places(self) -> Array:
        """Where each of the rows is among the slots' rows."""
        return self._table[self._which, self._table.shape[1] // 2] * self._variables + self._variable

    def layout(self, values: int) -> tuple[Array, int]:
        """What `mesh_layout` in mesh_template.py reads, and the size of its work array.

        The kernel keeps `values` numbers for each slot: the variables and the derived values.
        """
        geometry, index, cells = self._geometry, self._index, len(self._table)
        ghosts = np.flatnonzero((((index < 0) | (index >= geometry.cells)) & ~geometry.periodic).any(axis=1))
        picks = self._which * self._variables + self._variable
        counts = (len(index), ghosts.size, cells, picks.size)
        layout = np.concatenate([counts, index.ravel(), ghosts, self._table.ravel() * values, picks])
        return layout, len(index) * values + cells * self._variables


class GridMesh(SampleMesh):
    """Samples cluster at fronts, and any rank can evaluate any cell, so they are dealt evenly among all ranks."""

    def __init__(self, grid: Grid, owned: Array, values: int) -> None:
        route = Route.evenly(grid.comm, owned.size)
        stencils = Stencils(grid.geometry, route.forward(grid.rows.ids[owned]), grid.variables)
        fetcher = grid.fetcher(stencils.sources())
        if grid.comm.size > 1:
            stencils.reorder(fetcher.order)
        super().__init__(grid.comm, owned, route, fetcher, stencils.places())
        self.layout, self.work_size = stencils.layout(values)
