"""Find mistakes in a problem by running its methods in plain Python, before anything is compiled."""

import itertools
import math
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError, suggestion
from ..settings.schema import SCHEMES
from .base import Problem, defines
from .loader import failure


def _are_names(names: Any) -> bool:
    return isinstance(names, tuple | list) and all(isinstance(n, str) and re.fullmatch(r"\w+", n) for n in names)


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def _is_box(domain: Any) -> bool:
    try:
        return 1 <= len(domain) <= 3 and all(_is_positive(high - low) for low, high in domain)
    except (TypeError, ValueError):
        return False


def check_description(problem: Problem) -> None:
    """Raise InputError unless the attributes have the right forms."""
    title = type(problem).__name__

    def require(holds: Any, message: str) -> None:
        if not holds:
            raise InputError(f"{title}: {message}")

    for name in ("variables", "domain", "grid", "dt", "end_time"):
        require(hasattr(problem, name), f"the attribute `{name}` is missing.")
    require(defines(problem, "initial"), "the method `initial` is missing.")
    require(defines(problem, "rhs") or defines(problem, "flux"), "it needs the method `rhs`, `flux` or both.")
    for name in ("rhs", "flux", "boundary", "derived"):
        require(
            name not in vars(problem), f"`{name}` is compiled from the class, so set it there and not on an instance."
        )
    for name in ("variables", "derived_names", "fields", "positive"):
        require(_are_names(getattr(problem, name)), f'`{name}` must be a tuple of plain words, such as ("u",).')
    names = [*problem.variables, *problem.derived_names]
    require(problem.variables and len(set(names)) == len(names), "it needs variables, each with its own name.")
    require("time" not in names, "a variable cannot be called time.")
    for name in (*problem.fields, *problem.positive):
        if name not in names:
            require(False, f"{name} is no variable or derived value. {suggestion(name, names)}")
    require(
        _is_box(problem.domain),
        "`domain` must hold one (lower, upper) for each of 1 to 3 axes, as ((0, 1),).",
    )
    axes = len(problem.domain)
    require(
        np.shape(problem.grid) == (axes,),
        f"`grid` must be a tuple of {axes} counts, one an axis of `domain`.",
    )
    require(np.shape(problem.periodic) in ((), (axes,)), f"`periodic` must be one flag, or {axes} of them.")
    require(problem.stencil_width in (1, 2), "`stencil_width` must be 1 or 2.")
    require(problem.scheme in SCHEMES, f"`scheme` must be {' or '.join(SCHEMES)}.")
    require(_is_positive(problem.dt) and _is_positive(problem.end_time), "`dt` and `end_time` must be above 0.")
    scales, count = problem.scales(), len(problem.variables)
    require(
        scales is None or (np.shape(scales) == (count,) and all(map(_is_positive, scales))),
        f"`scales` must return {count} positive number(s).",
    )


class _WatchedStencil:
    """Stands in for `q`: checks each index and notes how far it reaches."""

    def __init__(self, problem: Problem, values: Sequence[Any], wiggle: np.random.Generator, face: int | None) -> None:
        self._problem, self._values, self._wiggle = problem, values, wiggle
        self._face, self.reach = face, 0

    def __getitem__(self, index: Any) -> Any:
        axes, width = len(self._problem.domain), self._problem.stencil_width
        index = index if isinstance(index, tuple) else (index,)
        read = f"{'rhs' if self._face is None else 'flux'} reads q[{', '.join(map(str, index))}]"
        if len(index) != axes + 1 or not all(isinstance(i, numbers.Integral) for i in index):
            raise InputError(f"{read}; it needs whole numbers, the variable and {axes} offset(s): q[0{', 0' * axes}].")
        if not 0 <= index[0] < len(self._values):
            raise InputError(f"{read}, but the variables and derived values are numbered 0 to {len(self._values) - 1}.")
        # A face also serves the next cell, from which its stencil lies one further back.
        behind = 0 if self._face is None else 1 - index[1 + self._face]
        self.reach = max(self.reach, behind, *map(abs, index[1:]))
        if self.reach > width:
            raise InputError(f"{read}, which needs a stencil_width of {self.reach}, and it is {width}.")
        return np.float64(self._values[index[0]] * self._wiggle.choice([1.0, 1.01, 0.99, -1.0, 0.0]) + 0.0)


def _call(problem: Problem, name: str, count: int, *arguments: Any) -> list[Any]:
    """What a method returns, which must be `count` values."""
    method: Callable[..., Any] = getattr(problem, name)
    try:
        with np.errstate(all="ignore"):
            result = method(*arguments)
    except InputError as error:
        raise InputError(f"{type(problem).__name__}: {error}") from None
    except Exception as error:
        if name in ("rhs", "flux") and isinstance(error, ArithmeticError | ValueError) and "math" in str(error):
            return [0.0] * count  # a trial state outside a function's domain, where compiled code gives NaN
        raise InputError(f"{type(problem).__name__}.{name} fails with {failure(error)}") from None
    if name == "initial" and isinstance(result, np.ndarray) and result.ndim > len(problem.domain):
        result = list(result)  # the variables, stacked
    values = list(result) if isinstance(result, tuple) or (name == "initial" and isinstance(result, list)) else [result]
    if result is None or len(values) != count:
        found = 0 if result is None else len(values)
        raise InputError(
            f"{type(problem).__name__}.{name} returns {found} value(s); it must return a tuple of {count}."
        )
    if name != "initial" and not all(isinstance(value, numbers.Real) for value in values):
        raise InputError(f"{type(problem).__name__}.{name} must return numbers, for one cell; it returns {result!r}.")
    return values


def initial_values(problem: Problem, lines: Sequence[Array], any_shape: bool = False) -> list[Array]:
    """The variables at t = 0 on the cells with these coordinates along each axis, shaped (nz, ny, nx)."""
    x = tuple(np.meshgrid(*lines[::-1], indexing="ij")[::-1])
    values = _call(problem, "initial", len(problem.variables), x)
    if any_shape:
        return values
    for name, value in zip(problem.variables, values, strict=True):
        if np.shape(value) not in ((), x[0].shape):
            raise InputError(
                f"{type(problem).__name__}.initial gives {name} the shape {np.shape(value)}; it must be a number or "
                f"have the shape of x[0], which is {x[0].shape} on this grid, with x last."
            )
    return [np.broadcast_to(value, x[0].shape) for value in values]


def check_methods(problem: Problem, h: tuple[float, ...], cells: Sequence[tuple[Any, Any]]) -> int:
    """Raise InputError unless the methods return the right shapes and keep to the stencil.

    `cells` holds positions and their initial values. `rhs` and `flux` are tried on each, disturbed and at another
    time, so as to take all their branches. Returns how many cells away they read.
    """
    axes, count = len(problem.domain), len(problem.variables)
    random, reach = np.random.default_rng(0), 0
    for trial, (where, q) in enumerate(cells):
        t = problem.end_time * trial / len(cells)
        for axis, side in itertools.product(np.flatnonzero(~np.broadcast_to(problem.periodic, axes)), (0, 1)):
            _call(problem, "boundary", count, q, int(axis), side, where, t)
        everything = [*q, *_call(problem, "derived", len(problem.derived_names), q)]
        everything = [value or random.normal() for value in everything]
        for face in [None] * defines(problem, "rhs") + list(range(axes)) * defines(problem, "flux"):
            stencil = _WatchedStencil(problem, everything, random, face)
            if face is None:
                _call(problem, "rhs", count, stencil, where, h, t)
            else:
                _call(problem, "flux", count, stencil, face, where, h, t)
            reach = max(reach, stencil.reach)
    return reach
