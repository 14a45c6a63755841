"""What a run writes as it goes: frames, probes, integrals, and ADEIM's indicator and choices."""

import bisect
import copy
import math
from time import monotonic
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.checkpoint import Checkpoint, Keys
from ...core.collective import on_root
from ...core.settings import Settings, default_probe_every
from ...grid.model import GridModel
from ...integrate.tracker import Moment, Tracker
from ...io.result import CHOICES
from ...io.solution import Frame, SolutionWriter, written_so_far
from .context import Run
from .probes import ProbeRecords

#: Probe records that are written together: a commit costs as much as many short steps.
_BUFFERED_RECORDS = 4096
#: For that reason frames wait too, if the last write was less than so many seconds ago,
_FRAME_WAIT = 0.5
#: and if they have at most so many values together.
_BUFFERED_VALUES = 1 << 20
_KEYS = Keys(indicator="_indicator", choices="_choices")


def probe_cells(model: GridModel, settings: Settings) -> Array:
    return np.array([model.geometry.nearest_cell(point) for point in settings.output.probes], np.int64)


class Recorder(Tracker):
    """Records wait in a buffer, at least until the stepper has verified them."""

    key = "recorder"

    def __init__(self, run: Run) -> None:
        self._run = run
        self._stepper = run.stepper
        self._writer = SolutionWriter(run.destination, run.model)
        self._cells = probe_cells(run.model, run.settings)
        self._probes = ProbeRecords(run.model, run.stepper, self._cells)
        if run.settings.output.probe_every <= default_probe_every(run.settings.run.steps):
            run.stepper.on_step = self._probes.note_step
        #: The largest since the last record, and the choices at that.
        self._indicator = np.nan
        self._choices: list[int] = []
        #: The step up to which records have been written, and the clock's time then.
        self._written = 0
        self._written_at = -math.inf
        self._frames: list[Frame] = []

    def start(self) -> None:
        self._writer.create(self._run.settings, self._cells, self._run.origin.texts())

    def see(self, moment: Moment) -> None:
        stepper = self._stepper
        if moment.has_gone_back:
            self._probes.drop_after(stepper.time)
            self._run.records.update(self._take_records(stepper.step, drops_rest=True))
        elif self._probes.count >= _BUFFERED_RECORDS and stepper.verified > self._written:
            self._write(min(stepper.verified, moment.records[0] - 1 if moment.records else stepper.step))
        if math.isnan(self._indicator) or stepper.indicator > self._indicator:
            self._indicator = stepper.indicator
        if moment.records:
            self._record(moment.records)
        if moment.is_frame:
            self._take_frame()

    def _take_frame(self) -> None:
        stepper = self._stepper
        model = self._run.model
        frame = Frame(stepper.step, stepper.time, stepper.state(), stepper.sample_rows())
        has_room = (len(self._frames) + 1) * model.rows.count <= _BUFFERED_VALUES
        if has_room and model.comm.bcast(monotonic() < self._written_at + _FRAME_WAIT):
            self._frames.append(copy.deepcopy(frame))
        else:
            self._frames.append(frame)
            self._write(stepper.step)

    def _record(self, steps: range) -> None:
        records = self._run.records
        self._probes.record(steps)
        if not math.isnan(self._indicator):
            records["indicator/step"].append(steps[-1])
            records["indicator/value"].append(self._indicator)
            self._indicator = np.nan
        if (choices := self._stepper.choices()) and list(choices) != self._choices:
            self._choices = list(choices)
            records[CHOICES].append([steps[-1], *choices])

    def _take_records(self, last_step: int, drops_rest: bool = False) -> dict[str, list[Any]]:
        """Those of `Run.records` up to a step, where their group has a dataset of steps."""
        records = self._run.records
        taken = {}
        for name, values in records.items():
            steps = records.get(f"{name.rpartition('/')[0]}/step", [])
            taken[name] = values[: bisect.bisect(steps, last_step) if len(steps) == len(values) else None]
        for name, values in taken.items():
            del records[name][: None if drops_rest else len(values)]
        return taken

    def flush(self) -> None:
        self._write(self._stepper.verified)

    def _write(self, last_step: int) -> None:
        """The records up to a step, and all frames."""
        self._written = last_step
        series = {name: np.array(values) for name, values in self._take_records(last_step).items() if values}
        series |= self._probes.take(last_step)
        frames = self._frames
        self._frames = []
        if series or frames:
            with self._stepper.phases("output"):
                self._writer.write(series, frames)
            self._written_at = monotonic()

    def finish(self, has_failed: bool) -> None:
        self._write(self._stepper.step)
        self._writer.describe()

    def checkpoint(self) -> Checkpoint:
        self.flush()
        written = on_root(self._run.model.comm, lambda: written_so_far(self._run.destination.file))
        waiting = {name: values for name, values in self._run.records.items() if values}
        return Checkpoint().with_(**written, **_KEYS.saved(self), waiting=waiting, probes=self._probes.saved())

    def restore(self, saved: Checkpoint) -> None:
        """Drops what was recorded after the checkpoint."""
        _KEYS.restore(self, saved.small)
        self._run.records.update(saved.small["waiting"])
        if saved.small["probes"]:
            self._probes.restore(saved.small["probes"])
        self._writer.rewind(self._run.settings, saved.small["lengths"])
