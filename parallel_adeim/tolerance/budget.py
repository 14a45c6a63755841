"""What a step may cost and how much error it may add.

Costs are modelled, in about nanoseconds of one core, and never timed: a run must repeat bit for bit.
"""

import math
from dataclasses import dataclass

#: The error that a run with no stated tolerance is held to.
DEFAULT_TOLERANCE = 1e-2

#: A call from the interpreter, and one row of a right-hand side.
CALL, ROW = 4000.0, 2.0


def evaluation_cost(rows: int) -> float:
    return CALL + ROW * rows


def implicit_step_cost(rows: int, axes: int) -> float:
    """A stiff TR-BDF2 step by preconditioned Newton–Krylov."""
    return 150 * CALL + (80 if axes == 1 else 500) * ROW * rows


def factor_cost(rows: int, columns: int) -> float:
    """The triangular factor of a snapshot matrix, and its SVD."""
    return (0.15 * rows + 400) * columns**2


def reduced_step_cost(mesh_rows: float, size: int) -> float:
    return 10 * CALL + 7 * mesh_rows * (ROW + 0.16 * size)


@dataclass(frozen=True)
class ErrorBudget:
    """Shares the tolerance out over the run: once evenly, and once evenly in log time for early transients.

    Steps aim below their allowance and local errors partly cancel, so the sum stays near the tolerance.
    """

    tolerance: float
    end_time: float

    def rate(self, t: float) -> float:
        """The relative error that a unit of time at `t` may add."""
        early = 1e-4 * self.end_time
        return self.tolerance * (1 / self.end_time + 1 / ((t + early) * 9.21))  # ln 10⁴

    def allowed(self, t: float, h: float) -> float:
        """`rate` for a step of length `h`. The error of a step over a jump shrinks no faster than the step, so
        however short a step is, it may add a millionth of the tolerance.
        """
        return max(self.rate(t), 1e-6 * self.tolerance / h)

    def lasting_share(self, damping: float) -> float:
        """The share of a local error that is counted, if the model damps it at this rate.

        An error counts for a hundred of its decay times, and a tenth of it for ever: a part of any error at a
        front is a shift, which never decays.
        """
        return max(1 / (1 + max(damping, 0.0) * self.end_time / 100), 0.1)


def resized(step: float, error: float, allowed: float, order: int) -> float:
    """The step at which the error per unit of time, of `order` 1, 2 or 4, would be a little below `allowed`."""
    if not error < math.inf:
        return step / 4
    factor = allowed / max(error, 1e-300)
    for _ in range(order // 2):  # unlike a power, a root has the same bits on every rank
        factor = math.sqrt(factor)
    return step * min(max(0.85 * factor, 0.2), 3.0)
