"""Explicit strong-stability-preserving Runge–Kutta schemes that go further for an evaluation than Heun's.

For each evaluation of f, Heun's method advances by half of forward Euler's stable step, the fourth-order scheme
by 0.6 of it, and the second-order scheme of s stages by (s − 1)/s.

Each writes its step into `out`, which may be `state`. It returns this rank's squared distance from the last
stage, a first-order result at the same time, or NaN after a failure.
"""

from ..common.arrays import Array
from ..grid.model import Model

MOST_STAGES = 40
#: The implicit schemes' constants. A TR-BDF2 stage solves x = b + STAGE·dt·f(x); the second stage has
#: b = (1 + CARRY)·x₁ − CARRY·q.
GAMMA = 2 - 2**0.5
STAGE = GAMMA / 2
CARRY = (1 - GAMMA) ** 2 / (GAMMA * (2 - GAMMA))


def second_order_step(
    model: Model, state: Array, t: float, h: float, stages: int, work: list[Array], out: Array
) -> float:
    """s Euler steps of h / (s − 1), averaged with the start."""
    euler, current, check = h / (stages - 1), state, 0.0
    for stage in range(stages - 1):
        check += model.sweep(current, t + stage * euler, work[stage % 2], euler, 1.0)
        current = work[stage % 2]
    return 0 * check + model.sweep(current, t + h, out, h / stages, 1 - 1 / stages, state, 1 / stages)


def fourth_order_step(model: Model, state: Array, t: float, h: float, work: list[Array], out: Array) -> float:
    """Ketcheson's scheme of ten stages."""
    a, b, middle = work
    check = model.sweep(state, t, a, h / 6, 1.0)
    for stage in (1, 2, 3):
        check += model.sweep(a, t + stage * h / 6, b, h / 6, 1.0)
        a, b = b, a
    check += model.sweep(a, t + 2 * h / 3, middle, h / 15, 0.4, state, 0.6)
    for stage in (2, 3, 4, 5):
        check += model.sweep(middle if stage == 2 else a, t + stage * h / 6, b, h / 6, 1.0)
        a, b = b, a
    middle *= -1.8
    middle += state
    return 0 * check + model.sweep(a, t + h, out, h / 10, 0.6, middle, -0.5)


def second_order_growth(z: Array) -> Array:
    """The stability function with the most stages, where z is an eigenvalue times one stage's step."""
    return (1 + (MOST_STAGES - 1) * (1 + z) ** MOST_STAGES) / MOST_STAGES


def fourth_order_growth(z: Array) -> Array:
    """The stability function, where z is an eigenvalue times the whole step."""
    five = (1 + z / 6) ** 5
    return 0.04 + 0.72 * five + 0.24 * five**2
