"""The right-hand side kernels, generic in the problem.

This file is never imported as it stands: `kernels.py` executes it once a problem with `spec` filled in, so
that the problem's functions are inlined and all strides are constants.

The state is stored cell by cell and divided by the scales. Kernels convert it to physical units, add the
derived values and fill the ghost cells in a scratch buffer, which the problem's `rhs` then reads.
"""

from collections import namedtuple
from typing import Any

import numpy as np
from numba import types

from ..common.arrays import Array, Pointer
from ..compiled.cache import c_kernel, inline, inline_sum, kernel
from ..compiled.pointers import (
    as_floats,
    plus_difference,
    pointer,
    read_tuple,
    shifted,
    stack_doubles,
    write_tuple,
)
from ..compiled.simd import prefetch
from ..compiled.stencil import stencil_maker

spec: Any = globals()["spec"]
rhs, flux, boundary, derived = (spec.methods.get(name) for name in ("rhs", "flux", "boundary", "derived"))
HAS_RHS, HAS_FLUX = rhs is not None, flux is not None
Numbers = namedtuple("Numbers", spec.number_names)  # type: ignore[misc]
AXES, VARIABLES, VALUES = spec.axes, spec.variables, spec.values
CLOSED = tuple(int(not periodic) for periodic in spec.periodic)
POSITIVE = np.array(spec.positive, np.int64)
WX, WY, WZ = spec.widths
LINE, PLANE, VOLUME = spec.tile_strides
LINE_CELLS = spec.tile[0]
LINE_ROWS = LINE_CELLS * VARIABLES
CHUNK = 16  # cells between two bursts of prefetches
ZEROS = (0.0,) * VARIABLES
SPAN = 2 * spec.widths[0] + 1
NEIGHBOURS = SPAN**AXES
ONE_A_VARIABLE, ONE_A_VALUE, ONE_A_NUMBER = ((1.0,) * n for n in (VARIABLES, VALUES, len(Numbers._fields)))
tile_stencil = stencil_maker((VOLUME, 1, LINE, PLANE)[: AXES + 1], tabled=False)
mesh_stencil = stencil_maker((1, 1, SPAN, SPAN**2)[: AXES + 1], tabled=True)


@inline
def unpack(constants: Pointer) -> Any:
    """The problem's numbers, (first point, spacing, cells) along each axis, the scales and their inverses."""
    ones = (1.0, 1.0, 1.0)
    geometry = (
        read_tuple(constants, 1, ones),
        read_tuple(shifted(constants, 3), 1, ones),
        read_tuple(shifted(constants, 6), 1, ones),
    )
    return (
        Numbers(*read_tuple(shifted(constants, 9 + 2 * VARIABLES), 1, ONE_A_NUMBER)),
        geometry,
        read_tuple(shifted(constants, 9), 1, ONE_A_VARIABLE),
        read_tuple(shifted(constants, 9 + VARIABLES), 1, ONE_A_VARIABLE),
    )


@inline
def position(geometry: Any, i: float, j: float, k: float) -> Any:
    first, h, _ = geometry
    return (first[0] + i * h[0], first[1] + j * h[1], first[2] + k * h[2])[:AXES]


@inline
def with_derived(numbers: Any, q: Any) -> Any:
    return q + as_floats(derived(numbers, q))


@inline
def source_term(numbers: Any, geometry: Any, q: Any, i: float, j: float, k: float, t: float) -> Any:
    if HAS_RHS:
        return as_floats(rhs(numbers, q, position(geometry, i, j, k), geometry[1][:AXES], t))
    return ZEROS


@inline
def upper_flux(numbers: Any, geometry: Any, q: Any, axis: int, i: float, j: float, k: float, t: float) -> Any:
    """The flux through the upper face of cell (i, j, k), on which `q` is centred."""
    if HAS_FLUX:
        x = position(geometry, i + 0.5 * (axis == 0), j + 0.5 * (axis == 1), k + 0.5 * (axis == 2))
        return as_floats(flux(numbers, q, axis, x, geometry[1][:AXES], t))
    return ZEROS


@inline
def line_rates(
    numbers: Any,
    geometry: Any,
    line: Pointer,
    cells: Any,
    first: Any,
    t: float,
    west: Any,
    south: Pointer,
    scales: Any,
    out: Pointer,
) -> Any:
    """f, times `scales`, for a range of a line's cells.

    Each face along x and y is computed once: `west` and `south` hold the fluxes into these cells, and the
    fluxes out of them are returned and stored in their place.
    """
    h, j, k = geometry[1], first[1], first[2]
    for n in range(cells[0], cells[1]):
        i, q = first[0] + n, tile_stencil(shifted(line, n))
        rate = source_term(numbers, geometry, q, i, j, k, t)
        if HAS_FLUX:
            east = upper_flux(numbers, geometry, q, 0, i, j, k, t)
            rate, west = plus_difference(rate, 1 / h[0], west, east), east
        if HAS_FLUX and AXES > 1:
            north = upper_flux(numbers, geometry, q, 1, i, j, k, t)
            rate = plus_difference(rate, 1 / h[1], read_tuple(shifted(south, n), LINE_CELLS, ONE_A_VARIABLE), north)
            write_tuple(shifted(south, n), LINE_CELLS, north, ONE_A_VARIABLE)
        if HAS_FLUX and AXES > 2:
            below = upper_flux(numbers, geometry, tile_stencil(shifted(line, n - PLANE)), 2, i, j, k - 1, t)
            rate = plus_difference(rate, 1 / h[2], below, upper_flux(numbers, geometry, q, 2, i, j, k, t))
        write_tuple(shifted(out, n * VARIABLES), 1, rate, scales)
    return west


