"""Run a problem's methods in plain Python, to find mistakes in them and to count their work."""

import itertools
import numbers
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from .base import Problem, defines, ghost_methods
from .check import MethodRaised, returned

#: The count ends here, and with it a loop that does not end on such a cell.
_MOST = 10**6


class _WatchedStencil:
    """Stands in for `q` in a method: checks each index and notes how far it reaches."""

    def __init__(
        self, problem: Problem, method: str, values: Sequence[Any], wiggle: Callable[[], float], face: int | None
    ) -> None:
        self._problem = problem
        self._method = method
        self._values = values
        self._wiggle = wiggle
        self._face = face
        self.reach = 0

    def call(self, x: Any, h: Any, t: float) -> list[Any]:
        problem = self._problem
        face = [] if self._face is None else [self._face]
        count = len(problem.integral_names if self._method == "integrands" else problem.variables)
        return returned(problem, self._method, count, self, *face, x, h, t)

    def __getitem__(self, index: Any) -> Any:
        axes = len(self._problem.domain)
        width = self._problem.stencil_width
        index = index if isinstance(index, tuple) else (index,)
        read = f"{self._method} reads q[{', '.join(map(str, index))}]"
        if len(index) != axes + 1 or not all(isinstance(i, numbers.Integral) for i in index):
            raise InputError(f"{read}; it needs whole numbers, the variable and {axes} offset(s): q[0{', 0' * axes}].")
        if not 0 <= index[0] < len(self._values):
            raise InputError(f"{read}, but its values are numbered 0 to {len(self._values) - 1}.")
        # A face also serves the next cell, from which its stencil lies one further back.
        behind = 0 if self._face is None else 1 - index[1 + self._face]
        self.reach = max(self.reach, behind, *map(abs, index[1:]))
        if self.reach > width:
            raise InputError(f"{read}, which needs a stencil_width of {self.reach}, and it is {width}.")
        return np.float64(self._values[index[0]] * self._wiggle() + 0.0)


class UniformStencil:
    """A `q` whose cells all have the same values."""

    def __init__(self, values: Sequence[Any]) -> None:
        self._values = values

    def __getitem__(self, index: Any) -> Any:
        return self._values[index[0]]


class TrialCell(NamedTuple):
    """Its position, its widths, and its initial variables and data."""

    x: tuple[float, ...]
    h: tuple[float, ...]
    q: tuple[float, ...]


def stencil_uses(problem: Problem) -> list[tuple[str, int | None]]:
    """Each method that reads a stencil, and for `flux` each axis."""
    uses: list[tuple[str, int | None]] = [("rhs", None)] if defines(problem, "rhs") else []
    if defines(problem, "flux"):
        uses += [("flux", axis) for axis in range(len(problem.domain))]
    if problem.integral_names:
        uses.append(("integrands", None))
    return uses


def ghost_uses(problem: Problem) -> list[tuple[str, tuple[int, int]]]:
    """Each method that gives ghost cells, with each axis and side that it may be called for."""
    periodic = np.broadcast_to(problem.periodic, len(problem.domain))
    uses = itertools.product(ghost_methods(problem), itertools.product(range(periodic.size), (0, 1)))
    return [(method, (axis, side)) for method, (axis, side) in uses if method == "wall" or not periodic[axis]]


def all_values(problem: Problem, q: tuple[float, ...]) -> list[Any]:
    """A cell's variables and data, followed by its derived values."""
    return [*q, *returned(problem, "derived", len(problem.derived_names), q)]


def check_methods(problem: Problem, cells: Sequence[TrialCell]) -> int:
    """Raise InputError unless the methods return the right shapes and keep to the stencil.

    They are tried on each cell, disturbed and at another time, so as to take all their branches. Returns how many
    cells away they read.
    """
    random = np.random.default_rng(0)
    reach = 0

    def attempt(cell: TrialCell, values: Sequence[Any], wiggle: Callable[[], float], t: float) -> None:
        nonlocal reach
        for method, where in ghost_uses(problem):
            returned(problem, method, len(problem.variables), cell.q, *where, cell.x, t)
        for method, face in stencil_uses(problem):
            stencil = _WatchedStencil(problem, method, values, wiggle, face)
            stencil.call(cell.x, cell.h, t)
            reach = max(reach, stencil.reach)

    for cell in cells[:1]:
        attempt(cell, all_values(problem, cell.q), lambda: 1.0, 0.0)
    for trial, cell in enumerate(cells):
        values = [value or random.normal() for value in all_values(problem, cell.q)]
        with suppress(MethodRaised):  # the run may never meet such a state
            attempt(cell, values, lambda: random.choice([1, 1.01, 0.99, -1, 0]), problem.end_time * trial / len(cells))
    return reach


#: Modules whose Python is no part of the compiled f.
_LEFT_OUT = ("numpy", "numba", UniformStencil.__module__, f"{__package__}.base")


class _Enough(BaseException):
    """The problem's own `except Exception` must not catch it."""


def operations(problem: Problem, cell: TrialCell) -> int:
    """The instructions that Python executes for `derived`, `rhs` and the fluxes, with their loops and helpers."""
    count = 0

    def trace(frame: Any, event: str, _: Any) -> Any:
        nonlocal count
        if frame.f_globals.get("__name__", "").startswith(_LEFT_OUT):
            return None
        frame.f_trace_opcodes = True
        count += event == "opcode"
        if count >= _MOST:
            raise _Enough
        return trace

    debugger = sys.gettrace()
    with suppress(Exception, _Enough), np.errstate(all="ignore"):  # the checks of the problem name its faults
        try:
            sys.settrace(trace)
            q = UniformStencil([*cell.q, *np.ravel(problem.derived(cell.q))])
            for method, face in stencil_uses(problem):
                if method != "integrands":
                    getattr(problem, method)(q, *([] if face is None else [face]), cell.x, cell.h, 0.0)
        finally:
            sys.settrace(debugger)
    return count
