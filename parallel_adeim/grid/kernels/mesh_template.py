"""f on a sample mesh. This is a template like `physics_template.py`."""

from collections import namedtuple
from typing import Any

import numpy as np

from ...core.arrays import Pointer
from ...kernels.cache import c_kernel, inline
from ...kernels.pointers import SIGNATURE, shifted, write_tuple
from ...kernels.stencil import stencil_maker

physics: Any = globals()["physics"]
spec = physics.spec
unpack = physics.unpack
cell_of = physics.cell_of
ghost_cell = physics.ghost_cell
physical = physics.physical
extras_of = physics.extras_of
width = physics.width
volume_weighted = physics.volume_weighted
source_term = physics.source_term
upper_flux = physics.upper_flux
plus_difference = physics.plus_difference
rate_near_wall: Any = getattr(globals()["walls"], "rate_near_wall", None)
is_near_wall = physics.is_near_wall
is_solid = physics.is_solid
AXES = spec.axes
HAS_SOLID = spec.has_solid
KIND = physics.KIND
ZEROS = physics.ZEROS
VARIABLES = spec.variables
VALUES = spec.values
HAS_FLUX = physics.HAS_FLUX
POSITIVE = np.array(spec.positive, np.int64)
ONE_A_VALUE = (1.0,) * VALUES
SPAN = 2 * spec.widths[0] + 1
NEIGHBOURS = SPAN**AXES
mesh_stencil = stencil_maker((1, 1, SPAN, SPAN**2)[: AXES + 1], spec.reach, tabled=True)

MeshLayout = namedtuple("MeshLayout", "slots ghosts cells samples index ghost_slots table picks")


@inline
def mesh_divergence(
    numbers: Any, geometry: Any, work: Pointer, neighbours: Pointer, axis: int, index: Any, t: float, values: Any
) -> Any:
    """`values` plus what flows in and out along one axis."""
    i, j, k = index
    behind = mesh_stencil(work, shifted(neighbours, -(1, SPAN, SPAN * SPAN)[axis]))
    lower = upper_flux(numbers, geometry, behind, axis, i - (axis == 0), j - (axis == 1), k - (axis == 2), t)
    upper = upper_flux(numbers, geometry, mesh_stencil(work, neighbours), axis, i, j, k, t)
    return plus_difference(values, 1 / width(geometry, mesh_stencil(work, neighbours), axis), lower, upper)


@inline
def mesh_rate(setup: Any, work: Pointer, neighbours: Pointer, index: Any, t: float) -> Any:
    q = mesh_stencil(work, neighbours)
    if HAS_SOLID:
        if is_near_wall(work[neighbours[0] + KIND]):
            return rate_near_wall(setup.constants, q, index, t, True)
        if is_solid(work[neighbours[0] + KIND]):
            return ZEROS
    numbers = setup.numbers
    geometry = setup.geometry
    values = source_term(numbers, geometry, q, index[0], index[1], index[2], t)
    if HAS_FLUX:
        values = mesh_divergence(numbers, geometry, work, neighbours, 0, index, t, values)
    if HAS_FLUX and AXES > 1:
        values = mesh_divergence(numbers, geometry, work, neighbours, 1, index, t, values)
    if HAS_FLUX and AXES > 2:
        values = mesh_divergence(numbers, geometry, work, neighbours, 2, index, t, values)
    return values


@inline
def mesh_layout(integers: Pointer) -> Any:
    """Four counts; then each slot's index in the grid, the ghost slots, for each evaluated cell where in `work` each
    neighbour is, and for each sampled row its place among the evaluated cells' rows.
    """
    slots = integers[0]
    ghosts = integers[1]
    cells = integers[2]
    samples = integers[3]
    index = shifted(integers, 4)
    ghost_slots = shifted(index, 3 * slots)
    table = shifted(ghost_slots, ghosts)
    return MeshLayout(slots, ghosts, cells, samples, index, ghost_slots, table, shifted(table, cells * NEIGHBOURS))


@inline
def slot_index(mesh: Any, slot: int) -> Any:
    return float(mesh.index[3 * slot]), float(mesh.index[3 * slot + 1]), float(mesh.index[3 * slot + 2])


@inline
def load_slots(setup: Any, mesh: Any, state: Pointer, t: float, work: Pointer) -> int:
    """Fill `work`, whose end holds the slots' extras. Counts values that should be positive and are not."""
    extras = shifted(work, mesh.slots * VALUES + mesh.cells * VARIABLES)
    for slot in range(mesh.slots):
        values = cell_of(setup, shifted(state, slot * VARIABLES), 1, extras_of(extras, slot))
        write_tuple(shifted(work, slot * VALUES), 1, values, ONE_A_VALUE)
    faults = 0
    for v in POSITIVE:
        for slot in range(mesh.slots):
            faults += work[slot * VALUES + v] <= 0
    for ghost in range(mesh.ghosts):
        slot = mesh.ghost_slots[ghost]
        own = extras_of(extras, slot)
        q = physical(setup, shifted(state, slot * VARIABLES), 1, own)
        write_tuple(shifted(work, slot * VALUES), 1, ghost_cell(setup, q, own, slot_index(mesh, slot), t), ONE_A_VALUE)
    return faults


@inline
def mesh_rates(state: Pointer, out: Pointer, t: float, integers: Pointer, constants: Pointer, work: Pointer) -> int:
    setup = unpack(constants)
    mesh = mesh_layout(integers)
    rates = shifted(work, mesh.slots * VALUES)
    faults = load_slots(setup, mesh, state, t, work)
    for cell in range(mesh.cells):
        neighbours = shifted(mesh.table, cell * NEIGHBOURS + NEIGHBOURS // 2)
        values = mesh_rate(setup, work, neighbours, slot_index(mesh, neighbours[0] // VALUES), t)
        values = volume_weighted(values, mesh_stencil(work, neighbours))
        write_tuple(shifted(rates, cell * VARIABLES), 1, values, setup.inverse_scales)
    for sample in range(mesh.samples):
        out[sample] = rates[mesh.picks[sample]]
    return faults


def mesh_rhs(state: Pointer, out: Pointer, t: float, integers: Pointer, constants: Pointer, work: Pointer) -> int:
    """The `RowFunction` of a `GridMesh`. A C function cannot raise, so a state at which the problem does is invalid."""
    try:
        faults: int = mesh_rates(state, out, t, integers, constants, work)
    except Exception:
        return 1
    return faults


compiled = c_kernel(mesh_rhs, SIGNATURE)
