"""Ordinary kriging: the weights c, with Σc = 1, by which the leaders predict a member from its distances to them.

With a kernel k, they minimise k(j, j) − 2 c·k(j, ·) + cᵀKc + λ‖c‖². Let B be the inverse of K + λ on vectors whose
sum is 0. Leaving leader i out then leaves the error Σ_l B_il v_l / B_ii in its values v.
"""

import math

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from ..core.arrays import Array

#: The dampings that are tried: √λ over the root of K's largest eigenvalue.
DAMPINGS = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
#: The least λ, since a kernel's entries are about 1 and are rounded.
_ROUND_OFF = 1e-14
#: A parameter's length begins at its range,
_FIRST_LENGTH = 2.0
#: and stays within these.
_LENGTHS = (0.1, 100.0)
#: It is fitted on at most so many leaders, since each trial costs their cube.
_MOST_FITTED = 64


def squared_distances(ours: Array, theirs: Array) -> Array:
    return np.asarray(cdist(ours, theirs, "sqeuclidean"))


def kernel_of(squares: Array, length: float) -> Array:
    """A Gaussian of these squared distances, less 1 and times length². If that is infinite, the fit is linear."""
    kernel: Array = np.expm1(squares / (-2 * length**2)) * length**2 if length < math.inf else squares / -2
    return kernel


class Kriging:
    """For one kernel matrix of the leaders, or a stack of them."""

    def __init__(self, kernel: Array) -> None:
        self._count = kernel.shape[-1]
        self._means = kernel.mean(axis=-1, keepdims=True)
        contrasts = helmert(self._count)
        values, vectors = np.linalg.eigh(contrasts @ kernel @ contrasts.T)
        self._values = np.maximum(values, 0)
        self._vectors = contrasts.T @ vectors

    def _solve(self, right: Array, damping: float) -> Array:
        """B times these columns."""
        damped = self._values + damping**2 * self._values.max(axis=-1, initial=0, keepdims=True) + _ROUND_OFF
        product: Array = (self._vectors / damped[..., None, :]) @ (self._vectors.swapaxes(-1, -2) @ right)
        return product

    def weights(self, kernel: Array, damping: float) -> Array:
        """From a column of k(j, ·) for each member, a column of c."""
        return 1 / self._count + self._solve(kernel - self._means, damping)

    def left_out(self, count: int, damping: float) -> Array:
        """For each of the last `count` leaders, the weights of all leaders in its error: (count, kernels, leaders)."""
        columns = self._solve(np.eye(self._count)[:, -count:], damping).reshape(-1, self._count, count)
        own = columns[:, -count:].diagonal(axis1=1, axis2=2)
        return np.ascontiguousarray(np.moveaxis(columns / own[:, None], 2, 0))


def fitted_lengths(places: Array, values: Array) -> Array:
    """A length along each parameter, such that these members predict each other's rows of `values` best."""
    places = places[:_MOST_FITTED]
    values = values[:_MOST_FITTED].astype(float)
    start = np.full(places.shape[1], math.log(_FIRST_LENGTH))
    if len(places) <= 2 or not start.size or not np.ptp(values, axis=0).any():
        return np.exp(start)
    norms = np.einsum("ij,ij->i", values, values)
    centred = values - values.mean(axis=0)
    products = centred @ centred.T

    def error(logarithms: Array) -> float:
        scaled = places / np.exp(logarithms)
        weights = Kriging(kernel_of(squared_distances(scaled, scaled), 1.0)).left_out(len(places), DAMPINGS[1])[:, 0]
        squares = np.abs(np.einsum("ij,ij->i", weights @ products, weights))
        return math.log(np.sum(squares[norms > 0] / norms[norms > 0]) + _ROUND_OFF**2)

    bounds = [np.log(_LENGTHS)] * start.size
    lengths: Array = np.exp(minimize(error, start, bounds=bounds, options={"maxiter": 20, "eps": 1e-3}).x)
    return lengths
