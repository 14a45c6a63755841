"""A problem's equations in one cell, for the kernels of the other templates.

No template is imported as it stands: `instantiate.py` executes it once a problem with `spec` filled in, so that the
problem's functions are inlined and all sizes are constants. This one is also executed for single precision.
"""

import math
from collections import namedtuple
from typing import Any

from numba.cpython.unsafe.tuple import tuple_setitem

from ...core.arrays import Pointer
from ...kernels.pointers import read_tuple, shifted
from ...kernels.precision import PRECISIONS
from .instantiate import CLEAR, SOLID

spec: Any = globals()["spec"]
precision = PRECISIONS[spec.single]
inline = precision.inline
plus_difference = precision.plus_difference
make_own = spec.make_own
rhs, flux, boundary, derived = (spec.methods.get(name) for name in ("rhs", "flux", "boundary", "derived"))
integrands = spec.methods.get("integrands")
HAS_RHS = rhs is not None
HAS_FLUX = flux is not None
HAS_SOLID = spec.has_solid
AXES = spec.axes
VARIABLES = spec.variables
DATA = spec.data
EXTRAS = spec.extras
as_floats = precision.floats(VARIABLES)
as_ghost = precision.floats(VARIABLES, DATA)
as_derived = precision.floats(spec.derived)
as_integrands = precision.floats(spec.integrals)
CLOSED = tuple(int(not periodic) for periodic in spec.periodic)
NONNEGATIVE = spec.nonnegative
CUTS_UNDERSHOOTS = bool(spec.nonnegative and spec.derived)
ZEROS = (0.0,) * VARIABLES
ONE_A_VARIABLE = (1.0,) * VARIABLES
ONE_AN_EXTRA = (1.0,) * EXTRAS
#: By axis, where a cell's centre is among its extras, or −1. Its width is next. Among its values both are FURTHER on.
CENTRES = tuple(spec.given + 2 * spec.stretched.index(axis) if axis in spec.stretched else -1 for axis in range(3))
IS_STRETCHED = bool(spec.stretched)
FURTHER = VARIABLES + spec.derived
KIND = FURTHER + DATA
VOLUME_FACTOR = spec.values - 1
#: What a solid cell has for its variables, its data and its derived values.
NOTHING = (math.nan,) * KIND
#: Offsets in a stencil: none,
HERE = (0,) * AXES
#: and to the next cell along each axis.
NEXT = tuple(tuple(int(axis == other) for other in range(AXES)) for axis in range(3))
#: Where each part of the constants begins.
FIRST = 0
SPACING = 3
CELLS = 6
SCALES = 9
INVERSE_SCALES = 9 + VARIABLES
NUMBERS = 9 + 2 * VARIABLES

Axes = namedtuple("Axes", "first spacing cells")
Setup = namedtuple("Setup", "numbers geometry scales inverse_scales constants")


@inline
def unpack(constants: Pointer) -> Any:
    ones = (1.0, 1.0, 1.0)
    geometry = Axes(
        read_tuple(shifted(constants, FIRST), 1, ones),
        read_tuple(shifted(constants, SPACING), 1, ones),
        read_tuple(shifted(constants, CELLS), 1, ones),
    )
    return Setup(
        make_own(shifted(constants, NUMBERS)),
        geometry,
        read_tuple(shifted(constants, SCALES), 1, ONE_A_VARIABLE),
        read_tuple(shifted(constants, INVERSE_SCALES), 1, ONE_A_VARIABLE),
        constants,
    )


@inline
def is_solid(kind: float) -> bool:
    return kind >= SOLID


@inline
def is_clear(kind: float) -> bool:
    return kind <= CLEAR


@inline
def is_near_wall(kind: float) -> bool:
    return CLEAR < kind < SOLID


@inline
def times(values: Any, factor: float) -> Any:
    return plus_difference(ZEROS, factor, values, ZEROS)


@inline
def extras_of(extras: Pointer, cell: int) -> Any:
    return read_tuple(shifted(extras, cell * EXTRAS), 1, ONE_AN_EXTRA)


