"""Values in every cell that a run is given: the problem's data, and a start from another result."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.collective import on_each, seen_by_all
from ..core.errors import InputError
from ..problems.base import Problem
from ..problems.check import data_sources, function_values
from ..problems.data_files import refuse_non_finite, split_place, stored_array
from .dmda import Grid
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
        spread = is_large and self.path is not None and seen_by_all(grid.comm, self.path)
        local = np.empty(grid.cell_count)
        Slabs(grid, spread=spread).read(local, lambda slab: self.load(slab.layers))
        return local


class Fetched(NamedTuple):
    """Values that the ranks of another grid hold. `fetch` returns those for this rank's cells of a grid."""

    fetch: Callable[[Grid], Array]


class Given(NamedTuple):
    """Sources in place of the problem's `data`, and of its `initial`."""

    data: Sequence[Any] | None = None
    start: Sequence[Any] | None = None


def _layers_of(array: Any, title: str, shape: tuple[int, ...], layers: slice) -> Array:
    if array.shape != shape:
        order = ", ".join(("nz", "ny", "nx")[-len(shape) :])
        hint = " Transpose it." if array.shape == shape[::-1] else ""
        raise InputError(f"{title} has the shape {array.shape}, and this grid needs ({order}) = {shape}.{hint}")
    refuse_non_finite(values := np.array(array[layers], float), title, layers.start)
    return values


def _read(source: Any, name: str, title: str, grid: Grid) -> Array:
    shape = grid.geometry.shape

    def from_file(layers: slice) -> Array:
        with stored_array(source, name) as array:
            return _layers_of(array, f"{source}, the file of {name},", shape, layers)

    if isinstance(source, Fetched):
        return source.fetch(grid)
    if isinstance(source, Layers):
        return source.read(grid)
    if isinstance(source, str | os.PathLike):
        return Layers(from_file, split_place(source)[0]).read(grid)
    if callable(source):
        (values,) = on_boxes(lambda lines: [function_values(source, title, lines)], 1, title, grid, grid.geometry)
        finite = np.isfinite(values).ravel()
        if faults := grid.comm.allreduce(grid.rows.ids[:: grid.variables][~finite][:1].tolist()):
            cell = grid.geometry.index_of(np.array(min(faults) // grid.variables))[: len(shape)]
            raise InputError(f"{title} is not finite in cell {tuple(cell.tolist())}.")
        return np.ravel(values)
    array = np.asarray(source)
    return Layers(partial(_layers_of, array if array.ndim else np.broadcast_to(array, shape), title, shape)).read(grid)


def cell_arrays(sources: Sequence[Any], names: Sequence[str], title: str, grid: Grid) -> list[Array]:
    """Each source's values in this rank's cells. Collective."""
    return [_read(source, name, f"{title}'s {name}", grid) for source, name in zip(sources, names, strict=True)]


def cell_extras(problem: Problem, sources: Sequence[Any] | None, grid: Grid) -> Array:
    """What the kernels read of each local cell besides the state: the data, then `Geometry.stretching`. Collective."""
    if sources is None:
        sources = on_each(grid.comm, lambda: data_sources(problem)) if problem.data_names else ()
    columns = cell_arrays(sources, problem.data_names, type(problem).__name__, grid)
    box = tuple(grid.extent[::-1])
    columns += [np.broadcast_to(values, box).ravel() for values in grid.geometry.stretching(grid.indices())]
    return np.stack(columns, axis=1, dtype=float) if columns else np.zeros((grid.cell_count, 0))
