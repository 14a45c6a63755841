"""Which variables the equations conserve, and their totals."""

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
    weights = model.cell_weights() / model.geometry.cell_count
    return summed(model.comm, np.array([weights @ vector.reshape(weights.size, -1) for vector in vectors]))


def may_conserve(model: GridModel) -> bool:
    """No look at a few times could rule out a source or an inflow between them."""
    return not model.kernels.reads_time or (model.conserves and bool(model.geometry.periodic.all()))


def conserved_near(model: GridModel, state: Array, t: float) -> Array:
    """For each variable, whether f keeps its total at a state near this one. Collective."""
    rough = state * (1 + _ROUGHNESS * model.rows.noise(0)) + _ROUGHNESS**2 * (1 + model.rows.noise(1))
    rate = model.rhs(rough, t)
    total, magnitude = means(model, np.array([rate, np.abs(rate)]))
    return np.abs(total) <= _CANCELLED * magnitude


def by_variable(model: GridModel, conserved: Array, change: Array, size: Array) -> dict[str, float]:
    """A summary's `drift`, from changes of the `means` and the means of the magnitudes."""
    shares = ratio(change, np.where(size > 0, size, 1.0))
    return {
        name: float(share) for name, share, kept in zip(model.variable_names, shares, conserved, strict=True) if kept
    }
