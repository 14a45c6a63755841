"""The error of one step, from the same step taken in two parts."""

import math

import numpy as np

from ...core.arrays import Array
from ...model.base import Model
from .budget import ErrorBudget

#: The first part's share. In exact halves, a step over a jump often errs just as the whole one does.
NEAR_HALF = 0.4596
#: A step loses a variable if it errs by the first share of that variable plus the second of the whole state.
_LOST, _TRACE = 0.5, 1e-9
#: A difference below this share of the state has no direction whose damping could be measured.
_ROUND_OFF = 1e-13


def local_error(
    model: Model,
    whole: Array,
    halves: Array,
    t: float,
    order: int,
    budget: ErrorBudget,
    work: list[Array],
    least_size: float = 0.0,
) -> tuple[float, float]:
    """The norm of the error of `whole`, discounted by how fast the model damps it, and the norm of `halves`.

    The error is infinite if the step loses a variable, however small: a trace species that turns negative can blow up.
    """
    difference, rate, change = work
    part = model.worst_part(np.subtract(whole, halves, out=difference), halves, least_size)
    wrong, right = model.rows.squares(difference[part], halves[part])
    size, state_size = math.sqrt(sum(wrong.tolist())), math.sqrt(sum(right.tolist()))
    if len(right) > 1 and (np.sqrt(wrong) > _LOST * np.sqrt(right) + _TRACE * max(state_size, least_size)).any():
        return math.inf, state_size
    if not size > _ROUND_OFF * state_size:
        return size, state_size
    model.sweep(halves, t, rate, 1.0)
    model.sweep(whole, t, change, 1.0, 0.0, rate, -1.0)
    damping = -model.rows.total(float(difference[part] @ change[part])) / size / size
    # Second-order steps are held back by smooth errors, which conservation does not undo.
    return budget.lasting_share(damping, model.conserves and order == 4) * size / (1 - 1 / 2**order), state_size
