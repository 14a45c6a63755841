"""The whole grid: coordinates, natural numbering and what lies beyond its edges."""

import math
from collections.abc import Sequence

import numpy as np

from ..common.arrays import Array
from ..problems.base import Problem
from .stencil_kernels import source_cells


class Geometry:
    """A uniform grid. Arrays over axes are padded to (x, y, z); an absent axis has one cell.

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

    def coordinates(self, axis: int) -> Array:
        return self.first[axis] + np.arange(self.cells[axis]) * self.spacing[axis]

    def index_of(self, cell: Array) -> Array:
        """The (i, j, k) of naturally numbered cells, along a new last axis."""
        return cell[..., None] // self.strides % self.cells

    def source_of(self, index: Array) -> Array:
        """The natural number of the cell that each (i, j, k) is, repeats or mirrors."""
        sources: Array = source_cells(np.ascontiguousarray(index), self.cells, self.periodic)
        return sources

    def nearest_cell(self, point: Sequence[float]) -> int:
        """The cell whose value sits nearest to a point; the upper one if the point is halfway."""
        n = self.axes
        index = np.floor((np.array(point) - self.first[:n]) / self.spacing[:n] + 0.5 + 1e-9).astype(int)
        index = np.where(self.periodic[:n], index % self.cells[:n], index.clip(0, self.cells[:n] - 1))
        return int(index @ self.strides[:n])
