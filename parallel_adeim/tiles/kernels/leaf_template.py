"""An explicit stage on the leaves, run by run. This is a template like `grid/kernels/physics_template.py`.

A run is copied into a *frame*, with the cells around it, its data, its derived values and its ghosts at the walls.
`physics` has the equations in the pool's precision. Ghost cells come from `exact`, which has them in double.
"""

import math
from collections import namedtuple
from typing import Any

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from ...core.arrays import Array, Pointer
from ...kernels.cache import inline, kernel
from ...kernels.pointers import FLUSH, fence, pointer, read_tuple, set_flushing, shifted, tuple_access, write_tuple
from ...kernels.simd import larger, largest, load_eight, masked, splat_eight, store, total
from ...kernels.stencil import Reach, planar_stencil_maker
from ..axes import (
    CELLS,
    CELLS_BEFORE,
    CENTRE,
    COLUMN,
    DETAIL,
    DISTANCE,
    FACE,
    INDEX,
    INVERSE,
    LOWER_WALL,
    MARGIN,
    SIDE,
    SPAN_FIELDS,
    UPPER_WALL,
    WIDTH,
)
from ..leaves import DETAIL_FIELDS, FIFTH, FIRST, HIGHEST, LONGEST_RUN, LOWEST, Layout
from ..tree import ALIKE, COARSER
from .predicted import Coarse, at_cell, at_face, read_cell, read_table

physics: Any = globals()["physics"]
exact: Any = globals()["exact"]
spec = physics.spec
precision = physics.precision
unpack = physics.unpack
unpack_exactly = exact.unpack
ghost_cell = exact.ghost_cell
with_derived = physics.with_derived
as_floats = physics.as_floats
as_derived = physics.as_derived
rhs = physics.rhs
flux = physics.flux
rate_near_wall: Any = getattr(globals()["walls"], "rate_near_wall", None)
is_near_wall = physics.is_near_wall
is_solid = physics.is_solid
is_clear = physics.is_clear

AXES = spec.axes
VARIABLES = spec.variables
DATA = spec.data
#: A frame has the values that pools hold of a cell, then the derived ones, and last the kind, which a pool holds too.
STORED = VARIABLES + DATA
KIND = physics.KIND
VALUES = KIND + spec.has_solid
GIVEN = spec.given
HAS_SOLID = spec.has_solid
HAS_DERIVED = spec.derived > 0
HAS_RHS = physics.HAS_RHS
#: What the walls add to f counts as a source.
HAS_SOURCE = HAS_RHS or HAS_SOLID
HAS_FLUX = physics.HAS_FLUX
IS_STRETCHED = physics.IS_STRETCHED
CAN_MEASURE = not spec.single
CENTRES = physics.CENTRES
POSITIVE = np.array(spec.positive, np.int64)
STENCIL_WIDTH = spec.widths[0]
ONE_A_VARIABLE = (1.0,) * VARIABLES
ONE_A_DATUM = (1.0,) * DATA
ONE_A_VALUE = (1.0,) * VALUES
ONE_A_KIND = (1.0,) * HAS_SOLID
OTHER_EXTRAS = (1.0,) * (spec.extras - GIVEN)
ZEROS = physics.ZEROS
NOT_DERIVED = (math.nan,) * spec.derived
FURTHER = physics.FURTHER
#: So many times a double's round-off is no change that a boundary condition has made.
ROUND_OFF = 2.0**-48

TILE = SIDE**AXES
FACE_CELLS = TILE // SIDE
AROUND = 3**AXES
#: A frame's strides, and the place of its run's first cell. A line has room for a tile before and two after the run.
LINE = SIDE * (LONGEST_RUN[AXES] + 3)
PLANE = LINE * (SIDE + 2 * MARGIN if AXES > 1 else 1)
VOLUME = PLANE * (SIDE + 2 * MARGIN if AXES > 2 else 1) + SIDE
STRIDES = (1, LINE, PLANE)
ORIGIN = SIDE + MARGIN * sum(STRIDES[1:AXES])
#: The scratch has a frame's values, then the source of each variable, and then its flux along each axis.
SOURCES = (spec.values if HAS_SOLID else VALUES) * VOLUME
FLUXES = SOURCES + VARIABLES * VOLUME
SCRATCH = FLUXES + AXES * VARIABLES * VOLUME

