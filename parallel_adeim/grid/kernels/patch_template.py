"""f on all rows of a state, patch by patch. This is a template like `physics_template.py`.

The state is stored cell by cell and divided by the scales. The kernel converts it to physical units, adds the
derived values and fills the ghost cells in a scratch buffer, which the problem's `rhs` then reads.
"""

from collections import namedtuple
from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from ...core.arrays import Array, Pointer
from ...kernels.cache import inline, inline_sum, kernel
from ...kernels.pointers import pointer, read_tuple, shifted, stack_doubles, write_tuple
from ...kernels.simd import prefetch
from ...kernels.stencil import stencil_maker
from ..patches import Box, Ghost, Patch, Patches
from .instantiate import LINE_MARGIN

physics: Any = globals()["physics"]
spec = physics.spec
unpack = physics.unpack
cell_of = physics.cell_of
ghost_cell = physics.ghost_cell
upper_flux = physics.upper_flux
cell_rate = physics.cell_rate
cell_integrals = physics.cell_integrals
physical = physics.physical
extras_of = physics.extras_of
plus_difference = physics.plus_difference
rate_near_wall: Any = getattr(globals()["walls"], "rate_near_wall", None)
is_near_wall = physics.is_near_wall
integrals_near_wall: Any = getattr(globals()["walls"], "integrals_near_wall", None)
is_clear = physics.is_clear
volume_weighted = physics.volume_weighted
AXES = spec.axes
HAS_SOLID = spec.has_solid
KIND = physics.KIND
ZEROS = physics.ZEROS
VARIABLES = spec.variables
HAS_FLUX = physics.HAS_FLUX
POSITIVE = np.array(spec.positive, np.int64)
WX, WY, WZ = spec.widths
LINE, PLANE, VOLUME = spec.patch_strides
LINE_CELLS = spec.patch[0]
LINE_ROWS = LINE_CELLS * VARIABLES
CHUNK = 16  # cells between two bursts of prefetches, which the processor can keep in flight
CACHE_LINE = 8  # doubles
ONE_A_VARIABLE = (1.0,) * VARIABLES
ONE_A_VALUE = (1.0,) * spec.values
NO_INTEGRALS = (0.0,) * spec.integrals
patch_stencil = stencil_maker((VOLUME, 1, LINE, PLANE)[: AXES + 1], spec.reach, tabled=False)
BOX_FIELDS, PATCH_FIELDS, GHOST_FIELDS = (len(kind._fields) for kind in (Box, Patch, Ghost))

Vectors = namedtuple("Vectors", "state base out halo extras")


@inline
def line_rates(
    setup: Any, line: Pointer, cells: Any, first: Any, t: float, west: Any, south: Pointer, out: Pointer
) -> Any:
    """f, scaled, for a range of a line's cells.

    `west` and `south` hold the fluxes into these cells. Those out of them are returned and stored in their place.
    """
    i, j, k = first
    for n in range(cells[0], cells[1]):
        q = patch_stencil(shifted(line, n))
        below = patch_stencil(shifted(line, n - PLANE))
        entering = read_tuple(shifted(south, n), LINE_CELLS, ONE_A_VARIABLE)
        rate, west, north = cell_rate(setup, q, below, (i + n, j, k), t, west, entering)
        if HAS_FLUX and AXES > 1:
            write_tuple(shifted(south, n), LINE_CELLS, north, ONE_A_VARIABLE)
        write_tuple(shifted(out, n * VARIABLES), 1, rate, setup.inverse_scales)
    return west


@inline
def load_ghosts(setup: Any, box: Any, ghosts: Array, patch: Any, vectors: Any, origin: Pointer, t: float) -> None:
    for g in range(patch.ghost0, patch.ghost1):
        ghost = Ghost(*to_fixed_tuple(ghosts[g], GHOST_FIELDS))
        source = shifted(vectors.state, ghost.source * VARIABLES)
        cell = ghost.source
        if ghost.source < 0:
            source = shifted(vectors.halo, ~ghost.source * VARIABLES)
            cell = box.nx * box.ny * box.nz + ~ghost.source
        extras = extras_of(vectors.extras, cell)
        values = ghost_cell(setup, physical(setup, source, 1, extras), extras, (ghost.i, ghost.j, ghost.k), t)
        write_tuple(shifted(origin, ghost.place), VOLUME, values, ONE_A_VALUE)


@inline
def origin_of(scratch: Array, patch: Any) -> Any:
    """Where the box's first cell would be in the scratch."""
    return shifted(pointer(scratch), LINE_MARGIN + (WY - patch.j0) * LINE + (WZ - patch.k0) * PLANE - patch.i0)


@inline
def row_of(box: Any, i: int, j: int, k: int) -> int:
    return ((k * box.ny + j) * box.nx + i) * VARIABLES


