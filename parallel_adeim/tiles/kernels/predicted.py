"""The `q` of a coarse cell: it gives the problem fine cells, each predicted when it is read.

So the problem sees its own grid's spacing on every level, and keeps its own numerical viscosity. Since the offsets are
mostly constants, the compiler keeps only the sums that are used.
"""

import operator
from typing import Any, NamedTuple

from numba import types
from numba.extending import overload

from ...core.arrays import Pointer
from ...kernels.cache import FAST_MATH, inline
from ...kernels.pointers import shifted, tuple_access
from ..axes import PREDICTIONS

read_cell = tuple_access("stencil", 1)[0]
read_table = tuple_access("table", 1)[0]


class Coarse(NamedTuple):
    """A coarse cell among its neighbours."""

    cell: Pointer
    #: From one value to the next, and to the next cell along x, y and z.
    strides: tuple[int, int, int, int]
    #: The cell's column of the table for each axis, and the table's stride from row to row.
    columns: tuple[Pointer, Pointer, Pointer]
    table_stride: int
    #: So many values may be read, so many cells away.
    values: int
    width: int


class AtFace(NamedTuple):
    """Fine cells on both sides of the upper face along `axis`, each from the quartic of its own side."""

    coarse: Coarse
    axis: int


class AtCell(NamedTuple):
    """The coarse cell moved by whole fine cells. For a linear f, f of these is the mean of f over the cell."""

    coarse: Coarse


@inline
def _weight(coarse: Coarse, axis: int, offset: int, is_at_face: bool, n: int) -> Any:
    entry = offset + coarse.width + (0 if is_at_face else 2 * coarse.width + 1)
    return read_table(shifted(coarse.columns[axis], (PREDICTIONS + 4 * entry + n) * coarse.table_stride), 0)[0]


@inline
def _plus_change(value: Any, coarse: Coarse, cell: Pointer, axis: int, offset: int, is_at_face: bool) -> Any:
    """`value`, and what the prediction along one axis differs by from the cell's own mean."""
    stride = coarse.strides[1 + axis]
    change = value - value
    for n in range(4):
        lower = read_cell(shifted(cell, (n - 2) * stride), 0)[0]
        upper = read_cell(shifted(cell, (n - 1) * stride), 0)[0]
        term = _weight(coarse, axis, offset, is_at_face, n) * (upper - lower)
        change = change + term if n else term
    return value + change


@inline
def _moved_along_x(coarse: Coarse, cell: Pointer, offsets: Any) -> Any:
    own = read_cell(cell, 0)[0]
    return _plus_change(own, coarse, cell, 0, offsets[0], False) if offsets[0] else own


def _moved_also_along(axis: int, moved: Any) -> Any:
    """From the function that moves a cell along the earlier axes."""

    def moved_further(coarse: Coarse, cell: Pointer, offsets: Any) -> Any:
        value = moved(coarse, cell, offsets)
        if offsets[axis]:
            stride = coarse.strides[1 + axis]
            lower = moved(coarse, shifted(cell, -2 * stride), offsets)
            for n in range(4):
                upper = moved(coarse, shifted(cell, (n - 1) * stride), offsets)
                value += _weight(coarse, axis, offsets[axis], False, n) * (upper - lower)
                lower = upper
        return value

    moved_further.__qualname__ += str(axis)
    return inline(moved_further)


_moved_in_plane = _moved_also_along(1, _moved_along_x)
_moved_in_space = _moved_also_along(2, _moved_in_plane)


@inline
def _checked(coarse: Coarse, index: Any) -> Any:
    """The place of the value that is asked for, and the three offsets."""
    i, j, k = (index[1:] + (0, 0))[:3]
    if not (0 <= index[0] < coarse.values and max(abs(i), abs(j), abs(k)) <= coarse.width):
        raise IndexError("an index of q is beyond its values or its stencil")
    return shifted(coarse.cell, index[0] * coarse.strides[0]), (i + 0, j + 0, k + 0)


@inline
def _at_face(q: AtFace, index: Any) -> float:
    """Changes along different axes are added, which leaves out only their mixed derivative."""
    coarse = q.coarse
    cell, offsets = _checked(coarse, index)
    cell = shifted(cell, (offsets[q.axis] > 0) * coarse.strides[1 + q.axis])
    value = read_cell(cell, 0)[0]
    if q.axis == 0 or offsets[0]:
        value = _plus_change(value, coarse, cell, 0, offsets[0], q.axis == 0)
    if q.axis == 1 or offsets[1]:
        value = _plus_change(value, coarse, cell, 1, offsets[1], q.axis == 1)
    if q.axis == 2 or offsets[2]:
        value = _plus_change(value, coarse, cell, 2, offsets[2], q.axis == 2)
    return types.float64(value)  # type: ignore[no-any-return]


@overload(operator.getitem, jit_options={"forceinline": True, "fastmath": set(FAST_MATH)}, strict=False)
def _item(q: Any, index: Any) -> Any:
    kind = getattr(q, "instance_class", None)
    if kind not in (AtFace, AtCell) or not isinstance(index, types.BaseTuple):
        return None
    if kind is AtFace:
        return lambda q, index: _at_face(q, index)
    moved = (_moved_along_x, _moved_in_plane, _moved_in_space)[len(index) - 2]
    return lambda q, index: types.float64(moved(q.coarse, *_checked(q.coarse, index)))


@inline
def at_face(coarse: Coarse, axis: int) -> AtFace:
    return AtFace(coarse, axis + 0)


@inline
def at_cell(coarse: Coarse, axis: int) -> AtCell:
    return AtCell(coarse)
