"""An ADEIM run: full-model start-up, reduced steps, and recovery when the reduced model goes bad."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import StepError
from ..common.timing import Phases
from ..protocol.checkpoint import Checkpoint, numbered
from ..protocol.model import Model
from ..protocol.stepper import Stepper
from ..settings.schema import AdeimSettings, SolverSettings
from .adeim import Adeim, PrintedAdeim
from .health import Health

#: A step that no run reaches.
NEVER = 2**62
#: A predictor with more evaluations than this costs hundreds of implicit steps.
_MOST_EVALUATIONS = 2000
#: After an alarm the full model fills the window this many times, so that the new basis has forgotten the event.
_WINDOWS = 2
#: That stretch doubles if the next alarm comes within the first multiple of it, up to the second multiple. So a
#: phase that cannot be reduced wastes few attempts, and its end is still noticed.
_SOON, _LONGEST = 4, 64


def is_hopeless(settings: AdeimSettings) -> bool:
    """Whether the problem is so stiff that the full model is left to take all steps."""
    return settings.predictor_steps > _MOST_EVALUATIONS and settings.recover and settings.start == "recent"


class AdeimStepper(Stepper):
    """The full model runs until step `_full_until`; then ADEIM takes over from its last states.

    If a reduced step fails or the indicator passes the alarm, the run returns to the last refresh that was
    good, and the full model redoes the steps since and goes on for a while. Repeated alarms double that while.
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        settings: AdeimSettings,
        solver: SolverSettings,
        phases: Phases | None = None,
        estimated: bool = False,
    ) -> None:
        """If the run's error is `estimated`, the indicator's guess at it brings no warning."""
        super().__init__(model, dt, phases)
        self.settings, self.startup_steps = settings, settings.startup_steps
        self.full = model.full_stepper(dt, solver, self.phases)
        form = PrintedAdeim if settings.points_every_step else Adeim
        self.adeim = form(model, dt, settings, solver, self.phases)
        self._estimated = estimated
        self._good = model.vector()
        self.rollbacks, self.health = 0, Health()

    def start(self, state: Array, step: int = 0) -> None:
        self.step, self._patience = step, 0
        self._start_full(state, step, NEVER if is_hopeless(self.settings) else step + self.settings.startup_steps)

    def _start_full(self, state: Array, step: int, until: int) -> None:
        self.full.start(state, step)
        self._full_until = until
        recent = max(self.settings.window, self.settings.basis_size)
        count = until - step if self.settings.start == "all" else min(recent, until - step)
        self._snapshots = np.zeros((count, self.model.rows.size))

    @property
    def touched_all_rows(self) -> bool:
        """Whether the latest step was a full step or a refresh."""
        return not self._is_reduced or self._good_step == self.step

    @property
    def _is_reduced(self) -> bool:
        return self.step > self._full_until

    def advance(self, limit: int) -> None:
        if self.step < self._full_until:
            self._full_step()
            self.step += 1
            return
        try:
            self._reduced_step()
        except (StepError, np.linalg.LinAlgError) as error:  # all ranks factor the same small matrices
            if not self.settings.recover:
                linear = isinstance(error, np.linalg.LinAlgError)
                raise StepError(f"the basis or the window is not finite ({error})" if linear else str(error)) from None
            self._roll_back(self.step + 1)
        else:
            self.step += 1
        if cause := self.health.divergence():  # too long in the making for a rollback to mend
            raise StepError(cause)

    def _full_step(self) -> None:
        self.full.advance(self._full_until)
        self.fallback_steps += self.rollbacks > 0 or self.startup_steps < self.full.step < self._full_until
        if (back := self._full_until - self.full.step) < len(self._snapshots):
            self._snapshots[-1 - back] = self.full.state()

    def _reduced_step(self) -> None:
        adeim = self.adeim
        if self.step == self._full_until:
            self._good[:], self._good_step = self.full.state(), self.step
            self.full.release()
            adeim.start(self._snapshots.T)
            self._snapshots = np.zeros((0, 0))
        if reading := adeim.step(self.step + 1):
            self.indicator = reading.indicator
            if self.settings.recover and not self.indicator <= self.settings.alarm:
                raise StepError("the error indicator passed the alarm")
            self.health.note(self.step + 1, reading)
            self._good, adeim.lifted, self._good_step = adeim.lifted, self._good, self.step + 1

    def _roll_back(self, target: int) -> None:
        """Replace the steps from the last good refresh to `target` by full-model steps."""
        shortest = _WINDOWS * max(self.settings.window, self.settings.basis_size)
        soon = self._good_step - self._full_until < _SOON * self._patience
        self._patience = min(2 * self._patience, _LONGEST * shortest) if soon else shortest
        self.rollbacks, self.health.last_step = self.rollbacks + 1, None
        self._start_full(self._good, self._good_step, target + self._patience)
        while self.full.step < target:
            self._full_step()
        self.step = target

    def state(self) -> Array:
        if not self._is_reduced:
            return self.full.state()
        return self.adeim.space.lift(self.adeim.coefficients)

    def checked_state(self) -> Array:
        try:
            return super().checked_state()
        except StepError:
            if not (self.settings.recover and self._is_reduced):
                raise
        self._roll_back(self.step)
        return super().checked_state()

    def rows_of_state(self, rows: Array) -> Array:
        if not self._is_reduced:
            return self.full.state()[rows]
        return self.adeim.space.lift(self.adeim.coefficients, rows)

    def sample_rows(self) -> Array | None:
        return self.adeim.sampler.sample_rows if self._is_reduced else None

    def report(self) -> dict[str, Any]:
        health = self.health
        return self.full.report() | {
            "rollbacks": self.rollbacks,
            "mean_indicator": health.mean_indicator,
            "largest_indicator": health.largest_indicator,
            "warnings": [] if self._estimated else health.warnings(self.settings.alarm),
        }

    def checkpoint(self) -> Checkpoint:
        if self._is_reduced:
            saved = self.adeim.checkpoint().with_({"good": self._good}, good_step=self._good_step)
        else:
            taken = self._snapshots[: max(len(self._snapshots) - (self._full_until - self.step), 0)]
            saved = self.full.checkpoint().with_(numbered("snapshot", taken), snapshot_count=len(self._snapshots))
        return saved.with_(
            step=self.step,
            full_until=self._full_until,
            patience=self._patience,
            rollbacks=self.rollbacks,
            health=asdict(self.health),
            newton_steps=self.full.newton_steps,
        )

    def restore(self, saved: Checkpoint) -> None:
        small = saved.small
        self.step, self._full_until, self._patience = small["step"], small["full_until"], small["patience"]
        self.rollbacks, self.health = small["rollbacks"], Health(**small["health"])
        self.full.newton_steps = small["newton_steps"]
        if self._is_reduced:
            self.adeim.restore(saved)
            self._good[:], self._good_step = saved.tall["good"], small["good_step"]
        else:
            self.full.restore(saved)
            self._snapshots = np.zeros((small["snapshot_count"], self.model.rows.size))
            for number, snapshot in enumerate(saved.columns("snapshot")):
                self._snapshots[number] = snapshot

    def close(self) -> None:
        self.full.close()