stencil = planar_stencil_maker(AXES, Reach(VALUES, STENCIL_WIDTH))
whole_stencil = planar_stencil_maker(AXES, spec.reach)
read_one = tuple_access("stored", 1)[0]
read_stored = tuple_access("stored", STORED)[0]
write_derived = tuple_access("derived", max(spec.derived, 1))[1]
write_rates = tuple_access("rate", VARIABLES)[1]

#: `first` and `count` are of leaves. The tuples over axes hold the run's cells, its first leaf's entries of `spans` and
#: of `roots`, and its first cell's column of the table.
Run = namedtuple("Run", "first count is_coarse cells spans roots columns table_stride")
Stage = namedtuple("Stage", "state base out data t numbers")


@inline
def run_of(layout: Layout, number: int) -> Any:
    first = layout.runs[number, 0]
    count = layout.runs[number, 1]
    x, y, z = layout.rows[first, 0], layout.rows[first, 1], layout.rows[first, 2]
    spans = pointer(layout.spans)
    roots = pointer(layout.roots)
    table = pointer(layout.table)
    a, b, c = shifted(spans, x * SPAN_FIELDS), shifted(spans, y * SPAN_FIELDS), shifted(spans, z * SPAN_FIELDS)
    last = shifted(a, (count - 1) * SPAN_FIELDS)
    cells = last[COLUMN] + last[CELLS] - a[COLUMN], b[CELLS], c[CELLS]
    by_axis = shifted(roots, x * SIDE), shifted(roots, y * SIDE), shifted(roots, z * SIDE)
    columns = shifted(table, a[COLUMN]), shifted(table, b[COLUMN]), shifted(table, c[COLUMN])
    return Run(first, count, layout.runs[number, 2] > 0, cells, (a, b, c), by_axis, columns, layout.table.shape[1])


@inline
def cells_of(run: Any, tile: int) -> int:
    """Along x."""
    cells: int = run.spans[0][tile * SPAN_FIELDS + CELLS]
    return cells


@inline
def entry(run: Any, row: int, axis: int, cell: int) -> Any:
    return read_table(shifted(run.columns[axis], row * run.table_stride + cell), 0)[0]


@inline
def inside(run: Any, axis: int, margin: int) -> tuple[int, int]:
    """The range of the frame's cells that lie within the walls."""
    margin *= axis < AXES
    is_last = run.spans[axis][(run.count - 1) * SPAN_FIELDS * (axis == 0) + UPPER_WALL]
    return 0 if run.spans[axis][LOWER_WALL] else -margin, run.cells[axis] + (0 if is_last else margin)


@inline
def piece(first: int, stop: int, number: int) -> tuple[int, int]:
    """One of two ranges that cover a given one with whole registers. They overlap, since a remainder would be slow."""
    whole = stop if stop - first < SIDE else stop - (stop - first) % SIDE
    return (first, whole) if number == 0 else (stop - SIDE if whole < stop else stop, stop)


@inline
def beyond(run: Any, axis: int, cell: int) -> tuple[int, int]:
    """Whether a frame's cell is in the tile before, in its own or in the next, as −1, 0 or 1; and where in that."""
    if cell < 0:
        return -1, cell + run.spans[axis][CELLS_BEFORE]
    return (1, cell - run.cells[axis]) if cell >= run.cells[axis] else (0, cell)


