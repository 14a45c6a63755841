"""Kernels for the fields of many members at once. This is a template like `physics_template.py`."""

from typing import Any

import numpy as np

from ..common.arrays import Array, Pointer
from ..compiled.cache import inline, kernel
from ..compiled.pointers import pointer, read_tuple, shifted, stack_doubles, stack_like, write_tuple
from ..linalg.blocks import BLOCK, COLUMNS_AT_ONCE, STRIDE, multiply_block

physics: Any = globals()["physics"]
spec, unpack, with_derived = physics.spec, physics.unpack, physics.with_derived
VARIABLES, VALUES, POSITIVE = spec.variables, spec.values, np.array(spec.positive, np.int64)
ONE_A_VALUE = (1.0,) * VALUES
LIFTED_STRIDE = COLUMNS_AT_ONCE * STRIDE
KEPT = np.array(globals()["kept"], np.int64)
LIFTED, ROOM = VARIABLES * LIFTED_STRIDE, max(KEPT.size, 1) * STRIDE


@kernel
def member_values(states: Array, constants: Array, out: Array) -> None:
    """The variables and derived values of some cells, in physical units. Each member has a row in all three."""
    for n in range(len(states)):
        setup = unpack(shifted(pointer(constants), n * constants.shape[1]))
        for cell in range(out.shape[1]):
            q = read_tuple(shifted(pointer(states), n * states.shape[1] + cell * VARIABLES), 1, setup.scales)
            place = shifted(pointer(out), (n * out.shape[1] + cell) * VALUES)
            write_tuple(place, 1, with_derived(setup.numbers, q), ONE_A_VALUE)


@inline
def cell_of(lifted: Pointer, i: int, setup: Any) -> Any:
    return with_derived(setup.numbers, read_tuple(shifted(lifted, i), LIFTED_STRIDE, setup.scales))


@inline
def begin_with(lifted: Pointer, constants: Pointer, first: Pointer, sums: Pointer, squares: Pointer) -> None:
    setup = unpack(constants)
    for i in range(BLOCK):
        everything = cell_of(lifted, i, setup)
        for k in range(KEPT.size):
            first[k * STRIDE + i], sums[k * STRIDE + i], squares[k * STRIDE + i] = everything[KEPT[k]], 0.0, 0.0


@inline
def add_member(lifted: Pointer, constants: Pointer, first: Pointer, sums: Pointer, squares: Pointer) -> int:
    """Add one member's derived values on a block. Returns how many of its values should be positive and are not."""
    setup, faults = unpack(constants), 0
    for i in range(BLOCK):
        everything = cell_of(lifted, i, setup)
        for k in range(KEPT.size):
            deviation = everything[KEPT[k]] - first[k * STRIDE + i]
            sums[k * STRIDE + i] += deviation
            squares[k * STRIDE + i] += deviation * deviation
        for k in range(POSITIVE.size):
            faults += not everything[POSITIVE[k]] > 0
    return faults


@kernel
def block_moments(basis: Array, weights: Array, constants: Array, out: Array, faults: Array) -> None:
    """Over all members, the mean and the sum of squared deviations of the derived values that are `KEPT`.

    `basis` is shaped (blocks, variables, vectors, BLOCK), `weights` (groups, vectors, COLUMNS_AT_ONCE) and `out`
    (blocks, 2, kept, BLOCK). Sums are of differences from the first member, which loses no digits. Members are lifted
    in the precision of `basis` and `weights`.
    """
    lifted, first = stack_like(LIFTED, basis), stack_doubles(ROOM)
    sums, squares = stack_doubles(ROOM), stack_doubles(ROOM)
    vectors, count = basis.shape[2], len(constants)
    for block in range(len(basis)):
        for n in range(count):
            if n % COLUMNS_AT_ONCE == 0:
                for v in range(VARIABLES):
                    rows = shifted(pointer(basis), (block * VARIABLES + v) * vectors * BLOCK)
                    group = shifted(pointer(weights), n * vectors)
                    multiply_block(rows, BLOCK, vectors, group, COLUMNS_AT_ONCE, shifted(lifted, v * LIFTED_STRIDE))
            if n == 0:
                begin_with(lifted, pointer(constants), first, sums, squares)
            own = shifted(pointer(constants), n * constants.shape[1])
            faults[n] += add_member(shifted(lifted, n % COLUMNS_AT_ONCE * STRIDE), own, first, sums, squares)
        for k in range(KEPT.size):
            for i in range(BLOCK):
                total = sums[k * STRIDE + i]
                out[block, 0, k, i] = first[k * STRIDE + i] + total / count
                out[block, 1, k, i] = squares[k * STRIDE + i] - total * total / count
