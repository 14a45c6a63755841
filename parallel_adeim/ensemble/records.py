"""The followers' probes and integrals at every record."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, between
from .lifting import Lifted, Lifting
from .members import Members
from .outputs import FIELDS
from .runner import Records
from .schedule import Schedule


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


class Recorder:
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
