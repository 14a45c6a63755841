"""The grid: its coordinates and numbering, and its split over the ranks by a PETSc DMDA."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.errors import InputError
from ..core.petsc import PETSc
from ..linalg.routes import Fetcher
from ..linalg.rows import Rows
from ..problems.base import Problem
from ..problems.check import stretched_edges
from ..problems.plain import Axis
from .kernels.stencils import owners, source_cells


class Geometry:
    """Arrays over axes are padded to (x, y, z); an absent axis has one cell. Along a stretched axis, `first` and
    `spacing` are those of a uniform one.

    Cells are numbered naturally with x fastest. Row ``cell * variables + v`` holds variable `v` of a cell.
    """

    def __init__(self, problem: Problem, cells: Sequence[int]) -> None:
        self.axes = len(cells)
        absent = 3 - self.axes
        self.shape = tuple(cells[::-1])
        self.cells = np.array([*cells] + [1] * absent)
        self.cell_count = math.prod(cells)
        self.lower, self.upper = np.array([*problem.domain] + [(0.0, 1.0)] * absent, float).T
        self.spacing = (self.upper - self.lower) / self.cells
        self.first = self.lower + problem.centring * self.spacing
        self.periodic = np.array([*np.broadcast_to(problem.periodic, self.axes)] + [True] * absent, bool)
        self.widths = np.array([problem.stencil_width] * self.axes + [0] * absent)
        self.strides = np.cumprod([1, *self.cells[:2]])
        #: By stretched axis.
        self.edges = stretched_edges(problem, cells)

    def coordinates(self, axis: int) -> Array:
        if (edges := self.edges.get(axis)) is not None:
            return (edges[:-1] + edges[1:]) / 2
        return self.first[axis] + np.arange(self.cells[axis]) * self.spacing[axis]

    def lines(self) -> list[Array]:
        """The coordinates along each axis."""
        return [self.coordinates(axis) for axis in range(self.axes)]

    def plain_axes(self) -> list[Axis]:
        low = self.first - self.spacing / 2
        walls = np.column_stack([low, low + self.cells * self.spacing]).tolist()
        return [Axis(x, self.sizes(n), bool(self.periodic[n]), tuple(walls[n])) for n, x in enumerate(self.lines())]

    def sizes(self, axis: int) -> Array:
        """The cells' widths along an axis."""
        return np.diff(self.edges[axis]) if axis in self.edges else np.full(self.cells[axis], self.spacing[axis])

    def stretching(self, indices: Sequence[Array]) -> list[Array]:
        """Of the cells with these i, j and k: the centre and the width along each stretched axis, and then their
        *volume factor*, the root of the mean volume over their own. Nothing on a uniform grid.

        A state holds each value over that factor, so that plain norms and products of states weigh cells by volume.
        """
        parts = []
        factor = np.ones(())
        for axis in self.edges:
            width = self.sizes(axis)[indices[axis]]
            parts += [self.coordinates(axis)[indices[axis]], width]
            factor = factor * np.sqrt(self.spacing[axis] / width)
        return [*parts, factor] if parts else []

    def position_of(self, cells: Array) -> Array:
        """Of naturally numbered cells, shaped (cells, axes)."""
        index = self.index_of(cells)
        return np.column_stack([self.coordinates(axis)[index[:, axis]] for axis in range(self.axes)])

    def index_of(self, cell: Array) -> Array:
        """The (i, j, k) of naturally numbered cells, along a new last axis."""
        return cell[..., None] // self.strides % self.cells

    def source_of(self, index: Array) -> Array:
        """The natural number of the cell that each (i, j, k) is, repeats or mirrors."""
        sources: Array = source_cells(np.ascontiguousarray(index), self.cells, self.periodic)
        return sources

    def nearest_cell(self, point: Sequence[float]) -> int:
        """The cell whose value sits nearest to a point, or on a stretched axis the one that holds it.

        Halfway between two, it is the upper one.
        """
        n = self.axes
        index = np.floor((np.array(point) - self.first[:n]) / self.spacing[:n] + 0.5 + 1e-9).astype(int)
        for axis, edges in self.edges.items():
            index[axis] = edges.searchsorted(point[axis], "right") - 1
        index = np.where(self.periodic[:n], index % self.cells[:n], index.clip(0, self.cells[:n] - 1))
        return int(index @ self.strides[:n])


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

    def with_neighbours(self, vector: Array) -> tuple[Array, tuple[slice, ...]]:
        """A vector on this rank's box and the cells that its stencils read, and where the box lies in that.

        The array is shaped (nz, ny, nx, variables). Collective.
        """
        whole = self.dmda.createGlobalVec()
        local = self.dmda.createLocalVec()
        whole.array[:] = vector
        self.dmda.globalToLocal(whole, local)
        ranges = self.dmda.getGhostRanges()[::-1]
        values = local.array.reshape(*(high - low for low, high in ranges), -1).copy()
        whole.destroy()
        local.destroy()
        own = zip(self.dmda.getRanges()[::-1], ranges, strict=True)
        return values, tuple(slice(first - low, stop - low) for (first, stop), (low, _) in own)

    def close(self) -> None:
        self.dmda.destroy()
