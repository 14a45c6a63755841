"""Products and sums of a few vectors, for kernels. The vectors are the contiguous rows of a matrix."""

import numpy as np

from ..core.arrays import Array, Pointer
from ..kernels.cache import inline_sum, kernel
from ..kernels.pointers import pointer, shifted
from ..kernels.simd import WIDE, load_wide, splat_wide
from .blocks import COLUMNS_AT_ONCE, plus_multiples, store_columns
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
