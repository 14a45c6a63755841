"""Kriging under each hat of a lattice, with the kernel and the damping that predict the leaders best there.

A front needs a short kernel, a smooth region a linear fit, and a region that the pilot does not resolve much damping.
So each hat chooses for itself, by leaving out one leader at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from .kriging import Kriging, kernel_of, squared_norms

#: The dampings that are tried. The safest comes first, and stays where a hat has nothing to judge by.
_DAMPINGS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6)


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
    """A *candidate* is one of the `kernels` with one of the dampings."""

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