@inline
def physical(setup: Any, state: Pointer, stride: int, extras: Any) -> Any:
    """A cell's variables, from its rows of a state."""
    if IS_STRETCHED:
        return times(read_tuple(state, stride, setup.scales), extras[-1])
    return read_tuple(state, stride, setup.scales)


@inline
def without_undershoot(q: Any, source: Any) -> Any:
    """With zero for each nonnegative variable that is below zero both here and in the cell that `q` stands for."""
    for v in NONNEGATIVE:
        q = tuple_setitem(q, v, 0.0 if q[v] < 0 and source[v] < 0 else q[v])
    return q


@inline
def with_derived(numbers: Any, q: Any, extras: Any, source: Any) -> Any:
    """All values of a cell. Its `source` is `q` itself, unless a boundary condition has made `q` of another cell."""
    seen = q
    if CUTS_UNDERSHOOTS:
        seen = without_undershoot(q, source)
    return q + extras[:DATA] + as_derived(derived(numbers, seen + extras[:DATA])) + extras[DATA:]


@inline
def cell_of(setup: Any, state: Pointer, stride: int, extras: Any) -> Any:
    if HAS_SOLID:  # noqa: SIM102
        if is_solid(extras[DATA]):
            return NOTHING + extras[DATA:]
    q = physical(setup, state, stride, extras)
    return with_derived(setup.numbers, q, extras, q)


@inline
def width(geometry: Any, q: Any, axis: int) -> float:
    if IS_STRETCHED:  # noqa: SIM102 (numba drops a dead branch only if it stands alone)
        if CENTRES[axis] >= 0:
            return q[(FURTHER + CENTRES[axis] + 1,) + HERE]
    return geometry.spacing[axis]


@inline
def along(geometry: Any, q: Any, axis: int, index: float, face: int) -> Any:
    """The entries of x and h for one axis. `face` is the axis of the cell's upper face that is meant, or −1."""
    if IS_STRETCHED:  # noqa: SIM102
        if CENTRES[axis] >= 0:
            centre = q[(FURTHER + CENTRES[axis],) + HERE]
            own = width(geometry, q, axis)
            if axis == face:
                return centre + own / 2, (own + q[(FURTHER + CENTRES[axis] + 1,) + NEXT[axis]]) / 2
            return centre, own
    return geometry.first[axis] + (index + 0.5 * (axis == face)) * geometry.spacing[axis], geometry.spacing[axis]


@inline
def place(geometry: Any, q: Any, i: float, j: float, k: float, face: int) -> Any:
    """x and h, for cell (i, j, k) on which `q` is centred."""
    x = along(geometry, q, 0, i, face)
    y = along(geometry, q, 1, j, face)
    z = along(geometry, q, 2, k, face)
    return (x[0], y[0], z[0])[:AXES], (x[1], y[1], z[1])[:AXES]


@inline
def source_term(numbers: Any, geometry: Any, q: Any, i: float, j: float, k: float, t: float) -> Any:
    if HAS_RHS:
        x, h = place(geometry, q, i, j, k, -1)
        return as_floats(rhs(numbers, q, x, h, t))
    return as_floats(ZEROS)


@inline
def upper_flux(numbers: Any, geometry: Any, q: Any, axis: int, i: float, j: float, k: float, t: float) -> Any:
    """The flux through the upper face of cell (i, j, k), on which `q` is centred."""
    if HAS_FLUX:
        x, h = place(geometry, q, i, j, k, axis)
        return as_floats(flux(numbers, q, axis, x, h, t))
    return as_floats(ZEROS)


@inline
def volume_weighted(rate: Any, q: Any) -> Any:
    if IS_STRETCHED:
        return times(rate, 1 / q[(VOLUME_FACTOR,) + HERE])
    return rate


@inline
def cell_integrals(setup: Any, q: Any, i: float, j: float, k: float, t: float) -> Any:
    """The integrands, and the cell's volume."""
    x, h = place(setup.geometry, q, i, j, k, -1)
    volume = 1.0
    for size in h:
        volume *= size
    return as_integrands(integrands(setup.numbers, q, x, h, t)), volume


