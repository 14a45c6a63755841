"""A full model under error control. It takes the steps that the parts of `control/` choose."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..core.arrays import SLACK, Array, parts, ratio
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import StepError
from ..model.base import Model, invalid_state
from .control.adaptation import AdaptingModel, Outlook
from .control.local_error import ErrorBudget, Results
from .control.selection import SchemeSelector, StabilityControl
from .control.sources import Sources
from .control.step_size import LENIENCY, CheckSchedule, StepSizeControl
from .measure import ROUND_OFF_MARGIN, cut_off, refuse_sinks
from .schemes.base import Scheme, Step, Workspace
from .schemes.chebyshev import Chebyshev
from .schemes.implicit import ImplicitFourthOrder, ImplicitSecondOrder
from .schemes.ssp import FourthOrder, SecondOrder

#: A run begins with the first, and returns to it. The others are tried in this order, so the cheapest come first.
SCHEMES: list[type[Scheme]] = [
    FourthOrder,
    SecondOrder,
    Chebyshev,
    ImplicitFourthOrder,
    ImplicitSecondOrder,
]
#: A young variable's error does not count in a step of this share of the run times the tolerance. That error is like a
#: delay of less than the step,
_YOUNG_OF_RUN = 1e-4
#: if the step also resolves all time scales, by being at most this share of the stable one.
_YOUNG_OF_STABLE = 1e-2
#: An exception is the solution's own if a step of this share of the tick and of the stable step still meets it.
_UNAVOIDABLE = 1e-6
_KEYS = Keys(time="time", steps="steps")


class Interpolant(NamedTuple):
    """Hermite's cubic from the time `t` to `t + h`. Each slope is the rate of change times h."""

    t: float
    h: float
    old: Array
    new: Array
    old_slope: Array
    new_slope: Array

    @classmethod
    def constant(cls, state: Array) -> "Interpolant":
        no_slope = np.zeros_like(state)
        return cls(0.0, 1.0, state, state, no_slope, no_slope)

    def at(self, times: Array) -> Array:
        """The states, with a row for each time."""
        share = ((times - self.t) / self.h)[:, np.newaxis]
        rest = 1 - share
        values: Array = (self.new - self.old) * (share * share * (1 + 2 * rest))
        values += self.old_slope * (share * rest * rest)
        values -= self.new_slope * (share * share * rest)
        values += self.old
        return values


