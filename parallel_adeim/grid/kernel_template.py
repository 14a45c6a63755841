"""The right-hand side kernels, generic in the problem.

This file is never imported as it stands: `kernels.py` executes it once a problem with `spec` filled in, so
that the problem's functions are inlined and all strides are constants.

The state is stored cell by cell and divided by the scales. Kernels convert it to physical units, add the
derived values and fill the ghost cells in a scratch buffer, which the problem's `rhs` then reads.
"""

from collections import namedtuple
from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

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
from ..compiled.row_function import SIGNATURE
from ..compiled.simd import prefetch
from ..compiled.stencil import stencil_maker
from .kernels import LINE_MARGIN
from .tiling import Box, Ghost, Tile, Tiling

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
CHUNK = 16  # cells between two bursts of prefetches, which the processor can keep in flight
CACHE_LINE = 8  # doubles
ZEROS = (0.0,) * VARIABLES
SPAN = 2 * spec.widths[0] + 1
NEIGHBOURS = SPAN**AXES
ONE_A_VARIABLE, ONE_A_VALUE, ONE_A_NUMBER = ((1.0,) * n for n in (VARIABLES, VALUES, len(Numbers._fields)))
tile_stencil = stencil_maker((VOLUME, 1, LINE, PLANE)[: AXES + 1], tabled=False)
mesh_stencil = stencil_maker((1, 1, SPAN, SPAN**2)[: AXES + 1], tabled=True)
BOX_FIELDS, TILE_FIELDS, GHOST_FIELDS = (len(kind._fields) for kind in (Box, Tile, Ghost))
#: Where each part of the constants begins.
FIRST, SPACING, CELLS, SCALES, INVERSE_SCALES, NUMBERS = 0, 3, 6, 9, 9 + VARIABLES, 9 + 2 * VARIABLES

Axes = namedtuple("Axes", "first spacing cells")
Setup = namedtuple("Setup", "numbers geometry scales inverse_scales")
Vectors = namedtuple("Vectors", "state base out")
MeshLayout = namedtuple("MeshLayout", "slots ghosts cells samples index ghost_slots table picks")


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
    return ZEROS


@inline
def upper_flux(numbers: Any, geometry: Any, q: Any, axis: int, i: float, j: float, k: float, t: float) -> Any:
    """The flux through the upper face of cell (i, j, k), on which `q` is centred."""
    if HAS_FLUX:
        x = position(geometry, i + 0.5 * (axis == 0), j + 0.5 * (axis == 1), k + 0.5 * (axis == 2))
        return as_floats(flux(numbers, q, axis, x, geometry.spacing[:AXES], t))
    return ZEROS


@inline
def line_rates(
    setup: Any, line: Pointer, cells: Any, first: Any, t: float, west: Any, south: Pointer, out: Pointer
) -> Any:
    """f, scaled, for a range of a line's cells.

    Each face along x and y is computed once: `west` and `south` hold the fluxes into these cells, and the
    fluxes out of them are returned and stored in their place.
    """
    numbers, geometry = setup.numbers, setup.geometry
    h, (_, j, k) = geometry.spacing, first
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
        write_tuple(shifted(out, n * VARIABLES), 1, rate, setup.inverse_scales)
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
def load_ghosts(setup: Any, ghosts: Array, tile: Any, state: Pointer, halo: Pointer, origin: Pointer, t: float) -> None:
    for g in range(tile.ghost0, tile.ghost1):
        ghost = Ghost(*to_fixed_tuple(ghosts[g], GHOST_FIELDS))
        source = shifted(state, ghost.source * VARIABLES)
        if ghost.source < 0:
            source = shifted(halo, ~ghost.source * VARIABLES)
        q = read_tuple(source, 1, setup.scales)
        q = ghost_values(setup.numbers, setup.geometry, q, (ghost.i, ghost.j, ghost.k), t)
        write_tuple(shifted(origin, ghost.place), VOLUME, with_derived(setup.numbers, q), ONE_A_VALUE)


@inline
def row_of(box: Any, i: int, j: int, k: int) -> int:
    return ((k * box.ny + j) * box.nx + i) * VARIABLES


