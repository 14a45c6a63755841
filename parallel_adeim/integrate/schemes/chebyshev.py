"""The Runge–Kutta–Chebyshev scheme of second order, by Sommeijer, Shampine and Verwer (1998).

Its s stages are stable for as long as s²/3 Euler steps, but only where f's eigenvalues lie close to the real axis.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...core.arrays import Array
from ...linalg.products import sum_of_three
from ...model.base import Model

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
    values, slopes, bends = [1.0, origin], [0.0, 1.0], [0.0, 0.0]  # of Chebyshev's polynomials there
    for _ in range(stages - 1):
        bends.append(4 * slopes[-1] + 2 * origin * bends[-1] - bends[-2])
        slopes.append(2 * values[-1] + 2 * origin * slopes[-1] - slopes[-2])
        values.append(2 * origin * values[-1] - values[-2])
    stretch = slopes[-1] / bends[-1]
    shares = [bends[max(j, 2)] / (slopes[max(j, 2)] * slopes[max(j, 2)]) for j in range(stages + 1)]
    rows = [(0.0, shares[1] * stretch, 1.0, 0.0, 0.0)]
    for j in range(2, stages + 1):
        time, twice = shares[j - 1] * stretch * slopes[j - 1], 2 * shares[j] / shares[j - 1]
        first = (shares[j - 1] * values[j - 1] - 1) * twice * stretch
        rows.append((time, twice * stretch, twice * origin, -shares[j] / shares[j - 2], first))
    return rows


def growth(z: Array, stages: int = 10) -> Array:
    """The stability function, where z is an eigenvalue times one of the step's `euler_steps`."""
    z = z * euler_steps(stages)
    older = old = np.ones_like(z)
    for _, rate, of_old, of_older, first in recurrence(stages):
        older, old = old, 1 + of_old * (old - 1) + of_older * (older - 1) + z * (rate * old + first)
    return old


def step(
    model: Model, stages: int, state: Array, t: float, h: float, work: Sequence[Array], out: Array, error: Array
) -> bool:
    """Set `out` and an estimate of its `error`, with two `work` vectors. Returns whether all stages were valid."""
    slope, (old, older), rows = work[0], (out, work[1])[:: 1 if stages % 2 else -1], recurrence(stages)
    check = model.sweep(state, t, slope, h)
    np.copyto(older, state)
    np.copyto(old, state)
    sum_of_three(old, 1.0, old, rows[0][1], slope, 0.0, state)
    for time, rate, of_old, of_older, first in rows[1:]:
        sum_of_three(older, of_older, older, first, slope, 1 - of_old - of_older, state)
        check += model.sweep(old, t + time * h, older, rate * h, of_old, older)
        old, older = older, old
    check += model.sweep(out, t + h, error, h, -2.0)
    sum_of_three(error, _CAUTION, error, _CAUTION, slope, 2 * _CAUTION, state)
    return math.isfinite(model.rows.total(check))
