"""Run a problem's code on stand-ins for numbers, and so turn `derived` into data that a result can evaluate.

The method is called once for each way through its branches, with symbols for numbers. A formula is a list of nodes,
each a name and its arguments: numbers of earlier nodes, or for "variable", "number", "constant" and "table" a value.
"""

import functools
from collections.abc import Mapping, Sequence
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..kernels.own import Slot
from .base import Problem
from .code import rebound

#: NumPy's names for operators on truth values, and for functions of `math`.
ALIASES = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not", "pow": "power"}
#: {"nodes": …, "results": the node of each derived value}
Formula = dict[str, Any]

#: Calls after which a method counts as a loop that depends on its data.
_MOST_CALLS = 256
_LEAVES = ("variable", "number", "constant", "table")
_FUNCTIONS = {"where": np.where, "interp": np.interp, "clip": np.clip}


ALIASES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}


class Traced:
    """A stand-in for a number. It meets the functions of `math` as NumPy's, in its own `__array_ufunc__`."""


def _for_traced(builtin: Any, stand_in: Any) -> Any:
    def call(*arguments: Any) -> Any:
        items = arguments[0] if len(arguments) == 1 and isinstance(arguments[0], tuple | list) else arguments
        return stand_in(*items) if any(isinstance(item, Traced) for item in items) else builtin(*arguments)

    return call


_BUILTINS = {
    "max": _for_traced(max, lambda *items: functools.reduce(np.maximum, items)),
    "min": _for_traced(min, lambda *items: functools.reduce(np.minimum, items)),
    "float": _for_traced(float, lambda item: item),
    "int": _for_traced(int, np.trunc),
}


def traceable(value: Any, names: Sequence[str] = (), done: dict[Any, Any] | None = None) -> Any:
    """What the traced code sees in place of a function or a global, where it uses these `names`."""
    done = {} if done is None else done
    value = getattr(value, "py_func", value)
    if getattr(value, "__module__", None) == "math":
        return _for_traced(value, getattr(np, ALIASES.get(value.__name__, value.__name__), value))
    if isinstance(value, ModuleType) and not value.__name__.startswith("numpy"):
        held = [name for name in names if hasattr(value, name) and getattr(value, name) is not value]
        return SimpleNamespace(**{name: traceable(getattr(value, name), names, done) for name in held})
    if isinstance(value, FunctionType) and value not in done:
        done[value], replace = rebound(value, _BUILTINS | value.__globals__)
        replace(functools.partial(traceable, done=done))
    return done[value] if isinstance(value, FunctionType) else value


class TracedSelf:
    """What `self` is in the traced methods of a problem."""

    def __init__(self, problem: Problem) -> None:
        self.__problem = problem

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.__problem, name)
        vars(self)[name] = (
            MethodType(traceable(value.__func__), self) if isinstance(value, MethodType) else traceable(value)
        )
        return vars(self)[name]


class _Undecided(BaseException):
    """A branch on a symbol. The user's own `except Exception` must not catch it."""


class _Trace:
    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], int] = {}
        self.decided: dict[int, bool] = {}

    def symbol(self, *node: Any) -> "_Symbol":
        return _Symbol(self, self.nodes.setdefault(node, len(self.nodes)))

    def node_of(self, value: Any) -> int:
        if isinstance(value, _Symbol):
            return value.node
        leaf = ("table", tuple(map(float, value))) if np.ndim(value) else ("constant", float(value))
        return self.symbol(*leaf).node

    def apply(self, name: str, *arguments: Any) -> "_Symbol":
        return self.symbol(ALIASES.get(name, name), *map(self.node_of, arguments))


class _Symbol(Traced, np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, trace: _Trace, node: int) -> None:
        self.trace = trace
        self.node = node

    def __array_ufunc__(self, function: Any, method: str, *arguments: Any, **_: Any) -> Any:  # type: ignore[override]
        return self.trace.apply(function.__name__, *arguments) if method == "__call__" else NotImplemented

    def __array_function__(self, function: Any, _: Any, arguments: Any, named: Any) -> Any:
        known = function.__name__ in _FUNCTIONS and not named
        return self.trace.apply(function.__name__, *arguments) if known else NotImplemented

    def __bool__(self) -> bool:
        if self.node not in self.trace.decided:
            raise _Undecided(self.node)
        return self.trace.decided[self.node]


class _SymbolicSelf(TracedSelf):
    """The numbers that are passed to the kernels are symbols here."""

    def __init__(self, problem: Problem, slots: Mapping[str, Slot], trace: _Trace) -> None:
        super().__init__(problem)
        self.__slots = slots
        self.__trace = trace

    def __getattr__(self, name: str) -> Any:
        if not (slot := self.__slots.get(name)):
            return super().__getattr__(name)
        symbols = np.empty(slot.size, object)
        for n in range(slot.size):
            symbols[n] = self.__trace.symbol("number", slot.first + n)
        return symbols.reshape(slot.shape)[()]


def trace_derived(problem: Problem, slots: Mapping[str, Slot]) -> Formula | None:
    """None if `derived` does what a formula cannot, such as iterating or indexing by a value."""
    trace = _Trace()
    calls = iter(range(_MOST_CALLS))
    numbers = _SymbolicSelf(problem, slots, trace)
    variables = tuple(trace.symbol("variable", v) for v in range(len(problem.variables) + len(problem.data_names)))

    def results(decided: dict[int, bool]) -> list[int]:
        trace.decided = decided
        _ = next(calls)
        try:
            values = method(numbers, variables)
        except _Undecided as branch:
            (node,) = branch.args
            ways = zip(results(decided | {node: True}), results(decided | {node: False}), strict=True)
            return [a if a == b else trace.symbol("where", node, a, b).node for a, b in ways]
        return [
            trace.node_of(value) for value in (values if isinstance(values, tuple | list | np.ndarray) else (values,))
        ]

    try:
        method = traceable(type(problem).derived)
        return {"results": results({}), "nodes": list(trace.nodes)}
    except Exception:
        return None


def leaves_read(formula: Formula, kind: str) -> list[int]:
    """Which of the values of this `kind`, "variable" or "number", it reads."""
    nodes = formula["nodes"]
    used = {*formula["results"], *(node for name, *arguments in nodes if name not in _LEAVES for node in arguments)}
    return [nodes[node][1] for node in sorted(used) if nodes[node][0] == kind]


def evaluate(formula: Formula, which: int, variables: Sequence[Array], numbers: Sequence[Any]) -> Array:
    """Derived value number `which`, from arrays of the variables and the data in physical units."""

    @functools.cache
    def value(node: int) -> Any:
        name, *arguments = formula["nodes"][node]
        if name in _LEAVES:
            source = {"variable": variables, "number": numbers}.get(name)
            return np.asarray(arguments[0] if source is None else source[arguments[0]], float)
        function: Any = _FUNCTIONS.get(name) or getattr(np, name, None)
        if name not in _FUNCTIONS and not isinstance(function, np.ufunc):
            raise ValueError(f"a formula cannot call {name}")
        return np.asarray(function(*map(value, arguments)), float)

    with np.errstate(all="ignore"):
        result: Array = value(formula["results"][which]) + np.zeros_like(variables[0])
    value.cache_clear()
    return result
