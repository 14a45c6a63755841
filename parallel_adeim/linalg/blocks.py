"""Register-blocked products on a block of rows that fits the first-level cache.

Columns are contiguous: a pointer and a stride describe a block. Small matrices are `padded`.
"""

from typing import Any

import numpy as np

from ..common.arrays import Array, Pointer
from ..compiled.cache import inline
from ..compiled.pointers import shifted
from ..compiled.simd import (
    NARROW,
    WIDE,
    fma,
    largest,
    load_narrow,
    load_wide,
    prefetch,
    splat_narrow,
    splat_wide,
    store,
    total,
    wide_zeros,
)

#: Rows of a block. Twenty columns of them fit the first-level cache.
BLOCK = 128
#: The columns that `multiply_block` forms together, as many as there are registers for.
COLUMNS_AT_ONCE = 6
#: Column stride of scratch blocks; the extra cache line keeps columns out of each other's cache sets.
STRIDE = BLOCK + 8


def padded(matrix: Array, multiple: int = 2) -> Array:
    """A small matrix with zero columns added up to a multiple."""
    out = np.zeros((matrix.shape[0], -(-matrix.shape[1] // multiple) * multiple))
    out[:, : matrix.shape[1]] = matrix
    return out


def by_columns(matrix: Array) -> Array:
    """A tall matrix as (columns, rows) with each column contiguous; a view if it is stored so."""
    columns = np.asarray(matrix, float).T
    return columns if columns.strides[1] == 8 else np.ascontiguousarray(columns)


@inline
def copy_block(source: Pointer, stride: int, columns: int, count: int, scratch: Pointer) -> None:
    """Copy `count` rows into a scratch block and zero its other rows."""
    for c in range(columns):
        if count == BLOCK:
            for i in range(0, BLOCK, NARROW):
                prefetch(source, c * stride + i + BLOCK)
                store(scratch, c * STRIDE + i, load_narrow(source, c * stride + i))
        else:
            for i in range(BLOCK):
                scratch[c * STRIDE + i] = source[c * stride + i] if i < count else 0.0


@inline
def multiply_block(block: Pointer, stride: int, columns: int, weights: Pointer, width: int, out: Pointer) -> None:
    """The scratch block `out` = block · weights, whose width is a multiple of COLUMNS_AT_ONCE. All in one precision."""
    zeros, lanes = wide_zeros(block)
    for i in range(0, BLOCK, lanes):
        for j in range(0, width, COLUMNS_AT_ONCE):
            a = b = c = d = e = f = zeros
            for k in range(columns):
                x, w = load_wide(block, k * stride + i), shifted(weights, k * width + j)
                a, b, c = (
                    fma(x, splat_wide(w[0]), a),
                    fma(x, splat_wide(w[1]), b),
                    fma(x, splat_wide(w[2]), c),
                )
                d, e, f = (
                    fma(x, splat_wide(w[3]), d),
                    fma(x, splat_wide(w[4]), e),
                    fma(x, splat_wide(w[5]), f),
                )
            to = shifted(out, j * STRIDE + i)
            store(to, 0, a), store(to, STRIDE, b), store(to, 2 * STRIDE, c)
            store(to, 3 * STRIDE, d), store(to, 4 * STRIDE, e), store(to, 5 * STRIDE, f)


@inline
def block_row_norms(block: Pointer, stride: int, columns: int, weights: Pointer, width: int, out: Pointer) -> float:
    """Squared row norms of block · weights, whose width is even; returns the largest."""
    peak = 0.0
    for i in range(0, BLOCK, WIDE):
        norm = splat_wide(0.0)
        for j in range(0, width, 2):
            a = b = splat_wide(0.0)
            for k in range(columns):
                x, w = load_wide(block, k * stride + i), shifted(weights, k * width + j)
                a, b = fma(x, splat_wide(w[0]), a), fma(x, splat_wide(w[1]), b)
            norm = fma(a, a, fma(b, b, norm))
        store(out, i, norm)
        peak = max(peak, largest(norm))
    return peak


@inline
def block_dot(a: Pointer, b: Pointer) -> float:
    sums = splat_wide(0.0)
    for i in range(0, BLOCK, WIDE):
        sums = fma(load_wide(a, i), load_wide(b, i), sums)
    return total(sums)


@inline
def _add_three(sums: Pointer, a: Any, b: Any, c: Any) -> None:
    one = splat_narrow(1.0)
    store(sums, 0, fma(a, one, load_narrow(sums, 0)))
    store(sums, NARROW, fma(b, one, load_narrow(sums, NARROW)))
    store(sums, 2 * NARROW, fma(c, one, load_narrow(sums, 2 * NARROW)))


@inline
def add_dots(left: Pointer, right: Pointer, sums: Pointer, width: int) -> None:
    """Add the products of three scratch columns with three others to a matrix of lane-wise sums."""
    a = b = c = d = e = f = g = h = k = splat_narrow(0.0)
    for i in range(0, BLOCK, NARROW):
        u, v, w = load_narrow(left, i), load_narrow(left, STRIDE + i), load_narrow(left, 2 * STRIDE + i)
        x, y, z = load_narrow(right, i), load_narrow(right, STRIDE + i), load_narrow(right, 2 * STRIDE + i)
        a, b, c = fma(u, x, a), fma(u, y, b), fma(u, z, c)
        d, e, f = fma(v, x, d), fma(v, y, e), fma(v, z, f)
        g, h, k = fma(w, x, g), fma(w, y, h), fma(w, z, k)
    _add_three(sums, a, b, c)
    _add_three(shifted(sums, width * NARROW), d, e, f)
    _add_three(shifted(sums, 2 * width * NARROW), g, h, k)
