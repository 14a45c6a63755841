"""f and the integrands in the cells near a solid. This is a template like `physics_template.py`.

What a solid cell looks like depends on the side that it is seen from. So these cells get a stencil of their own, which
finds each neighbour by a walk from the centre, one axis after the other. A wall turns the walk back, and so does the
domain's edge. The cell at which it ends then goes through `wall` or `boundary` once for each turn.

The walk for a face begins along that face's axis. So both of its cells see the same stencil, and totals are kept.
"""

import operator
from collections import namedtuple
from typing import Any

from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import overload

from ...core.arrays import Pointer
from ...kernels.cache import helper, inline
from ...kernels.pointers import read_tuple, shifted, stack_doubles, write_tuple

physics: Any = globals()["physics"]
spec = physics.spec
unpack = physics.unpack
boundary = physics.boundary
wall = spec.methods["wall"]
is_solid = physics.is_solid
is_clear = physics.is_clear
with_derived = physics.with_derived
as_ghost = physics.as_ghost
width = physics.width
plus_difference = physics.plus_difference
source_term = physics.source_term
upper_flux = physics.upper_flux
cell_integrals = physics.cell_integrals
AXES = spec.axes
VARIABLES = spec.variables
DATA = spec.data
VALUES = spec.values
KIND = physics.KIND
FURTHER = physics.FURTHER
CENTRES = physics.CENTRES
CLOSED = physics.CLOSED
IS_STRETCHED = physics.IS_STRETCHED
FLUX_AXES = AXES * physics.HAS_FLUX
ZEROS = physics.ZEROS
ONE_A_VARIABLE = (1.0,) * VARIABLES
ONE_A_DATUM = (1.0,) * DATA
ONE_A_FURTHER_EXTRA = (1.0,) * (spec.extras - DATA)
ONE_A_VALUE = (1.0,) * VALUES
REACH = spec.widths[0]
SPAN = 2 * REACH + 1
CELLS = SPAN**AXES
#: A stencil's room has for each cell whether it has been found yet, and then the cells' values.
ROOM = CELLS * (1 + VALUES)
#: Of a turn: its side, whether it is at the domain's edge, and its position.
SIDE, IS_EDGE, POSITION = range(3)
TURN_FIELDS = 3
TURNS_ROOM = AXES * REACH * TURN_FIELDS

#: `real` is the plain stencil of the cell at `index`. This one's `centre` is an offset from that cell.
Mirrored = namedtuple("Mirrored", "real room constants index t first_axis centre")


@inline
def centre_and_width(geometry: Any, q: Any, offset: Any, axis: int) -> tuple[float, float]:
    """Of the real cell at this offset."""
    if IS_STRETCHED:  # noqa: SIM102 (numba drops a dead branch only if it stands alone)
        if CENTRES[axis] >= 0:
            place = FURTHER + CENTRES[axis]
            return q.real[(place,) + offset[:AXES]], q.real[(place + 1,) + offset[:AXES]]
    spacing = geometry.spacing[axis]
    return geometry.first[axis] + (q.index[axis] + offset[axis]) * spacing, spacing


@inline
def walk(geometry: Any, q: Any, offset: Any, turns: Pointer) -> tuple[Any, Any]:
    """The offset at which it ends, and the count of its `turns` along each axis."""
    here = (0, 0, 0)
    counts = (0, 0, 0)
    for leg in range(AXES):
        axis = q.first_axis if leg == 0 else leg - (leg <= q.first_axis)
        step = 1 if offset[axis] > 0 else -1
        for _ in range(abs(offset[axis])):
            beyond = tuple_setitem(here, axis, here[axis] + step)
            is_edge = CLOSED[axis] == 1 and not 0 <= q.index[axis] + beyond[axis] < geometry.cells[axis]
            if is_edge or is_solid(q.real[(KIND,) + beyond[:AXES]]):
                centre, size = centre_and_width(geometry, q, here, axis)
                turn = shifted(turns, (axis * REACH + counts[axis]) * TURN_FIELDS)
                turn[SIDE] = step > 0
                turn[IS_EDGE] = is_edge
                turn[POSITION] = centre + step * size / 2
                counts = tuple_setitem(counts, axis, counts[axis] + 1)
                step = -step
            else:
                here = beyond
    return here, counts


@inline
def within_period(geometry: Any, x: Any) -> Any:
    for axis in range(AXES):
        if not CLOSED[axis]:
            low = geometry.first[axis] - geometry.spacing[axis] / 2
            x = tuple_setitem(x, axis, low + (x[axis] - low) % (geometry.cells[axis] * geometry.spacing[axis]))
    return x[:AXES]


