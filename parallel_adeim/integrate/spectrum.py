"""The outer eigenvalues of f's Jacobian, and the largest step at which an explicit scheme is stable for them."""

import math
from collections.abc import Callable

import numpy as np

from ..core.arrays import Array
from ..core.collective import agreed
from ..linalg.rows import summed
from ..model.base import Model, ReducibleModel

#: Growth a step that counts as stable: no scheme of order two damps a purely oscillating mode.
STABLE_GROWTH = 1e-3
#: The share of `heun_limit` that is safe.
SAFE_SHARE = 0.88
#: Arnoldi steps that find the limit to within a tenth. Twice as many bring that to a few percent.
ROUGH = 14
#: The relative nudge of a difference of f, a little above the root of the round-off since f may have kinks.
_NUDGE = 1e-7
#: A new Arnoldi vector below this share of the matrix so far is the differences' own error.
_BREAKDOWN = 1e-6
#: The steps that are tried, times the spectral radius: 1% apart, from where all schemes are stable to where none is.
_TRIED_STEPS = np.geomspace(0.01, 20, 800)


def arnoldi_vectors(count: int) -> int:
    """The state-sized vectors of so many steps: their basis, the state, its rate, and two on the way."""
    return count + 4


def outer_eigenvalues(model: Model, state: Array, t: float, count: int) -> Array:
    """Arnoldi's estimates of the outermost eigenvalues of f's Jacobian, from differences of f."""
    rows = model.rows
    rate = model.rhs(state, t)
    # A state that starts from zero is nudged by a share of what its rate can make of it.
    size = _NUDGE * (rows.norm(state) + min(rows.norm(rate) * model.time_scale, 1.0) or 1.0)
    vectors = np.empty((count, state.size))
    hessenberg = np.zeros((count + 1, count))
    new = rows.noise(0)
    length = rows.norm(new)
    for j in range(count):
        vectors[j] = new / length
        model.combine_rhs(state + size * vectors[j], t, new, 1 / size, 0.0, rate, -1 / size)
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


def lasting_eigenvalues(model: Model, state: Array, t: float) -> Array:
    """The outer ones now, with the one that a stated step stands for, since that holds for the whole run."""
    stated = model.stated_step()
    return np.append(outer_eigenvalues(model, state, t, ROUGH), [-2 * SAFE_SHARE / stated] if stated else [])
