"""Turn a problem's plain methods into numba functions, with a digest of all that they compute from."""

import math
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..kernels.cache import digest
from ..kernels.exponential import exp
from ..kernels.own import Attributes, own_maker
from ..kernels.precision import PRECISIONS
from .base import Problem, defines
from .code import code_objects, names_in, reads_time, rebound
from .own_values import is_fixed, lay_out, numeric
from .series import Series, as_function

_LIBRARIES = ("math", "cmath", "numpy", "numba", "builtins", "operator")


def _is_random(value: Any, names: list[str]) -> bool:
    """Whether code that uses these `names` draws random numbers from this value. After a seed they repeat."""
    owner = getattr(value, "__self__", value)
    home = owner.__name__ if isinstance(owner, ModuleType) else type(owner).__module__
    draws = home.startswith("numpy.random") or home == "random" or (value is np and "random" in names)
    return draws and "seed" not in names


def _with_our_exp(value: Any, names: list[str]) -> Any:
    if "exp" in names and (value is math or value is np):
        view = ModuleType(value.__name__)
        vars(view).update(vars(value), exp=exp)
        return view
    return exp if value is math.exp or value is np.exp else value


class Translation:
    """A problem's compiled `methods`, the `attributes` of their `self`, and a `digest` of their code.

    Numbers, tuples and small arrays are passed at run time and stay out of the digest, so a sweep compiles once.
    """

    def __init__(self, problem: Problem, single: bool = False) -> None:
        self._title = type(problem).__name__
        self._inline = partial(PRECISIONS[single].inline, boundscheck=True)
        #: Those that the methods can call.
        self.series: list[Series] = []
        self._facts: list[object] = []
        self._names: set[str] = {"centring"}
        self._done: dict[FunctionType, Any] = {}
        timed = ["boundary", *(name for name in ("rhs", "flux") if defines(problem, name))]
        names = [*timed, "derived", "integrands"] if problem.integral_names else [*timed, "derived"]
        self.methods = {name: self._function(getattr(type(problem), name)) for name in names}
        #: The names of those parts of f that may use the time.
        self.timed_methods = [name for name in timed if reads_time(self.methods[name].py_func)]
        self.attributes = self._attributes(problem)
        self.digest = digest(
            self._facts, self.attributes.slots, list(self.attributes.fixed), list(self.attributes.methods), names
        )
        title = f"{self.digest}_single" if single else self.digest
        for number, compiled in enumerate(self._done.values()):  # or two problems' symbols could meet in one process
            compiled.py_func.__qualname__ = f"function{number}_{title}"
        #: The kernel function that makes `self`.
        self.make_own = own_maker(f"{title}_{digest(self.attributes.others)}", self.attributes)

    def _attributes(self, problem: Problem) -> Attributes:
        """Whatever has a name that the code uses. A method brings in further names."""
        passed = {}
        fixed = {}
        methods = {}
        others = {}
        seen = set[str]()
        while names := sorted(self._names - seen):
            seen.update(names)
            for name in (name for name in names if not name.startswith("__") and hasattr(problem, name)):
                value = getattr(problem, name)
                self._refuse_random(value, [])
                if isinstance(value, MethodType) and value.__self__ is problem:
                    methods[name] = self._function(value.__func__)  # type: ignore[arg-type]
                elif is_fixed(value):
                    fixed[name] = self._value(value if callable(value) else np.array(value, order="C"), [])
                elif numeric(value) is not None:
                    passed[name] = value
                else:
                    others[name] = "text" if isinstance(value, str) else f"of the type {type(value).__name__}"
        return Attributes(lay_out(problem, passed), fixed, methods, others)

    def _refuse_random(self, value: Any, names: list[str]) -> None:
        if _is_random(value, names):
            raise InputError(
                f"{self._title} draws random numbers in a compiled method. Solvers call it many times for one state, "
                "and need the same values each time. Draw them once: in `initial`, in `data` or into a Series."
            )

    def _function(self, function: FunctionType) -> Any:
        if function in self._done:
            return self._done[function]
        self._names.update(names_in(function))
        for code in code_objects(function.__code__):
            constants = [c for c in code.co_consts if not isinstance(c, CodeType)]
            self._facts.append((code.co_code, code.co_names, constants, function.__defaults__))
        # A cached kernel imports its functions' module by name, and the user's may have another name by then.
        copy, replace = rebound(function, function.__globals__ | {"__name__": "parallel_adeim"})
        self._done[function] = self._inline(copy)
        replace(self._value)
        return self._done[function]

    def _value(self, value: Any, names: list[str], parents: tuple[ModuleType, ...] = ()) -> Any:
        """What compiled code sees in place of a global; numba freezes it, so it joins the digest."""
        value = getattr(value, "py_func", value)
        self._refuse_random(value, names)
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None) or ""
        if isinstance(value, np.ndarray):
            self._facts.append((value.shape, value.dtype.str, digest(value.tobytes())))
        elif home.partition(".")[0] in _LIBRARIES:
            self._facts.append((home, getattr(value, "__name__", value)))
            return _with_our_exp(value, names)
        elif isinstance(value, FunctionType):
            return self._function(value)
        elif isinstance(value, Series):
            if value not in self.series:
                self.series.append(value)
            return self._function(as_function(value))  # type: ignore[arg-type]
        elif isinstance(value, type) and issubclass(value, Problem):  # as in Parent.rhs(self, q, x, h, t)
            view = ModuleType(value.__name__)
            vars(view).update({n: self._value(getattr(value, n), names) for n in names if hasattr(value, n)})
            return view
        elif isinstance(value, ModuleType):
            view = ModuleType(home)
            for name in names:
                if name in vars(value) and value not in parents:
                    setattr(view, name, self._value(vars(value)[name], names, (*parents, value)))
            return view
        elif isinstance(value, tuple):
            for item in value:
                self._value(item, names)
        else:
            self._facts.append(repr(value))
        return value