@helper
def find_cell(q: Any, offset: Any, out: Pointer) -> None:
    """Write the values that the real cell sees at this offset. As in the domain's corners, x comes before y and z."""
    setup = unpack(q.constants)
    geometry = setup.geometry
    turns = stack_doubles(TURNS_ROOM)
    end, counts = walk(geometry, q, offset, turns)
    for v in range(VALUES):
        out[v] = q.real[(v,) + end[:AXES]]
    if max(counts) == 0:
        return
    source = seen = read_tuple(out, 1, ONE_A_VARIABLE)
    data = read_tuple(shifted(out, VARIABLES), 1, ONE_A_DATUM)
    x = (0.0, 0.0, 0.0)
    for axis in range(AXES):
        x = tuple_setitem(x, axis, centre_and_width(geometry, q, end, axis)[0])
    for axis in range(AXES):
        for number in range(counts[axis] - 1, -1, -1):
            turn = shifted(turns, (axis * REACH + number) * TURN_FIELDS)
            x = tuple_setitem(x, axis, 2 * turn[POSITION] - x[axis])
            arguments = setup.numbers, seen + data, axis, int(turn[SIDE]), within_period(geometry, x), q.t
            seen = as_ghost(boundary(*arguments)) if turn[IS_EDGE] else as_ghost(wall(*arguments))
        if CENTRES[axis] >= 0:
            out[FURTHER + CENTRES[axis]] = x[axis]
    extras = data + read_tuple(shifted(out, KIND), 1, ONE_A_FURTHER_EXTRA)
    write_tuple(out, 1, with_derived(setup.numbers, seen, extras, source), ONE_A_VALUE)


@inline
def value_at(q: Any, index: Any) -> float:
    """Only the cells that the problem reads are found, and each of them once."""
    i, j, k = (index[1:] + (0, 0))[:3]
    i, j, k = offset = i + q.centre[0], j + q.centre[1], k + q.centre[2]
    if not (0 <= index[0] < VALUES and max(abs(i), abs(j), abs(k)) <= REACH):
        raise IndexError("an index of q is beyond its values or its stencil")
    cell = CELLS // 2 + (k * SPAN + j) * SPAN + i
    values = shifted(q.room, CELLS + cell * VALUES)
    if not q.room[cell]:
        find_cell(q, offset, values)
        q.room[cell] = 1.0
    return float(values[index[0]])


@overload(operator.getitem, jit_options={"forceinline": True}, strict=False)
def _item(q: Any, index: Any) -> Any:
    if getattr(q, "instance_class", None) is Mirrored and hasattr(index, "types"):
        return lambda q, index: value_at(q, index)
    return None


@inline
def forget_cells(room: Pointer) -> Pointer:
    for cell in range(CELLS):
        room[cell] = 0.0
    return room


@inline
def mirrored(real: Any, room: Pointer, constants: Pointer, index: Any, t: float, first_axis: int, back: int) -> Any:
    centre = -back * (first_axis == 0), -back * (first_axis == 1), -back * (first_axis == 2)
    return Mirrored(real, room, constants, index, float(t), first_axis + 0, centre)


@helper
def rate_near_wall(constants: Pointer, real: Any, index: Any, t: float, is_whole: bool) -> Any:
    """f in such a cell. Unless it `is_whole`, the faces to clear cells are left out."""
    numbers, geometry = unpack(constants)[:2]
    room = forget_cells(stack_doubles(ROOM))
    i, j, k = index
    rate = source_term(numbers, geometry, mirrored(real, room, constants, index, t, 0, 0), i, j, k, t)
    for axis in range(FLUX_AXES):
        if axis:
            forget_cells(room)
        for side in range(2):
            beyond = tuple_setitem((0, 0, 0), axis, 2 * side - 1)
            if is_whole or not is_clear(real[(KIND,) + beyond[:AXES]]):
                q = mirrored(real, room, constants, index, t, axis, 1 - side)
                flux = upper_flux(numbers, geometry, q, axis, i + q.centre[0], j + q.centre[1], k + q.centre[2], t)
                rate = plus_difference(rate, (1 - 2 * side) / width(geometry, real, axis), flux, ZEROS)
    return rate


@helper
def integrals_near_wall(constants: Pointer, real: Any, index: Any, t: float) -> Any:
    q = mirrored(real, forget_cells(stack_doubles(ROOM)), constants, index, t, 0, 0)
    i, j, k = index
    return cell_integrals(unpack(constants), q, i, j, k, t)
