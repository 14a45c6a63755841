"""The ways to predict one frame or record series of a follower from the leaders, and their errors on the witnesses.

The details are kriged under each hat by the distances between the pilots there. With no pilot, the values themselves
are kriged by the distances between the parameters. Pilots and details are taken over the pilot's norm, so that small
members count as much as large ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import TINY, Array, Comm, ratio
from ..core.collective import agreed
from .compressed import Compressed
from .kriging import DAMPINGS, Kriging, kernel_of, squared_distances
from .lifting import Interpolation, Lifting, Piece, pieces

#: The lattices that are tried, by about their number of hats.
_HATS = (1, 9, 81)
#: The Gaussian's length under a hat, over the leaders' typical distance there. Half or twice this does about as well.
LENGTH = 3.0
#: Pilots over their norms that are nearer than this differ by rounding.
_ROUND_OFF = 1e-7
#: Details that cancel at the tested points may not elsewhere, so each also counts by itself with this share.
_UNSEEN = 1e-3
#: Weights that a rank computes at a time.
_AT_ONCE = 1 << 20


class Fit(NamedTuple):
    """With no `damping` it is the pilot alone. With no `length` it is kriging in the parameters, under one hat."""

    lattice: tuple[int, ...]
    length: float | None
    damping: float | None

    @property
    def is_kriging(self) -> bool:
        return self.length is None

    def __str__(self) -> str:
        if self.is_kriging:
            return "kriging"
        return "pilot alone" if self.damping is None else f"{'x'.join(map(str, self.lattice[::-1]))} hats"


class Test(NamedTuple):
    fit: Fit
    #: The relative error of each witness, and the worst one's for each component by itself.
    errors: Array
    by_component: Array


@lru_cache(8 * len(_HATS))
def _pieces(lattice: tuple[int, ...], shape: tuple[int, ...], points: bytes) -> list[Piece]:
    """All frames and all tests have the same."""
    return pieces(lattice, shape, np.frombuffer(points, np.int64))


def _products(lattice: tuple[int, ...], shape: tuple[int, ...], points: Array, values: Array) -> Array:
    """Of the rows of `values` with each other, under each hat."""
    products = np.zeros((math.prod(lattice), len(values), len(values)))
    for piece in _pieces(lattice, shape, points.tobytes()) if len(values) else ():
        own = values.take(piece.places, 2)
        part = piece.weighted(own) @ own.reshape(len(own), -1).T
        products[piece.nodes] += part.reshape(len(piece.nodes), len(own), len(own))
    return products


class _PilotDistances:
    """The squared distances from members to the leaders under each hat, over their mean among the leaders."""

    def __init__(self, products: Array, coordinates: Array, leaders: Array) -> None:
        """`products` are those of the pilot's basis."""
        self._products = products
        self._coordinates = coordinates
        self._centre = coordinates[leaders].mean(axis=0, dtype=float)
        own = coordinates[leaders] - self._centre
        self._of_leaders = own @ products
        self._squares = np.einsum("hlr,lr->hl", self._of_leaders, own)[..., None]
        self._mean = np.maximum(2 * self._squares.mean(axis=1, keepdims=True), _ROUND_OFF**2)

    def __call__(self, members: Array) -> Array:
        """Shaped (hats, leaders, members)."""
        own = (self._coordinates[members] - self._centre).T
        squares = np.einsum("hrm,rm->hm", self._products @ own, own)[:, None]
        distances: Array = (squares + self._squares - 2 * self._of_leaders @ own) / self._mean
        return distances