@inline
def load_line(setup: Any, box: Any, patch: Any, j: int, k: int, vectors: Any, origin: Pointer) -> int:
    """Fill a line of the patch; returns how many of its values should be positive and are not."""
    left = max(patch.i0 - WX, 0)
    count = min(patch.i1 + WX, box.nx) - left
    cell = (k * box.ny + j) * box.nx + left
    line = shifted(origin, k * PLANE + j * LINE + left)
    source = shifted(vectors.state, cell * VARIABLES)
    for i in range(count):
        values = cell_of(setup, shifted(source, i * VARIABLES), 1, extras_of(vectors.extras, cell + i))
        write_tuple(shifted(line, i), VOLUME, values, ONE_A_VALUE)
    faults = 0
    for v in POSITIVE:
        for i in range(count):
            faults += line[v * VOLUME + i] <= 0
    return faults


@inline
def evaluate_span(
    setup: Any, line: Pointer, span: Any, first: Any, t: float, vectors: Any, rows: Any, south: Pointer, out: Pointer
) -> None:
    """f on a range of a line's cells, which are clear. `rows` are the line's first one, and that of one to prefetch."""
    x, y, z = first
    start, stop = span
    here, upcoming = rows
    before = patch_stencil(shifted(line, start - 1))
    west = upper_flux(setup.numbers, setup.geometry, before, 0, x + start - 1, y, z, t)
    for chunk in range(start, stop, CHUNK):
        # Memory works while the arithmetic does.
        for i in range(chunk * VARIABLES, (chunk + CHUNK) * VARIABLES, CACHE_LINE):
            prefetch(vectors.state, upcoming + i)
            prefetch(vectors.base, here + i)
            prefetch(vectors.out, here + i)
        west = line_rates(setup, line, (chunk, min(chunk + CHUNK, stop)), first, t, west, south, out)


@inline
def fill_south(setup: Any, line: Pointer, span: Any, first: Any, t: float, south: Pointer) -> None:
    """With the fluxes along y into a range of a line's cells."""
    x, y, z = first
    if HAS_FLUX and AXES > 1:
        for i in range(span[0], span[1]):
            behind = patch_stencil(shifted(line, i - LINE))
            values = upper_flux(setup.numbers, setup.geometry, behind, 1, x + i, y - 1, z, t)
            write_tuple(shifted(south, i), LINE_CELLS, values, ONE_A_VARIABLE)


@inline
def evaluate_among_solids(
    setup: Any, line: Pointer, count: int, first: Any, t: float, vectors: Any, rows: Any, south: Pointer, out: Pointer
) -> None:
    """The clear cells of a line are taken in spans, since a test in each would keep their loop from using SIMD."""
    x, y, z = first
    kinds = shifted(line, KIND * VOLUME)
    start = 0
    while start < count:
        stop = start
        while stop < count and is_clear(kinds[stop]):
            stop += 1
        if stop > start:
            evaluate_span(setup, line, (start, stop), first, t, vectors, rows, south, out)
        if stop < count:
            q = patch_stencil(shifted(line, stop))
            rate = ZEROS
            if is_near_wall(kinds[stop]):
                rate = volume_weighted(rate_near_wall(setup.constants, q, (x + stop, y, z), t, True), q)
            write_tuple(shifted(out, stop * VARIABLES), 1, rate, setup.inverse_scales)
        start = stop + 1


@inline
def evaluate_line(
    setup: Any,
    box: Any,
    patch: Any,
    j: int,
    k: int,
    t: float,
    vectors: Any,
    origin: Pointer,
    south: Pointer,
    out: Pointer,
) -> None:
    """f on a line of the patch. `south` carries the fluxes along y from one line to the next, between clear cells."""
    count = patch.i1 - patch.i0
    line = shifted(origin, k * PLANE + j * LINE + patch.i0)
    first = float(box.i + patch.i0), float(box.j + j), float(box.k + k)
    rows = row_of(box, patch.i0, j, k), row_of(box, patch.i0, j + WY + 1, k + WZ)
    if HAS_SOLID:
        for i in range(count * HAS_FLUX * (AXES > 1)):
            if is_clear(line[KIND * VOLUME + i]) and (j == patch.j0 or not is_clear(line[KIND * VOLUME + i - LINE])):
                fill_south(setup, line, (i, i + 1), first, t, south)
        evaluate_among_solids(setup, line, count, first, t, vectors, rows, south, out)
    else:
        fill_south(setup, line, (0, count if j == patch.j0 else 0), first, t, south)
        evaluate_span(setup, line, (0, count), first, t, vectors, rows, south, out)


