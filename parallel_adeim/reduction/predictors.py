"""The samples that fill the window: forward Euler from the lifted state, ahead in time or back."""

import math

import numpy as np

from ..arrays import Array
from ..grid.model import Model
from ..linalg.rows import summed
from ..settings.schema import AdeimSettings
from ..stepping.explicit import invalid_state
from .reduced_model import ReducedModel


class Predictor:
    """Lookahead takes C_τ steps of δt / C_τ. Lookback takes one of −δt, which gives q − δt f(q)."""

    def __init__(self, model: Model, dt: float, settings: AdeimSettings) -> None:
        self._model, self._dt, self._settings = model, dt, settings
        ahead = settings.strategy == "lookahead"
        self._steps = settings.predictor_steps if ahead else 1
        self._share = 1 / self._steps if ahead else -1.0
        self._in_basis = self._steps if ahead and settings.predictor == "reduced" else 0
        self._buffers = model.vector(), model.vector()

    def full(self, state: Array, t: float) -> Array:
        """The sample on all rows, in a buffer that the next call reuses."""
        step, check, current = self._share * self._dt, 0.0, state
        for number in range(self._steps):
            new = self._buffers[number % 2]
            check += self._model.sweep(current, t + number * step, new, step, 1.0)
            current = new
        if not math.isfinite(self._model.rows.total(check)):
            raise invalid_state(self._model, state, *self._buffers)
        return current

    def sampled(
        self, reduced: ReducedModel, weights: Array, coefficients: Array, trend: Array, t: float
    ) -> tuple[Array, Array]:
        """The sample from the sampled rows with a non-zero weight, as V·coefficients plus a correction there.

        `trend` is the last step's change of the coefficients.
        """
        mesh, step, used = reduced.mesh, self._share * self._dt, weights > 0
        extrapolate = self._settings.fill == "extrapolate"
        fit = reduced.projector
        if not self._settings.oversample and (self._in_basis or not extrapolate):
            fit = reduced.fit(weights)
        correction = np.zeros(weights.size)
        for number in range(self._in_basis + 1 if self._in_basis else self._steps):
            state = coefficients @ reduced.basis
            if self._in_basis:
                correction[:] = 0
            elif number:
                state += mesh.spread(mesh.route.back(correction))
            correction += step * mesh.rates(state, t + number * step)
            if extrapolate and number >= self._in_basis:
                move = self._share * trend
            else:
                move = summed(self._model.comm, fit @ correction)
            coefficients = coefficients + move
            correction = (correction - move @ reduced.sampled_basis) * used
        return coefficients, correction
