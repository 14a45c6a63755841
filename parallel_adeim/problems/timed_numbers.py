"""Numbers that carry their derivative by t through a method's arithmetic, and note each test that is made of them.

A test of the time predicts when its outcome will change, by Newton's method. The zero of a difference such as t − t₀
counts as a test too, since smooth pulses are centred on it. A test of the position or the state can be reversed.
"""

import math
import sys
from collections import Counter
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .tracing import Traced

#: The relative step of a function's derivative by differences.
_NUDGE = 1e-7
#: A place in the code, and how often the call has come there.
Site = tuple[Any, int, int]


class Source(IntEnum):
    """What a number depends on besides t."""

    NOTHING = 0
    #: The cell's position or its data.
    CELL = 1
    STATE = 2


class TimeTest(NamedTuple):
    site: Site
    source: Source
    outcome: Any
    #: When the outcome may change.
    due: float


class Call:
    """What one call of a method notes at the time `t`. The other tests at the sites in `forced` get those outcomes."""

    def __init__(self, t: float, forced: dict[Site, bool]) -> None:
        self.t = t
        self.forced = forced
        self.time_tests: list[TimeTest] = []
        self.other_tests: dict[Site, bool] = {}
        self._visits = Counter[tuple[Any, int]]()

    def number(self, value: float, source: Source, slope: float | None = None) -> "Number":
        number = Number(value)
        number.call = self
        number.source = source
        number.slope = slope
        return number

    def site(self) -> Site:
        frame: Any = sys._getframe()
        while frame.f_globals is globals():
            frame = frame.f_back
        place = frame.f_code, frame.f_lasti
        self._visits[place] += 1
        return *place, self._visits[place]


class Number(float, Traced):
    """Code that does not know it, such as a library's, takes it for a plain float."""

    call: Call
    source: Source
    #: Its derivative by t, or None if it does not depend on t.
    slope: float | None
    is_linear = True
    #: The time at which a sine or a cosine in it next turns or passes zero.
    turn = math.inf

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **named: Any) -> Any:
        if method != "__call__" or named or any(np.ndim(operand) for operand in operands):
            return getattr(function, method)(*map(_plain, operands), **named)
        return _OPERATIONS.get(function.__name__, partial(_smooth, function))(*operands)

    def __bool__(self) -> bool:
        return _compare(np.not_equal, self, 0.0)

    def __index__(self) -> int:
        return int(float(self))


def _plain(value: Any) -> Any:
    return np.float64(float(value)) if isinstance(value, Number) else value


def _slope(value: Any) -> float:
    return getattr(value, "slope", None) or 0.0


def _is_timed(value: Any) -> bool:
    return getattr(value, "slope", None) is not None


def _result(operands: tuple[Any, ...], value: float, slope: float, is_linear: bool) -> Number:
    own = [operand for operand in operands if isinstance(operand, Number)]
    result = own[0].call.number(value, max(each.source for each in own))
    if any(map(_is_timed, own)):
        result.slope = slope
        result.is_linear = is_linear and all(each.is_linear for each in own)
        result.turn = min(each.turn for each in own)
    return result


def _note(number: Number, outcome: Any, distance: float) -> None:
    """Note a test whose outcome changes once the number has moved by `distance`, if that is a test of the time."""
    if number.slope is not None and number.source != Source.STATE:
        call = number.call
        wait = distance / number.slope if number.slope else math.inf
        due = min(call.t + wait if wait >= 0 else math.inf, number.turn)
        call.time_tests.append(TimeTest(call.site(), number.source, outcome, due))


def _gap(a: Any, b: Any) -> Number:
    return _result((a, b), _plain(a) - _plain(b), _slope(a) - _slope(b), True)


def _subtract(a: Any, b: Any) -> Number:
    gap = _gap(a, b)
    if gap.is_linear and gap.source == Source.NOTHING:
        _note(gap, float(gap) > 0, -float(gap))
    return gap


def _multiply(a: Any, b: Any) -> Number:
    slope = _slope(a) * _plain(b) + _plain(a) * _slope(b)
    return _result((a, b), _plain(a) * _plain(b), slope, not (_is_timed(a) and _is_timed(b)))


def _divide(a: Any, b: Any) -> Number:
    value = _plain(a) / _plain(b)
    return _result((a, b), value, (_slope(a) - value * _slope(b)) / _plain(b), not _is_timed(b))


