"""The full model under error control: it takes the steps that the scheduler and the controller choose."""

import math
from dataclasses import asdict
from functools import cached_property

import numpy as np

from ..core.arrays import TINY, Array
from ..core.checkpoint import Checkpoint
from ..core.errors import StepError
from ..model.base import invalid_state
from ..model.full_model import FullModel
from .control.budget import ErrorBudget
from .control.local_error import NEAR_HALF, local_error
from .control.precision import ExplicitSteps
from .control.selection import Scheduler, parts
from .control.sources import MOST_TICKS, Forcing, Stretch
from .control.step_size import CHEBYSHEV, IMPLICIT, SUDDEN, Control, Controller
from .schemes import chebyshev
from .schemes.dirk import DIRK_SCHEMES, Dirk
from .schemes.ssp import ExplicitScheme

#: What is left of a stretch below this share of it is round-off.
_SLIVER = 1e-9
#: In a stretch of fewer steps the source sets the pace, and every step is checked.
_FEW_STEPS = 2
#: Shares of a step's allowance: an unexpected error above the first blames the stability limit, and the second is
#: for solving an implicit stage.
_ALARMING, _SOLVING = 0.5, 0.03
#: A wish lowers the allowance of a solve by at most this factor.
_WISH_AT_MOST = 1e-3


