"""The two factors of the form in `deferred.py`: the small matrices, and the dictionary's dense columns.

Every rank keeps the small matrices, so all their algebra is done in the arithmetic of `linalg/small.py`.

The first dense column, the *head*, is the state at the last refresh. The state is then a multiple of it plus small
multiples of the others, so these may be stored in single precision: rounding them costs 1e-7 of a cycle's change.

A column is what is stored times a *factor*, which keeps singles in their range.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Array, Pointer
from ...kernels.cache import exact_kernel, inline, kernel
from ...kernels.objects import compilable
from ...kernels.pointers import pointer, shifted
from ...kernels.simd import NARROW, prefetch
from ...linalg.blocks import BLOCK, COLUMNS_AT_ONCE, STRIDE, Columns
from ...linalg.rows import Rows, aligned_zeros, place_of
from ...linalg.small import (
    cholesky,
    copy_into,
    divided,
    dot,
    identity,
    invert,
    mix,
    norm,
    product,
    resized,
    svd,
    times,
    transposed,
)
from ...linalg.tsqr import RANK_TOLERANCE
from .refresh_kernels import rewrite, survey

#: A column whose new part has a squared norm below this adds no direction, since its inverse would overflow.
_LEAST_NOVELTY = 1e-200
#: The singular values that a pseudo-inverse drops, as in NumPy.
_ROUND_OFF = 1e-15
#: A state with a smaller norm has no direction to speak of.
_LEAST_NORM = 1e-140
#: A new column is stored in units of this share of the state's norm, so that its squares are in the range of singles.
_UNIT = 1e-10
#: In double and in single precision: the share of a product of columns that may be round-off, with a margin.
_NOISE = 1e-12, 1e-6
#: Scattered rows are asked for so many ahead.
_AHEAD = 256


@exact_kernel
def extended(
    frame: Array, basis: Array, window: Array, known: Array, products: Array, width: int, noise: float
) -> tuple[Array, Array, Array]:
    """The three with one more sample: the coordinates `known`, plus a new column with these `products` with all
    columns, itself last. A new part whose squared norm is below the share `noise` of the column's adds no direction.
    """
    columns, axes = frame.shape
    square = products[-1]
    inside = times(transposed(frame), products)
    novelty = square - dot(inside, inside)
    grown = axes + (novelty > noise * square and novelty > _LEAST_NOVELTY)
    samples = min(window.shape[1] + 1, width)
    new = resized(frame, columns + 1, grown, 0)
    window = resized(window, grown, samples, window.shape[1] + 1 - samples)
    for i in range(axes):
        window[i, -1] = known[i] + inside[i] + 0 * square  # so that it is finite only if the column is
    if grown > axes:
        window[-1, -1] = height = math.sqrt(novelty)
        for i in range(columns):
            new[i, -1] = dot(frame[i], inside) / -height
        new[-1, -1] = 1 / height
    return new, resized(basis, grown, basis.shape[1], 0), window


@exact_kernel
def state_first(frame: Array, axes: Array, window: Array, coefficients: Array) -> tuple[Array, Array, float]:
    """New columns that span the `axes`, whose first are V, and that begin with the direction of V·coefficients.

    Returns their weights on the dictionary; the coordinates in them of the axes, and then of the window; and the norm
    of the coefficients.
    """
    count = axes.shape[1]
    length = norm(coefficients)
    mirror = identity(1, count)[0]
    turn = identity(count, count)
    if length > 0:
        sign = math.copysign(1.0, coefficients[0])
        for i in range(coefficients.size):
            mirror[i] += sign * coefficients[i] / length
        for i in range(count):
            for j in range(count):
                turn[i, j] -= mirror[i] * mirror[j] / mirror[0]
        for i in range(coefficients.size):
            turn[i, 0] = coefficients[i] / length
    turned = product(axes, turn)
    back = transposed(turn)
    samples = product(transposed(turned), window)
    kept = resized(back, count, count + window.shape[1], 0)
    for i in range(count):
        for j in range(window.shape[1]):
            kept[i, count + j] = samples[i, j]
    return product(frame, turned), kept, length


@exact_kernel
def reframed(gram: Array, size: int, kept: Array) -> tuple[Array, Array, Array]:
    """The frame of columns with this upper triangle of a Gram matrix, and in it V and the window of `state_first`."""
    factor = cholesky(gram)
    count = len(gram)
    both = product(factor, kept)
    invert(factor)
    return factor, resized(both, count, size, 0), resized(both, count, both.shape[1] - count, count)


@exact_kernel
def with_fit(frame: Array, basis: Array, coefficients: Array, fit: Array) -> tuple[Array, Array]:
    """Weights on the first columns as weights on all, and the coordinates of their sum with V·coefficients."""
    weights = resized(fit.reshape(1, -1), 1, len(frame), 0)[0]
    factor = mix(1.0, frame, 0.0, frame)
    invert(factor)
    return weights, mix(1.0, times(basis, coefficients), 1.0, times(factor, weights))


@exact_kernel
def split_newest(basis: Array, window: Array) -> tuple[Array, float]:
    """The newest sample's coefficients in V, and the norm of its part outside V."""
    across = transposed(basis)
    newest = transposed(window)[-1]
    gram = product(across, basis)
    invert(gram)
    inside = times(gram, times(across, newest))
    return inside, norm(mix(1.0, newest, -1.0, times(basis, inside)))


