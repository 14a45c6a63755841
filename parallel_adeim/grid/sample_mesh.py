"""The sample mesh of a grid: the stencils of the chosen rows' cells."""

import itertools
from functools import cache

import numpy as np

from ..common.arrays import Array
from ..compiled.objects import compilable
from ..linalg.routes import taken
from ..protocol.sample_mesh import SampleMesh
from .dmda import Grid
from .geometry import Geometry
from .stencil_kernels import (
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
class Stencils:
    """The stencils of some rows, as the sampled kernel reads them.

    A *slot* is a cell of the grid with its ghost layers; mirror images get slots of their own.
    """

    #: Of the grid.
    cells: Array
    _widths: Array
    _periodic: Array
    _is_stretched: bool
    _variables: int
    _offsets: Array
    #: What `find_slots` returns.
    _index: Array
    _table: Array
    _picks: Array

    def __init__(self, geometry: Geometry, variables: int) -> None:
        self.cells = geometry.cells
        self._widths = geometry.widths
        self._periodic = geometry.periodic
        self._is_stretched = bool(geometry.edges)
        self._variables = variables
        self._offsets = _offsets(tuple(geometry.widths.tolist()))

    def choose(self, rows: Array) -> None:
        """`rows` are natural numbers, with those of one cell together."""
        self._index, self._table, self._picks = find_slots(
            rows, self._variables, self.cells, self._widths, self._offsets
        )

    def sources(self) -> Array:
        """The natural number of the cell that fills each slot."""
        sources: Array = source_cells(self._index, self.cells, self._periodic)
        return sources

    def reorder(self, order: Array) -> None:
        self._index = taken(self._index, order)
        renumber(self._table, order)

    def places(self) -> Array:
        """Where each of the rows is among the slots' rows."""
        places: Array = centre_rows(self._table, self._picks, self._variables)
        return places

    def layout(self, values: int, extras: Array) -> tuple[Array, Array]:
        """What `mesh_layout` in mesh_template.py reads, and a work array, which ends with the slots' `extras`.

        The kernel keeps `values` numbers for each slot.
        """
        ghosts = ghost_slots(self._index, self.cells, self._periodic, self._is_stretched)
        room = len(self._index) * values + len(self._table) * self._variables
        return packed_layout(self._index, ghosts, self._table, values, self._picks), work_array(room, extras)


@compilable
class GridMesh(SampleMesh):
    """Samples cluster at fronts, and any rank can evaluate any cell, so their cells are dealt out evenly."""

    layout: Array
    work: Array
    _stencils: Stencils
    _ids: Array
    _edges: tuple[Array, ...]
    _values: int
    _extras: Array

    def __init__(self, grid: Grid, owned: Array, values: int, extras: Array) -> None:
        super().__init__(grid.rows.handle, grid.variables)
        self._stencils = Stencils(grid.geometry, grid.variables)
        self._ids = grid.rows.ids
        self._edges = grid.edges
        self._values = values
        self._extras = extras
        self.choose(owned)

    def choose(self, owned: Array) -> None:
        """Become the mesh of these ascending local rows. Collective."""
        stencils, fetcher = self._stencils, self.fetcher
        self.route.deal(owned.size, count_cells(owned, fetcher.variables))
        stencils.choose(self.route.forward(taken(self._ids, owned)))
        sources = stencils.sources()
        if fetcher.ranks == 1:
            fetcher.choose(np.zeros(sources.size, np.int64), sources)
        else:
            owner, place = owners(sources, stencils.cells, self._edges)
            fetcher.choose(owner, place)
            stencils.reorder(fetcher.order)
        self._list_rows(owned, stencils.places())
        self.layout, self.work = stencils.layout(self._values, fetcher.fetch_cells(self._extras))
