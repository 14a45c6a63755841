"""The samples that fill the window. Each predictor has a form on all rows and one on the sampled rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..common.arrays import Array
from ..linalg.rows import summed
from ..protocol.model import Model, invalid_state
from ..protocol.stages import Stages
from ..settings.schema import AdeimSettings
from ..stepping.schemes import SecondOrderSsp
from .reduced_model import ReducedModel

#: The states that a predictor may look back on: enough for a parabola.
HISTORY = 3


class SampledState:
    """A vector V·coefficients + correction, where the correction is zero off the rows in use."""

    def __init__(self, reduced: ReducedModel, fit: Array, used: Array, coefficients: Array) -> None:
        self._reduced, self._fit, self._used = reduced, fit, used
        self.coefficients, self.correction = coefficients, np.zeros(used.size)
        self._corrected = False

    def rates(self, t: float) -> Array:
        """f on the sampled rows."""
        mesh, state = self._reduced.rhs.mesh, self.coefficients @ self._reduced.basis
        if self._corrected:
            state += mesh.spread(mesh.route.back(self.correction))
        return self._reduced.rhs(state, t)

    def values(self) -> Array:
        """The vector on the sampled rows."""
        return self.coefficients @ self._reduced.sampled_basis + self.correction

    def add(self, change: Array, move: Array | None = None) -> None:
        """Add `change` on the rows in use. The others follow V·`move`, or else a fit to those rows."""
        correction = self.correction + change
        if move is None:
            move = summed(self._reduced.rhs.mesh.comm, self._fit @ correction)
        self.coefficients = self.coefficients + move
        self.correction, self._corrected = (
            (correction - move @ self._reduced.sampled_basis) * self._used,
            True,
        )

    def pull_back(self, start: Array, share: float) -> None:
        """Move `share` of the way to V·`start`."""
        self.coefficients = self.coefficients + share * (start - self.coefficients)
        self.correction = (1 - share) * self.correction

    def project(self) -> None:
        self.correction, self._corrected = np.zeros(self._used.size), False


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
                sample.add(step * sample.rates(t + number * step))
                sample.project()
            steps = range(self._steps, self._steps + 1)
        move = self._share * (history[0] - history[1]) if self._extrapolate else None
        for number in steps:
            sample.add(step * sample.rates(t + number * step), move)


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
            sample.add(share * self._dt * sample.rates(t + number * share * self._dt), move)
        sample.pull_back(start, 1 / self._stages)


class RelaxedPredictor(Predictor):
    """C_τ damped sweeps on the implicit Euler equation, x ← x + ω (q + δt f(x) − x), from an extrapolation.

    These are forward Euler steps in a pseudo-time, and ω keeps them stable for any δt. They tend to the full
    model's own next state, where the plain predictor tends to the exact flow. On a sharp front that
    difference is what the basis lacks.
    """

    _EXTRAPOLATION = np.array([3.0, -3.0, 1.0])

    def __init__(self, model: Model, dt: float, settings: AdeimSettings) -> None:
        super().__init__(model, dt)
        self._steps, self._damping = settings.predictor_steps, 1 / (1 + dt / model.stable_step())
        self.reach = 1 - (1 - self._damping) ** self._steps

    def full(self, state: Array, history: Array, lift: Callable[[Array], Array], t: float) -> Array:
        current, change, damping = lift(self._EXTRAPOLATION @ history), 0.0, self._damping
        for number in range(self._steps):
            new = self._buffers[number % 2]
            change += self._model.sweep(current, t + self._dt, new, damping * self._dt, 1 - damping, state, damping)
            current = new
        self._check(change, state)
        return current

    def sampled(self, sample: SampledState, history: Array, t: float) -> None:
        start = sample.values()
        sample.coefficients = self._EXTRAPOLATION @ history
        for _ in range(self._steps):
            sample.add(self._damping * (start + self._dt * sample.rates(t + self._dt) - sample.values()))


def make_predictor(model: Model, dt: float, settings: AdeimSettings) -> Predictor:
    if settings.strategy == "lookahead" and settings.predictor == "second-order":
        return SecondOrderPredictor(model, dt, settings)
    if settings.strategy == "lookahead" and settings.predictor == "relaxed":
        return RelaxedPredictor(model, dt, settings)
    return EulerPredictor(model, dt, settings)
