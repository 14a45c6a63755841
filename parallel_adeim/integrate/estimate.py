"""The estimated error of a run with fixed steps, its distance from a `Reference`, and the warning that it may need."""

from typing import Any

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, Keys
from .attribution import Attribution
from .budget import DEFAULT_TOLERANCE
from .reference import Reference
from .stepper import Stepper
from .tracker import Moment, Tracker

#: The reference's steps between two comparisons, which is also how long a signal may have to wait.
_STEPS_BETWEEN = 32
#: An error's cause is sought again once it has grown so many times. From the limit over that factor on, comparisons
#: are close enough together for that search to be cheap.
_GROWTH = 4.0
_KEYS = Keys(due="_due", cause="_cause", error_at_cause="_error_at_cause")


class ErrorEstimate(Tracker):
    key = "estimate"

    def __init__(
        self, stepper: Stepper, end_time: float, tick: float, remedy: str | Attribution, may_round: bool = False
    ) -> None:
        """A source that lasts longer than `tick` is found. `remedy` ends a warning, or finds the words that do."""
        self.reference = Reference(stepper.model, DEFAULT_TOLERANCE, end_time, tick, may_round)
        self._stepper = stepper
        self._attribution = None if isinstance(remedy, str) else remedy
        self._usual_remedy = remedy if isinstance(remedy, str) else remedy.either()
        #: The step of the next comparison.
        self._due = 1
        #: The latest `Attribution.cause`, and the error at which it was found.
        self._cause: str | None = None
        self._error_at_cause = 0.0
        self._run_has_failed = False

    def start(self) -> None:
        state = self._stepper.state()
        self.reference.start(state, self._stepper.time)
        if self._attribution:
            self._attribution.remember(self._stepper.step, state, state)

    @property
    def is_due(self) -> bool:
        return self._stepper.step >= self._due

    def see(self, moment: Moment) -> None:
        stepper = self._stepper
        if not (self.is_due or (moment.is_frame and stepper.step)):
            return
        with stepper.phases("error estimate"):
            if not self.reference.catch_up(stepper.time, stepper.pace()):
                return
            state = stepper.state()
            self.reference.compare(state, moment.is_frame)
            error = self.reference.distance
            if self._attribution:
                self._attribute(self._attribution, state, error)
        ahead = min(_STEPS_BETWEEN * self.reference.next_step / stepper.dt, stepper.step / 2)
        if self._attribution and _GROWTH * error > DEFAULT_TOLERANCE:
            ahead = min(ahead, Attribution.LONGEST)
        self._due = stepper.step + max(int(ahead), 1)

    def seconds_owed(self) -> float:
        """A frame makes the reference catch up, at the pace that it has had so far."""
        done = self.reference.time
        behind = (self._stepper.time - done) / done if done and not self.reference.failure else 0.0
        return behind * self._stepper.phases.seconds.get("error estimate", 0.0)

    def _attribute(self, attribution: Attribution, state: Array, error: float) -> None:
        states = self._stepper.step, state, self.reference.state
        is_new = self._cause is None or error > _GROWTH * self._error_at_cause
        if is_new and error > DEFAULT_TOLERANCE and (cause := attribution.cause(*states)):
            self._cause = cause
            self._error_at_cause = error
        attribution.remember(*states)

    def warning(self) -> str | None:
        if (error := self.reference.error) is None:
            cause = self.reference.failure or "its state is not finite"
            return f"The error is unknown and may be large. The accurate run alongside stopped: {cause}."
        if error <= DEFAULT_TOLERANCE:
            return None
        return (
            f"The estimated error of {self.reference.measure.worst_variable}, {error:.2g}, is above "
            f"{DEFAULT_TOLERANCE:.0%}. {self._cause or self._usual_remedy}"
        )

    def finish(self, has_failed: bool) -> None:
        self._run_has_failed = has_failed

    def report(self) -> dict[str, Any]:
        if self._run_has_failed:
            return {}
        warning = self.warning()
        return {"estimated_error": self.reference.error, "warnings": [warning] if warning else []}

    def checkpoint(self) -> Checkpoint:
        return self.reference.checkpoint().with_controllers(Checkpoint(small=_KEYS.saved(self)))

    def restore(self, saved: Checkpoint) -> None:
        self.reference.restore(saved)
        if controllers := saved.controllers:
            _KEYS.restore(self, controllers.small)

    def close(self) -> None:
        self.reference.close()
