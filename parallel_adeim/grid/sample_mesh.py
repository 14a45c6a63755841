"""The sample mesh of a grid: the stencils of the chosen rows' cells."""

import itertools
from functools import cache

import numpy as np

from ..core.arrays import Array
from ..kernels.objects import compilable
from ..linalg.routes import taken
from ..model.sample_mesh import SampleMesh
from .dmda import Grid
from .kernels.stencils import (
    centre_rows,
    count_cells,
    find_slots,
    ghost_slots,
    owners,
    packed_layout,
    renumber,
    source_cells,
    work_array,
)


@cache
def _offsets(widths: tuple[int, ...]) -> Array:
    """The (i, j, k) of a stencil's cells relative to its centre, x fastest."""
    return np.array([near[::-1] for near in itertools.product(*(range(-w, w + 1) for w in widths[::-1]))])


@compilable
class GridMesh(SampleMesh):
    """Samples cluster at fronts, and any rank can evaluate any cell, so a rank with many hands some to others.

    A *slot* is a cell of the grid with its ghost layers; mirror images get slots of their own.
    """

    #: What `mesh_layout` in mesh_template.py reads, and the kernel's work array, which ends with the slots' extras.
    layout: Array
    work: Array
    #: Of the grid.
    _cells: Array
    _widths: Array
    _periodic: Array
    _is_stretched: bool
    _offsets: Array
    _ids: Array
    _edges: tuple[Array, ...]
    _values: int
    _extras: Array

    def __init__(self, grid: Grid, owned: Array, values: int, extras: Array) -> None:
        """The kernel keeps `values` numbers for each slot."""
        super().__init__(grid.rows.handle, grid.variables)
        self._cells = grid.geometry.cells
        self._widths = grid.geometry.widths
        self._periodic = grid.geometry.periodic
        self._is_stretched = bool(grid.geometry.edges)
        self._offsets = _offsets(tuple(self._widths.tolist()))
        self._ids = grid.rows.ids
        self._edges = grid.edges
        self._values = values
        self._extras = extras
        self.choose(owned)

    def choose(self, owned: Array) -> None:
        """Become the mesh of these ascending local rows. Collective."""
        fetcher = self.fetcher
        variables = fetcher.variables
        self.route.deal(owned.size, count_cells(owned, variables))
        sampled = self.route.forward(taken(self._ids, owned))
        index, table, picks = find_slots(sampled, variables, self._cells, self._widths, self._offsets)
        sources = source_cells(index, self._cells, self._periodic)
        if fetcher.ranks == 1:
            fetcher.choose(np.zeros(sources.size, np.int64), sources)
        else:
            owner, place = owners(sources, self._cells, self._edges)
            fetcher.choose(owner, place)
            index = taken(index, fetcher.order)
            renumber(table, fetcher.order)
        self._list_rows(owned, centre_rows(table, picks, variables))
        ghosts = ghost_slots(index, self._cells, self._periodic, self._is_stretched)
        self.layout = packed_layout(index, ghosts, table, self._values, picks)
        self.work = work_array(len(index) * self._values + len(table) * variables, fetcher.fetch_cells(self._extras))
