"""Heun's method: explicit, second order and strong-stability preserving."""

import math

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..core.errors import StepError
from ..model.base import invalid_state
from .schemes.ssp import HEUN
from .stepper import Stepper

#: After a replay of n steps, so many times n steps keep the old state. That bounds the cost of replays by their gain.
_WARY = 8


class ExplicitStepper(Stepper):
    """Its vectors are those of `_stages`.

    Where that is faster, a step overwrites the state. `_next` then holds an older one, from which the steps since are
    replayed if the step does not stand.
    """

    def start(self, state: Array, step: int = 0) -> None:
        self._stages = self.model.fast_stages(lasting=True) or self.model.plain_stages()
        self._state, self._stage, self._next = (self._stages.vector() for _ in range(3))
        self._stages.load(state, self._state)
        self.step = self._wary_until = step
        #: The step at which `_next` was the state, and the parts of all steps since; 0 if it never was.
        self._older_step = step
        self._older_parts = 0

    def advance(self, limit: int) -> None:
        with self.phases("full model"):
            if self._overwrite(1, math.inf):
                return
            if not math.isfinite(self._take(self._state, self.step, 1, self._next)):
                raise self._failure(self.dt)
        self._accept(1)

    def _take(self, state: Array, step: int, parts: int, out: Array) -> float:
        """A step in parts. Returns about ‖d²q/dt²‖ at its end, which is not finite after a failure."""
        h = self.dt / parts
        change = 0.0
        for part in range(parts):
            change = 0 * change + HEUN.step(self._stages, state, step * self.dt + part * h, h, [self._stage], out)
            state = out
        return math.sqrt(self.model.rows.total(change)) / (h * h)

    def _accept(self, parts: int) -> None:
        """The step in `_next`."""
        self._state, self._next = self._next, self._state
        self._older_step = self.step
        self._older_parts = parts
        self.step += 1

    def _overwrite(self, parts: int, most_second_derivative: float) -> bool:
        """Take the step in place, if that pays and `_take` returns at most this. Else the state stays."""
        if not (self._stages.gains_in_place and parts == self._older_parts and self.step >= self._wary_until):
            return False
        second_derivative = self._take(self._state, self.step, parts, self._state)
        if second_derivative <= most_second_derivative and second_derivative < math.inf:
            self.step += 1
            return True
        for step in range(self._older_step, self.step):
            self._take(self._next, step, parts, self._next)
        self._state, self._next = self._next, self._state
        self._older_parts = 0
        self._wary_until = self.step + _WARY * (self.step - self._older_step)
        return False

    def _failure(self, h: float) -> StepError:
        """What is wrong with the first of the step's parts of length `h` that fails.

        They are taken again on states, where the model notes an exception.
        """
        model = self.model
        state, stage, new = self.state().copy(), model.vector(), model.vector()
        for part in range(round(self.dt / h)):
            t = self.time + part * h
            if not math.isfinite(model.rows.total(HEUN.step(model.plain_stages(), state, t, h, [stage], new))):
                break
            state, new = new, state
        return invalid_state(model, state, stage, new)

    def state(self) -> Array:
        return self._stages.state_of(self._state)

    def rows_of_state(self, rows: Array) -> Array:
        return self._stages.rows_of(self._state, rows)

    def checkpoint(self) -> Checkpoint:
        return super().checkpoint().with_controllers(self._stages.checkpoint(self._state))

    def restore(self, saved: Checkpoint) -> None:
        super().restore(saved)
        if controllers := saved.controllers:
            self._stages.restore(controllers, self._state)
