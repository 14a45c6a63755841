"""Register-blocked products on a block of rows that fits the first-level cache.

Columns are contiguous: a pointer and a stride describe a block. Small matrices are passed with their rows
padded to a multiple of four entries.
"""

import numpy as np

from ..arrays import Array, Pointer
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
)

BLOCK = 128
#: Column stride of scratch blocks; the extra cache line keeps columns out of each other's cache sets.
STRIDE = BLOCK + 8
_AHEAD = 2 * BLOCK


def padded(matrix: Array) -> Array:
    """A small matrix with zero columns added up to a multiple of four."""
    out = np.zeros((matrix.shape[0], -(-matrix.shape[1] // 4) * 4))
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
def four_combinations(rows: Pointer, stride: int, columns: int, weights: Pointer, width: int) -> tuple:
    """WIDE rows times four adjacent columns of `weights`."""
    a = b = c = d = splat_wide(0.0)
    for k in range(columns):
        x, w = load_wide(rows, k * stride), shifted(weights, k * width)
        a, b = fma(x, splat_wide(w[0]), a), fma(x, splat_wide(w[1]), b)
        c, d = fma(x, splat_wide(w[2]), c), fma(x, splat_wide(w[3]), d)
    return a, b, c, d


@inline
def prefetch_rows(rows: Pointer, stride: int, columns: int) -> None:
    for k in range(columns):
        for i in range(0, WIDE, 8):
            prefetch(rows, k * stride + _AHEAD + i)


@inline
def multiply_block(block: Pointer, stride: int, columns: int, weights: Pointer, width: int, out: Pointer) -> None:
    """The scratch block `out` = block · weights."""
    for i in range(0, BLOCK, WIDE):
        rows = shifted(block, i)
        prefetch_rows(rows, stride, columns)
        for j in range(0, width, 4):
            a, b, c, d = four_combinations(rows, stride, columns, shifted(weights, j), width)
            store(out, j * STRIDE + i, a)
            store(out, (j + 1) * STRIDE + i, b)
            store(out, (j + 2) * STRIDE + i, c)
            store(out, (j + 3) * STRIDE + i, d)


@inline
def block_row_norms(block: Pointer, stride: int, columns: int, weights: Pointer, width: int, out: Pointer) -> float:
    """Squared row norms of block · weights; returns the largest."""
    peak = 0.0
    for i in range(0, BLOCK, WIDE):
        rows, norm = shifted(block, i), splat_wide(0.0)
        prefetch_rows(rows, stride, columns)
        for j in range(0, width, 4):
            a, b, c, d = four_combinations(rows, stride, columns, shifted(weights, j), width)
            norm = fma(a, a, fma(b, b, fma(c, c, fma(d, d, norm))))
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
def add_dots(x: Pointer, y: Pointer, block: Pointer, stride: int, out_x: Pointer, out_y: Pointer) -> None:
    """Add the products of two columns with four columns of a block to lane-wise sums, NARROW doubles each."""
    a = b = c = d = e = f = g = h = splat_narrow(0.0)
    for i in range(0, BLOCK, NARROW):
        u, v = load_narrow(x, i), load_narrow(y, i)
        p, q = load_narrow(block, i), load_narrow(block, stride + i)
        r, s = load_narrow(block, 2 * stride + i), load_narrow(block, 3 * stride + i)
        a, b, c, d = fma(u, p, a), fma(u, q, b), fma(u, r, c), fma(u, s, d)
        e, f, g, h = fma(v, p, e), fma(v, q, f), fma(v, r, g), fma(v, s, h)
    one = splat_narrow(1.0)
    for k, (from_x, from_y) in enumerate(((a, e), (b, f), (c, g), (d, h))):
        store(out_x, k * NARROW, fma(from_x, one, load_narrow(out_x, k * NARROW)))
        store(out_y, k * NARROW, fma(from_y, one, load_narrow(out_y, k * NARROW)))
