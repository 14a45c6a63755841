"""Keep the reduced solve to what is known of the next state.

The solve sees f on a few rows, so its result is noisy and does not conserve. But the predictor's error is known to be a
share of the *third difference* τ: the sample less the parabola through the last three states. So the solve may move the
state from the sample by up to that share of τ, which conserves as those states do. In any other direction it may spend
a little of the error budget.
"""

import numpy as np

from ..core.arrays import TINY, Array
from ..kernels.objects import compilable
from ..linalg.small import dot, mix, norm
from .reduced_model import extrapolated

#: A move enters the next third differences eight times over, so noise above this share of τ would feed on itself.
_OF_THIRD_DIFFERENCE = 0.1


@compilable
class Limiter:
    #: That share. If it is infinite, nothing is limited.
    mismatch: float
    #: One number: how far the solve may go in other directions.
    radius: Array
    #: The coefficients of τ in the latest step.
    third_difference: Array
    #: The furthest that it has tried to go since the last refresh.
    gap: float

    def __init__(self, size: int) -> None:
        self.third_difference = np.zeros(size)
        self.mismatch = np.inf
        self.radius = np.zeros(1)
        self.gap = 0.0

    def limited(self, solved: Array, sample: Array, history: Array) -> Array:
        """The coefficients of the next state: the `solved` ones, or the nearest that are allowed."""
        self.third_difference = third = mix(1.0, sample, -1.0, extrapolated(history))
        if self.mismatch == np.inf:
            return solved
        away = mix(1.0, solved, -1.0, sample)
        share = min(max(dot(away, third) / max(dot(third, third), TINY), 0.0), self.mismatch)
        rest = mix(1.0, away, -share, third)
        distance = norm(rest)
        self.gap = max(self.gap, distance)
        radius = min(self.radius[0], _OF_THIRD_DIFFERENCE * norm(third))
        if not distance > radius:
            return solved
        limited: Array = mix(1.0, solved, radius / distance - 1, rest)
        return limited
