"""The error of one step, from two results of it."""

import math

import numpy as np

from ..core.arrays import Array
from ..model.base import Model
from .budget import ErrorBudget

#: A step loses a variable if it errs by this share of that variable,
_LOST = 0.5
#: plus this share of the whole state, below which a variable is noise.
_TRACE = 1e-9
#: A difference below this share of the state has no direction whose damping could be measured.
_ROUND_OFF = 1e-13


def local_error(
    model: Model,
    new: Array,
    other: Array,
    t: float,
    order: int,
    budget: ErrorBudget,
    work: list[Array],
    least_size: float = 0.0,
) -> tuple[float, float]:
    """The norm of the error of `new`, discounted by how fast the model damps it, and the norm of `other`.

    The error is infinite if the step loses a variable, however small: a trace species that turns negative can blow up.
    """
    difference, rate, change = work
    part = model.worst_part(np.subtract(new, other, out=difference), other, least_size)
    wrong, right = model.rows.squares(difference[part], other[part])
    size = math.sqrt(sum(wrong.tolist()))
    state_size = math.sqrt(sum(right.tolist()))
    if len(right) > 1 and (np.sqrt(wrong) > _LOST * np.sqrt(right) + _TRACE * max(state_size, least_size)).any():
        return math.inf, state_size
    if not size > _ROUND_OFF * state_size:
        return size, state_size
    model.combine_rhs(other, t, rate, 1.0)
    model.combine_rhs(new, t, change, 1.0, 0.0, rate, -1.0)
    damping = -model.rows.total(float(difference[part] @ change[part])) / size / size
    # Second-order steps are held back by smooth errors, which conservation does not undo.
    return budget.lasting_share(damping, model.conserves and order == 4) * size / (1 - 1 / 2**order), state_size
