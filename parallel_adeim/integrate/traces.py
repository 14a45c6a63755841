"""A *trace* is a variable that is small beside the others, such as a radical before ignition.

A norm of the state does not see it. But if it multiplies, its relative error becomes that of the whole state.
All functions are collective. Their arrays have a row for each of the model's `systems` and a column for each variable.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, ratio
from ..core.collective import agreed
from ..model.base import Model
from .measure import by_system, norms, products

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
#: A mode counts if it would grow by this power of e in the time of a run.
_GROWTH = 3.0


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


def without_noise(model: Model, state: Array, t: float, rate: Array, small: Array) -> Array:
    """Those of the `small` variables that are no noise. `rate` is f at the state."""
    to_others, own = _answers(model, state, t, rate, small)
    traces: Array = small & (to_others <= _NOISE * own)
    return traces


def visible_sizes(model: Model, state: Array, t: float, h: float, small: Array) -> Array:
    """The norms of the `small` variables, or more where a nudge by a share of that would drown in round-off."""
    sizes = norms(model, state)
    to_others, own = _answers(model, state, t, model.rhs(state, t), small)
    return np.maximum(sizes, ratio(to_others * sizes, own + sizes / h) / _NOISE)


class GrowingTraces(NamedTuple):
    """The fastest mode in which the traces multiply."""

    sizes: Array
    #: The relative change of the mode's amplitude for one of each variable. It is zero where nothing grows.
    influence: Array

    @property
    def share(self) -> float:
        """About that of the state which the smallest growing mode has."""
        amplitudes = (self.influence * shares(self.sizes)).sum(axis=1)
        return float(amplitudes[amplitudes > 0].min())


def growing_traces(model: Model, state: Array, t: float, time_scale: float) -> GrowingTraces | None:
    """From the Jacobian projected on each trace's present shape, G_vw = ⟨q_v, ∂f_v/∂q_w q_w⟩ / ⟨q_v, q_v⟩.

    Its eigenvalues tell a chain that branches from one that only passes on what a source gives it.
    """
    if model.rows.variables == 1 or not (small := are_small(sizes := norms(model, state))).any():
        return None
    rate = model.rhs(state, t)
    projected = np.zeros((*sizes.shape, model.rows.variables))
    for w in np.flatnonzero(small.any(axis=0)):
        answer = _answer(model, state, t, rate, state, small & (np.arange(model.rows.variables) == w))
        projected[:, :, w] = small * ratio(products(model, state, answer), sizes * sizes)

    def influence_among(traces: Array) -> Array:
        own = projected * traces[:, :, np.newaxis] * traces[:, np.newaxis]
        return np.array(agreed(model.comm, lambda: [_influence(each, _GROWTH / time_scale) for each in own]))

    if not influence_among(small).any():
        return None
    influence = influence_among(without_noise(model, state, t, rate, small))
    return GrowingTraces(sizes, influence) if influence.any() else None


def _influence(projected: Array, least_rate: float) -> Array:
    """The left eigenvector of the rightmost eigenvalue, with a sum of 1; zeros if that is below the least rate."""
    values, vectors = np.linalg.eig(np.nan_to_num(projected.T, posinf=0, neginf=0))
    fastest = values.real.argmax()
    weights: Array = np.abs(vectors[:, fastest])
    return weights / math.fsum(weights) * (values[fastest].real > least_rate)
