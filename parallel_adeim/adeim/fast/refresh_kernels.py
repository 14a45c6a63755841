"""The two passes over the tall dictionary that a refresh makes.

The dictionary is a `head` of doubles and the `others`, which have one column a row and are padded with zeros to whole
blocks. All that is small beside the state is computed in the precision of the others, which `scratch` and the small
matrices share. A column is what is stored times its entry of `factors`.
"""

import numpy as np

from ...core.arrays import Array, Pointer
from ...kernels.cache import inline, kernel
from ...kernels.pointers import FLUSH, pointer, set_flushing, shifted, stack_doubles
from ...kernels.simd import (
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
    store_rounded,
    stream,
    wide_zeros,
)
from ...linalg.blocks import (
    BLOCK,
    COLUMNS_AT_ONCE,
    STRIDE,
    add_dots,
    block_row_norms,
    plus_multiples,
    store_columns,
    whole_block,
)
from ...linalg.small import resized

#: Rows ahead that are asked for, so that memory works while the arithmetic does.
_AHEAD = 4 * BLOCK
#: Lane-wise sums take in so many blocks, and are then added up in double.
_SUMMED_BLOCKS = 64


@inline
def _ask(column: Pointer, first: int) -> None:
    prefetch_wide(column, _AHEAD + first)


@inline
def _multiply(head: Pointer, others: Pointer, stride: int, weights: Array, out: Pointer) -> None:
    """The scratch block `out` = a block of the dictionary · weights, whose width is a multiple of COLUMNS_AT_ONCE."""
    count, width = weights.shape
    zeros, lanes = wide_zeros(out)
    for i in range(0, BLOCK, lanes):
        for j in range(0, width, COLUMNS_AT_ONCE):
            sums = (zeros, zeros, zeros, zeros, zeros, zeros)
            column = shifted(head, i)
            next_column = shifted(others, i)
            for k in range(count):
                _ask(column, 0)
                sums = plus_multiples(sums, load_wide(column, 0), shifted(pointer(weights), k * width + j))
                column = next_column
                next_column = shifted(next_column, stride)
            store_columns(shifted(out, j * STRIDE + i), STRIDE, COLUMNS_AT_ONCE, sums)


@inline
def _copy_end(block: Pointer, vector: Array, first: int) -> None:
    for i in range(first, vector.size):
        vector[i] = block[i - first]


@inline
def _empty_into(sums: Pointer, totals: Array) -> None:
    """Move lane-wise sums to their totals."""
    zeros, lanes = narrow_zeros(sums)
    for n in range(totals.size):
        total = 0.0
        for lane in range(lanes):
            total += sums[n * lanes + lane]
        pointer(totals)[n] += total
        store(sums, n * lanes, zeros)