class ControlledModel:
    """Runs the cheapest scheme that keeps to the budget. An explicit step's error comes from its halves."""

    def __init__(self, model: FullModel, tick: float, budget: ErrorBudget) -> None:
        """A source that lasts longer than `tick` is found."""
        self.model, self._tick, self._budget = model, tick, budget
        self.control = Control()
        self.controller, self.scheduler = Controller(self.control, budget, tick), Scheduler(model, self.control, budget)
        self.forcing = Forcing(model, tick) if model.event_time <= tick else None
        #: The longest step, where that takes the place of the search for sources.
        self._longest = math.inf if self.forcing else model.event_time
        self._stretch = Stretch(0.0)
        #: The modelled cost at which to give up.
        self.most_work = math.inf
        self.state, self._new, self._halves, *self._work = (model.vector() for _ in range(6))
        self._explicit = ExplicitSteps(model, self.control, budget, self._work)

    @cached_property
    def _dirk(self) -> Dirk:
        return Dirk(self.model)

    @property
    def _has_dirk(self) -> bool:
        return "_dirk" in vars(self)

    def _set_state(self, state: Array) -> None:
        np.copyto(self.state, state)
        if self._has_dirk:
            self._dirk.forget()

    def restart(self, state: Array, t: float) -> None:
        self._set_state(state)
        self.scheduler.restart(self.state, t, self._tick)
        if self.model.event_time < math.inf and self.model.rows.norm(state) == 0:
            forcing = self.forcing or Forcing(self.model, self._tick)
            self.control.least_size = self._added_soon(forcing.largest_rate(state, t, self._budget.end_time - t))

    def forget(self) -> None:
        """Make ready for another run, which `restart` begins."""
        vars(self.control).update(vars(Control()))  # in place, since three objects share it

    def is_valid(self, t: float) -> bool:
        """Whether `state` is physical, which otherwise only the next step would show."""
        return math.isfinite(self.model.rows.total(self.model.sweep(self.state, t, self._new, 0.0)))

    def _added_soon(self, rate: float) -> float:
        """What a source adds in a tick, or before the model can damp it."""
        return rate * min(self._tick, self.control.stable_stage)

    def cover(self, t: float, span: float, room: float | None = None) -> None:
        """Advance `state` from `t` by exactly `span`. If spans follow the steps, `room` is the longest one."""
        room = min(room or span, self._longest)
        if self.forcing is None:
            self._cover_stretch(t, Stretch(span), room)
            return
        scans, allowed = math.ceil(span / (MOST_TICKS * self._tick)), self._budget.rate(t + span)
        for scan in range(scans):
            start = t + span * scan / scans
            stretches = self.forcing.stretches(self.state, start, span / scans, allowed, self.control.least_size)
            for stretch in stretches:
                if len(stretches) > 1 and stretch.length < _FEW_STEPS * self.control.step_size:
                    self.control.check_gap = 1
                self._cover_stretch(start, stretch, room)
                start += stretch.length

    def _cover_stretch(self, t: float, stretch: Stretch, room: float) -> None:
        control, end, shortest, self._stretch = self.control, t + stretch.length, self.controller.shortest, stretch
        while end - t > min(_SLIVER * stretch.length, shortest):
            self.scheduler.choose(self.state, t, room, self._trial)
            longest = max(min(control.step_size, self._longest), shortest)
            if stretch.rough:
                longest, control.check_gap = min(longest, self._tick), 1
            h = (end - t) / parts(end - t, longest)
            control.unchecked_steps += 1
            control.work += self.scheduler.step_cost(h)
            if (self._stiff_step if control.scheme in (CHEBYSHEV, IMPLICIT) else self._explicit_step)(t, h):
                control.error += control.error_rate * h
                control.steps[control.scheme] = control.steps.get(control.scheme, 0) + 1
                t, control.last_step = t + h, h
            elif h <= shortest:
                states = self.state, self._new, *self._work
                raise invalid_state(self.model, *states, otherwise="the time step has shrunk to nothing")
            self.controller.refuse_to_crawl()
            if control.work > self.most_work:
                raise StepError("it takes too many steps")

    @property
    def _least_size(self) -> float:
        return max(self.control.least_size, self._added_soon(self._stretch.largest_rate))

    def _error(self, halves: Array, t: float, h: float, order: int) -> float:
        """The relative error of the whole step from `t`, which is in `_new`."""
        least = self._least_size
        error, size = local_error(self.model, self._new, halves, t + h, order, self._budget, self._work, least)
        if self.forcing is not None and self._stretch.rough:
            error += self.forcing.hidden_error(self.state, t, h)
        if size > self.control.least_size:
            self.control.least_size = 0.0
        return error / max(size, least, TINY)

    def _judge(self, t: float, h: float, error: float) -> bool:
        if not error < math.inf:
            self.scheduler.note_failure()
        return self.controller.judge(t, h, error, self._stretch.rough)

    def _passes_check(self, scheme: ExplicitScheme, t: float, h: float, bend: float) -> bool:
        """The halves are in double precision, so the error of the step in `_new` includes its rounding."""
        control, error = self.control, math.inf
        if bend < math.inf:
            self._explicit.exact(scheme, self.state, t, NEAR_HALF * h, self._halves)
            self._explicit.exact(scheme, self._halves, t + NEAR_HALF * h, (1 - NEAR_HALF) * h, self._halves)
            error = self._error(self._halves, t, h, scheme.order)
        alarming = not control.check_is_due and not error <= _ALARMING * h * self._budget.rate(t)
        if alarming and self.scheduler.back_off(h):
            control.check_gap = 1
            return False
        control.work += 2 * self.scheduler.step_cost(h)  # its halves
        if stands := self._judge(t, h, error):
            control.bend = bend
        return stands

    def _explicit_step(self, t: float, h: float) -> bool:
        """Returns whether the step stands."""
        control, scheme = self.control, self.scheduler.explicit_scheme(h)
        change = self._explicit.cheapest(scheme, self.state, t, h, self._new)
        bend = math.sqrt(change) * scheme.euler_steps / (h * h)
        if control.check_is_due or not bend <= SUDDEN * control.bend:
            if not self._passes_check(scheme, t, h, bend):
                self._explicit.distrust()
                return False
            self._explicit.compare(scheme, self.state, t, h, self._new, self._halves)
        control.single_steps += control.is_single
        self.state, self._new = self._new, self.state
        return True

    def _implicit_error(self, t: float, h: float) -> float:
        """Take an implicit step into `_halves`, and return its relative error."""
        scheme, rate = DIRK_SCHEMES[self.control.implicit_order], self._budget.allowed(t, h)
        precision = _SOLVING * h * min(rate, max(self.controller.wish.rate, _WISH_AT_MOST * rate))
        evaluations, most = self.model.evaluations, self.scheduler.most_implicit_cost / self.model.rows.count
        try:
            new, error = self._dirk.step(scheme, self.state, t, h, precision, self._least_size, most)
        except StepError:
            return math.inf
        finally:
            self.scheduler.note_implicit_step(self.model.evaluations - evaluations, self._dirk.algebra)
        np.copyto(self._halves, new)
        np.add(new, error, out=self._new)
        return self._error(self._halves, t, h, scheme.order)

    def _chebyshev_error(self, t: float, h: float) -> float:
        """Like `_implicit_error`."""
        stages = self.scheduler.chebyshev_stages(h)
        if not chebyshev.step(self.model, stages, self.state, t, h, self._work, self._halves, self._new):
            return math.inf
        self._new += self._halves
        return self._error(self._halves, t, h, 2)

    def _stiff_error(self, scheme: str, t: float, h: float) -> float:
        return (self._implicit_error if scheme == IMPLICIT else self._chebyshev_error)(t, h)

    def _stiff_step(self, t: float, h: float) -> bool:
        """Returns whether the step stands."""
        if stands := self._judge(t, h, self._stiff_error(self.control.scheme, t, h)):
            self.state, self._halves = self._halves, self.state
        elif self.control.scheme == CHEBYSHEV:  # it may have had too few stages
            self.scheduler.note_failure()
        return stands

    def _trial(self, scheme: str, t: float, h: float) -> float:
        """The accurate step of a stiff scheme, from one that is thrown away."""
        rate = self._stiff_error(scheme, t, h) / h
        return self.controller.next_step(scheme, h, rate, self._budget.rate(t + 2 * h))[0]

    def checkpoint(self) -> Checkpoint:
        saved = Checkpoint({"state": self.state}, {"control": asdict(self.control)})
        return saved | self._dirk.checkpoint().inside("solver") if self._has_dirk else saved

    def restore(self, saved: Checkpoint) -> None:
        vars(self.control).update(saved.small["control"])  # in place, since three objects share it
        self._set_state(saved.tall["state"])
        if "solver" in saved.small:
            self._dirk.restore(saved.part("solver"))

    def close(self) -> None:
        if self._has_dirk:
            self._dirk.close()
