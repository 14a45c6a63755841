"""Explicit stages on the arrays of `planes.py`. This is a template like `physics_template.py`.

`physics` has the equations in the precision of those arrays. Ghost cells come from `exact`, which has them in double.
Cells have no extras here.
"""

import math
from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from ...core.arrays import Array, Pointer
from ...kernels.cache import inline, kernel
from ...kernels.pointers import FLUSH, fence, pointer, read_tuple, set_flushing, shifted, tuple_access, write_tuple
from ...kernels.simd import prefetch
from ...kernels.stencil import planar_stencil_maker
from ..patches import Ghost
from ..planes import LANES, Shape, Visit

physics: Any = globals()["physics"]
spec = physics.spec
precision = physics.precision
unpack = physics.unpack
ghost_cell = globals()["exact"].ghost_cell
upper_flux = physics.upper_flux
cell_rate = physics.cell_rate
with_derived = physics.with_derived
moved = precision.moved
AXES = spec.axes
VARIABLES = spec.variables
VALUES = spec.values
HAS_FLUX = physics.HAS_FLUX
POSITIVE = np.array(spec.positive, np.int64)
ONE_A_VARIABLE = (1.0,) * VARIABLES
ONE_A_VALUE = (1.0,) * VALUES
SHAPE_FIELDS, VISIT_FIELDS, GHOST_FIELDS = (len(kind._fields) for kind in (Shape, Visit, Ghost))
_, WY, WZ = spec.widths
#: Cells in a cache line, and between two bursts of prefetches.
CACHE_LINE = 16 if spec.single else 8
CHUNK = 8 * CACHE_LINE
unpack_exactly = globals()["exact"].unpack
stencil = planar_stencil_maker(AXES, spec.reach)
read_variables = tuple_access("read", VARIABLES)[0]
read_values = tuple_access("read", VALUES)[0]
write_variables = tuple_access("written", VARIABLES)[1]
write_values = tuple_access("written", VALUES)[1]
read_flux, write_flux = tuple_access("flux", VARIABLES)
read_change, write_change = tuple_access("change", 1)


@inline
def place_of(shape: Any, j: int, k: int) -> int:
    return shape.origin + j * shape.line + k * shape.plane


@inline
def padded(shape: Any) -> int:
    return (shape.nx + LANES - 1) & -LANES


@inline
def stencil_at(cell: Pointer, shape: Any) -> Any:
    return stencil(cell, (shape.row, 1, shape.line, shape.plane))


@precision.inline
def is_physical(values: Any) -> bool:
    physical = True
    for n in range(POSITIVE.size):
        physical &= values[POSITIVE[n]] > 0
    return physical


@precision.inline
def stage_cells(
    setup: Any, shape: Any, stage: Any, first: Any, cells: Any, west: Any, south: Pointer, is_euler: bool
) -> Any:
    """Part of a line. To the row before `south` it adds NaN for invalid cells, and squared changes unless `is_euler`.

    `cells` ends on a multiple of LANES, since a scalar remainder would cost as much as a hundred cells.
    """
    state, base, out, t, pull, weight = stage
    x, y, z = first
    row = shape.row
    last = shape.nx - 1
    for n in range(cells[0], cells[1]):
        cell = shifted(state, n)
        q = stencil_at(cell, shape)
        below = stencil_at(shifted(cell, -shape.plane), shape)
        index = (x + min(n, last), y, z)
        entering = read_flux(shifted(south, n), row)
        rate, west, north = cell_rate(setup, q, below, index, t, west, entering)
        if HAS_FLUX:
            write_flux(shifted(south, n), row, north)
        own = read_variables(cell, row)
        other = read_variables(shifted(base, n), row)
        new, square = moved(own, other, rate, (pull, weight), setup.inverse_scales, is_euler, n <= last)
        write_values(shifted(out, n), row, with_derived(setup.numbers, new, (), new))
        if POSITIVE.size or not is_euler:
            total = read_change(shifted(south, n - row), 0)[0] + square
            write_change(shifted(south, n - row), 0, (total if is_physical(read_values(cell, row)) else math.nan,))
    return west