@inline
def inside(index: float, cells: float, closed: int) -> float:
    """The index of the cell that a ghost cell mirrors or repeats."""
    if index < 0:
        return -1 - index if closed else index + cells
    if index >= cells:
        return 2 * cells - 1 - index if closed else index - cells
    return index


@inline
def ghost_values(numbers: Any, geometry: Any, q: Any, index: Pointer, t: float) -> Any:
    """The variables at `index`, which may lie outside the grid, from those of the cell it stands for."""
    cells = geometry[2]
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
def load_line(numbers: Any, scales: Any, source: Pointer, line: Pointer, count: int) -> int:
    """Fill a line of the tile; returns how many of its values should be positive and are not."""
    for i in range(count):
        q = read_tuple(shifted(source, i * VARIABLES), 1, scales)
        write_tuple(shifted(line, i), VOLUME, with_derived(numbers, q), ONE_A_VALUE)
    faults = 0
    for v in POSITIVE:
        for i in range(count):
            faults += line[v * VOLUME + i] <= 0
    return faults


@inline_sum
def combine_line(rate: Pointer, q: Pointer, base: Pointer, out: Pointer, count: int, weights: Any) -> float:
    a, b, c = weights
    change = 0.0
    for i in range(count):
        value = a * base[i] + b * q[i] + c * rate[i]
        change += (value - q[i]) ** 2
        out[i] = value
    return change


@kernel
def sweep(
    state: Array,
    base: Array,
    out: Array,
    weights: tuple[float, float, float],
    t: float,
    halo: Array,
    box: Array,
    tiles: Array,
    frame: Array,
    constants: Array,
    scratch: Array,
) -> float:
    """out = a·base + b·state + c·f(state, t). Returns ‖out − state‖², or NaN if the state is not physical.

    `box` holds this rank's first cell and its size. A row of `tiles` holds a tile's first and last cell in
    the box and its rows of `frame`. A row of `frame` holds, for a cell outside the box, its place in the
    tile, its source (a cell of `state`, or ~cell of `halo`) and its index in the grid.
    """
    numbers, geometry, scales, inverse_scales = unpack(pointer(constants))
    q, tile = pointer(state), pointer(scratch)
    rate, south = stack_doubles(LINE_ROWS), stack_doubles(LINE_ROWS)
    nx, ny, nz = box[3], box[4], box[5]
    change, faults = 0.0, 0
    for n in range(tiles.shape[0]):
        i0, j0, k0, i1, j1, k1 = tiles[n, 0], tiles[n, 1], tiles[n, 2], tiles[n, 3], tiles[n, 4], tiles[n, 5]
        origin = shifted(tile, 8 + (WY - j0) * LINE + (WZ - k0) * PLANE - i0)
        for g in range(tiles[n, 6], tiles[n, 7]):
            entry = shifted(pointer(frame), 5 * g)
            source = shifted(q, entry[1] * VARIABLES)
            if entry[1] < 0:
                source = shifted(pointer(halo), ~entry[1] * VARIABLES)
            ghost = ghost_values(numbers, geometry, read_tuple(source, 1, scales), shifted(entry, 2), t)
            write_tuple(shifted(origin, entry[0]), VOLUME, with_derived(numbers, ghost), ONE_A_VALUE)
        left, right = max(i0 - WX, 0), min(i1 + WX, nx)
        # Each line is evaluated as soon as its stencil is loaded, while that is still in the nearest cache.
        for k_new in range(k0 - WZ, k1 + WZ):
            for j_new in range(j0 - WY, j1 + WY):
                if 0 <= k_new < nz and 0 <= j_new < ny:
                    source = shifted(q, ((k_new * ny + j_new) * nx + left) * VARIABLES)
                    line = shifted(origin, k_new * PLANE + j_new * LINE + left)
                    faults += load_line(numbers, scales, source, line, right - left)
                k, j = k_new - WZ, j_new - WY
                if k < k0 or j < j0:
                    continue
                line = shifted(origin, k * PLANE + j * LINE + i0)
                first = (float(box[0] + i0), float(box[1] + j), float(box[2] + k))
                at = ((k * ny + j) * nx + i0) * VARIABLES
                upcoming = ((k_new * ny + j_new + 1) * nx + i0) * VARIABLES
                west = upper_flux(
                    numbers, geometry, tile_stencil(shifted(line, -1)), 0, first[0] - 1, first[1], first[2], t
                )
                if HAS_FLUX and AXES > 1 and j == j0:
                    for i in range(i1 - i0):
                        below = tile_stencil(shifted(line, i - LINE))
                        values = upper_flux(numbers, geometry, below, 1, first[0] + i, first[1] - 1, first[2], t)
                        write_tuple(shifted(south, i), LINE_CELLS, values, ONE_A_VARIABLE)
                for chunk in range(0, i1 - i0, CHUNK):
                    # Memory works while the arithmetic does.
                    for i in range(chunk * VARIABLES, (chunk + CHUNK) * VARIABLES, 8):
                        prefetch(q, upcoming + i)
                        prefetch(pointer(base), at + i)
                        prefetch(pointer(out), at + i)
                    cells = (chunk, min(chunk + CHUNK, i1 - i0))
                    west = line_rates(numbers, geometry, line, cells, first, t, west, south, inverse_scales, rate)
                lines = shifted(q, at), shifted(pointer(base), at), shifted(pointer(out), at)
                change += combine_line(rate, lines[0], lines[1], lines[2], (i1 - i0) * VARIABLES, weights)
    return np.nan if faults else change


