"""The reduced model dq̃/dt = (PᵀV)⁺ Pᵀ f(Vq̃) for one basis and one set of rows."""

import numpy as np

from ..common.arrays import Array, Comm
from ..common.errors import StepError
from ..linalg.pod import numerical_rank
from ..linalg.tsqr import right_singular
from ..protocol.model import Model
from ..protocol.sample_mesh import SampledRhs
from .reduced_solver import STEPS, Projection, reduced_rate


def pseudo_inverse(columns: Array, comm: Comm) -> Array:
    """This rank's columns of A⁺, from its columns of Aᵀ."""
    values, right = right_singular(columns.T, comm)
    if not np.isfinite(values).all():
        raise StepError("the basis is not finite")
    rank = numerical_rank(values)
    whitening = right[:rank] / values[:rank, None]
    return whitening.T @ (whitening @ columns)  # in two products, or the condition number would be squared


class ReducedModel:
    """`basis` holds V on the mesh rows, one vector a row. P is the sampled rows with a non-zero `weights`.

    The weights multiply the rows in the least-squares fit.
    """

    def __init__(self, model: Model, rhs: SampledRhs, basis: Array, weights: Array, tolerance: float) -> None:
        mesh, self.rhs, self.basis, self._tolerance = rhs.mesh, rhs, basis, tolerance
        self.sampled_basis = basis.take(mesh.places, axis=1)
        self.projector = np.ascontiguousarray(self.fit(weights))
        work = np.empty(mesh.size), np.empty(mesh.places.size)
        self._projection = Projection(basis, self.projector, *rhs.function, model.rows.reduction_handle, *work)
        #: The solver's running guess at a stage's inverse Jacobian.
        self.inverse = np.eye(len(basis))

    def fit(self, weights: Array) -> Array:
        """The matrix that takes values on this rank's sampled rows to its part of their fit's coefficients."""
        return pseudo_inverse(self.sampled_basis * weights, self.rhs.mesh.comm) * weights

    def rate(self, coefficients: Array, t: float) -> Array:
        return reduced_rate(self._projection, coefficients, t)

    def step(self, coefficients: Array, rate: Array, t: float, dt: float, scheme: str) -> tuple[Array, Array]:
        """The coefficients after an implicit step, and their rate."""
        new, new_rate = STEPS[scheme](self._projection, coefficients, rate, t, dt, self.inverse, self._tolerance)
        if not np.isfinite(new).all():
            raise StepError("the reduced model's state is not physical, or its Newton solve did not converge")
        return new, new_rate
