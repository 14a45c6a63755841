"""Heun's method: explicit, second order and strong-stability preserving."""

import math

import numpy as np

from ..common.arrays import Array
from ..protocol.model import invalid_state
from ..protocol.stepper import Stepper
from .schemes import HEUN


class ExplicitStepper(Stepper):
    def start(self, state: Array, step: int = 0) -> None:
        self._state, self._stage, self._next = (self.model.vector() for _ in range(3))
        np.copyto(self._state, state)
        self.step = step

    def advance(self, limit: int) -> None:
        with self.phases("full model"):
            change = HEUN.step(self.model, self._state, self.time, self.dt, [self._stage], self._next)
            if not math.isfinite(self.model.rows.total(change)):
                raise invalid_state(self.model, self._state, self._stage, self._next)
        self._state, self._next = self._next, self._state
        self.step += 1

    def state(self) -> Array:
        return self._state
