"""The two passes over the tall dictionary that a refresh makes.

The dictionary has one column a row of the array. Its length is padded with zeros to whole blocks.
"""

import numpy as np

from ..common.arrays import Array, Pointer
from ..compiled.cache import inline, kernel
from ..compiled.pointers import pointer, shifted
from ..compiled.simd import NARROW, WIDE, fma, largest, load_wide, prefetch, splat_wide, store
from ..linalg.blocks import BLOCK, STRIDE, add_dots, block_dot, block_row_norms, multiply_block

#: Rows ahead that are asked for, so that memory works while the arithmetic does.
_AHEAD = 2 * BLOCK


@inline
def _ask(column: Pointer, first: int, count: int) -> None:
    for i in range(first, first + count, 8):
        prefetch(column, _AHEAD + i)


@kernel
def rewrite(
    dictionary: Array,
    weights: Array,
    kept: int,
    patched_rows: Array,
    patches: Array,
    coefficients: Array,
    lifted: Array,
    bounds: Array,
    gram: Array,
    scratch: Array,
) -> None:
    """Replace the dictionary by `kept` columns of dictionary · weights, plus `patches` on a few rows.

    The first columns of the result are V. The same pass stores V·coefficients in `lifted`, each block's
    largest squared row norm of V in `bounds`, and adds lane-wise sums of the upper triangle of the result's
    Gram matrix to `gram`.
    """
    count, width = weights.shape
    stride, new, patch = dictionary.shape[1], pointer(scratch), 0
    state = shifted(new, width * STRIDE)
    for b in range(bounds.size):
        first = b * BLOCK
        block = shifted(pointer(dictionary), first)
        multiply_block(block, stride, count, pointer(weights), width, new)
        while patch < patched_rows.size and patched_rows[patch] < first + BLOCK:
            for k in range(kept):
                new[k * STRIDE + patched_rows[patch] - first] += patches[patch, k]
            patch += 1
        for k in range(0, kept, 3):
            for j in range(k, kept, 3):
                sums = shifted(pointer(gram), (k * width + j) * NARROW)
                add_dots(shifted(new, k * STRIDE), shifted(new, j * STRIDE), sums, width)
            for column in range(k, min(k + 3, kept)):
                for i in range(0, BLOCK, WIDE):
                    _ask(block, column * stride + i, WIDE)
                    store(block, column * stride + i, load_wide(new, column * STRIDE + i))
        bounds[b] = 0.0
        for i in range(0, BLOCK, WIDE):
            total = norm = splat_wide(0.0)
            for k in range(coefficients.size):
                v = load_wide(new, k * STRIDE + i)
                total, norm = fma(v, splat_wide(coefficients[k]), total), fma(v, v, norm)
            store(state, i, total)
            _ask(pointer(lifted), first + i, WIDE)
            for k in range(kept, count):
                _ask(block, k * stride + i, WIDE)
            bounds[b] = max(bounds[b], largest(norm))
        out = shifted(pointer(lifted), first)
        for i in range(min(BLOCK, lifted.size - first)):
            out[i] = state[i]


@kernel
def survey(
    dictionary: Array, weights: Array, sample: Array, lifted: Array, fit: Array, peaks: Array, scratch: Array
) -> Array:
    """Append sample − lifted − V·fit to the dictionary; returns its local products with all columns, itself last.

    The same pass replaces `sample` by the squared row norms of dictionary · weights, and stores each block's
    largest in `peaks`.
    """
    count, width = weights.shape
    stride, norms, products = dictionary.shape[1], pointer(scratch), np.zeros(count)
    for b in range(peaks.size):
        first = b * BLOCK
        size = min(BLOCK, sample.size - first)
        block, ahead, now = (
            shifted(pointer(dictionary), first),
            shifted(pointer(sample), first),
            shifted(pointer(lifted), first),
        )
        new = shifted(block, (count - 1) * stride)
        for i in range(size):
            new[i] = ahead[i] - now[i]
        for i in range(0, BLOCK, WIDE):
            rest = load_wide(new, i)
            for k in range(fit.size):
                _ask(block, k * stride + i // 2, WIDE // 2)
                rest = fma(load_wide(block, k * stride + i), splat_wide(-fit[k]), rest)
            store(new, i, rest)
            _ask(ahead, i, WIDE), _ask(now, i, WIDE)
        peaks[b] = block_row_norms(block, stride, count, pointer(weights), width, norms)
        for k in range(count):
            asked = BLOCK // 2 if k < fit.size else 0  # above
            _ask(block, k * stride + asked, BLOCK - asked)
            products[k] += block_dot(shifted(block, k * stride), new)
        for i in range(size):
            ahead[i] = norms[i]
    return products
