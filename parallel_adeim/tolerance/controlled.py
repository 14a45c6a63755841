"""The full model with the step and the scheme under error control."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from ..arrays import Array
from ..errors import StepError
from ..grid.model import Model
from ..stepping.base import Memory
from ..stepping.explicit import invalid_state
from ..stepping.implicit import ImplicitStepper
from ..stepping.stability import largest_stable, outer_eigenvalues, stated_step
from .budget import ErrorBudget, evaluation_cost, implicit_step_cost, resized
from .schemes import (
    MOST_STAGES,
    fourth_order_growth,
    fourth_order_step,
    second_order_growth,
    second_order_step,
)

SECOND, FOURTH, IMPLICIT = "second_order", "fourth_order", "implicit"
#: The most steps between two estimates of the local error, each of which costs two more.
_CHECK_EVERY = {SECOND: 128, FOURTH: 48, IMPLICIT: 16}


@dataclass
class Control:
    steps: dict[str, int]
    scheme: str = FOURTH
    #: The largest stable stage of the second-order scheme, and step of the fourth-order one.
    stable_stage: float = math.inf
    stable_step: float = math.inf
    #: The share of the estimated limits that is used. It shrinks whenever they prove too high.
    safety: float = 0.925
    #: The largest step of the present scheme that is accurate.
    accurate: float = math.inf
    #: The latest local error per unit of time, and its integral.
    error_rate: float = 0.0
    error: float = 0.0
    #: Modelled cost so far, and its values at which stability and the other schemes are next looked at.
    work: float = 0.0
    stability_due: float = 0.0
    second_due: float = 0.0
    implicit_due: float = 0.0
    unchecked_steps: int = 0
    check_gap: int = 1
    #: About ‖d²q/dt²‖ at the last check.
    bend: float = math.inf


class ControlledModel:
    """Runs the cheapest of three schemes that keeps to the budget. Local errors come from redoing a step in halves."""

    def __init__(self, model: Model, dt: float, budget: ErrorBudget) -> None:
        self.model, self._budget = model, budget
        self.state, self._new, self._halves, *self._work = (model.vector() for _ in range(6))
        self._implicit = ImplicitStepper(model, dt, "newton", budget.tolerance * 1e-5, scheme="tr-bdf2")
        rows = model.grid.global_size
        self._evaluation, self._implicit_cost = (
            evaluation_cost(rows),
            implicit_step_cost(rows, model.geometry.axes),
        )
        self.control = Control(dict.fromkeys(_CHECK_EVERY, 0))

    def restart(self, state: Array, t: float) -> None:
        control = self.control
        np.copyto(self.state, state)
        self._look_at_stability(t, precise=False)
        self._switch(FOURTH)
        if not control.work and self._implicit.dt < self._break_even() / 2:
            control.implicit_due = 40 * self._implicit_cost  # else the problem's own step hints that it pays at once

    def _switch(self, scheme: str, accurate: float = math.inf) -> None:
        control = self.control
        control.scheme, control.accurate, control.check_gap = scheme, accurate, 1

    @property
    def step_size(self) -> float:
        control = self.control
        stable = {
            SECOND: (MOST_STAGES - 1) * control.stable_stage,
            FOURTH: control.stable_step,
            IMPLICIT: math.inf,
        }
        return min(control.accurate, stable[control.scheme])

    def _stages(self, h: float) -> int:
        return max(math.ceil(h / self.control.stable_stage - 1e-9), 1) + 1

    def _step_cost(self, h: float) -> float:
        if self.control.scheme == IMPLICIT:
            return self._implicit_cost
        return self._evaluation * (10 if self.control.scheme == FOURTH else self._stages(h))

    @property
    def cost_rate(self) -> float:
        """Modelled cost of a unit of time."""
        h = min(self.step_size, self._budget.end_time)
        return self._step_cost(h) / h

    def _break_even(self) -> float:
        """The implicit step that costs as much for its time as the best stable explicit steps."""
        return max(self.control.stable_stage, self.control.stable_step / 10) * self._implicit_cost / self._evaluation

    def _look_at_stability(self, t: float, precise: bool = True) -> None:
        """A problem's stated step holds for the whole run. Estimates hold for now, and so may go beyond it."""
        control, stated = self.control, stated_step(self.model)
        if stated is None or precise:
            values = outer_eigenvalues(self.model, self.state, t, 28 if precise else 14)
            safety = control.safety if precise else 0.88
            control.stable_stage = safety * largest_stable(values, second_order_growth)
            control.stable_step = safety * largest_stable(values, fourth_order_growth)
        else:
            control.stable_stage, control.stable_step = stated, 6 * stated
        control.stability_due = 1.25 * control.work + 3000 * self._evaluation

    def _choose_scheme(self, t: float) -> None:
        control = self.control
        if control.scheme == IMPLICIT:
            if control.accurate < self._break_even() / 2:
                self._switch(FOURTH)
            return
        if control.work >= control.stability_due:
            self._look_at_stability(t)
        if control.work >= control.implicit_due:
            self._try_implicit(t)
        if control.scheme == SECOND and self.cost_rate > 10 * self._evaluation / control.stable_step:
            control.second_due = 1.3 * control.work + 1000 * self._evaluation
            self._switch(FOURTH)
        elif control.scheme == FOURTH and control.work >= control.second_due and self._has_room():
            self._switch(SECOND, control.stable_step)

    def _has_room(self) -> bool:
        """Whether stability alone holds the fourth-order scheme back, and the second-order one would go further."""
        control = self.control
        return control.stable_step <= min(8 * control.stable_stage, control.accurate / 2) < math.inf

    def cover(self, t: float, span: float) -> None:
        """Advance `state` from `t` by exactly `span`."""
        control, end = self.control, t + span
        while end - t > 1e-9 * span:
            self._choose_scheme(t)
            h = (end - t) / max(math.ceil((end - t) / self.step_size - 1e-9), 1)
            if h < 1e-12 * self._budget.end_time:
                states = self.state, self._new, *self._work
                raise invalid_state(self.model, *states, otherwise="the time step has shrunk to nothing")
            control.unchecked_steps += 1
            control.work += self._step_cost(h)
            if (self._implicit_step if control.scheme == IMPLICIT else self._explicit_step)(t, h):
                control.error += control.error_rate * h
                control.steps[control.scheme] += 1
                t += h

    def _error(self, halves: Array, t: float, order: int) -> float:
        """The relative error of the whole step in `_new`, discounted by how fast the model damps it."""
        model, (difference, rate, change) = self.model, self._work
        size, state_size = (
            model.rows.norm(np.subtract(self._new, halves, out=difference)),
            model.rows.norm(halves),
        )
        if not size > 1e-13 * state_size:
            return size / max(state_size, 1e-300)
        model.sweep(halves, t, rate, 1.0)
        model.sweep(self._new, t, change, 1.0, 0.0, rate, -1.0)
        damping = -model.rows.total(float(difference @ change)) / size**2
        return self._budget.lasting_share(damping) * size / max(state_size, 1e-300) / (1 - 2.0**-order)

    def _judge(self, t: float, h: float, error: float, power: int) -> bool:
        """Set the next step from this one's error, whose rate goes like h^`power`. Returns whether it stands."""
        control = self.control
        gap = min(4 * control.check_gap, _CHECK_EVERY[control.scheme])
        allowed = max(self._budget.rate(t + gap * h / 2), 1e-14 / h)  # midway to the next check
        control.work += 2 * self._step_cost(h)
        stands, before = error / h <= 2 * allowed, control.accurate
        control.accurate = resized(h, error / h, allowed, power)
        if control.accurate > 2 * h and before < math.inf:  # a step cut short by a frame says little
            control.accurate = max(control.accurate, before)
        control.unchecked_steps = 0
        control.check_gap = gap if stands else 1
        if stands:
            control.error_rate = error / h
        return stands

    def _explicit_step(self, t: float, h: float) -> bool:
        model, control = self.model, self.control
        stages = self._stages(h) if control.scheme == SECOND else 0

        def step(state: Array, t: float, h: float, out: Array) -> float:
            if stages:
                return second_order_step(model, state, t, h, stages, self._work, out)
            return fourth_order_step(model, state, t, h, self._work, out)

        bend = math.sqrt(model.rows.total(step(self.state, t, h, self._new))) * (stages - 1 if stages else 6) / h**2
        # A sudden rise is a new event or an instability; either calls for a check.
        if control.unchecked_steps >= control.check_gap or not bend <= 2 * control.bend:
            error = math.inf
            if bend < math.inf:
                step(self.state, t, h / 2, self._halves)
                step(self._halves, t + h / 2, h / 2, self._halves)
                error = self._error(self._halves, t + h, 2 if stages else 4)
            unexpected = control.unchecked_steps < control.check_gap
            if unexpected and not error <= h * self._budget.rate(t) / 2 and self._back_off(h):
                control.check_gap = 1
                return False
            if not self._judge(t, h, error, 1 if stages else 4):
                return False
            control.bend = bend
        self.state, self._new = self._new, self.state
        return True

    def _back_off(self, h: float) -> bool:
        """After an error that came out of nowhere, lower the stability limits if the step was near them."""
        control = self.control
        if control.safety < 0.7 or (control.scheme == FOURTH and h < 0.8 * control.stable_step):
            return False
        control.safety *= 0.96
        control.stable_stage, control.stable_step = 0.96 * control.stable_stage, 0.96 * control.stable_step
        return True

    def _doubled(self, t: float, h: float) -> float:
        """Take an implicit step whole and in halves, ending on the halves. Returns the whole step's error."""
        implicit = self._implicit
        try:
            np.copyto(self._new, implicit.attempt(t, h))
            for start in (t, t + h / 2):
                implicit.attempt(start, h / 2)
                implicit.accept()
        except StepError:
            return math.inf
        return self._error(implicit.state(), t + h, 2)

    def _try_implicit(self, t: float) -> None:
        control, h = self.control, self._break_even()
        control.implicit_due = 2 * control.work + 40 * self._implicit_cost
        if control.accurate <= self.step_size or 5 * h > self._budget.end_time - t:
            return  # explicit steps are held back by accuracy, or the run is nearly over
        self._implicit.start_at(self.state, t)
        rate = self._doubled(t, h) / h
        if rate < self._budget.rate(t + 2 * h) / 2:
            self._implicit.start_at(self.state, t)
            self._switch(IMPLICIT, resized(h, rate, self._budget.rate(t + 2 * h), 2))

    def _implicit_step(self, t: float, h: float) -> bool:
        control, implicit, stands = self.control, self._implicit, True
        if control.unchecked_steps >= control.check_gap:
            stands = self._judge(t, h, self._doubled(t, h), 2)
        else:
            try:
                implicit.attempt(t, h)
                implicit.accept()
            except StepError:
                stands = self._judge(t, h, math.inf, 2)
        if stands:
            np.copyto(self.state, implicit.state())
        else:
            implicit.start_at(self.state, t)
        return stands

    def remember(self) -> Memory:
        memory = Memory({"state": self.state}, {"control": asdict(self.control)})
        return memory | self._implicit.remember().inside("solver") if self.control.scheme == IMPLICIT else memory

    def recall(self, memory: Memory) -> None:
        self.control = Control(**memory.small["control"])
        np.copyto(self.state, memory.tall["state"])
        if self.control.scheme == IMPLICIT:
            self._implicit.recall(memory.part("solver"))

    def close(self) -> None:
        self._implicit.close()