@inline
def load_line(setup: Any, box: Any, tile: Any, j: int, k: int, state: Pointer, origin: Pointer) -> int:
    """Fill a line of the tile; returns how many of its values should be positive and are not."""
    left = max(tile.i0 - WX, 0)
    count = min(tile.i1 + WX, box.nx) - left
    source, line = shifted(state, row_of(box, left, j, k)), shifted(origin, k * PLANE + j * LINE + left)
    for i in range(count):
        q = read_tuple(shifted(source, i * VARIABLES), 1, setup.scales)
        write_tuple(shifted(line, i), VOLUME, with_derived(setup.numbers, q), ONE_A_VALUE)
    faults = 0
    for v in POSITIVE:
        for i in range(count):
            faults += line[v * VOLUME + i] <= 0
    return faults


@inline
def evaluate_line(
    setup: Any,
    box: Any,
    tile: Any,
    j: int,
    k: int,
    t: float,
    vectors: Any,
    origin: Pointer,
    south: Pointer,
    out: Pointer,
) -> None:
    """f on a line of the tile. `south` carries the fluxes along y from one line to the next."""
    numbers, geometry, count = setup.numbers, setup.geometry, tile.i1 - tile.i0
    line = shifted(origin, k * PLANE + j * LINE + tile.i0)
    x, y, z = float(box.i + tile.i0), float(box.j + j), float(box.k + k)
    west = upper_flux(numbers, geometry, tile_stencil(shifted(line, -1)), 0, x - 1, y, z, t)
    if HAS_FLUX and AXES > 1 and j == tile.j0:
        for i in range(count):
            values = upper_flux(numbers, geometry, tile_stencil(shifted(line, i - LINE)), 1, x + i, y - 1, z, t)
            write_tuple(shifted(south, i), LINE_CELLS, values, ONE_A_VARIABLE)
    here, upcoming = row_of(box, tile.i0, j, k), row_of(box, tile.i0, j + WY + 1, k + WZ)
    for chunk in range(0, count, CHUNK):
        # Memory works while the arithmetic does.
        for i in range(chunk * VARIABLES, (chunk + CHUNK) * VARIABLES, CACHE_LINE):
            prefetch(vectors.state, upcoming + i)
            prefetch(vectors.base, here + i)
            prefetch(vectors.out, here + i)
        west = line_rates(setup, line, (chunk, min(chunk + CHUNK, count)), (x, y, z), t, west, south, out)


@inline_sum
def combine_line(rate: Pointer, vectors: Any, row: int, count: int, weights: Any) -> float:
    of_base, of_state, of_rate = weights
    q, base, out = shifted(vectors.state, row), shifted(vectors.base, row), shifted(vectors.out, row)
    change = 0.0
    for i in range(count):
        value = of_base * base[i] + of_state * q[i] + of_rate * rate[i]
        change += (value - q[i]) ** 2
        out[i] = value
    return change


@kernel
def sweep(
    state: Array, base: Array, out: Array, weights: Any, t: float, halo: Array, tiling: Tiling, constants: Array
) -> float:
    """out = weights · (base, state, f(state, t)). Returns ‖out − state‖², or NaN if the state is not physical.

    A line is evaluated as soon as its stencil is loaded, while that is still in the nearest cache.
    """
    setup, box = unpack(pointer(constants)), Box(*to_fixed_tuple(tiling.box, BOX_FIELDS))
    vectors = Vectors(pointer(state), pointer(base), pointer(out))
    rate, south = stack_doubles(LINE_ROWS), stack_doubles(LINE_ROWS)
    change, faults = 0.0, 0
    for fields in tiling.tiles:
        tile = Tile(*to_fixed_tuple(fields, TILE_FIELDS))
        # Where the box's first cell would be in the scratch.
        origin = shifted(
            pointer(tiling.scratch), LINE_MARGIN + (WY - tile.j0) * LINE + (WZ - tile.k0) * PLANE - tile.i0
        )
        load_ghosts(setup, tiling.ghosts, tile, vectors.state, pointer(halo), origin, t)
        for k in range(tile.k0 - 2 * WZ, tile.k1):
            for j in range(tile.j0 - 2 * WY, tile.j1):
                if 0 <= k + WZ < box.nz and 0 <= j + WY < box.ny:
                    faults += load_line(setup, box, tile, j + WY, k + WZ, vectors.state, origin)
                if k >= tile.k0 and j >= tile.j0:
                    evaluate_line(setup, box, tile, j, k, t, vectors, origin, south, rate)
                    count = (tile.i1 - tile.i0) * VARIABLES
                    change += combine_line(rate, vectors, row_of(box, tile.i0, j, k), count, weights)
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
    return plus_difference(values, 1 / geometry.spacing[axis], lower, upper)


