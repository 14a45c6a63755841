"""Values in every cell that a run is given: the initial state, the problem's data, and a start from another result.

Where a cell's value depends on its position alone, each rank evaluates its own box. Noise, a mean or an array
from a file depend on more. Then rank 0 evaluates the whole grid, as a serial run would, and hands out the boxes.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.collective import on_each, on_root, seen_by_all
from ..core.errors import InputError
from ..core.memory import node_memory
from ..problems.base import Problem, has_solid
from ..problems.check import data_sources, function_values, on_cells
from ..problems.data_files import place_of, refuse_non_finite, split_place
from .dmda import Geometry, Grid
from .kernels.instantiate import CLEAR, NEAR_WALL, SOLID
from .slabs import SLAB_VALUES, Slabs

#: Arrays of the grid's size that such a function is assumed to make besides its arguments and results.
_TEMPORARIES = 6
#: Vectorised functions may round an element differently at another place in its array.
_ROUND_OFF = 1e-13
#: Cells added around a tested box, so that it can be halved along every axis.
_MARGIN = 2
#: From the coordinates along each axis, some arrays shaped (nz, ny, nx).
Evaluate = Callable[[Sequence[Array]], list[Array]]


def _is_pointwise(evaluate: Evaluate, lines: Sequence[Array]) -> bool:
    """Whether these cells get the same values in reverse order, and in halves along each axis."""
    everything = [slice(None)] * len(lines)
    views = [[slice(None, None, -1)] * len(lines)]
    for axis, line in enumerate(lines):
        for half in (slice(len(line) // 2), slice(len(line) // 2, None)):
            views.append([*everything[:axis], half, *everything[axis + 1 :]])
    try:
        values = [np.nan_to_num(whole) for whole in evaluate(lines)]  # solid cells may hold anything
        sizes = [np.abs(whole).max() for whole in values]
        for view in views:
            parts = map(np.nan_to_num, evaluate([line[cut] for line, cut in zip(lines, view, strict=True)]))
            for whole, part, size in zip(values, parts, sizes, strict=True):
                if not np.abs(np.subtract(part, whole[tuple(view[::-1])], dtype=float)).max() <= _ROUND_OFF * size:
                    return False
    except InputError:  # perhaps it takes only the whole grid; if not, that call will report the error
        return False
    return True


def _whole(evaluate: Evaluate, count: int, title: str, lines: Sequence[Array], cells: int) -> list[Array]:
    needed = 8 * cells * (len(lines) + count + _TEMPORARIES)
    if needed > node_memory():
        raise InputError(
            f"{title} is not pointwise: its values depend on which cells it is given, as "
            f"with noise, a mean or a whole array. One rank must then evaluate all cells, in about {needed / 1e9:.3g} "
            f"GB, and its node has {node_memory() / 1e9:.3g}. Compute each value from its own position alone: "
            "docs/own-equations.md has a recipe for noise."
        )
    return evaluate(lines)


def on_boxes(evaluate: Evaluate, count: int, title: str, grid: Grid, geometry: Geometry) -> list[Array]:
    """The `count` arrays in this rank's box. An ensemble's member has a `geometry` of its own. Collective."""
    comm = grid.comm
    axes = geometry.axes
    lines = geometry.lines()
    if comm.size == 1:
        return evaluate(lines)
    box = [slice(int(first), int(first + count)) for first, count in zip(grid.start[:axes], grid.extent, strict=False)]

    def cut(box: list[slice], margin: int = 0) -> list[Array]:
        return [line[max(span.start - margin, 0) : span.stop + margin] for line, span in zip(lines, box, strict=True)]

    # Rank 1 tests for rank 0, whose random generators thus stay as a serial run would find them.
    first_box = comm.bcast(box)
    tested = {0: [], 1: [box, first_box]}.get(comm.rank, [box])
    if not comm.allreduce(not all(_is_pointwise(evaluate, cut(each, _MARGIN)) for each in tested)):
        return on_each(comm, lambda: evaluate(cut(box)))

    whole: list[Array] = []
    on_root(comm, lambda: whole.extend(_whole(evaluate, count, title, lines, geometry.cell_count)))
    boxes = comm.gather(box)
    own = np.empty((count, *grid.extent[:axes][::-1]))
    if comm.rank:
        comm.Recv(own, 0)
        return list(own)
    for rank in reversed(range(comm.size)):
        own = np.array([values[tuple(boxes[rank][::-1])] for values in whole], float)
        if rank:
            comm.Send(own, rank)
    return list(own)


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
    """Sources in place of the problem's `data`, of its `initial` and of its `solid`."""

    data: Sequence[Any] | None = None
    start: Sequence[Any] | None = None
    solid: Any = None


