"""A full model under error control: it takes the steps that the parts of `control/` choose."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..core.arrays import SLACK, TINY, Array, parts
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import StepError
from ..model.base import Model, invalid_state
from .budget import ErrorBudget
from .control.checks import CheckSchedule
from .control.selection import SchemeSelector
from .control.sources import MOST_TICKS, SourceScan, Stretch
from .control.stability import StabilityControl
from .control.step_size import LENIENCY, StepSizeControl
from .local_error import local_error
from .nonnegative import cut_off, refuse_sinks
from .schemes.base import Scheme, Step
from .schemes.registry import SCHEMES
from .schemes.workspace import Workspace
from .traces import growing_traces

_KEYS = Keys(steps="steps", least_size="_least_size")


class Integrator:
    """Advances `state` by the cheapest scheme that keeps to the budget. Its methods are collective."""

    def __init__(
        self, model: Model, tick: float, budget: ErrorBudget, schemes: Sequence[type[Scheme]] = SCHEMES
    ) -> None:
        """A source that lasts longer than `tick` is found."""
        self.model = model
        self.state = model.vector()
        #: The modelled cost at which to give up.
        self.most_work = math.inf
        self._tick = tick
        self._budget = budget
        self._new = model.vector()
        self._redone = model.vector()
        self._workspace = Workspace(model, budget)
        self._schemes = [scheme(self._workspace) for scheme in schemes]
        self._scan = SourceScan(model, tick) if model.event_time <= tick else None
        #: The longest step, where that takes the place of the scan for sources.
        self._longest = math.inf if self._scan else model.event_time
        self._reset()

    def _reset(self) -> None:
        work = self._workspace.work
        self._workspace.reset()
        self.step_size = StepSizeControl(self._budget, self._tick)
        self._checks = CheckSchedule()
        self._stability = StabilityControl(self.model, self._schemes, work)
        self._selector = SchemeSelector(self._schemes, work, self._tick)
        self._stretch = Stretch(0.0)
        self._breaks = self.model.break_times(self._tick, self._budget.end_time)
        #: The steps that have stood, by `Scheme.kind`.
        self.steps = {scheme.kind: 0 for scheme in self._schemes}
        #: Until a state that starts from zero has outgrown this norm, its errors are relative to it.
        self._least_size = 0.0

    def start(self, state: Array, t: float) -> None:
        """Begin a run from a copy of `state`."""
        self._reset()
        np.copyto(self.state, state)
        self._stability.start(self.state, t)
        if self.model.event_time < math.inf and self.model.rows.norm(state) == 0:
            scan = self._scan or SourceScan(self.model, self._tick)
            self._least_size = self._added_soon(scan.largest_rate(state, t, self._budget.end_time - t))

    @property
    def scheme(self) -> Scheme:
        return self._selector.scheme

    @property
    def next_step(self) -> float:
        """The longest that is both stable and accurate."""
        return min(self.step_size.accurate, self._selector.scheme.stable_step)

    @property
    def work(self) -> float:
        return self._workspace.work.spent

    @property
    def local_errors(self) -> float:
        """The sum of the steps' own relative errors."""
        return self.step_size.error

    @property
    def single_precision_steps(self) -> int:
        return self._workspace.layouts.precision.single_steps

    def pace(self) -> tuple[float, int]:
        """The length and the order of the present steps."""
        return self.step_size.last_step or self._tick, self.scheme.order

    def is_valid(self, t: float) -> bool:
        """Whether `state` is physical, which otherwise only the next step would show."""
        return math.isfinite(self.model.rows.total(self.model.combine_rhs(self.state, t, self._new, 0.0)))

    def advance(self, t: float, span: float, room: float | None = None) -> None:
        """Advance `state` from `t` by exactly `span`. If later spans may be longer, `room` is the longest."""
        self._selector.room = min(room or span, self._longest)
        first, last = self._breaks.searchsorted([t + SLACK * span, t + (1 - SLACK) * span])
        if first == last:
            self._advance_between_breaks(t, span)
            return
        for start, end in itertools.pairwise([t, *self._breaks[first:last].tolist(), t + span]):
            self._checks.check_next()
            self._advance_between_breaks(start, end - start)

    def _advance_between_breaks(self, t: float, span: float) -> None:
        if self._scan is None:
            self._cover(t, Stretch(span))
            return
        scans = math.ceil(span / (MOST_TICKS * self._tick))
        allowed = self._budget.rate(t + span)
        for scan in range(scans):
            start = t + span * scan / scans
            stretches = self._scan.stretches(self.state, start, span / scans, allowed, self._least_size)
            for stretch in stretches:
                if len(stretches) > 1 and stretch.length < 2 * self.next_step:  # the source sets the pace
                    self._checks.check_next()
                self._cover(start, stretch)
                start += stretch.length

    def _cover(self, t: float, stretch: Stretch) -> None:
        self._stretch = stretch
        end = t + stretch.length
        shortest = self.step_size.shortest
        while end - t > min(SLACK * stretch.length, shortest):
            if self._stability.update(self.state, t) or not self._checks.unchecked or self._selector.is_due:
                self._choose_scheme(t)
            longest = max(min(self.next_step, self._longest), shortest)
            if stretch.rough:
                longest = min(longest, self._tick)
                self._checks.check_next()
            h = (end - t) / parts(end - t, longest)
            if self._take_step(t, h):
                t += h
            elif h <= shortest:
                states = self.state, self._new, *self._workspace.vectors
                raise invalid_state(self.model, *states, otherwise="the time step has shrunk to nothing")
            self.step_size.refuse_to_crawl(self.scheme.stable_step)
            if self.work > self.most_work:
                raise StepError("it takes too many steps")

    def _choose_scheme(self, t: float) -> None:
        def trial(scheme: Scheme, h: float) -> float:
            if not scheme.has_room(self.state, t):
                return 0.0
            step = self._describe(t, h, is_trial=True)
            error = self._error(scheme, step, self._attempt(scheme, step))
            return self.step_size.propose(scheme, t + 2 * h, h, error)[0]

        accurate = self._selector.choose(self.step_size.accurate, self._budget.end_time - t, trial)
        if accurate is not None:
            self.step_size.accurate = accurate
            self._checks.check_next()

    def _added_soon(self, rate: float) -> float:
        """What a source adds in a tick, or before the model can damp it."""
        default = self._schemes[0]
        return rate * min(self._tick, default.stable_step / default.euler_steps)

    def _describe(self, t: float, h: float, is_trial: bool = False) -> Step:
        least_size = max(self._least_size, self._added_soon(self._stretch.largest_rate))
        return Step(t, h, self.step_size.allowance(t, h), least_size, is_trial)

    def _attempt(self, scheme: Scheme, step: Step) -> float:
        self._workspace.work.spent += scheme.cost(step.h)
        return scheme.attempt(self.state, step, self._new)

    def _take_step(self, t: float, h: float) -> bool:
        """Returns whether the step stands."""
        scheme = self.scheme
        step = self._describe(t, h)
        second_derivative = self._attempt(scheme, step)
        if not self._checks.skips(second_derivative):
            stands = self._check(scheme, step, second_derivative)
            scheme.after_check(self.state, step, self._new, self._redone, stands)
            if not stands:
                return False
        if self.model.nonnegative and not self._stands_cut_off(scheme, step):
            return False
        self.state, self._new = self._new, self.state
        self.step_size.note_step(h)
        self.steps[scheme.kind] += 1
        return True

    def _stands_cut_off(self, scheme: Scheme, step: Step) -> bool:
        """Whether the step in `_new` stands, now that its negative values count as an error."""
        size = max(self.model.rows.norm(self._new), step.least_size, TINY)
        error = cut_off(self.model, self._new) / size
        if error <= LENIENCY * step.allowed:
            return True
        refuse_sinks(self.model, self._new, step.t + step.h, error * size / step.h / LENIENCY)
        self._checks.check_next()
        return self.step_size.assess(scheme, step.t, step.h, error)

    def _check(self, scheme: Scheme, step: Step, second_derivative: float) -> bool:
        """Whether the step in `_new` stands."""
        checks = self._checks
        error = self._error(scheme, step, second_derivative)
        midway = step.t + checks.next_gap(scheme.longest_check_gap) * step.h / 2  # to the next check
        stands = self.step_size.assess(scheme, midway, step.h, error, self._stretch.rough)
        if not stands and not (checks.is_due and error < math.inf):
            self._stability.estimate_soon()
        if stands and error <= LENIENCY * step.h * self._budget.rate(step.t):
            checks.note_good_check(second_derivative, scheme.longest_check_gap)
        else:
            checks.check_next()
        return stands

    def _error(self, scheme: Scheme, step: Step, second_derivative: float) -> float:
        """The relative error of the attempt in `_new`."""
        if not second_derivative < math.inf:
            return math.inf
        scheme.redo(self.state, step, self._new, self._redone)
        end = step.t + step.h
        vectors = self._workspace.vectors
        error, size = local_error(
            self.model, self._new, self._redone, end, scheme.order, self._budget, vectors, step.least_size
        )
        if self._scan is not None and self._stretch.rough:
            error += self._scan.hidden_error(self.state, step.t, step.h)
        if size > self._least_size:
            self._least_size = 0.0
        error /= max(size, step.least_size, TINY)
        if error < math.inf and (traces := growing_traces(self.model, self._new, end, self._budget.end_time)):
            return max(error, traces.relative_error(self.model, self._new - self._redone))
        return error

    def checkpoint(self) -> Checkpoint:
        return self._workspace.checkpoint().with_(
            {"state": self.state},
            step_size=self.step_size.saved(),
            checks=self._checks.saved(),
            stability=self._stability.saved(),
            selection=self._selector.saved(),
            **_KEYS.saved(self),
        )

    def restore(self, saved: Checkpoint) -> None:
        np.copyto(self.state, saved.tall["state"])
        self._workspace.restore(saved)
        self.step_size.restore(saved.small["step_size"])
        self._checks.restore(saved.small["checks"])
        self._stability.restore(saved.small["stability"])
        self._selector.restore(saved.small["selection"])
        if not self.scheme.has_room(self.state, 0.0):  # on fewer nodes than before
            self._selector.scheme = self._schemes[0]
        _KEYS.restore(self, saved.small)
        self.steps = {scheme.kind: 0 for scheme in self._schemes} | self.steps

    def close(self) -> None:
        self._workspace.close()
