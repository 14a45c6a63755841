"""Find what a right-hand side does in time by itself, before a long step jumps over it.

Steps end at the model's `break_times`. Between those, f is evaluated at every tick with the state held fixed, and each
variable is projected on two fixed random directions. A stretch is *smooth* if a polynomial of low degree follows
those projections, and else *rough*.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array, parts
from ...core.collective import agreed
from ...linalg.rows import Rows, summed
from ...model.base import Model
from ..measure import by_system

#: One above the order of the best scheme, so that smooth is never the stricter demand on a smooth source.
_DEGREE = 5
#: The fewest intervals in a stretch, which leave the fit three points to miss.
_FEWEST = _DEGREE + 3
#: The most ticks in one scan, which bounds its memory and how far its state is out of date.
_MOST_TICKS = 1024
#: A projection is known to this share of its size.
_ROUND_OFF = 1e-12
#: The share of the error budget for what a smooth stretch hides. The rest is for the steps' own errors.
_HIDDEN_SHARE = 0.1
#: The shortest stretch is smooth if the polynomial misses less than this share of f's change. At a kink it misses more.
_RESOLVED = 0.01
#: A polynomial follows a jump to within about a third of its height.
_JUMP_OVER_MISFIT = 3
#: Steps end so many spacings of the doubles before a break, so that no stage's rounded time lies beyond the switch.
_BEFORE_BREAK = 8


class Stretch(NamedTuple):
    """Steps cover it up to `end`, and the next one begins at `resume`."""

    end: float
    resume: float
    is_rough: bool = False


@lru_cache
def _polynomials(points: int) -> Array:
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, points), _DEGREE))[0]


def _misfit(projections: Array) -> Array:
    """For each variable, about the largest norm of what the polynomial leaves of f."""
    polynomials = _polynomials(len(projections))
    change = (projections - projections[0]).reshape(len(projections), -1)
    left = (change - polynomials @ (polynomials.T @ change)).reshape(projections.shape)
    misfit = np.linalg.norm(left, axis=2).max(axis=0)
    return np.where(misfit > _ROUND_OFF * np.abs(projections).max(axis=(0, 2)), misfit, 0.0)


def _variation(projections: Array) -> Array:
    """For each variable, about the largest norm of f's change."""
    variation: Array = np.linalg.norm(projections - projections[0], axis=2).max(axis=0)
    return variation


def _lasting(projections: Array) -> Array:
    """For each variable, the largest change of f that two scanned times show. At one alone it may be very brief."""
    changes = np.linalg.norm(projections - np.median(projections, axis=0), axis=2)
    second: Array = np.partition(changes, -2, axis=0)[-2]
    return second


def _divide(projections: Array, allowed: Array) -> list[tuple[int, bool]]:
    """Halve them until each part is smooth or as short as it can be. Returns its intervals, and whether it is rough."""
    intervals = len(projections) - 1
    misfit = _misfit(projections)
    if not (misfit > allowed).any():
        return [(intervals, False)]
    if intervals < 2 * _FEWEST:
        return [(intervals, bool((misfit > np.maximum(allowed, _RESOLVED * _variation(projections))).any()))]
    middle = intervals // 2
    return _divide(projections[: middle + 1], allowed) + _divide(projections[middle:], allowed)


class Sources:
    """The stretches ahead of a run. A scan costs one evaluation a `tick`. All methods are collective."""

    def __init__(self, model: Model, tick: float) -> None:
        self._model = model
        self._tick = tick
        self._scans = model.event_time <= tick
        #: The longest step, where that takes the place of the scan.
        self.longest_step = math.inf if self._scans else model.event_time
        self.breaks = np.zeros(0)
        self.ahead: list[Stretch] = []
        #: The model's rows at the last scan, and two directions on those.
        self._rows: Rows | None = None
        self._directions = np.zeros(0)

    def reset(self, end_time: float) -> None:
        self.breaks = self._model.break_times(self._tick, end_time)
        self.ahead = []

    def _projections(self, state: Array, t: float, end: float, intervals: int) -> Array:
        """Shaped (times, systems, 2, variables)."""
        model = self._model
        found = np.empty((intervals + 1, model.systems, 2, model.rows.variables))
        if self._rows is not model.rows:
            self._rows = model.rows
            cells = [by_system(model, model.rows.noise(seed))[:, :, 0] for seed in (5, 6)]
            # Scaled so that the two projections of a vector have, on average, its norm.
            self._directions = math.sqrt(1.5) * np.stack(cells, axis=1)
        rate = model.vector()
        for time, out in zip(np.linspace(t, end, intervals + 1).tolist(), found, strict=True):
            model.combine_rhs(state, time, rate, 1.0)
            np.matmul(self._directions, by_system(model, rate), out=out)
        return np.nan_to_num(summed(model.comm, found), posinf=0, neginf=0)

    def look_ahead(
        self, state: Array, t: float, end: float, allowed: float, sizes: Array, soon: float
    ) -> Array | float:
        """Fill `ahead` from `t` towards `end`. Returns what the sources there add to each variable in the time `soon`.

        A smooth stretch hides no rate of change above `allowed`, relative to that or to the variable's size.
        """
        resume = end
        if (later := self.breaks[self.breaks.searchsorted(t, "right") :][:1]).size:
            before = float(later[0]) - _BEFORE_BREAK * math.ulp(later[0])
            if before < end:
                resume = min(float(later[0]), end)
                end = max(before, t)
        if not self._scans or end == t:
            self.ahead = [Stretch(end, resume)]
            return 0.0
        if (scans := parts(end - t, _MOST_TICKS * self._tick)) > 1:
            end = resume = t + (end - t) / scans
        intervals = max(parts(end - t, self._tick), _FEWEST)
        projections = self._projections(state, t, end, intervals)
        expected = min(soon, (end - t) / intervals) * agreed(self._model.comm, lambda: _lasting(projections))
        hidden = _HIDDEN_SHARE * allowed * np.maximum(sizes, expected)
        counts, are_rough = zip(*agreed(self._model.comm, lambda: _divide(projections, hidden)), strict=True)
        ends = (t + (end - t) * np.cumsum(counts[:-1]) / intervals).tolist()
        self.ahead = list(map(Stretch, [*ends, end], [*ends, resume], are_rough))
        return expected

    def hidden_error(self, state: Array, t: float, h: float) -> Array:
        """About what a step loses to a jump or kink inside it. Its halves may lose the same, and so not show it."""
        projections = self._projections(state, t, t + h, _FEWEST)
        return _JUMP_OVER_MISFIT * h * agreed(self._model.comm, lambda: _misfit(projections))

    def saved(self) -> list[Any]:
        return [list(stretch) for stretch in self.ahead]

    def restore(self, saved: list[Any]) -> None:
        self.ahead = [Stretch(*stretch) for stretch in saved]