class CellReader:
    """Gives a problem's fields in this rank's cells of a grid with this `geometry`. All methods are collective."""

    def __init__(self, problem: Problem, grid: Grid, geometry: Geometry, solid: Any = None) -> None:
        """`solid` is a source in place of the problem's own."""
        self._problem = problem
        self._grid = grid
        self._geometry = geometry
        self._is_solid: Array | None = None
        if has_solid(problem):
            self._is_solid = self._solid_cells(problem.solid if solid is None else solid)

    def _solid_cells(self, source: Any) -> Array:
        title = f"{type(self._problem).__name__}.solid"
        values = self._read(source, "solid", title)
        self._refuse_cells((values != 0) & (values != 1), f"{title} is neither true nor false")
        return values == 1

    def _refuse_cells(self, is_wrong: Array, complaint: str) -> None:
        grid = self._grid
        if faults := grid.comm.allreduce(grid.rows.ids[:: grid.variables][is_wrong][:1].tolist()):
            cell = self._geometry.index_of(np.array(min(faults) // grid.variables))[: self._geometry.axes]
            raise InputError(f"{complaint} in cell {tuple(cell.tolist())}.")

    def _of_function(self, function: Callable[[Any], Any], name: str, title: str) -> Array:
        def evaluate(lines: Sequence[Array]) -> list[Array]:
            return [function_values(self._problem, function, name, title, lines)]

        return np.ravel(on_boxes(evaluate, 1, title, self._grid, self._geometry)[0])

    def _of_array(self, source: Any, name: str, title: str) -> Array:
        lines = self._geometry.lines()

        def load(layers: slice) -> Array:
            with on_cells(source, name, title, self._problem, lines) as field:
                values = field.layers(layers)
                if self._is_solid is None:
                    refuse_non_finite(values, field.title, layers.start)
            return values

        place = place_of(source)
        return Layers(load, split_place(place)[0] if place else None).read(self._grid)

    def _read(self, source: Any, name: str, title: str) -> Array:
        """Solid cells get zeros, whatever the source has there."""
        if isinstance(source, Fetched):
            values = source.fetch(self._grid)
        elif isinstance(source, Layers):
            values = source.read(self._grid)
        else:
            values = (self._of_function if callable(source) else self._of_array)(source, name, title)
        if self._is_solid is not None:
            values = np.where(self._is_solid, 0.0, values)
        self._refuse_cells(~np.isfinite(values), f"{title} is not finite")
        return values

    def _kinds(self, is_solid: Array) -> Array:
        from scipy.ndimage import maximum_filter

        around, box = self._grid.with_neighbours(is_solid.repeat(self._grid.variables))
        is_near = maximum_filter(around[..., 0], 2 * self._problem.stencil_width + 1)[box].ravel()
        return np.where(is_solid, SOLID, np.where(is_near, NEAR_WALL, CLEAR))

    def arrays(self, sources: Sequence[Any], names: Sequence[str], owner: str) -> list[Array]:
        return [self._read(source, name, f"{owner}'s {name}") for source, name in zip(sources, names, strict=True)]

    def extras(self, sources: Sequence[Any] | None) -> Array:
        """What the kernels read of each cell besides the state: the data, its kind, and `Geometry.stretching`.

        Without `sources`, the data are the problem's own.
        """
        problem = self._problem
        grid = self._grid
        if sources is None:
            sources = on_each(grid.comm, lambda: data_sources(problem)) if problem.data_names else ()
        columns = self.arrays(sources, problem.data_names, type(problem).__name__)
        if self._is_solid is not None:
            columns.append(self._kinds(self._is_solid))
        box = tuple(grid.extent[::-1])
        columns += [np.broadcast_to(values, box).ravel() for values in self._geometry.stretching(grid.indices())]
        return np.stack(columns, axis=1, dtype=float) if columns else np.zeros((grid.cell_count, 0))
