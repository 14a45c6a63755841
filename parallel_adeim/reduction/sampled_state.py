"""What a predictor advances between refreshes."""

import numpy as np

from ..common.arrays import Array
from ..compiled.allreduce import sum_over_ranks
from ..compiled.cache import kernel
from ..compiled.row_function import RowFunction, evaluate
from ..linalg.products import add_combination, products
from ..linalg.small import mix
from .reduced_model import ReducedModel
from .reduced_solver import Projection


@kernel
def _change(
    g: Projection, places: Array, coefficients: Array, state: Array, start: Array, t: float, weight: float, pull: float
) -> Array:
    """weight·f + pull·(start − the state) on the sampled rows. `state` arrives as the correction on the mesh rows."""
    add_combination(coefficients, g.basis, state)
    change = np.empty(places.size)
    if not evaluate(RowFunction(g.address, g.integers, g.numbers, g.work), state, t, change):
        weight = np.nan
    for i in range(places.size):
        change[i] = weight * change[i] + pull * (start[i] - state[places[i]])
    return change


@kernel
def _add(
    change: Array, fit: Array, basis: Array, used: Array, handle: Array, move: Array, correction: Array, fits: bool
) -> None:
    """Add `change` − V·move to the `correction`. If it `fits`, `move` is first set to the fit of their sum."""
    for i in range(change.size):
        correction[i] += change[i]
    if fits:
        sum_over_ranks(handle, products(fit, correction), move)
    add_combination(mix(-1.0, move, 0.0, move), basis, correction)
    for i in range(change.size):
        correction[i] *= used[i]


class SampledState:
    """A vector V·coefficients + correction, where the correction is zero off the rows in use."""

    def __init__(self, reduced: ReducedModel, fit: Array, used: Array, coefficients: Array) -> None:
        self._reduced, self._fit, self._used, self._mesh = reduced, fit, used, reduced.rhs.mesh
        self.coefficients, self._start = coefficients, coefficients @ reduced.sampled_basis
        self.correction, self._corrected = np.zeros(used.size), False

    def step(self, t: float, weight: float, pull: float = 0.0, move: Array | None = None) -> None:
        """On the rows in use, add weight·f, and the share `pull` of the way to the vector that this began as.

        The other rows follow V·`move`, or else a fit to those rows.
        """
        mesh, g = self._mesh, self._reduced.projection
        state = mesh.spread(mesh.route.back(self.correction)) if self._corrected else np.zeros(mesh.size)
        change = _change(g, mesh.places, self.coefficients, state, self._start, t, weight, pull)
        taken = np.empty(self.coefficients.size) if move is None else move
        basis = self._reduced.sampled_basis
        _add(change, self._fit, basis, self._used, g.reduction_handle, taken, self.correction, move is None)
        self.coefficients, self._corrected = self.coefficients + taken, True

    def pull_back(self, start: Array, share: float) -> None:
        """Move `share` of the way to V·`start`."""
        self.coefficients = self.coefficients + share * (start - self.coefficients)
        self.correction *= 1 - share

    def project(self) -> None:
        self.correction, self._corrected = np.zeros(self._used.size), False
