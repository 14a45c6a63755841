"""A *trace* is a variable that is small beside the others, such as a radical before ignition.

A norm of the state does not see it. But if it multiplies, its relative error becomes that of the whole state.
All functions are collective. Their arrays have a row for each of the model's `systems` and a column for each variable.
"""

import numpy as np

from ..core.arrays import Array, ratio
from ..model.base import Model
from .measure import by_system, norms

#: A trace has less than this share of the state's norm,
_TRACE = 0.1
#: and more than this, whose square is still a number.
_LEAST = 1e-120
#: The relative nudge of a difference of f.
_NUDGE = 1e-6
#: A smaller relative change of f is none. Beside a source that fills a trace fast, it would pass for growth.
_ROUND_OFF = 1e-14
#: A trace is *noise* if its rate answers so many times more strongly to the other variables than to the traces. It is
#: then what their terms leave when they cancel, such as a velocity that should be zero.
_NOISE = 1e4


def shares(sizes: Array) -> Array:
    """Of each system's largest variable."""
    return ratio(sizes, sizes.max(axis=1, keepdims=True))


def are_small(sizes: Array, share: float = _TRACE) -> Array:
    return (sizes > _LEAST) & (shares(sizes) < share)


def _answer(model: Model, state: Array, t: float, rate: Array, direction: Array, chosen: Array) -> Array:
    """∂f/∂q times the `chosen` variables of a direction."""
    moved = state + _NUDGE * np.ravel(by_system(model, direction) * chosen[:, np.newaxis])
    change = model.rhs(moved, t) - rate
    return np.where(np.abs(change) > _ROUND_OFF * np.abs(rate), change / _NUDGE, 0.0)


def _answers(model: Model, state: Array, t: float, rate: Array, small: Array) -> tuple[Array, Array]:
    """The norms of f's answer to the other variables, and of f with its answer to the `small` ones."""
    rough = state * model.rows.noise(0)
    to_traces, to_others = (norms(model, _answer(model, state, t, rate, rough, each)) for each in (small, ~small))
    return to_others, to_traces + norms(model, rate)


def visible_sizes(model: Model, state: Array, t: float, h: float, small: Array) -> Array:
    """The norms of the `small` variables, or more where a nudge by a share of that would drown in round-off."""
    sizes = norms(model, state)
    to_others, own = _answers(model, state, t, model.rhs(state, t), small)
    return np.maximum(sizes, ratio(to_others * sizes, own + sizes / h) / _NOISE)
