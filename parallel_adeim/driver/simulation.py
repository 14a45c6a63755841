"""The time loop."""

import copy
import shlex
from contextlib import ExitStack, suppress
from time import monotonic, perf_counter
from typing import Any

import numpy as np

from ..analysis.measures import error_measures
from ..common.collective import on_root
from ..common.errors import RunError, StepError
from ..common.timing import Phases
from ..protocol.checkpoint import Checkpoint
from ..storage.checkpoint import write_checkpoint
from .advice import CostAdvice
from .prepare import Plan, make_companion, make_stepper
from .progress import Progress, clock
from .recorder import Recorder
from .resources import checkpoint_bytes
from .summary import write_summary
from .watch import Watch

#: Bytes a second of a busy shared disk, until a checkpoint has been timed.
_ASSUMED_WRITE_RATE = 1e8


class Simulation:
    """Takes a planned run to its end or to a stop.

    `began` is the `monotonic` time at which this run started, and `job_began` that of the job whose time is limited.
    """

    def __init__(self, plan: Plan, began: float, job_began: float, verbose: bool, cleanup: ExitStack) -> None:
        self._plan, self._began, self._job_began = plan, began, job_began
        self._settings, self._model, self._comm = plan.settings, plan.model, plan.model.comm
        self._progress, self._phases = Progress(self._comm.rank == 0, verbose, plan.folder), Phases()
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
        self._earlier_seconds, self._timed_seconds, self._timed_steps = 0.0, 0.0, 0
        self._checkpoint_step = -1
        self._advice: str | None = None
        #: The step that is being computed or saved.
        self._at = 0

    def run(self) -> dict[str, Any]:
        """Returns the summary. Raises RunError, after noting it in the summary, if the run fails."""
        stepper, folder = self._stepper, self._plan.folder
        try:
            with np.errstate(all="ignore"):  # the steppers find and name what is not finite
                self._begin()
                stop = self._loop()
                self._checkpoint()
                self._recorder.close()
                if self._companion:
                    self._companion.follow(saved=True)
        except RunError as error:
            message = str(error)
            if isinstance(error, StepError):
                message = f"step {self._at} (t = {self._at * stepper.dt:.6g}): {error}"
                with suppress(RunError):
                    self._recorder.finish()
            with suppress(RunError):
                self._summarise("failed", message)
            raise RunError(message) from None
        summary = self._summarise("stopped" if stop else "finished", stop)
        for warning in summary["warnings"]:
            self._progress.warn(warning)
        if stop:
            self._progress.say(
                f"Stopped at step {stepper.step} by {stop}. Continue with --restart {shlex.quote(str(folder))}"
            )
        else:
            self._progress.say(
                f"Finished {stepper.outcome()} in {clock(summary['wall_seconds'])}, {self._verdict()}: {folder}"
            )
        return summary

    def _verdict(self) -> str:
        if self._companion is None:
            return "error not estimated (see --estimate-error)"
        error = self._companion.error
        return "error unknown" if error is None else f"with an estimated error of {error:.1e}"

    def _begin(self) -> None:
        plan, run, stepper = self._plan, self._settings.run, self._stepper
        for note in plan.notes:
            self._progress.say(note)
        method = f"tolerance {run.tolerance:g}" if run.tolerance else run.method
        self._progress.say(
            f"{self._settings.problem['name']}, {'x'.join(map(str, run.grid))}, {method}: {run.steps} steps of "
            f"{run.dt:.4g} on {self._comm.size} rank(s), into {plan.folder}"
        )
        if plan.checkpoint is None:
            stepper.start(self._model.initial_state())
            self._recorder.start(plan.origin)
            if self._companion:
                self._companion.start(self._model.initial_state())
        else:
            self._restore(plan.checkpoint)
            plan.checkpoint = None
            self._progress.say(f"Continuing from step {stepper.step}.")
        self._summarise("running")

    def _loop(self) -> str | None:
        """Returns why it stopped early, if it did."""
        run, output, stepper = self._settings.run, self._settings.output, self._stepper
        save_seconds = checkpoint_bytes(self._settings, self._model.problem) / _ASSUMED_WRITE_RATE
        watch = Watch(self._comm, self._job_began, run.max_wall_time, output.checkpoint_interval, save_seconds)
        self._progress.begin(stepper.step, run.steps)
        # Kernels compile during the first cycle after the start-up.
        warm, latest = (
            max(stepper.step, stepper.startup_steps) + self._settings.adeim.refresh_every + 1,
            (0.0, 0),
        )
        reduces = run.method == "adeim" and run.tolerance is None
        advice = CostAdvice(stepper, self._settings.adeim) if reduces else None
        self._advise(advice.at_start() if advice else None)
        while (before := stepper.step) < run.steps:
            started, self._at = perf_counter(), before + 1
            stepper.advance(min(run.steps, (before // output.save_every + 1) * output.save_every))
            latest, self._at = (perf_counter() - started, stepper.step - before), stepper.step
            if before >= warm:
                self._timed_seconds, self._timed_steps = (
                    self._timed_seconds + latest[0],
                    self._timed_steps + latest[1],
                )
            self._recorder.after_step(before)
            if self._companion:
                self._companion.follow(saved=stepper.step % output.save_every == 0)
            self._advise(advice.after_step(latest[0]) if advice else None)
            orders, every = watch.poll(), output.checkpoint_every
            if orders and orders.stop and stepper.step < run.steps:
                return orders.stop
            if (orders and orders.checkpoint) or (every and stepper.step // every > before // every):
                started = perf_counter()
                self._checkpoint()
                self._summarise("running")
                watch.checkpointed(perf_counter() - started)
            if orders:
                if orders.flush:
                    self._recorder.flush()
                self._progress.show(stepper.step, stepper.time, stepper.indicator)
        if not self._timed_steps:
            self._timed_seconds, self._timed_steps = latest
        return None

    def _advise(self, text: str | None) -> None:
        if text:
            self._advice = text
            self._progress.say(f"Note: {text}")

    def _seconds(self) -> float:
        return self._earlier_seconds + monotonic() - self._began

    def _checkpoint(self) -> None:
        stepper = self._stepper
        if self._checkpoint_step == stepper.step:
            return
        saved = self._recorder.checkpoint().inside("recorder") | stepper.checkpoint().inside("stepper")
        if self._companion:
            saved |= self._companion.checkpoint().inside("companion")
        saved = saved.with_(
            advice=self._advice,
            seconds=self._seconds(),
            timed=[self._timed_seconds, self._timed_steps],
            phases=dict(self._phases.seconds),
            evaluations=self._model.evaluations,
            fallback_steps=stepper.fallback_steps,
            indicator=stepper.indicator,
        )
        with self._phases("checkpoints"):
            write_checkpoint(self._plan.folder, self._model, self._settings, saved)
        self._checkpoint_step = stepper.step

    def _restore(self, saved: Checkpoint) -> None:
        stepper, small = self._stepper, saved.small
        stepper.restore(saved.part("stepper"))
        self._recorder.restore(saved.part("recorder"))
        if self._companion:
            self._companion.restore(saved.part("companion"))
        self._advice = small.get("advice")
        self._earlier_seconds, (self._timed_seconds, self._timed_steps) = small["seconds"], small["timed"]
        self._phases.seconds.update(small["phases"])
        self._model.evaluations, self._checkpoint_step = small["evaluations"], stepper.step
        stepper.fallback_steps, stepper.indicator = small["fallback_steps"], small["indicator"]

    def _summarise(self, status: str, reason: str | None = None) -> dict[str, Any]:
        stepper, model = self._stepper, self._model
        summary: dict[str, Any] = {
            "status": status,
            "reason": reason,
            "steps": stepper.step,
            "time": stepper.time,
            "ranks": self._comm.size,
            "wall_seconds": self._seconds(),
            "seconds_per_step": self._timed_seconds / self._timed_steps if self._timed_steps else None,
            "full_rhs_evaluations": model.evaluations,
            "fallback_steps": stepper.fallback_steps,
            "estimated_error": None,
            "warnings": [],
            "advice": self._advice,
            **stepper.report(),
            "seconds_by_phase": dict(self._phases.seconds),
        }
        if self._companion and status != "failed":
            estimate = self._companion.report()
            summary |= estimate | {"warnings": estimate["warnings"] + summary["warnings"]}
            if "tolerance" in summary and self._companion.error is not None:
                summary["tolerance"]["estimated_error"] = self._companion.error
        if (squares := self._recorder.tracked_error()) is not None:
            summary["error"] = error_measures(squares[0], squares[1], model.scales, model.problem.variables)
        on_root(self._comm, lambda: write_summary(self._plan.folder, summary))
        return summary
