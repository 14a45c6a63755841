"""The stepper of ``--tolerance``: the controlled full model, on the clock of the output."""

import math
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..core.settings import Settings
from ..core.timing import Phases
from ..model.full_model import FullModel
from .control.budget import WARNING_FACTOR, ErrorBudget
from .control.selection import parts
from .control.step_size import IMPLICIT
from .integrator import ControlledModel
from .stepper import Stepper

#: Ticks in a span that make the loss from rounding to whole ticks small, and the fewest spans from frame to frame.
_TICKS_A_SPAN, _SPANS_A_FRAME = 16, 4
#: Keeps round-off from taking a tick off a span.
_SLACK = 1e-9
#: Released keys of the summary, which programs may read.
_NOTHING_REDUCED = {"reduced_steps": 0, "reduced_share": 0.0, "bases": 0, "basis_size": 0}


class ToleranceStepper(Stepper):
    """`dt` is only the tick of the clock that output is scheduled on; the model takes steps of its own."""

    def __init__(self, model: FullModel, settings: Settings, phases: Phases) -> None:
        super().__init__(model, settings.run.dt, phases)
        self._output = settings.output
        self._tolerance = settings.run.tolerance or 0.0
        budget = ErrorBudget(self._tolerance, settings.run.end_time, settings.solver.single_precision)
        self._full = ControlledModel(model, self.dt, budget)

    def start(self, state: Array, step: int = 0) -> None:
        self.step = step
        self._full.restart(state, self.time)

    def _span(self, limit: int) -> int:
        """Ticks that hold a whole number of steps, and so many that little is lost in rounding to one."""
        control = self._full.control
        left = limit - self.step
        ticks = min(control.step_size / self.dt, limit)
        least = max(self._output.probe_every, min(_TICKS_A_SPAN, self._output.save_every // _SPANS_A_FRAME), 1)
        span = int(math.ceil(least / ticks) * ticks + _SLACK)
        if control.scheme == IMPLICIT:  # steps of one length share a matrix
            span = math.ceil(left / parts(left, span))
        return min(span, left)

    def advance(self, limit: int) -> None:
        span = self._span(limit)
        with self.phases("full model"):
            self._full.cover(self.time, span * self.dt, self._output.save_every * self.dt)
        self.step += span
        self.indicator = self._full.control.error / self._tolerance

    def state(self) -> Array:
        return self._full.state

    def pace(self) -> tuple[float, int]:
        return self._full.control.pace(self.dt)

    def outcome(self) -> str:
        return f"at t = {self.time:.4g}"

    def report(self) -> dict[str, Any]:
        control = self._full.control
        warning = (
            f"The steps' own errors add up to {control.error:.2g}, over three times the tolerance. Measure the error "
            "with --estimate-error."
        )
        return {
            "warnings": [warning] * (self.indicator > WARNING_FACTOR and not self._output.estimate_error),
            "tolerance": {
                **{f"{scheme}_steps": count for scheme, count in control.steps.items()},
                "single_precision_steps": control.single_steps,
                **_NOTHING_REDUCED,
                "local_errors": control.error,
                "estimated_error": control.error,
            },
        }

    def checkpoint(self) -> Checkpoint:
        return self._full.checkpoint().inside("full").with_(step=self.step)

    def restore(self, saved: Checkpoint) -> None:
        self.step = saved.small["step"]
        self._full.restore(saved.part("full"))
        # Before format version 4, a run could have taken reduced steps, and could stop in one.
        self._full.control.error += saved.small.get("ledger", {}).get("reduced_error", 0.0)
        if "queue" in saved.small:
            self._full.restart(saved.small["queue"][0, 1:] @ np.array(saved.columns("basis")), self.time)

    def close(self) -> None:
        self._full.close()
