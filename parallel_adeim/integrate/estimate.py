"""A run's estimated error, which is its distance from a `Reference`, and the warning that it may call for."""

from typing import Any

import numpy as np

from ..core.arrays import Array, ratio
from ..core.checkpoint import Checkpoint, Keys
from ..core.collective import agreed
from .attribution import Attribution
from .budget import DEFAULT_TOLERANCE, WARNING_FACTOR
from .reference import Reference
from .stepper import Stepper
from .tracker import Moment, Tracker

#: The reference's steps between two comparisons, which is also how long a signal may have to wait.
_STEPS_BETWEEN = 32
#: A variable that stays below this share of its scale is round-off, and its error is measured against that scale.
_ROUND_OFF = 1e-12
#: Scaled variables that differ by this factor are badly scaled.
_UNEVEN = 300
#: An error's cause is sought again once it has grown so many times. From the limit over that factor on, comparisons
#: are close enough together for that search to be cheap.
_GROWTH = 4.0
_KEYS = Keys(due="_due", peaks="_peaks", cause="_cause", error_at_cause="_error_at_cause")


class ErrorEstimate(Tracker):
    key = "estimate"

    def __init__(
        self, stepper: Stepper, tolerance: float | None, end_time: float, tick: float, remedy: str | Attribution
    ) -> None:
        """A source that lasts longer than `tick` is found. `remedy` ends a warning, or finds the words that do."""
        self.reference = Reference(stepper.model, tolerance or DEFAULT_TOLERANCE, end_time, tick)
        self._stepper = stepper
        self._model = stepper.model
        self._has_tolerance = tolerance is not None
        self._limit = WARNING_FACTOR * tolerance if tolerance else DEFAULT_TOLERANCE
        self._attribution = None if isinstance(remedy, str) else remedy
        self._usual_remedy = remedy if isinstance(remedy, str) else remedy.either()
        #: The step of the next comparison.
        self._due = 1
        #: By variable, the largest squared norms of the error in a saved frame, and of the state at any time.
        self._peaks = np.zeros((2, stepper.model.rows.variables))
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
            self._peaks = np.maximum(self._peaks, self.reference.compare(state) * [[moment.is_frame], [1]])
            error = self.reference.error or 0.0
            if self._attribution:
                self._attribute(self._attribution, state, error)
        ahead = min(_STEPS_BETWEEN * self.reference.next_step / stepper.dt, stepper.step / 2)
        if self._attribution and _GROWTH * error > self._limit:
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
        if is_new and agreed(self._model.comm, self.warning) and (cause := attribution.cause(*states)):
            self._cause = cause
            self._error_at_cause = error
        attribution.remember(*states)

    def warning(self) -> str | None:
        if (error := self.reference.error) is None:
            cause = self.reference.failure or "its state is not finite"
            return f"The error is unknown and may be large. The accurate run alongside stopped: {cause}."
        above = "over three times the tolerance" if self._has_tolerance else f"above {self._limit:.0%}"
        if error > self._limit:
            return f"The estimated error, {error:.2g}, is {above}. {self._remedy()}"
        wrong, right = np.sqrt(self._peaks / self._model.rows.cell_count)
        typical = min(right.max(), 1.0)
        errors = ratio(wrong, np.where(right > _ROUND_OFF * typical, right, typical))
        if errors.max() <= self._limit:
            return None
        return (
            f"In a saved frame the estimated error of {self._model.variable_names[int(errors.argmax())]} is "
            f"{errors.max():.2g} of its largest norm, which is {above}. {self._remedy()}"
        )

    def _remedy(self) -> str:
        sizes = np.sqrt(self._peaks[1] / self._model.rows.cell_count)
        present = sizes > _ROUND_OFF * min(sizes.max(), 1.0)
        if present.any() and sizes.max() > _UNEVEN * sizes[present].min():
            scales = ", ".join(f"{size:.0e}" for size in np.where(present, sizes, 1) * self._model.scales)
            return f"Some variables hardly count beside the others: set `scales` to ({scales})."
        return self._cause or self._usual_remedy

    def finish(self, has_failed: bool) -> None:
        self._run_has_failed = has_failed

    def report(self) -> dict[str, Any]:
        if self._run_has_failed:
            return {}
        warning = self.warning()
        return {"estimated_error": self.reference.error, "warnings": [warning] if warning else []}

    def checkpoint(self) -> Checkpoint:
        return self.reference.checkpoint().with_(**_KEYS.saved(self))

    def restore(self, saved: Checkpoint) -> None:
        self.reference.restore(saved)
        _KEYS.restore(self, saved.small)

    def close(self) -> None:
        self.reference.close()