@inline_sum
def combine_line(rate: Pointer, vectors: Any, row: int, count: int, weights: Any) -> float:
    of_base, of_state, of_rate = weights
    q = shifted(vectors.state, row)
    base = shifted(vectors.base, row)
    out = shifted(vectors.out, row)
    change = 0.0
    for i in range(count):
        value = of_base * base[i] + of_state * q[i] + of_rate * rate[i]
        change += (value - q[i]) ** 2
        out[i] = value
    return change


@kernel
def combine_rhs(
    state: Array, base: Array, out: Array, weights: Any, t: float, halo: Array, patches: Patches, constants: Array
) -> float:
    """out = weights · (base, state, f(state, t)). Returns ‖out − state‖², or NaN if the state is not physical.

    A line is evaluated as soon as its stencil is loaded, while that is still in the nearest cache.
    """
    setup = unpack(pointer(constants))
    box = Box(*to_fixed_tuple(patches.box, BOX_FIELDS))
    # A base that is `out` gets a loop of its own: one that read it beside the others would not vectorise.
    of_base, of_state, of_rate = weights
    is_in_place = base.ctypes.data == out.ctypes.data
    weights = (0.0, of_state, 1.0) if is_in_place else weights
    other = pointer(state) if is_in_place else pointer(base)
    vectors = Vectors(pointer(state), other, pointer(out), pointer(halo), pointer(patches.extras))
    rate = stack_doubles(LINE_ROWS)
    south = stack_doubles(LINE_ROWS)
    change = 0.0
    faults = 0
    for fields in patches.bounds:
        patch = Patch(*to_fixed_tuple(fields, PATCH_FIELDS))
        origin = origin_of(patches.scratch, patch)
        load_ghosts(setup, box, patches.ghosts, patch, vectors, origin, t)
        for k in range(patch.k0 - 2 * WZ, patch.k1):
            for j in range(patch.j0 - 2 * WY, patch.j1):
                if 0 <= k + WZ < box.nz and 0 <= j + WY < box.ny:
                    faults += load_line(setup, box, patch, j + WY, k + WZ, vectors, origin)
                if k >= patch.k0 and j >= patch.j0:
                    evaluate_line(setup, box, patch, j, k, t, vectors, origin, south, rate)
                    count = (patch.i1 - patch.i0) * VARIABLES
                    row = row_of(box, patch.i0, j, k)
                    for i in range(count if is_in_place else 0):
                        rate[i] = of_rate * rate[i] + of_base * vectors.out[row + i]
                    change += combine_line(rate, vectors, row, count, weights)
    return np.nan if faults else change


@inline
def line_integrals(setup: Any, line: Pointer, count: int, first: Any, t: float) -> Any:
    totals = NO_INTEGRALS
    i, j, k = first
    for n in range(count):
        q = patch_stencil(shifted(line, n))
        index = float(i + n), float(j), float(k)
        if HAS_SOLID:
            if is_near_wall(line[KIND * VOLUME + n]):
                values, volume = integrals_near_wall(setup.constants, q, index, t)
                totals = plus_difference(totals, volume, values, NO_INTEGRALS)
            if not is_clear(line[KIND * VOLUME + n]):
                continue
        values, volume = cell_integrals(setup, q, index[0], index[1], index[2], t)
        totals = plus_difference(totals, volume, values, NO_INTEGRALS)
    return totals


@kernel
def integrate(state: Array, t: float, halo: Array, patches: Patches, constants: Array, out: Array) -> None:
    """Add this rank's part of the problem's integrals to `out`."""
    setup = unpack(pointer(constants))
    box = Box(*to_fixed_tuple(patches.box, BOX_FIELDS))
    vectors = Vectors(pointer(state), pointer(state), pointer(state), pointer(halo), pointer(patches.extras))
    for fields in patches.bounds:
        patch = Patch(*to_fixed_tuple(fields, PATCH_FIELDS))
        origin = origin_of(patches.scratch, patch)
        load_ghosts(setup, box, patches.ghosts, patch, vectors, origin, t)
        for k in range(max(patch.k0 - WZ, 0), min(patch.k1 + WZ, box.nz)):
            for j in range(max(patch.j0 - WY, 0), min(patch.j1 + WY, box.ny)):
                load_line(setup, box, patch, j, k, vectors, origin)
        for k in range(patch.k0, patch.k1):
            for j in range(patch.j0, patch.j1):
                line = shifted(origin, k * PLANE + j * LINE + patch.i0)
                first = (box.i + patch.i0, box.j + j, box.k + k)
                for n, total in enumerate(line_integrals(setup, line, patch.i1 - patch.i0, first, t)):
                    out[n] += total


@kernel
def cell_values(state: Array, extras: Array, which: int, constants: Array, out: Array) -> None:
    """Value number `which` of every cell, in physical units."""
    setup = unpack(pointer(constants))
    for cell in range(out.size):
        own = extras_of(pointer(extras), cell)
        out[cell] = cell_of(setup, shifted(pointer(state), cell * VARIABLES), 1, own)[which]
