"""Kernels for many members at once. This is a template like `grid/kernels/physics_template.py`.

A member has a row in `states` and in `constants`. It has one in `extras` too, unless that has one for all.
"""

from typing import Any

import numpy as np

from ...core.arrays import Array, Pointer
from ...kernels.cache import inline, kernel
from ...kernels.pointers import pointer, shifted, stack_doubles, write_tuple
from ..patches import Patches, of_member

physics: Any = globals()["physics"]
integrate = globals()["patches"].integrate
spec = physics.spec
unpack = physics.unpack
cell_of = physics.cell_of
extras_of = physics.extras_of
is_solid = physics.is_solid
HAS_SOLID = spec.has_solid
KIND = physics.KIND
VARIABLES = spec.variables
VALUES = spec.values
EXTRAS = spec.extras
POSITIVE = np.array(spec.positive, np.int64)
KEPT = np.array(globals()["kept"], np.int64)
ONE_A_VALUE = (1.0,) * VALUES
#: Cells whose sums stay in the nearest cache.
CELLS = 128
#: The doubles from one value's sums to the next one's.
STRIDE = 136
ROOM = KEPT.size * STRIDE


@kernel
def values(states: Array, constants: Array, extras: Array, out: Array) -> None:
    """All values of some cells, in physical units. Further cells of a state begin again at the first `extras`."""
    for n in range(len(states)):
        own = shifted(pointer(extras), n % len(extras) * extras.shape[1] * EXTRAS)
        setup = unpack(shifted(pointer(constants), n * constants.shape[1]))
        for cell in range(out.shape[1]):
            state = shifted(pointer(states), n * states.shape[1] + cell * VARIABLES)
            everything = cell_of(setup, state, 1, extras_of(own, cell % extras.shape[1]))
            write_tuple(shifted(pointer(out), (n * out.shape[1] + cell) * VALUES), 1, everything, ONE_A_VALUE)


@kernel
def integrals(states: Array, t: float, patches: Patches, extras: Array, constants: Array, out: Array) -> None:
    """Add the integrals of members whose whole grid is on this rank."""
    for n in range(len(states)):
        integrate(states[n], t, states[n], of_member(patches, extras, n), constants[n], out[n])


@inline
def add_member(state: Pointer, stride: int, count: int, setup: Any, extras: Pointer, sums: Any, is_first: bool) -> int:
    """Returns how many of its values should be positive and are not."""
    first, total, squares = sums
    if is_first:
        for i in range(count):
            everything = cell_of(setup, shifted(state, i), stride, extras_of(extras, i))
            for k in range(KEPT.size):
                first[k * STRIDE + i] = everything[KEPT[k]]
                total[k * STRIDE + i] = squares[k * STRIDE + i] = 0.0
    faults = 0
    for i in range(count):
        everything = cell_of(setup, shifted(state, i), stride, extras_of(extras, i))
        for k in range(KEPT.size):
            deviation = everything[KEPT[k]] - first[k * STRIDE + i]
            total[k * STRIDE + i] += deviation
            squares[k * STRIDE + i] += deviation * deviation
        if HAS_SOLID:  # noqa: SIM102 (numba drops a dead branch only if it stands alone)
            if is_solid(everything[KIND]):
                continue
        for k in range(POSITIVE.size):
            faults += not everything[POSITIVE[k]] > 0
    return faults


@kernel
def moments(states: Array, constants: Array, extras: Array, out: Array, faults: Array) -> None:
    """Over the members, the mean and the sum of squared deviations of the values that are `KEPT`.

    `states` is shaped (members, variables, cells) and `out` (2, kept, cells). Sums are of differences from the first
    member, which loses no digits.
    """
    sums = stack_doubles(ROOM), stack_doubles(ROOM), stack_doubles(ROOM)
    first, total, squares = sums
    members, _, cells = states.shape
    for start in range(0, cells, CELLS):
        count = min(CELLS, cells - start)
        for n in range(members):
            state = shifted(pointer(states), n * VARIABLES * cells + start)
            setup = unpack(shifted(pointer(constants), n * constants.shape[1]))
            own = shifted(pointer(extras), (n % len(extras) * cells + start) * EXTRAS)
            faults[n] += add_member(state, cells, count, setup, own, sums, n == 0)
        for k in range(KEPT.size):
            for i in range(count):
                shift = total[k * STRIDE + i] / members
                out[0, k, start + i] = first[k * STRIDE + i] + shift
                out[1, k, start + i] = squares[k * STRIDE + i] - shift * shift * members
