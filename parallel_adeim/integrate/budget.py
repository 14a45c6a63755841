"""How much error a step may add."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array

#: The error that an ensemble is held to by default, and above which a run with fixed steps warns.
DEFAULT_TOLERANCE = 1e-2
#: The sum of the steps' own errors is no bound. A run that has nothing better warns at so many times its tolerance.
WARNING_FACTOR = 3
#: The share of the run from which on time is counted in decades. Faster transients share one allowance.
_EARLY = 1e-4
#: −ln of that, written out so that it has the same bits on every rank.
_LOG_SPAN = 9.21
#: The error of a step over a jump shrinks no faster than the step. So any step may add this share of the tolerance.
_ANY_STEP = 1e-6
#: An error that the model damps counts for so many of its decay times.
_DECAY_TIMES = 100
#: This share of it counts for ever: a part of any error at a front is a shift, which never decays.
_FOR_EVER = 0.1
#: Conservation puts a front back in its place, so there both are this many times less.
_CONSERVED = 3


@dataclass
class ErrorBudget:
    """Shares the tolerance out over the run: once evenly, and once evenly in log time for early transients.

    Steps aim below their allowance and local errors partly cancel, so the sum stays near the tolerance.
    """

    tolerance: float
    end_time: float
    #: Whether some of it may go to single precision.
    may_round: bool = False

    def rate(self, t: float) -> float:
        """The relative error that a unit of time at `t` may add."""
        early = _EARLY * self.end_time
        return self.tolerance * (1 / self.end_time + 1 / ((t + early) * _LOG_SPAN))

    def allowed(self, t: float, h: float) -> float:
        """`rate` for a step of length `h`."""
        return max(self.rate(t), _ANY_STEP * self.tolerance / h)

    def lasting_share(self, damping: Array, is_conserved: bool) -> Array:
        """The share of a local error that is counted, if the model damps it at this rate."""
        less = _CONSERVED if is_conserved else 1
        decay_times = less * np.maximum(damping, 0.0) * self.end_time
        return np.maximum(1 / (1 + decay_times / _DECAY_TIMES), _FOR_EVER / less)