@precision.inline
def stage_line(
    setup: Any, shape: Any, stage: Any, j: int, k: int, south: Pointer, is_fresh: bool, wanted: Pointer
) -> None:
    """`south` carries the fluxes along y from one line to the next. `wanted` is a line to prefetch."""
    numbers = setup.numbers
    geometry = setup.geometry
    place = place_of(shape, j, k)
    t = stage[3]
    state = shifted(stage[0], place)
    x = float(shape.i)
    y = float(shape.j + j)
    z = float(shape.k + k)
    stage = (state, shifted(stage[1], place), shifted(stage[2], place)) + stage[3:]
    west = upper_flux(numbers, geometry, stencil_at(shifted(state, -1), shape), 0, x - 1, y, z, t)
    if HAS_FLUX and is_fresh:
        for n in range(padded(shape)):
            behind = stencil_at(shifted(state, n - shape.line), shape)
            i = x + min(n, shape.nx - 1)
            write_flux(shifted(south, n), shape.row, upper_flux(numbers, geometry, behind, 1, i, y - 1, z, t))
    for chunk in range(0, padded(shape), CHUNK):
        for v in range(VALUES):
            for n in range(0, CHUNK, CACHE_LINE):
                prefetch(wanted, place + v * shape.row + chunk + n)
        cells = chunk, min(chunk + CHUNK, padded(shape))
        if stage[4] == 0:  # compiled twice, since a cheap stencil spends a third of its time on the base and the change
            west = stage_cells(setup, shape, stage, (x, y, z), cells, west, south, True)
        else:
            west = stage_cells(setup, shape, stage, (x, y, z), cells, west, south, False)


@inline
def fill_ghosts(setup: Any, shape: Any, ghosts: Array, visit: Any, state: Pointer, halo: Pointer, t: float) -> None:
    for g in range(visit.ghost0, visit.ghost1):
        ghost = Ghost(*to_fixed_tuple(ghosts[g], GHOST_FIELDS))
        source = shifted(state, ghost.source)
        stride = shape.row
        if ghost.source < 0:
            source = shifted(halo, ~ghost.source * VARIABLES)
            stride = 1
        values = ghost_cell(setup, read_tuple(source, stride, ONE_A_VARIABLE), (), (ghost.i, ghost.j, ghost.k), t)
        write_tuple(shifted(state, ghost.place), shape.row, values, ONE_A_VALUE)


@inline
def ask_for_ghosts(shape: Any, ghosts: Array, visit: Any, state: Pointer) -> None:
    """Prefetch the ends of the next slab's lines, which its ghosts need long before the stage comes to them."""
    for g in range(visit.ghost1, min(2 * visit.ghost1 - visit.ghost0, len(ghosts)) if visit.stage == 0 else 0):
        ghost = Ghost(*to_fixed_tuple(ghosts[g], GHOST_FIELDS))
        for v in range(VALUES):
            prefetch(state, ghost.place + v * shape.row)
            prefetch(state, ghost.source + v * shape.row)


@inline
def visit_all(
    visits: Array,
    vectors: Any,
    numbers: Any,
    halo: Array,
    sizes: Array,
    ghosts: Array,
    carried: Array,
    constants: Array,
) -> None:
    shape = Shape(*to_fixed_tuple(sizes, SHAPE_FIELDS))
    setup = unpack(pointer(constants))
    exact_setup = unpack_exactly(pointer(constants))
    between = pointer(vectors[2])
    shift = 0
    for fields in visits:
        visit = Visit(*to_fixed_tuple(fields, VISIT_FIELDS))
        old = shifted(between, visit.carried0 - shift)
        new = shifted(between, visit.carried0 - visit.shift)
        shift = visit.shift
        for n in range(visit.carried1 - visit.carried0):
            new[n] = old[n]
        at = 3 * visit.stage
        south = shifted(pointer(carried), (visit.stage * (VARIABLES + 1) + 1) * shape.row)
        state = pointer(vectors[at])
        out = pointer(vectors[at + 2])
        state, out = (shifted(state, -shift), out) if visit.stage else (state, shifted(out, -shift))
        stage = state, pointer(vectors[at + 1]), out, numbers[at], numbers[at + 1], numbers[at + 2]
        fill_ghosts(exact_setup, shape, ghosts, visit, state, pointer(halo), numbers[at])
        wanted = shifted(out, shape.line) if visit.stage else shifted(state, (WY + 1) * shape.line + WZ * shape.plane)
        ask_for_ghosts(shape, ghosts, visit, state)
        fence()
        for k in range(visit.k0, visit.k1):
            for j in range(visit.j0, visit.j1):
                stage_line(setup, shape, stage, j, k, south, j == visit.fresh, wanted)
        fence()


