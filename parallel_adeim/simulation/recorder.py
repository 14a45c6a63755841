"""What a run writes as it goes: frames, probes, integrals, and ADEIM's indicator and choices.

Where steps end between two records, a value may peak there unseen. Such a peak becomes a record too.
"""

import bisect
import copy
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, Keys
from ..core.collective import on_root
from ..core.errors import StepError
from ..core.settings import Settings, default_probe_every
from ..grid.model import GridModel
from ..integrate.stepper import Moment, StepEnd, Stepper, Tracker
from ..io.folder import Destination
from ..io.result import CHOICES
from ..io.solution import Frame, SolutionWriter, written_so_far
from ..linalg.rows import summed
from .methods import Method
from .progress import Progress
from .restart import Origin

#: A peak lies beyond the records on both sides by this share of its series' range, and of its variable's signal.
_PEAK = 1e-2
#: An integral's peak must be more than what a disturbance of this share of the state makes of it.
_INTEGRAL_NOISE = 1e-5
#: The first columns of a table of samples. The step is −1 between records.
_TIME, _STEP = range(2)
_VALUES = 2
#: Probe records that are written together: a commit costs as much as many short steps.
_BUFFERED_RECORDS = 4096
#: For that reason frames wait too, if the last write was less than so many seconds ago,
_FRAME_WAIT = 0.5
#: and if they have at most so many values together.
_BUFFERED_VALUES = 1 << 20
_KEYS = Keys(indicator="_indicator", choices="_choices")


@dataclass
class Run:
    destination: Destination
    settings: Settings
    origin: Origin
    model: GridModel
    method: Method
    stepper: Stepper
    progress: Progress
    observer: Callable[[Any], Any] | None = None
    #: By dataset of solution.h5, the records that wait for the `Recorder` to write them.
    records: defaultdict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))


