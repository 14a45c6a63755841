"""Products and sums for kernels: of a few vectors, and register-blocked on rows that fit the first-level cache.

Columns are contiguous: a pointer and a stride describe a block.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array, Pointer
from ..kernels.cache import inline, inline_sum, kernel
from ..kernels.pointers import pointer, shifted
from ..kernels.simd import (
    WIDE,
    fma,
    larger,
    largest,
    load_doubles,
    load_narrow,
    load_wide,
    narrow_zeros,
    prefetch_wide,
    splat_wide,
    store,
    total,
    wide_zeros,
)
from .small import resized

#: Rows of a block. Twenty columns of them fit the first-level cache.
BLOCK = 128
#: The columns that a product forms together, as many as there are registers for.
COLUMNS_AT_ONCE = 6
#: Column stride of scratch blocks; the extra cache lines keep columns out of each other's cache sets.
STRIDE = BLOCK + 16
#: Entries that are combined at a time, so that they stay in the first-level cache.
_PIECE = 1024


class Columns(NamedTuple):
    """A tall matrix whose first column is `head` · `factor`. The `others`, one a row, may be longer, and singles."""

    head: Array
    factor: float
    others: Array

    def array(self) -> Array:
        return np.vstack([self.factor * self.head, self.others[:, : self.head.size]]).T


def unbounded_columns(matrix: Array) -> tuple[Columns, Array]:
    """A tall matrix as contiguous columns, and bounds on its blocks' row norms that rule out none."""
    columns = np.ascontiguousarray(matrix.T)
    return Columns(columns[0], 1.0, columns[1:]), np.full(-(-len(matrix) // BLOCK), np.inf)


def by_columns(matrix: Array) -> Array:
    """A tall matrix as (columns, rows) with each column contiguous; a view if it is stored so."""
    columns = np.asarray(matrix, float).T
    return columns if columns.strides[1] == 8 else np.ascontiguousarray(columns)


@inline
def copy_block(source: Pointer, stride: int, columns: int, count: int, scratch: Pointer) -> None:
    """Copy `count` rows into a scratch block and zero its other rows."""
    for c in range(columns):
        if count == BLOCK:
            for i in range(0, BLOCK, WIDE):
                prefetch_wide(source, c * stride + i + BLOCK)
                store(scratch, c * STRIDE + i, load_doubles(source, c * stride + i))
        else:
            for i in range(BLOCK):
                scratch[c * STRIDE + i] = source[c * stride + i] if i < count else 0.0


@inline
def plus_multiples(sums: Any, x: Any, w: Pointer) -> Any:
    """COLUMNS_AT_ONCE wide vectors, each plus its multiple of `x`."""
    a, b, c, d, e, f = sums
    a = fma(x, splat_wide(w[0]), a)
    b = fma(x, splat_wide(w[1]), b)
    c = fma(x, splat_wide(w[2]), c)
    d = fma(x, splat_wide(w[3]), d)
    e = fma(x, splat_wide(w[4]), e)
    f = fma(x, splat_wide(w[5]), f)
    return a, b, c, d, e, f


@inline
def store_columns(out: Pointer, stride: int, count: int, sums: Any) -> None:
    """The first `count` of those."""
    for k in range(COLUMNS_AT_ONCE):
        if k < count:
            store(out, k * stride, sums[k])


@inline
def ask_for_block(block: Pointer, stride: int, columns: int) -> None:
    """Prefetch it."""
    for c in range(columns):
        for i in range(0, BLOCK, wide_zeros(block)[1]):
            prefetch_wide(block, c * stride + i)


@inline
def next_block(peaks: Array, first: int, least: float) -> int:
    """The first block from `first` on whose peak is not below `least`, or else their number."""
    while first < peaks.size and peaks[first] < least:
        first += 1
    return first


@inline
def whole_block(vector: Array, first: int, spare: Pointer) -> Pointer:
    """The block of a vector that begins at row `first`; if the vector ends in it, a copy that is filled with zeros."""
    if vector.size - first >= BLOCK:
        return shifted(pointer(vector), first)
    copy_block(shifted(pointer(vector), first), 0, 1, vector.size - first, spare)
    return spare


@inline
def block_row_norms(
    head: Pointer, others: Pointer, stride: int, columns: int, weights: Pointer, width: int, out: Pointer
) -> float:
    """Squared row norms of a block of `Columns` times weights, whose width is even; returns the largest."""
    peak = zeros = splat_wide(0.0)
    for i in range(0, BLOCK, WIDE):
        norm = zeros
        for j in range(0, width, 2):
            x = load_wide(head, i)
            a = fma(x, splat_wide(weights[j]), zeros)
            b = fma(x, splat_wide(weights[j + 1]), zeros)
            for k in range(1, columns):
                x = load_doubles(others, (k - 1) * stride + i)
                w = shifted(weights, k * width + j)
                a = fma(x, splat_wide(w[0]), a)
                b = fma(x, splat_wide(w[1]), b)
            norm = fma(a, a, fma(b, b, norm))
        store(out, i, norm)
        peak = larger(norm, peak)
    return largest(peak)


@inline
def block_dot(a: Pointer, b: Pointer) -> float:
    sums = splat_wide(0.0)
    for i in range(0, BLOCK, WIDE):
        sums = fma(load_wide(a, i), load_wide(b, i), sums)
    return total(sums)


@inline
def add_dots(left: Pointer, right: Pointer, sums: Pointer, width: int) -> None:
    """Add the products of three scratch columns with three others to a matrix of lane-wise sums."""
    lanes = narrow_zeros(sums)[1]
    second = shifted(sums, width * lanes)
    third = shifted(sums, 2 * width * lanes)
    a = load_narrow(sums, 0)
    b = load_narrow(sums, lanes)
    c = load_narrow(sums, 2 * lanes)
    d = load_narrow(second, 0)
    e = load_narrow(second, lanes)
    f = load_narrow(second, 2 * lanes)
    g = load_narrow(third, 0)
    h = load_narrow(third, lanes)
    k = load_narrow(third, 2 * lanes)
    for i in range(0, BLOCK, lanes):
        u = load_narrow(left, i)
        v = load_narrow(left, STRIDE + i)
        w = load_narrow(left, 2 * STRIDE + i)
        x = load_narrow(right, i)
        y = load_narrow(right, STRIDE + i)
        z = load_narrow(right, 2 * STRIDE + i)
        a = fma(u, x, a)
        b = fma(u, y, b)
        c = fma(u, z, c)
        d = fma(v, x, d)
        e = fma(v, y, e)
        f = fma(v, z, f)
        g = fma(w, x, g)
        h = fma(w, y, h)
        k = fma(w, z, k)
    store(sums, 0, a)
    store(sums, lanes, b)
    store(sums, 2 * lanes, c)
    store(second, 0, d)
    store(second, lanes, e)
    store(second, 2 * lanes, f)
    store(third, 0, g)
    store(third, lanes, h)
    store(third, 2 * lanes, k)


@inline_sum
def _dot(a: Pointer, b: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@kernel
def products(vectors: Array, x: Array) -> Array:
    """vectors · x."""
    out = np.empty(len(vectors))
    for k in range(out.size):
        out[k] = _dot(shifted(pointer(vectors), k * x.size), pointer(x), x.size)
    return out


@kernel
def add_combination(weights: Array, vectors: Array, out: Array) -> None:
    """out += weights · vectors, three vectors at a time."""
    last = weights.size - 1
    for first in range(0, out.size, _PIECE):
        piece = shifted(pointer(vectors), first)
        total = shifted(pointer(out), first)
        for k in range(0, weights.size, 3):
            x = shifted(piece, k * out.size)
            y = shifted(piece, min(k + 1, last) * out.size)
            z = shifted(piece, min(k + 2, last) * out.size)
            a = weights[k]
            b = weights[k + 1] if k < last else 0.0
            c = weights[k + 2] if k + 1 < last else 0.0
            for i in range(min(_PIECE, out.size - first)):
                total[i] += a * x[i] + b * y[i] + c * z[i]


@kernel
def sum_of_three(out: Array, a: float, x: Array, b: float, y: Array, c: float, z: Array) -> None:
    """out = a·x + b·y + c·z, where `out` may be any of them."""
    result = pointer(out)
    first = pointer(x)
    second = pointer(y)
    third = pointer(z)
    if out.ctypes.data == x.ctypes.data:  # the compiler vectorises only where it knows which vectors are the same
        for i in range(out.size):
            result[i] = a * result[i] + b * second[i] + c * third[i]
    else:
        for i in range(out.size):
            result[i] = a * first[i] + b * second[i] + c * third[i]


@kernel
def combinations(weights: Array, vectors: Array, more: Array) -> Array:
    """weightsᵀ · (`vectors`, with `more` below them)."""
    count, wanted = weights.shape
    size = vectors.shape[1]
    zeros = splat_wide(0.0)
    out = np.empty((wanted, size))
    small = resized(weights, count, wanted + COLUMNS_AT_ONCE, 0)
    for j in range(wanted if size < WIDE else 0):
        out[j] = 0.0
        for k in range(count):
            for i in range(size):
                out[j, i] += weights[k, j] * (vectors[k, i] if k < len(vectors) else more[k - len(vectors), i])
    for start in range(0, size if size >= WIDE else 0, WIDE):
        i = min(start, size - WIDE)
        for j in range(0, wanted, COLUMNS_AT_ONCE):
            sums = (zeros, zeros, zeros, zeros, zeros, zeros)
            for k in range(count):
                source, row = (pointer(vectors), k) if k < len(vectors) else (pointer(more), k - len(vectors))
                x = load_wide(source, row * size + i)
                sums = plus_multiples(sums, x, shifted(pointer(small), k * small.shape[1] + j))
            store_columns(shifted(pointer(out), j * size + i), size, wanted - j, sums)
    return out


@kernel
def picked(vectors: Array, places: Array) -> Array:
    """vectors[:, places]."""
    out = np.empty((len(vectors), places.size))
    for k in range(len(vectors)):
        source = shifted(pointer(vectors), k * vectors.shape[1])
        target = shifted(pointer(out), k * places.size)
        for i in range(places.size):
            target[i] = source[places[i]]
    return out
