"""The reduced model dq̃/dt = (PᵀV)⁺ Pᵀ f(Vq̃) for one basis and one set of rows."""

import numpy as np

from ..common.arrays import Array, Comm
from ..common.errors import StepError
from ..grid.sample_mesh import SampleMesh
from ..linalg.pod import numerical_rank
from ..linalg.tsqr import right_singular
from .reduced_solver import reduced_rate, reduced_step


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

    def __init__(self, mesh: SampleMesh, basis: Array, weights: Array, tolerance: float) -> None:
        self.mesh, self.basis, self._tolerance = mesh, basis, tolerance
        self.sampled_basis = basis.take(mesh.places, axis=1)
        self.projector = np.ascontiguousarray(self.fit(weights))
        work = np.empty(mesh.size), np.empty(mesh.places.size)
        self._system = (basis, self.projector, mesh.plan, mesh.model.reduction_handle, *work)
        #: The solver's running guess at a stage's inverse Jacobian.
        self.inverse = np.eye(len(basis))

    def fit(self, weights: Array) -> Array:
        """The matrix that takes values on this rank's sampled rows to its part of their fit's coefficients."""
        return pseudo_inverse(self.sampled_basis * weights, self.mesh.model.comm) * weights

    def rate(self, coefficients: Array, t: float) -> Array:
        return reduced_rate(self._system, coefficients, t)

    def step(self, coefficients: Array, rate: Array, t: float, dt: float, scheme: str) -> tuple[Array, Array]:
        """The coefficients after an implicit step, and their rate."""
        new, new_rate = reduced_step(
            self._system, coefficients, rate, t, dt, scheme == "tr-bdf2", self.inverse, self._tolerance
        )
        if not np.isfinite(new).all():
            raise StepError("the reduced model's state is not physical, or its Newton solve did not converge")
        return new, new_rate
