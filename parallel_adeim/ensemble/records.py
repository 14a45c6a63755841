"""The followers' probes and integrals at every record, and the absolute error of each output.

That error has three parts. The witnesses show what a fit misses, some followers what their storage loses, and the
references what the time steps of the full runs miss. Followers inherit the last from their leaders.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Comm, between
from .fit import Test
from .lifting import Lifted, Lifting
from .members import Members
from .outputs import FIELDS, largest_differences, outputs_of
from .runner import Records
from .schedule import Schedule
from .surrogate import Surrogate

#: On our studies, all members' worst error is at most so many times the measured one for 19 outputs in 20.
MARGIN = 3.5
#: There may be a single reference, which says less than eight witnesses. With n, their errors count 1 + this / n times.
_FEW_REFERENCES = 1.5
#: The most followers, and the most full runs, whose records are compared. So few keep the fits' basis small.
SAMPLED = 64


class Linear(NamedTuple):
    """A `Lifting` at a few points: its features and sizes, and the values for a unit of each feature."""

    features: Array
    sizes: Array
    units: Array

    @classmethod
    def of(cls, lifting: Lifting, leaders: Array, points: Array) -> "Linear":
        units = Lifted(lifting, np.eye(lifting.features.shape[1])).at(leaders, points)
        return cls(lifting.features, lifting.sizes, units)

    def values(self, members: Array) -> Array:
        return np.tensordot(self.features[members] * self.sizes[members, None], self.units, 1)


class RecordAssembler:
    """A probe's series has a fit of its own, and is then shifted linearly between the frames to agree with them.

    Where the members' probes lie in different cells, it stands alone.
    """

    def __init__(self, members: Members, schedule: Schedule) -> None:
        """Collective."""
        self._members = members
        self._extras = members.probe_extras
        self._has_frames = not members.probes_move
        self._frame_records = schedule.records.searchsorted(schedule.frames)
        self._between = between(schedule.frames, schedule.records)

    def assembled(self, numbers: Array, quantities: Sequence[Array]) -> dict[str, Array]:
        """These members' records, from their values of each frame at the probes, and then of each series."""
        count = len(self._frame_records)
        at_frames = self._members.fields(numbers, np.stack(quantities[:count], axis=1).swapaxes(2, 3), self._extras)
        frames, weights = self._between
        found = {}
        for path, values in zip(self._members.series, quantities[count:], strict=True):
            found[path] = series = values.transpose(2, 0, 1).copy()
            if (name := path.removeprefix(FIELDS)) in at_frames and self._has_frames:
                shifts = at_frames[name] - series[self._frame_records]
                series[:-2] += np.einsum("rsmp,rs->rmp", shifts[frames], weights)
            if name in self._members.model.problem.nonnegative:
                np.maximum(series, 0, out=series)
        return found

    def records(self, numbers: Array, quantities: Sequence[Linear]) -> tuple[Records, Array]:
        """Also those of these members whose records are not physical."""
        values = self.assembled(numbers, [quantity.values(numbers) for quantity in quantities])
        is_physical = np.ones(len(numbers), bool)
        for path, series in values.items():
            least = 0 if path.removeprefix(FIELDS) in self._members.model.problem.positive else -np.inf
            is_physical &= (series > least).all(axis=(0, 2))
        return Records(0, numbers, values), numbers[~is_physical]


def fit_errors(
    surrogate: Surrogate,
    tests: Sequence[Test],
    recorder: RecordAssembler,
    sample: Array,
    stored: Mapping[str, Array],
    time: Array,
    comm: Comm,
) -> list[dict[str, float]]:
    """Of the witnesses, and of the `sample` of followers whose records are `stored`. Collective."""
    witnesses = surrogate.leaders[-len(tests[0].errors) :]
    found = {}
    for number in range(comm.rank, len(tests), comm.size):
        fit = tests[number].fit
        quantity = surrogate.quantity(number).among(sample)
        there = quantity.at(*surrogate.known(number, at_probes=True))
        own = there.values[-len(witnesses) :].astype(float)
        missed = quantity.left_out_errors(fit, len(witnesses), there)
        followers = len(quantity.leaders) + np.arange(len(sample))
        found[number] = own, own - missed, quantity.predicted(fit, followers, there)
    for theirs in comm.allgather(found):
        found = found | theirs
    true, left_out, unstored = zip(*(found[number] for number in sorted(found)), strict=True)
    return [
        largest_differences(time, recorder.assembled(witnesses, left_out), recorder.assembled(witnesses, true)),
        largest_differences(time, recorder.assembled(sample, unstored), stored),
    ]


def time_errors(
    runs: Mapping[str, Array], references: Mapping[str, Array], time: Array, relative: float
) -> dict[str, float]:
    """From the records of some full runs. Where no reference has any, it is the state's `relative` error."""
    outputs = outputs_of(time, runs)
    count = np.isfinite(next(iter(references.values()))[-3, :, 0]).sum()
    factor = 1 + _FEW_REFERENCES / max(count, 1)
    errors = {}
    for name, difference in largest_differences(time, runs, references).items():
        size = float(np.fmax.reduce(np.abs(outputs[name]), initial=np.nan))
        errors[name] = factor * difference if math.isfinite(difference) else relative * size
    return errors


def stated_errors(parts: Sequence[Mapping[str, float]]) -> dict[str, float | None]:
    """None where a part is not known."""
    totals = {name: MARGIN * sum(part[name] for part in parts) for name in parts[0]}
    return {name: total if math.isfinite(total) else None for name, total in totals.items()}
