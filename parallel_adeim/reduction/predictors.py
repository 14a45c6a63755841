"""The samples that fill the window. Each predictor has a form on all rows and one on the sampled rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from ..common.arrays import Array
from ..compiled.cache import exact_kernel
from ..linalg.small import mix
from ..protocol.model import Model, invalid_state
from ..protocol.stages import Stages
from ..settings.schema import AdeimSettings
from ..stepping.schemes import SecondOrderSsp
from .sampled_state import SampledState

#: The states that a predictor may look back on: enough for a parabola.
HISTORY = 3


@exact_kernel
def extrapolated(history: Array) -> Array:
    """The next state on that parabola."""
    return mix(3.0, mix(1.0, history[0], -1.0, history[1]), 1.0, history[2])


class Predictor(ABC):
    """`history` holds the coefficients of the last three states in the current basis, the newest first."""

    #: The share of an error in its first guess that the predictor brings to light.
    reach = 1.0

    def __init__(self, model: Model, dt: float) -> None:
        self._model, self._dt = model, dt
        self._buffers = [model.vector(), model.vector()]

    @abstractmethod
    def full(self, state: Array, history: Array, lift: Callable[[Array], Array], t: float) -> Array:
        """The sample on all rows, in a buffer that the next call reuses."""

    @abstractmethod
    def sampled(self, sample: SampledState, history: Array, t: float) -> None:
        """Move `sample` from the current state to the sample."""

    def _check(self, change: float, state: Array) -> None:
        if not math.isfinite(self._model.rows.total(change)):
            raise invalid_state(self._model, state, *self._buffers)


class EulerPredictor(Predictor):
    """Lookahead takes C_τ forward Euler steps of δt / C_τ. Lookback takes one of −δt: q − δt f(q)."""

    def __init__(self, model: Model, dt: float, settings: AdeimSettings) -> None:
        super().__init__(model, dt)
        ahead = settings.strategy == "lookahead"
        self._steps = settings.predictor_steps if ahead else 1
        self._share = 1 / self._steps if ahead else -1.0
        self._in_basis = ahead and settings.predictor == "reduced"
        self._extrapolate = settings.fill == "extrapolate"

    def full(self, state: Array, history: Array, lift: Callable[[Array], Array], t: float) -> Array:
        step, change, current = self._share * self._dt, 0.0, state
        for number in range(self._steps):
            new = self._buffers[number % 2]
            change += self._model.sweep(current, t + number * step, new, step, 1.0)
            current = new
        self._check(change, state)
        return current

    def sampled(self, sample: SampledState, history: Array, t: float) -> None:
        step, steps = self._share * self._dt, range(self._steps)
        if self._in_basis:  # Remark 3: C_τ steps inside the basis, and one more that leaves it
            for number in steps:
                sample.step(t + number * step, step)
                sample.project()
            steps = range(self._steps, self._steps + 1)
        move = self._share * (history[0] - history[1]) if self._extrapolate else None
        for number in steps:
            sample.step(t + number * step, step, move=move)


class SecondOrderPredictor(Predictor):
    """C_τ forward Euler steps of δt / (C_τ − 1), averaged with the start. For C_τ = 2 this is Heun's method.

    Off the sampled rows the state follows the predictor, and so inherits its bias. Forward Euler's is of first
    order and feeds every oscillation, which adds up over a long run.
    """

    def __init__(self, model: Model, dt: float, settings: AdeimSettings) -> None:
        super().__init__(model, dt)
        self._stages, self._extrapolate = settings.predictor_steps, settings.fill == "extrapolate"

    def full(self, state: Array, history: Array, lift: Callable[[Array], Array], t: float) -> Array:
        out = self._buffers[(self._stages - 1) % 2]  # the one that does not hold the last stage
        scheme = SecondOrderSsp(self._stages)
        self._check(scheme.step(Stages(self._model), state, t, self._dt, self._buffers, out), state)
        return out

    def sampled(self, sample: SampledState, history: Array, t: float) -> None:
        start, share = sample.coefficients, 1 / (self._stages - 1)
        move = share * (history[0] - history[1]) if self._extrapolate else None
        for number in range(self._stages):
            sample.step(t + number * share * self._dt, share * self._dt, move=move)
        sample.pull_back(start, 1 / self._stages)


class RelaxedPredictor(Predictor):
    """C_τ damped sweeps on the implicit Euler equation, x ← x + ω (q + δt f(x) − x), from an extrapolation.

    These are forward Euler steps in a pseudo-time, and ω keeps them stable for any δt. They tend to the full
    model's own next state, where the plain predictor tends to the exact flow. On a sharp front that
    difference is what the basis lacks.
    """

    def __init__(self, model: Model, dt: float, settings: AdeimSettings) -> None:
        super().__init__(model, dt)
        self._steps, self._damping = settings.predictor_steps, 1 / (1 + dt / model.stable_step())
        self.reach = 1 - (1 - self._damping) ** self._steps

    def full(self, state: Array, history: Array, lift: Callable[[Array], Array], t: float) -> Array:
        current, change, damping = lift(extrapolated(history)), 0.0, self._damping
        for number in range(self._steps):
            new = self._buffers[number % 2]
            change += self._model.sweep(current, t + self._dt, new, damping * self._dt, 1 - damping, state, damping)
            current = new
        self._check(change, state)
        return current

    def sampled(self, sample: SampledState, history: Array, t: float) -> None:
        sample.coefficients = extrapolated(history)
        for _ in range(self._steps):
            sample.step(t + self._dt, self._damping * self._dt, self._damping)


def make_predictor(model: Model, dt: float, settings: AdeimSettings) -> Predictor:
    if settings.strategy == "lookahead" and settings.predictor == "second-order":
        return SecondOrderPredictor(model, dt, settings)
    if settings.strategy == "lookahead" and settings.predictor == "relaxed":
        return RelaxedPredictor(model, dt, settings)
    return EulerPredictor(model, dt, settings)
