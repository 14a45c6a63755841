"""The reduced model dq̃/dt = (PᵀV)⁺ Pᵀ f(Vq̃), its least-squares Petrov–Galerkin form, and the limiter of its step.

With LSPG, each implicit stage minimises its own residual, ‖W Pᵀ (M V x − base − weight·f(V x))‖, by the
Gauss–Newton method. Galerkin projection makes that residual orthogonal to the basis instead.

The solve sees f on a few rows, so its result is noisy and does not conserve. But the predictor's error is known to be a
share of the *third difference* τ: the sample less the parabola through the last three states. So the solve may move the
state from the sample by up to that share of τ, which conserves as those states do. In any other direction it may spend
a little of the error budget.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.arrays import TINY, Array
from ..core.errors import StepError
from ..integrate.schemes.fixed_step import CARRY, GAMMA, IMPLICIT_SCHEMES, STAGE
from ..kernels.cache import exact_kernel
from ..kernels.objects import compilable
from ..linalg.blocks import picked
from ..linalg.small import dot, mix, norm
from ..model.base import Model, ReducibleModel
from ..model.sample_mesh import SampledRhs
from .reduced_solver import LeastSquares, fitted, implicit_step, linear_guess, new_fit, parabolic_guess, reduced_rates

UNSOLVED = "the reduced model's state is not physical, or its Newton solve did not converge"
#: The relative nudge of a central difference. It is below the usual one, since f may have kinks.
_NUDGE = 1e-7
#: Gauss–Newton steps in a stage. With a large residual they converge only linearly.
_MOST_ITERATIONS = 100
#: A move enters the next third differences eight times over, so noise above this share of τ would feed on itself.
_OF_THIRD_DIFFERENCE = 0.1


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
    fit: LeastSquares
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

    def rate_fit(self) -> LeastSquares:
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

    def rate_fit(self) -> LeastSquares:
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


class LspgModel(ReducedModel):
    #: Of f on the sampled rows, so far.
    evaluations = 0

    def _rates(self, x: Array, t: float) -> Array:
        self.evaluations += 1
        return self.rhs.rates(x @ self.basis, t)

    def _solved(self, q: Array, rate: Array, guess: Array, t: float, dt: float) -> tuple[Array, Array]:
        sampled = self.rate_fit().vectors
        if len(guess) == 1:
            new = self._stage(q @ sampled, dt, t + dt, guess[0], q)
        else:
            weight = STAGE * dt
            middle = self._stage(q @ sampled + weight * self._rates(q, t), weight, t + GAMMA * dt, guess[0], q)
            new = self._stage(((1 + CARRY) * middle - CARRY * q) @ sampled, weight, t + dt, guess[1], middle)
        return new, self.rate(new, t + dt)

    def _stage(self, base: Array, weight: float, t: float, guess: Array, safe: Array) -> Array:
        """From the `guess`, or from `safe` if that is better. NaN on failure."""
        sampled = self.rate_fit().vectors
        weights = self.fit.weights

        def residual(x: Array) -> Array:
            return x @ sampled - base - weight * self._rates(x, t)

        def misfit(x: Array) -> float:
            squares = self._rows.total(float(np.square(weights * residual(x)).sum()))
            return squares if math.isfinite(squares) else math.inf

        x = min(guess, safe, key=misfit)
        least = misfit(x)
        for _ in range(_MOST_ITERATIONS):
            nudge = _NUDGE * (norm(x) or 1.0)
            changes = [residual(x + move) - residual(x - move) for move in nudge * np.eye(x.size)]
            jacobian = np.array(changes) / (2 * nudge)
            if not math.isfinite(least + self._rows.total(float(jacobian.sum()))):
                break
            step = fitted(new_fit(jacobian, weights, self._rows.handle), residual(x)[np.newaxis])[0]
            negligible = self.tolerance[0] * norm(x)
            while norm(step) > negligible and not (trial := misfit(x - step)) < least:
                step /= 2
            if not norm(step) > negligible:
                return x - step
            x = x - step
            least = trial
        return x * math.nan


class LspgMassModel(LspgModel, ReducedMassModel):
    """With a mass matrix."""


def reduced_model(
    model: ReducibleModel, projection: str, rhs: SampledRhs, basis: Array, weights: Array, tolerance: float
) -> ReducedModel:
    """For ``adeim.projection``."""
    kinds = (LspgModel, LspgMassModel) if projection == "lspg" else (ReducedModel, ReducedMassModel)
    return kinds[model.has_mass](model, rhs, basis, weights, tolerance)


@compilable
class Limiter:
    #: That share. If it is infinite, nothing is limited.
    mismatch: float
    #: One number: how far the solve may go in other directions.
    radius: Array
    #: The coefficients of τ in the latest step.
    third_difference: Array
    #: The furthest that it has tried to go since the last refresh.
    gap: float

    def __init__(self, size: int) -> None:
        self.third_difference = np.zeros(size)
        self.mismatch = np.inf
        self.radius = np.zeros(1)
        self.gap = 0.0

    def limited(self, solved: Array, sample: Array, history: Array) -> Array:
        """The coefficients of the next state: the `solved` ones, or the nearest that are allowed."""
        self.third_difference = third = mix(1.0, sample, -1.0, extrapolated(history))
        if self.mismatch == np.inf:
            return solved
        away = mix(1.0, solved, -1.0, sample)
        share = min(max(dot(away, third) / max(dot(third, third), TINY), 0.0), self.mismatch)
        rest = mix(1.0, away, -share, third)
        distance = norm(rest)
        self.gap = max(self.gap, distance)
        radius = min(self.radius[0], _OF_THIRD_DIFFERENCE * norm(third))
        if not distance > radius:
            return solved
        limited: Array = mix(1.0, solved, radius / distance - 1, rest)
        return limited
