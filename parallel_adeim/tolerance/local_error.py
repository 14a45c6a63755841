"""The error of one step, from the same step taken in two parts."""

import numpy as np

from ..arrays import Array
from ..grid.model import Model
from .budget import ErrorBudget

#: The first part's share. In exact halves, a step over a jump often errs just as the whole one does.
NEAR_HALF = 0.4596


def local_error(
    model: Model, whole: Array, halves: Array, t: float, order: int, budget: ErrorBudget, work: list[Array]
) -> tuple[float, float]:
    """The norm of the error of `whole`, discounted by how fast the model damps it, and the norm of `halves`."""
    difference, rate, change = work
    size, state_size = model.rows.norm(np.subtract(whole, halves, out=difference)), model.rows.norm(halves)
    if not size > 1e-13 * state_size:
        return size, state_size
    model.sweep(halves, t, rate, 1.0)
    model.sweep(whole, t, change, 1.0, 0.0, rate, -1.0)
    damping = -model.rows.total(float(difference @ change)) / size / size
    return budget.lasting_share(damping) * size / (1 - 1 / 2**order), state_size
