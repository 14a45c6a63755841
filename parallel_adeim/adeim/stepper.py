"""An ADEIM run: full-model start-up, reduced steps, and recovery when the reduced model goes bad."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, Keys, numbered
from ..core.errors import StepError
from ..core.settings import AdeimSettings, Settings
from ..integrate.schemes.fixed_step import stage_times
from ..integrate.stepper import Stepper
from ..integrate.traces import growing_traces
from ..model.base import ReducibleModel, evaluate_ahead, invalid_state
from . import reduced_model
from .algorithm import INVALID_SAMPLE, PHASES, RANK_LOST, UNSOLVED, Adeim, PrintedAdeim
from .health import Health, RefreshMeasures
from .own_rules import Hooks
from .runner import Runner
from .tuning import Tuning

#: A step that no run reaches.
NEVER = 2**62
#: After an alarm the full model fills the window this many times, so that the new basis has forgotten the event.
#: Where the run chooses z it begins again at z = 1, which copes with that, so one window from the last refresh will do.
_WINDOWS = 2
#: That stretch doubles if the next alarm comes within this multiple of it, so that a phase that cannot be reduced
#: wastes few attempts.
_SOON = 4
#: It grows up to this multiple, so that the end of such a phase is still noticed.
_LONGEST = 64
#: A basis would lose a growing trace that has less than this share of the state, so the full model goes on.
_TRACE = 1e-3
_KEYS = Keys(step="step", fallback_steps="fallback_steps", rollbacks="rollbacks")
_CONTROLLER_KEYS = Keys(full_until="_full_until", fallback_length="_fallback_length", indicator="indicator")
_FAILURES = {
    UNSOLVED: reduced_model.UNSOLVED,
    RANK_LOST: "the basis is not finite, or has lost its rank",
    INVALID_SAMPLE: "the predictor's state is not finite or not physical",
}


def error_remedy(settings: AdeimSettings) -> str:
    """What lowers the error that the reduction adds."""
    if settings.refresh_every is None:
        return "Lower adeim.target_error, or use the full model."
    return "Lower adeim.refresh_every, or raise adeim.basis_size."


class AdeimStepper(Stepper):
    """The full model runs until step `_full_until`; then ADEIM takes over from its last states.

    If a reduced step fails or the indicator passes the alarm, the run returns to the last refresh that was
    good, and the full model redoes the steps since and goes on for a while. Repeated alarms double that while.
    """

    model: ReducibleModel

    def __init__(
        self,
        model: ReducibleModel,
        full: Stepper,
        settings: Settings,
        stable_step: Callable[[], float],
        hooks: Hooks,
    ) -> None:
        """`full` takes the model's full steps, and is closed with this. `stable_step` is the one at the start."""
        super().__init__(model, full.dt, full.phases)
        self.settings = adeim = settings.adeim
        self.startup_steps = adeim.startup_steps
        self.warm_up_steps = (adeim.refresh_every or 1) + 1
        self.full = full
        self.tuning = Tuning(model, self.dt, adeim, stable_step)
        self.health = Health()
        self.rollbacks = 0
        kind = PrintedAdeim if adeim.points_every_step else Adeim
        self._adeim = kind(model, self.dt, adeim, settings.solver, hooks)
        self._runner: Runner
        self.phases.include(PHASES, self._adeim.laps.seconds)
        self._is_estimated = settings.output.estimate_error

    @property
    def adeim(self) -> Adeim:
        """As it stands after the latest reduced step."""
        self._runner.catch_up()
        return self._adeim

    @property
    def is_compiled(self) -> bool:
        """Whether the latest reduced step ran wholly in compiled code."""
        return self._runner.is_compiled

    def start(self, state: Array, step: int = 0) -> None:
        self.step = step
        self._fallback_length = 0
        self.tuning.measure.start(state, self.time)
        self._start_full(state, step, step + self.settings.startup_steps)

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
        """One full step, or reduced steps up to the next refresh."""
        if self.step == self._full_until and self._has_growing_trace():
            self._full_until += len(self._snapshots)
        if self.step == self._full_until:
            self._choose_predictor(self.full.state())
        if self.step < self._full_until:
            self._full_step()
            self.step += 1
            return
        is_first = self.step == self._full_until
        refresh = self.step + 1 if is_first else self.tuning.refresh_after(self._good_step)
        last = min(refresh, limit)
        try:
            if is_first:
                self._start_reduced()
            self._reduced_steps(last, last == refresh)
        except (StepError, np.linalg.LinAlgError) as error:  # all ranks factor the same small matrices
            if not self.settings.recover:
                later = stage_times(self.time, self.dt) + stage_times(self.time + self.dt, self.dt)
                evaluate_ahead(self.model, self._adeim.good_state(), self._good_step * self.dt, later)
                linear = isinstance(error, np.linalg.LinAlgError)
                raise StepError(f"the basis or the window is not finite ({error})" if linear else str(error)) from None
            self._roll_back(last)
        if cause := self.health.divergence(self.model.comm):  # too long in the making for a rollback to mend
            raise StepError(cause)

    def _has_growing_trace(self) -> bool:
        model = self.model
        traces = self.settings.recover and growing_traces(model, self.full.state(), self.time, model.time_scale)
        return bool(traces and traces.share < _TRACE)

    def _full_step(self) -> None:
        totals = self.tuning.totals
        before = self.model.evaluations
        self.full.advance(self._full_until)
        totals.full_steps += 1
        totals.full_evaluations += self.model.evaluations - before
        self.fallback_steps += self.rollbacks > 0 or self.full.step > self.startup_steps
        if (back := self._full_until - self.full.step) < len(self._snapshots):
            self._snapshots[-1 - back] = self.full.state()

    def _choose_predictor(self, state: Array) -> None:
        """Choose the predictor for this state. Where none will do, the full model takes over for good."""
        before = self.tuning.choice
        with self.phases("spectrum"):
            choice = self.tuning.choose_predictor(state, self.step)
        if self.tuning.is_too_stiff:
            if self._is_reduced:
                self.full.start(state, self.step)
            self._full_until = NEVER
            self._snapshots = np.zeros((0, 0))
        elif not self._is_reduced:
            self._adeim.use_predictor(choice)
        elif not (before and choice.has_stages_of(before)):
            adeim = self.adeim
            adeim.use_predictor(choice)
            adeim.renew_mesh()
            self._runner = Runner(adeim)

    def _start_reduced(self) -> None:
        self._good_step = self.step
        self.full.release()
        vars(self).pop("_runner", None)  # it holds the last basis
        with self.phases("first basis"):
            if not self._adeim.start(self._snapshots.T):
                raise StepError(_FAILURES[RANK_LOST])
            self._snapshots = np.zeros((0, 0))
            self._runner = Runner(self._adeim)

    def _reduced_steps(self, last: int, ends_in_refresh: bool) -> None:
        (tried, ending), found = self._runner.steps(self.step + 1, last, ends_in_refresh)
        if ending:
            self.step = tried - 1
            has_lifted = ending == INVALID_SAMPLE and ends_in_refresh and tried == last
            states = [self._adeim.refreshed_state()] if has_lifted else []
            raise invalid_state(self.model, *states, otherwise=_FAILURES[ending])
        if ends_in_refresh:
            self._assess_refresh(last, RefreshMeasures(*found))
        self.step = last
        if ends_in_refresh and self.tuning.is_spectrum_due(last):
            self._choose_predictor(self._adeim.good_state())

    def _assess_refresh(self, step: int, measures: RefreshMeasures) -> None:
        self.indicator = measures.indicator
        if self.settings.recover and not measures.indicator <= self.settings.alarm:
            raise StepError("the error indicator passed the alarm")
        self.tuning.follow(self._adeim.refreshed_state(), measures.norm, step)
        if not self.tuning.accepts(step, step - self._good_step, measures, self._adeim.limiter.mismatch):
            raise StepError("the cycle has missed an event")
        self.health.note(step, measures)
        self._adeim.keep_refresh()
        self._good_step = step

    def _roll_back(self, target: int) -> None:
        """Replace the steps from the last good refresh to `target` by full-model steps."""
        is_fixed = self.settings.refresh_every is not None
        shortest = (_WINDOWS if is_fixed else 1) * max(self.settings.window, self.settings.basis_size)
        soon = self._good_step - self._full_until < _SOON * self._fallback_length
        self._fallback_length = min(2 * self._fallback_length, _LONGEST * shortest) if soon else shortest
        self.rollbacks += 1
        self.tuning.begin_again()
        self.health.last_step = None
        until = target + self._fallback_length if is_fixed else max(target + 1, self._good_step + self._fallback_length)
        self._start_full(self._adeim.good_state(), self._good_step, until)
        while self.full.step < target:
            self._full_step()
        self.step = target

    def state(self) -> Array:
        if not self._is_reduced:
            return self.full.state()
        return self._runner.state()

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
        return self._runner.state_rows(rows)

    def basis(self) -> Array | None:
        return self.adeim.space.basis_rows() if self._is_reduced else None

    def sample_rows(self) -> Array | None:
        return self.adeim.sampler.sample_rows if self._is_reduced else None

    def choices(self) -> tuple[int, int] | None:
        choice = self.tuning.choice
        length = self.settings.refresh_every or self.tuning.control.length
        return (length, choice.evaluations) if choice and self._is_reduced else None

    def outcome(self) -> str:
        mean = self.tuning.report()["mean_refresh_every"]
        is_chosen = mean and self.settings.refresh_every is None
        return super().outcome() + (f" at a mean z of {mean:.1f}" if is_chosen else "")

    def report(self) -> dict[str, Any]:
        """Where the run's error is estimated, the indicator's guess at it brings no warning."""
        health = self.health
        return self.full.report() | {
            "adeim": self.tuning.report(),
            "rollbacks": self.rollbacks,
            "mean_indicator": health.mean_indicator,
            "largest_indicator": health.largest_indicator,
            "warnings": self.tuning.warnings() + ([] if self._is_estimated else health.warnings(self.settings.alarm)),
        }

    def checkpoint(self) -> Checkpoint:
        """The basis and the window are controllers. Without them the run goes on by a new start-up."""
        if self._is_reduced:
            saved = Checkpoint({"state": self.state()})
            controllers = self.adeim.checkpoint().with_(good_step=self._good_step)
        else:
            saved = self.full.checkpoint()
            taken = self._snapshots[: max(len(self._snapshots) - (self._full_until - self.step), 0)]
            controllers = Checkpoint(numbered("snapshot", taken), {"snapshot_count": len(self._snapshots)})
        parts = {"health": Health.KEYS.saved(self.health), "tuning": self.tuning.saved()}
        sums: dict[str, Any] = {"newton_steps": self.full.newton_steps, "local_errors": self.tuning.totals.losses}
        saved = (saved | self.tuning.measure.checkpoint()).with_(**sums, **_KEYS.saved(self))
        return saved.with_controllers(controllers.with_(**parts, **_CONTROLLER_KEYS.saved(self)))

    def restore(self, saved: Checkpoint) -> None:
        _KEYS.restore(self, saved.small)
        self.full.newton_steps = saved.small["newton_steps"]
        if not (controllers := saved.controllers):
            self.tuning.totals.losses = saved.small["local_errors"]
            self.start(saved.tall["state"], self.step)
        self.tuning.measure.restore(saved)
        if not controllers:
            return
        small = controllers.small
        _CONTROLLER_KEYS.restore(self, small)
        Health.KEYS.restore(self.health, small["health"])
        self.tuning.restore(small["tuning"])
        if self._is_reduced:
            assert self.tuning.choice is not None
            self._adeim.use_predictor(self.tuning.choice)
            self._adeim.restore(controllers)
            self._runner = Runner(self._adeim)
            self._good_step = small["good_step"]
        else:
            self.full.restore(saved)
            self._snapshots = np.zeros((small["snapshot_count"], self.model.rows.size))
            for number, snapshot in enumerate(controllers.columns("snapshot")):
                self._snapshots[number] = snapshot

    def close(self) -> None:
        self.full.close()
