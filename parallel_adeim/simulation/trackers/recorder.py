"""What a run records as it goes: frames, probes, integrals, drift, ADEIM's indicator and choices, the tracked error."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.checkpoint import Checkpoint
from ...core.collective import on_root
from ...core.settings import Settings
from ...grid.conservation import Drift
from ...grid.model import GridModel
from ...integrate.stepper import Stepper
from ...io.result import CHOICES
from ...io.solution import SolutionWriter, lengths
from ...linalg.rows import summed
from ..origin import Origin

#: Probe records that are written together: a commit costs as much as many short steps.
_BUFFERED_RECORDS = 4096


def probe_cells(model: GridModel, settings: Settings) -> Array:
    return np.array([model.geometry.nearest_cell(point) for point in settings.output.probes], np.int64)


class Recorder:
    """Records wait in a bounded buffer. `shadow`, if given, is the full model that the error is tracked against."""

    def __init__(
        self, folder: Path, model: GridModel, settings: Settings, stepper: Stepper, shadow: Stepper | None
    ) -> None:
        self._folder, self._settings, self._stepper, self._shadow = folder, settings, stepper, shadow
        self._model = model
        self._writer = SolutionWriter(folder, model)
        self._cells = probe_cells(model, settings)
        variables = model.rows.variables
        self._held, self._rows = model.rows.find((self._cells[:, None] * variables + np.arange(variables)).ravel())
        self._extras = model.extras_at(self._cells)
        self.drift = Drift(model, settings.run.method in ("adeim", "static"))
        self._series: defaultdict[str, list[Any]] = defaultdict(list)
        self._probes: list[Array] = []
        self._indicator = np.nan
        self._choices: list[int] = []
        self._errors, self._error_totals = np.zeros((2, variables)), np.zeros((2, variables))

    def start(self, origin: Origin) -> None:
        self._writer.create(self._settings, self._cells, origin.texts())
        self._track()
        self._note()
        self.flush(self._stepper.checked_state())

    def after_step(self, before: int) -> None:
        """Call when the stepper has moved on from step `before`."""
        stepper, output = self._stepper, self._settings.output
        state = stepper.checked_state() if stepper.step % output.save_every == 0 else None
        if math.isnan(self._indicator) or stepper.indicator > self._indicator:
            self._indicator = stepper.indicator
        self._track()
        if stepper.step // output.probe_every > before // output.probe_every:
            self._note()
        if state is not None or len(self._probes) >= _BUFFERED_RECORDS:
            self.flush(state)

    def close(self) -> None:
        """Record the last step if it is off the schedule. A restart takes this back."""
        step, output = self._stepper.step, self._settings.output
        state = self._stepper.checked_state() if step % output.save_every else None
        if self._noted != step:
            self._note()
        self.finish(state)

    def finish(self, state: Array | None = None) -> None:
        """Leave the files complete, after the last step or after a failure."""
        self.flush(state)
        self._writer.describe()

    def _track(self) -> None:
        if self._shadow is None:
            return
        while self._shadow.step < self._stepper.step:
            self._shadow.advance(self._stepper.step)
        reference = self._shadow.state()
        squares = self._model.rows.squares(self._stepper.state() - reference, reference) * self._model.scales**2
        self._errors, self._error_totals = self._errors + squares, self._error_totals + squares

    def _note(self) -> None:
        stepper, series = self._stepper, self._series
        self._noted = stepper.step
        self._probes.append(stepper.rows_of_state(self._rows) if self._rows.size else np.zeros(0))
        series["probes/step"].append(stepper.step)
        series["probes/time"].append(stepper.time)
        if names := self._model.problem.integral_names:
            with stepper.phases("integrals"):
                totals = summed(self._model.comm, self._model.integrals(stepper.state(), stepper.time))
            for name, total in zip(names, totals, strict=True):
                series[f"probes/integrals/{name}"].append(total)
        if not math.isnan(self._indicator):
            series["indicator/step"].append(stepper.step)
            series["indicator/value"].append(self._indicator)
            self._indicator = np.nan
        if (choices := stepper.choices()) and list(choices) != self._choices:
            self._choices = list(choices)
            series[CHOICES].append([stepper.step, *choices])
        if self._shadow is not None:
            for name, value in zip(("step", "difference", "reference"), (stepper.step, *self._errors), strict=True):
                series[f"error/{name}"].append(value)
            self._errors = np.zeros_like(self._errors)

    def flush(self, state: Array | None = None) -> None:
        """Write the buffered records, and `state` as a frame."""
        model, stepper = self._model, self._stepper
        series = {name: np.array(values) for name, values in self._series.items()}
        if self._probes and self._cells.size:
            rows = np.zeros((len(self._probes), self._held.size))
            rows[:, self._held] = self._probes
            cells = summed(model.comm, rows).ravel()
            extras = np.tile(self._extras, (len(self._probes), 1))
            for name in model.fields:
                series[f"probes/fields/{name}"] = model.values(cells, name, extras).reshape(-1, self._cells.size)
        if series or state is not None:
            with stepper.phases("output"):
                frame = None if state is None else (stepper.step, stepper.time, state, stepper.sample_rows())
                self._writer.write(series, frame)
                if state is not None:
                    self.drift.see(state, stepper.time)
        self._series.clear()
        self._probes.clear()

    def tracked_error(self) -> Array | None:
        """By variable, the squared norms of the error and of the full model's state, over all steps."""
        return None if self._shadow is None else self._error_totals

    def checkpoint(self) -> Checkpoint:
        self.flush()
        saved = Checkpoint() if self._shadow is None else self._shadow.checkpoint().inside("shadow")
        return saved.with_(
            lengths=on_root(self._model.comm, lambda: lengths(self._folder)),
            noted=self._noted,
            drift=self.drift.saved(),
            indicator=self._indicator,
            choices=self._choices,
            errors=self._errors,
            error_totals=self._error_totals,
        )

    def restore(self, saved: Checkpoint) -> None:
        """Go back to a checkpoint, dropping what was recorded after it."""
        small = saved.small
        self._noted, self._indicator = small["noted"], small["indicator"]
        self._choices = small.get("choices", [])
        self.drift.restore(small.get("drift"))
        self._errors, self._error_totals = small["errors"], small["error_totals"]
        if self._shadow is not None:
            self._shadow.restore(saved.part("shadow"))
        self._writer.rewind(self._settings, small["lengths"])
