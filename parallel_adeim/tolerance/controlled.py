"""The full model with the step, and the choice of explicit or implicit, under error control."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from ..arrays import Array
from ..errors import StepError
from ..grid.model import Model
from ..stepping.base import Memory
from ..stepping.explicit import invalid_state
from ..stepping.stability import estimated_step, stated_step
from ..stepping.implicit import ImplicitStepper
from .budget import ErrorBudget, evaluation_cost, implicit_step_cost, resized

#: Steps between two estimates of the local error, each of which costs two more.
_CHECK_EVERY = 32


def fourth_order_step(model: Model, state: Array, t: float, h: float, work: list[Array], out: Array) -> float:
    """Ketcheson's ten-stage strong-stability-preserving scheme, stable at six times Euler's step.

    Returns this rank's squared distance from the last stage, a first-order result, or NaN after a failure. `out` may be `state`.
    """
    a, b, middle = work
    check = model.sweep(state, t, a, h / 6, 1.0)
    for stage in (1, 2, 3):
        check += model.sweep(a, t + stage * h / 6, b, h / 6, 1.0)
        a, b = b, a
    check += model.sweep(a, t + 2 * h / 3, middle, h / 15, 0.4, state, 0.6)
    for stage in (2, 3, 4, 5):
        check += model.sweep(middle if stage == 2 else a, t + stage * h / 6, b, h / 6, 1.0)
        a, b = b, a
    middle *= -1.8
    middle += state
    return 0 * check + model.sweep(a, t + h, out, h / 10, 0.6, middle, -0.5)


def _growth(z: Array) -> Array:
    """The stability function of `fourth_order_step`."""
    five = (1 + z / 6) ** 5
    return 0.04 + 0.72 * five + 0.24 * five**2


@dataclass
class Control:
    implicit: bool = False
    #: The largest explicit step that is stable, and the step of the present scheme that is accurate.
    stable: float = math.inf
    accurate: float = math.inf
    #: The latest local error per unit of time, and its integral.
    error_rate: float = 0.0
    error: float = 0.0
    #: Modelled cost so far, and the values at which stability and the implicit scheme are next looked at.
    work: float = 0.0
    stability_due: float = 0.0
    trial_due: float = 0.0
    unchecked_steps: int = _CHECK_EVERY
    check_gap: int = 1
    last_bend: float = math.inf
    explicit_steps: int = 0
    implicit_steps: int = 0


class ControlledModel:
    """Local errors come from redoing a step in two halves."""

    def __init__(self, model: Model, dt: float, budget: ErrorBudget) -> None:
        self.model, self._budget = model, budget
        self.state, self._new, self._halves, *self._work = (model.vector() for _ in range(6))
        self._implicit = ImplicitStepper(model, dt, "newton", budget.tolerance * 1e-5, scheme="tr-bdf2")
        rows = model.grid.global_size
        self._explicit_cost, self._implicit_cost = 10 * evaluation_cost(rows), implicit_step_cost(rows, model.geometry.axes)
        self.control = Control()

    def restart(self, state: Array, t: float) -> None:
        np.copyto(self.state, state)
        self._look_at_stability(state, t)
        self.control.implicit, self.control.unchecked_steps, self.control.check_gap = False, _CHECK_EVERY, 1

    @property
    def step_size(self) -> float:
        control = self.control
        return control.accurate if control.implicit else min(control.accurate, control.stable)

    @property
    def cost_rate(self) -> float:
        """Modelled cost of a unit of time."""
        return (self._implicit_cost if self.control.implicit else self._explicit_cost) / self.step_size

    def _break_even(self) -> float:
        """The implicit step that costs as much for its time as stable explicit steps."""
        return self.control.stable * self._implicit_cost / self._explicit_cost

    def _look_at_stability(self, state: Array, t: float) -> None:
        control = self.control
        euler = stated_step(self.model)
        control.stable = estimated_step(self.model, state, t, _growth) if euler is None else 6 * euler
        if not control.work:  # the problem's own step is the first hint that the implicit scheme pays
            control.trial_due = 0.0 if self._implicit.dt > self._break_even() / 2 else 40 * self._implicit_cost
        control.stability_due = 1.5 * control.work + 100 * self._explicit_cost

    def _relative(self, a: Array, b: Array) -> float:
        rows = self.model.rows
        return rows.norm(np.subtract(a, b, out=self._work[0])) / max(rows.norm(b), 1e-300)

    def cover(self, t: float, span: float) -> None:
        """Advance `state` from `t` by exactly `span`."""
        control, end = self.control, t + span
        while end - t > 1e-9 * span:
            if not control.implicit and control.work >= control.stability_due:
                self._look_at_stability(self.state, t)
            if not control.implicit and control.work >= control.trial_due:
                self._try_implicit(t)
            h = (end - t) / max(math.ceil((end - t) / self.step_size - 1e-9), 1)
            if h < 1e-13 * self._budget.end_time:
                raise invalid_state(self.model, self.state, self._new, *self._work, otherwise="the time step has shrunk to nothing")
            if (self._implicit_step if control.implicit else self._explicit_step)(t, h):
                control.error += control.error_rate * h
                t += h

    def _judge(self, t: float, h: float, error: float, order: int) -> bool:
        """Set the next step from this one's local error. Returns whether this one stands."""
        control, allowed = self.control, self._budget.rate(t)
        allowed = max(allowed, 1e-14 / h)
        control.accurate = resized(h, error / h, allowed, order)
        if error / h < allowed / 100:  # too small to say where the limit lies
            control.accurate = max(control.accurate, 3 * h)
        stands = error / h <= 2 * allowed
        control.unchecked_steps = 0 if stands else _CHECK_EVERY
        control.check_gap = min(6 * control.check_gap, _CHECK_EVERY) if stands else 1
        if stands:
            control.error_rate = error / h
        return stands

    def _explicit_step(self, t: float, h: float) -> bool:
        model, control = self.model, self.control
        bend = math.sqrt(model.rows.total(fourth_order_step(model, self.state, t, h, self._work, self._new))) / h**2
        control.work += self._explicit_cost
        control.unchecked_steps += 1
        # A sudden rise in the path's bend is a new event or an instability; either calls for a check.
        if control.unchecked_steps >= control.check_gap or not bend <= 1.5 * control.last_bend:
            fourth_order_step(model, self.state, t, h / 2, self._work, self._halves)
            fourth_order_step(model, self._halves, t + h / 2, h / 2, self._work, self._halves)
            control.work += 2 * self._explicit_cost
            error = self._relative(self._new, self._halves) * 16 / 15 if bend < math.inf else math.inf
            if not self._judge(t, h, error, 4):
                return False
            control.last_bend = bend
        self.state, self._new = self._new, self.state
        control.explicit_steps += 1
        return True

    def _doubled(self, t: float, h: float) -> float:
        """Take an implicit step whole and in halves, ending on the halves. Returns the whole step's error."""
        implicit = self._implicit
        self.control.work += 3 * self._implicit_cost
        try:
            np.copyto(self._new, implicit.attempt(t, h))
            for start in (t, t + h / 2):
                implicit.attempt(start, h / 2)
                implicit.accept()
        except StepError:
            return math.inf
        return self._relative(self._new, implicit.state()) * 4 / 3

    def _try_implicit(self, t: float) -> None:
        control, h = self.control, self._break_even()
        control.trial_due = 2 * control.work + 40 * self._implicit_cost
        if control.accurate < control.stable or 5 * h > self._budget.end_time - t:
            return
        self._implicit.start_at(self.state, t)
        error = self._doubled(t, h)
        if error / h < self._budget.rate(t) / 2:
            self._implicit.start_at(self.state, t)
            control.implicit, control.check_gap = True, 1
            control.accurate = resized(h, error / h, self._budget.rate(t), 2)

    def _implicit_step(self, t: float, h: float) -> bool:
        control, implicit = self.control, self._implicit
        control.unchecked_steps += 1
        if control.unchecked_steps >= min(control.check_gap, _CHECK_EVERY // 2):
            stands = self._judge(t, h, self._doubled(t, h), 2)
        else:
            control.work += self._implicit_cost
            try:
                implicit.attempt(t, h)
                implicit.accept()
                stands = True
            except StepError:
                stands = self._judge(t, h, math.inf, 2)
        if stands:
            np.copyto(self.state, implicit.state())
            control.implicit_steps += 1
        else:
            implicit.start_at(self.state, t)
            if control.accurate < self._break_even() / 2:
                control.implicit = False
        return stands

    def remember(self) -> Memory:
        memory = Memory({"state": self.state}, asdict(self.control))
        return memory | self._implicit.remember().inside("solver") if self.control.implicit else memory

    def recall(self, memory: Memory) -> None:
        self.control = Control(**{key: memory.small[key] for key in asdict(self.control)})
        np.copyto(self.state, memory.tall["state"])
        if self.control.implicit:
            self._implicit.recall(memory.part("solver"))

    def close(self) -> None:
        self._implicit.close()
