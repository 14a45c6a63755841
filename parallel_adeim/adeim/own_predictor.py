"""A user's own `predictor(rhs, state, t, dt)`, which sees the problem's own units and time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.hooks import call_hook, returned_array
from ..core.settings import AdeimSettings
from ..model.base import ReducibleModel
from .fit import Fit, fitted
from .predictor import Predictor
from .reduced_model import ReducedModel
from .subspace import Subspace

#: dq/dt on some rows, from the state on those rows and the time.
Rhs = Callable[[Array, float], Array]


class OwnPredictor(Predictor):
    def __init__(self, model: ReducibleModel, dt: float, settings: AdeimSettings, hook: Callable[..., Any]) -> None:
        super().__init__(model, dt, settings)
        self._hook = hook
        self._scales = model.row_scales()

    def _predict(self, rhs: Rhs, state: Array, scales: Array, t: float) -> Array:
        """A result that is not finite fails the step, as it does for our own predictors."""
        start = self._model.start_time

        def own_rhs(q: Any, time: float) -> Array:
            rows = returned_array(q, state.shape, "the rows of `state`", verb="called `rhs` with")
            return rhs(rows / scales, float(time) - start) * scales

        def work(_: Any) -> Array:
            return returned_array(
                self._hook(own_rhs, state * scales, start + t, self._dt), state.shape, "the next state"
            )

        return call_hook("predictor", self._model.comm, work) / scales

    def full(self, state: Array, history: Array, space: Subspace, t: float) -> Array:
        def rhs(q: Array, time: float) -> Array:
            out = self._model.vector()
            return out if np.isfinite(self._model.combine_rhs(q, time, out, 1.0)) else out * np.nan

        sample = self.spare()
        sample[:] = self._predict(rhs, state, self._scales, t)
        return sample

    def sampled(
        self, reduced: ReducedModel, fit: Fit, used: Array, history: Array, known_rate: Array, t: float
    ) -> tuple[Array, Array]:
        mesh = reduced.rhs.mesh
        state = history[0] @ fit.vectors

        def split(q: Array) -> tuple[Array, Array]:
            move = fitted(fit, (q - state)[np.newaxis])[0]
            return history[0] + move, (q - state - move @ fit.vectors) * used

        def rhs(q: Array, time: float) -> Array:
            coefficients, correction = split(q)
            return reduced.slopes(coefficients @ reduced.basis + mesh.spread(mesh.route.back(correction)), time)

        scales = mesh.route.forward(self._scales[mesh.owned])
        return split(self._predict(rhs, state, scales, t))
