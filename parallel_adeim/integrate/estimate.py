"""The estimated error of a run with fixed steps, its distance from a `Reference`, and the warning that it may need."""

from typing import Any

from ..core.checkpoint import Checkpoint, Keys
from .budget import DEFAULT_TOLERANCE
from .reference import Reference
from .stepper import Stepper
from .tracker import Moment, Tracker

#: The reference's steps between two comparisons, which is also how long a signal may have to wait.
_STEPS_BETWEEN = 32
_KEYS = Keys(due="_due")


def remedies(of_dt: str, of_reduction: str | None) -> str:
    """The end of a warning, from sentences that say what lowers each cause of an error."""
    if of_reduction is None:
        return f"It comes from dt. {of_dt}"
    return f"If the implicit model has it too, it comes from dt: {of_dt} If not: {of_reduction}"


class ErrorEstimate(Tracker):
    key = "estimate"

    def __init__(self, stepper: Stepper, end_time: float, tick: float, remedy: str, may_round: bool = False) -> None:
        """A source that lasts longer than `tick` is found. `remedy` ends a warning."""
        self.reference = Reference(stepper.model, DEFAULT_TOLERANCE, end_time, tick, may_round)
        self._stepper = stepper
        self._remedy = remedy
        #: The step of the next comparison.
        self._due = 1
        self._run_has_failed = False

    def start(self) -> None:
        self.reference.start(self._stepper.state(), self._stepper.time)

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
            self.reference.compare(stepper.state(), moment.is_frame)
        ahead = min(_STEPS_BETWEEN * self.reference.next_step / stepper.dt, stepper.step / 2)
        self._due = stepper.step + max(int(ahead), 1)

    def seconds_owed(self) -> float:
        """A frame makes the reference catch up, at the pace that it has had so far."""
        done = self.reference.time
        behind = (self._stepper.time - done) / done if done and not self.reference.failure else 0.0
        return behind * self._stepper.phases.seconds.get("error estimate", 0.0)

    def warning(self) -> str | None:
        if (error := self.reference.error) is None:
            cause = self.reference.failure or "its state is not finite"
            return f"The error is unknown and may be large. The accurate run alongside stopped: {cause}."
        if error <= DEFAULT_TOLERANCE:
            return None
        return (
            f"The estimated error of {self.reference.measure.worst_variable}, {error:.2g}, is above "
            f"{DEFAULT_TOLERANCE:.0%}. {self._remedy}"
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
