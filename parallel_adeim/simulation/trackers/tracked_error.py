"""``--track-error``: the distance from the implicit full model, over every step."""

from typing import Any

import numpy as np

from ...core.checkpoint import Checkpoint, Keys
from ...integrate.implicit import ImplicitStepper
from ...integrate.tracker import Moment, Tracker
from ...io.measures import error_measures
from .context import Run

_KEYS = Keys(recent="_recent", totals="_totals", verified="_verified")


class TrackedError(Tracker):
    key = "tracked_error"
    sees_every_step = True

    def __init__(self, run: Run) -> None:
        self._model = run.model
        self._stepper = run.stepper
        self._records = run.records
        self._full = ImplicitStepper(run.model, run.settings.run.dt, run.settings.solver)
        #: By variable, the squared norms of the error and of the full model's state: since the last record, and in all.
        self._recent = np.zeros((2, run.model.rows.variables))
        self._totals = np.zeros_like(self._recent)
        #: Both as of the stepper's verified step.
        self._verified = self._recent, self._totals

    def start(self) -> None:
        self._full.start(self._model.initial_state())
        self._compare(0)

    def _compare(self, step: int) -> None:
        while self._full.step < step:
            self._full.advance(step)
        reference = self._full.state()
        squares = self._model.rows.squares(self._stepper.state_at(step) - reference, reference) * self._model.scales**2
        self._recent = self._recent + squares
        self._totals = self._totals + squares

    def see(self, moment: Moment) -> None:
        stepper = self._stepper
        if moment.has_gone_back:
            self._full.start(self._model.origin)
            self._recent, self._totals = self._verified
        for step in moment.records:
            if self._full.step < step:
                self._compare(step)
            for name, value in zip(("step", "difference", "reference"), (step, *self._recent), strict=True):
                self._records[f"error/{name}"].append(value)
            self._recent = np.zeros_like(self._recent)
        if self._full.step < stepper.step and stepper.has_state:
            self._compare(stepper.step)
        if stepper.verified == stepper.step:
            self._verified = self._recent, self._totals

    def report(self) -> dict[str, Any]:
        difference, reference = self._totals
        return {"error": error_measures(difference, reference, self._model.scales, self._model.variable_names)}

    def checkpoint(self) -> Checkpoint:
        return self._full.checkpoint().inside("full").with_(**_KEYS.saved(self))

    def restore(self, saved: Checkpoint) -> None:
        self._full.restore(saved.part("full"))
        _KEYS.restore(self, saved.small)

    def close(self) -> None:
        self._full.close()
