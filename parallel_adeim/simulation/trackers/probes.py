"""The records of probes and integrals that have not been written yet.

Where steps end between two records, a value may peak there unseen. Such a peak becomes a record too.
"""

from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.errors import StepError
from ...grid.model import GridModel
from ...integrate.stepper import Stepper
from ...linalg.rows import summed

#: A peak lies beyond the records on both sides by this share of its series' range, and of its variable's signal.
_PEAK = 1e-2
#: An integral's peak must be more than what a disturbance of this share of the state makes of it.
_INTEGRAL_NOISE = 1e-5
#: The first columns of a table of samples. The step is −1 between records.
_TIME, _STEP = range(2)
_VALUES = 2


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
        if self._rows.size:
            samples[:, self._own_columns] = stepper.rows_at(steps, self._rows)
        if names:
            samples[:, self._integrals] = integrals

    def note_step(self, state: Array, t: float, signal: Array) -> None:
        """At the end of a step that is no tick."""
        integrals = self._integrals_of(state, t) if self._model.problem.integral_names else ()
        (sample,) = self._new_samples(1)
        sample[:_VALUES] = t, -1
        sample[self._own_columns] = state[self._rows]
        sample[self._integrals] = integrals
        sample[self._integrals.stop :] = signal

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
