"""Least-squares Petrov–Galerkin projection (Carlberg, Bou-Mosleh and Farhat, 2011) on the sampled rows.

Each stage of the implicit scheme minimises its own residual, ‖W Pᵀ (M V x − base − weight·f(V x))‖, by the
Gauss–Newton method. Galerkin projection makes that residual orthogonal to the basis instead.
"""

import math

import numpy as np

from ..core.arrays import Array
from ..integrate.schemes.fixed_step import CARRY, GAMMA, STAGE
from ..linalg.small import norm
from ..model.base import ReducibleModel
from ..model.sample_mesh import SampledRhs
from .fit import fitted, new_fit
from .reduced_model import ReducedMassModel, ReducedModel

#: The relative nudge of a central difference. It is below the usual one, since f may have kinks.
_NUDGE = 1e-7
#: Gauss–Newton steps in a stage. With a large residual they converge only linearly.
_MOST_ITERATIONS = 100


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
