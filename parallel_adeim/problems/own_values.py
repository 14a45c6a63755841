"""The values on a problem's `self` that its compiled methods read."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..kernels.own import Slot
from .series import Series

#: A larger array is fixed in the compiled code, since an ensemble has a copy of the others for every member.
MOST_PASSED = 256


def numeric(value: Any) -> Array | None:
    """A number, or a rectangular tuple, list or array of them, as an array."""
    if isinstance(value, numbers.Real | np.bool_):
        return np.array(float(value))
    if isinstance(value, tuple | list | np.ndarray):
        with suppress(ValueError):
            if (array := np.asarray(value)).dtype.kind in "biuf":
                return array
    return None


def is_fixed(value: Any) -> bool:
    """Whether compiled code holds this itself, so that another value needs other code."""
    if isinstance(getattr(value, "py_func", value), FunctionType | Series):
        return True
    array = numeric(value)
    is_table = isinstance(value, np.ndarray) and value.ndim > 0 and value.dtype.kind != "f"
    return array is not None and (array.size > MOST_PASSED or is_table)


def lay_out(problem: Any, values: Mapping[str, Any]) -> dict[str, Slot]:
    """Slots for these numeric values. Whole numbers in a tuple stay whole, unless it is declared to hold floats."""
    floats = {field.name for field in dataclasses.fields(problem) if "float" in str(field.type)}
    slots = {}
    first = 0
    for name in sorted(values, key=lambda name: np.ndim(values[name]) > 0 and isinstance(values[name], np.ndarray)):
        array = np.asarray(numeric(values[name]))
        is_array = array.ndim > 0 and isinstance(values[name], np.ndarray)
        slots[name] = Slot(first, array.shape, is_array, array.dtype.kind in "iu" and name not in floats)
        first += array.size
    return slots


def passed_numbers(problem: Any, slots: Mapping[str, Slot]) -> list[float]:
    """Raises ValueError if this problem's values do not fit the slots."""
    found: list[float] = []
    for name, slot in slots.items():
        value = getattr(problem, name)
        if not slot.shape:
            found.append(float(value))
        elif np.shape(value) != slot.shape or (slot.is_whole and np.any(np.mod(value, 1))):
            raise ValueError(f"`{name}` changes its shape, or holds whole numbers only at times")
        else:
            found += np.ravel(value).astype(float).tolist()
    return found


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, Series) and isinstance(b, Series):
        a = (a.times, a.values)
        b = (b.times, b.values)
    if a is b or hasattr(a, "__func__"):  # a method is the class's
        return True
    if numeric(a) is not None and numeric(b) is not None:
        return bool(np.array_equal(a, b, equal_nan=True))
    try:
        return bool(a == b) or (type(a) is type(b) and not callable(a) and not first_unlike(a, b, vars(a)))
    except (TypeError, ValueError, RecursionError):
        return False


def first_unlike(one: Any, other: Any, names: Iterable[str]) -> str | None:
    """The first of these attributes that two problems may not have in common."""
    return next((name for name in names if not _alike(getattr(one, name, None), getattr(other, name, None))), None)
