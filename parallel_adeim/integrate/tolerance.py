"""The default stepper: the full model under error control, verified by a second run.

The steps' own errors say nothing of what the flow amplifies. So a looser *companion* runs alongside, and the
result is a reference beside it (`reference.py`). At each limit of `advance`, their distance bounds the result's error.
If that is beyond the tolerance, both run again from t = 0 with tighter steps. What was verified before stays as it is.
"""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import StepError
from ..core.settings import Settings
from ..core.timing import Phases
from ..model.base import Model
from .control.adaptation import AdaptingModel
from .control.local_error import WARNING_FACTOR, ErrorBudget
from .integrator import Integrator, Interpolant
from .measure import norms
from .reference import SHARE, reference_integrator, refine
from .stepper import Place, StepEnd, Stepper

#: The result's error is taken to be this share of its distance from the companion. A fifth of the companion's error
#: would be a quarter of that distance. The rest is for fast waves, which both runs resolve about equally badly.
_OF_DISTANCE = 0.7
#: The sum of the steps' errors mostly overstates the error many times. Since a miss will be found and corrected, the
#: companion's steps are held to so many times the tolerance,
_LOOSER = 10
#: as long as that is below this, where their estimates still hold.
_LOOSEST = 0.05
#: A run is verified at least so many times, so that few records wait and a wrong run ends early.
_VERIFICATIONS = 20
#: Each repetition aims at such a share of the tolerance, since an error that has grown may go on growing.
_AIMS = (0.2, 1e-2, 1e-2)
#: Below this, the steps' round-off adds up to more than their tolerance.
_FINEST = 1e-10
#: The thresholds of adaptation, over the tolerance: at the start, the least, and the largest.
_FIRST_THRESHOLD = 10
_THRESHOLDS = (1e-3, 1e3)
#: They are steered so that the error in coarse cells heads for this share of the tolerance,
_STEERED_TO = 0.4
#: as its last growth would take it in so many verifications.
_FORESIGHT = 4
#: They change by at most this factor at a time,
_MOST_CHANGE = 4
#: and grow by only this once they have had to fall, since a leaf that merges errs many times more.
_SLOW_RAISE = 1.2

_KEYS = Keys(
    step="step",
    verified="_verified",
    largest_accepted="_largest_accepted",
    step_tolerance="_step_tolerance",
    repetitions="repetitions",
    attempts="_attempts",
    right_until="_right_until",
    failure="_failure",
)
_CONTROLLER_KEYS = Keys(last_error="_last_error", has_cut="_has_cut")


