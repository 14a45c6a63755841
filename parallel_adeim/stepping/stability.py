"""The largest stable step of an explicit scheme."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..grid.model import Model
from ..linalg.rows import summed

#: Growth a step that counts as stable: no scheme of order two damps a purely oscillating mode.
_GROWTH = 1e-3


def outer_eigenvalues(model: Model, state: Array, t: float, count: int) -> Array:
    """Arnoldi's estimates of the outermost eigenvalues of f's Jacobian, from differences of f."""
    rows, rate = model.rows, model.rhs(state, t)
    size = 1e-7 * (rows.norm(state) + 1)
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


def stated_step(model: Model) -> float | None:
    return model.problem.stable_step(tuple(map(float, model.geometry.spacing[: model.geometry.axes])))


def stable_step(model: Model) -> float:
    """The largest safe step of Heun's method: the problem's own, or an estimate at t = 0."""
    if (stated := stated_step(model)) is not None:
        return float(stated)
    # Fourteen Arnoldi steps fall short of the outermost eigenvalue by up to a tenth.
    return 0.88 * largest_stable(outer_eigenvalues(model, model.initial_state(), 0.0, 14), lambda z: 1 + z + z * z / 2)
