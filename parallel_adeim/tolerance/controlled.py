"""The full model with the step and the scheme under error control."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from ..common.arrays import Array
from ..common.errors import StepError
from ..grid.model import Model
from ..protocol.checkpoint import Checkpoint
from ..stepping.explicit import invalid_state
from ..stepping.implicit import ImplicitStepper
from ..stepping.schemes import (
    MOST_STAGES,
    fourth_order_growth,
    fourth_order_step,
    second_order_growth,
    second_order_step,
)
from ..stepping.stability import stable_limits, stated_step
from .budget import ErrorBudget, evaluation_cost, implicit_step_cost, resized
from .forcing import MOST_TICKS, Forcing, Stretch
from .local_error import NEAR_HALF, local_error

SECOND, FOURTH, IMPLICIT = "second_order", "fourth_order", "implicit"
#: The most steps between two estimates of the local error, each of which costs two more.
_CHECK_EVERY = {SECOND: 128, FOURTH: 48, IMPLICIT: 16}
#: Shares of the run: the shortest step that its times can tell apart, and a step that must not become the rule.
_SHORTEST, _CRAWL = 1e-12, 1e-6
#: So many crawling steps in a row are no passing event.
_MOST_CRAWLS = 20_000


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
    #: At the last check, about ‖d²q/dt²‖; for the implicit scheme, about ‖d³q/dt³‖ / ‖q‖.
    bend: float = math.inf
    #: The latest step, and how many in a row accuracy has held to a crawl.
    last_step: float = 0.0
    crawls: int = 0
    #: Until a state that starts from zero has outgrown this norm, its errors are relative to it.
    least_size: float = 0.0


@dataclass(frozen=True)
class Wish:
    """A lower error for a unit of time than the budget's, pursued as long as steps stay this long."""

    rate: float = math.inf
    shortest_explicit: float = 0.0
    shortest_implicit: float = 0.0


