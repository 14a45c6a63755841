"""The Runge–Kutta–Chebyshev scheme of second order, by Sommeijer, Shampine and Verwer (1998).

Its s stages are stable for as long as s²/3 Euler steps, but only where f's eigenvalues lie close to the real axis.
"""

import math
from functools import lru_cache

import numpy as np

from ...core.arrays import Array
from ...linalg.blocks import sum_of_three
from ..costs import CALL, evaluation_cost
from ..spectrum import largest_stable
from .base import Scheme, Step
from .ssp import STATE, A, B, C, Table, TableRow

#: Rounding errors grow with the square of the stages.
MOST_STAGES = 200
#: This keeps the stability function below 0.95, and leaves a strip about the real axis.
_DAMPING = 2 / 13
#: The stable Euler steps in a step are at least this many times s² − 1.
_REACH = 0.325
#: The error is about 0.4 of twice what the trapezoidal rule leaves over. It is smooth and keeps its sign from step to
#: step, so it counts ten times.
_CAUTION = 4.0


def euler_steps(stages: int) -> float:
    return _REACH * (stages * stages - 1)


def stages_for(steps: float) -> int:
    """The fewest stages that are stable for so many Euler steps."""
    return max(math.ceil(math.sqrt(1 + steps / _REACH)), 2)


@lru_cache(MOST_STAGES)
def recurrence(stages: int) -> list[tuple[float, float, float, float, float]]:
    """For each stage: the time of its f, and the weights of that f, of the last two stages, and of the first f."""
    origin = 1 + _DAMPING / (stages * stages)
    values = [1.0, origin]  # of Chebyshev's polynomials there
    slopes = [0.0, 1.0]
    curvatures = [0.0, 0.0]
    for _ in range(stages - 1):
        curvatures.append(4 * slopes[-1] + 2 * origin * curvatures[-1] - curvatures[-2])
        slopes.append(2 * values[-1] + 2 * origin * slopes[-1] - slopes[-2])
        values.append(2 * origin * values[-1] - values[-2])
    stretch = slopes[-1] / curvatures[-1]
    shares = [curvatures[max(j, 2)] / (slopes[max(j, 2)] * slopes[max(j, 2)]) for j in range(stages + 1)]
    rows = [(0.0, shares[1] * stretch, 1.0, 0.0, 0.0)]
    for j in range(2, stages + 1):
        time = shares[j - 1] * stretch * slopes[j - 1]
        twice = 2 * shares[j] / shares[j - 1]
        first = (shares[j - 1] * values[j - 1] - 1) * twice * stretch
        rows.append((time, twice * stretch, twice * origin, -shares[j] / shares[j - 2], first))
    return rows


@lru_cache(MOST_STAGES)
def table(stages: int) -> Table:
    """C holds h·f at the state. The stages take turns in A and B, and the last ends in A if their number is odd."""
    (_, first_rate, *_), *later = recurrence(stages)
    rows = [TableRow(C, STATE, same=0.0, rate=1.0), TableRow(A, STATE, C, of_base=first_rate)]
    older = STATE
    old = A
    new = B
    for time, rate, of_old, of_older, of_slope in later:
        rows.append(TableRow(new, older, STATE, C, same=of_older, of_base=1 - of_old - of_older, of_other=of_slope))
        rows.append(TableRow(new, old, new, same=of_old, of_base=1.0, rate=rate, time=time))
        older, old, new = old, new, old
    return rows


def growth(z: Array, stages: int = 10) -> Array:
    """The stability function, where z is an eigenvalue times one of the step's `euler_steps`."""
    z = z * euler_steps(stages)
    older = old = np.ones_like(z)
    for _, rate, of_old, of_older, first in recurrence(stages):
        older, old = old, 1 + of_old * (old - 1) + of_older * (older - 1) + z * (rate * old + first)
    return old


class Chebyshev(Scheme):
    """For diffusion. Each step estimates its own error."""

    key = "chebyshev"
    order = 2
    longest_check_gap = 1

    def growth(self, z: Array) -> Array:
        """Where z is an eigenvalue times one of the step's Euler steps."""
        return growth(z)

    def stability_limit(self, eigenvalues: Array) -> float:
        if self.model.axes == 1:  # there implicit steps are so cheap that they win wherever these would
            return 0.0
        return largest_stable(eigenvalues, growth) * euler_steps(MOST_STAGES)

    def _stages(self, h: float) -> int:
        return stages_for(h / self.stable_step * euler_steps(MOST_STAGES))

    def cost(self, h: float) -> float:
        """With the three evaluations for its error."""
        return (self._stages(h) + 3) * (evaluation_cost(self.model) + CALL)

    def attempt(self, state: Array, step: Step, out: Array) -> float:
        model = self.model
        t = step.t
        h = step.h
        slope, spare, error = self.workspace.vectors
        stages = self._stages(h)
        vectors = (state, out, spare, slope) if stages % 2 else (state, spare, out, slope)
        check = 0.0
        for row in table(stages):
            new, source, base, other = (vectors[number] for number in row[:4])
            if row.rate:
                check += model.combine_rhs(source, t + row.time * h, new, row.rate * h, row.same, base, row.of_base)
            else:
                sum_of_three(new, row.same, source, row.of_base, base, row.of_other, other)
        check += model.combine_rhs(out, t + h, error, h, -2.0)
        sum_of_three(error, _CAUTION, error, _CAUTION, slope, 2 * _CAUTION, state)
        return 0 * model.rows.total(check)

    def redo(self, state: Array, step: Step, new: Array, out: Array) -> None:
        np.add(new, self.workspace.vectors[-1], out=out)
