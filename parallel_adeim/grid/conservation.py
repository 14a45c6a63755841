"""Which variables the equations conserve, and how far a reduced run lets their totals drift."""

import copy
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio
from ..linalg.rows import summed
from .model import GridModel

#: Noise that makes something cross every open boundary, and leaves the state physical.
_ROUGHNESS = 1e-3
#: Rates whose sum is below this share of their magnitudes' cancel but for round-off.
_CANCELLED = 1e-11


def means(model: GridModel, vectors: Array) -> Array:
    """Each scaled variable's mean over the volume, for each row of `vectors`. Collective."""
    weights = 1 / model.lifts / model.geometry.cell_count
    return summed(model.comm, np.array([weights @ vector.reshape(weights.size, -1) for vector in vectors]))


def may_conserve(model: GridModel) -> bool:
    """No look at a few times could rule out a source or an inflow between them."""
    return not model.kernels.reads_time or (model.conserves and bool(model.geometry.periodic.all()))


def conserved_near(model: GridModel, state: Array, t: float) -> Array:
    """For each variable, whether f keeps its total at a state near this one. Collective."""
    rough = state * (1 + _ROUGHNESS * model.rows.noise(0)) + _ROUGHNESS**2 * (1 + model.rows.noise(1))
    rate = copy.copy(model).rhs(rough, t)  # a copy counts its own evaluations
    total, magnitude = means(model, np.array([rate, np.abs(rate)]))
    return np.abs(total) <= _CANCELLED * magnitude


def by_variable(model: GridModel, conserved: Array, change: Array, size: Array) -> dict[str, float]:
    """A summary's `drift`, from changes of the `means` and the means of the magnitudes."""
    shares = ratio(change, np.where(size > 0, size, 1.0))
    return {
        name: float(share) for name, share, kept in zip(model.variable_names, shares, conserved, strict=True) if kept
    }


class Drift:
    """Looks at a run's frames. A variable counts as conserved until one of them shows otherwise."""

    def __init__(self, model: GridModel, is_wanted: bool) -> None:
        self._model = model
        self._conserved = np.full(model.rows.variables, is_wanted and may_conserve(model))
        #: By variable: the first mean, its largest change, and the largest mean magnitude.
        self._figures = np.zeros((3, model.rows.variables))

    def see(self, state: Array, t: float) -> None:
        """Collective."""
        if self._conserved.any():
            self._conserved &= conserved_near(self._model, state, t)
        if self._conserved.any():
            (mean, magnitude), (first, change, size) = (
                means(self._model, np.array([state, np.abs(state)])),
                self._figures,
            )
            first = first if t else mean
            self._figures = np.array([first, np.maximum(change, np.abs(mean - first)), np.maximum(size, magnitude)])

    def report(self) -> dict[str, float]:
        return by_variable(self._model, self._conserved, *self._figures[1:])

    def saved(self) -> dict[str, Any]:
        return {"conserved": self._conserved.tolist(), "figures": self._figures}

    def restore(self, saved: dict[str, Any] | None) -> None:
        """A checkpoint without it has lost the first totals."""
        self._conserved &= np.array(saved["conserved"] if saved else False)
        self._figures = saved["figures"] if saved else self._figures
