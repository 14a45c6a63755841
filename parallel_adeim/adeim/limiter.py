"""Hold the reduced solve against what is known of the next state.

The solve sees f on a few rows. Where f is stiff, a little roughness in the basis makes that estimate so noisy that
the solve adds more roughness. The error then grows severalfold a step, inside the basis, where no indicator sees it.

The yardstick is the *third difference* τ: how far the last refresh's sample lay from the parabola through the three
states before it. The implicit model and a predictor of its order differ by a known share of τ, their *mismatch*.
"""

import math
from typing import Any

from ..core.arrays import TINY, Array
from ..core.checkpoint import Keys
from ..kernels.objects import compilable
from ..linalg.small import mix, norm
from .reduced_model import extrapolated
from .subspace import Subspace

#: On the mismatch, which is that of a linear f. At three times this margin, noise feeds on itself.
_MARGIN = 1.4
#: The third differences by which a state between refreshes may leave that parabola: τ changes from step to step.
_BETWEEN_REFRESHES = 2.0
_KEYS = Keys(gap="gap", third_difference="_third_difference", follows_refresh="_follows_refresh")


@compilable
class Limiter:
    #: If it is not on, it only measures.
    is_on: bool
    mismatch: float
    #: Over the state's norm: how much further than the mismatch the solve last ended from a refresh's sample, or if
    #: that is more, how far it has been held back since. It may have been right, as when a source comes on.
    gap: float
    _third_difference: float
    _follows_refresh: bool

    def __init__(self, is_on: bool) -> None:
        self.is_on = is_on
        self.mismatch = 0.0
        self.reset()

    def reset(self) -> None:
        """Set no limit before the next refresh."""
        self.gap = 0.0
        self._third_difference = math.inf
        self._follows_refresh = False

    def note_refresh(self, inside: Array, outside: float, history: Array) -> None:
        """Its sample has these coefficients, and this norm outside the basis."""
        away = norm(mix(1.0, inside, -1.0, extrapolated(history)))
        self._third_difference = math.sqrt(away * away + outside * outside)
        self._follows_refresh = True

    def limited(self, solved: Array, space: Subspace, history: Array) -> Array:
        """The coefficients of the next state: the `solved` ones, or the nearest that are plausible."""
        follows_refresh = self._follows_refresh
        self._follows_refresh = False
        expected = space.split_newest()[0] if follows_refresh else extrapolated(history)
        allowed = self._third_difference * (_MARGIN * self.mismatch if follows_refresh else _BETWEEN_REFRESHES)
        away = mix(1.0, solved, -1.0, expected)
        distance = norm(away)
        if follows_refresh:
            self.gap = max(distance - self.mismatch * self._third_difference, 0.0) / max(norm(solved), TINY)
        if not (self.is_on and distance > allowed):
            return solved
        self.gap = max(self.gap, (distance - allowed) / max(norm(solved), TINY))
        limited: Array = mix(1.0, expected, allowed / distance, away)
        return limited

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self)

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
