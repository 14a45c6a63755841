"""The reduced model dq̃/dt = (PᵀV)⁺ Pᵀ f(Vq̃) for one basis and one set of rows."""

import math

import numpy as np

from ..common.arrays import Array, Comm
from ..common.errors import StepError
from ..compiled.allreduce import sum_over_ranks
from ..compiled.cache import exact_kernel, kernel
from ..compiled.pointers import pointer, shifted
from ..linalg.pod import RANK_TOLERANCE
from ..linalg.products import combinations, picked, products
from ..linalg.small import cholesky, divided, invert, norm, product, svd, transposed
from ..linalg.tsqr import triangular_factor
from ..protocol.model import Model
from ..protocol.sample_mesh import SampledRhs
from .reduced_solver import STEPS, Projection, reduced_rate

#: Up to this condition number the normal equations, which square it, keep eleven digits.
_WELL_CONDITIONED = 300.0


@exact_kernel
def _whitening(factor: Array) -> Array:
    """For the triangular factor of A, a W for which AWᵀ is orthonormal and spans A's numerical range."""
    inverse = transposed(factor)
    invert(inverse)
    if norm(factor.ravel()) * norm(inverse.ravel()) * RANK_TOLERANCE < 1:
        return inverse
    _, values, right = svd(factor, RANK_TOLERANCE)
    return divided(right, values)


@kernel
def _weighted_gram(vectors: Array, weights: Array, handle: Array) -> tuple[Array, Array]:
    """The vectors times the squared weights, and the products of those with the vectors over all ranks."""
    count, heavy = len(vectors), np.empty_like(vectors)
    own, gram = np.zeros((count, count)), np.empty((count, count))
    for k in range(count):
        source, target = shifted(pointer(vectors), k * weights.size), shifted(pointer(heavy), k * weights.size)
        for i in range(weights.size):
            target[i] = source[i] * (pointer(weights)[i] * pointer(weights)[i])
        for j, value in enumerate(products(vectors[k:], heavy[k])):
            own[k, k + j] = value
    sum_over_ranks(handle, own.ravel(), gram.ravel())
    return heavy, gram


@exact_kernel
def _plain_fit(vectors: Array, weights: Array, handle: Array) -> tuple[bool, Array]:
    """Whether the normal equations are well conditioned, and if so `ReducedModel.fit` by them. That takes one sum."""
    heavy, gram = _weighted_gram(vectors, weights, handle)
    factor = cholesky(gram)
    size = norm(factor.ravel())
    invert(factor)
    if not size * norm(factor.ravel()) < _WELL_CONDITIONED:
        return False, heavy
    return True, combinations(product(factor, transposed(factor)), heavy, heavy)


def pseudo_inverse(columns: Array, comm: Comm) -> Array:
    """This rank's columns of A⁺, from its columns of Aᵀ."""
    factor = triangular_factor(columns.T, comm)
    if not math.isfinite(factor.sum()):
        raise StepError("the basis is not finite")
    whitening: Array = _whitening(factor)
    return whitening.T @ (whitening @ columns)  # in two products, or the condition number would be squared


class ReducedModel:
    """`basis` holds V on the mesh rows, one vector a row. P is the sampled rows with a non-zero `weights`.

    The weights multiply the rows in the least-squares fit.
    """

    def __init__(
        self,
        model: Model,
        rhs: SampledRhs,
        basis: Array,
        weights: Array,
        tolerance: float,
        inverse: Array | None = None,
    ) -> None:
        mesh, self.rhs, self.basis, self._tolerance = rhs.mesh, rhs, basis, tolerance
        self.sampled_basis, self._handle = picked(basis, mesh.places), model.rows.reduction_handle
        self.projector = np.ascontiguousarray(self.fit(weights))
        work = np.empty(mesh.size), np.empty(mesh.places.size)
        self.projection = Projection(basis, self.projector, *rhs.function, self._handle, *work)
        #: The solver's running guess at a stage's inverse Jacobian.
        self.inverse = np.eye(len(basis)) if inverse is None else inverse

    def fit(self, weights: Array) -> Array:
        """The matrix that takes values on this rank's sampled rows to its part of their fit's coefficients."""
        is_done, fit = _plain_fit(self.sampled_basis, weights, self._handle)
        return fit if is_done else pseudo_inverse(self.sampled_basis * weights, self.rhs.mesh.comm) * weights

    def rate(self, coefficients: Array, t: float) -> Array:
        return reduced_rate(self.projection, coefficients, t)

    def step(self, coefficients: Array, rate: Array, t: float, dt: float, scheme: str) -> tuple[Array, Array]:
        """The coefficients after an implicit step, and their rate."""
        new, new_rate = STEPS[scheme](self.projection, coefficients, rate, t, dt, self.inverse, self._tolerance)
        if not math.isfinite(sum(new.tolist())):
            raise StepError("the reduced model's state is not physical, or its Newton solve did not converge")
        return new, new_rate