@inline
def cell_rate(setup: Any, q: Any, below: Any, index: Any, t: float, west: Any, south: Any) -> Any:
    """f in a cell, and the fluxes out of it along x and y. Those into it are given, so that each is computed once.

    `below` is the stencil of the cell before it along z.
    """
    numbers = setup.numbers
    geometry = setup.geometry
    i, j, k = index
    rate = source_term(numbers, geometry, q, i, j, k, t)
    east = west
    north = south
    if HAS_FLUX:
        east = upper_flux(numbers, geometry, q, 0, i, j, k, t)
        rate = plus_difference(rate, 1 / width(geometry, q, 0), west, east)
    if HAS_FLUX and AXES > 1:
        north = upper_flux(numbers, geometry, q, 1, i, j, k, t)
        rate = plus_difference(rate, 1 / width(geometry, q, 1), south, north)
    if HAS_FLUX and AXES > 2:
        bottom = upper_flux(numbers, geometry, below, 2, i, j, k - 1, t)
        rate = plus_difference(rate, 1 / width(geometry, q, 2), bottom, upper_flux(numbers, geometry, q, 2, i, j, k, t))
    return volume_weighted(rate, q), east, north


@inline
def inside(index: float, cells: float, closed: int) -> float:
    """The index of the cell that a ghost cell mirrors or repeats."""
    if index < 0:
        return -1 - index if closed else index + cells
    if index >= cells:
        return 2 * cells - 1 - index if closed else index - cells
    return index


@inline
def coordinate(geometry: Any, extras: Any, axis: int, index: float) -> float:
    """Of a cell that may lie outside the grid, from the extras of the cell it stands for."""
    first = geometry.first[axis]
    h = geometry.spacing[axis]
    cells = geometry.cells[axis]
    if IS_STRETCHED:  # noqa: SIM102
        if CENTRES[axis] >= 0:
            centre = extras[CENTRES[axis]]
            side = (index >= cells) - (index < 0)
            if side and CLOSED[axis]:
                return 2 * (first + (cells * (side > 0) - 0.5) * h) - centre
            return centre + side * cells * h
    return first + index * h


@inline
def position(geometry: Any, extras: Any, i: float, j: float, k: float) -> Any:
    x = coordinate(geometry, extras, 0, i)
    y = coordinate(geometry, extras, 1, j)
    return (x, y, coordinate(geometry, extras, 2, k))[:AXES]


@inline
def ghost_cell(setup: Any, q: Any, extras: Any, index: Any, t: float) -> Any:
    """All values at `index`, which may lie outside the grid, from those of the cell it stands for."""
    if HAS_SOLID:  # noqa: SIM102
        if is_solid(extras[DATA]):
            return NOTHING + extras[DATA:]
    numbers = setup.numbers
    geometry = setup.geometry
    cells = setup.geometry.cells
    source = q
    data = extras[:DATA]
    i = float(index[0])
    j = float(index[1])
    k = float(index[2])
    a = inside(i, cells[0], CLOSED[0])
    b = inside(j, cells[1], CLOSED[1])
    c = inside(k, cells[2], CLOSED[2])
    if CLOSED[0] and a != i:
        q = as_ghost(boundary(numbers, q + data, 0, int(i > 0), position(geometry, extras, i, b, c), t))
        a = i
    if CLOSED[1] and b != j:
        q = as_ghost(boundary(numbers, q + data, 1, int(j > 0), position(geometry, extras, a, j, c), t))
        b = j
    if CLOSED[2] and c != k:
        q = as_ghost(boundary(numbers, q + data, 2, int(k > 0), position(geometry, extras, a, b, k), t))
    if IS_STRETCHED:
        for axis in range(AXES):
            if CENTRES[axis] >= 0:
                extras = tuple_setitem(extras, CENTRES[axis], coordinate(geometry, extras, axis, (i, j, k)[axis]))
    return with_derived(numbers, q, extras, source)