@kernel
def combine_rhs(
    visits: Array,
    vectors: Any,
    numbers: Any,
    halo: Array,
    sizes: Array,
    ghosts: Array,
    carried: Array,
    constants: Array,
) -> None:
    """Do some `Visit`s of two stages.

    For one stage after the other, `vectors` holds (state, base, out), `numbers` (t, pull, rate), and `carried` a row of
    changes and one for each flux.
    """
    flushing = set_flushing(FLUSH)
    try:
        visit_all(visits, vectors, numbers, halo, sizes, ghosts, carried, constants)
    except Exception:  # of the problem's own; the same stages on states then find it again, and name it
        carried[0, 0, 0] = math.nan
    set_flushing(flushing)


@kernel
def load(state: Array, factors: Array, out: Array, sizes: Array, constants: Array) -> None:
    """From a state whose variables are physical once they are multiplied by `factors`."""
    shape = Shape(*to_fixed_tuple(sizes, SHAPE_FIELDS))
    numbers = unpack(pointer(constants)).numbers
    scales = read_tuple(pointer(factors), 1, ONE_A_VARIABLE)
    source = pointer(state)
    for k in range(shape.nz):
        for j in range(shape.ny):
            line = shifted(pointer(out), place_of(shape, j, k))
            for n in range(shape.nx):
                q = read_tuple(shifted(source, n * VARIABLES), 1, scales)
                write_variables(shifted(line, n), shape.row, q)
            source = shifted(source, shape.nx * VARIABLES)
            fence()
            for n in range(shape.nx, padded(shape)):  # valid values for the lanes beyond the line
                write_variables(shifted(line, n), shape.row, read_variables(shifted(line, shape.nx - 1), shape.row))
            fence()
            if VALUES > VARIABLES:
                for n in range(padded(shape)):
                    own = read_variables(shifted(line, n), shape.row)
                    write_values(shifted(line, n), shape.row, with_derived(numbers, own, (), own))


@kernel
def unload(planes: Array, factors: Array, out: Array, sizes: Array) -> None:
    """The variables times `factors`, cell by cell."""
    shape = Shape(*to_fixed_tuple(sizes, SHAPE_FIELDS))
    target = pointer(out)
    scales = read_tuple(pointer(factors), 1, ONE_A_VARIABLE)
    for k in range(shape.nz):
        for j in range(shape.ny):
            line = shifted(pointer(planes), place_of(shape, j, k))
            for n in range(shape.nx):
                write_tuple(shifted(target, n * VARIABLES), 1, read_variables(shifted(line, n), shape.row), scales)
            target = shifted(target, shape.nx * VARIABLES)


@kernel
def extend(vector: Array, away_from: Array, share: float, sizes: Array) -> None:
    """Move the variables of `vector` away from those of another, by a share of their distance."""
    shape = Shape(*to_fixed_tuple(sizes, SHAPE_FIELDS))
    for k in range(shape.nz):
        for j in range(shape.ny):
            own = shifted(pointer(vector), place_of(shape, j, k))
            other = shifted(pointer(away_from), place_of(shape, j, k))
            for n in range(VARIABLES * shape.row):
                own[n] += share * (own[n] - other[n])