class ToleranceStepper(Stepper):
    """`dt` is only the tick of the clock that output is scheduled on. The model takes steps of its own, and `step` is
    the last tick that they have passed.
    """

    stops_freely = False

    def __init__(
        self,
        model: Model,
        settings: Settings,
        phases: Phases,
        adapting: Callable[[float, bool], AdaptingModel] | None = None,
    ) -> None:
        """`adapting` makes a model that chooses its own rows, from a threshold and whether it is the companion's."""
        super().__init__(model, settings.run.dt, phases)
        run = settings.run
        output = settings.output
        self._tolerance = tolerance = run.tolerance or 0.0
        #: That of the companion's steps, at first and now.
        self._usual = self._step_tolerance = min(_LOOSER * tolerance, max(tolerance, _LOOSEST))
        may_round = settings.solver.single_precision
        threshold = _FIRST_THRESHOLD * tolerance
        own, loose = (adapting(threshold, is_loose) if adapting else model for is_loose in (False, True))
        budget = ErrorBudget(tolerance, run.end_time, may_round)
        self._companion = None
        if not output.estimate_error:
            self.integrator = Integrator(own, self.dt, budget)
        else:
            self._companion = Integrator(loose, self.dt, budget)
            self.integrator = reference_integrator(own, self.dt, tolerance, run.end_time, may_round)
            if output.save_every > (most := math.ceil(run.steps / _VERIFICATIONS)):
                self.limit_every = most
        self._room = min(output.save_every, self.limit_every or run.steps) * self.dt
        #: The last step at which the result was found right.
        self._verified = 0
        #: The largest error that was accepted, by the signals until then. Later errors may cancel it in the companion
        #: alone, so the stated error is no lower.
        self._largest_accepted = 0.0
        #: The repetitions that count towards giving up.
        self._attempts = 0
        #: Once no tightening helps: the time up to which the result is right.
        self._right_until: float | None = None
        #: Why the companion was lost, if it was.
        self._failure: str | None = None
        self._interpolant: Interpolant | None = None
        #: The error in coarse cells at the last verification, and whether the thresholds have ever had to fall.
        self._last_error = 0.0
        self._has_cut = False
        #: A step and its lifted state, until the integrator moves on.
        self._lifted: tuple[int, Array] | None = None

    @property
    def _adapting(self) -> list[AdaptingModel]:
        return [each.adapting for each in (self.integrator, self._companion) if each and each.adapting]

    @property
    def _were_reduced(self) -> bool:
        return any(model.was_reduced for model in self._adapting)

    def start(self, state: Array, step: int = 0) -> None:
        self.step = self._verified = step
        self._start_integrators(state, self.time)

    def _start_integrators(self, state: Array, t: float) -> None:
        self._hold_steps_to(self._step_tolerance)
        self._interpolant = self._lifted = None
        self._last_error = 0.0
        if self._companion:
            self._companion.start(state, t)
        self.integrator.start(state, t, self._companion)

    def _hold_steps_to(self, tolerance: float) -> None:
        self._step_tolerance = tolerance
        if self._companion:
            self._companion.budget.tolerance = tolerance
            self.integrator.budget.tolerance = SHARE * tolerance

    @contextmanager
    def _estimating(self) -> Iterator[None]:
        """The companion's time and evaluations are the estimate's."""
        before = self.model.evaluations
        try:
            with self.phases("error estimate"):
                yield
        finally:
            self.model.count_evaluations(before - self.model.evaluations)

    @property
    def verified(self) -> int:
        return self._verified if self._companion else self.step

    @property
    def has_state(self) -> bool:
        return self.integrator.time >= self.time

    def advance(self, limit: int) -> None:
        """Take steps until they pass a tick. A repetition leaves `step` as it is until it has come back there."""
        verified = self.verified
        try:
            self._advance(limit)
        except StepError:
            if not self._were_reduced:
                raise
            # Coarse cells may be the cause. If they are not, the user's grid names it.
            self._verified = verified
            self._scale_thresholds(0.0)
            self._begin_again()

    def _advance(self, limit: int) -> None:
        integrator = self.integrator
        if integrator.time > limit * self.dt:  # the run's end has moved into the last step
            self.go_back(limit)
        is_repeating = not self.has_state
        end = (self.step if is_repeating else limit) * self.dt
        tick = self._tick_at(integrator.time)
        with self.phases("full model"):
            while integrator.time < end and self._tick_at(integrator.time) == tick:
                self._lead_companion(end)
                self._lifted = None
                integrator.step_towards(end, self._room)
                if not is_repeating and integrator.time != self._tick_at(integrator.time) * self.dt:
                    lifted = partial(integrator.model.lifted, integrator.state)
                    self.on_step(StepEnd(integrator.time, lifted, integrator.measure.signal[0]))
            self._interpolant = None
            if not is_repeating:
                before = self.step
                self.step = self._tick_at(integrator.time)
                if self.step > before + 1 or integrator.time > self.time:
                    self._interpolant = integrator.interpolant()
        if integrator.time == end and not is_repeating:
            self._refuse_invalid_lift()
            if self._companion:
                self._verify(self._companion)
        self.indicator = integrator.local_errors / self._tolerance

    def _refuse_invalid_lift(self) -> None:
        """Predictions between valid means need not be valid."""
        if (model := self.integrator.adapting) and model.is_reduced:
            with self._estimating():
                change = self.model.combine_rhs(self.state(), self.time, np.empty(self.model.rows.size), 0.0)
            if not math.isfinite(self.model.rows.total(change)):
                raise StepError("a predicted cell is invalid")

    def _tick_at(self, t: float) -> int:
        """The last one that is not after this time."""
        nearest = round(t / self.dt)
        return nearest - (nearest * self.dt > t)

    def _lead_companion(self, end: float, to_the_end: bool = False) -> None:
        """Advance it as far as it goes without passing the result, whose steps are then kept finer than its own."""
        companion = self._companion
        if companion is None or self._failure:
            return
        now = self.integrator.time

        def is_behind() -> bool:
            return companion.time < now and (to_the_end or companion.time + companion.planned_step(end) <= now)

        if is_behind():
            with self._estimating():
                try:
                    while is_behind():
                        companion.step_towards(end, self._room)
                except StepError as error:
                    if self.model.has_raised():
                        raise
                    self._failure = f"before t = {end:.4g}, {error}"
        if (h := companion.planned_step(end)) > 0:
            refine(self.integrator, companion.step_size.error_rate, (h, companion.scheme.order))

    def _verify(self, companion: Integrator) -> None:
        """Compare the two where the result stands, and accept it up to there or begin again."""
        integrator = self.integrator
        measure = integrator.measure
        self._lead_companion(integrator.time, to_the_end=True)
        difference = np.full_like(measure.signal, math.inf)
        coarse_error = math.inf
        if not self._failure:
            with self._estimating():
                difference, coarse_error = self._difference_from(companion)
        error = measure.relative(difference, integrator.expected_signal)
        if error > self._tolerance and self._right_until is None:
            if 2 * coarse_error >= error and self._were_reduced:
                self._scale_thresholds(min(_AIMS[0] * self._tolerance / coarse_error, 1 / _MOST_CHANGE**2))
                self._begin_again()
                return
            if self._can_tighten():
                self._repeat(companion, error)
                return
            self._right_until = self._verified * self.dt
            self._hold_steps_to(self._usual)
        measure.note_frame(difference)
        if self._right_until is not None and measure.error <= self._tolerance:  # the signals have outgrown the miss
            self._right_until = None
            self._attempts = 0
        self._largest_accepted = max(self._largest_accepted, error if error <= self._tolerance else 0.0)
        self._verified = self.step
        self._steer_thresholds(coarse_error)

    def _difference_from(self, companion: Integrator) -> tuple[Array, float]:
        """What counts of the result's error, and the part of that which lies in coarse cells, as a relative error."""
        integrator = self.integrator
        measure = integrator.measure
        other = companion.model.lifted(companion.state)
        difference = _OF_DISTANCE * measure.difference(other, self.state())
        if not (integrator.adapting and companion.adapting and self._were_reduced):
            return difference, 0.0
        outlook = integrator.outlook(integrator.time)
        unseen = integrator.adapting.unseen_error(integrator.state, outlook) * measure.signal
        coarse = _OF_DISTANCE * norms(self.model, companion.adapting.in_coarse_cells(other - self.state()))
        coarse = np.minimum(coarse, difference) + unseen
        return difference + unseen, measure.relative(coarse, integrator.expected_signal)

    def _steer_thresholds(self, error: float) -> None:
        """From the error in coarse cells. That of the steps lies mostly at the fronts, where cells are fine."""
        left = (self.integrator.budget.end_time - self.time) / self._room
        foreseen = error + max(error - self._last_error, 0.0) * min(left, _FORESIGHT)
        self._last_error = error
        if any(model.is_reduced for model in self._adapting):
            factor = float(ratio(_STEERED_TO * self._tolerance, foreseen))
            most = min(math.sqrt(factor), _SLOW_RAISE if self._has_cut else _MOST_CHANGE)
            self._scale_thresholds(most if factor > 1 else max(factor, 1 / _MOST_CHANGE))

    def _scale_thresholds(self, factor: float) -> None:
        """One that falls below the least becomes 0, which ends adaptation."""
        least, largest = (self._tolerance * limit for limit in _THRESHOLDS)
        self._has_cut |= factor < 1
        for model in self._adapting:
            threshold = min(factor * model.threshold, largest)
            model.threshold = threshold if threshold >= least else 0.0

    def _can_tighten(self) -> bool:
        return self._attempts < len(_AIMS) and self._step_tolerance > _FINEST

    def _repeat(self, companion: Integrator, error: float) -> None:
        """Where stability has kept the steps' errors below their tolerance, those errors are what must fall."""
        held_to = min(self._step_tolerance, companion.local_errors or math.inf)
        self._step_tolerance = max(held_to * _AIMS[self._attempts] * self._tolerance / min(error, 1.0), _FINEST)
        if self._attempts:  # the flow may amplify what coarse cells leave out
            self._scale_thresholds(0.0)
        self._attempts += 1
        self._begin_again()

    def _begin_again(self) -> None:
        self.repetitions += 1
        self._failure = None
        self.step = self._verified
        measure = self.integrator.measure
        earlier = copy.copy(measure)
        self._start_integrators(self.model.origin, 0.0)
        measure.keep_frames_of(earlier)

    def go_back(self, step: int) -> None:
        state = self.state_at(step)
        self.step = step
        self._verified = min(self._verified, step)
        self._interpolant = self._lifted = None
        self.integrator.go_back(state, self.time)

    def state(self) -> Array:
        return self.state_at(self.step)

    def state_at(self, step: int) -> Array:
        if self._lifted and self._lifted[0] == step:
            return self._lifted[1]
        state = self.integrator.state
        if self._interpolant and step * self.dt != self.integrator.time:
            state = self._interpolant.at(np.array([step * self.dt]))[0]
        self._lifted = step, self.integrator.model.lifted(state)
        return self._lifted[1]

    def rows_at(self, steps: range, rows: Array) -> Array:
        lifted = self.integrator.model.lifted
        if self._interpolant is None:
            return (self._lifted[1][rows] if self._lifted else lifted(self.integrator.state, rows))[np.newaxis]
        t, h, *vectors = self._interpolant
        return Interpolant(t, h, *(lifted(vector, rows) for vector in vectors)).at(np.array(steps) * self.dt)

    def levels(self) -> Array | None:
        return self.integrator.model.levels()

    def pace(self) -> tuple[float, int]:
        return self.integrator.pace()

    def place(self, steps: int) -> Place:
        if self.has_state:
            return super().place(steps)
        words = f"repeating up to t = {self.time:.4g} with tighter steps: t = {self.integrator.time:.4g}"
        return Place(math.nan, words, "", math.nan)

    def outcome(self) -> str:
        return f"at t = {self.time:.4g}"

    def _warning(self) -> str | None:
        measure = self.integrator.measure
        if self._companion is None:
            if (total := self.integrator.local_errors) <= WARNING_FACTOR * self._tolerance:
                return None
            return f"The steps' own errors add up to {total:.2g}. With --estimate-error the run verifies its result."
        if self._failure:
            return (
                f"The error is unknown after t = {self._right_until:.6g}. The run alongside stopped: {self._failure}."
            )
        if measure.error <= self._tolerance:
            return None
        found = f"The estimated error of {measure.worst_variable} is {measure.error:.2g}"
        if self._right_until is None:
            return f"{found}, in frames that were saved before this showed. Run it anew with a lower --tolerance."
        return (
            f"{found}, and tighter steps do not help: the flow is chaotic. The result is within the tolerance up to "
            f"t = {self._right_until:.6g}, and later only its statistics mean anything."
        )

    def report(self) -> dict[str, Any]:
        integrator = self.integrator
        warning = self._warning()
        error = None
        if self._companion and not self._failure:
            error = max(integrator.measure.error, self._largest_accepted)
        own = {
            **{f"{kind}_steps": integrator.steps.get(kind, 0) for kind in (self._companion or integrator).steps},
            "single_precision_steps": integrator.single_precision_steps,
            "local_errors": integrator.local_errors,
            "repetitions": self.repetitions,
            "right_until": self._right_until if warning else None,
        }
        adapt = integrator.adapting.report(integrator.time) if integrator.adapting else {"cell_share": 1.0}
        return {"warnings": [warning] if warning else [], "estimated_error": error, "tolerance": own, "adapt": adapt}

    def checkpoint(self) -> Checkpoint:
        """The integrator may stand up to a tick ahead of `step`, or behind it in a repetition."""
        saved = self.integrator.checkpoint().inside("integrator").with_(**_KEYS.saved(self))
        saved = saved.with_controllers(Checkpoint(small=_CONTROLLER_KEYS.saved(self)))
        if self.integrator.time > self.time:
            saved = saved.with_({"state": self.state()})
        return saved | self._companion.checkpoint().inside("companion") if self._companion else saved

    def restore(self, saved: Checkpoint) -> None:
        _KEYS.restore(self, saved.small)
        self._hold_steps_to(self._step_tolerance)
        self.integrator.restore(saved.part("integrator"))
        if self._companion:
            self._companion.restore(saved.part("companion"))
        if "state" in saved.tall:
            self._lifted = self.step, saved.tall["state"]
        if controllers := saved.controllers:
            _CONTROLLER_KEYS.restore(self, controllers.small)

    def close(self) -> None:
        self.integrator.close()
        if self._companion:
            self._companion.close()
