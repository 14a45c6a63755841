"""The outer eigenvalues of f's Jacobian, and the largest step at which an explicit scheme is stable for them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..core.arrays import Array, ratio
from ..core.collective import agreed
from ..linalg.rows import summed
from ..model.base import Model, ReducibleModel
from .measure import ROUND_OFF_MARGIN, distances, norms, round_off_response, times

#: Growth a step that counts as stable: no scheme of order two damps a purely oscillating mode.
STABLE_GROWTH = 1e-3
#: The share of `heun_limit` that is safe.
SAFE_SHARE = 0.88
#: Arnoldi steps that find the limit to within a tenth. Twice as many bring that to a few percent.
ROUGH = 14
#: The relative nudge of a difference of f, a little above the root of the round-off since f may have kinks.
_NUDGE = 1e-7
#: A nudge is sized as if the variable's size were at least this share of its magnitude,
_LEAST_SIZE = 1e-6
#: and is at most this share of its size.
_MOST_NUDGE = 1e-2
#: A variable with no signal yet has the size that its rate gives it in this share of the run.
_SOON = 1e-4
#: A new Arnoldi vector below this share of the matrix so far is the differences' own error.
_BREAKDOWN = 1e-6
#: The steps that are tried, times the spectral radius: 1% apart, from where all schemes are stable to where none is.
_TRIED_STEPS = np.geomspace(0.01, 20, 800)


def arnoldi_vectors(count: int) -> int:
    """The state-sized vectors of so many steps: their basis, the state, its rate, and two on the way."""
    return count + 4


def _couplings(model: Model, state: Array, t: float, nudges: Array) -> Array:
    """For each system, the norms of the Jacobian's blocks between variables, from rough nudges of these norms."""
    variables = model.rows.variables
    rate = model.rhs(state, t)
    round_off = ROUND_OFF_MARGIN * round_off_response(model, state, t, 1.0, np.asarray)
    rough = model.rows.noise(0)
    factors = ratio(nudges, norms(model, rough))
    blocks = np.zeros((model.systems, variables, variables))
    for w in np.flatnonzero(nudges.any(axis=0)):
        moved = state + times(model, rough, factors * (np.arange(variables) == w))
        response = distances(model, (model.rhs(moved, t), rate))[0]
        blocks[:, :, w] = ratio(np.where(response > round_off, response, 0.0), nudges[:, [w]])
    return np.nan_to_num(blocks, posinf=0.0)


def _raised(blocks: Array, sizes: Array, least_rate: float) -> Array:
    """The sizes, plus what the variables drive in each other in half of the shortest time scale."""
    rates = 2 * np.maximum(np.abs(np.linalg.eigvals(blocks)).max(axis=1), least_rate)
    others = blocks * (1 - np.eye(sizes.shape[1])) / rates[:, np.newaxis, np.newaxis]
    raised = sizes
    for _ in range(sizes.shape[1] - 1):  # the longest way from one variable to another
        raised = sizes + np.einsum("svw,sw->sv", others, raised)
    return raised


def balanced_sizes(model: Model, state: Array, t: float, signal: Array) -> Array:
    """Sizes of the variables that do not depend on their units or zeros, and in which no coupling is much stronger
    than the outer eigenvalues. Arnoldi's estimates would be far too large otherwise. A variable at rest may have none.
    """
    if model.rows.variables == 1:
        return np.where(
            signal > 0, signal, norms(model, state) + norms(model, model.rhs(state, t)) * _SOON * model.time_scale
        )
    sizes = np.where(signal > 0, signal, norms(model, model.rhs(state, t)) * _SOON * model.time_scale)
    magnitudes = norms(model, state)
    raised = sizes
    for _ in range(2):  # a variable's own effect shows only once it has a size
        blocks = _couplings(model, state, t, _nudges(raised, magnitudes))
        raised = agreed(model.comm, partial(_raised, blocks, sizes, 1 / model.time_scale))
    return raised


