"""What a problem computes from the cells' positions, such as its initial state, the same on any number of ranks.

Where a cell's value depends on its position alone, each rank evaluates its own box. Noise, a mean or an array
from a file depend on more. Then rank 0 evaluates the whole grid, as a serial run would, and hands out the boxes.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..core.arrays import Array
from ..core.collective import on_each, on_root
from ..core.errors import InputError
from ..core.memory import node_memory
from .dmda import Grid
from .geometry import Geometry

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
        values = evaluate(lines)
        sizes = [np.abs(whole).max() for whole in values]
        for view in views:
            parts = evaluate([line[cut] for line, cut in zip(lines, view, strict=True)])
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