@inline
def _on_stored(weights: Array, factors: Array, multiple: int, like: Array) -> Array:
    """Weights on the columns as weights on what is stored of them, padded, and in the precision of `like`."""
    count, width = weights.shape
    small = np.zeros((count, -(-width // multiple) * multiple), like.dtype)
    for k in range(count):
        for j in range(width):
            small[k, j] = weights[k, j] * factors[k]
    return small


@kernel
def rewrite(
    head: Array,
    others: Array,
    factors: Array,
    weights: Array,
    patched_rows: Array,
    patches: Array,
    out: Array,
    length: float,
    size: int,
    bounds: Array,
    scratch: Array,
) -> Array:
    """Replace the dictionary by dictionary · weights, plus `patches` on a few rows, and return the upper triangle of
    its Gram matrix. Store each block's largest squared row norm of the first `size` columns in `bounds`.

    The new first column, times `length`, goes to `out`, which begins on a cache line.
    """
    small = _on_stored(weights, factors, COLUMNS_AT_ONCE, others)
    shrink = factors[0]
    own = factors[0] * weights[0, 0]
    for j in range(weights.shape[1]):  # the head is scaled before it is rounded, and joins its successor in double
        small[0, j] = weights[0, j] if j else 0.0
    width = small.shape[1]
    kept = weights.shape[1]
    stride = others.shape[1]
    flushing = set_flushing(FLUSH)
    new = pointer(scratch)
    spare = stack_doubles(BLOCK)
    patch = 0
    gram = np.zeros((width, width))
    old = shifted(new, width * STRIDE)
    sums = shifted(new, (width + 1) * STRIDE)
    zeros, lanes = wide_zeros(new)
    none = splat_wide(0.0)
    scratch.fill(0.0)
    for b in range(bounds.size):
        first = b * BLOCK
        top = whole_block(head, first, spare)
        block = shifted(pointer(others), first)
        peak = zeros
        for i in range(0, BLOCK, WIDE):
            _ask(top, i)
            store_rounded(old, i, fma(load_wide(top, i), splat_wide(shrink), none))
        _multiply(old, block, stride, small, new)
        while patch < patched_rows.size and patched_rows[patch] < first + BLOCK:
            for k in range(kept):
                new[k * STRIDE + patched_rows[patch] - first] += patches[patch, k]
            patch += 1
        state = shifted(pointer(out), first) if first + BLOCK <= out.size else spare
        for i in range(0, BLOCK, WIDE):
            column = fma(load_wide(top, i), splat_wide(own), load_doubles(new, i))
            store_rounded(new, i, column)
            if others.itemsize < 8:  # only a large dictionary is in single precision
                stream(state, i, fma(column, splat_wide(length), none))
            else:
                store(state, i, fma(column, splat_wide(length), none))
        if first + BLOCK > out.size:
            _copy_end(spare, out, first)
        for i in range(0, BLOCK, lanes):
            norm = fma(load_wide(new, i), load_wide(new, i), zeros)
            for k in range(1, kept):
                v = load_wide(new, k * STRIDE + i)
                store(block, (k - 1) * stride + i, v)
                if k < size:
                    norm = fma(v, v, norm)
            peak = larger(norm, peak)
        bounds[b] = largest(peak)
        for k in range(0, kept, 3):
            for j in range(k, kept, 3):
                corner = shifted(sums, (k * width + j) * narrow_zeros(sums)[1])
                add_dots(shifted(new, k * STRIDE), shifted(new, j * STRIDE), corner, width)
        if (bounds.size - 1 - b) % _SUMMED_BLOCKS == 0:
            _empty_into(sums, gram)
    set_flushing(flushing)
    return resized(gram, kept, kept, 0)


@inline
def _add_dot(a: Pointer, b: Pointer, sums: Pointer) -> None:
    total = load_narrow(sums, 0)
    for i in range(0, BLOCK, narrow_zeros(sums)[1]):
        total = fma(load_narrow(a, i), load_narrow(b, i), total)
    store(sums, 0, total)


@kernel
def survey(
    head: Array,
    others: Array,
    factors: Array,
    sample: Array,
    lifted: Array,
    inside: Array,
    scored: Array,
    peaks: Array,
    scratch: Array,
) -> Array:
    """Append sample − lifted − dictionary · inside; returns its products with all columns, itself last.

    The same pass replaces `sample` by the squared row norms of dictionary · scored, or if that has no columns by the
    squares of what is stored of the new one, and stores each block's largest in `peaks`.
    """
    shrink = factors[0]
    unit = factors[-1]
    weights = _on_stored(scored, factors, 2, factors)
    fit = np.empty(inside.size, others.dtype)
    for k in range(fit.size):
        fit[k] = inside[k] / unit
    count = factors.size
    width = weights.shape[1]
    stride = others.shape[1]
    flushing = set_flushing(FLUSH)
    old = pointer(scratch)
    spare = stack_doubles(BLOCK)
    products = np.zeros(count)
    none = splat_wide(0.0)
    change = shifted(old, STRIDE)
    sums = shifted(old, 2 * STRIDE)
    zeros, lanes = wide_zeros(old)
    spare_sample = stack_doubles(BLOCK)
    spare_lifted = stack_doubles(BLOCK)
    scratch.fill(0.0)
    for b in range(peaks.size):
        first = b * BLOCK
        top = whole_block(head, first, spare)
        block = shifted(pointer(others), first)
        peak = zeros
        ahead = whole_block(sample, first, spare_sample)
        now = whole_block(lifted, first, spare_lifted)
        for i in range(0, BLOCK, WIDE):
            _ask(ahead, i)
            _ask(now, i)
            store_rounded(old, i, fma(load_wide(top, i), splat_wide(shrink), none))
            moved = fma(load_wide(now, i), splat_wide(-1.0), load_wide(ahead, i))
            store_rounded(change, i, fma(moved, splat_wide(1 / unit), none))
        new = shifted(block, (count - 2) * stride)
        for i in range(0, BLOCK, lanes):
            rest = fma(load_wide(old, i), splat_wide(-fit[0]), load_wide(change, i))
            for k in range(count - 2):
                _ask(block, k * stride + i)
                rest = fma(load_wide(block, k * stride + i), splat_wide(-fit[k + 1]), rest)
            _ask(new, i)
            store(new, i, rest)
            norm = fma(rest, rest, zeros)
            store(change, i, norm)
            peak = larger(norm, peak)
        _add_dot(old, new, sums)
        for k in range(1, count):
            _add_dot(shifted(block, (k - 1) * stride), new, shifted(sums, k * narrow_zeros(sums)[1]))
        if width:
            peaks[b] = block_row_norms(top, block, stride, count, pointer(weights), width, ahead)
        else:
            peaks[b] = largest(peak)
            for i in range(0, BLOCK, WIDE):
                store(ahead, i, load_doubles(change, i))
        if first + BLOCK > sample.size:
            _copy_end(ahead, sample, first)
        if (peaks.size - 1 - b) % _SUMMED_BLOCKS == 0:
            _empty_into(sums, products)
    set_flushing(flushing)
    for k in range(count):
        products[k] *= unit * (factors[k] if k else 1.0)
    return products