def _negative(a: Any) -> Any:
    return _multiply(a, -1.0) if isinstance(a, Number) else -a


def _smooth(function: Callable[..., Any], *operands: Any) -> Any:
    values = [_plain(operand) for operand in operands]
    value = function(*values)
    if not isinstance(value, float):
        return value
    slope = 0.0
    for n, operand in enumerate(operands):
        if _slope(operand):
            nudge = _NUDGE * (abs(values[n]) or 1.0)
            slope += (function(*values[:n], values[n] + nudge, *values[n + 1 :]) - value) / nudge * operand.slope
    return _result(operands, value, slope, False)


def _to_next_whole(value: float, slope: float) -> float:
    """The distance to the next whole number, in the direction of the slope."""
    return float(np.floor(value)) + (slope > 0) - value


def _wave(function: Callable[..., Any], angle: Number) -> Number:
    result: Number = _smooth(function, angle)
    if angle.slope:
        quarter = math.pi / 2
        result.turn = angle.call.t + quarter * _to_next_whole(float(angle) / quarter, angle.slope) / angle.slope
    return result


def _whole_part(function: Callable[..., Any], number: Number) -> Number:
    whole = float(function(float(number)))
    _note(number, whole, _to_next_whole(float(number) + 0.5 * (function is np.rint), _slope(number)))
    return number.call.number(whole, number.source)


def _remainder(function: Callable[..., Any], whole_part: Callable[..., Any], a: Any, b: Any) -> Number:
    whole = float(_whole_part(whole_part, _divide(a, b)))
    return _result((a, b), function(_plain(a), _plain(b)), _slope(a) - whole * _slope(b), True)


def _compare(relation: Callable[[Any, Any], Any], a: Any, b: Any) -> bool:
    outcome = bool(relation(_plain(a), _plain(b)))
    gap = _gap(a, b)
    if gap.slope is not None and gap.source != Source.STATE:
        _note(gap, outcome, -float(gap))
    elif gap.source != Source.NOTHING:
        site = gap.call.site()
        outcome = gap.call.other_tests[site] = gap.call.forced.get(site, outcome)
    return outcome


def _larger(a: Any, b: Any) -> Number:
    """This test hides no code, so it is never reversed."""
    gap = _gap(a, b)
    _note(gap, float(gap) > 0, -float(gap))
    chosen = a if float(gap) > 0 else b
    return _result((a, b), _plain(chosen), _slope(chosen), True)


_RELATIONS = {
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}
#: By the name of NumPy's function.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: _subtract(a, _negative(b)),
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "power": partial(_smooth, np.power),
    "negative": _negative,
    "maximum": _larger,
    "minimum": lambda a, b: _negative(_larger(_negative(a), _negative(b))),
    "remainder": partial(_remainder, np.remainder, np.floor),
    "fmod": partial(_remainder, np.fmod, np.trunc),
    "floor_divide": lambda a, b: _whole_part(np.floor, _divide(a, b)),
    **dict.fromkeys(("absolute", "fabs"), lambda a: _larger(a, _negative(a))),
    **{name: partial(_wave, getattr(np, name)) for name in ("sin", "cos")},
    **{name: partial(_whole_part, getattr(np, name)) for name in ("floor", "ceil", "trunc", "rint")},
    **{name: partial(_compare, getattr(np, name)) for name in _RELATIONS.values()},
}
_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_ARITHMETIC |= {"mod": "remainder", "floordiv": "floor_divide"}
_OF_ONE = {"neg": "negative", "abs": "absolute", "round": "rint"}


def _operator(name: str, is_reflected: bool) -> Callable[..., Any]:
    """Python's operator for the function of NumPy with this name. An array does its own arithmetic."""
    operation = _OPERATIONS[name]

    def apply(*operands: Any) -> Any:
        if isinstance(operands[-1], np.ndarray):
            return NotImplemented
        return operation(*(operands[::-1] if is_reflected else operands))

    return apply


for _short, _name in (_ARITHMETIC | _RELATIONS | _OF_ONE).items():
    setattr(Number, f"__{_short}__", _operator(_name, False))
for _short, _name in _ARITHMETIC.items():
    setattr(Number, f"__r{_short}__", _operator(_name, True))
