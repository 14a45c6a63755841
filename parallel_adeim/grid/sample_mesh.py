"""The sample mesh of a grid: the stencils of the chosen rows' cells."""

import itertools
from functools import cache

import numpy as np

from ..common.arrays import Array
from ..common.routes import Route
from ..protocol.sample_mesh import SampleMesh
from .dmda import Grid
from .geometry import Geometry
from .stencil_kernels import centre_rows, count_cells, find_slots, ghost_slots


@cache
def _offsets(widths: tuple[int, ...]) -> Array:
    """The (i, j, k) of a stencil's cells relative to its centre, x fastest."""
    return np.array([near[::-1] for near in itertools.product(*(range(-w, w + 1) for w in widths[::-1]))])


class Stencils:
    """The stencils of some rows, as the sampled kernel reads them.

    A *slot* is a cell of the grid with its ghost layers; mirror images get slots of their own.
    """

    def __init__(self, geometry: Geometry, rows: Array, variables: int) -> None:
        """`rows` are natural numbers, with those of one cell together."""
        self._geometry, self._variables, offsets = geometry, variables, _offsets(tuple(geometry.widths.tolist()))
        self._index, table, self._picks = find_slots(rows, variables, geometry.cells, geometry.widths, offsets)
        self._table = table.reshape(-1, len(offsets))

    def sources(self) -> Array:
        """The natural number of the cell that fills each slot."""
        return self._geometry.source_of(self._index)

    def reorder(self, order: Array) -> None:
        places = np.empty_like(order)
        places[order] = np.arange(order.size)
        self._index, self._table = self._index.take(order, axis=0), places[self._table]

    def places(self) -> Array:
        """Where each of the rows is among the slots' rows."""
        places: Array = centre_rows(self._table, self._picks, self._variables)
        return places

    def layout(self, values: int, extras: Array) -> tuple[Array, Array]:
        """What `mesh_layout` in mesh_template.py reads, and a work array, which ends with the slots' `extras`.

        The kernel keeps `values` numbers for each slot.
        """
        index, cells, picks = self._index, len(self._table), self._picks
        ghosts = ghost_slots(index, self._geometry.cells, self._geometry.periodic, bool(self._geometry.edges))
        counts = (len(index), ghosts.size, cells, picks.size)
        layout = np.concatenate([counts, index.ravel(), ghosts, self._table.ravel() * values, picks])
        work = np.empty(len(index) * values + cells * self._variables + extras.size)
        work[work.size - extras.size :] = extras.ravel()
        return layout, work


class GridMesh(SampleMesh):
    """Samples cluster at fronts, and any rank can evaluate any cell, so their cells are dealt out evenly."""

    def __init__(self, grid: Grid, owned: Array, values: int, extras: Array) -> None:
        route = Route.evenly(grid.comm, owned.size, count_cells(owned, grid.variables))
        stencils = Stencils(grid.geometry, route.forward(grid.rows.ids[owned]), grid.variables)
        fetcher = grid.fetcher(stencils.sources())
        if grid.comm.size > 1:
            stencils.reorder(fetcher.order)
        super().__init__(grid.comm, owned, route, fetcher, stencils.places())
        self.layout, self.work = stencils.layout(values, fetcher.fetch_cells(extras))