@inline
def copy_line(run: Any, around: Pointer, stage: Any, cell: int, line: Pointer) -> None:
    """Tile by tile, so that each overwrites the lanes that the one before has no cells for."""
    line = shifted(line, -run.spans[0][CELLS_BEFORE])
    for tile in range(-1, run.count + 1):
        own = min(max(tile, 0), run.count - 1)
        place = around[own * AROUND + tile - own]
        if place >= 0:
            for v in range(VARIABLES):
                store(line, v * VOLUME, load_eight(stage.state, (place * VARIABLES + v) * TILE + cell))
            for v in range(GIVEN):
                value = VARIABLES + v if v < DATA else KIND
                store(line, value * VOLUME, load_eight(stage.data, (place * GIVEN + v) * TILE + cell))
        line = shifted(line, run.spans[0][CELLS_BEFORE] if tile < 0 else cells_of(run, own))


@precision.inline
def derive_cells(numbers: Any, line: Pointer, first: int, stop: int) -> int:
    """Returns how many of their values should be positive and are not."""
    faults = 0
    for n in range(first, stop):
        if HAS_SOLID:  # noqa: SIM102 (numba drops a dead branch only if it stands alone)
            if is_solid(read_one(shifted(line, KIND * VOLUME + n), 0)[0]):
                if HAS_DERIVED:
                    write_derived(shifted(line, STORED * VOLUME + n), VOLUME, as_derived(NOT_DERIVED))
                continue
        stored = read_stored(shifted(line, n), VOLUME)
        values = with_derived(numbers, stored[:VARIABLES], stored[VARIABLES:], stored[:VARIABLES])
        if HAS_DERIVED:
            write_derived(shifted(line, STORED * VOLUME + n), VOLUME, values[STORED:])
        for v in range(POSITIVE.size):
            faults += not values[POSITIVE[v]] > 0
    return faults


