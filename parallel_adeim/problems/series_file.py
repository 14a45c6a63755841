"""The times and values of a series, from a table, a pair of columns in an array, or a netCDF variable."""

import re
from datetime import datetime
from functools import lru_cache
from typing import Any

import numpy as np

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
    if wanted and wanted not in others:
        raise InputError(f"{sheet.path} has no column {wanted}. {suggestion(wanted, others)}")
    if not wanted and len(others) != 1:
        choices = ", ".join(map(repr, others)) or "none"
        raise InputError(f"{sheet.path} needs one column of values, and has {choices}. Name one as FILE:COLUMN.")
    return time, others[wanted] if wanted else next(iter(others.values()))


def _time(place: str, cell: str) -> float | datetime:
    if not is_date(cell):
        return float(convert(place, cell, float))
    try:  # with slashes and the year last, the day and the month may be either way round
        year_first = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", cell)
        return datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", year_first))
    except ValueError:
        raise InputError(f"{place} is {cell!r}. Write times as numbers, or as dates like 2024-03-01 14:30.") from None


def _from_table(sheet: Sheet, wanted: str | None) -> tuple[Any, Any]:
    if not sheet.rows:
        raise InputError(f"{sheet.path} needs two or more times, and has none.")
    columns = _columns(sheet, wanted)
    time_title, value_title = map(sheet.title, columns)
    times = []
    values = []
    for row, (time, value) in zip(sheet.rows, sheet.with_decimal_points(columns), strict=True):
        place = f"{sheet.path}, row {row.number}"
        times.append(_time(f"{place}: {time_title}", time))
        values.append(convert(f"{place}: {value_title}", value, float))
        if type(times[-1]) is not type(times[0]):
            raise sheet.error(row, "the times must be all numbers or all dates.")
    return times, values


@lru_cache(16)
def read_series(place: str, _: object) -> tuple[Any, Any]:
    """The second argument tells a changed file from the one that was read."""
    path, wanted = split_place(place)
    if not holds_arrays(path):
        return _from_table(read_sheet(path, _is_time), wanted)
    with stored_field(place, "series") as field:
        if len(field.shape) == 1 and field.coordinates[0] is not None:
            return field.coordinates[0], field.read(())
        if len(field.shape) != 2 or field.shape[1] != 2:
            raise InputError(f"{place} has the shape {field.shape}; a series needs a row (time, value) for each time.")
        times, values = np.transpose(field.read(()))
        return times, values
