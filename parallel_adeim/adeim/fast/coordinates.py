"""The small matrices of `deferred.py`: T as `frame`, and the coordinates of V and F as `basis` and `window`.

Every rank keeps them, so all is done in the arithmetic of `linalg/small.py`.
"""

import math

from ...core.arrays import Array
from ...kernels.cache import exact_kernel
from ...linalg.pod import RANK_TOLERANCE
from ...linalg.small import (
    cholesky,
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

#: A column whose new part has a squared norm below this adds no direction, since its inverse would overflow.
_LEAST_NOVELTY = 1e-200
#: Newton–Schulz squares the defect, so one below this leaves round-off, and four rounds get there from a tenth.
_LAST_DEFECT, _MOST_ROUNDS = 1e-8, 4
#: The singular values that a pseudo-inverse drops, as in NumPy.
_ROUND_OFF = 1e-15


@exact_kernel
def extended(
    frame: Array, basis: Array, window: Array, known: Array, products: Array, width: int, noise: float
) -> tuple[Array, Array, Array]:
    """The three with one more sample: the coordinates `known`, plus a new column with these `products` with all
    columns, itself last. A new part whose squared norm is below the share `noise` of the column's adds no direction.
    """
    (columns, axes), square = frame.shape, products[-1]
    inside = times(transposed(frame), products)
    novelty = square - dot(inside, inside)
    grown = axes + (novelty > noise * square and novelty > _LEAST_NOVELTY)
    samples = min(window.shape[1] + 1, width)
    new, window = resized(frame, columns + 1, grown, 0), resized(window, grown, samples, window.shape[1] + 1 - samples)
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
    count, length = axes.shape[1], norm(coefficients)
    mirror, turn = identity(1, count)[0], identity(count, count)
    if length > 0:
        sign = math.copysign(1.0, coefficients[0])
        for i in range(coefficients.size):
            mirror[i] += sign * coefficients[i] / length
        for i in range(count):
            for j in range(count):
                turn[i, j] -= mirror[i] * mirror[j] / mirror[0]
        for i in range(coefficients.size):
            turn[i, 0] = coefficients[i] / length
    turned, back = product(axes, turn), transposed(turn)
    samples, kept = product(transposed(turned), window), resized(back, count, count + window.shape[1], 0)
    for i in range(count):
        for j in range(window.shape[1]):
            kept[i, count + j] = samples[i, j]
    return product(frame, turned), kept, length


@exact_kernel
def reframed(gram: Array, size: int, kept: Array) -> tuple[Array, Array, Array]:
    """The frame of columns with this upper triangle of a Gram matrix, and in it V and the window of `state_first`."""
    factor, count = cholesky(gram), len(gram)
    both = product(factor, kept)
    invert(factor)
    return factor, resized(both, count, size, 0), resized(both, count, both.shape[1] - count, count)


@exact_kernel
def fitted(frame: Array, basis: Array, coefficients: Array, fit: Array) -> tuple[Array, Array]:
    """Weights on the first columns as weights on all, and the coordinates of their sum with V·coefficients."""
    weights, factor = resized(fit.reshape(1, -1), 1, len(frame), 0)[0], mix(1.0, frame, 0.0, frame)
    invert(factor)
    return weights, mix(1.0, times(basis, coefficients), 1.0, times(factor, weights))


@exact_kernel
def _orthonormal(matrix: Array) -> Array:
    """The nearest orthonormal matrix to one that nearly is, by Newton–Schulz iteration."""
    size = matrix.shape[1]
    for _ in range(_MOST_ROUNDS):
        defect = mix(1.0, product(transposed(matrix), matrix), -1.0, identity(size, size))
        matrix, largest = mix(1.0, matrix, -0.5, product(matrix, defect)), 0.0
        for i in range(size):
            largest = max(largest, norm(defect[i]))
        if largest < _LAST_DEFECT:
            break
    return matrix


@exact_kernel
def _split(basis: Array, window: Array) -> tuple[Array, Array]:
    """As `project_out`."""
    across = transposed(basis)
    inside = product(across, window)
    residual = mix(1.0, window, -1.0, product(basis, inside))
    return inside, mix(1.0, residual, -1.0, product(basis, product(across, residual)))


@exact_kernel
def adapted(basis: Array, window: Array, states: Array) -> tuple[Array, Array]:
    """The basis after the update of `linalg/update.py`, and the coefficients `states` in it."""
    new = _orthonormal(basis)
    inside, residual = _split(new, window)
    left, values, row_space = svd(inside, RANK_TOLERANCE)
    residual = product(residual, transposed(row_space))
    leading = svd(residual, 0.5)[2]
    if len(leading):
        alpha, beta = times(residual, leading[0]), times(transposed(divided(left, values)), leading[0])
        beta_squared = dot(beta, beta)
        stretch = math.sqrt(1 + dot(alpha, alpha) * beta_squared)
        move = mix(1 / stretch, alpha, (1 / stretch - 1) / beta_squared, times(new, beta))
        for i in range(move.size):
            for j in range(beta.size):
                new[i, j] += move[i] * beta[j]
    new = _orthonormal(new)
    return new, product(states, product(transposed(basis), new))


@exact_kernel
def split_newest(basis: Array, window: Array) -> tuple[Array, float]:
    """The newest sample's coefficients in V, and the norm of its part outside V."""
    across, newest = transposed(basis), transposed(window)[-1]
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
    older, columns = product(frame, window), len(frame)
    inside = product(resized(transposed(fits), columns, columns, 0), older)
    residual = resized(mix(1.0, older, -1.0, inside), columns + 1, older.shape[1] + 1, 0)
    residual[-1, -1] = 1.0
    return product(residual, transposed(svd(residual, RANK_TOLERANCE)[2][:rank]))
