"""What a user's problem computes from, in a form that a result stores and a later job compares.

A fingerprint follows the class's attributes to the functions, helper modules and data that they reach, and no
further: comments, and other code in the same file, may change. Numbers are compared up to round-off, since
another processor may compute a table's last digit differently.
"""

import functools
import math
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..kernels.cache import digest
from .base import Problem
from .check import initial_values
from .code import code_objects, is_installed, names_in, referenced
from .parameters import attributes, storable

#: By the path that leads to it, each item as text, or as text and three sums of its numbers.
Fingerprint = dict[str, Any]

#: Sums of numbers may differ by this share between machines.
_ROUND_OFF = 1e-12
#: Bytecode differs between releases of Python, so it is compared only within one.
_PYTHON = f"code {sys.version_info.major}.{sys.version_info.minor} "
_INITIAL = "the initial state"
#: The most numbers that are worked on at a time, and the most cells of the initial state.
_PIECE = 1 << 18
_OURS = __name__.partition(".")[0]


def _sums(values: Any) -> list[Any]:
    """An array's shape and what is not finite in it; then its norm, its sum and a sum in which the order counts."""
    array = np.asarray(values)
    norm = 0.0
    total = 0.0
    ordered = 0.0
    faults = ""
    for first in range(0, array.size, _PIECE):  # it may be a file that is mapped into memory
        piece = array.flat[first : first + _PIECE]
        piece = piece.astype(complex).view(float) if array.dtype.kind == "c" else piece.astype(float)
        if not (finite := np.isfinite(piece)).all():
            faults = digest(faults, np.flatnonzero(~finite).tobytes(), piece[~finite].tolist())
            piece[~finite] = 0
        size = float(np.abs(piece).max()) or 1.0
        norm = math.hypot(norm, size * np.linalg.norm(piece / size))
        total += float((piece / math.sqrt(array.size)).sum())
        ordered += float((piece * np.cos(2.4 * np.arange(first, first + piece.size))).sum())
    return [f"{array.shape} {faults}", norm, total, ordered]