@dataclass
class Quantity:
    """A frame or a record series: the leaders' values at some of its points, and every member's pilot."""

    shape: tuple[int, ...]
    points: Array
    leaders: Array
    #: Shaped (leaders, components, points).
    values: Array
    #: Every member's parameters, over kriging's lengths.
    places: Array
    pilot: Compressed | None
    interpolation: Interpolation
    #: Errors are relative to this root mean square, where a member's own is smaller.
    least_size: float = 0.0

    @property
    def _one_hat(self) -> tuple[int, ...]:
        return (1,) * len(self.shape)

    @cached_property
    def _basis(self) -> Array:
        assert self.pilot is not None
        return self.pilot.basis.reshape(
            len(self.pilot.basis), self.values.shape[1], math.prod(self.interpolation.shape)
        )

    @cached_property
    def _details(self) -> Array:
        assert self.pilot is not None
        rows = self._basis.reshape(-1, self._basis.shape[2]).T.astype(float)
        basis = (self.interpolation.matrix(self.points) @ rows).T.reshape(len(self._basis), *self.values.shape[1:])
        coordinates = self.pilot.coordinates[self.leaders] * self.pilot.sizes[self.leaders, None]
        details: Array = self.values - np.tensordot(coordinates, basis, 1)
        return details

    def _over_sizes(self, pilot: Compressed) -> Array:
        """For each leader, 1 over its pilot's norm. One whose pilot is zero gives no detail."""
        sizes = pilot.sizes[self.leaders]
        return np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)

    def _by_places(self, members: Array) -> Array:
        return squared_distances(self.places[self.leaders], self.places[members])[np.newaxis]

    def _by_pilots(self, pilot: Compressed, lattice: tuple[int, ...]) -> _PilotDistances:
        cells = np.arange(self._basis.shape[2])
        products = _products(lattice, self.interpolation.shape, cells, self._basis.astype(float))
        return _PilotDistances(products, pilot.coordinates, self.leaders)

    def _left_out(self, fit: Fit, distances: Array, values: Array, count: int) -> dict[Fit, Array]:
        """For this fit at each damping, the squared errors of each witness and component."""
        kriging = Kriging(kernel_of(distances, fit.length or 1.0))
        weights = np.concatenate([kriging.left_out(count, damping) for damping in DAMPINGS])
        squares = np.zeros((len(weights), values.shape[1]))
        for piece in _pieces(fit.lattice, self.shape, self.points.tobytes()):
            errors = piece.blend(weights, values.take(piece.places, 2))
            squares += np.einsum("jcp,jcp->jc", errors, errors)
        fits = (fit._replace(damping=damping) for damping in DAMPINGS)
        return dict(zip(fits, np.split(squares, len(DAMPINGS)), strict=True))

    def _with_pilot(self, pilot: Compressed, count: int) -> dict[Fit, Array]:
        """Like `_left_out`, for all fits that use the pilot. A hat covers a few of its cells."""
        missed = np.square(self._details[-count:]).sum(axis=2)
        sizes = pilot.sizes[self.leaders[-count:], None]
        squares = {Fit(self._one_hat, math.inf, None): missed}
        details = self._details * self._over_sizes(pilot)[:, None, None]
        along = [round(hats ** (1 / len(self.shape))) for hats in _HATS]
        for lattice in sorted({tuple(min(most, (n + 1) // 2) for n in self.interpolation.shape) for most in along}):
            distances = self._by_pilots(pilot, lattice)(self.leaders)
            for length in (math.inf, LENGTH):
                for fit, found in self._left_out(Fit(lattice, length, None), distances, details, count).items():
                    squares[fit] = np.where(sizes > 0, found * sizes**2, missed)
        return squares

    def test(self, count: int) -> Test:
        """The fit that best predicts the last `count` leaders, the witnesses, each from all the others."""
        values = self.values.astype(float)
        squares = self._with_pilot(self.pilot, count) if self.pilot else {}
        squares |= self._left_out(Fit(self._one_hat, None, None), self._by_places(self.leaders), values, count)
        own = np.square(values[-count:]).sum(axis=2)
        norms = np.maximum(own.sum(axis=1), self.least_size**2 * values[0].size)
        errors = {fit: np.fmin(ratio(each.sum(axis=1), norms), np.inf) for fit, each in squares.items()}
        best = min(errors, key=lambda fit: errors[fit].sum())
        return Test(best, np.sqrt(errors[best]), np.sqrt(ratio(squares[best], own).max(axis=0)))

    def _weights(self, fit: Fit, pilot: Compressed) -> Callable[[Array], Array]:
        """What gives some members' c, shaped (hats, leaders, members)."""
        if (damping := fit.damping) is None:
            return lambda members: np.zeros((1, len(self.leaders), len(members)))
        distances = self._by_places if fit.is_kriging else self._by_pilots(pilot, fit.lattice)
        kriging = Kriging(kernel_of(distances(self.leaders), fit.length or 1.0))
        return lambda members: kriging.weights(kernel_of(distances(members), fit.length or 1.0), damping)

    def lifting(self, fit: Fit, followers: Array, lost: float, dtype: Any, comm: Comm) -> tuple[Lifting, Array]:
        """Compress the followers' pilots and weights together, and lose at most `lost` of any follower's values.

        Also returns those followers that the basis cannot hold. Collective.
        """
        members = len(self.places)
        count = len(self.leaders)
        if self.pilot and not fit.is_kriging:
            pilot = self.pilot
            basis = self._basis
            interpolation = self.interpolation
            details = self._details
        else:
            pilot = Compressed(np.zeros((0, 0)), np.zeros((members, 0)), np.ones(members))
            basis = np.zeros((0, self.values.shape[1], 1))
            details = self.values.astype(float)
            interpolation = Interpolation.of_hats(self._one_hat, self.shape)
        over_sizes = self._over_sizes(pilot)[:, None, None]
        # With these factors, the norm of a change in the weights bounds the relative change of the values.
        products = _products(fit.lattice, self.shape, self.points, details * over_sizes)
        products /= max(np.square(self.values * over_sizes).sum() / count, TINY)
        least = _UNSEEN**2 * max(np.einsum("hii", products).mean() / count, _ROUND_OFF**2)
        factors = agreed(comm, lambda: np.linalg.cholesky(products + least * np.eye(count)).swapaxes(1, 2))

        compressed = Compressed.empty(members, len(basis) + factors[..., 0].size, dtype)
        weights_of = self._weights(fit, pilot)
        step = max(_AT_ONCE // factors[..., 0].size, 1) * comm.size
        unlike = []
        for first in range(0, len(followers), step):
            ours = followers[first : first + step][comm.rank :: comm.size]
            scaled = (factors @ weights_of(ours)).reshape(factors[..., 0].size, len(ours)).T
            unlike.append(compressed.add(ours, np.hstack([pilot.coordinates[ours], scaled], dtype=dtype), lost, comm))

        coordinates, scaled = np.split(compressed.basis.astype(float), [len(basis)], axis=1)
        weights = np.linalg.solve(factors, scaled.T.reshape(len(factors), count, len(scaled))) * over_sizes[:, 0]
        weights = np.moveaxis(weights, 2, 0).reshape(len(scaled), *fit.lattice, count)
        coordinates = np.vstack([coordinates, pilot.coordinates[self.leaders] * pilot.sizes[self.leaders, None]])
        features = compressed.coordinates, compressed.sizes * pilot.sizes
        return Lifting(self.leaders, *features, weights, coordinates, basis, interpolation), np.concatenate(unlike)
