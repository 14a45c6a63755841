"""The largest stable step of an explicit scheme."""

import math
from collections.abc import Callable

import numpy as np

from ..core.arrays import Array
from ..core.collective import agreed
from ..linalg.rows import summed
from ..model.full_model import FullModel
from .schemes.ssp import HEUN

#: Growth a step that counts as stable: no scheme of order two damps a purely oscillating mode.
STABLE_GROWTH = 1e-3
#: The share of `heun_limit` that is safe.
SAFE_SHARE = 0.88
#: Arnoldi steps that find the limit to within a tenth. Twice as many bring that to a few percent.
ROUGH, PRECISE = 14, 28
#: The relative nudge of a difference of f, a little above the root of the round-off since f may have kinks.
_NUDGE = 1e-7
#: A new Arnoldi vector below this share of the matrix so far is the differences' own error.
_BREAKDOWN = 1e-6
#: The steps that are tried, times the spectral radius: 1% apart, from where all schemes are stable to where none is.
_TRIED_STEPS = np.geomspace(0.01, 20, 800)


def outer_eigenvalues(model: FullModel, state: Array, t: float, count: int) -> Array:
    """Arnoldi's estimates of the outermost eigenvalues of f's Jacobian, from differences of f."""
    rows, rate = model.rows, model.rhs(state, t)
    # A state that starts from zero is nudged by a share of what its rate can make of it.
    size = _NUDGE * (rows.norm(state) + min(rows.norm(rate) * model.time_scale, 1.0) or 1.0)
    vectors, hessenberg = np.empty((count, state.size)), np.zeros((count + 1, count))
    new = rows.noise(0)
    length = rows.norm(new)
    for j in range(count):
        vectors[j] = new / length
        model.sweep(state + size * vectors[j], t, new, 1 / size, 0.0, rate, -1 / size)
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


def stable_limits(
    model: FullModel, state: Array, t: float, count: int, *growths: Callable[[Array], Array]
) -> list[float]:
    """`largest_stable` at a state for each stability function, the same on all ranks."""
    values = outer_eigenvalues(model, state, t, count)
    return agreed(model.comm, lambda: [largest_stable(values, growth) for growth in growths])


def heun_limit(model: FullModel, state: Array, t: float) -> float:
    """An estimate of the step above which Heun's method is unstable. It may be up to a tenth too high."""
    return stable_limits(model, state, t, ROUGH, HEUN.growth)[0]


def safe_step(model: FullModel, initial: Array) -> float:
    """The largest safe step of Heun's method at t = 0."""
    return SAFE_SHARE * heun_limit(model, initial, 0.0)
