"""The followers' coefficients at the last three times, and the backward formula that steps them on."""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array

#: A coefficient below this is round-off.
_NO_PART = 1e-12


def _times(matrix: Array, small: Array) -> Array:
    """A product with the same bits on all processors, which BLAS does not promise."""
    rows = np.flatnonzero(small.any(axis=1))
    return sum((matrix[:, row, None] * small[row] for row in rows), np.zeros_like(matrix))


@dataclass
class History:
    """Only +, −, × and ÷ on single elements are used here, so the copies on all ranks stay the same."""

    #: The newest first. Each array has a row a member and a column a leader.
    times: list[float]
    values: list[Array]
    #: Projects a change of coefficients on the part that leaves the newest states as they are: leaders that start
    #: alike, or one that has just joined, add nothing to the span yet. The past says nothing about that part.
    free: Array
    #: The coefficients at t = 0, or when a leader was last replaced.
    first: Array

    @property
    def now(self) -> Array:
        return self.values[0]

    def at(self, t: float, points: int = 3) -> Array:
        """The polynomial through the newest `points`."""
        times, total = self.times[:points], np.zeros_like(self.now)
        for own, values in zip(times, self.values, strict=False):
            weight = 1.0
            for other in times:
                weight *= 1.0 if other == own else (t - other) / (own - other)
            total += weight * values
        return total

    def stage(self, t: float) -> tuple[Array, float]:
        """Base and weight of c = base + weight · dc/dt at `t`: BDF2, or implicit Euler for the first step."""
        h = t - self.times[0]
        if len(self.times) == 1:
            return self.now, h
        ratio = h / (self.times[0] - self.times[1])
        base = self.now + ratio * ratio / (1 + 2 * ratio) * (self.now - self.values[1])
        return base, h * (1 + ratio) / (1 + 2 * ratio)

    def error_share(self, t: float) -> float:
        """The step's local error, over the distance of its result from `at(t)`."""
        return 0.5 if len(self.times) == 1 else self.stage(t)[1] / (t - self.times[-1] + self.stage(t)[1])

    def push(self, t: float, values: Array) -> None:
        shift = _times(values - self.at(t), self.free)
        self.times, self.values = [t, *self.times[:2]], [values, *(old + shift for old in self.values[:2])]
        self.free = np.zeros_like(self.free)

    def add_leader(self, member: int) -> None:
        own = self.now[member : member + 1]
        self.free = np.block([[self.free, np.zeros((own.size, 1))], [_times(own, self.free) - own, np.ones((1, 1))]])
        self.first, *self.values = (np.pad(values, ((0, 0), (0, 1))) for values in (self.first, *self.values))
        for values in self.values:
            values[member] = 0
            values[member, -1] = 1

    def replace_leader(self, column: int, heir: int) -> None:
        """The member `heir` becomes the last leader, and the one in `column` is written in terms of the others."""
        own = self.now[heir]
        stand_in = (
            np.append(-np.delete(own, column), 1) / own[column] if abs(own[column]) > _NO_PART else np.eye(own.size)[-1]
        )
        self.add_leader(heir)
        self.values = [np.delete(old, column, 1) + old[:, column, None] * stand_in for old in self.values]
        self.first, self.free = self.now.copy(), np.zeros((own.size, own.size))
