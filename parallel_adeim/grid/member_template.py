"""Kernels for the fields of many members at once. This is a template like `physics_template.py`."""

from typing import Any

import numpy as np

from ..common.arrays import Array, Pointer
from ..compiled.cache import inline, kernel
from ..compiled.pointers import pointer, shifted, stack_doubles, stack_like, write_tuple
from ..linalg.blocks import BLOCK, COLUMNS_AT_ONCE, STRIDE, multiply_block

physics: Any = globals()["physics"]
spec, unpack, cell_of, extras_of = physics.spec, physics.unpack, physics.cell_of, physics.extras_of
VARIABLES, VALUES, POSITIVE = spec.variables, spec.values, np.array(spec.positive, np.int64)
ONE_A_VALUE = (1.0,) * VALUES
LIFTED_STRIDE = COLUMNS_AT_ONCE * STRIDE
KEPT = np.array(globals()["kept"], np.int64)
LIFTED, ROOM = VARIABLES * LIFTED_STRIDE, max(KEPT.size, 1) * STRIDE


@kernel
def member_values(states: Array, constants: Array, extras: Array, out: Array) -> None:
    """All values of some cells, in physical units. A member has a row in each array, but all share `extras`."""
    for n in range(len(states)):
        setup = unpack(shifted(pointer(constants), n * constants.shape[1]))
        for cell in range(out.shape[1]):
            state = shifted(pointer(states), n * states.shape[1] + cell * VARIABLES)
            values = cell_of(setup, state, 1, extras_of(pointer(extras), cell % len(extras)))
            write_tuple(shifted(pointer(out), (n * out.shape[1] + cell) * VALUES), 1, values, ONE_A_VALUE)


@inline
def begin_with(
    lifted: Pointer, constants: Pointer, extras: Pointer, first: Pointer, sums: Pointer, squares: Pointer
) -> None:
    setup = unpack(constants)
    for i in range(BLOCK):
        everything = cell_of(setup, shifted(lifted, i), LIFTED_STRIDE, extras_of(extras, i))
        for k in range(KEPT.size):
            first[k * STRIDE + i], sums[k * STRIDE + i], squares[k * STRIDE + i] = everything[KEPT[k]], 0.0, 0.0


@inline
def add_member(
    lifted: Pointer, constants: Pointer, extras: Pointer, first: Pointer, sums: Pointer, squares: Pointer
) -> int:
    """Add one member's derived values on a block. Returns how many of its values should be positive and are not."""
    setup, faults = unpack(constants), 0
    for i in range(BLOCK):
        everything = cell_of(setup, shifted(lifted, i), LIFTED_STRIDE, extras_of(extras, i))
        for k in range(KEPT.size):
            deviation = everything[KEPT[k]] - first[k * STRIDE + i]
            sums[k * STRIDE + i] += deviation
            squares[k * STRIDE + i] += deviation * deviation
        for k in range(POSITIVE.size):
            faults += not everything[POSITIVE[k]] > 0
    return faults


@kernel
def block_moments(basis: Array, weights: Array, constants: Array, extras: Array, out: Array, faults: Array) -> None:
    """Over all members, the mean and the sum of squared deviations of the derived values that are `KEPT`.

    `basis` is shaped (blocks, variables, vectors, BLOCK), `weights` (groups, vectors, COLUMNS_AT_ONCE) and `out`
    (blocks, 2, kept, BLOCK). Sums are of differences from the first member, which loses no digits. Members are lifted
    in the precision of `basis` and `weights`.
    """
    lifted, first = stack_like(LIFTED, basis), stack_doubles(ROOM)
    sums, squares = stack_doubles(ROOM), stack_doubles(ROOM)
    vectors, count = basis.shape[2], len(constants)
    for block in range(len(basis)):
        ours = shifted(pointer(extras), block * BLOCK * extras.shape[1])
        for n in range(count):
            if n % COLUMNS_AT_ONCE == 0:
                for v in range(VARIABLES):
                    rows = shifted(pointer(basis), (block * VARIABLES + v) * vectors * BLOCK)
                    group = shifted(pointer(weights), n * vectors)
                    multiply_block(rows, BLOCK, vectors, group, shifted(lifted, v * LIFTED_STRIDE))
            if n == 0:
                begin_with(lifted, pointer(constants), ours, first, sums, squares)
            own = shifted(pointer(constants), n * constants.shape[1])
            faults[n] += add_member(shifted(lifted, n % COLUMNS_AT_ONCE * STRIDE), own, ours, first, sums, squares)
        for k in range(KEPT.size):
            for i in range(BLOCK):
                total = sums[k * STRIDE + i]
                out[block, 0, k, i] = first[k * STRIDE + i] + total / count
                out[block, 1, k, i] = squares[k * STRIDE + i] - total * total / count
