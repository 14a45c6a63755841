"""Find what a right-hand side does in time by itself, before a long step jumps over it.

With the state held fixed, f is evaluated at every tick and projected on two fixed random directions. A stretch
is *smooth* if a polynomial of low degree follows that signal. A switch, a kink or a pulse is *rough*.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...core.arrays import Array, parts
from ...core.collective import agreed
from ...linalg.rows import summed
from ...model.base import Model

#: One above the order of the best scheme, so that smooth is never the stricter demand on a smooth source.
_DEGREE = 5
#: The fewest intervals in a stretch, which leave the fit three points to miss.
_FEWEST = _DEGREE + 3
#: The most ticks in one scan, which bounds its memory and how far its state is out of date.
MOST_TICKS = 1024
#: The intervals of a coarse scan of a whole run.
_COARSE = 256
#: A signal is known to this share of its size.
_ROUND_OFF = 1e-12
#: The share of the error budget for what a smooth stretch hides. The rest is for the steps' own errors.
_HIDDEN_SHARE = 0.1
#: A polynomial follows a jump to within about a third of its height.
_JUMP_OVER_MISFIT = 3


@dataclass
class Stretch:
    length: float
    rough: bool = False
    #: About the largest ‖f‖ in the scan that found it.
    largest_rate: float = 0.0


@lru_cache
def _polynomials(points: int) -> Array:
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, points), _DEGREE))[0]


def _misfit(signal: Array) -> float:
    """About the largest norm of what the polynomial leaves of f."""
    polynomials = _polynomials(len(signal))
    change = signal - signal[0]
    misfit = float(np.linalg.norm(change - polynomials @ (polynomials.T @ change), axis=1).max())
    return misfit if misfit > _ROUND_OFF * np.abs(signal).max() else 0.0


def _divide(signal: Array, spacing: float, allowed: float) -> list[Stretch]:
    """Halve the signal until each part is smooth or as short as a stretch can be."""
    intervals = len(signal) - 1
    smooth = _misfit(signal) <= allowed
    if smooth or intervals < 2 * _FEWEST:
        return [Stretch(intervals * spacing, not smooth)]
    middle = intervals // 2
    return _divide(signal[: middle + 1], spacing, allowed) + _divide(signal[middle:], spacing, allowed)


class SourceScan:
    """Costs one evaluation a `tick`. All methods are collective."""

    def __init__(self, model: Model, tick: float) -> None:
        self._model = model
        self.tick = tick
        self._rate = model.vector()
        # Scaled so that the two projections of a vector have, on average, its norm.
        self._directions = math.sqrt(1.5) * np.array([model.rows.noise(5), model.rows.noise(6)])

    def _signal(self, state: Array, t: float, span: float, intervals: int) -> Array:
        signal = np.empty((intervals + 1, 2))
        for point in range(intervals + 1):
            self._model.combine_rhs(state, t + span * point / intervals, self._rate, 1.0)
            signal[point] = self._directions @ self._rate
        return np.nan_to_num(summed(self._model.comm, signal), posinf=0, neginf=0)

    def largest_rate(self, state: Array, t: float, span: float) -> float:
        """About the largest ‖f‖ in a long span, from a coarse scan."""
        signal = self._signal(state, t, span, min(max(math.ceil(span / self.tick), _FEWEST), _COARSE))
        return max(math.hypot(*point) for point in signal)

    def stretches(self, state: Array, t: float, span: float, allowed: float, least_size: float) -> list[Stretch]:
        """Divide a span of up to MOST_TICKS. A smooth stretch hides no rate of change above `allowed`, relative to
        the state's norm or to `least_size`.
        """
        intervals = max(parts(span, self.tick), _FEWEST)
        signal = self._signal(state, t, span, intervals)
        hidden = _HIDDEN_SHARE * allowed * max(self._model.rows.norm(state), least_size)

        def divide() -> list[Stretch]:
            largest = float(np.linalg.norm(signal, axis=1).max())
            return [Stretch(part.length, part.rough, largest) for part in _divide(signal, span / intervals, hidden)]

        return agreed(self._model.comm, divide)

    def hidden_error(self, state: Array, t: float, h: float) -> float:
        """About what a step loses to a jump or kink inside it. Its halves may lose the same, and so not show it."""
        signal = self._signal(state, t, h, _FEWEST)
        return _JUMP_OVER_MISFIT * h * agreed(self._model.comm, lambda: _misfit(signal))
