"""A measured quantity over time for a problem's compiled methods, and its files."""

import os
import re
from collections.abc import Callable
from contextvars import ContextVar
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion
from ..core.parsing import convert
from ..core.sheet import Sheet, is_date, is_value, read_sheet
from .data_files import as_field, holds_arrays, real_values, refuse_non_finite, split_place, stored_field
from .netcdf import is_labelled

_UNIT = r"\s*([(\[/].*)?|[\s_](in )?(s|ms|sec\w*|min\w*|h|hrs?|hours?|d|days?|yrs?|years?|utc)"
#: Titles of the times, the surest first. A capital T is as often a temperature.
_TIMES = [
    re.compile(rf"({words})({_UNIT})")
    for words in (
        r"(?i:((elapsed|sim\w*|model|date)[\s_]?)?time(stamp|s)?|zeit|temps|tiempo|tempo)",
        r"t|(?i:date|datum|elapsed|seconds?|minutes?|hours?|days?|years?)",
    )
]
#: Titles that programs give to the numbers of their rows.
_INDEX = re.compile(r"(?i)|index|unnamed: 0|id|row|step|no\.?|nr\.?|#")
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
#: While this is set, each call of a series in plain Python is added to it, with its argument.
CALLS: ContextVar[list[tuple["Series", float]] | None] = ContextVar("calls", default=None)


def _is_time(title: str) -> bool:
    return any(pattern.fullmatch(title) for pattern in _TIMES)


def _columns(sheet: Sheet, wanted: str | None) -> tuple[int, int]:
    """Those of the times and of the values. Without a known title the times come first."""
    titles = sheet.header.cells
    columns = [n for n in range(len(titles)) if _is_time(titles[n]) or any(map(is_value, sheet.column(n)))]
    if len(columns) > 2 and any(titles) and _INDEX.fullmatch(titles[columns[0]]):
        del columns[0]
    if len(columns) < 2:
        raise InputError(f"{sheet.path} needs a column of times and one of values, with two or more times.")
    ranked = [n for pattern in _TIMES for n in columns if pattern.fullmatch(titles[n])]
    numeric = [n for n in ranked if not is_date(sheet.rows[0].cells[n])]
    time = (numeric or ranked or columns)[0]
    others = {sheet.title(n): n for n in columns if n != time and not is_date(sheet.rows[0].cells[n])}
    alike = [title for title in others if title.casefold() == (wanted or "").casefold()]
    wanted = alike[0] if len(alike) == 1 else wanted
    if wanted and wanted not in others:
        raise InputError(f"{sheet.path} has no column {wanted}. {suggestion(wanted, others)}")
    if not wanted and len(others) != 1:
        choices = ", ".join(map(repr, others)) or "none"
        raise InputError(f"{sheet.path} needs one column of values, and has {choices}. Name one as FILE:COLUMN.")
    return time, others[wanted] if wanted else next(iter(others.values()))


def _dates(sheet: Sheet, column: int) -> Array:
    """Where the year comes last, the whole column must show whether the day comes first. With points it does."""
    import pandas

    cells = pandas.Series(sheet.column(column)).str.replace(r"(GMT|UTC)(?=[-+])", "", regex=True)
    first = cells.str.extract(r"^(\d\d?)[-/.] ?\d")[0].astype(float)
    readings = []
    for is_day_first in (False,) if first.isna().all() else (True,) if "." in cells[0][:3] else (True, False):
        dates = pandas.to_datetime(cells, "coerce", is_day_first, utc=True, format="mixed")
        is_swapped = first.notna() & (first != (dates.dt.day if is_day_first else dates.dt.month))
        readings.append(dates.mask(is_swapped | ~cells.str.contains(r"\d{4}")).dt.tz_localize(None).to_numpy())
    best = min(readings, key=lambda dates: np.isnat(dates).sum())
    is_doubtful = np.any([dates != best for dates in readings if not np.isnat(dates).any()], axis=0)
    for n in np.flatnonzero(np.isnat(best) | is_doubtful):
        cause = f"{sheet.title(column)} is {cells[n]!r}. Write times as numbers, or as dates like 2024-03-01 14:30."
        raise sheet.error(sheet.rows[n], cause)
    return np.asarray(best)


def _from_table(sheet: Sheet, wanted: str | None) -> tuple[Array, Array]:
    if not sheet.rows:
        raise InputError(f"{sheet.path} needs two or more times, and has none.")
    columns = _columns(sheet, wanted)
    cells = sheet.with_decimal_points(columns)

    def numbers(which: int) -> Array:
        places = (f"{sheet.path}, row {row.number}: {sheet.title(columns[which])}" for row in sheet.rows)
        return np.array([convert(place, own[which], float) for place, own in zip(places, cells, strict=True)])

    times = _dates(sheet, columns[0]) if is_date(cells[0][0]) else numbers(0)
    for n in np.flatnonzero(times[1:] < times[:-1]) + 1:
        raise sheet.error(
            sheet.rows[n], f"a series needs ascending times, and {cells[n][0]} follows {cells[n - 1][0]}."
        )
    return times, numbers(1)


@lru_cache(16)
def read_series(place: str, _: object) -> tuple[Array, Array]:
    """The second argument tells a changed file from the one that was read."""
    path, wanted = split_place(place)
    if not holds_arrays(path):
        return _from_table(read_sheet(path, _is_time), wanted)
    with stored_field(place, "series") as field:
        kept = [dimension for dimension, length in zip(field.dimensions, field.shape, strict=True) if length > 1]
        if len(kept) == 1 and kept[0].positions is not None:
            return kept[0].positions, field.read(()).ravel()
        if len(kept) > 1 and any(each.positions is not None or each.axis is not None for each in kept):
            raise InputError(
                f"{place} has the dimensions {field.names} and the shape {field.shape}. Choose one station with "
                "xarray's `sel`, and give its times and values to `Series`."
            )
        if len(field.shape) != 2 or field.shape[1] != 2:
            raise InputError(f"{place} has the shape {field.shape}; a series needs a row (time, value) for each time.")
        times, values = np.transpose(field.read(()))
        return times, values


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
