"""f in one cell, computed in plain Python from the problem's methods as they are written."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from .base import Problem, defines

Index = tuple[int, ...]


class Axis(NamedTuple):
    centres: Array
    widths: Array
    is_periodic: bool
    #: Halfway between the outer cells and their ghosts.
    walls: tuple[float, float]

    def inside(self, index: int) -> int:
        """The cell that one beyond the ends mirrors or repeats."""
        count = len(self.centres)
        if self.is_periodic or 0 <= index < count:
            return index % count
        return -1 - index if index < 0 else 2 * count - 1 - index

    def centre(self, index: int) -> float:
        own = float(self.centres[self.inside(index)])
        side = (index >= len(self.centres)) - (index < 0)
        if side and not self.is_periodic:
            return 2 * self.walls[side > 0] - own
        return own + side * (self.walls[1] - self.walls[0])

    def width(self, index: int) -> float:
        return float(self.widths[self.inside(index)])


def _numbers(result: Any) -> list[float]:
    return [float(value) for value in (result if np.ndim(result) else [result])]


class _Stencil:
    def __init__(self, values_at: Callable[[Index], list[float]], centre: Index) -> None:
        self._values_at = values_at
        self._centre = centre

    def __getitem__(self, index: Index) -> float:
        return self._values_at(tuple(i + offset for i, offset in zip(self._centre, index[1:], strict=True)))[index[0]]


class PlainCells:
    """At time `t`, from `held`: by their index, the variables and the data of all cells that are read.

    Positions are moved by the share `nudge` of a cell. Methods may raise whatever the problem's do.
    """

    def __init__(
        self, problem: Problem, axes: Sequence[Axis], held: dict[Index, list[float]], t: float, nudge: float = 0.0
    ) -> None:
        self._problem = problem
        self._axes = axes
        self._held = held
        self._t = t
        self._nudge = nudge
        self._known: dict[Index, list[float]] = {}

    def _position(self, index: Sequence[int]) -> list[float]:
        return [axis.centre(i) + self._nudge * axis.width(i) for axis, i in zip(self._axes, index, strict=True)]

    def _widths(self, index: Index) -> list[float]:
        return [axis.width(i) for axis, i in zip(self._axes, index, strict=True)]

    def values(self, index: Index) -> list[float]:
        """The variables, the data and the derived values of a cell, which may be a ghost."""
        if index not in self._known:
            problem = self._problem
            count = len(problem.variables)
            place = [axis.inside(i) for axis, i in zip(self._axes, index, strict=True)]
            q = self._held[tuple(place)]
            for number, (axis, i) in enumerate(zip(self._axes, index, strict=True)):
                if place[number] != i and not axis.is_periodic:
                    place[number] = i
                    ghost = problem.boundary(tuple(q), number, int(i > 0), tuple(self._position(place)), self._t)
                    q = _numbers(ghost)[:count] + q[count:]
            self._known[index] = q + _numbers(problem.derived(tuple(q)))
        return self._known[index]

    def _at_centre(self, method: Callable[..., Any], index: Index) -> list[float]:
        stencil = _Stencil(self.values, index)
        return _numbers(method(stencil, tuple(self._position(index)), tuple(self._widths(index)), self._t))

    def _upper_flux(self, index: Index, axis: int) -> Array:
        x = self._position(index)
        h = self._widths(index)
        x[axis] += h[axis] / 2
        h[axis] = (h[axis] + self._axes[axis].width(index[axis] + 1)) / 2
        return np.array(_numbers(self._problem.flux(_Stencil(self.values, index), axis, tuple(x), tuple(h), self._t)))

    def terms(self, index: Index) -> Array:
        """The rows whose sum is dq/dt."""
        problem = self._problem
        terms = [np.array(self._at_centre(problem.rhs, index))] if defines(problem, "rhs") else []
        for axis, width in enumerate(self._widths(index) if defines(problem, "flux") else ()):
            before = tuple(i - (other == axis) for other, i in enumerate(index))
            terms += [self._upper_flux(before, axis) / width, -self._upper_flux(index, axis) / width]
        return np.array(terms)

    def integrals(self, index: Index) -> Array:
        """The cell's part of each."""
        return np.multiply(self._at_centre(self._problem.integrands, index), np.prod(self._widths(index)))


def cells_read(axes: Sequence[Axis], width: int, indices: Sequence[Index]) -> list[Index]:
    """Those within `width` of any of these."""
    found: set[Index] = set()
    for index in indices:
        near = [{axis.inside(i + n) for n in range(-width, width + 1)} for axis, i in zip(axes, index, strict=True)]
        found.update(itertools.product(*near))
    return sorted(found)
