"""Find a difference that suits a uniform grid alone, such as (q₋₁ − 2 q₀ + q₁) / h², along a stretched axis.

Such a term does not vanish where q is linear in x. It then acts like a velocity, which no finer grid takes away.
It is told from the method's other terms by growing faster than 1/h as the method is given a smaller h.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.arrays import Array
from .base import Problem
from .check import MethodRaised, returned
from .plain import Axis
from .trials import TrialCell, all_values, stencil_uses

#: The relative change of a value from cell to cell. It is small enough for the response to be linear.
_SLOPE = 1e-4
#: The shares of h at which the term that grows fastest is all that is left.
_NARROW = 1e-9
_NARROWER = 1e-10
#: A spurious velocity below this share of the diffusivity over the axis' length does no harm.
_HARMLESS = 1e-3
#: Another term corrects it if their sum varies by less than this share of it.
_CORRECTED = 0.25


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
