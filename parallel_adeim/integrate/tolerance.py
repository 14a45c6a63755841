"""The default stepper: the full model under error control, verified by a second run.

The steps' own errors say nothing of what the flow amplifies. So a looser *companion* runs alongside, and the
result is a reference beside it (`reference.py`). At each limit of `advance`, their distance bounds the result's error.
If that is beyond the tolerance, both run again from t = 0 with tighter steps. What was verified before stays as it is.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import StepError
from ..core.settings import Settings
from ..core.timing import Phases
from ..model.base import Model
from .control.local_error import WARNING_FACTOR, ErrorBudget
from .integrator import Integrator, Interpolant
from .reference import SHARE, reference_integrator, refine
from .stepper import Place, Stepper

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


class ToleranceStepper(Stepper):
    """`dt` is only the tick of the clock that output is scheduled on. The model takes steps of its own, and `step` is
    the last tick that they have passed.
    """

    stops_freely = False

    def __init__(self, model: Model, settings: Settings, phases: Phases) -> None:
        super().__init__(model, settings.run.dt, phases)
        run = settings.run
        output = settings.output
        self._tolerance = tolerance = run.tolerance or 0.0
        #: That of the companion's steps, at first and now.
        self._usual = self._step_tolerance = min(_LOOSER * tolerance, max(tolerance, _LOOSEST))
        may_round = settings.solver.single_precision
        self.integrator = Integrator(model, self.dt, ErrorBudget(tolerance, run.end_time, may_round))
        self._companion = None
        if output.estimate_error:
            self._companion = self.integrator
            self.integrator = reference_integrator(model, self.dt, tolerance, run.end_time, may_round)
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

    def start(self, state: Array, step: int = 0) -> None:
        self.step = self._verified = step
        self._start_integrators(state, self.time)

    def _start_integrators(self, state: Array, t: float) -> None:
        self._hold_steps_to(self._step_tolerance)
        self._interpolant = None
        self.integrator.start(state, t)
        if self._companion:
            with self._estimating():
                self._companion.start(state, t)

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
        integrator = self.integrator
        if integrator.time > limit * self.dt:  # the run's end has moved into the last step
            self.go_back(limit)
        is_repeating = not self.has_state
        end = (self.step if is_repeating else limit) * self.dt
        tick = self._tick_at(integrator.time)
        with self.phases("full model"):
            while integrator.time < end and self._tick_at(integrator.time) == tick:
                self._lead_companion(end)
                integrator.step_towards(end, self._room)
                if not is_repeating and integrator.time != self._tick_at(integrator.time) * self.dt:
                    self.on_step(integrator.state, integrator.time, integrator.measure.signal[0])
            self._interpolant = None
            if not is_repeating:
                before = self.step
                self.step = self._tick_at(integrator.time)
                if self.step > before + 1 or integrator.time > self.time:
                    self._interpolant = integrator.interpolant()
        if self._companion and integrator.time == end and not is_repeating:
            self._verify(self._companion)
        self.indicator = integrator.local_errors / self._tolerance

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
        if not self._failure:
            difference = _OF_DISTANCE * measure.difference(companion.state, integrator.state)
        error = measure.relative(difference, integrator.expected_signal)
        if error > self._tolerance and self._right_until is None:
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

    def _can_tighten(self) -> bool:
        return self._attempts < len(_AIMS) and self._step_tolerance > _FINEST

    def _repeat(self, companion: Integrator, error: float) -> None:
        """Where stability has kept the steps' errors below their tolerance, those errors are what must fall."""
        held_to = min(self._step_tolerance, companion.local_errors or math.inf)
        self._step_tolerance = max(held_to * _AIMS[self._attempts] * self._tolerance / min(error, 1.0), _FINEST)
        self.repetitions += 1
        self._attempts += 1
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
        self._interpolant = None
        self.integrator.go_back(state, self.time)

    def state(self) -> Array:
        return self.state_at(self.step)

    def state_at(self, step: int) -> Array:
        if self._interpolant is None or step * self.dt == self.integrator.time:
            return self.integrator.state
        state: Array = self._interpolant.at(np.array([step * self.dt]))[0]
        return state

    def rows_at(self, steps: range, rows: Array) -> Array:
        if self._interpolant is None:
            return self.integrator.state[np.newaxis, rows]
        return self._interpolant.at(np.array(steps) * self.dt, rows)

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
        return {"warnings": [warning] if warning else [], "estimated_error": error, "tolerance": own}

    def checkpoint(self) -> Checkpoint:
        """The integrator may stand up to a tick ahead of `step`, or behind it in a repetition."""
        saved = self.integrator.checkpoint().inside("integrator").with_(**_KEYS.saved(self))
        if self._interpolant:
            saved = saved.with_({"state": self.state()})
        return saved | self._companion.checkpoint().inside("companion") if self._companion else saved

    def restore(self, saved: Checkpoint) -> None:
        _KEYS.restore(self, saved.small)
        self._hold_steps_to(self._step_tolerance)
        self.integrator.restore(saved.part("integrator"))
        if self._companion:
            self._companion.restore(saved.part("companion"))
        if "state" in saved.tall:
            self._interpolant = Interpolant.constant(saved.tall["state"])

    def close(self) -> None:
        self.integrator.close()
        if self._companion:
            self._companion.close()
