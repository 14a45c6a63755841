"""The time schemes, side by side.

An explicit scheme's `step` writes into `out`, which may be `state`. It returns this rank's squared distance from the
last stage, a first-order result at the same time, or NaN after a failure. For each evaluation of f, Heun's method
advances by half of forward Euler's stable step, the fourth-order scheme by 0.6 of it, and the second-order scheme of
s stages by (s − 1)/s.

An implicit scheme's stages all solve x = base + weight·dt·f(x, t). `adeim/reduced_solver.py` has the same
stages, compiled, for a reduced model's coefficients.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ...core.arrays import Array
from ...kernels.cache import kernel
from ...kernels.pointers import pointer
from ...model.stages import Stages, Sweep


@dataclass(frozen=True)
class SecondOrderSsp:
    """s Euler steps of h / (s − 1), averaged with the start. It needs two `work` vectors, or for s = 2 one."""

    stages: int
    order = 2

    @property
    def euler_steps(self) -> int:
        """How many times a stage fits into the step."""
        return self.stages - 1

    def step(self, stages: Stages, state: Array, t: float, h: float, work: Sequence[Array], out: Array) -> float:
        euler, sweeps, current = h / self.euler_steps, [], state
        for stage in range(self.euler_steps):
            sweeps.append(Sweep(current, t + stage * euler, current := work[stage % 2], euler))
        return stages.sweeps([*sweeps, Sweep(current, t + h, out, h / self.stages, state, 1 / self.stages)])

    def growth(self, z: Array) -> Array:
        """The stability function, where z is an eigenvalue times one stage's step."""
        return (1 + (self.stages - 1) * (1 + z) ** self.stages) / self.stages


class FourthOrderSsp:
    """Ketcheson's scheme of ten stages. It needs three `work` vectors."""

    stages, order, euler_steps = 10, 4, 6

    def step(self, stages: Stages, state: Array, t: float, h: float, work: Sequence[Array], out: Array) -> float:
        (a, b, middle), euler = work, h / 6

        def euler_steps(start: Array, first: int) -> list[Sweep]:
            path = (start, a, b, a, b)
            return [Sweep(path[n], t + (first + n) * euler, path[n + 1], euler) for n in range(4)]

        fifth = Sweep(b, t + 4 * euler, middle, h / 15, state, 0.6)
        check = stages.sweeps([*euler_steps(state, 0), fifth]) + stages.sweeps(euler_steps(middle, 2))
        stages.extend(middle, state, 1.25, a)
        return 0 * check + stages.sweeps([Sweep(b, t + h, out, h / 10, middle, 0.4)])

    def growth(self, z: Array) -> Array:
        """The stability function, where z is an eigenvalue times the whole step."""
        five = (1 + z / 6) ** 5
        return 0.04 + 0.72 * five + 0.24 * five**2


ExplicitScheme = SecondOrderSsp | FourthOrderSsp
HEUN, FOURTH_ORDER = SecondOrderSsp(2), FourthOrderSsp()

#: Solves (base, t, x, safe) in place from the guess in x, with `safe` a valid state near by. Above 0 means done.
Solve = Callable[[Array, float, Array, Array], int]


@kernel
def _mix(a: Array, b: Array, c: Array, first: Any, second: Any, out_first: Array, out_second: Array) -> None:
    """Two combinations of three vectors in one pass."""
    x, y, z, u, v = pointer(a), pointer(b), pointer(c), pointer(out_first), pointer(out_second)
    for i in range(a.size):
        p, q, r = x[i], y[i], z[i]
        u[i] = first[0] * p + first[1] * q + first[2] * r
        v[i] = second[0] * p + second[1] * q + second[2] * r


class ImplicitEuler:
    stages, weight = 1, 1.0

    def step(self, solve: Solve, vectors: Sequence[Array], t: float, dt: float, ratio: float, extrapolate: bool) -> int:
        """`vectors` holds (x, base) of the last step, of this one, and of its inner stages. For the state q,
        weight·dt·f(q) = ratio·(q − its base). Returns what the last `solve` did.
        """
        q, old_base, x, base = vectors
        ahead = extrapolate * ratio
        _mix(q, old_base, q, (1.0, 0.0, 0.0), (1 + ahead, -ahead, 0.0), base, x)
        return solve(base, t + dt, x, q)


#: TR-BDF2's first stage ends at GAMMA·dt. Both have the weight STAGE, and the second the base (1 + CARRY)·x₁ − CARRY·q.
GAMMA = 2 - 2**0.5
STAGE = GAMMA / 2
CARRY = (1 - GAMMA) ** 2 / (GAMMA * (2 - GAMMA))


class TrBdf2:
    """The trapezoidal rule, then the backward formula of second order."""

    stages, weight = 2, STAGE

    def step(self, solve: Solve, vectors: Sequence[Array], t: float, dt: float, ratio: float, extrapolate: bool) -> int:
        q, old_base, x, base, middle, middle_base = vectors
        euler = 2 * extrapolate * ratio
        _mix(q, old_base, q, (1 + ratio, -ratio, 0.0), (1 + euler, -euler, 0.0), middle_base, middle)
        if (reason := solve(middle_base, t + GAMMA * dt, middle, q)) <= 0:
            return reason
        # The parabola through q, with slope f(q), and through the first stage.
        bend, slope = 1 / GAMMA**2, 2 / GAMMA * (1 - 1 / GAMMA)
        guess = (1 - bend - slope, slope, bend) if extrapolate else (0.0, 0.0, 1.0)
        _mix(q, middle_base, middle, (-CARRY, 0.0, 1 + CARRY), guess, base, x)
        return solve(base, t + dt, x, middle)


IMPLICIT_SCHEMES: dict[str, ImplicitEuler | TrBdf2] = {"tr-bdf2": TrBdf2(), "implicit-euler": ImplicitEuler()}
