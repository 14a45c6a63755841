"""Heun's method: explicit, second order and strong-stability preserving."""

import math

import numpy as np

from ..common.arrays import Array
from ..common.errors import StepError
from ..grid.model import Model
from ..protocol.stepper import Stepper


def invalid_state(model: Model, *states: Array, otherwise: str = "the right-hand side is not finite") -> StepError:
    """The error that names what is wrong with the first of these states that has a fault. Collective."""
    for state in states:
        if fault := model.fault(state):
            return StepError(fault)
    return StepError(otherwise)


def heun_step(model: Model, state: Array, t: float, dt: float, stage: Array, out: Array) -> float:
    """Write the step from `state` into `out`, which may be `state`. Returns this rank's ‖Heun − Euler‖²."""
    first = model.sweep(state, t, stage, dt, 1.0)
    return 0 * first + model.sweep(stage, t + dt, out, dt / 2, 0.5, state, 0.5)


class ExplicitStepper(Stepper):
    def start(self, state: Array, step: int = 0) -> None:
        self._state, self._stage, self._next = (self.model.vector() for _ in range(3))
        np.copyto(self._state, state)
        self.step = step

    def advance(self, limit: int) -> None:
        with self.phases("full model"):
            change = heun_step(self.model, self._state, self.time, self.dt, self._stage, self._next)
            if not math.isfinite(self.model.rows.total(change)):
                raise invalid_state(self.model, self._state, self._stage, self._next)
        self._state, self._next = self._next, self._state
        self.step += 1

    def state(self) -> Array:
        return self._state
