"""The times at which a problem's code *switches*: a test of t, or a whole part of it, changes its outcome.

A test of the time predicts when its outcome will change, by Newton's method. The zero of a difference such as t − t₀
counts as a test too, since smooth pulses are centred on it. A test of the position or the state can be reversed.

The methods are called in plain Python from each predicted change to the next.
Their `Number`s carry the derivative by t.
A switch may stand behind a test of the position or the state, so each call is repeated with such tests reversed.
"""

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core.limits import SWITCHES, refuse_beyond
from .base import Problem
from .formula import Traced, TracedSelf
from .trials import TrialCell, UniformStencil, all_values, ghost_uses, stencil_uses

#: The relative step of a function's derivative by differences.
_NUDGE = 1e-7
#: A place in the code, and how often the call has come there.
Site = tuple[Any, int, int]
#: A test is reversed in its first so many executions of one call, which leaves out the later turns of loops.
_REVERSED = 4
#: A switch lies at most so many spacings of the doubles before the time that is given for it.
BRACKET = 4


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


class Switches(NamedTuple):
    #: The ascending times of those that are the same in all cells.
    times: list[float]
    #: Whether there are others.
    depend_on_cell: bool


class _Search:
    """In one cell, for the tests of the time that depend on `source`."""

    def __init__(self, problem: Problem, methods: Sequence[str], cell: TrialCell, source: Source) -> None:
        self._self = TracedSelf(problem)
        self._cell = cell
        self._source = source
        self._values = all_values(problem, cell.q)
        count = len(problem.variables)
        is_data = (count <= n < len(cell.q) for n in range(len(self._values)))
        self._sources = [Source.CELL if each else Source.STATE for each in is_data]
        uses: list[tuple[str, Any]] = [*stencil_uses(problem), *ghost_uses(problem)]
        self._uses = [use for use in uses if use[0] in methods]
        self.has_met_others = False

    def _call(self, method: str, where: Any, call: Call) -> None:
        cell = self._cell
        x = tuple(call.number(position, Source.CELL) for position in cell.x)
        q = tuple(map(call.number, self._values, self._sources))
        if isinstance(where, tuple):
            arguments = q[: len(cell.q)], *where, x
        else:
            arguments = UniformStencil(q), *([] if where is None else [where]), x, cell.h
        with suppress(Exception):  # a reversed test may lead anywhere
            getattr(self._self, method)(*arguments, call.number(call.t, Source.NOTHING, 1.0))

    def _tests(self, t: float) -> list[TimeTest]:
        """On enough ways through the methods for each other test to have both outcomes."""
        found = []
        for method, where in self._uses:
            waiting: list[dict[Site, bool]] = [{}]
            known = set()
            while waiting:
                self._call(method, where, call := Call(t, waiting.pop()))
                found += call.time_tests
                before: dict[Site, bool] = {}
                for site, outcome in call.other_tests.items():
                    if site[-1] > _REVERSED:
                        continue
                    if site not in known:
                        known.add(site)
                        waiting.append(before | {site: not outcome})
                    before[site] = outcome
        self.has_met_others |= any(test.source != self._source for test in found)
        return [test for test in found if test.source == self._source]

    def _look(self, t: float) -> tuple[set[Any], float]:
        """The outcomes at this time, and when one of them may change."""
        with np.errstate(all="ignore"):
            tests = self._tests(t)
        return {(test.site, test.outcome) for test in tests}, min((test.due for test in tests), default=math.inf)

    def times(self, end: float) -> list[float]:
        found: list[float] = []
        t = 0.0
        outcomes, due = self._look(t)
        least_move = 0.0
        while t < end and due < math.inf:
            half = BRACKET / 2 * math.ulp(due)
            is_near = due - half <= t
            later = min(max(due + half, t + least_move) if is_near else due - half, end)
            then = self._look(later)
            while then[0] != outcomes and later - t > BRACKET * math.ulp(later):
                middle = (t + later) / 2
                if (there := self._look(middle))[0] == outcomes:
                    t = middle
                else:
                    later, then = middle, there
            if then[0] != outcomes:
                found.append(later)
                refuse_beyond(len(found), SWITCHES, "switches in time or more", "Define `shortest_event`.")
            # Round-off in the code's own arithmetic may delay a change that is due.
            least_move = 2 * (later - t) if is_near and then[0] == outcomes else 0.0
            t = later
            outcomes, due = then
        return found


def switches_in(problem: Problem, methods: Sequence[str], cell: TrialCell, end: float) -> Switches:
    """Those of these methods, up to the time `end`."""
    search = _Search(problem, methods, cell, Source.NOTHING)
    return Switches(search.times(end), search.has_met_others)


def short_pulses(
    problem: Problem, methods: Sequence[str], cells: Iterable[TrialCell], end: float, tick: float
) -> set[float]:
    """The switches that depend on the cell, where two in one cell are less than a `tick` apart."""
    found: set[float] = set()
    for cell in cells:
        times = np.array(_Search(problem, methods, cell, Source.CELL).times(end))
        close = np.flatnonzero(np.diff(times) < tick)
        found.update(times[close].tolist(), times[close + 1].tolist())
    return found