def _nudges(sizes: Array, magnitudes: Array) -> Array:
    """Between what round-off and what curvature spoil, for variables that lie far from zero beside their size."""
    nudges: Array = _NUDGE * np.sqrt(np.maximum(sizes, magnitudes) * np.maximum(sizes, _LEAST_SIZE * magnitudes))
    return nudges


def outer_eigenvalues(model: Model, state: Array, t: float, count: int, sizes: Array | None = None) -> Array:
    """Arnoldi's estimates of the outermost eigenvalues of f's Jacobian, from differences of f.

    The variables have these `sizes`, or else their scales.
    """
    rows = model.rows
    rate = model.rhs(state, t)
    if sizes is None:
        # A state that starts from zero is nudged by a share of what its rate can make of it.
        size = _NUDGE * (rows.norm(state) + min(rows.norm(rate) * model.time_scale, 1.0) or 1.0)
        nudges = np.full((model.systems, rows.variables), size)
    else:
        shares = ratio(_nudges(sizes, norms(model, state)) * (sizes > 0), sizes)
        nudges = sizes * np.minimum(shares.max(axis=1, keepdims=True), _MOST_NUDGE)
    inverses = ratio(nudges > 0, nudges)
    vectors = np.empty((count, state.size))
    hessenberg = np.zeros((count + 1, count))
    new = rows.noise(0)
    length = rows.norm(new)
    for j in range(count):
        vectors[j] = new / length
        model.combine_rhs(state + times(model, vectors[j], nudges), t, new, 1.0, 0.0, rate, -1.0)
        new = times(model, new, inverses)
        hessenberg[: j + 1, j] = summed(model.comm, vectors[: j + 1] @ new)
        new -= hessenberg[: j + 1, j] @ vectors[: j + 1]
        hessenberg[j + 1, j] = length = rows.norm(new)
        if not length > _BREAKDOWN * np.abs(hessenberg).max():
            break
    return np.linalg.eigvals(np.nan_to_num(hessenberg[: j + 1, : j + 1], posinf=0, neginf=0))


def largest_stable(values: Array, growth: Callable[[Array], Array]) -> float:
    """The step up to which a scheme with the stability function `growth` amplifies none of these eigenvalues."""
    values = values[values.imag >= 0]  # the others are their conjugates
    values = np.minimum(values.real, 0) + 1j * values.imag  # what grows by itself is not the scheme's fault
    if not (radius := np.abs(values).max()) > 0:
        return math.inf
    steps = _TRIED_STEPS / radius
    unstable = (np.abs(growth(steps[:, None] * values)) > 1 + STABLE_GROWTH).any(axis=1)
    return float(steps[np.argmax(unstable)])


def heun_growth(z: Array) -> Array:
    return (1 + (1 + z) ** 2) / 2


def heun_limit(model: Model, state: Array, t: float) -> float:
    """An estimate of the step above which Heun's method is unstable. It may be up to a tenth too high."""
    values = outer_eigenvalues(model, state, t, ROUGH)
    return agreed(model.comm, lambda: largest_stable(values, heun_growth))


def stable_step(model: ReducibleModel) -> float:
    """The largest safe step of Heun's method: the model's own, or an estimate at t = 0. Collective."""
    return model.stated_step() or SAFE_SHARE * heun_limit(model, model.initial_state(), 0.0)


def lasting_eigenvalues(model: Model, state: Array, t: float, h: float, signal: Array | None = None) -> Array:
    """The outer ones now, with the one that a stated step stands for, since that holds for the whole run.

    That one will do alone for steps `h` that are no longer. With a `signal`, the variables are balanced first.
    """
    stated = model.stated_step()
    lasting = np.array([-2 * SAFE_SHARE / stated] if stated else [], complex)
    if stated and h <= stated:
        return lasting
    sizes = None if signal is None else balanced_sizes(model, state, t, signal)
    return np.append(outer_eigenvalues(model, state, t, ROUGH, sizes), lasting)
