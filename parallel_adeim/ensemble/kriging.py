"""Ordinary kriging: the weights c, with Σc = 1, by which the leaders predict a member from its distances to them.

With a kernel k, they minimise k(j, j) − 2 c·k(j, ·) + cᵀKc + λ‖c‖². Let B be the inverse of K + λ on vectors whose
sum is 0. Leaving leader i out then leaves the error Σ_l B_il v_l / B_ii in its values v.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from ..core.arrays import Array

#: With this length a Gaussian kernel gives the linear fit, to round-off.
LINEAR = 1e8
#: The least λ, since a kernel's entries are about 1 and are rounded.
_ROUND_OFF = 1e-14
#: A parameter's length begins at its range,
_FIRST_LENGTH = 2.0
#: and stays within these.
_LENGTHS = (0.1, 100.0)
#: It is fitted on at most so many leaders, since each trial costs their cube,
_MOST_FITTED = 64
#: and with this damping, which keeps the trials' errors smooth enough to difference.
_FITTED_DAMPING = 1e-4
#: The dampings that are tried. The safest comes first, and stays where a hat has nothing to judge by.
_DAMPINGS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6)


def squared_distances(ours: Array, theirs: Array) -> Array:
    return np.asarray(cdist(ours, theirs, "sqeuclidean"))


def kernel_of(squares: Array, length: float | Array) -> Array:
    """A Gaussian of these squared distances, less 1 and times length²."""
    kernel: Array = np.expm1(squares / (-2 * length**2)) * length**2
    return kernel


class Kriging:
    """For one kernel matrix of the leaders, or a stack of them. A *damping* is √(λ / K's largest eigenvalue)."""

    def __init__(self, kernel: Array) -> None:
        self._count = kernel.shape[-1]
        self._means = kernel.mean(axis=-1, keepdims=True)
        contrasts = helmert(self._count)
        values, vectors = np.linalg.eigh(contrasts @ kernel @ contrasts.T)
        self._values = np.maximum(values, 0)[..., None, :]
        self._vectors = contrasts.T @ vectors

    def _damped_vectors(self, damping: float | Array) -> Array:
        """B is these times the eigenvectors' transpose."""
        largest = self._values.max(axis=-1, initial=0, keepdims=True)
        damped: Array = self._vectors / (self._values + damping**2 * largest + _ROUND_OFF)
        return damped

    def weights(self, kernel: Array, damping: float | Array) -> Array:
        """From a column of k(j, ·) for each member, a column of c."""
        projected = self._vectors.swapaxes(-1, -2) @ (kernel - self._means)
        weights: Array = 1 / self._count + self._damped_vectors(damping) @ projected
        return weights

    def left_out(self, damping: float) -> Array:
        """A row for each leader: the weights of all leaders in the error with which the others predict it."""
        inverse = self._damped_vectors(damping) @ self._vectors.swapaxes(-1, -2)
        weights: Array = inverse / inverse.diagonal(axis1=-2, axis2=-1)[..., None]
        return weights

    def left_out_errors(self, values: Array, damping: float) -> Array:
        """``left_out(damping) @ values`` for one kernel matrix, which is cheaper for many leaders."""
        damped = self._damped_vectors(damping)
        errors: Array = damped @ (self._vectors.T @ values) / np.einsum("ij,ij->i", damped, self._vectors)[:, None]
        return errors

    def novelty(self, kernel: Array, damping: float) -> Array:
        """For one kernel matrix, from rows of k(j, ·): each one's deviation over a left-out leader's largest."""
        damped = self._damped_vectors(damping)
        centred = kernel - self._means.T
        explained = np.einsum("mi,mi->m", centred @ damped, centred @ self._vectors)
        nugget = damping**2 * self._values.max() + _ROUND_OFF
        variances = self._means.mean() - 2 * kernel.mean(axis=1) - explained + nugget * (1 + 1 / self._count)
        return np.asarray(np.sqrt(np.abs(variances) * np.einsum("ij,ij->i", damped, self._vectors).min()))

    def predictor(self, values: Array, damping: float) -> Callable[[Array], Array]:
        """For one kernel matrix: what gives members' rows of values from their rows of k(j, ·)."""
        coefficients = self._damped_vectors(damping) @ (self._vectors.T @ values)
        mean = values.mean(axis=0)
        means = self._means.T
        return lambda kernel: mean + (kernel - means) @ coefficients


def squared_norms(weights: Array, products: Array) -> Array:
    """Of the combinations of some vectors by each row of `weights`, from the vectors' `products` with each other."""
    squares: Array = np.abs(np.einsum("...ij,...ij->...i", weights @ products, weights))
    return squares


def fitted_lengths(places: Array, values: Array) -> Array:
    """A length along each parameter, such that these members predict each other's rows of `values` best."""
    places = places[:_MOST_FITTED]
    values = values[:_MOST_FITTED].astype(float)
    start = np.full(places.shape[1], math.log(_FIRST_LENGTH))
    if len(places) <= 2 or not start.size or not np.ptp(values, axis=0).any():
        return np.exp(start)
    centred = values - values.mean(axis=0)
    products = centred @ centred.T
    products /= products.trace()

    def error(logarithms: Array) -> float:
        scaled = places / np.exp(logarithms)
        kriging = Kriging(kernel_of(squared_distances(scaled, scaled), 1.0))
        squares = squared_norms(kriging.left_out(_FITTED_DAMPING), products)
        return math.log(squares.sum() + _ROUND_OFF**2)

    bounds = [np.log(_LENGTHS)] * start.size
    lengths: Array = np.exp(minimize(error, start, bounds=bounds, options={"maxiter": 20, "eps": 1e-3}).x)
    return lengths


class Kernel(NamedTuple):
    #: For each hat a matrix M. Members whose coordinates differ by x have the squared distance xᵀMx there.
    metric: Array
    length: float


class _Distances:
    """The squared distances from members to the leaders under each hat."""

    def __init__(self, metric: Array, coordinates: Array, leaders: Array) -> None:
        self._metric = metric
        self._coordinates = coordinates
        self._centre = coordinates[leaders].mean(axis=0, dtype=float)
        own = coordinates[leaders] - self._centre
        self._of_leaders = own @ metric
        self._squares = np.einsum("hlr,lr->hl", self._of_leaders, own)[..., None]

    def __call__(self, members: Array) -> Array:
        """Shaped (hats, leaders, members)."""
        own = (self._coordinates[members] - self._centre).T
        squares = np.einsum("hrm,rm->hm", self._metric @ own, own)[:, None]
        distances: Array = squares + self._squares - 2 * self._of_leaders @ own
        return distances


@dataclass
class CrossValidation:
    """Kriging under each hat of a lattice. A *candidate* is one of the `kernels` with one of the dampings.

    A front needs a short kernel, a smooth region a linear fit, and a region that the pilot does not resolve much
    damping. So each hat chooses the candidate that predicts the leaders best there.
    """

    kernels: Sequence[Kernel]
    #: A row a member.
    coordinates: Array
    leaders: Array
    #: Under each hat, the products of the leaders' values with each other.
    products: Array

    def _candidates(self) -> Iterator[tuple[Array, Array]]:
        """For each, `Kriging.left_out` and the squared errors that it leaves, shaped (hats, leaders)."""
        for metric, length in self.kernels:
            distances = _Distances(metric, self.coordinates, self.leaders)
            kriging = Kriging(kernel_of(distances(self.leaders), length))
            for damping in _DAMPINGS:
                weights = kriging.left_out(damping)
                yield weights, squared_norms(weights, self.products)

    def left_out(self, count: int) -> Array:
        """For each of the last `count` leaders, the weights of all leaders in its error: (count, hats, leaders).

        Its own error has no say in the choice of its candidate.
        """
        all_but_one = 1 - np.eye(len(self.leaders))[:, -count:]
        least = np.full((len(self.products), count), np.inf)
        best = np.full((*least.shape, len(self.leaders)), np.nan)
        for weights, squares in self._candidates():
            of_others = squares @ all_but_one
            is_better = of_others < least
            least[is_better] = of_others[is_better]
            best[is_better] = weights[:, -count:][is_better]
        return np.ascontiguousarray(best.swapaxes(0, 1))

    def weights(self) -> Callable[[Array], Array]:
        """What gives some members' c, shaped (hats, leaders, members)."""
        totals = np.array([squares.sum(axis=1) for _, squares in self._candidates()])
        kernels, dampings = np.divmod(np.fmin(totals, np.inf).argmin(axis=0), len(_DAMPINGS))
        metric = np.array([self.kernels[number].metric[hat] for hat, number in enumerate(kernels)])
        length = np.array([self.kernels[number].length for number in kernels])[:, None, None]
        damping = np.take(_DAMPINGS, dampings)[:, None, None]
        distances = _Distances(metric, self.coordinates, self.leaders)
        kriging = Kriging(kernel_of(distances(self.leaders), length))
        return lambda members: kriging.weights(kernel_of(distances(members), length), damping)
