"""Values in every cell that a run is given: the problem's data, and a start from another result."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.collective import on_each, seen_by_all
from ..core.errors import InputError
from ..problems.base import Problem
from ..problems.check import data_sources, function_values, on_cells
from ..problems.data_files import place_of, refuse_non_finite, split_place
from .dmda import Grid
from .geometry import Geometry
from .initial import on_boxes
from .slabs import SLAB_VALUES, Slabs


class Layers(NamedTuple):
    """An array of the grid's shape, which a rank can `load` a few layers at a time if it sees the file at `path`."""

    load: Callable[[slice], Array]
    #: None if only rank 0 is to load it.
    path: Path | None = None

    def read(self, grid: Grid) -> Array:
        """The values in this rank's cells. Collective."""
        is_large = grid.geometry.cell_count > SLAB_VALUES
        in_parallel = is_large and self.path is not None and seen_by_all(grid.comm, self.path)
        local = np.empty(grid.cell_count)
        Slabs(grid, in_parallel=in_parallel).read(local, lambda slab: self.load(slab.layers))
        return local


class Fetched(NamedTuple):
    """Values that the ranks of another grid hold. `fetch` returns those for this rank's cells of a grid."""

    fetch: Callable[[Grid], Array]


class Given(NamedTuple):
    """Sources in place of the problem's `data`, and of its `initial`."""

    data: Sequence[Any] | None = None
    start: Sequence[Any] | None = None


class CellReader:
    """Gives a problem's fields in this rank's cells of a grid with this `geometry`. All methods are collective."""

    def __init__(self, problem: Problem, grid: Grid, geometry: Geometry) -> None:
        self._problem = problem
        self._grid = grid
        self._geometry = geometry

    def _of_function(self, function: Callable[[Any], Any], name: str, title: str) -> Array:
        grid = self._grid
        geometry = self._geometry
        (values,) = on_boxes(
            lambda lines: [function_values(self._problem, function, name, title, lines)], 1, title, grid, geometry
        )
        finite = np.isfinite(values).ravel()
        if faults := grid.comm.allreduce(grid.rows.ids[:: grid.variables][~finite][:1].tolist()):
            cell = geometry.index_of(np.array(min(faults) // grid.variables))[: geometry.axes]
            raise InputError(f"{title} is not finite in cell {tuple(cell.tolist())}.")
        return np.ravel(values)

    def _of_array(self, source: Any, name: str, title: str) -> Array:
        lines = self._geometry.lines()

        def load(layers: slice) -> Array:
            with on_cells(source, name, title, self._problem, lines) as field:
                values = field.layers(layers)
                refuse_non_finite(values, field.title, layers.start)
            return values

        place = place_of(source)
        return Layers(load, split_place(place)[0] if place else None).read(self._grid)

    def _read(self, source: Any, name: str, title: str) -> Array:
        if isinstance(source, Fetched):
            return source.fetch(self._grid)
        if isinstance(source, Layers):
            return source.read(self._grid)
        return self._of_function(source, name, title) if callable(source) else self._of_array(source, name, title)

    def arrays(self, sources: Sequence[Any], names: Sequence[str], owner: str) -> list[Array]:
        return [self._read(source, name, f"{owner}'s {name}") for source, name in zip(sources, names, strict=True)]

    def extras(self, sources: Sequence[Any] | None) -> Array:
        """What the kernels read of each cell besides the state: the data, and then `Geometry.stretching`.

        Without `sources`, the data are the problem's own.
        """
        problem = self._problem
        grid = self._grid
        if sources is None:
            sources = on_each(grid.comm, lambda: data_sources(problem)) if problem.data_names else ()
        columns = self.arrays(sources, problem.data_names, type(problem).__name__)
        box = tuple(grid.extent[::-1])
        columns += [np.broadcast_to(values, box).ravel() for values in self._geometry.stretching(grid.indices())]
        return np.stack(columns, axis=1, dtype=float) if columns else np.zeros((grid.cell_count, 0))
