"""ADEIM's rank-one basis update."""

import math

import numpy as np

from ..core.arrays import Array, Comm
from ..core.collective import agreed
from .pod import numerical_rank
from .rows import summed
from .tsqr import right_singular


def project_out(basis: Array, window: Array, comm: Comm) -> tuple[Array, Array]:
    """C = VᵀF and R = F − VC."""
    coefficients = summed(comm, basis.T @ window)
    residual: Array = window - basis @ coefficients
    residual -= basis @ summed(comm, basis.T @ residual)  # R is tiny beside F: one projection leaves too much
    return coefficients, residual


def rank_one_update(basis: Array, window: Array, comm: Comm) -> tuple[Array, Array]:
    """The α (this rank's rows) and β that minimise ‖(V + αβᵀ)C − F‖ for C = VᵀF and an orthonormal V.

    With R = F − VC and Z an orthonormal basis of C's numerical row space, y is Z times the leading right
    singular vector of RZ; then α = Ry and β = (Cᵀ)⁺y. RZ enters only through its triangular factor.
    """
    coefficients, residual = project_out(basis, window, comm)
    left, values, row_space = agreed(comm, lambda: np.linalg.svd(coefficients, full_matrices=False))
    rank = numerical_rank(values)
    if rank == 0:
        return np.zeros(len(basis)), np.zeros(basis.shape[1])
    residual = residual @ row_space[:rank].T
    leading = right_singular(residual, comm)[1][0]
    return residual @ leading, left[:, :rank] @ (leading / values[:rank])


def adapted_basis(basis: Array, window: Array, comm: Comm) -> Array:
    """An orthonormal basis of the span of V + αβᵀ, as near to V as any."""
    alpha, beta = rank_one_update(basis, window, comm)
    beta_squared = beta @ beta
    if beta_squared == 0:
        return basis
    stretch = math.sqrt(1 + summed(comm, np.array([alpha @ alpha]))[0] * beta_squared)
    return basis + np.outer(alpha / stretch + (1 / stretch - 1) / beta_squared * (basis @ beta), beta)
