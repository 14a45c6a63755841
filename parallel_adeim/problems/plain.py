"""f in one cell in plain Python, and by it the differences that suit a uniform grid alone.

On a stretched axis, a term such as (q₋₁ − 2q₀ + q₁)/h² does not vanish where q is linear in x.
It then acts like a velocity, which no finer grid takes away.
It is told from the method's other terms by growing faster than 1/h as the method is given a smaller h.
"""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from .base import Problem, defines
from .check import MethodRaised, returned
from .trials import TrialCell, all_values, stencil_uses

Index = tuple[int, ...]
#: The relative change of a value from cell to cell. It is small enough for the response to be linear.
_SLOPE = 1e-4
#: The shares of h at which the term that grows fastest is all that is left.
_NARROW = 1e-9
_NARROWER = 1e-10
#: A spurious velocity below this share of the diffusivity over the axis' length does no harm.
_HARMLESS = 1e-3
#: Another term corrects it if their sum varies by less than this share of it.
_CORRECTED = 0.25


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


class _PlainStencil:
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
        stencil = _PlainStencil(self.values, index)
        return _numbers(method(stencil, tuple(self._position(index)), tuple(self._widths(index)), self._t))

    def _upper_flux(self, index: Index, axis: int) -> Array:
        x = self._position(index)
        h = self._widths(index)
        x[axis] += h[axis] / 2
        h[axis] = (h[axis] + self._axes[axis].width(index[axis] + 1)) / 2
        return np.array(
            _numbers(self._problem.flux(_PlainStencil(self.values, index), axis, tuple(x), tuple(h), self._t))
        )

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


class _Profile:
    """A stencil in which one value follows a `shape` of the offset along an axis."""

    def __init__(self, values: Sequence[float], which: int, axis: int, shape: Callable[[int], float]) -> None:
        self._values = values
        self._which = which
        self._axis = axis
        self._shape = shape

    def __getitem__(self, index: Any) -> Any:
        change = self._shape(index[1 + self._axis]) if index[0] == self._which else 0.0
        return np.float64(self._values[index[0]] * (1 + change))


def _velocities(
    problem: Problem, use: tuple[str, int | None], which: int, cell: TrialCell, axis: int, along: Axis
) -> Array:
    """For each result of a method: its response to a value that is linear in x, the part of that which comes from
    dividing by h more than once, and the size of that part which would be harmless.
    """
    method, face = use
    values = [value or 1.0 for value in all_values(problem, cell.q)]
    here = int(along.centres.searchsorted(cell.x[axis]))
    here = min(max(here, problem.stencil_width), len(along.centres) - 1 - problem.stencil_width)
    length = along.walls[1] - along.walls[0]
    width = along.width(here)
    x = list(cell.x)
    x[axis] = along.centre(here) + (face == axis) * width / 2
    spacing = along.centre(here + 1) - along.centre(here) if face == axis else width

    def response(shape: Callable[[int], float], share: float) -> Array:
        h = tuple(share * spacing if other == axis else own for other, own in enumerate(cell.h))

        def result(sign: float) -> Array:
            stencil = _Profile(values, which, axis, lambda offset: sign * _SLOPE * shape(offset))
            arguments = stencil, *([] if face is None else [face]), tuple(x), h, 0.0
            count = len(problem.integral_names if method == "integrands" else problem.variables)
            return np.array(returned(problem, method, count, *arguments), float)

        return (result(1) - result(-1)) * width / values[which]

    def linear(offset: int) -> float:
        return (along.centre(here + offset) - along.centre(here)) / width

    narrow, narrower = (response(lambda offset: float(offset == 0), share) for share in (_NARROW, _NARROWER))
    power = np.nan_to_num(np.log10(narrower / narrow), posinf=0, neginf=0).round()
    factor = np.where(power > 1, _NARROW**power, 0.0)
    harmless = _HARMLESS * np.abs(narrow) * factor * width / length
    return np.array([response(linear, 1.0), response(linear, _NARROW) * factor, harmless])


def uniform_difference(problem: Problem, cells: Sequence[TrialCell], axis: int, along: Axis) -> str | None:
    """A method with such a difference along an axis, which no other term corrects."""
    data = range(len(problem.variables), len(problem.variables) + len(problem.data_names))
    others = [n for n in range(data.stop + len(problem.derived_names)) if n not in data]
    for use in stencil_uses(problem):
        for which in others:
            with suppress(MethodRaised), np.errstate(all="ignore"):
                found = np.array([_velocities(problem, use, which, cell, axis, along) for cell in cells])
                whole, spurious, harmless = found.swapaxes(0, 1)
                size = np.abs(spurious).max(axis=0)
                is_corrected = np.abs(whole).max(axis=0) < _CORRECTED * size
                is_corrected |= np.ptp(whole, axis=0) < _CORRECTED * np.ptp(spurious, axis=0) - harmless.max(axis=0)
                if ((np.abs(spurious) > harmless).any(axis=0) & ~is_corrected).any():
                    return use[0]
    return None
