"""A single run as a `Job`: a method's stepper, and the trackers that follow it."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from time import perf_counter
from typing import Any

from ..adeim.rules import Hooks
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import HookError, RunError, StepError
from ..integrate.stepper import Moment, merged
from .job import Job
from .methods import method_of
from .prepare import Plan
from .recorder import Recorder, Run
from .resources import checkpoint_bytes, frame_bytes
from .stopping import Ending
from .trackers import trackers_of

_KEYS = Keys(evaluations="_evaluations", timed="_timed")


class SingleRun(Job):
    def __init__(
        self,
        plan: Plan,
        began: float,
        job_began: float,
        verbose: bool,
        cleanup: ExitStack,
        hooks: Hooks,
        observer: Callable[[Any], Any] | None,
    ) -> None:
        super().__init__(plan, began, job_began, verbose)
        settings = plan.settings
        self._method = method_of(settings)
        self._stepper = stepper = self._method.stepper(plan.model, self._phases, hooks)
        cleanup.callback(stepper.close)
        run = Run(plan.destination, settings, plan.origin, plan.model, self._method, stepper, self._progress, observer)
        self._trackers = trackers_of(run)
        cleanup.callback(self._trackers.close)
        #: The stepper stops at the multiples of these.
        self._intervals = [settings.output.save_every]
        if stepper.limit_every:
            self._intervals.append(stepper.limit_every)
        if stepper.stops_freely:
            every_step = any(tracker.sees_every_step for tracker in self._trackers)
            self._intervals.append(1 if every_step else settings.output.probe_every)
            self._intervals.append(settings.output.checkpoint_every or settings.run.steps)
        #: The stepper's own evaluations of f; and the seconds and the steps that `seconds_per_step` counts.
        self._evaluations = 0
        self._timed = [0.0, 0]
        #: The run's last step. A tracker may bring it forward.
        self._end = settings.run.steps
        #: Whether the next step is being computed; if not, the last one is being saved.
        self._is_stepping = False

    @property
    def _step(self) -> int:
        return self._stepper.advances

    @property
    def _is_done(self) -> bool:
        return self._stepper.verified >= self._end

    def _title(self) -> str:
        return self._method.title

    def _progress_made(self) -> str:
        return self._stepper.name_of(self._step).partition(" (")[0]

    def _start(self) -> None:
        before = self._model.evaluations
        self._stepper.start(self._model.initial_state())
        self._evaluations += self._model.evaluations - before
        self._trackers.start()
        self._track(range(1), is_frame=True)
        self._note_write(frame_bytes(self._settings, self._model.problem), self._phases.seconds["output"])

    def _begin(self) -> None:
        super()._begin()
        stepper = self._stepper
        self._timed_from = max(stepper.step, stepper.startup_steps) + stepper.warm_up_steps

    def _advance(self) -> None:
        stepper = self._stepper
        output = self._settings.output
        before = stepper.step
        limit = min(self._end, *[(before // every + 1) * every for every in self._intervals])
        evaluations = self._model.evaluations
        repetitions = stepper.repetitions
        self._is_stepping = True
        self._model.forget_exception()
        started = perf_counter()
        stepper.advance(limit)
        seconds = perf_counter() - started
        self._is_stepping = False
        self._evaluations += self._model.evaluations - evaluations
        if before >= self._timed_from or (self._is_done and not self._timed[1]):
            self._timed = [self._timed[0] + seconds, self._timed[1] + stepper.step - before]
        if stepper.repetitions > repetitions:
            self._trackers.see(Moment(has_gone_back=True))
        elif stepper.step > before:
            every = output.probe_every
            records = range((before // every + 1) * every, stepper.step + 1, every)
            self._track(records, is_frame=stepper.step % output.save_every == 0)
            is_past = stepper.step % output.save_every == 0 and stepper.step >= self._plan.stored_step
            if is_past and self._plan.destination.is_aside:
                self._flush()
                self._plan.destination.replace_old(self._comm)
                self._summarise("running")

    def _track(self, records: range, is_frame: bool) -> None:
        stepper = self._stepper
        if is_frame:
            before = self._model.evaluations
            stepper.checked_state()  # it may roll back
            self._evaluations += self._model.evaluations - before
        self._trackers.see(Moment(records, is_last=self._is_done))
        if (end := self._trackers.end) is not None and end < self._end:
            self._end = end
            if end < stepper.step:
                stepper.go_back(end)
                self._trackers.see(Moment(has_gone_back=True))
                return
        if is_frame:
            self._trackers.see(Moment(is_frame=True, is_last=self._is_done))

    def _show(self) -> None:
        for tracker in self._trackers:
            tracker.show()

    def _flush(self) -> None:
        for tracker in self._trackers:
            tracker.flush()

    def _close(self) -> None:
        """Record the last step if it is off the schedule. The checkpoint came first, so a restart takes it back."""
        step = self._stepper.step
        output = self._settings.output
        if self._stepper.has_state:
            self._track(range(step, step + (step % output.probe_every > 0)), is_frame=step % output.save_every > 0)
        if self._is_done and self._plan.destination.is_aside:
            self._flush()
            self._plan.destination.replace_old(self._comm)
        for tracker in self._trackers:
            tracker.finish(has_failed=False)

    def _failure(self, error: RunError) -> str:
        cause = (isinstance(error, StepError) and self._model.exception()) or error
        for tracker in self._trackers:
            with suppress(RunError):
                tracker.finish(has_failed=True)
        if not isinstance(error, StepError | HookError):
            return str(error)
        return f"{self._stepper.name_of(self._step + self._is_stepping)}: {cause}"

    def _outcome(self, seconds: str) -> str:
        stated = "error not estimated (see --estimate-error)"
        if self._settings.output.estimate_error or self._settings.run.steady:
            error = self._report("finished")["estimated_error"]
            stated = "error unknown" if error is None else f"with an estimated error of {error:.1e}"
        return f"{self._stepper.outcome()} in {seconds}, {stated}"

    def _ending(self) -> Ending:
        """A stop writes a checkpoint and a frame."""
        frame = frame_bytes(self._settings, self._model.problem)
        most = checkpoint_bytes(self._method, self._model.problem) + frame

        def exact() -> float:
            # The recorder's part has no vectors, and asking for it would write its records.
            parts = [tracker.checkpoint() for tracker in self._trackers if not isinstance(tracker, Recorder)]
            parts.append(self._stepper.checkpoint().with_(self._model.saved_origin()))
            return sum(map(self._written_bytes, parts)) + frame

        return Ending(lambda: most, exact, lambda: sum(tracker.seconds_owed() for tracker in self._trackers))

    def _saved(self) -> Checkpoint:
        saved = self._trackers.checkpoint() | self._stepper.checkpoint().inside("stepper")
        return saved.with_(self._model.saved_origin(), **_KEYS.saved(self))

    def _restore(self, saved: Checkpoint) -> None:
        if "origin" in saved.tall:
            self._model.origin = saved.tall["origin"]
        self._stepper.restore(saved.part("stepper"))
        self._trackers.restore(saved)
        _KEYS.restore(self, saved.small)

    def _report(self, status: str) -> dict[str, Any]:
        stepper = self._stepper
        seconds, steps = self._timed
        own: dict[str, Any] = {
            "steps": stepper.step,
            "time": stepper.time,
            "seconds_per_step": seconds / steps if steps else None,
            "full_rhs_evaluations": self._evaluations,
            "fallback_steps": stepper.fallback_steps,
            "estimated_error": None,
            "hooks": self._plan.origin.hooks,
        }
        if self._trackers.end is not None and status == "finished":
            own["reason"] = "the observer"
        return merged([own, *self._trackers.reports(), stepper.report()])