class Integrator:
    """Advances `state` by the cheapest scheme that keeps to the budget. Its methods are collective."""

    def __init__(
        self, model: Model, tick: float, budget: ErrorBudget, schemes: Sequence[type[Scheme]] = SCHEMES
    ) -> None:
        """A source that lasts longer than `tick` is found, and so is one between the model's `break_times`."""
        self.model = model
        self.budget = budget
        self.state = model.vector()
        self.time = 0.0
        #: The modelled cost at which to give up.
        self.most_work = math.inf
        self._tick = tick
        self._new = model.vector()
        self._redone = model.vector()
        self._workspace = Workspace(model, budget)
        self._local = self._workspace.local_error
        self.measure = self._local.measure
        self._schemes = [scheme(self._workspace) for scheme in schemes]
        self._sources = Sources(model, tick)
        #: The model, if it chooses its own rows.
        self.adapting = model if isinstance(model, AdaptingModel) else None

    def _take_rows(self, state: Array) -> None:
        """Go on with a state on the rows that the model has just chosen."""
        self.state = state
        self._new = self.model.vector()
        self._redone = self.model.vector()
        self._rate_time = math.nan
        self._workspace.fit_rows()

    def _take_full_rows(self) -> None:
        """With a state that is yet to be written."""
        if self.adapting:
            was_reduced = self.adapting.is_reduced
            self.adapting.reset()
            if was_reduced:
                self._take_rows(self.model.vector())

    def _reset(self) -> None:
        work = self._workspace.work
        self._workspace.reset()
        self._sources.reset(self.budget.end_time)
        self.step_size = StepSizeControl(self.budget, self._tick)
        self._checks = CheckSchedule()
        self._stability = StabilityControl(self.model, self._schemes, work, self.measure)
        self._selector = SchemeSelector(self._schemes, work, self._tick)
        #: The steps that were accepted, by `Scheme.kind`.
        self.steps = {scheme.kind: 0 for scheme in self._schemes}
        #: The last of them. `_new` holds the state before it, until the next one begins.
        self._last = Step(0.0, 0.0)
        #: The time for which `_redone` holds f at the state.
        self._rate_time = math.nan

    def start(self, state: Array, t: float, beside: "Integrator | None" = None) -> None:
        """Begin a run from a copy of `state`. After t = 0, the model must have its `origin`.

        One that has just begun `beside` it saves an estimate of the spectrum.
        """
        self._take_full_rows()
        np.copyto(self.state, state)
        self.time = t
        self.measure.start(self.state, t)
        self._reset()
        if beside:
            self._stability.start_like(beside._stability)
        else:
            self._stability.start(self.state, t)

    def go_back(self, state: Array, t: float) -> None:
        """Go on from a lifted state within the last step."""
        self._expand()
        np.copyto(self.state, state)
        self.time = t
        self._sources.ahead = []
        self._checks.check_next()

    @property
    def scheme(self) -> Scheme:
        return self._selector.scheme

    @property
    def next_step(self) -> float:
        """The longest that is both stable and accurate."""
        return min(self.step_size.accurate, self._selector.scheme.stable_step, self._longest_step)

    @property
    def _longest_step(self) -> float:
        """That which the model and its sources allow any scheme."""
        return min(self._sources.longest_step, self.model.longest_step)

    @property
    def work(self) -> float:
        return self._workspace.work.spent

    @property
    def local_errors(self) -> float:
        """The sum of the steps' own relative errors."""
        return self.step_size.error

    @property
    def expected_signal(self) -> Array:
        """What the sources ahead will soon add to each variable."""
        return self._local.expected

    @property
    def single_precision_steps(self) -> int:
        return self._workspace.layouts.precision.single_steps

    def pace(self) -> tuple[float, int]:
        """The length and the order of the present steps."""
        return self.step_size.last_step or self._tick, self.scheme.order

    def planned_step(self, end: float) -> float:
        """About the length of the next step towards this time."""
        end, _, is_rough = self._sources.ahead[0] if self._sources.ahead else (end, end, False)
        left = end - self.time
        return left / parts(left, min(self.next_step, self._tick if is_rough else math.inf))

    def is_valid(self, t: float) -> bool:
        """Whether `state` is physical, which otherwise only the next step would show."""
        return math.isfinite(self.model.rows.total(self.model.combine_rhs(self.state, t, self._new, 0.0)))

    def advance(self, end: float, on_step: Callable[[Array, float], None] | None = None) -> None:
        """Advance `state` to exactly this time. `on_step` gets the state and the time after each step but the last."""
        room = end - self.time
        while self.time < end:
            self.step_towards(end, room)
            if on_step and self.time < end:
                on_step(self.state, self.time)

    def step_towards(self, end: float, room: float) -> None:
        """Take one step, which does not pass the time `end`. `room` is the longest that any such end leaves."""
        sources = self._sources
        self._adapt(end)
        self._selector.room = min(room, sources.longest_step)
        if not sources.ahead or sources.ahead[-1].resume > end:
            self._look_ahead(end)
            if self._stability.lacks(expected := self._local.expected):  # a source may wake a stiff variable
                self._stability.update(self.state, self.time, expected)
                self._look_ahead(end)
        stretch = sources.ahead[0]
        self._last = Step(self.time, 0.0)
        while self.time < stretch.end and not self._try_step(stretch.end, stretch.is_rough):
            pass
        if self.time == stretch.end:
            self.time = stretch.resume
            sources.ahead.pop(0)
            if stretch.resume > stretch.end or (
                sources.ahead and sources.ahead[0].end < self.time + 2 * self.next_step
            ):
                self._checks.check_next()  # a source sets the pace

    def outlook(self, end: float) -> Outlook:
        default = self._schemes[0]
        times = self.time, end, self.budget.end_time, self._tick, self._sources.breaks
        norms = self._local.sizes()[0], ROUND_OFF_MARGIN * self.measure.round_off[0]
        euler_step = default.stable_step / default.euler_steps
        return Outlook(*times, euler_step, *norms, self.budget.tolerance, self._workspace.work)

    def _adapt(self, end: float) -> None:
        model = self.adapting
        if model is None or self.scheme.has_matrix:
            return
        reached = min(self.time + self.next_step, end)
        if model.is_due(reached, end, self._workspace.work, self._checks.is_alert):
            self.measure.follow(self.state)
            self._change_rows(model, lambda: model.adapted(self.state, self.outlook(end)))

    def _expand(self) -> None:
        if (model := self.adapting) and model.is_reduced:
            self._change_rows(model, lambda: model.expanded(self.state, self.time))

    def _change_rows(self, model: AdaptingModel, changed_state: Callable[[], Array]) -> None:
        finest = model.finest
        if (state := changed_state()) is not self.state:
            self._take_rows(state)
        if model.finest < finest:
            self._stability.estimate_next()

    @contextmanager
    def _on_rows_for(self, scheme: Scheme) -> Iterator[None]:
        """A scheme with a matrix needs the full model's rows, also for a trial."""
        if not (scheme.has_matrix and self.adapting and self.adapting.is_reduced):
            yield
            return
        state = self.state
        lifted = self.model.lifted(state)
        with self.adapting.on_full_rows():
            self._take_rows(lifted)
            yield
        self._take_rows(state)

    def _look_ahead(self, end: float) -> None:
        default = self._schemes[0]
        soon = min(self._tick, default.stable_step / default.euler_steps)  # before the model can damp what is added
        local = self._local
        rate = self.budget.rate(end)
        expected = self._sources.look_ahead(self.state, self.time, end, rate, local.sizes(), soon)
        local.expected = np.zeros_like(local.expected) + expected

    def _try_step(self, end: float, is_rough: bool) -> bool:
        """Returns whether the step is accepted."""
        t = self.time
        step_size = self.step_size
        self.model.forget_exception()
        if self._stability.update(self.state, t) or not self._checks.unchecked or self._selector.is_due:
            self._choose_scheme(t)
        shortest = step_size.shortest(t)
        longest = max(min(self.next_step, self._selector.room), shortest)
        if is_rough:
            longest = min(longest, self._tick)
            self._checks.check_next()
        count = parts(end - t, longest)
        h = (end - t) / count
        is_accepted = self._take_step(self._describe(t, h), is_rough)
        if is_accepted:
            self.time = end if count == 1 else t + h
        elif h <= shortest * (1 + SLACK) or self._has_met_exception(t, h):
            states = self.state, self._new, *self._workspace.vectors
            raise invalid_state(self.model, *states, otherwise="the time step has shrunk to nothing")
        step_size.refuse_stall(self.scheme.stable_step)
        if self.work > self.most_work:
            raise StepError("it takes too many steps")
        return is_accepted

    def _has_met_exception(self, t: float, h: float) -> bool:
        """Whether the solution itself has. A step that failed by one may have overshot, so shorter ones retrace it."""
        if not self.model.has_raised():
            return False
        self.step_size.retrace(t + h)
        return h <= _UNAVOIDABLE * min(self._tick, self._schemes[0].stable_step)

    def _choose_scheme(self, t: float) -> None:
        def trial(scheme: Scheme, h: float) -> float:
            with self._on_rows_for(scheme):
                if not scheme.has_room(self.state, t):
                    return 0.0
                step = self._describe(t, h, is_trial=True)
                self._local.distrust_round_off()
                error = self._error(scheme, step, self._attempt(scheme, step), False)
                self._local.distrust_round_off()
            return self.step_size.propose(scheme, t + 2 * h, h, error)[0]

        accurate = self._selector.choose(self.step_size.accurate, self.budget.end_time - t, trial)
        if accurate is not None:
            self.step_size.accurate = accurate
            self._checks.check_next()
        if self.scheme.has_matrix:
            self._expand()

    def _describe(self, t: float, h: float, is_trial: bool = False) -> Step:
        return Step(t, h, self.step_size.allowance(t, h), is_trial)

    def _attempt(self, scheme: Scheme, step: Step) -> float:
        self._workspace.work.spent += scheme.cost(step.h)
        return scheme.attempt(self.state, step, self._new)

    def _take_step(self, step: Step, is_rough: bool) -> bool:
        scheme = self.scheme
        if self._checks.is_due:
            self._workspace.layouts.weigh_by(self._local.sizes())
        second_derivative = self._attempt(scheme, step)
        if not self._checks.skips(second_derivative):
            is_accepted = self._check(scheme, step, second_derivative, is_rough)
            scheme.after_check(self.state, step, self._new, self._redone, is_accepted)
            if not is_accepted:
                return False
        if self.model.nonnegative and not self._accepts_cut_off(scheme, step):
            return False
        self.state, self._new = self._new, self.state
        self._last = step
        self.step_size.note_step(step.h)
        self._local.note_step()
        self.steps[scheme.kind] += 1
        return True

    def _accepts_cut_off(self, scheme: Scheme, step: Step) -> bool:
        """Whether the step in `_new` is accepted, now that its negative values count as an error."""
        cut = cut_off(self.model, self._new)
        if not cut.any():
            return True
        errors = self._local.of_cut(cut, self._new, self._counts_young(step))
        error = float(errors.max())
        if error <= LENIENCY * step.allowed:
            return True
        most_rate = ratio(cut, errors == error) / step.h / LENIENCY
        if self.adapting and self.adapting.is_reduced:
            # Predictions undershoot however short the step is. That is an error of the tiles, which is verified later.
            lifted = self.model.lifted(self._new)
            cut_off(self.model.full, lifted)
            refuse_sinks(self.model.full, lifted, step.t + step.h, most_rate)
            return True
        refuse_sinks(self.model, self._new, step.t + step.h, most_rate)
        self._checks.check_next()
        return self.step_size.assess(scheme, step.t, step.h, error)

    def _check(self, scheme: Scheme, step: Step, second_derivative: float, is_rough: bool) -> bool:
        """Whether the step in `_new` is accepted."""
        checks = self._checks
        error = self._error(scheme, step, second_derivative, is_rough)
        midway = step.t + checks.next_gap(scheme.longest_check_gap) * step.h / 2  # to the next check
        is_accepted = self.step_size.assess(scheme, step.t, step.h, error, is_rough, midway)
        if not is_accepted:
            self._local.distrust_round_off()
            if not (checks.is_due and error < math.inf):
                self._stability.estimate_soon()
        if is_accepted and error <= LENIENCY * step.h * self.budget.rate(step.t) and not self._local.has_young:
            checks.note_good_check(second_derivative, scheme.longest_check_gap)
        else:
            checks.check_next()
        return is_accepted

    def _counts_young(self, step: Step, is_rough: bool = False) -> bool:
        """A rough source may have a time scale that is shorter than any step."""
        of_run = _YOUNG_OF_RUN * self.budget.tolerance * self.budget.end_time
        brief = 0.0 if is_rough else min(of_run, _YOUNG_OF_STABLE * self._schemes[0].stable_step)
        return step.h > max(brief, self.step_size.shortest(step.t)) * (1 + SLACK)

    def _error(self, scheme: Scheme, step: Step, second_derivative: float, is_rough: bool) -> float:
        """The relative error of the attempt in `_new`."""
        if not second_derivative < math.inf:
            return math.inf
        self._rate_time = math.nan
        scheme.redo(self.state, step, self._new, self._redone)
        hidden = self._sources.hidden_error(self.state, step.t, step.h) if is_rough else 0.0
        results = Results(self.state, self._new, self._redone, step.t, step.h)
        work = self._workspace.vectors
        counts_young = self._counts_young(step, is_rough)
        return self._local.of(results, scheme.order, work, counts_young, hidden, scheme.damp)

    def interpolant(self) -> Interpolant:
        """Of the last step, and valid until the next."""
        t, h = self._last[:2]
        old_slope, new_slope = self._workspace.vectors[:2]
        if not h:  # it only passed a break
            return Interpolant.constant(self.state)
        if not self.scheme.write_slopes(old_slope, new_slope):
            if self._rate_time != t:
                self.model.combine_rhs(self._new, t, self._redone, 1.0)
                self.model.count_evaluations(-1)  # or the count would tell whether a restart has lost that rate
            np.multiply(self._redone, h, out=old_slope)
            self._rate_time = t + h
            if not math.isfinite(self.model.rows.total(self.model.combine_rhs(self.state, t + h, self._redone, 1.0))):
                raise invalid_state(self.model, self.state)
            np.multiply(self._redone, h, out=new_slope)
        return Interpolant(t, h, self._new, self.state, old_slope, new_slope)

    def checkpoint(self) -> Checkpoint:
        controllers = self._workspace.checkpoint().with_(
            step_size=self.step_size.saved(),
            checks=self._checks.saved(),
            stability=self._stability.saved(),
            selection=self._selector.saved(),
            sources=self._sources.saved(),
        )
        sums = {"local_errors": self.local_errors, "single_precision_steps": self.single_precision_steps}
        if self.adapting:
            controllers |= self.adapting.checkpoint(self.state).inside("rows")
        own = Checkpoint({"state": self.model.lifted(self.state)}, _KEYS.saved(self) | sums)
        return (own | self.measure.checkpoint()).with_controllers(controllers)

    def restore(self, saved: Checkpoint) -> None:
        self._take_full_rows()
        np.copyto(self.state, saved.tall["state"])
        self.measure.restore(saved)
        self._reset()
        _KEYS.restore(self, saved.small)
        self.steps = {scheme.kind: 0 for scheme in self._schemes} | self.steps
        if controllers := saved.controllers:
            self._restore_controllers(controllers)
        else:
            self.measure.follow(self.state)
            self._stability.start(self.state, self.time)
        self.step_size.error = saved.small["local_errors"]
        self._workspace.layouts.precision.single_steps = saved.small["single_precision_steps"]

    def _restore_controllers(self, saved: Checkpoint) -> None:
        self._workspace.restore(saved)
        self.step_size.restore(saved.small["step_size"])
        self._checks.restore(saved.small["checks"])
        self._stability.restore(saved.small["stability"])
        self._selector.restore(saved.small["selection"])
        self._sources.restore(saved.small["sources"])
        if not self.scheme.has_room(self.state, 0.0):  # on fewer nodes than before
            self._selector.scheme = self._schemes[0]
        if self.adapting and "rows" in saved.small:
            self._take_rows(self.adapting.restore(saved.part("rows"), self.state))

    def close(self) -> None:
        self._workspace.close()
