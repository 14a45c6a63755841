"""The times and values of a series, from a table, a pair of columns in an array, or a netCDF variable."""

import re
from functools import lru_cache

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion
from ..core.parsing import convert
from ..core.sheet import Sheet, is_date, is_value, read_sheet
from .data_files import holds_arrays, split_place, stored_field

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
