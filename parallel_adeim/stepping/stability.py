"""The largest stable step of an explicit scheme."""

import math
from collections.abc import Callable

import numpy as np

from ..common.arrays import Array
from ..common.collective import agreed
from ..grid.model import Model
from ..linalg.rows import summed

#: Growth a step that counts as stable: no scheme of order two damps a purely oscillating mode.
_GROWTH = 1e-3
#: The share of `heun_limit` that is safe.
SAFE_SHARE = 0.88


def outer_eigenvalues(model: Model, state: Array, t: float, count: int) -> Array:
    """Arnoldi's estimates of the outermost eigenvalues of f's Jacobian, from differences of f."""
    rows, rate = model.rows, model.rhs(state, t)
    # A state that starts from zero is nudged by a share of what its rate can make of it.
    size = 1e-7 * (rows.norm(state) + min(rows.norm(rate) * model.problem.end_time, 1.0) or 1.0)
    vectors, hessenberg = np.empty((count, state.size)), np.zeros((count + 1, count))
    new = rows.noise(0)
    length = rows.norm(new)
    for j in range(count):
        vectors[j] = new / length
        model.sweep(state + size * vectors[j], t, new, 1 / size, 0.0, rate, -1 / size)
        hessenberg[: j + 1, j] = summed(model.comm, vectors[: j + 1] @ new)
        new -= hessenberg[: j + 1, j] @ vectors[: j + 1]
        hessenberg[j + 1, j] = length = rows.norm(new)
        if not length > 1e-6 * np.abs(hessenberg).max():
            break
    return np.linalg.eigvals(np.nan_to_num(hessenberg[: j + 1, : j + 1], posinf=0, neginf=0))


def largest_stable(values: Array, growth: Callable[[Array], Array]) -> float:
    """The step up to which a scheme with the stability function `growth` amplifies none of these eigenvalues."""
    values = np.minimum(values.real, 0) + 1j * values.imag  # what grows by itself is not the scheme's fault
    if not (radius := np.abs(values).max()) > 0:
        return math.inf
    steps = np.geomspace(0.01, 20, 800) / radius
    unstable = (np.abs(growth(steps[:, None] * values)) > 1 + _GROWTH).any(axis=1)
    return float(steps[np.argmax(unstable)])


def stable_limits(model: Model, state: Array, t: float, count: int, *growths: Callable[[Array], Array]) -> list[float]:
    """`largest_stable` at a state for each stability function, the same on all ranks."""
    values = outer_eigenvalues(model, state, t, count)
    return agreed(model.comm, lambda: [largest_stable(values, growth) for growth in growths])


def heun_limit(model: Model, state: Array, t: float) -> float:
    """An estimate of the step above which Heun's method is unstable. It may be up to a tenth too high."""
    return stable_limits(model, state, t, 14, lambda z: 1 + z + z * z / 2)[0]


def stated_step(model: Model) -> float | None:
    stated = model.problem.stable_step(tuple(map(float, model.geometry.spacing[: model.geometry.axes])))
    return agreed(model.comm, lambda: None if stated is None else float(stated))


def stable_step(model: Model) -> float:
    """The largest safe step of Heun's method: the problem's own, or an estimate at t = 0."""
    return stated_step(model) or SAFE_SHARE * heun_limit(model, model.initial_state(), 0.0)