def _agree(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return a[0] == b[0] and all(
            x == y or abs(x - y) <= _ROUND_OFF * a[1] for x, y in zip(a[1:], b[1:], strict=True)
        )
    other_python = all(str(text).startswith("code ") for text in (a, b)) and a.split()[1] != b.split()[1]
    return other_python or bool(a == b)


class _Walk:
    def __init__(self, problem: Problem) -> None:
        self.found: Fingerprint = {}
        self._seen = {id(item): item for item in (problem, *type(problem).__mro__)}
        self._home = type(problem).__module__.partition(".")[0]

    def is_users(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        if package in (_OURS, self._home, "__main__"):
            return package != _OURS
        path = getattr(sys.modules.get(module or ""), "__file__", None)
        return path is not None and not is_installed(path)

    def members(self, prefix: str, members: Mapping[Any, Any], names: Sequence[str] = ()) -> None:
        for name in sorted(members, key=str):
            if not str(name).startswith("__") or name in ("__post_init__", "__call__"):
                with suppress(Exception):  # an object that cannot be looked into is no reason to refuse a run
                    self.visit(f"{prefix}{name}", members[name], names)

    def visit(self, path: str, value: Any, names: Sequence[str] = ()) -> None:
        """`names` are those that the code at hand uses, and so may take from a module."""
        for wrapped in ("py_func", "fget", "__func__", "__wrapped__"):
            value = getattr(value, wrapped, value) if callable(value) or hasattr(value, "__get__") else value
        if isinstance(value, functools.partial | functools.cached_property):
            value = (value.func, getattr(value, "args", ()), getattr(value, "keywords", {}))
        if isinstance(value, str) and os.path.isabs(value):  # a project may move
            value = "a path"
        if _is_numeric(value):
            self.found[path] = _sums(value)
        elif value is None or isinstance(value, str | bytes | set | frozenset):
            self.found[path] = digest(_constant(value))
        elif isinstance(value, ModuleType):
            if self.is_users(value.__name__) and path.count(".") < 8:  # modules may import each other
                self.members(f"{path}.", {name: vars(value)[name] for name in names if name in vars(value)}, names)
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            self._compound(path, value, names)

    def _compound(self, path: str, value: Any, names: Sequence[str]) -> None:
        if isinstance(value, list | tuple | Mapping):
            self.members(f"{path}.", value if isinstance(value, Mapping) else dict(enumerate(value)), names)
        elif isinstance(value, FunctionType) and self.is_users(value.__module__):
            self._function(path, value)
        elif isinstance(value, type) and self.is_users(value.__module__):
            self.members(f"{path}.", vars(value))
        elif not isinstance(value, FunctionType | MethodType | type) and self.is_users(type(value).__module__):
            self.members(f"{path}.", {**vars(type(value)), **getattr(value, "__dict__", {})})
        else:  # a library's own: its name, and the tables that it holds, such as an interpolator's
            self.found[path] = str(getattr(value, "__name__", type(value).__name__))
            held = getattr(value, "__dict__", {})
            self.members(f"{path}.", {name: item for name, item in held.items() if isinstance(item, np.ndarray)})

    def _function(self, path: str, function: FunctionType) -> None:
        codes = list(code_objects(function.__code__))
        constants = [
            _constant(item)
            for code in codes
            for item in code.co_consts
            if not isinstance(item, CodeType) and item is not function.__doc__
        ]
        self.found[path] = _PYTHON + digest([(code.co_code, code.co_names) for code in codes], constants)
        defaults = {"defaults": (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())}
        self.members(f"{path} → ", referenced(function) | defaults, names_in(function))


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(item, int | float | np.number) for item in value)
    is_table = hasattr(value, "__array__") and not isinstance(value, type)
    return (is_table or isinstance(value, int | float | complex)) and np.asarray(value).dtype.kind in "biufc"


def _constant(value: Any) -> Any:
    return sorted(map(repr, value)) if isinstance(value, set | frozenset) else value


def fingerprint(problem: Problem) -> Fingerprint:
    """Take it before the problem's methods run, since they may leave attributes behind."""
    walk = _Walk(problem)
    classes = type(problem).__mro__[:-1]
    users = [kind for kind in classes if walk.is_users(kind.__module__)]
    walk.found["its base class"] = next(kind.__name__ for kind in classes if kind not in users)
    members: dict[str, Any] = {}
    for kind in users:
        for name, value in vars(kind).items():
            while name in members:
                name += " (inherited)"
            members[name] = value
    walk.members("", members)
    if users:
        stored = [name for name in storable(problem) if not isinstance(getattr(problem, name), np.ndarray)]
        walk.members("self.", {name: value for name, value in attributes(problem).items() if name not in stored})
    return walk.found


def initial_fingerprint(problem: Problem, cells: Sequence[int]) -> Fingerprint:
    """The initial state, which may come from a file, on a bounded number of cells. Empty if it is random."""
    if not _Walk(problem).is_users(getattr(problem.initial, "__module__", "__main__")):
        return {}
    stride = math.ceil((math.prod(cells) / _PIECE) ** (1 / len(cells)))
    lines = [
        low + (np.arange(0, count, stride) + problem.centring) * (high - low) / count
        for (low, high), count in zip(problem.domain, cells, strict=True)
    ]
    try:
        first, again = (_sums(np.concatenate(initial_values(problem, lines, any_shape=True), None)) for _ in range(2))
    except InputError:  # it takes nothing but the whole grid
        return {}
    return {_INITIAL: first} if first == again else {}


def changed(stored: Fingerprint, present: Fingerprint) -> str | None:
    """The first item that differs, or None."""
    paths = [path for path in stored | present if path != _INITIAL or (path in stored and path in present)]
    return next((path for path in paths if not _agree(stored.get(path), present.get(path))), None)
