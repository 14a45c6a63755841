"""A measured quantity over time, for a problem's compiled methods."""

import os
import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.text import decode
from .data_files import holds_arrays, refuse_non_finite, split_place, stored_array

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_STARTS_AS_NUMBER = re.compile(r"[-+]?\.?\d")
#: A spreadsheet's #N/A or #DIV/0! is none.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")


def _text_rows(path: Path) -> Array:
    """Two numbers a line. Comments after # and titles above the numbers are passed over."""
    try:
        lines = decode(path.read_bytes()).split("\n")
    except UnicodeError as error:
        raise InputError(f"{path} is not a text file ({error}).") from None
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        text = _COMMENT.sub("", line).replace("−", "-").replace('"', "").strip().rstrip(",; \t")
        cells = re.split(r"\s*;\s*" if ";" in text else r"\s*,\s*|\s+", text)
        if len(cells) == 2 and all(map(_NUMBER.fullmatch, cells)):
            rows.append([float(cell.lower().replace("d", "e")) for cell in cells])
        elif text and (rows or any(_STARTS_AS_NUMBER.match(cell) for cell in re.split(r"\s*[,;\t]\s*", text))):
            raise InputError(
                f"{path}, line {number}: expected a time and a value with decimal points, as in 0.5, 12.3, and found "
                f"{line.strip()[:60]!r}."
            )
    return np.array(rows).reshape(-1, 2)


@lru_cache(16)
def _table(place: str, _: object) -> Array:
    """The second argument tells a changed file from the one that was read."""
    path = split_place(place)[0]
    if not holds_arrays(path):
        return _text_rows(path)
    with stored_array(place, "series") as array:
        if len(array.shape) != 2 or array.shape[1] != 2:
            raise InputError(f"{place} has the shape {array.shape}; a series needs a row (time, value) for each time.")
        return np.array(array, float)


class Series:
    """``series(t)`` is linear between the `values` at ascending `times`, and keeps the first and the last beyond them.

    A problem's compiled methods can call one that is an attribute or a global.

    Args:
        times, values: flat arrays of one length, two or more.
        title: what errors call it.

    >>> float(Series([0.0, 2.0], [10.0, 20.0])(0.5))
    12.5
    """

    def __init__(self, times: Any, values: Any, title: str = "The series") -> None:
        self.times = np.array(times, float)
        self.values = np.array(values, float)
        if self.times.ndim != 1 or self.times.shape != self.values.shape or self.times.size < 2:
            shapes = f"{self.times.shape} and {self.values.shape}"
            raise InputError(f"{title} needs two or more times and as many values; it has the shapes {shapes}.")
        refuse_non_finite(np.column_stack([self.times, self.values]), title)
        if (back := np.flatnonzero(np.diff(self.times) <= 0)).size:
            earlier, later = self.times[back[0] : back[0] + 2]
            raise InputError(f"{title} needs ascending times, and {later:g} follows {earlier:g}.")

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> "Series":
        """From two columns, time and value: in a text file, ``FILE.npy`` or ``FILE.h5:/DATASET``."""
        path = split_place(file)[0]
        holds_arrays(path)  # it names a file that cannot be read
        status = path.stat()
        times, values = _table(os.fspath(file), (path.resolve(), status.st_mtime_ns, status.st_size)).T
        return cls(times, values, os.fspath(file))

    def __call__(self, t: Any) -> Any:
        return np.interp(t, self.times, self.values)


def as_function(series: Series) -> Callable[[float], float]:
    """For numba, whose own interpolation would allocate arrays at every call."""
    times = series.times
    values = series.values

    def at(t: float) -> float:
        low = 0
        high = times.size - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if times[middle] <= t else (low, middle)
        share = min(max((t - times[low]) / (times[high] - times[low]), 0.0), 1.0)
        return float(values[low] + share * (values[high] - values[low]))

    return at
