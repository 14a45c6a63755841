"""The split of the grid over ranks, by a PETSc DMDA."""

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.errors import InputError
from ..core.petsc import PETSc
from ..linalg.routes import Fetcher
from ..linalg.rows import Rows
from .geometry import Geometry
from .kernels.stencils import owners


def _factorisations(ranks: int, axes: int) -> Iterator[tuple[int, ...]]:
    if axes == 1:
        yield (ranks,)
        return
    for first in range(1, ranks + 1):
        if ranks % first == 0:
            yield from ((first, *rest) for rest in _factorisations(ranks // first, axes - 1))


def choose_split(geometry: Geometry, ranks: int) -> tuple[int, ...]:
    """Ranks along each axis: the split with the shortest borders, and of those the longest lines along x."""
    cells = geometry.cells[: geometry.axes]
    width = geometry.widths[0]
    splits = [split for split in _factorisations(ranks, geometry.axes) if all(cells // split >= width)]
    if not splits:
        raise InputError(
            f"{ranks} ranks cannot share a {'x'.join(map(str, cells))} grid: each needs a box at least "
            f"{width} cell(s) wide. Use fewer ranks or a finer grid."
        )
    return min(splits, key=lambda split: (round(float(np.sum((np.array(split) - 1) / cells)), 12), split))


class Grid:
    """This rank's box of cells. Its rows are stored in natural order within the box."""

    def __init__(self, geometry: Geometry, variables: int, comm: Comm) -> None:
        self.geometry = geometry
        self.variables = variables
        self.comm = comm
        axes = geometry.axes
        kinds = PETSc.DM.BoundaryType
        self.dmda = PETSc.DMDA().create(
            dim=axes,
            dof=variables,
            sizes=[int(count) for count in geometry.cells[:axes]],
            proc_sizes=choose_split(geometry, comm.size),
            boundary_type=[kinds.PERIODIC if wraps else kinds.NONE for wraps in geometry.periodic[:axes]],
            stencil_type=PETSc.DMDA.StencilType.BOX,
            stencil_width=int(geometry.widths[0]),
            comm=MPI.Intracomm(comm),  # petsc4py refuses subclasses
        )
        absent = 3 - axes
        self.start, stop = np.array([*self.dmda.getRanges()] + [(0, 1)] * absent, np.int64).T
        self.extent = stop - self.start
        #: Along each axis, the first cell of each rank's box, and the number of all.
        self.edges = tuple(
            np.cumsum([0, *sizes], dtype=np.int64) for sizes in [*self.dmda.getOwnershipRanges()] + [[1]] * absent
        )
        self.cell_count = math.prod(map(int, self.extent))
        cells = sum(index * stride for index, stride in zip(self.indices(), geometry.strides, strict=True))
        self.rows = Rows(comm, (np.ravel(cells)[:, None] * variables + np.arange(variables)).ravel(), variables)

    def indices(self) -> list[Array]:
        """The i, j and k of this rank's cells, shaped to broadcast to (z, y, x)."""
        ranges = [np.arange(first, first + count) for first, count in zip(self.start, self.extent, strict=True)]
        return list(np.ix_(*ranges[::-1]))[::-1]

    def locate(self, cells: Array) -> tuple[Array, Array]:
        """The rank that owns each naturally numbered cell, and the cell's place on that rank."""
        if self.comm.size == 1:
            return np.zeros(cells.size, np.int64), cells
        owner, place = owners(np.ascontiguousarray(cells, np.int64), self.geometry.cells, self.edges)
        return owner, place

    def fetcher(self, cells: Array) -> Fetcher:
        """What brings these naturally numbered cells to this rank. Collective."""
        fetcher = Fetcher(self.rows.handle, self.variables)
        fetcher.choose(*self.locate(cells))
        return fetcher

    def values_at(self, values: Array, cells: Array) -> Array:
        """From an array with a row for each local cell, the rows of any naturally numbered cells. Collective."""
        fetcher = self.fetcher(cells)
        found: Array = fetcher.fetch_cells(np.ascontiguousarray(values, float))[np.argsort(fetcher.order)]
        return found

    def close(self) -> None:
        self.dmda.destroy()
