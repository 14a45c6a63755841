"""ADEIM's rank-one basis update. It works on small matrices: the coordinates of V and F in an orthonormal frame."""

import math
from collections.abc import Callable

import numpy as np

from ..core.arrays import Array, Comm
from ..kernels.cache import exact_kernel
from .small import divided, dot, identity, mix, norm, product, svd, times, transposed
from .tsqr import tsqr

#: The update drops the directions in which the window is below this share of its norm: a few last bits.
WINDOW_TOLERANCE = 1e-15
#: Newton–Schulz squares the defect, so one below this leaves round-off.
_LAST_DEFECT = 1e-8
#: So many rounds get there from a defect of a tenth.
_MOST_ROUNDS = 4
#: From a basis V and a window F, an orthonormal basis of the new space.
Update = Callable[[Array, Array], Array]


@exact_kernel
def _orthonormal(matrix: Array) -> Array:
    """The nearest orthonormal matrix to one that nearly is, by Newton–Schulz iteration."""
    size = matrix.shape[1]
    for _ in range(_MOST_ROUNDS):
        defect = mix(1.0, product(transposed(matrix), matrix), -1.0, identity(size, size))
        matrix = mix(1.0, matrix, -0.5, product(matrix, defect))
        largest = 0.0
        for i in range(size):
            largest = max(largest, norm(defect[i]))
        if largest < _LAST_DEFECT:
            break
    return matrix


@exact_kernel
def _split(basis: Array, window: Array) -> tuple[Array, Array]:
    """C = VᵀF and R = F − VC. R is tiny beside F, so that one projection would leave too much."""
    across = transposed(basis)
    inside = product(across, window)
    residual = mix(1.0, window, -1.0, product(basis, inside))
    return inside, mix(1.0, residual, -1.0, product(basis, product(across, residual)))


@exact_kernel
def rank_one_update(basis: Array, window: Array) -> Array:
    """An orthonormal basis, as near to V as any, of the span of the V + αβᵀ that minimises ‖(V + αβᵀ)C − F‖.

    With Z an orthonormal basis of C's numerical row space, y is Z times the leading right singular vector of RZ.
    Then α = Ry and β = (Cᵀ)⁺y.
    """
    new = _orthonormal(basis)
    inside, residual = _split(new, window)
    left, values, row_space = svd(inside, WINDOW_TOLERANCE)
    residual = product(residual, transposed(row_space))
    leading = svd(residual, 0.5)[2]
    if len(leading):
        alpha = times(residual, leading[0])
        beta = times(transposed(divided(left, values)), leading[0])
        beta_squared = dot(beta, beta)
        stretch = math.sqrt(1 + dot(alpha, alpha) * beta_squared)
        move = mix(1 / stretch, alpha, (1 / stretch - 1) / beta_squared, times(new, beta))
        for i in range(move.size):
            for j in range(beta.size):
                new[i, j] += move[i] * beta[j]
    orthonormal: Array = _orthonormal(new)
    return orthonormal


def updated(basis: Array, window: Array, comm: Comm, update: Update = rank_one_update) -> Array:
    """This rank's rows of a tall basis after an update. A TSQR of V and F together gives the frame."""
    frame, coordinates = tsqr(np.hstack([basis, window]), comm)
    of_basis, of_window = map(np.ascontiguousarray, np.split(coordinates, [basis.shape[1]], axis=1))
    return frame @ update(of_basis, of_window)
