"""The full model under error control: it takes the steps that the scheduler and the controller choose."""

import math
from dataclasses import asdict

import numpy as np

from ..common.arrays import TINY, Array
from ..common.errors import StepError
from ..protocol.checkpoint import Checkpoint
from ..protocol.full_model import FullModel
from ..protocol.model import invalid_state
from ..stepping.implicit import ImplicitStepper
from .budget import ErrorBudget
from .controller import IMPLICIT, SUDDEN, Control, Controller
from .forcing import MOST_TICKS, Forcing, Stretch
from .local_error import NEAR_HALF, local_error
from .scheduler import Scheduler, parts

#: What is left of a stretch below this share of it is round-off.
_SLIVER = 1e-9
#: In a stretch of fewer steps the source sets the pace, and every step is checked.
_FEW_STEPS = 2
#: Shares of a step's allowance: an unexpected error above the first blames the stability limit, and the implicit
#: scheme's own estimate calls for no check below the second.
_ALARMING, _NOTABLE = 0.5, 0.1


class ControlledModel:
    """Runs the cheapest scheme that keeps to the budget. Local errors come from redoing a step in halves."""

    def __init__(self, model: FullModel, tick: float, budget: ErrorBudget, solver_tolerance: float) -> None:
        """A source that lasts longer than `tick` is found."""
        self.model, self._tick, self._budget = model, tick, budget
        self.control = Control()
        self.controller, self.scheduler = Controller(self.control, budget, tick), Scheduler(model, self.control, budget)
        self.forcing = Forcing(model, tick) if model.event_time <= tick else None
        #: The longest step, where that takes the place of the search for sources.
        self.longest = math.inf if self.forcing else model.event_time
        self._stretch = Stretch(0.0)
        #: The modelled cost at which to give up.
        self.most_work = math.inf
        self.state, self._new, self._halves, *self._work = (model.vector() for _ in range(6))
        self._implicit = ImplicitStepper(model, tick, "newton", solver_tolerance, scheme="tr-bdf2")

    def restart(self, state: Array, t: float) -> None:
        np.copyto(self.state, state)
        self.scheduler.restart(self.state, t, self._tick)
        if self.model.event_time < math.inf and self.model.rows.norm(state) == 0:
            forcing = self.forcing or Forcing(self.model, self._tick)
            self.control.least_size = self._added_soon(forcing.largest_rate(state, t, self._budget.end_time - t))

    def resume(self, control: Control, state: Array, t: float) -> None:
        """Take up a run from its state and its `control`, so that many runs can share these vectors."""
        vars(self.control).update(vars(control), steps=dict(control.steps))
        np.copyto(self.state, state)
        if control.scheme == IMPLICIT:
            self._implicit.start_at(self.state, t)

    def _added_soon(self, rate: float) -> float:
        """What a source adds in a tick, or before the model can damp it."""
        return rate * min(self._tick, self.control.stable_stage)

    def cover(self, t: float, span: float) -> None:
        """Advance `state` from `t` by exactly `span`."""
        if self.forcing is None:
            self._cover_stretch(t, Stretch(span))
            return
        scans, allowed = math.ceil(span / (MOST_TICKS * self._tick)), self._budget.rate(t + span)
        for scan in range(scans):
            start = t + span * scan / scans
            stretches = self.forcing.stretches(self.state, start, span / scans, allowed, self.control.least_size)
            for stretch in stretches:
                if len(stretches) > 1 and stretch.length < _FEW_STEPS * self.control.step_size:
                    self.control.check_gap = 1
                self._cover_stretch(start, stretch)
                start += stretch.length

    def _cover_stretch(self, t: float, stretch: Stretch) -> None:
        control, end, shortest, self._stretch = self.control, t + stretch.length, self.controller.shortest, stretch
        while end - t > min(_SLIVER * stretch.length, shortest):
            self.scheduler.choose(self.state, t, self._implicit_trial)
            longest = max(min(control.step_size, self.longest), shortest)
            if stretch.rough:
                longest, control.check_gap = min(longest, self._tick), 1
            h = (end - t) / parts(end - t, longest)
            control.unchecked_steps += 1
            control.work += self.scheduler.step_cost(h)
            if (self._implicit_step if control.scheme == IMPLICIT else self._explicit_step)(t, h):
                control.error += control.error_rate * h
                control.steps[control.scheme] += 1
                t, control.last_step = t + h, h
            elif h <= shortest:
                states = self.state, self._new, *self._work
                raise invalid_state(self.model, *states, otherwise="the time step has shrunk to nothing")
            self.controller.refuse_to_crawl()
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
        return error / max(size, least, TINY)

    def _judge(self, t: float, h: float, error: float) -> bool:
        self.control.work += 2 * self.scheduler.step_cost(h)  # its halves
        if not error < math.inf:
            self.scheduler.note_failure()
        return self.controller.judge(t, h, error, self._stretch.rough)

    def _explicit_step(self, t: float, h: float) -> bool:
        """Returns whether the step stands."""
        model, control, scheme = self.model, self.control, self.scheduler.explicit_scheme(h)
        change = scheme.step(model, self.state, t, h, self._work, self._new)
        bend = math.sqrt(model.rows.total(change)) * scheme.euler_steps / (h * h)
        if control.check_is_due or not bend <= SUDDEN * control.bend:
            error = math.inf
            if bend < math.inf:
                scheme.step(model, self.state, t, NEAR_HALF * h, self._work, self._halves)
                scheme.step(model, self._halves, t + NEAR_HALF * h, (1 - NEAR_HALF) * h, self._work, self._halves)
                error = self._error(self._halves, t, h, scheme.order)
            alarming = not control.check_is_due and not error <= _ALARMING * h * self._budget.rate(t)
            if alarming and self.scheduler.back_off(h):
                control.check_gap = 1
                return False
            if not self._judge(t, h, error):
                return False
            control.bend = bend
        self.state, self._new = self._new, self.state
        return True

    def _implicit_step(self, t: float, h: float) -> bool:
        """Returns whether the step stands."""
        control, implicit = self.control, self._implicit
        try:
            np.copyto(self._new, implicit.attempt(t, h))
        except StepError:
            stands = self._judge(t, h, math.inf)
        else:
            # The scheme's own estimate overstates stiff errors, so it only calls for a check, when it rises.
            estimate, stands = implicit.embedded_error(h), True
            notable = _NOTABLE * h * min(self._budget.rate(t), self.controller.wish.rate)
            if control.check_is_due or estimate > max(SUDDEN * control.bend * h * h * h, notable):
                stands = self._judge(t, h, self._implicit_halves(t, h))
                control.bend = estimate / (h * h * h) if stands else control.bend
            else:
                implicit.accept()
        if stands:
            np.copyto(self.state, implicit.state())
        else:
            implicit.start_at(self.state, t)
        return stands

    def _implicit_halves(self, t: float, h: float) -> float:
        """Take an implicit step in halves, and end on them. Returns the error of the whole step in `_new`."""
        implicit = self._implicit
        try:
            for start, length in ((t, NEAR_HALF * h), (t + NEAR_HALF * h, (1 - NEAR_HALF) * h)):
                implicit.attempt(start, length)
                implicit.accept()
        except StepError:
            return math.inf
        return self._error(implicit.state(), t, h, 2)

    def _implicit_trial(self, t: float, h: float) -> float:
        """The accurate implicit step, from one that is thrown away; 0 if that fails."""
        self._implicit.start_at(self.state, t)
        try:
            np.copyto(self._new, self._implicit.attempt(t, h))
        except StepError:
            return 0.0
        rate = self._implicit_halves(t, h) / h
        self._implicit.start_at(self.state, t)
        return self.controller.next_step(IMPLICIT, h, rate, self._budget.rate(t + 2 * h))[0]

    def checkpoint(self) -> Checkpoint:
        saved = Checkpoint({"state": self.state}, {"control": asdict(self.control)})
        return saved | self._implicit.checkpoint().inside("solver") if self.control.scheme == IMPLICIT else saved

    def restore(self, saved: Checkpoint) -> None:
        vars(self.control).update(saved.small["control"])  # in place, since three objects share it
        np.copyto(self.state, saved.tall["state"])
        if self.control.scheme == IMPLICIT:
            self._implicit.restore(saved.part("solver"))

    def close(self) -> None:
        self._implicit.close()
