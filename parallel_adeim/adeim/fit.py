"""The weighted least-squares fit of a basis to values on the sampled rows: x = (W Pᵀ V)⁺ W values."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import exact_kernel, kernel
from ..kernels.mpi import RANK, RANKS, total_of
from ..kernels.pointers import pointer, shifted
from ..linalg.pod import RANK_TOLERANCE
from ..linalg.products import products
from ..linalg.small import cholesky, copy_into, divided, dot, invert, norm, product, resized, svd, transposed

#: Up to this condition number the normal equations, which square it, keep eleven digits.
_WELL_CONDITIONED = 300.0


class Fit(NamedTuple):
    """x = `solver` · (the sum over ranks of `tests` · values).

    The first use finds `solver`, so that the Gram matrix travels in the same sum as the first values.
    """

    #: V on this rank's sampled rows, one vector a row, and those rows' weights.
    vectors: Array
    weights: Array
    tests: Array
    solver: Array
    #: One flag.
    is_factored: Array
    handle: Array


@kernel
def _weighted(vectors: Array, weights: Array, is_squared: bool) -> Array:
    out = np.empty_like(vectors)
    each = pointer(weights)
    for k in range(len(vectors)):
        source = shifted(pointer(vectors), k * weights.size)
        target = shifted(pointer(out), k * weights.size)
        for i in range(weights.size):
            target[i] = source[i] * (each[i] * each[i] if is_squared else each[i])
    return out


@kernel
def new_fit(vectors: Array, weights: Array, handle: Array) -> Fit:
    solver = np.empty((len(vectors), len(vectors)))
    return Fit(vectors, weights, _weighted(vectors, weights, True), solver, np.zeros(1, np.bool_), handle)


@kernel
def _sums(fit: Fit, values: Array, with_gram: bool) -> Array:
    """A row of products with the tests for each row of `values`; below them, if asked, the Gram matrix's upper part."""
    size = len(fit.tests)
    own = np.zeros((len(values) + size * with_gram, size))
    for s in range(len(values)):
        copy_into(own[s], products(fit.tests, values[s]))
    for k in range(size * with_gram):
        copy_into(own[len(values) + k][k:], products(fit.tests[k:], fit.vectors[k]))
    total: Array = total_of(fit.handle, own)
    return total


@exact_kernel
def _triangle(columns: Array) -> Array:
    """The R of A = QR by modified Gram–Schmidt. `columns` holds A's, one a row, and is overwritten."""
    count = len(columns)
    factor = np.zeros((count, count))
    for k in range(count):
        factor[k, k] = length = norm(columns[k])
        for j in range(k + 1, count if length > 0 else 0):
            factor[k, j] = dot(columns[k], columns[j]) / length
            for i in range(columns.shape[1]):
                columns[j, i] -= factor[k, j] / length * columns[k, i]
    return factor


@exact_kernel
def _factor_by_tsqr(fit: Fit) -> None:
    """With a W for which the columns of A Wᵀ are orthonormal and span A's numerical range, A⁺ = Wᵀ (W Aᵀ)."""
    size = len(fit.vectors)
    rank = fit.handle[RANK]
    own = _triangle(_weighted(fit.vectors, fit.weights, False))
    triangles = np.zeros((fit.handle[RANKS] * size, size))
    copy_into(triangles[rank * size :], own)
    _, values, right = svd(_triangle(transposed(total_of(fit.handle, triangles))), RANK_TOLERANCE)
    whitening = resized(divided(right, values), size, size, 0)
    copy_into(fit.tests, product(whitening, fit.tests))
    copy_into(fit.solver, transposed(whitening))


@exact_kernel
def fitted(fit: Fit, values: Array) -> Array:
    """The coefficients of each row of `values`. Collective; it takes one sum unless the fit is ill-conditioned."""
    sums = _sums(fit, values, not fit.is_factored[0])
    if not fit.is_factored[0]:
        fit.is_factored[0] = True
        factor = cholesky(sums[len(values) :])
        size = norm(factor.ravel())
        invert(factor)
        if size * norm(factor.ravel()) < _WELL_CONDITIONED:
            copy_into(fit.solver, product(factor, transposed(factor)))
        else:
            _factor_by_tsqr(fit)
            sums = _sums(fit, values, False)
    return product(sums[: len(values)], transposed(fit.solver))
