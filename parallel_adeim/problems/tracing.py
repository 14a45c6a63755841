"""Run a problem's code in plain Python on stand-ins for numbers, which note what is done with them."""

import functools
from collections.abc import Sequence
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .base import Problem
from .code import rebound

#: NumPy's names for operators on truth values, and for functions of `math`.
ALIASES = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not", "pow": "power"}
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
