"""Turn a problem's plain methods into numba functions with a digest, or say in its author's terms why that fails."""

import dataclasses
import linecache
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..chemistry.mechanism import Mechanism, compiled_form
from ..core.arrays import Array
from ..core.errors import InputError
from ..kernels.cache import digest
from ..kernels.exponential import exp
from ..kernels.own import MARK, Attributes, Slot, own_maker
from ..kernels.precision import PRECISIONS
from .base import Problem, defines, ghost_methods
from .code import code_objects, names_in, reads_argument, rebound
from .series import Series, as_function

#: A larger array is fixed in the compiled code, since an ensemble has a copy of the others for every member.
MOST_PASSED = 256
_LIBRARIES = ("math", "cmath", "numpy", "numba", "builtins", "operator")
_PLAIN = (
    "Compiled methods may use numbers, tuples, small arrays, loops, `if`, math, much of NumPy and your own plain "
    "functions. Prepare anything else in `__post_init__`."
)
#: What numba says, and the remedy.
_REMEDIES = (
    (f"{MARK}(.*)", r"\1"),
    (r"name 'super'|LOAD_SUPER_ATTR|<class 'super'>", "In place of super(), name the class: Parent.rhs(self, …)."),
    (r"Cannot resolve setattr|STORE_ATTR", "Compiled methods cannot change `self`; use a local variable."),
    (
        r"Untyped global name '(\w+)'|unsupported NumPy function '([\w.]+)'|Unknown attribute '(\w+)' of type Module",
        rf"`\1\2\3` is not available in compiled code. {_PLAIN} A table with numpy.interp can stand in for a function.",
    ),
    (
        r">>> (range|empty|zeros|ones)\(.*float|>>> [gs]etitem\((stencil|.*, (Uni)?Tuple\().*float64.*\)\)"
        r"|>>> [gs]etitem\(.*\), float64|Invalid use of Function\(<class 'range'>\)",
        "That needs a whole number, and each number on `self` is a float here: write int(self.NAME).",
    ),
    (r"getitem\(Tuple\(", "A tuple that is indexed by a variable needs items of one kind: write 1.0 for 1."),
    (r"[Cc]an't unify return", "Every `return` must give the same number of values, in the same kind of container."),
    (r"Cannot unify", "A variable must keep one kind of value: a number, or a tuple of one length."),
    (r"generator|yield", "Write the generator as a `for` loop, or as a list: [… for … in …]."),
)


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
    if isinstance(getattr(value, "py_func", value), FunctionType | Series | Mechanism):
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
        timed = [*ghost_methods(problem), *(name for name in ("rhs", "flux") if defines(problem, name))]
        names = [*timed, "derived", "integrands"] if problem.integral_names else [*timed, "derived"]
        self.methods = {name: self._function(getattr(type(problem), name)) for name in names}
        #: The names of those parts of f that may use the time.
        self.timed_methods = [name for name in timed if reads_argument(self.methods[name].py_func, -1)]
        #: Whether f may use the position.
        self.reads_position = any(
            reads_argument(self.methods[name].py_func, -3 if name in ("rhs", "flux") else -2) for name in timed
        )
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
                    fixed[name] = self._value(value if numeric(value) is None else np.array(value, order="C"), [])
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
        elif isinstance(value, Mechanism):
            value = compiled_form(value)
            self._facts.append(value.__name__)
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


def complaint(error: Exception) -> str:
    """The innermost line of the user's code in numba's report, and a remedy."""
    text = str(error)
    package = Path(__file__).resolve().parents[1]
    found = ((re.search(pattern, text), remedy) for pattern, remedy in _REMEDIES)
    remedy = next((match.expand(remedy) for match, remedy in found if match), _PLAIN)
    for file, number in re.findall(r'File "(.+?)", line (\d+)', text):
        path = Path(file).resolve()
        if "numba" not in path.parts and path.parent not in (package / "kernels", package / "grid/kernels"):
            line = linecache.getline(file, int(number)).strip()
            return f"{file}, line {number}" + (f", `{line}`" if line else "") + f". {remedy}"
    return remedy
