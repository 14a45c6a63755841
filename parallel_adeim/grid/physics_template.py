"""A problem's equations in one cell, for the kernels of the other templates.

No template is imported as it stands: `kernels.py` executes it once a problem with `spec` filled in, so that the
problem's functions are inlined and all sizes are constants. This one is also executed for single precision.
"""

from collections import namedtuple
from typing import Any

from ..common.arrays import Pointer
from ..compiled.pointers import read_tuple, shifted
from ..compiled.precision import PRECISIONS

spec: Any = globals()["spec"]
precision = PRECISIONS[spec.single]
inline, as_floats, plus_difference = precision.inline, precision.as_floats, precision.plus_difference
rhs, flux, boundary, derived = (spec.methods.get(name) for name in ("rhs", "flux", "boundary", "derived"))
HAS_RHS, HAS_FLUX = rhs is not None, flux is not None
Numbers = namedtuple("Numbers", spec.number_names)  # type: ignore[misc]
AXES, VARIABLES = spec.axes, spec.variables
CLOSED = tuple(int(not periodic) for periodic in spec.periodic)
ZEROS = (0.0,) * VARIABLES
ONE_A_VARIABLE, ONE_A_NUMBER = ((1.0,) * n for n in (VARIABLES, len(Numbers._fields)))
#: Where each part of the constants begins.
FIRST, SPACING, CELLS, SCALES, INVERSE_SCALES, NUMBERS = 0, 3, 6, 9, 9 + VARIABLES, 9 + 2 * VARIABLES

Axes = namedtuple("Axes", "first spacing cells")
Setup = namedtuple("Setup", "numbers geometry scales inverse_scales")


@inline
def unpack(constants: Pointer) -> Any:
    ones = (1.0, 1.0, 1.0)
    geometry = Axes(
        read_tuple(shifted(constants, FIRST), 1, ones),
        read_tuple(shifted(constants, SPACING), 1, ones),
        read_tuple(shifted(constants, CELLS), 1, ones),
    )
    return Setup(
        Numbers(*read_tuple(shifted(constants, NUMBERS), 1, ONE_A_NUMBER)),
        geometry,
        read_tuple(shifted(constants, SCALES), 1, ONE_A_VARIABLE),
        read_tuple(shifted(constants, INVERSE_SCALES), 1, ONE_A_VARIABLE),
    )


@inline
def position(geometry: Any, i: float, j: float, k: float) -> Any:
    first, h = geometry.first, geometry.spacing
    return (first[0] + i * h[0], first[1] + j * h[1], first[2] + k * h[2])[:AXES]


@inline
def with_derived(numbers: Any, q: Any) -> Any:
    return q + as_floats(derived(numbers, q))


@inline
def source_term(numbers: Any, geometry: Any, q: Any, i: float, j: float, k: float, t: float) -> Any:
    if HAS_RHS:
        return as_floats(rhs(numbers, q, position(geometry, i, j, k), geometry.spacing[:AXES], t))
    return as_floats(ZEROS)


@inline
def upper_flux(numbers: Any, geometry: Any, q: Any, axis: int, i: float, j: float, k: float, t: float) -> Any:
    """The flux through the upper face of cell (i, j, k), on which `q` is centred."""
    if HAS_FLUX:
        x = position(geometry, i + 0.5 * (axis == 0), j + 0.5 * (axis == 1), k + 0.5 * (axis == 2))
        return as_floats(flux(numbers, q, axis, x, geometry.spacing[:AXES], t))
    return as_floats(ZEROS)


@inline
def cell_rate(setup: Any, q: Any, below: Any, index: Any, t: float, west: Any, south: Any) -> Any:
    """f in a cell, and the fluxes out of it along x and y. Those into it are given, so that each is computed once.

    `below` is the stencil of the cell before it along z.
    """
    numbers, geometry, (i, j, k) = setup.numbers, setup.geometry, index
    h, rate, east, north = geometry.spacing, source_term(numbers, geometry, q, i, j, k, t), west, south
    if HAS_FLUX:
        east = upper_flux(numbers, geometry, q, 0, i, j, k, t)
        rate = plus_difference(rate, 1 / h[0], west, east)
    if HAS_FLUX and AXES > 1:
        north = upper_flux(numbers, geometry, q, 1, i, j, k, t)
        rate = plus_difference(rate, 1 / h[1], south, north)
    if HAS_FLUX and AXES > 2:
        bottom = upper_flux(numbers, geometry, below, 2, i, j, k - 1, t)
        rate = plus_difference(rate, 1 / h[2], bottom, upper_flux(numbers, geometry, q, 2, i, j, k, t))
    return rate, east, north


@inline
def inside(index: float, cells: float, closed: int) -> float:
    """The index of the cell that a ghost cell mirrors or repeats."""
    if index < 0:
        return -1 - index if closed else index + cells
    if index >= cells:
        return 2 * cells - 1 - index if closed else index - cells
    return index


@inline
def ghost_values(numbers: Any, geometry: Any, q: Any, index: Any, t: float) -> Any:
    """The variables at `index`, which may lie outside the grid, from those of the cell it stands for."""
    cells = geometry.cells
    i, j, k = float(index[0]), float(index[1]), float(index[2])
    a, b, c = inside(i, cells[0], CLOSED[0]), inside(j, cells[1], CLOSED[1]), inside(k, cells[2], CLOSED[2])
    if CLOSED[0] and a != i:
        q, a = as_floats(boundary(numbers, q, 0, int(i > 0), position(geometry, i, b, c), t)), i
    if CLOSED[1] and b != j:
        q, b = as_floats(boundary(numbers, q, 1, int(j > 0), position(geometry, a, j, c), t)), j
    if CLOSED[2] and c != k:
        q = as_floats(boundary(numbers, q, 2, int(k > 0), position(geometry, a, b, k), t))
    return q


@inline
def ghost_cell(setup: Any, q: Any, ghost: Any, t: float) -> Any:
    """All values of a `Ghost`, from the variables of its source."""
    return with_derived(setup.numbers, ghost_values(setup.numbers, setup.geometry, q, (ghost.i, ghost.j, ghost.k), t))
