"""The implicit schemes of a fixed step: implicit Euler and TR-BDF2. Each stage solves x = base + weight·dt·f(x, t).

A step takes f at the state from the stage before, and so saves an evaluation. `implicit.py` builds its tableau from
these coefficients, and `adeim/reduced_solver.py` its stages.
"""

from collections.abc import Callable, Sequence
from typing import Any

from ...core.arrays import Array
from ...kernels.cache import kernel
from ...kernels.pointers import pointer

#: Solves (base, t, x, safe) in place from the guess in x, with `safe` a valid state near by. Above 0 means done.
Solve = Callable[[Array, float, Array, Array], int]


@kernel
def _mix(a: Array, b: Array, c: Array, first: Any, second: Any, out_first: Array, out_second: Array) -> None:
    """Two combinations of three vectors in one pass."""
    x = pointer(a)
    y = pointer(b)
    z = pointer(c)
    u = pointer(out_first)
    v = pointer(out_second)
    for i in range(a.size):
        p = x[i]
        q = y[i]
        r = z[i]
        u[i] = first[0] * p + first[1] * q + first[2] * r
        v[i] = second[0] * p + second[1] * q + second[2] * r


class ImplicitEuler:
    stages = 1
    weight = 1.0

    def step(self, solve: Solve, vectors: Sequence[Array], t: float, dt: float, extrapolate: bool) -> int:
        """`vectors` holds (x, base) of the last step, of this one, and of its inner stages. For the state q,
        weight·dt·f(q) = q − its base. Returns what the last `solve` did.
        """
        q, old_base, x, base = vectors
        ahead = 1.0 * extrapolate
        _mix(q, old_base, q, (1.0, 0.0, 0.0), (1 + ahead, -ahead, 0.0), base, x)
        return solve(base, t + dt, x, q)


#: TR-BDF2's first stage ends at GAMMA·dt. Both have the weight STAGE, and the second the base (1 + CARRY)·x₁ − CARRY·q.
GAMMA = 2 - 2**0.5
STAGE = GAMMA / 2
CARRY = (1 - GAMMA) ** 2 / (GAMMA * (2 - GAMMA))


def stage_times(t: float, dt: float) -> tuple[float, float]:
    """All at which either scheme evaluates f in a step."""
    return t + GAMMA * dt, t + dt


class TrBdf2:
    """The trapezoidal rule, then the backward formula of second order."""

    stages = 2
    weight = STAGE

    def step(self, solve: Solve, vectors: Sequence[Array], t: float, dt: float, extrapolate: bool) -> int:
        q, old_base, x, base, middle, middle_base = vectors
        euler = 2.0 * extrapolate
        _mix(q, old_base, q, (2.0, -1.0, 0.0), (1 + euler, -euler, 0.0), middle_base, middle)
        if (reason := solve(middle_base, t + GAMMA * dt, middle, q)) <= 0:
            return reason
        # The parabola through q, with slope f(q), and through the first stage.
        square = 1 / GAMMA**2
        slope = 2 / GAMMA * (1 - 1 / GAMMA)
        guess = (1 - square - slope, slope, square) if extrapolate else (0.0, 0.0, 1.0)
        _mix(q, middle_base, middle, (-CARRY, 0.0, 1 + CARRY), guess, base, x)
        return solve(base, t + dt, x, middle)


IMPLICIT_SCHEMES: dict[str, ImplicitEuler | TrBdf2] = {"tr-bdf2": TrBdf2(), "implicit-euler": ImplicitEuler()}