class ProbeRecords:
    """A *sample* is a row with a time, a step, the probes' scaled variables, the integrals, and the variables' signals.

    All methods are collective.
    """

    def __init__(self, model: GridModel, stepper: Stepper, cells: Array) -> None:
        self._model = model
        self._stepper = stepper
        self._cells = cells
        variables = model.rows.variables
        held, self._rows = model.rows.find((cells[:, None] * variables + np.arange(variables)).ravel())
        self._own_columns = _VALUES + np.flatnonzero(held)
        self._extras = model.extras_at(cells)
        self._probed = slice(_VALUES, _VALUES + held.size)
        self._integrals = slice(self._probed.stop, self._probed.stop + len(model.problem.integral_names))
        self._width = self._integrals.stop + variables
        #: Samples with this rank's probes alone, and those that all ranks have in full.
        self._own: list[Array] = []
        self._shared = np.zeros((0, self._width))
        self.count = 0
        #: The values of the last record that was taken out, and the least and the largest of all so far.
        self._history: Array | None = None

    def _integrals_of(self, state: Array, t: float) -> Array:
        with self._stepper.phases("integrals"):
            totals = summed(self._model.comm, self._model.integrals(state, t))
        if not np.isfinite(totals).all() and self._model.has_raised():
            raise StepError("an integrand has raised an exception")
        return totals

    def _new_samples(self, count: int) -> Array:
        self._own.append(samples := np.zeros((count, self._width)))
        self.count += count
        return samples

    def record(self, steps: range) -> None:
        """At steps that the stepper has just passed."""
        stepper = self._stepper
        names = self._model.problem.integral_names
        integrals = [self._integrals_of(stepper.state_at(step), step * stepper.dt) for step in steps if names]
        samples = self._new_samples(len(steps))
        samples[:, _STEP] = steps
        samples[:, _TIME] = samples[:, _STEP] * stepper.dt
        if self._cells.size:
            samples[:, self._own_columns] = stepper.rows_at(steps, self._rows)
        if names:
            samples[:, self._integrals] = integrals

    def note_step(self, end: StepEnd) -> None:
        """At the end of a step that is no tick."""
        integrals = self._integrals_of(end.state(None), end.t) if self._model.problem.integral_names else ()
        (sample,) = self._new_samples(1)
        sample[:_VALUES] = end.t, -1
        if self._cells.size:
            sample[self._own_columns] = end.state(self._rows)
        sample[self._integrals] = integrals
        sample[self._integrals.stop :] = end.signal

    def _all(self) -> Array:
        """In the order of their times."""
        if self._own:
            samples = np.concatenate(self._own)
            samples[:, self._probed] = summed(self._model.comm, samples[:, self._probed])
            samples = np.concatenate([self._shared, samples])
            self._shared = samples[samples[:, _TIME].argsort(kind="stable")]
            self._own = []
        return self._shared

    def drop_after(self, t: float) -> None:
        samples = self._all()
        self._shared = samples[samples[:, _TIME] <= t]
        self.count = len(self._shared)

    def take(self, last_step: int) -> dict[str, Array]:
        """The records up to a step, by their datasets."""
        samples = self._all()
        records = np.flatnonzero((samples[:, _STEP] >= 0) & (samples[:, _STEP] <= last_step))
        if not records.size:
            return {}
        samples, self._shared = np.split(samples, [records[-1] + 1])
        self.count = len(self._shared)
        samples = samples[np.union1d(records, self._peaks(samples))]
        times = samples[:, _TIME]
        steps = np.where(samples[:, _STEP] < 0, times // self._stepper.dt, samples[:, _STEP]).astype(np.int64)
        series = {"probes/time": times, "probes/step": steps}
        model = self._model
        for name, values in zip(model.problem.integral_names, samples[:, self._integrals].T, strict=True):
            series[f"probes/integrals/{name}"] = values
        cells = samples[:, self._probed].flatten()
        extras = np.tile(self._extras, (len(samples), 1))
        for name in model.fields if self._cells.size else ():
            series[f"probes/fields/{name}"] = model.values(cells, name, extras).reshape(-1, self._cells.size)
        return series

    def _peaks(self, samples: Array) -> Array:
        """The places of those among samples that end with a record."""
        values = samples[:, _VALUES : self._integrals.stop]
        last, least, largest = np.tile(values[0], (3, 1)) if self._history is None else self._history
        lows = np.minimum(np.minimum.accumulate(values), least)
        highs = np.maximum(np.maximum.accumulate(values), largest)
        self._history = np.array([values[-1], lows[-1], highs[-1]])
        is_record = samples[:, _STEP] >= 0
        between = np.flatnonzero(~is_record)
        if not between.size:
            return between
        recorded = np.vstack([last, values[is_record]])
        gaps = is_record.cumsum()[between]
        sides = recorded[gaps], recorded[gaps + 1]
        signals = samples[between, self._integrals.stop :] / np.sqrt(self._model.rows.cell_count)
        least_peak = np.maximum(
            _PEAK * (highs - lows)[between],
            np.hstack([_PEAK * np.tile(signals, self._cells.size), np.tile(self._integral_noise(), (between.size, 1))]),
        )
        peaks = []
        for excess in (values[between] - np.maximum(*sides), np.minimum(*sides) - values[between]):
            rows, columns = np.nonzero(excess > least_peak)
            for gap, column in set(zip(gaps[rows].tolist(), columns.tolist(), strict=True)):
                first, end = gaps.searchsorted([gap, gap + 1])
                peaks.append(between[first + excess[first:end, column].argmax()])
        return np.array(peaks, np.int64)

    def _integral_noise(self) -> Array:
        """So that the round-off of a total that is conserved, or zero, makes no peaks."""
        model = self._model
        if not model.problem.integral_names:
            return np.zeros(0)
        state = self._stepper.state()
        pair = state, state * (1 + _INTEGRAL_NOISE * (1 + model.rows.noise(0)))
        plain, disturbed = (summed(model.comm, model.integrals(each, self._stepper.time)) for each in pair)
        return np.abs(disturbed - plain)

    def saved(self) -> dict[str, Any]:
        return {"samples": self._all(), "history": self._history}

    def restore(self, saved: dict[str, Any]) -> None:
        self._shared = saved["samples"]
        self._history = saved["history"]
        self.count = len(self._shared)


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
        frame = Frame(stepper.step, stepper.time, stepper.state(), stepper.sample_rows(), stepper.levels())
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
