"""Totals that the equations conserve. A steady state is one of a family then, and those of the start choose it."""

import numpy as np

from ..core.arrays import Array, ratio
from ..core.collective import agreed
from ..linalg.rows import scrambled, summed
from ..model.base import Model
from .measure import by_system

#: Trial states differ by this share in each variable, so that every reaction changes its rate,
_APART = 0.03
#: and by this share from cell to cell, so that something crosses every open boundary.
_ROUGHNESS = 1e-3
#: Rates whose sum is below this share of their magnitudes' cancel but for round-off.
_CANCELLED = 1e-13


def _totals(model: Model, vector: Array) -> Array:
    """For each system and variable. Collective."""
    return summed(model.comm, model.cell_weights() @ by_system(model, vector))


def _total_rates(model: Model, state: Array, t: float) -> Array:
    """For each system, a matrix with a row for each of some states near this one, and a column for each variable.

    Its last row holds the totals of the rates' magnitudes.
    """
    variables = model.rows.variables
    found = []
    magnitudes = np.zeros((model.systems, variables))
    for seed in range(variables + 1):
        factors = 1 + _APART * (scrambled(np.arange(variables), seed) * 2.0**-52 - 1)
        noise = _ROUGHNESS * (1 + model.rows.noise(seed))
        rate = model.rhs(np.ravel(by_system(model, state * (1 + noise) + _ROUGHNESS * noise) * factors), t)
        found.append(_totals(model, rate))
        magnitudes += _totals(model, np.abs(rate))
    return np.stack([*found, magnitudes], axis=1)


def _gains(rates: Array, lost: Array, sizes: Array) -> Array:
    """The share of its size that each variable must gain, so that no conserved combination has lost anything."""
    if not np.isfinite(rates).all():
        return np.zeros_like(lost)
    magnitudes = np.where(rates[-1] > 0, rates[-1], 1.0)
    _, values, combinations = np.linalg.svd(rates[:-1] / magnitudes)
    conserved = combinations[values <= _CANCELLED] / magnitudes
    conserved = ratio(conserved, np.abs(conserved * sizes).sum(axis=1, keepdims=True) + 1e-300)
    return np.linalg.lstsq(conserved * sizes, conserved @ lost, rcond=None)[0]


def keep_totals(model: Model, old: Array, new: Array, t: float) -> None:
    """Give `new` the conserved totals of `old`, in place. An inexact solve loses them. Collective.

    A total may be one variable's, or a combination such as the atoms in several species.
    """
    systems = zip(_total_rates(model, new, t), _totals(model, old - new), _totals(model, np.abs(new)), strict=True)
    gains = np.array(agreed(model.comm, lambda: [_gains(*each) for each in systems]))
    new += np.ravel(by_system(model, np.abs(new)) * gains[:, np.newaxis])
