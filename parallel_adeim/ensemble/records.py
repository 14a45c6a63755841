"""The followers' probes and integrals at every record."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from .lifting import Lifted, Lifting, between
from .members import Members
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
    """A probe's series has a fit of its own, and is then shifted linearly between the frames to agree with them."""

    def __init__(
        self,
        members: Members,
        schedule: Schedule,
        frames: Sequence[Linear],
        series: Mapping[str, Linear],
        extras: Array,
    ) -> None:
        """`frames` are at the probes, whose cells have these `extras`."""
        self._members = members
        self._frames = frames
        self._series = series
        self._extras = extras
        self._frame_records = schedule.records.searchsorted(schedule.frames)
        self._between = between(schedule.frames, schedule.records)

    def records(self, numbers: Array) -> tuple[Records, Array]:
        """Also those of these members whose records are not physical."""
        states = np.stack([frame.values(numbers) for frame in self._frames], axis=1).swapaxes(2, 3)
        at_frames = self._members.fields(numbers, states, self._extras)
        frames, weights = self._between
        values = {}
        is_physical = np.ones(len(numbers), bool)
        for path, linear in self._series.items():
            values[path] = series = linear.values(numbers).transpose(2, 0, 1).copy()
            if (name := path.removeprefix("probes/fields/")) in at_frames:
                series += np.einsum("rsmp,rs->rmp", (at_frames[name] - series[self._frame_records])[frames], weights)
            least = 0 if name in self._members.model.problem.positive else -np.inf
            is_physical &= (series > least).all(axis=(0, 2))
        return Records(0, numbers, values), numbers[~is_physical]
