"""Kernels for the fields of many members at once. Like `kernel_template.py`, this is executed once a problem."""

from typing import Any

import numpy as np

from ..common.arrays import Array, Pointer
from ..compiled.cache import inline, kernel
from ..compiled.pointers import pointer, read_tuple, shifted, stack_doubles, write_tuple
from ..linalg.blocks import BLOCK, COLUMNS_AT_ONCE, STRIDE, multiply_block

spec: Any = globals()["spec"]
unpack, with_derived = globals()["single"].unpack, globals()["single"].with_derived
VARIABLES, VALUES, POSITIVE = spec.variables, spec.values, np.array(spec.positive, np.int64)
ONE_A_VALUE = (1.0,) * VALUES
LIFTED_STRIDE = COLUMNS_AT_ONCE * STRIDE
LIFTED, VALUE_BLOCK = VARIABLES * LIFTED_STRIDE, VALUES * BLOCK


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
def block_values(lifted: Pointer, constants: Pointer, values: Pointer) -> int:
    """One member's values on a block. Returns how many of them should be positive and are not."""
    setup, faults = unpack(constants), 0
    for i in range(BLOCK):
        q = read_tuple(shifted(lifted, i), LIFTED_STRIDE, setup.scales)
        write_tuple(shifted(values, i), BLOCK, with_derived(setup.numbers, q), ONE_A_VALUE)
    for v in POSITIVE:
        for i in range(BLOCK):
            faults += not values[v * BLOCK + i] > 0
    return faults


@kernel
def block_moments(basis: Array, weights: Array, constants: Array, kept: Array, out: Array, faults: Array) -> None:
    """Over all members, the mean and the sum of squared deviations of the `kept` values.

    `basis` is shaped (blocks, variables, vectors, BLOCK), `weights` (groups, vectors, COLUMNS_AT_ONCE) and `out`
    (blocks, 2, kept, BLOCK). Sums are of differences from the first member, which loses no digits.
    """
    lifted, values, first = stack_doubles(LIFTED), stack_doubles(VALUE_BLOCK), stack_doubles(VALUE_BLOCK)
    sums, squares, vectors, count = (
        stack_doubles(VALUE_BLOCK),
        stack_doubles(VALUE_BLOCK),
        basis.shape[2],
        len(constants),
    )
    for block in range(len(basis)):
        for n in range(count):
            if n % COLUMNS_AT_ONCE == 0:
                for v in range(VARIABLES):
                    rows = shifted(pointer(basis), (block * VARIABLES + v) * vectors * BLOCK)
                    group = shifted(pointer(weights), n * vectors)
                    multiply_block(rows, BLOCK, vectors, group, COLUMNS_AT_ONCE, shifted(lifted, v * LIFTED_STRIDE))
            own = shifted(pointer(constants), n * constants.shape[1])
            faults[n] += block_values(shifted(lifted, n % COLUMNS_AT_ONCE * STRIDE), own, values)
            if n == 0:
                for i in range(VALUE_BLOCK):
                    first[i], sums[i], squares[i] = values[i], 0.0, 0.0
            for v in kept:
                for i in range(BLOCK):
                    deviation = values[v * BLOCK + i] - first[v * BLOCK + i]
                    sums[v * BLOCK + i] += deviation
                    squares[v * BLOCK + i] += deviation * deviation
        for k in range(len(kept)):
            for i in range(BLOCK):
                at = kept[k] * BLOCK + i
                out[block, 0, k, i] = first[at] + sums[at] / count
                out[block, 1, k, i] = squares[at] - sums[at] * sums[at] / count
