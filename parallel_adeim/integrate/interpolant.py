"""The states within a step."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array


class Interpolant(NamedTuple):
    """Hermite's cubic from the time `t` to `t + h`. Each slope is the rate of change times h."""

    t: float
    h: float
    old: Array
    new: Array
    old_slope: Array
    new_slope: Array

    @classmethod
    def constant(cls, state: Array) -> "Interpolant":
        no_slope = np.broadcast_to(0.0, state.shape)
        return cls(0.0, 1.0, state, state, no_slope, no_slope)

    def at(self, times: Array, rows: Array | slice = slice(None)) -> Array:
        """Some local rows, shaped (times, rows)."""
        share = ((times - self.t) / self.h)[:, np.newaxis]
        rest = 1 - share
        old = self.old[rows]
        values: Array = (self.new[rows] - old) * (share * share * (1 + 2 * rest))
        values += self.old_slope[rows] * (share * rest * rest)
        values -= self.new_slope[rows] * (share * share * rest)
        values += old
        return values