@inline
def load_frame(numbers: Any, run: Any, around: Pointer, stage: Any, margin: int, frame: Pointer) -> int:
    """All but the ghosts at walls. Returns what `derive_cells` does."""
    i0, i1 = inside(run, 0, margin)
    j0, j1 = inside(run, 1, margin)
    k0, k1 = inside(run, 2, margin)
    for k in range(k0, k1):
        side_z, z = beyond(run, 2, k)
        for j in range(j0, j1):
            side_y, y = beyond(run, 1, j)
            middle = shifted(around, run.first * AROUND + AROUND // 2 + 3 * side_y + 9 * side_z)
            copy_line(run, middle, stage, (z * SIDE + y) * SIDE, shifted(frame, k * PLANE + j * LINE))
    faults = 0
    for k in range(k0, k1 if HAS_DERIVED or POSITIVE.size else k0):
        for j in range(j0, j1):
            for number in range(2):
                first, stop = piece(i0, i1, number)
                faults += derive_cells(numbers, shifted(frame, k * PLANE + j * LINE), first, stop)
    return faults


@inline
def mirrored(cell: int, first: int, stop: int) -> int:
    return 2 * first - 1 - cell if cell < first else 2 * stop - 1 - cell if cell >= stop else cell


@inline
def tile_at(run: Any, cell: int) -> int:
    tile = 0
    while tile + 1 < run.count and cell >= cells_of(run, tile):
        cell -= cells_of(run, tile)
        tile += 1
    return tile


@inline
def fill_ghost(
    setup: Any, run: Any, ghost: Any, source: Any, t: float, frame: Pointer, details: Pointer, measures: bool
) -> None:
    """If it `measures`, it applies the boundary condition once more.

    A reflection then gives back the cell, and a given value stays. Any other condition, such as one that adds a slope
    times the spacing, holds on the user's grid alone. What it adds counts as a detail, times the cells along an axis.
    """
    cell = shifted(frame, source[0] + source[1] * LINE + source[2] * PLANE)
    inner = read_tuple(cell, VOLUME, ONE_A_VARIABLE)
    data = read_tuple(shifted(cell, VARIABLES * VOLUME), VOLUME, ONE_A_DATUM)
    extras = data + read_tuple(shifted(cell, KIND * VOLUME), VOLUME, ONE_A_KIND) + OTHER_EXTRAS
    if IS_STRETCHED:
        for axis in range(AXES):
            if CENTRES[axis] >= 0:
                extras = tuple_setitem(extras, CENTRES[axis], np.float64(entry(run, CENTRE, axis, source[axis])))
    index = entry(run, INDEX, 0, ghost[0]), entry(run, INDEX, 1, ghost[1]), entry(run, INDEX, 2, ghost[2])
    q = inner
    for turn in range(1 + measures):
        values = ghost_cell(setup, q, extras, index, t)[:VALUES]
        if turn == 0:
            write_tuple(shifted(frame, ghost[0] + ghost[1] * LINE + ghost[2] * PLANE), VOLUME, values, ONE_A_VALUE)
            q = values[:VARIABLES]
            continue
        own = shifted(details, (run.first + tile_at(run, source[0])) * VALUES * DETAIL_FIELDS + FIFTH)
        for v in range(VARIABLES):
            added = min(abs(values[v] - inner[v]), abs(values[v] - q[v])) - ROUND_OFF * (abs(q[v]) + abs(inner[v]))
            own[v * DETAIL_FIELDS] = max(own[v * DETAIL_FIELDS], added * max(setup.geometry.cells))


@inline
def fill_walls(setup: Any, run: Any, margin: int, t: float, frame: Pointer, details: Pointer, measures: bool) -> None:
    i0, i1 = inside(run, 0, margin)
    j0, j1 = inside(run, 1, margin)
    k0, k1 = inside(run, 2, margin)
    nx, ny, nz = run.cells
    for k in range(-margin * (AXES > 2), nz + margin * (AXES > 2)):
        for j in range(-margin * (AXES > 1), ny + margin * (AXES > 1)):
            is_within = j0 <= j < j1 and k0 <= k < k1
            i = -margin
            while i < nx + margin:
                if is_within and i == i0:
                    i = i1
                    continue
                source = mirrored(i, i0, i1), mirrored(j, j0, j1), mirrored(k, k0, k1)
                fill_ghost(setup, run, (i, j, k), source, t, frame, details, measures)
                i += 1


@inline
def measure_value(run: Any, faces: Pointer, tile: int, start: int, value: Pointer, out: Pointer) -> None:
    """The details of one value in one tile, whose first cell is `start` of the run.

    Cells that are predicted from a coarser leaf stay out, since their error would pass for a detail.
    """
    cells = cells_of(run, tile), run.cells[1], run.cells[2]
    fifth = first = splat_eight(value, 0)
    highest = negated = splat_eight(value, -math.inf)
    for axis in range(AXES):
        stride = STRIDES[axis]
        low = MARGIN - 1 if faces[2 * axis] == COARSER else 0
        high = cells[axis] - (MARGIN if faces[2 * axis + 1] == COARSER else 0)
        lanes = (low, high) if axis == 0 else (0, cells[0])
        for k in range(low if axis == 2 else 0, high if axis == 2 else cells[2]):
            for j in range(low if axis == 1 else 0, high if axis == 1 else cells[1]):
                line = shifted(value, k * PLANE + j * LINE)
                weights = shifted(run.columns[axis], DETAIL * run.table_stride + (start, j, k)[axis])
                detail = splat_eight(value, 0)
                for n in range(5):
                    row = n * run.table_stride
                    weight = load_eight(weights, row) if axis == 0 else splat_eight(value, weights[row])
                    detail += weight * (load_eight(line, (n - 1) * stride) - load_eight(line, (n - 2) * stride))
                own = load_eight(line, 0)
                fifth = larger(masked(abs(detail), lanes[0], lanes[1], 0), fifth)
                step = larger(abs(load_eight(line, stride) - own), abs(own - load_eight(line, -stride)))
                first = larger(masked(step, lanes[0], lanes[1], 0), first)
                highest = larger(masked(own, 0, cells[0], -math.inf), highest)
                negated = larger(masked(splat_eight(value, 0) - own, 0, cells[0], -math.inf), negated)
    out[FIFTH] = max(out[FIFTH], largest(fifth))
    out[FIRST] = largest(first)
    out[LOWEST] = -largest(negated)
    out[HIGHEST] = largest(highest)


@inline
def measure_run(run: Any, faces: Pointer, frame: Pointer, details: Pointer) -> None:
    start = 0
    for tile in range(run.count):
        leaf = run.first + tile
        for v in range(VALUES):
            out = shifted(details, (leaf * VALUES + v) * DETAIL_FIELDS)
            measure_value(run, shifted(faces, 2 * AXES * leaf), tile, start, shifted(frame, v * VOLUME + start), out)
        start += cells_of(run, tile)


@inline
def at_fine_cell(coarse: Coarse, axis: int) -> Any:
    return stencil(coarse.cell, coarse.strides)


@inline
def coordinates(run: Any, index: Any, face: int, at_centre: int, at_face: int) -> Any:
    """x or h, by their rows of the table."""
    x = entry(run, at_face if face == 0 else at_centre, 0, index[0])
    y = entry(run, at_face if face == 1 else at_centre, 1, index[1])
    z = entry(run, at_face if face == 2 else at_centre, 2, index[2])
    return (x, y, z)[:AXES]


@precision.inline
def flux_term(numbers: Any, q: Any, axis: int, x: Any, h: Any, t: float) -> Any:
    if HAS_FLUX:
        return as_floats(flux(numbers, q, axis, x, h, t))
    return as_floats(ZEROS)


@precision.inline
def source_term(numbers: Any, q: Any, axis: int, x: Any, h: Any, t: float) -> Any:
    if HAS_RHS:
        return as_floats(rhs(numbers, q, x, h, t))
    return as_floats(ZEROS)


def line_of(term: Any, stencil_at: Any) -> Any:
    """The loop of one term over a line of the frame. For the source, its `axis` is −1."""

    def evaluate_line(numbers: Any, run: Any, axis: int, j: int, k: int, t: float, frame: Pointer) -> None:
        line = shifted(frame, k * PLANE + j * LINE)
        out = shifted(line, FLUXES + axis * VARIABLES * VOLUME)
        for number in range(2):
            first, stop = piece(-(axis == 0), run.cells[0], number)
            for n in range(first, stop):
                if HAS_SOLID:
                    kind = shifted(line, KIND * VOLUME + n)
                    beyond = shifted(kind, STRIDES[axis] if axis >= 0 else 0)
                    if not is_clear(min(read_cell(kind, 0)[0], read_cell(beyond, 0)[0])):
                        write_rates(shifted(out, n), VOLUME, as_floats(ZEROS))
                        continue
                columns = shifted(run.columns[0], n), shifted(run.columns[1], j), shifted(run.columns[2], k)
                cell = Coarse(shifted(line, n), (VOLUME,) + STRIDES, columns, run.table_stride, VALUES, STENCIL_WIDTH)
                x = coordinates(run, (n, j, k), axis, CENTRE, FACE)
                h = coordinates(run, (n, j, k), axis, WIDTH, DISTANCE)
                write_rates(shifted(out, n), VOLUME, term(numbers, stencil_at(cell, axis), axis, x, h, t))

    evaluate_line.__qualname__ = f"{term.__name__}_{stencil_at.__name__}"
    return inline(evaluate_line)


fine_fluxes = line_of(flux_term, at_fine_cell)
fine_sources = line_of(source_term, at_fine_cell)
coarse_fluxes = line_of(flux_term, at_face)
coarse_sources = line_of(source_term, at_cell)


@inline
def line_fluxes(numbers: Any, run: Any, axis: int, j: int, k: int, t: float, frame: Pointer) -> None:
    if run.is_coarse:
        coarse_fluxes(numbers, run, axis, j, k, t, frame)
    else:
        fine_fluxes(numbers, run, axis, j, k, t, frame)


@inline
def fill_stretching(run: Any, frame: Pointer) -> None:
    """Give the frame the centres and the widths that a cell of the user's grid has among its values."""
    for axis in range(AXES):
        if CENTRES[axis] < 0:
            continue
        centres = shifted(frame, (FURTHER + CENTRES[axis]) * VOLUME)
        for k in range(-MARGIN * (AXES > 2), run.cells[2] + MARGIN * (AXES > 2)):
            for j in range(-MARGIN * (AXES > 1), run.cells[1] + MARGIN * (AXES > 1)):
                for i in range(-MARGIN, run.cells[0] + MARGIN):
                    centres[k * PLANE + j * LINE + i] = entry(run, CENTRE, axis, (i, j, k)[axis])
                    centres[k * PLANE + j * LINE + i + VOLUME] = entry(run, WIDTH, axis, (i, j, k)[axis])


@inline
def wall_sources(constants: Pointer, run: Any, j: int, k: int, t: float, frame: Pointer) -> None:
    """For a line's cells near a wall. Those are always the user's own."""
    line = shifted(frame, k * PLANE + j * LINE)
    fence()
    for n in range(run.cells[0]):
        if is_near_wall(line[KIND * VOLUME + n]):
            x, y, z = entry(run, INDEX, 0, n), entry(run, INDEX, 1, j), entry(run, INDEX, 2, k)
            q = whole_stencil(shifted(line, n), (VOLUME,) + STRIDES)
            rate = rate_near_wall(constants, q, (np.float64(x), np.float64(y), np.float64(z)), t, False)
            write_tuple(shifted(line, SOURCES + n), VOLUME, rate, ONE_A_VARIABLE)
    fence()


@inline
def update_line(run: Any, stage: Any, j: int, k: int, frame: Pointer) -> float:
    """Write a line of `out` from its sources and fluxes. Returns the weighted square of its change."""
    numbers = stage.numbers
    same, pull, weight = splat_eight(frame, numbers[0]), splat_eight(frame, numbers[1]), splat_eight(frame, numbers[2])
    along_y = splat_eight(frame, entry(run, INVERSE, 1, j))
    along_z = splat_eight(frame, entry(run, INVERSE, 2, k))
    across = splat_eight(frame, run.roots[1][j] * run.roots[2][k])
    squares = splat_eight(frame, 0)
    start = 0
    for tile in range(run.count):
        cells = cells_of(run, tile)
        along_x = load_eight(run.columns[0], INVERSE * run.table_stride + start)
        roots = load_eight(run.roots[0], tile * SIDE) * across
        for v in range(VARIABLES):
            here = shifted(frame, v * VOLUME + k * PLANE + j * LINE + start)
            rate = load_eight(here, SOURCES) if HAS_SOURCE else splat_eight(frame, 0)
            for axis in range(AXES if HAS_FLUX else 0):
                upper = FLUXES + axis * VARIABLES * VOLUME
                inflow = load_eight(here, upper - STRIDES[axis]) - load_eight(here, upper)
                rate += (along_x if axis == 0 else along_y if axis == 1 else along_z) * inflow
            place = ((run.first + tile) * VARIABLES + v) * TILE + (k * SIDE + j) * SIDE
            own = load_eight(stage.state, place)
            change = masked(weight * rate + pull * (load_eight(stage.base, place) - own), 0, cells, 0)
            store(stage.out, place, same * own + change)
            weighted = change * roots * splat_eight(frame, numbers[3 + v])
            squares += weighted * weighted
        start += cells
    return float(total(squares))


@inline
def keep_fluxes(run: Any, faces: Pointer, frame: Pointer, kept: Pointer) -> None:
    """Those through the faces at which the level changes."""
    start = 0
    for tile in range(run.count):
        cells = cells_of(run, tile), run.cells[1], run.cells[2]
        for face in range(2 * AXES):
            number = (run.first + tile) * 2 * AXES + face
            if faces[number] == ALIKE:
                continue
            axis, side = divmod(face, 2)
            first = 1 if axis == 0 else 0  # the two axes along the face
            second = 1 if axis == 2 else 2
            layer = FLUXES + axis * VARIABLES * VOLUME + start + (side * cells[axis] - 1) * STRIDES[axis]
            for v in range(VARIABLES):
                source = shifted(frame, layer + v * VOLUME)
                target = shifted(kept, (number * VARIABLES + v) * FACE_CELLS)
                for b in range(cells[second]):
                    for a in range(cells[first]):
                        target[b * SIDE + a] = source[a * STRIDES[first] + b * STRIDES[second]]
        start += cells[0]


@inline
def all_runs(layout: Layout, stage: Any, constants: Array, details: Array) -> float:
    numbers = unpack(pointer(constants)).numbers
    exact_setup = unpack_exactly(pointer(constants))
    frame = shifted(pointer(layout.scratch), ORIGIN)
    faces = pointer(layout.faces)
    measures = CAN_MEASURE and details.size > 0
    t = stage.t
    change = 0.0
    for number in range(len(layout.runs)):
        run = run_of(layout, number)
        margin = MARGIN if run.is_coarse or measures else STENCIL_WIDTH
        fence()
        if load_frame(numbers, run, pointer(layout.around), stage, margin, frame):
            return math.nan
        fence()
        fill_walls(exact_setup, run, margin, t, frame, pointer(details), measures)
        if HAS_SOLID and IS_STRETCHED:
            fill_stretching(run, frame)
        if CAN_MEASURE:  # noqa: SIM102 (numba drops a dead branch only if it stands alone)
            if measures:
                measure_run(run, faces, frame, pointer(details))
        for k in range(-(HAS_FLUX and AXES > 2), run.cells[2]):
            for j in range(-(HAS_FLUX and AXES > 1), run.cells[1]):
                if HAS_FLUX and min(j, k) >= 0:
                    line_fluxes(numbers, run, 0, j, k, t, frame)
                if HAS_FLUX and AXES > 1 and k >= 0:
                    line_fluxes(numbers, run, 1, j, k, t, frame)
                if HAS_FLUX and AXES > 2 and j >= 0:
                    line_fluxes(numbers, run, 2, j, k, t, frame)
                if min(j, k) < 0:
                    continue
                if HAS_RHS and run.is_coarse:
                    coarse_sources(numbers, run, -1, j, k, t, frame)
                elif HAS_SOURCE:
                    fine_sources(numbers, run, -1, j, k, t, frame)
                if HAS_SOLID:
                    wall_sources(pointer(constants), run, j, k, t, frame)
                change += update_line(run, stage, j, k, frame)
        if HAS_FLUX:
            keep_fluxes(run, faces, frame, pointer(layout.fluxes))
    return change


@kernel
def take_stage(
    layout: Layout, state: Array, base: Array, out: Array, t: float, numbers: Array, constants: Array, details: Array
) -> float:
    """out = same·state + d, where d = pull·(base − state) + rate·f(state, t). Returns ‖weights·d‖², or NaN.

    `numbers` holds same, pull, rate and the variables' weights. `details` is filled, unless it is empty.
    """
    stage = Stage(pointer(state), pointer(base), pointer(out), pointer(layout.data), t, pointer(numbers))
    flushing = set_flushing(FLUSH)
    try:
        change: float = all_runs(layout, stage, constants, details)
    except Exception:  # of the problem's own; the user's grid then finds it again, and names it
        change = math.nan
    set_flushing(flushing)
    return change