@kernel
def cell_values(state: Array, which: int, constants: Array, out: Array) -> None:
    """Variable or derived value number `which` of every cell, in physical units."""
    numbers, _, scales, _ = unpack(pointer(constants))
    for cell in range(out.size):
        out[cell] = with_derived(numbers, read_tuple(shifted(pointer(state), cell * VARIABLES), 1, scales))[which]


@inline
def mesh_divergence(
    numbers: Any,
    geometry: Any,
    work: Pointer,
    neighbours: Pointer,
    axis: int,
    index: Any,
    t: float,
    values: Any,
) -> Any:
    """`values` plus what flows in and out along one axis."""
    i, j, k = index
    behind = mesh_stencil(work, shifted(neighbours, -(1, SPAN, SPAN * SPAN)[axis]))
    lower = upper_flux(numbers, geometry, behind, axis, i - (axis == 0), j - (axis == 1), k - (axis == 2), t)
    upper = upper_flux(numbers, geometry, mesh_stencil(work, neighbours), axis, i, j, k, t)
    return plus_difference(values, 1 / geometry[1][axis], lower, upper)


def mesh_rhs(state: Pointer, out: Pointer, t: float, mesh: Pointer, constants: Pointer, work: Pointer) -> int:
    """f in the evaluated cells of a sample mesh. Returns how many values should be positive and are not.

    `mesh` holds the numbers of slots, of ghost slots and of evaluated cells; each slot's index in the grid;
    the ghost slots; and for each evaluated cell the offset in `work` of each neighbour.
    """
    numbers, geometry, scales, inverse_scales = unpack(constants)
    slots, ghosts, cells = mesh[0], mesh[1], mesh[2]
    index = shifted(mesh, 3)
    ghost_slots = shifted(index, 3 * slots)
    table = shifted(ghost_slots, ghosts + NEIGHBOURS // 2)
    for slot in range(slots):
        q = read_tuple(shifted(state, slot * VARIABLES), 1, scales)
        write_tuple(shifted(work, slot * VALUES), 1, with_derived(numbers, q), ONE_A_VALUE)
    faults = 0
    for v in POSITIVE:
        for slot in range(slots):
            faults += work[slot * VALUES + v] <= 0
    for ghost in range(ghosts):
        slot = ghost_slots[ghost]
        q = read_tuple(shifted(state, slot * VARIABLES), 1, scales)
        q = ghost_values(numbers, geometry, q, shifted(index, 3 * slot), t)
        write_tuple(shifted(work, slot * VALUES), 1, with_derived(numbers, q), ONE_A_VALUE)
    for cell in range(cells):
        neighbours = shifted(table, cell * NEIGHBOURS)
        at = shifted(index, 3 * (neighbours[0] // VALUES))
        i, j, k = float(at[0]), float(at[1]), float(at[2])
        values = source_term(numbers, geometry, mesh_stencil(work, neighbours), i, j, k, t)
        if HAS_FLUX:
            values = mesh_divergence(numbers, geometry, work, neighbours, 0, (i, j, k), t, values)
        if HAS_FLUX and AXES > 1:
            values = mesh_divergence(numbers, geometry, work, neighbours, 1, (i, j, k), t, values)
        if HAS_FLUX and AXES > 2:
            values = mesh_divergence(numbers, geometry, work, neighbours, 2, (i, j, k), t, values)
        write_tuple(shifted(out, cell * VARIABLES), 1, values, inverse_scales)
    return faults


def compile_mesh_rhs() -> Any:
    """`mesh_rhs` as a C function, so that the reduced solver is compiled once for all problems."""
    doubles, integers = types.CPointer(types.float64), types.CPointer(types.int64)
    return c_kernel(mesh_rhs, types.int32(doubles, doubles, types.float64, integers, doubles, doubles))
