"""f on all rows of a state, tile by tile. This is a template like `physics_template.py`.

The state is stored cell by cell and divided by the scales. The kernel converts it to physical units, adds the
derived values and fills the ghost cells in a scratch buffer, which the problem's `rhs` then reads.
"""

from collections import namedtuple
from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from ..common.arrays import Array, Pointer
from ..compiled.cache import inline, inline_sum, kernel
from ..compiled.pointers import pointer, read_tuple, shifted, stack_doubles, write_tuple
from ..compiled.simd import prefetch
from ..compiled.stencil import stencil_maker
from .kernels import LINE_MARGIN
from .tiling import Box, Ghost, Tile, Tiling

physics: Any = globals()["physics"]
spec, unpack, with_derived, ghost_cell = physics.spec, physics.unpack, physics.with_derived, physics.ghost_cell
upper_flux, cell_rate = physics.upper_flux, physics.cell_rate
AXES, VARIABLES, HAS_FLUX = spec.axes, spec.variables, physics.HAS_FLUX
POSITIVE = np.array(spec.positive, np.int64)
WX, WY, WZ = spec.widths
LINE, PLANE, VOLUME = spec.tile_strides
LINE_CELLS = spec.tile[0]
LINE_ROWS = LINE_CELLS * VARIABLES
CHUNK = 16  # cells between two bursts of prefetches, which the processor can keep in flight
CACHE_LINE = 8  # doubles
ONE_A_VARIABLE, ONE_A_VALUE = (1.0,) * VARIABLES, (1.0,) * spec.values
tile_stencil = stencil_maker((VOLUME, 1, LINE, PLANE)[: AXES + 1], tabled=False)
BOX_FIELDS, TILE_FIELDS, GHOST_FIELDS = (len(kind._fields) for kind in (Box, Tile, Ghost))

Vectors = namedtuple("Vectors", "state base out")


@inline
def line_rates(
    setup: Any, line: Pointer, cells: Any, first: Any, t: float, west: Any, south: Pointer, out: Pointer
) -> Any:
    """f, scaled, for a range of a line's cells.

    `west` and `south` hold the fluxes into these cells. Those out of them are returned and stored in their place.
    """
    i, j, k = first
    for n in range(cells[0], cells[1]):
        q, below = tile_stencil(shifted(line, n)), tile_stencil(shifted(line, n - PLANE))
        entering = read_tuple(shifted(south, n), LINE_CELLS, ONE_A_VARIABLE)
        rate, west, north = cell_rate(setup, q, below, (i + n, j, k), t, west, entering)
        if HAS_FLUX and AXES > 1:
            write_tuple(shifted(south, n), LINE_CELLS, north, ONE_A_VARIABLE)
        write_tuple(shifted(out, n * VARIABLES), 1, rate, setup.inverse_scales)
    return west


@inline
def load_ghosts(setup: Any, ghosts: Array, tile: Any, state: Pointer, halo: Pointer, origin: Pointer, t: float) -> None:
    for g in range(tile.ghost0, tile.ghost1):
        ghost = Ghost(*to_fixed_tuple(ghosts[g], GHOST_FIELDS))
        source = shifted(state, ghost.source * VARIABLES)
        if ghost.source < 0:
            source = shifted(halo, ~ghost.source * VARIABLES)
        values = ghost_cell(setup, read_tuple(source, 1, setup.scales), ghost, t)
        write_tuple(shifted(origin, ghost.place), VOLUME, values, ONE_A_VALUE)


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
    # A base that is `out` gets a loop of its own: one that read it beside the others would not vectorise.
    (of_base, of_state, of_rate), is_in_place = weights, base.ctypes.data == out.ctypes.data
    weights = (0.0, of_state, 1.0) if is_in_place else weights
    vectors = Vectors(pointer(state), pointer(state) if is_in_place else pointer(base), pointer(out))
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
                    row = row_of(box, tile.i0, j, k)
                    for i in range(count if is_in_place else 0):
                        rate[i] = of_rate * rate[i] + of_base * vectors.out[row + i]
                    change += combine_line(rate, vectors, row, count, weights)
    return np.nan if faults else change


@kernel
def cell_values(state: Array, which: int, constants: Array, out: Array) -> None:
    """Variable or derived value number `which` of every cell, in physical units."""
    numbers, _, scales, _ = unpack(pointer(constants))
    for cell in range(out.size):
        out[cell] = with_derived(numbers, read_tuple(shifted(pointer(state), cell * VARIABLES), 1, scales))[which]
