"""A measured quantity over time, for a problem's compiled methods."""

import os
from collections.abc import Callable
from contextvars import ContextVar
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion
from .data_files import as_field, holds_arrays, real_values, refuse_non_finite, split_place
from .netcdf import is_labelled
from .series_file import read_series

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
#: While this is set, each call of a series in plain Python is added to it, with its argument.
CALLS: ContextVar[list[tuple["Series", float]] | None] = ContextVar("calls", default=None)


def _as_datetime64(moment: Any) -> Any:
    """In UTC, if it has a time zone."""
    moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    if isinstance(moment, datetime) and moment.tzinfo:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(moment, "us")


def _as_date(moment: Any, calendar: str | None) -> Any:
    if not calendar:
        return _as_datetime64(moment)
    import cftime

    return cftime.num2date(0, f"days since {moment}", calendar)


def _in_run_time(times: Any, start: Any, unit: str | None, title: str) -> Array:
    array = np.asanyarray(times)
    first = array.flat[0] if array.size else None
    is_duration = isinstance(first, np.timedelta64 | timedelta)
    calendar = getattr(first, "calendar", None)
    if not (is_duration or calendar or isinstance(first, np.datetime64 | date)):
        if start is not None or unit is not None:
            raise InputError(f"{title} has numbers for its times, and `start` and `unit` are for dates.")
        return real_values(array, title)
    if unit not in _SECONDS:
        raise InputError(
            f"{title} has {'durations' if is_duration else 'dates'} for its times, and a run's time is a number. Give "
            f'the run\'s unit, such as unit="h". {suggestion(str(unit), _SECONDS)}'
        )
    if not is_duration:
        try:
            if not calendar:
                array = np.array([_as_datetime64(moment) for moment in array])
            array = array - (array[0] if start is None else _as_date(start, calendar))
        except (ValueError, TypeError) as error:
            raise InputError(f"{title} needs dates such as 2024-03-01 14:30, also for `start`: {error}") from None
    return np.asarray(array.astype("timedelta64[us]") / np.timedelta64(1, "s") / _SECONDS[unit])


class Series:
    """``series(t)`` is linear between the `values` at ascending `times`, and keeps the first and the last beyond them.

    A time that stands twice is a step. A problem's compiled methods can call a series that is an attribute or a global.

    Args:
        times, values: flat arrays of one length, two or more.
        title: what errors call it.
        unit: for times that are dates or durations, the unit of the run's time: "ms", "s", "min", "h" or "d".
        start: the date at which the run's time is 0; by default the first.

    >>> float(Series([0.0, 2.0], [10.0, 20.0])(0.5))
    12.5
    >>> Series([0, 1, 1, 2], [5, 5, 8, 8])([0.9, 1.0]).tolist()
    [5.0, 8.0]
    """

    def __init__(
        self, times: Any, values: Any, title: str = "The series", *, unit: str | None = None, start: Any = None
    ) -> None:
        self.times = _in_run_time(times, start, unit, title).copy()
        self.values = (as_field(values, title).read(()) if is_labelled(values) else real_values(values, title)).copy()
        self.title = title
        if self.times.ndim != 1 or self.times.shape != self.values.shape or self.times.size < 2:
            shapes = f"{self.times.shape} and {self.values.shape}"
            raise InputError(f"{title} needs two or more times and as many values; it has the shapes {shapes}.")
        refuse_non_finite(np.column_stack([self.times, self.values]), title)
        if (back := np.flatnonzero(np.diff(self.times) < 0)).size:
            earlier, later = self.times[back[0] : back[0] + 2]
            raise InputError(f"{title} needs ascending times, and {later:g} follows {earlier:g}.")
        if (thrice := self.times[2:][self.times[2:] == self.times[:-2]]).size:
            raise InputError(f"{title} has the time {thrice[0]:g} three times. A step lists it twice.")

    @classmethod
    def load(cls, file: str | os.PathLike[str], *, unit: str | None = None, start: Any = None) -> "Series":
        """From a table with a column of times and one of values, or ``FILE.csv:COLUMN`` if it has more; from two
        columns in ``FILE.npy`` or ``FILE.h5:/DATASET``; or from ``FILE.nc:VARIABLE`` with its coordinate.
        """
        path = split_place(file)[0]
        holds_arrays(path)  # it names a file that cannot be read
        status = path.stat()
        times, values = read_series(os.fspath(file), (path.resolve(), status.st_mtime_ns, status.st_size))
        return cls(times, values, os.fspath(file), unit=unit, start=start)

    def __call__(self, t: Any) -> Any:
        if (calls := CALLS.get()) is not None and np.ndim(t) == 0:
            calls.append((self, float(t)))
        return np.interp(t, self.times, self.values)


def as_function(series: Series) -> Callable[[float], float]:
    """For numba, whose own interpolation would allocate arrays at every call."""
    times = series.times
    values = series.values

    def at(t: float) -> float:
        low = 0
        high = times.size - 1
        if t < times[low] or t >= times[high]:
            return float(values[low if t < times[low] else high])
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if times[middle] <= t else (low, middle)
        return float(values[low] + (t - times[low]) / (times[high] - times[low]) * (values[high] - values[low]))

    return at
