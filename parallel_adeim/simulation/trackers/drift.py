"""How far a run lets the totals of conserved variables drift."""

from typing import Any

import numpy as np

from ...core.checkpoint import Checkpoint
from ...grid.conservation import by_variable, conserved_near, may_conserve, means
from ...integrate.tracker import Moment, Tracker
from .context import Run


class Drift(Tracker):
    """A variable counts as conserved until a frame shows otherwise."""

    key = "drift"

    def __init__(self, run: Run) -> None:
        self._model = run.model
        self._stepper = run.stepper
        self._conserved = np.full(run.model.rows.variables, may_conserve(run.model))
        #: By variable: the first mean, its largest change, and the largest mean magnitude.
        self._figures = np.zeros((3, run.model.rows.variables))

    def see(self, moment: Moment) -> None:
        if not (moment.is_frame and self._conserved.any()):
            return
        with self._stepper.phases("output"):
            state = self._stepper.state()
            self._conserved &= conserved_near(self._model, state, self._stepper.time)
            mean, magnitude = means(self._model, np.array([state, np.abs(state)]))
        first, change, size = self._figures
        first = first if self._stepper.step else mean
        self._figures = np.array([first, np.maximum(change, np.abs(mean - first)), np.maximum(size, magnitude)])

    def report(self) -> dict[str, Any]:
        drift = by_variable(self._model, self._conserved, *self._figures[1:])
        return {"drift": drift} if drift else {}

    def checkpoint(self) -> Checkpoint:
        return Checkpoint().with_(conserved=self._conserved.tolist(), figures=self._figures)

    def restore(self, saved: Checkpoint) -> None:
        self._conserved = np.array(saved.small["conserved"])
        self._figures = saved.small["figures"]
