"""The stepper of ``--tolerance``: it switches between the controlled full model and long reduced steps."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..common.arrays import TINY, Array
from ..common.errors import StepError
from ..common.timing import Phases
from ..protocol.checkpoint import Checkpoint, numbered
from ..protocol.full_model import FullModel
from ..protocol.stepper import Stepper
from ..settings.schema import Settings
from .budget import WARNING_FACTOR, ErrorBudget
from .controlled import ControlledModel
from .controller import IMPLICIT
from .costs import factor_cost
from .forcing import MOST_TICKS
from .long_steps import LongSteps, try_reduction
from .scheduler import parts

#: Snapshots kept, and how many of the newest a trial predicts. They are spaced to span the last half of the run so far.
SNAPSHOTS, HELD_OUT = 60, 10
SPACING = math.log(2) / SNAPSHOTS
#: The share of the full model's work that failed trials may add.
_TRIAL_SHARE = 0.04
#: Reduced steps between two checks against the full residual.
_CHUNK = 24
#: Snapshots before the first trial, so that it trains on twice as many as it predicts. To have them in time, they
#: are kept from the second share of that trial's work on.
_FEWEST_SNAPSHOTS, _SNAPSHOTS_FROM = 3 * HELD_OUT, 1 / 3
#: New snapshots between two trials, or the second would repeat the first.
_BETWEEN_TRIALS = 3
#: Past these shares of the tolerance and of the run, a new basis has too little left to pay for its trial.
_ERROR_SPENT, _TIME_SPENT = 0.7, 0.9
#: Ticks in a span that make the loss from rounding to whole ticks small, and the fewest spans from frame to frame.
_TICKS_A_SPAN, _SPANS_A_FRAME = 16, 4
#: Keeps round-off from taking a tick off a span.
_SLACK = 1e-9


@dataclass
class Ledger:
    #: Snapshots taken in all, and since the last trial or reduced step.
    taken: int = 0
    fresh: int = 0
    trial_due: float = 0.0
    reduced_step: float = 0.0
    #: The present basis' error in its trial: for a unit of defect, and for a unit of time.
    error_per_defect: float = 0.0
    error_per_time: float = 0.0
    #: When the present basis took over, the error of the bases before it, and that of all.
    since: float = 0.0
    earlier_error: float = 0.0
    reduced_error: float = 0.0
    reduced_ticks: int = 0
    reduced_steps: int = 0
    bases: int = 0
    basis_size: int = 0


class ToleranceStepper(Stepper):
    """`dt` is only the tick of the clock that output is scheduled on; the models take steps of their own.

    Reduced steps are computed a chunk ahead, and handed out only once the chunk's end has passed its check.
    """

    model: FullModel

    def __init__(self, model: FullModel, settings: Settings, phases: Phases) -> None:
        super().__init__(model, settings.run.dt, phases)
        self._output, self._tolerance = settings.output, settings.run.tolerance or 0.0
        self._budget = ErrorBudget(self._tolerance, settings.run.end_time, settings.solver.single_precision)
        self._full = ControlledModel(model, self.dt, self._budget)
        self._snapshots, self._times = np.zeros((SNAPSHOTS, model.rows.size)), np.zeros(SNAPSHOTS)
        self._first_trial = factor_cost(model.rows.count, SNAPSHOTS) / _TRIAL_SHARE
        self._ledger = Ledger(trial_due=self._first_trial)
        self._reduced: LongSteps | None = None
        #: While reduced: a row of (step, coefficients…) for the present and for each checked step ahead.
        self._queue = np.zeros((0, 0))

    def start(self, state: Array, step: int = 0) -> None:
        self.step = step
        self._full.restart(state, self.time)

    def advance(self, limit: int) -> None:
        if self._reduced is not None and len(self._queue) == 1:
            with self.phases("reduced steps"):
                self._look_ahead(self._reduced, limit)
        if self._reduced is None:
            self._advance_full(limit)
        else:
            self._queue = self._queue[1:]
            self._ledger.reduced_ticks += int(self._queue[0, 0]) - self.step
            self.step = int(self._queue[0, 0])
        self.indicator = (self._full.control.error + self._ledger.reduced_error) / self._tolerance

    def _advance_full(self, limit: int) -> None:
        full, ledger = self._full, self._ledger
        # A span holds a whole number of steps, and enough ticks that little is lost in rounding to one.
        ticks = min(full.control.step_size / self.dt, limit)
        least = max(self._output.probe_every, min(_TICKS_A_SPAN, self._output.save_every // _SPANS_A_FRAME), 1)
        span, left = int(math.ceil(least / ticks) * ticks + _SLACK), limit - self.step
        if full.control.scheme == IMPLICIT:  # steps of one length share a matrix
            span = math.ceil(left / parts(left, span))
        span = min(span, left)
        with self.phases("full model"):
            full.cover(self.time, span * self.dt, self._output.save_every * self.dt)
        self.step += span
        self.fallback_steps += span if ledger.bases else 0
        if self.time >= (1 + SPACING) * self._times.max() and full.control.work > _SNAPSHOTS_FROM * self._first_trial:
            self._snapshots[ledger.taken % SNAPSHOTS], self._times[ledger.taken % SNAPSHOTS] = (
                full.state,
                self.time,
            )
            ledger.taken, ledger.fresh = ledger.taken + 1, ledger.fresh + 1
            ready = ledger.taken >= _FEWEST_SNAPSHOTS and ledger.fresh > HELD_OUT
            ready &= ledger.reduced_error < _ERROR_SPENT * self._tolerance
            if ready and full.control.work >= ledger.trial_due and self.time < _TIME_SPENT * self._budget.end_time:
                with self.phases("trials"):
                    self._try_reduction()

    def _try_reduction(self) -> None:
        full, ledger, count = self._full, self._ledger, min(self._ledger.taken, SNAPSHOTS)
        trial = try_reduction(
            self.model, self._snapshots[:count], self._times[:count], HELD_OUT, self._budget, full.scheduler.cost_rate
        )
        ledger.trial_due, ledger.fresh = full.control.work + trial.cost / _TRIAL_SHARE, HELD_OUT + 1 - _BETWEEN_TRIALS
        if trial.steps is not None:
            self._reduced, self._queue = (
                trial.steps,
                np.array([[self.step, *trial.steps.project(full.state)]]),
            )
            ledger.reduced_step, ledger.error_per_defect = trial.step, trial.error / max(trial.defect, TINY)
            ledger.error_per_time, ledger.since = trial.error / trial.span, self.time
            ledger.earlier_error = ledger.reduced_error
            ledger.bases, ledger.basis_size, ledger.fresh = ledger.bases + 1, len(trial.steps.basis), 0

    def _look_ahead(self, reduced: LongSteps, limit: int) -> None:
        """Queue a chunk of checked steps, or hand the run back to the full model."""
        ledger, forcing, q = self._ledger, self._full.forcing, self._queue[0, 1:].copy()
        try:
            h = reduced.accurate_step(q, self.time, ledger.reduced_step, self._budget.rate(self.time))
            most_ticks = min(self._output.save_every / _SPANS_A_FRAME, MOST_TICKS if forcing else math.inf)
            ledger.reduced_step = h = min(h, most_ticks * self.dt, self._full.longest)
            ends = np.arange(1, _CHUNK + 1) * max(int(h / self.dt), 1)
            ends = np.unique(np.minimum(ends, limit - self.step))
            rows, defect = [], 0.0
            for first, last in zip([0, *ends[:-1]], ends, strict=True):
                t, span = float(self.step + first) * self.dt, float(last - first) * self.dt
                if forcing:
                    stretches = forcing.stretches(q @ reduced.basis, t, span, self._budget.rate(t))
                    if len(stretches) > 1 or stretches[0].rough:
                        raise StepError("a source changes within the step")
                q, end = reduced.after(q, t, span, parts(span, h)), t + span
                rows.append([self.step + last, *q])
                if self.model.event_time < math.inf or last == ends[-1]:
                    # A source may come and go between the sampled rows.
                    defect = float(np.maximum(defect, reduced.defect(q, end)))
            # The trial's error is taken to grow with the time run, or with the defect if that grows faster.
            from_defect = ledger.error_per_defect * defect
            error = ledger.earlier_error + max(from_defect, ledger.error_per_time * (end - ledger.since))
        except StepError:
            error = math.inf
        if error <= self._tolerance and reduced.step_cost / h < self._full.scheduler.cost_rate:
            self._queue = np.vstack([self._queue, rows])
            ledger.reduced_error, ledger.reduced_steps = (
                max(ledger.reduced_error, error),
                ledger.reduced_steps + len(rows),
            )
        else:
            self._full.restart(self.state(), self.time)
            self._reduced = None

    def state(self) -> Array:
        return self._full.state if self._reduced is None else self._queue[0, 1:] @ self._reduced.basis

    def rows_of_state(self, rows: Array) -> Array:
        if self._reduced is None:
            return self._full.state[rows]
        return self._queue[0, 1:] @ self._reduced.basis[:, rows]

    def sample_rows(self) -> Array | None:
        return None if self._reduced is None else self._reduced.mesh.owned

    def pace(self) -> tuple[float, int]:
        return self._full.control.pace(self.dt) if self._reduced is None else (self._ledger.reduced_step, 2)

    def outcome(self) -> str:
        return f"at t = {self.time:.4g}, {self._ledger.reduced_ticks / self.step:.0%} of it reduced,"

    def report(self) -> dict[str, Any]:
        control, ledger = self._full.control, self._ledger
        warning = (
            f"The steps' own errors add up to {control.error + ledger.reduced_error:.2g}, over three times the "
            "tolerance. Measure the error with --estimate-error."
        )
        return {
            "warnings": [warning] * (self.indicator > WARNING_FACTOR and not self._output.estimate_error),
            "tolerance": {
                **{f"{scheme}_steps": count for scheme, count in control.steps.items()},
                "single_precision_steps": control.single_steps,
                "reduced_steps": ledger.reduced_steps,
                "reduced_share": ledger.reduced_ticks / max(self.step, 1),
                "bases": ledger.bases,
                "basis_size": ledger.basis_size,
                "local_errors": control.error + ledger.reduced_error,
                "estimated_error": control.error + ledger.reduced_error,
            },
        }

    def checkpoint(self) -> Checkpoint:
        tall = numbered("snapshot", self._snapshots[: self._ledger.taken])
        saved = Checkpoint(tall, {"step": self.step, "times": self._times, "ledger": asdict(self._ledger)})
        if self._reduced is not None:
            basis, inverse = numbered("basis", self._reduced.basis), self._reduced.reduced.inverse
            saved = saved.with_(basis, queue=self._queue, inverse=inverse)
        return saved | self._full.checkpoint().inside("full")

    def restore(self, saved: Checkpoint) -> None:
        self.step, self._times, self._ledger = (
            saved.small["step"],
            saved.small["times"],
            Ledger(**saved.small["ledger"]),
        )
        self._full.restore(saved.part("full"))
        for number, snapshot in enumerate(saved.columns("snapshot")):
            self._snapshots[number] = snapshot
        if "queue" in saved.small:
            self._reduced = LongSteps(self.model, np.array(saved.columns("basis")), self._tolerance)
            self._queue, self._reduced.reduced.inverse = saved.small["queue"], saved.small["inverse"]

    def close(self) -> None:
        self._full.close()