class ControlledModel:
    """Runs the cheapest of three schemes that keeps to the budget. Local errors come from redoing a step in halves."""

    def __init__(self, model: Model, dt: float, budget: ErrorBudget, solver_tolerance: float) -> None:
        """A source that lasts longer than `dt` is found."""
        self.model, self._budget = model, budget
        self.forcing = Forcing(model, dt) if model.kernels.reads_time else None
        self._stretch = Stretch(0.0)
        #: For a caller with demands of its own: its wish, and the modelled cost at which to give up.
        self.wish, self.most_work = Wish(), math.inf
        self.state, self._new, self._halves, *self._work = (model.vector() for _ in range(6))
        self._implicit = ImplicitStepper(model, dt, "newton", solver_tolerance, scheme="tr-bdf2")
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
        if self.forcing is not None and self.model.rows.norm(state) == 0:
            control.least_size = self._added_soon(self.forcing.largest_rate(state, t, self._budget.end_time - t))
        if not control.work and self._implicit.dt < self._break_even() / 2:
            control.implicit_due = 40 * self._implicit_cost  # else the problem's own step hints that it pays at once

    def _added_soon(self, rate: float) -> float:
        """What a source adds in a tick, or before the model can damp it."""
        return rate * min(self._implicit.dt, self.control.stable_stage)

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
            growths = second_order_growth, fourth_order_growth
            stage, step = stable_limits(self.model, self.state, t, 28 if precise else 14, *growths)
            safety = control.safety if precise else 0.88
            control.stable_stage, control.stable_step = safety * stage, safety * step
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
        if self.forcing is None:
            self._cover_stretch(t, Stretch(span))
            return
        scans, allowed = math.ceil(span / (MOST_TICKS * self.forcing.tick)), self._budget.rate(t + span)
        for scan in range(scans):
            start = t + span * scan / scans
            stretches = self.forcing.stretches(self.state, start, span / scans, allowed, self.control.least_size)
            for stretch in stretches:
                if len(stretches) > 1 and stretch.length < 2 * self.step_size:  # the source sets the pace
                    self.control.check_gap = 1
                self._cover_stretch(start, stretch)
                start += stretch.length

    def _cover_stretch(self, t: float, stretch: Stretch) -> None:
        control, end, self._stretch = self.control, t + stretch.length, stretch
        shortest = _SHORTEST * self._budget.end_time
        while end - t > min(1e-9 * stretch.length, shortest):
            self._choose_scheme(t)
            longest = max(self.step_size, shortest)
            if stretch.rough:
                longest, control.check_gap = min(longest, self._implicit.dt), 1
            h = (end - t) / max(math.ceil((end - t) / longest - 1e-9), 1)
            control.unchecked_steps += 1
            control.work += self._step_cost(h)
            if (self._implicit_step if control.scheme == IMPLICIT else self._explicit_step)(t, h):
                control.error += control.error_rate * h
                control.steps[control.scheme] += 1
                t, control.last_step = t + h, h
            elif h <= shortest:
                states = self.state, self._new, *self._work
                raise invalid_state(self.model, *states, otherwise="the time step has shrunk to nothing")
            self._mind_the_work()

    def _mind_the_work(self) -> None:
        control = self.control
        crawl = control.accurate <= min(self.step_size, _CRAWL * self._budget.end_time, 1e-3 * self._implicit.dt)
        control.crawls = control.crawls + 1 if crawl else 0
        if control.crawls > _MOST_CRAWLS:
            raise StepError(
                f"the time step has shrunk to {control.accurate:.1e} and stays there: the right-hand side keeps "
                "jumping, or --dt is far above the solution's time scale"
            )
        if control.work > self.most_work:
            raise StepError("it takes too many steps")

    def _error(self, halves: Array, t: float, h: float, order: int) -> float:
        """The relative error of the whole step from `t`, which is in `_new`."""
        least = max(self.control.least_size, self._added_soon(self._stretch.largest_rate))
        error, size = local_error(self.model, self._new, halves, t + h, order, self._budget, self._work, least)
        if self.forcing is not None and self._stretch.rough:
            error += self.forcing.hidden_error(self.state, t, h)
        if size > self.control.least_size:
            self.control.least_size = 0.0
        return error / max(size, least, 1e-300)

    def _accurate(self, scheme: str, h: float, rate: float, allowed: float) -> tuple[float, bool]:
        """The step to follow one of length `h` with this error `rate`, and whether that one was good enough."""
        power, wish = {SECOND: 1, FOURTH: 4, IMPLICIT: 2}[scheme], self.wish
        step, stands = resized(h, rate, allowed, power), rate <= 2 * allowed
        if wish.rate < allowed:
            shortest = wish.shortest_implicit if scheme == IMPLICIT else wish.shortest_explicit
            step = min(step, max(resized(h, rate, wish.rate, power), shortest))
            stands &= rate <= 4 * wish.rate or h <= 1.25 * shortest
        return step, stands

    def _judge(self, t: float, h: float, error: float) -> bool:
        """Set the next step from this one's error. Returns whether this one stands."""
        control, budget, before = self.control, self._budget, self.control.accurate
        gap = min(4 * control.check_gap, _CHECK_EVERY[control.scheme])
        allowed = budget.allowed(t + gap * h / 2, h)  # midway to the next check
        control.work += 2 * self._step_cost(h)
        control.accurate, stands = self._accurate(control.scheme, h, error / h, allowed)
        if not error < math.inf:  # the problem may have become stiff
            control.stability_due = min(control.stability_due, control.work + 100 * self._evaluation)
        if h <= _SHORTEST * budget.end_time:  # over a jump, and no step could do better
            stands = error < (math.inf if self._stretch.rough else max(budget.tolerance, 1e-6))
        if control.accurate > 2 * h and before < math.inf:  # a step cut short by a frame says little
            control.accurate = max(control.accurate, before)
        control.unchecked_steps = 0
        control.check_gap = gap if stands and error / h <= 2 * budget.rate(t) else 1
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

        bend = math.sqrt(model.rows.total(step(self.state, t, h, self._new))) * (stages - 1 if stages else 6) / (h * h)
        # A sudden rise is a new event or an instability; either calls for a check.
        if control.unchecked_steps >= control.check_gap or not bend <= 2 * control.bend:
            error = math.inf
            if bend < math.inf:
                step(self.state, t, NEAR_HALF * h, self._halves)
                step(self._halves, t + NEAR_HALF * h, (1 - NEAR_HALF) * h, self._halves)
                error = self._error(self._halves, t, h, 2 if stages else 4)
            unexpected = control.unchecked_steps < control.check_gap
            if unexpected and not error <= h * self._budget.rate(t) / 2 and self._back_off(h):
                control.check_gap = 1
                return False
            if not self._judge(t, h, error):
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

    def _halved(self, t: float, h: float) -> float:
        """Take an implicit step in halves, and end on them. Returns the error of the whole step in `_new`."""
        implicit = self._implicit
        try:
            for start, length in ((t, NEAR_HALF * h), (t + NEAR_HALF * h, (1 - NEAR_HALF) * h)):
                implicit.attempt(start, length)
                implicit.accept()
        except StepError:
            return math.inf
        return self._error(implicit.state(), t, h, 2)

    def _try_implicit(self, t: float) -> None:
        control, h = self.control, self._break_even()
        control.implicit_due = 2 * control.work + 40 * self._implicit_cost
        if control.accurate <= self.step_size or 5 * h > self._budget.end_time - t:
            return  # explicit steps are held back by accuracy, or the run is nearly over
        self._implicit.start_at(self.state, t)
        try:
            np.copyto(self._new, self._implicit.attempt(t, h))
        except StepError:
            return
        step, _ = self._accurate(IMPLICIT, h, self._halved(t, h) / h, self._budget.rate(t + 2 * h))
        if step > 1.2 * h:
            self._implicit.start_at(self.state, t)
            self._switch(IMPLICIT, step)

    def _implicit_step(self, t: float, h: float) -> bool:
        control, implicit = self.control, self._implicit
        try:
            np.copyto(self._new, implicit.attempt(t, h))
        except StepError:
            stands = self._judge(t, h, math.inf)
        else:
            # The scheme's own estimate overstates stiff errors, so it only calls for a check, when it rises.
            estimate, stands = implicit.embedded_error(h), True
            notable = 0.1 * h * min(self._budget.rate(t), self.wish.rate)
            sudden = estimate > max(2 * control.bend * h * h * h, notable)
            if control.unchecked_steps >= control.check_gap or sudden:
                stands = self._judge(t, h, self._halved(t, h))
                control.bend = estimate / (h * h * h) if stands else control.bend
            else:
                implicit.accept()
        if stands:
            np.copyto(self.state, implicit.state())
        else:
            implicit.start_at(self.state, t)
        return stands

    def checkpoint(self) -> Checkpoint:
        saved = Checkpoint({"state": self.state}, {"control": asdict(self.control)})
        return saved | self._implicit.checkpoint().inside("solver") if self.control.scheme == IMPLICIT else saved

    def restore(self, saved: Checkpoint) -> None:
        self.control = Control(**saved.small["control"])
        np.copyto(self.state, saved.tall["state"])
        if self.control.scheme == IMPLICIT:
            self._implicit.restore(saved.part("solver"))

    def close(self) -> None:
        self._implicit.close()
