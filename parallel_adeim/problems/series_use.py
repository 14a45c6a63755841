"""The series that a problem calls with the time, and what of them a run would miss."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.arrays import Array
from .base import Problem, defines
from .series import CALLS, Series
from .trials import ghost_uses

#: Shares of the run at which the methods are tried. Three show whether an argument is linear in t.
_TRIED = np.array([0.113, 0.547, 0.971])
#: A point that lies within this share of its series' range from the line through the ticks shows nothing new.
_VISIBLE = 1e-3
#: Fixed steps may miss this share of a series' integral.
_MISSED = 1e-2


class _Ones:
    def __getitem__(self, _: Any) -> float:
        return 1.0


def _calls(problem: Problem, t: float) -> list[tuple[Series, float]]:
    """In the middle of the domain and at its walls, where all values are 1."""
    x = tuple(sum(ends) / 2 for ends in problem.domain)
    h = tuple((high - low) / count for (low, high), count in zip(problem.domain, problem.grid, strict=True))
    q = (1.0,) * (len(problem.variables) + len(problem.data_names))
    uses: list[tuple[Any, ...]] = [("rhs", _Ones(), x, h)] + [("flux", _Ones(), axis, x, h) for axis in range(len(x))]
    uses += [(method, q, *where, x) for method, where in ghost_uses(problem)]
    token = CALLS.set(calls := list[tuple[Series, float]]())
    for method, *arguments in uses:
        with suppress(Exception), np.errstate(all="ignore"):  # such a state may be out of its range
            if defines(problem, method):
                getattr(problem, method)(*arguments, t)
    CALLS.reset(token)
    return calls


def over_time(problem: Problem, held: Sequence[Series]) -> list[Series]:
    """Those `held` by its compiled code that it calls with a·t + b, with the run's times in place of their own.

    One that no trial calls is taken to be called with t.
    """
    times = _TRIED * problem.end_time
    trials = [_calls(problem, t) for t in times.tolist()] if held else []
    found = []
    for series in held:
        arguments = [[argument for called, argument in calls if called is series] for calls in trials]
        for own in dict.fromkeys(zip(*arguments, strict=False)) if any(arguments) else [times]:
            first, second = np.diff(own) / np.diff(times)
            if first > 0 and np.isclose(first, second, rtol=1e-3, atol=0):
                found.append(Series((series.times - own[0]) / first + times[0], series.values, series.title))
    return found


def _through_ticks(series: Series, tick: float) -> Array:
    """At its own times, the line through its values at the multiples of `tick` around each."""
    before = np.floor(series.times / tick) * tick
    share = (series.times - before) / tick
    return np.asarray((1 - share) * series(before) + share * series(before + tick))


def break_times(timed: Sequence[Series], tick: float) -> Array:
    """The listed times that lie closer together than `tick`, around values that the ticks alone would not show."""
    found = [np.zeros(0)]
    for series in timed:
        is_close = np.convolve(np.diff(series.times) < tick, [1, 1]) > 0
        is_hidden = np.abs(series.values - _through_ticks(series, tick)) > _VISIBLE * np.ptp(series.values)
        found.append(series.times[is_close & (np.convolve(is_hidden, [1, 1, 1])[1:-1] > 0)])
    return np.unique(np.concatenate(found))


def outside_the_run(timed: Sequence[Series], end: float) -> list[str]:
    return [
        f"{series.title} runs from t = {series.times[0]:.10g} to {series.times[-1]:.10g}, and the run from 0 to "
        f"{end:.6g}. So the run sees only its {'first' if series.times[0] > 0 else 'last'} value. Check its unit and "
        "its origin."
        for series in timed
        if series.times[0] >= end or series.times[-1] <= 0
    ]


def _integrals(times: Array, values: Array) -> Array:
    return np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2)


def missed_by_steps(timed: Sequence[Series], dt: float, end: float) -> list[str]:
    """For steps of a fixed length, which see a series only at their own times."""
    found = []
    for series in timed:
        listed = series.times[(series.times > 0) & (series.times < end)]
        gaps = np.diff(listed)
        if not ((gaps > 0) & (gaps < dt)).any():
            continue
        ticks = np.unique([np.floor(listed / dt), np.floor(listed / dt) + 1]) * dt
        times = np.unique(np.r_[0, np.nextafter(listed, 0), listed, ticks, end])
        values = series(times)
        seen = _through_ticks(Series(times, values), dt)
        changes = _integrals(times, np.abs(values - values[np.argmax(np.diff(times))]))[-1]
        if (missed := np.abs(_integrals(times, values - seen)).max()) > _MISSED * changes:
            found.append(
                f"{series.title} changes within a time step of {dt:.4g}, and the steps miss about "
                f"{missed / changes:.0%} of what it adds. Use --tolerance, whose steps end at its times, or "
                f"--dt {gaps[gaps > 0].min():.2g}."
            )
    return found
