"""A single run as a `Job`."""

import copy
from contextlib import ExitStack, suppress
from time import perf_counter
from typing import Any

from ..adeim.advice import CostAdvice
from ..adeim.stepper import AdeimStepper
from ..core.checkpoint import Checkpoint
from ..core.errors import RunError, StepError
from ..core.timing import Phases
from ..io.measures import error_measures
from .job import Job
from .prepare import Plan, make_companion, make_stepper
from .resources import checkpoint_bytes
from .trackers.recorder import Recorder


class Simulation(Job):
    def __init__(self, plan: Plan, began: float, job_began: float, verbose: bool, cleanup: ExitStack) -> None:
        super().__init__(plan, began, job_began, verbose)
        self._stepper = make_stepper(self._model, self._settings, self._phases)
        cleanup.callback(self._stepper.close)
        self._companion = (
            make_companion(self._model, self._stepper, self._settings) if self._settings.output.estimate_error else None
        )
        if self._companion:
            cleanup.callback(self._companion.close)
        shadow = None
        if self._settings.output.track_error:
            # A copy counts its own evaluations.
            shadow = copy.copy(self._model).full_stepper(self._settings.run.dt, self._settings.solver, Phases())
            shadow.start(self._model.initial_state())
            cleanup.callback(shadow.close)
        self._recorder = Recorder(plan.folder, self._model, self._settings, self._stepper, shadow)
        self._timed_seconds, self._timed_steps = 0.0, 0
        self._advice: str | None = None
        #: Whether the next step is being computed; if not, the last one is being saved.
        self._is_stepping = False

    @property
    def _step(self) -> int:
        return self._stepper.step

    @property
    def _is_done(self) -> bool:
        return self._stepper.step >= self._settings.run.steps

    def _title(self) -> str:
        run = self._settings.run
        return f"tolerance {run.tolerance:g}" if run.tolerance else run.method

    def _start(self) -> None:
        self._stepper.start(self._model.initial_state())
        self._recorder.start(self._plan.origin)
        if self._companion:
            self._companion.start(self._model.initial_state())

    def _begin(self) -> None:
        super()._begin()
        run, stepper = self._settings.run, self._stepper
        self._progress.begin(stepper.step, run.steps)
        # Kernels compile during the first cycle after the start-up.
        self._warm = max(stepper.step, stepper.startup_steps) + (self._settings.adeim.refresh_every or 1) + 1
        self._adviser = CostAdvice(stepper, self._model, True) if isinstance(stepper, AdeimStepper) else None

    def _next_stop(self) -> int:
        """The next frame. A cycle of ADEIM's costs no more for being cut, so it also ends at each record."""
        run, output = self._settings.run, self._settings.output
        intervals = [output.save_every]
        if isinstance(self._stepper, AdeimStepper):
            intervals += [1 if output.track_error else output.probe_every, output.checkpoint_every or run.steps]
        return min(run.steps, *((self._step // every + 1) * every for every in intervals))

    def _advance(self) -> None:
        stepper, save_every, before = self._stepper, self._settings.output.save_every, self._step
        limit, self._is_stepping = self._next_stop(), True
        started = perf_counter()
        stepper.advance(limit)
        seconds, self._is_stepping = perf_counter() - started, False
        if before >= self._warm or (self._is_done and not self._timed_steps):
            self._timed_seconds += seconds
            self._timed_steps += stepper.step - before
        self._recorder.after_step(before)
        if self._companion:
            self._companion.follow(saved=stepper.step % save_every == 0)
        if self._adviser and (advice := self._adviser.after_step(self._is_done)):
            self._advice = advice
            self._progress.say(f"Note: {advice}")

    def _show(self) -> None:
        stepper = self._stepper
        place = f"step {stepper.step}/{self._settings.run.steps}  t = {stepper.time:.4g}"
        self._progress.show(stepper.step, place, "indicator", stepper.indicator)

    def _flush(self) -> None:
        self._recorder.flush()

    def _close(self) -> None:
        self._recorder.close()
        if self._companion:
            self._companion.follow(saved=True)

    def _failure(self, error: RunError) -> str:
        if not isinstance(error, StepError):
            return str(error)
        with suppress(RunError):
            self._recorder.finish()
        step = self._step + self._is_stepping
        return f"step {step} (t = {step * self._stepper.dt:.6g}): {error}"

    def _outcome(self, seconds: str) -> str:
        verdict = "error not estimated (see --estimate-error)"
        if self._companion:
            error = self._companion.error
            verdict = "error unknown" if error is None else f"with an estimated error of {error:.1e}"
        return f"{self._stepper.outcome()} in {seconds}, {verdict}"

    def _checkpoint_bytes(self) -> float:
        return checkpoint_bytes(self._settings, self._model.problem)

    def _saved(self) -> Checkpoint:
        stepper = self._stepper
        saved = self._recorder.checkpoint().inside("recorder") | stepper.checkpoint().inside("stepper")
        if self._companion:
            saved |= self._companion.checkpoint().inside("companion")
        return saved.with_(
            advice=self._advice,
            timed=[self._timed_seconds, self._timed_steps],
            evaluations=self._model.evaluations,
            fallback_steps=stepper.fallback_steps,
            indicator=stepper.indicator,
        )

    def _restore(self, saved: Checkpoint) -> None:
        stepper, small = self._stepper, saved.small
        stepper.restore(saved.part("stepper"))
        self._recorder.restore(saved.part("recorder"))
        if self._companion:
            self._companion.restore(saved.part("companion"))
        self._advice, (self._timed_seconds, self._timed_steps) = small.get("advice"), small["timed"]
        self._model.evaluations = small["evaluations"]
        stepper.fallback_steps, stepper.indicator = small["fallback_steps"], small["indicator"]

    def _report(self, status: str) -> dict[str, Any]:
        stepper, model = self._stepper, self._model
        summary: dict[str, Any] = {
            "steps": stepper.step,
            "time": stepper.time,
            "seconds_per_step": self._timed_seconds / self._timed_steps if self._timed_steps else None,
            "full_rhs_evaluations": model.evaluations,
            "fallback_steps": stepper.fallback_steps,
            "estimated_error": None,
            "warnings": [],
            "advice": self._advice,
            **stepper.report(),
        }
        if self._companion and status != "failed":
            estimate = self._companion.report()
            summary |= estimate | {"warnings": estimate["warnings"] + summary["warnings"]}
            if "tolerance" in summary and self._companion.error is not None:
                summary["tolerance"]["estimated_error"] = self._companion.error
        if drift := self._recorder.drift.report():
            summary["drift"] = drift
        if (squares := self._recorder.tracked_error()) is not None:
            summary["error"] = error_measures(squares[0], squares[1], model.scales, model.problem.variables)
        return summary
