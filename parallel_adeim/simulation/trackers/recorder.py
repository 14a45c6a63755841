"""What a run writes as it goes: frames, probes, integrals, and ADEIM's indicator and choices."""

import math

import numpy as np

from ...core.arrays import Array
from ...core.checkpoint import Checkpoint, Keys
from ...core.collective import on_root
from ...core.settings import Settings
from ...grid.model import GridModel
from ...integrate.tracker import Moment, Tracker
from ...io.result import CHOICES
from ...io.solution import SolutionWriter, written_so_far
from ...linalg.rows import summed
from .context import Run

#: Probe records that are written together: a commit costs as much as many short steps.
_BUFFERED_RECORDS = 4096
_KEYS = Keys(indicator="_indicator", choices="_choices")


def probe_cells(model: GridModel, settings: Settings) -> Array:
    return np.array([model.geometry.nearest_cell(point) for point in settings.output.probes], np.int64)


class Recorder(Tracker):
    """Records wait in a bounded buffer."""

    key = "recorder"

    def __init__(self, run: Run) -> None:
        self._run = run
        self._stepper = run.stepper
        self._model = model = run.model
        self._writer = SolutionWriter(run.folder, model)
        self._cells = probe_cells(model, run.settings)
        variables = model.rows.variables
        self._held, self._rows = model.rows.find((self._cells[:, None] * variables + np.arange(variables)).ravel())
        self._extras = model.extras_at(self._cells)
        self._probes: list[Array] = []
        #: The largest since the last record, and the choices at that.
        self._indicator = np.nan
        self._choices: list[int] = []

    def start(self) -> None:
        self._writer.create(self._run.settings, self._cells, self._run.origin.texts())

    def see(self, moment: Moment) -> None:
        if math.isnan(self._indicator) or self._stepper.indicator > self._indicator:
            self._indicator = self._stepper.indicator
        if moment.is_record:
            self._record()
        if moment.is_frame:
            self._write(self._stepper.state())
        elif len(self._probes) >= _BUFFERED_RECORDS:
            self.flush()

    def _record(self) -> None:
        stepper = self._stepper
        records = self._run.records
        self._probes.append(stepper.rows_of_state(self._rows) if self._rows.size else np.zeros(0))
        records["probes/step"].append(stepper.step)
        records["probes/time"].append(stepper.time)
        if names := self._model.problem.integral_names:
            with stepper.phases("integrals"):
                totals = summed(self._model.comm, self._model.integrals(stepper.state(), stepper.time))
            for name, total in zip(names, totals, strict=True):
                records[f"probes/integrals/{name}"].append(total)
        if not math.isnan(self._indicator):
            records["indicator/step"].append(stepper.step)
            records["indicator/value"].append(self._indicator)
            self._indicator = np.nan
        if (choices := stepper.choices()) and list(choices) != self._choices:
            self._choices = list(choices)
            records[CHOICES].append([stepper.step, *choices])

    def flush(self) -> None:
        self._write(None)

    def _write(self, state: Array | None) -> None:
        """The buffered records, and `state` as a frame."""
        model = self._model
        stepper = self._stepper
        series = {name: np.array(values) for name, values in self._run.records.items()}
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
        self._run.records.clear()
        self._probes.clear()

    def finish(self, has_failed: bool) -> None:
        self.flush()
        self._writer.describe()

    def checkpoint(self) -> Checkpoint:
        self.flush()
        written = on_root(self._model.comm, lambda: written_so_far(self._run.folder))
        return Checkpoint().with_(**written, **_KEYS.saved(self))

    def restore(self, saved: Checkpoint) -> None:
        """Drops what was recorded after the checkpoint."""
        _KEYS.restore(self, saved.small)
        self._writer.rewind(self._run.settings, saved.small["lengths"])
