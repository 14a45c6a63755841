"""The reduced model dq̃/dt = (PᵀV)⁺ Pᵀ f(Vq̃) for one basis and one set of rows."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import StepError
from ..integrate.schemes.fixed_step import IMPLICIT_SCHEMES
from ..kernels.cache import exact_kernel
from ..kernels.objects import compilable
from ..linalg.products import picked
from ..model.base import Model, ReducibleModel
from ..model.sample_mesh import SampledRhs
from .fit import Fit, fitted, new_fit
from .reduced_solver import implicit_step, linear_guess, parabolic_guess, reduced_rates

UNSOLVED = "the reduced model's state is not physical, or its Newton solve did not converge"


@exact_kernel
def extrapolated(history: Array) -> Array:
    """The next state on the parabola through the last three, of which the newest comes first."""
    return parabolic_guess(history, 1)[0]  # type: ignore[no-any-return]


@compilable
class ReducedModel:
    """P is the sampled rows of `rhs` that have a weight in the `fit`. All methods are collective."""

    rhs: SampledRhs
    #: V on the mesh rows, one vector a row.
    basis: Array
    fit: Fit
    #: The solver's running guess at a stage's inverse Jacobian. It serves the next basis too, if that is near.
    inverse: Array
    #: One number: the residual that ends a solve, over the state's norm.
    tolerance: Array
    _handle: Array
    _stages: int

    def __init__(self, model: Model, rhs: SampledRhs, basis: Array, weights: Array, tolerance: float) -> None:
        self._rows = model.rows
        self._handle = model.rows.handle
        self.tolerance = np.array([tolerance])
        self._stages = IMPLICIT_SCHEMES[model.scheme].stages
        self.inverse = np.eye(len(basis))
        self.use(rhs, basis, weights)

    def use(self, rhs: SampledRhs, basis: Array, weights: Array) -> None:
        """The weights multiply the sampled rows in the least-squares fit."""
        self.rhs = rhs
        self.basis = basis
        self.fit = new_fit(picked(basis, rhs.mesh.places), weights, self._handle)

    def rate_fit(self) -> Fit:
        """The fit that turns f on the sampled rows into the coefficients' rate."""
        return self.fit

    def slopes(self, state: Array, t: float) -> Array:
        """dq/dt on the sampled rows, from the state on the mesh rows."""
        return self.rhs.rates(state, t)

    def rate(self, coefficients: Array, t: float) -> Array:
        x = coefficients.reshape(1, -1)
        at = np.array([t], float)
        rate: Array = reduced_rates(self.rhs.function, self.basis, self.rate_fit(), x, at)[0]
        return rate

    def _solved(self, q: Array, rate: Array, guess: Array, t: float, dt: float) -> tuple[Array, Array]:
        f = self.rhs.function
        fit = self.rate_fit()
        new, new_rate = implicit_step(f, self.basis, fit, q, rate, guess, t, dt, self.inverse, self.tolerance[0])
        return new, new_rate

    def step_after(self, history: Array, t: float, dt: float) -> tuple[Array, Array]:
        """The coefficients that follow the last three, by the model's scheme, and their rate; NaN on failure."""
        return self._solved(history[0], np.empty(0), parabolic_guess(history, self._stages), t, dt)

    def step(self, coefficients: Array, rate: Array, t: float, dt: float) -> tuple[Array, Array]:
        """Likewise from one state and its rate. Raises StepError on failure."""
        guess = linear_guess(coefficients, rate, dt, self.inverse, self._stages)
        new, new_rate = self._solved(coefficients, rate, guess, t, dt)
        if not math.isfinite(sum(new.tolist())):
            raise StepError(UNSOLVED)
        return new, new_rate


class ReducedMassModel(ReducedModel):
    """That of M dq/dt = f(q), which is dq̃/dt = (PᵀMV)⁺ Pᵀ f(Vq̃). It reads the sampled rows alone."""

    def __init__(self, model: ReducibleModel, rhs: SampledRhs, basis: Array, weights: Array, tolerance: float) -> None:
        self._model = model
        self._mesh: Any = None
        super().__init__(model, rhs, basis, weights, tolerance)

    def use(self, rhs: SampledRhs, basis: Array, weights: Array) -> None:
        from scipy.sparse.linalg import splu  # slow to import, and only a mass matrix needs it

        super().use(rhs, basis, weights)
        if rhs.mesh is not self._mesh:
            self._mesh = rhs.mesh
            self._mass = self._model.sampled_mass(rhs.mesh)
            self._factors = None
            with suppress(RuntimeError, ValueError):  # with no rows, or a singular block, the identity has to do
                self._factors = splu(self._mass[:, rhs.mesh.places].tocsc())
        self._mass_fit = new_fit(np.ascontiguousarray((self._mass @ basis.T).T), weights, self._handle)

    def rate_fit(self) -> Fit:
        return self._mass_fit

    def slopes(self, state: Array, t: float) -> Array:
        """M⁻¹f would take all rows. So the basis gives its part Vc, and what that leaves of f is solved for among
        this rank's sampled rows, which lie where the basis fails.
        """
        rates = self.rhs.rates(state, t)
        within = fitted(self._mass_fit, rates[np.newaxis])[0]
        rest = rates - within @ self._mass_fit.vectors
        slopes: Array = within @ self.fit.vectors + (self._factors.solve(rest) if self._factors else rest)
        return slopes