@exact_kernel
def interpolation(at_points: Array, size: int) -> Array:
    """The coefficients with which the first `size` columns interpolate each column, one a row."""
    left, values, right = svd(transposed(resized(at_points, len(at_points), size, 0)), _ROUND_OFF)
    return product(product(transposed(at_points), transposed(right)), divided(left, values))


@exact_kernel
def residual_weights(frame: Array, window: Array, fits: Array, rank: int) -> Array:
    """At most `rank` columns of weights on the dictionary, whose rows have the norms of the window's residual.

    `fits` is the `interpolation` of the dictionary, whose first columns span V. Its last is the newest residual.
    """
    older = product(frame, window)
    columns = len(frame)
    inside = product(resized(transposed(fits), columns, columns, 0), older)
    residual = resized(mix(1.0, older, -1.0, inside), columns + 1, older.shape[1] + 1, 0)
    residual[-1, -1] = 1.0
    return product(residual, transposed(svd(residual, RANK_TOLERANCE)[2][:rank]))


@inline
def _pick(column: Pointer, factor: float, rows: Array, out: Array) -> None:
    for i in range(rows.size):
        prefetch(column, pointer(rows)[min(i + _AHEAD, rows.size - 1)])
        pointer(out)[i] = factor * column[pointer(rows)[i]]


@kernel
def _picked(head: Array, others: Array, factors: Array, rows: Array) -> Array:
    out = np.empty((factors.size, rows.size))
    _pick(pointer(head), factors[0], rows, out[0])
    for k in range(1, factors.size):
        _pick(shifted(pointer(others), (k - 1) * others.shape[1]), factors[k], rows, out[k])
    return out


@kernel
def _at_points(
    head: Array, others: Array, factors: Array, sample: Array, lifted: Array, ids: Array, points: Array
) -> Array:
    out = np.zeros((points.size, factors.size + 1))
    for n in range(points.size):
        row = place_of(ids, points[n])
        if row >= 0:
            out[n, 0] = factors[0] * head[row]
            out[n, -1] = sample[row] - lifted[row]
            for k in range(1, factors.size):
                out[n, k] = factors[k] * others[k - 1, row]
    return out


@kernel
def _combination(head: Array, others: Array, factors: Array, weights: Array, out: Array) -> None:
    for first in range(0, head.size, 8 * BLOCK):
        piece = shifted(pointer(out), first)
        count = min(8 * BLOCK, head.size - first)
        for i in range(count):
            piece[i] = weights[0] * factors[0] * pointer(head)[first + i]
        for k in range(1, factors.size):
            column = shifted(pointer(others), (k - 1) * others.shape[1] + first)
            weight = weights[k] * factors[k]
            for i in range(count if weight else 0):
                piece[i] += weight * column[i]


