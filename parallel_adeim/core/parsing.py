"""Turn what a user typed into a value of a setting's type."""

import numbers
import os
import re
import tomllib
import types
import typing
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from . import limits
from .errors import InputError, suggestion
from .settings import Cells, Duration, Levels, Paths, Points

_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
#: Text in quotes, and comments.
_QUOTED = re.compile("|".join([r'"([^"\\\n]|\\.)*"?', r"'[^'\n]*'?", r"#.*"]))
#: The characters of a value that a message repeats.
_SHOWN = 100


def read_toml(text: str) -> dict[str, Any]:
    """Raises ValueError, also for text that the reader would take minutes for."""
    for number, line in enumerate(_QUOTED.sub("", text).split("\n"), 1):
        if any(part.count(".") >= limits.KEY_PARTS for part in re.split("[,=]", line)):
            raise ValueError(f"A key has over {limits.KEY_PARTS} parts (at line {number})")
        if any(len(word) > limits.WORD_LENGTH for word in re.findall(r"\w+", line)):
            raise ValueError(f"A number or a name has over {limits.WORD_LENGTH} characters (at line {number})")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("Lists are nested too deeply") from None


def _shown(value: Any) -> str:
    try:
        text = repr(value)
    except ValueError:  # Python prints no integer of thousands of digits
        return "a huge number"
    return text if len(text) <= _SHOWN else f"{text[:_SHOWN]}…"


def _number(value: Any) -> float:
    if isinstance(value, str):
        if "," in value:
            raise ValueError("write numbers with a decimal point and no commas")
        # Fortran's 1d-8, and the typographic minus that comes with text copied from a paper.
        text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", value.replace("−", "-"))
        with suppress(ValueError):
            value = float(text)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("expected a number")
    number: Any = value
    if not abs(number) < 1e300:
        raise ValueError("expected a finite number")
    return float(number)


def _integer(value: Any) -> int:
    number = _number(value)
    if not number.is_integer():
        raise ValueError("expected a whole number")
    if abs(number) > 2**53:
        raise ValueError("this is too large")
    return int(number)


def _truth(value: Any) -> bool:
    if (word := str(value).strip().lower()) not in _TRUTH:
        raise ValueError("expected true or false")
    return _TRUTH[word]


def _text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not (text := os.fspath(value)).strip():
        raise ValueError("expected text")
    if re.search(r"[\x00-\x1f]", text):
        raise ValueError("it holds a control character; in a case file, put text with backslashes in 'single quotes'")
    return str(text)


def _items(value: Any, separator: str) -> list[Any]:
    if isinstance(value, str):
        if value.lstrip().startswith("["):
            return list(read_toml(f"list = {value}")["list"])
        return [item.strip() for item in re.split(separator, value)]
    return list(value) if isinstance(value, list | tuple) else [value]


def _cells(value: Any) -> tuple[int, ...]:
    try:
        cells = tuple(_integer(item) for item in _items(value, r"[xX×*]"))
    except ValueError:
        raise ValueError("expected cells along each axis, such as 500x500 or 1024") from None
    if not 1 <= len(cells) <= 3 or min(cells) < 1:
        raise ValueError("expected one to three counts of at least 1")
    return cells


def _points(value: Any) -> tuple[tuple[float, ...], ...]:
    """A list of points; a flat list of numbers is one point."""
    points = _items(value, ";")
    if points and all(isinstance(item, numbers.Real) for item in points):
        points = [points]
    return tuple(tuple(_number(x) for x in _items(point, ",")) for point in points)


def _levels(value: Any) -> tuple[float, ...]:
    levels = tuple(_number(item) for item in _items(value.tolist() if isinstance(value, np.ndarray) else value, ","))
    if not levels or min(levels) < 0:
        raise ValueError("expected one number or several, and none below 0")
    return levels


def _duration(value: Any) -> float:
    text = str(value).strip()  # TOML reads a bare 01:30:00 as a time of day, which prints the same
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d(?:\.\d+)?)", text):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    if ":" in text:
        raise ValueError("expected HH:MM:SS or D-HH:MM:SS, with all three parts")
    unit = {"s": 1, "m": 60, "h": 3600, "d": 86400}.get(text[-1:].lower())
    return _number(text[:-1]) * unit if unit else _number(value)


def _choice(value: Any, choices: tuple[Any, ...]) -> Any:
    known = {str(choice).lower().replace("_", "-"): choice for choice in choices}
    if (word := str(value).strip().lower().replace("_", "-")) not in known:
        raise ValueError(f"this is not a choice. {suggestion(word, known)}")
    return known[word]


_READERS: dict[Any, Any] = {
    float: _number,
    int: _integer,
    bool: _truth,
    str: _text,
    Cells: _cells,
    Points: _points,
    Duration: _duration,
    Levels: _levels,
    Paths: lambda value: tuple(_text(item) for item in _items(value, ",")),
}


def _sequence(key: str, value: Any, kind: Any) -> Any:
    """A tuple or list, from one or from text such as ``1,3``, ``(1, 3)`` or ``[1, 3]``."""
    items = _items(value.replace("(", "[").replace(")", "]") if isinstance(value, str) else value, ",")
    container = typing.get_origin(kind) or kind
    kinds = typing.get_args(kind)
    if not kinds:
        kinds = tuple(tuple if isinstance(item, list | tuple) else float for item in items)
    elif container is list or kinds[-1] is ...:
        kinds = kinds[:1] * len(items)
    if len(items) != len(kinds):
        raise ValueError(f"expected {len(kinds)} values")
    return container(convert(key, item, item_kind) for item, item_kind in zip(items, kinds, strict=True))


def _array(key: str, value: Any) -> Any:
    items = _sequence(key, value.tolist() if isinstance(value, np.ndarray) else value, tuple)
    try:
        return np.array(items, float)
    except ValueError:
        raise ValueError("the rows of an array must have one length") from None


def by_variable(key: str, value: Any, variables: int) -> tuple[float, ...]:
    """`Levels` with one for each variable."""
    levels = convert(key, value, Levels)
    if len(levels) not in (1, variables):
        raise InputError(f"{key} has {len(levels)} numbers. Give one, or one for each of the {variables} variable(s).")
    return tuple(levels) * (variables // len(levels))


def convert(key: str, value: Any, kind: Any, positive: bool = False) -> Any:
    """`value` as the type `kind`; the error names `key`."""
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        kind = typing.get_args(kind)[0]
    try:
        if typing.get_origin(kind) is Literal:
            return _choice(value, typing.get_args(kind))
        if (typing.get_origin(kind) or kind) in (tuple, list):
            return _sequence(key, value, kind)
        if (typing.get_origin(kind) or kind) is np.ndarray:
            return _array(key, value)
        if kind not in _READERS:
            raise ValueError("only numbers, truth values, text, and tuples and arrays of them can be set from outside")
        result = _READERS[kind](value)
        if positive and kind in (int, float, Duration) and result <= 0:
            raise ValueError("must be above 0")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{key} = {_shown(value)}: {error}") from None
    return result
