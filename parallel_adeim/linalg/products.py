"""Products of a few vectors on a sample mesh, for kernels. The vectors are the contiguous rows of a matrix."""

from typing import Any

import numpy as np

from ..common.arrays import Array, Pointer
from ..compiled.cache import inline, inline_sum, kernel
from ..compiled.pointers import pointer, shifted
from ..compiled.simd import WIDE, fma, load_wide, splat_wide, store
from .blocks import COLUMNS_AT_ONCE
from .small import resized

#: Entries that are combined at a time, so that they stay in the first-level cache.
_PIECE = 1024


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
        piece, total = shifted(pointer(vectors), first), shifted(pointer(out), first)
        for k in range(0, weights.size, 3):
            x, y, z = (
                shifted(piece, k * out.size),
                shifted(piece, min(k + 1, last) * out.size),
                shifted(piece, min(k + 2, last) * out.size),
            )
            a, b, c = weights[k], weights[k + 1] if k < last else 0.0, weights[k + 2] if k + 1 < last else 0.0
            for i in range(min(_PIECE, out.size - first)):
                total[i] += a * x[i] + b * y[i] + c * z[i]


@inline
def _store_row(out: Array, row: int, first: int, values: Any) -> None:
    if row < len(out):
        store(pointer(out), row * out.shape[1] + first, values)


@kernel
def combinations(weights: Array, vectors: Array, more: Array) -> Array:
    """weightsᵀ · (`vectors`, with `more` below them)."""
    (count, wanted), size, zeros = weights.shape, vectors.shape[1], splat_wide(0.0)
    out, small = np.empty((wanted, size)), resized(weights, count, wanted + COLUMNS_AT_ONCE, 0)
    for j in range(wanted if size < WIDE else 0):
        out[j] = 0.0
        for k in range(count):
            for i in range(size):
                out[j, i] += weights[k, j] * (vectors[k, i] if k < len(vectors) else more[k - len(vectors), i])
    for start in range(0, size if size >= WIDE else 0, WIDE):
        i = min(start, size - WIDE)
        for j in range(0, wanted, COLUMNS_AT_ONCE):
            a = b = c = d = e = f = zeros
            for k in range(count):
                source, row = (pointer(vectors), k) if k < len(vectors) else (pointer(more), k - len(vectors))
                x, w = load_wide(source, row * size + i), shifted(pointer(small), k * small.shape[1] + j)
                a, b, c = fma(x, splat_wide(w[0]), a), fma(x, splat_wide(w[1]), b), fma(x, splat_wide(w[2]), c)
                d, e, f = fma(x, splat_wide(w[3]), d), fma(x, splat_wide(w[4]), e), fma(x, splat_wide(w[5]), f)
            _store_row(out, j, i, a), _store_row(out, j + 1, i, b), _store_row(out, j + 2, i, c)
            _store_row(out, j + 3, i, d), _store_row(out, j + 4, i, e), _store_row(out, j + 5, i, f)
    return out


@kernel
def picked(vectors: Array, places: Array) -> Array:
    """vectors[:, places]."""
    out = np.empty((len(vectors), places.size))
    for k in range(len(vectors)):
        source, target = shifted(pointer(vectors), k * vectors.shape[1]), shifted(pointer(out), k * places.size)
        for i in range(places.size):
            target[i] = source[places[i]]
    return out
