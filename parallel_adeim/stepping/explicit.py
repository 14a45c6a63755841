"""Heun's method: explicit, second order and strong-stability preserving."""

import math

from ..common.arrays import Array
from ..common.errors import StepError
from ..protocol.checkpoint import Checkpoint
from ..protocol.full_model import FullModel
from ..protocol.model import invalid_state
from ..protocol.stages import Stages
from ..protocol.stepper import Stepper
from .schemes import HEUN


class ExplicitStepper(Stepper):
    """Its vectors are those of `_stages`."""

    model: FullModel

    def start(self, state: Array, step: int = 0) -> None:
        self._stages = self.model.fast_stages(lasting=True) or Stages(self.model)
        self._state, self._stage, self._next = (self._stages.vector() for _ in range(3))
        self._stages.load(state, self._state)
        self.step = step

    def advance(self, limit: int) -> None:
        with self.phases("full model"):
            change = HEUN.step(self._stages, self._state, self.time, self.dt, [self._stage], self._next)
            if not math.isfinite(self.model.rows.total(change)):
                raise self._failure(self.dt)
        self._state, self._next = self._next, self._state
        self.step += 1

    def _failure(self, h: float) -> StepError:
        """What is wrong with the state, its first stage of length `h`, or the next state."""
        stage, new = self.model.vector(), self._stages.state_of(self._next, self.model.vector())
        self.model.sweep(state := self.state(), self.time, stage, h, 1.0)
        return invalid_state(self.model, state, stage, new)

    def state(self) -> Array:
        return self._stages.state_of(self._state)

    def rows_of_state(self, rows: Array) -> Array:
        return self._stages.rows_of(self._state, rows)

    def checkpoint(self) -> Checkpoint:
        return super().checkpoint() | self._stages.checkpoint(self._state)

    def restore(self, saved: Checkpoint) -> None:
        super().restore(saved)
        self._stages.restore(saved, self._state)