@inline
def mesh_layout(integers: Pointer) -> Any:
    """Four counts; then each slot's index in the grid, the ghost slots, for each evaluated cell where in `work` each
    neighbour is, and for each sampled row its place among the evaluated cells' rows.
    """
    slots, ghosts, cells, samples = integers[0], integers[1], integers[2], integers[3]
    index = shifted(integers, 4)
    ghost_slots = shifted(index, 3 * slots)
    table = shifted(ghost_slots, ghosts)
    return MeshLayout(slots, ghosts, cells, samples, index, ghost_slots, table, shifted(table, cells * NEIGHBOURS))


@inline
def slot_index(mesh: Any, slot: int) -> Any:
    return float(mesh.index[3 * slot]), float(mesh.index[3 * slot + 1]), float(mesh.index[3 * slot + 2])


@inline
def load_slots(setup: Any, mesh: Any, state: Pointer, t: float, work: Pointer) -> int:
    """Fill `work`; returns how many values should be positive and are not."""
    numbers = setup.numbers
    for slot in range(mesh.slots):
        q = read_tuple(shifted(state, slot * VARIABLES), 1, setup.scales)
        write_tuple(shifted(work, slot * VALUES), 1, with_derived(numbers, q), ONE_A_VALUE)
    faults = 0
    for v in POSITIVE:
        for slot in range(mesh.slots):
            faults += work[slot * VALUES + v] <= 0
    for ghost in range(mesh.ghosts):
        slot = mesh.ghost_slots[ghost]
        q = read_tuple(shifted(state, slot * VARIABLES), 1, setup.scales)
        q = ghost_values(numbers, setup.geometry, q, slot_index(mesh, slot), t)
        write_tuple(shifted(work, slot * VALUES), 1, with_derived(numbers, q), ONE_A_VALUE)
    return faults


def mesh_rhs(state: Pointer, out: Pointer, t: float, integers: Pointer, constants: Pointer, work: Pointer) -> int:
    """The `RowFunction` of a `GridMesh`."""
    setup, mesh = unpack(constants), mesh_layout(integers)
    numbers, geometry, rates = setup.numbers, setup.geometry, shifted(work, mesh.slots * VALUES)
    faults = load_slots(setup, mesh, state, t, work)
    for cell in range(mesh.cells):
        neighbours = shifted(mesh.table, cell * NEIGHBOURS + NEIGHBOURS // 2)
        i, j, k = slot_index(mesh, neighbours[0] // VALUES)
        values = source_term(numbers, geometry, mesh_stencil(work, neighbours), i, j, k, t)
        if HAS_FLUX:
            values = mesh_divergence(numbers, geometry, work, neighbours, 0, (i, j, k), t, values)
        if HAS_FLUX and AXES > 1:
            values = mesh_divergence(numbers, geometry, work, neighbours, 1, (i, j, k), t, values)
        if HAS_FLUX and AXES > 2:
            values = mesh_divergence(numbers, geometry, work, neighbours, 2, (i, j, k), t, values)
        write_tuple(shifted(rates, cell * VARIABLES), 1, values, setup.inverse_scales)
    for sample in range(mesh.samples):
        out[sample] = rates[mesh.picks[sample]]
    return faults


def compile_mesh_rhs() -> Any:
    return c_kernel(mesh_rhs, SIGNATURE)