@kernel
def _aligned(size: int) -> Array:
    """A vector that starts on a cache line."""
    raw = np.empty(size + 8)
    skip = -np.int64(raw.ctypes.data) % 64 // 8
    return raw[skip : skip + size]


@compilable
class Dictionary:
    noise: float
    #: One for each column.
    factors: Array
    _head: Array
    _others: Array
    _scratch: Array
    _ids: Array
    _blocks: int

    def __init__(self, rows: Rows, most: int, single: bool) -> None:
        """For up to `most` columns. Says whether they are in `single` precision."""
        self._ids = rows.ids
        self._most = most
        self._blocks = -(-rows.size // BLOCK)
        self.is_single = single
        self.noise = _NOISE[self.is_single]

    def assign(self, columns: Sequence[Array]) -> None:
        precision = np.dtype(np.float32 if self.is_single else float)
        length = self._blocks * BLOCK + 64 // precision.itemsize  # odd in cache lines, to fall into different sets
        self._others = aligned_zeros(self._most - 1, length, dtype=precision)
        widest = self._most + COLUMNS_AT_ONCE
        self._scratch = aligned_zeros(widest * (STRIDE + 2 * NARROW * widest), dtype=precision)
        self._head = np.array(columns[0])
        self.factors = np.ones(len(columns))
        for stored, column in zip(self._others, columns[1:], strict=False):
            stored[: column.size] = column

    def stored(self) -> list[Array]:
        """The columns, without their factors."""
        return [self._head, *self._others[: self.factors.size - 1, : self._ids.size]]

    def restore(self, columns: Sequence[Array], factors: Array) -> None:
        """Doubles stay doubles."""
        self.is_single &= columns[-1].dtype == np.float32 or len(columns) == 1
        self.noise = _NOISE[self.is_single]
        self.assign(columns)
        self.factors = np.array(factors)

    def picked(self, rows: Array) -> Array:
        """Some local rows, one column a row."""
        values: Array = _picked(self._head, self._others, self.factors, rows)
        return values

    def at_points(self, points: Array, sample: Array, lifted: Array) -> Array:
        """The columns, and last `sample` − `lifted`, at those points that this rank holds; at the others zeros."""
        values: Array = _at_points(self._head, self._others, self.factors, sample, lifted, self._ids, points)
        return values

    def combine(self, weights: Array, out: Array) -> None:
        """Store dictionary · `weights`, of which any beyond the columns are ignored."""
        _combination(self._head, self._others, self.factors, weights, out)

    def rewrite(
        self, weights: Array, patched_rows: Array, patches: Array, norm: float, out: Array, size: int
    ) -> tuple[Columns, Array, Array]:
        """Become dictionary · `weights`, plus `patches` on a few rows, and put the first column times `norm` in `out`.

        The dictionary goes on reading `out`. Returns the first `size` columns, their largest squared row norm in
        each block, and the local upper triangle of the Gram matrix of all.
        """
        is_still = not norm > _LEAST_NORM
        head, length = (_aligned(out.size), 1.0) if is_still else (out, norm)
        bounds = np.empty(self._blocks)
        stored = (self._head, self._others, self.factors)
        gram = rewrite(*(stored + (weights, patched_rows, patches, head, length, size, bounds, self._scratch)))
        if is_still:
            copy_into(out, mix(norm, head, 0.0, head))
        self._head = head
        self.factors = np.ones(weights.shape[1])
        self.factors[0] = 1 / length
        return Columns(head, 1 / length, self._others[: size - 1]), bounds, gram

    def append(self, sample: Array, lifted: Array, fit: Array, scored: Array) -> tuple[Array, Array]:
        """Add the column `sample` − `lifted` − dictionary · `fit`, and return its local products with all, itself last.

        `sample` becomes the squared row norms of dictionary · `scored`, or if that has no columns a multiple of the
        new column's squares. Also returns the largest of them in each block.
        """
        factors = np.empty(self.factors.size + 1)
        peaks = np.empty(self._blocks)
        copy_into(factors, self.factors)
        factors[-1] = _UNIT / factors[0]
        self.factors = factors
        return survey(self._head, self._others, factors, sample, lifted, fit, scored, peaks, self._scratch), peaks
