"""The ways to predict one frame or record series of a follower from the leaders, and their errors on the witnesses.

The details are kriged under each hat by the distances between the pilots there. With no pilot, the values themselves
are kriged by the distances between the parameters. Where details grow with the members' sizes, they are taken
over those, so that small members count as much as large ones.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from mpi4py import MPI
from scipy.ndimage import correlate1d

from ..core.arrays import Array, Comm, ratio
from ..core.checkpoint import Keys
from ..core.collective import agreed
from .kriging import LINEAR, CrossValidation, Kernel, squared_norms
from .lifting import Interpolation, Lifting, Piece, pieces

#: The most vectors of a basis. Members that need more run in full.
_MOST_VECTORS = 512
#: New vectors come from so many rows at a time, since their cost grows as the cube.
_ROWS_AT_ONCE = 128
#: The lattices that are tried, by about their number of hats.
_HATS = (1, 9, 81)
#: The Gaussians' lengths under a hat, over the leaders' typical distance there. By curvature: for fronts, sharp or not.
_CURVATURE_LENGTHS = (0.75, 2.0)
#: By the pilots' values: for smooth waves, and for linear problems.
_VALUE_LENGTHS = (3.0, LINEAR)
#: Pilots are compared on at most so many of their cells, which is about 25 under each hat.
_COMPARED_CELLS = 2048
#: Pilots over their sizes that are nearer than this differ by rounding.
_ROUND_OFF = 1e-7
#: Details that cancel at the tested points may not elsewhere, so each also counts by itself with this share.
_UNSEEN = 1e-3
#: Up to this ratio of the members' sizes, details are better left as they are: a size is not smooth in the parameters.
_UNLIKE = 8
#: A leader that hardly changes does not hold the others' storage to less than this share of their size.
_SMALLEST = 0.01
#: Weights that a rank computes at a time.
_AT_ONCE = 1 << 20


@dataclass
class Compressed:
    """Member j's values are sizes[j] · coordinates[j] @ basis. The basis is orthonormal."""

    KEYS = Keys(basis="basis", coordinates="coordinates", sizes="sizes")

    basis: Array
    coordinates: Array
    sizes: Array

    @classmethod
    def empty(cls, members: int, basis: Array) -> Self:
        return cls(basis, np.zeros((members, len(basis)), basis.dtype), np.zeros(members))

    def of(self, members: Array, kept: int) -> "Compressed":
        """These members alone. After the first `kept` vectors, the basis has no more than they are."""
        first, rest = np.split(self.coordinates[members].astype(float), [kept], axis=1)
        directions, coordinates = np.linalg.qr(rest.T)
        basis = np.vstack([self.basis[:kept], directions.T @ self.basis[kept:]])
        return Compressed(basis, np.hstack([first, coordinates.T]), self.sizes[members])

    def joined_by(self, values: Array, sizes: Array, lost: float) -> "Compressed":
        """A copy with further members."""
        more = len(values)
        joined = Compressed(self.basis, np.pad(self.coordinates, ((0, more), (0, 0))), np.pad(self.sizes, (0, more)))
        joined.add(len(self.sizes) + np.arange(more), values.copy(), sizes, lost, MPI.COMM_SELF)
        return joined

    def add(self, numbers: Array, values: Array, sizes: Array, lost: float, comm: Comm) -> Array:
        """Take in each rank's members, a row of `values` each, which are overwritten. Collective.

        Returns those that would lose more than `lost` times their size.
        """
        rest = values
        rest /= np.where(sizes > 0, sizes, 1)[:, None].astype(rest.dtype)
        own = np.zeros((len(rest), 0), rest.dtype)
        new = self.basis
        while True:
            own = np.hstack([own, part := rest @ new.T])
            rest -= part @ new
            misfit = np.sqrt(np.einsum("ij,ij->i", rest, rest)).astype(float)  # in single, `lost` would be rounded
            worst, owner = max(comm.allgather((misfit.max(initial=0), comm.rank)))
            if worst <= lost or len(self.basis) >= min(_MOST_VECTORS, rest.shape[1]):
                break
            new = comm.bcast(self._directions(rest[misfit > lost], lost) if comm.rank == owner else None, owner)
            self.basis = np.vstack([self.basis, new])
        if more := len(self.basis) - self.coordinates.shape[1]:
            self.coordinates = np.pad(self.coordinates, ((0, 0), (0, more)))
        for members, coordinates, norms in comm.allgather((numbers, own, sizes)):
            self.coordinates[members] = coordinates
            self.sizes[members] = norms
        return np.concatenate(comm.allgather(numbers[misfit > lost]))

    def _directions(self, rest: Array, lost: float) -> Array:
        """The leading principal directions of these rows: as many as leave `lost` of each, and as rounding resolves."""
        rest = rest[:_ROWS_AT_ONCE]
        rest = rest - rest @ self.basis.T @ self.basis
        energies, vectors = np.linalg.eigh((rest @ rest.T).astype(float))
        left = np.cumsum(np.maximum(energies, 0) * vectors**2, axis=1).max(axis=0)
        kept = (left > lost**2) & (energies > math.sqrt(np.finfo(rest.dtype).eps) * energies[-1])
        kept[-1] = True
        directions: Array = (vectors[:, kept] / np.sqrt(energies[kept])).T.astype(rest.dtype) @ rest
        return directions


class Fit(NamedTuple):
    """Only a fit by "hats" has more than one. "kriging" is that of the values themselves, in the parameters."""

    kind: Literal["pilot alone", "hats", "kriging"]
    lattice: tuple[int, ...]

    def __str__(self) -> str:
        return f"{'x'.join(map(str, self.lattice[::-1]))} hats" if self.kind == "hats" else self.kind


class Test(NamedTuple):
    fit: Fit
    #: The relative error of each witness, and the worst one's for each variable by itself.
    errors: Array
    by_variable: Array


def scattered(count: int, most: int) -> Array:
    """Of `count` points, a random one from each of at most so many equal stretches."""
    edges = np.linspace(0, count, min(count, most) + 1).astype(np.int64)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


@lru_cache(8 * len(_HATS))
def _pieces(lattice: tuple[int, ...], shape: tuple[int, ...], points: bytes) -> list[Piece]:
    """All frames and all tests have the same."""
    return pieces(lattice, shape, np.frombuffer(points, np.int64))


def _products(lattice: tuple[int, ...], shape: tuple[int, ...], points: Array, values: Array) -> Array:
    """Of the rows of `values` with each other, under each hat."""
    products = np.zeros((math.prod(lattice), len(values), len(values)))
    if not len(values):
        return products
    for piece in _pieces(lattice, shape, points.tobytes()):
        own = values.take(piece.places, 2)
        part = piece.weighted(own) @ own.reshape(len(own), -1).T
        products[piece.nodes] += part.reshape(len(piece.nodes), len(own), len(own))
    return products


def _second_differences(values: Array, shape: tuple[int, ...]) -> Array:
    """Along each axis of a grid of this shape, as further components."""
    on_grid = values.reshape(*values.shape[:2], *shape)
    along = [correlate1d(on_grid, [1, -2, 1], axis, mode="nearest") for axis in range(2, on_grid.ndim)]
    return np.concatenate(along, axis=1).reshape(len(values), len(shape) * values.shape[1], values.shape[2])


@dataclass
class Quantity:
    """A frame or a record series: the leaders' values at some of its points, and every member's pilot."""

    shape: tuple[int, ...]
    points: Array
    leaders: Array
    #: Shaped (leaders, components, points).
    values: Array
    #: By leader and variable, what its error is relative to; and by variable, the unit in which it weighs. A series'
    #: components are one variable.
    sizes: Array
    units: Array
    #: Every member's parameters, over kriging's lengths.
    places: Array
    #: See `Pilot.rows`. Its first vectors are each variable's constant.
    pilot: Compressed | None
    interpolation: Interpolation
    is_scaled: bool = False
    _validations: dict[Fit, CrossValidation] = field(default_factory=dict, init=False)

    def with_pilot(self, pilot: Compressed, units: Array, interpolation: Interpolation) -> "Quantity":
        """Details are taken over the members' sizes if those differ much, and that makes the details more alike."""
        new = replace(self, pilot=pilot, units=units, interpolation=interpolation)
        if pilot.sizes.max() <= _UNLIKE * pilot.sizes[pilot.sizes > 0].min(initial=np.inf):
            return new
        details = np.sqrt(np.square(new._details / units[:, None]).sum(axis=(1, 2)))
        sizes = pilot.sizes[self.leaders]
        if (sizes[details > 0] > 0).all() and details.any():
            logarithms = np.log([details[details > 0], sizes[details > 0]])
            new.is_scaled = bool(np.std(logarithms[0] - logarithms[1]) <= np.std(logarithms[0]))
        return new

    def joined_by(self, places: Array, pilot: Compressed | None) -> "Quantity":
        """With further members at these `places`, whom the `pilot` includes."""
        return replace(self, places=np.vstack([self.places, places]), pilot=pilot)

    @property
    def _one_hat(self) -> tuple[int, ...]:
        return (1,) * len(self.shape)

    @cached_property
    def _basis(self) -> Array:
        assert self.pilot is not None
        shape = len(self.pilot.basis), self.values.shape[1], math.prod(self.interpolation.shape)
        return self.pilot.basis.reshape(shape)

    @property
    def _factors(self) -> Array:
        """From the pilot's basis to values."""
        return np.asarray(self.units[:, None] * math.sqrt(math.prod(self._basis.shape[1:]) / len(self.units)))

    def at(self, values: Array, points: Array) -> "Quantity":
        """The same quantity at other points, where the leaders have these values."""
        return replace(self, values=values, points=points)

    def among(self, members: Sequence[int] | Array = ()) -> "Quantity":
        """With no members but the leaders and then these, numbered anew. Few need a far smaller basis than all."""
        kept = np.r_[self.leaders, members].astype(np.int64)
        pilot = self.pilot and self.pilot.of(kept, len(self.units))
        return replace(self, leaders=np.arange(len(self.leaders)), places=self.places[kept], pilot=pilot)

    def _pilots(self, members: Array) -> Array:
        """Interpolated to the points."""
        assert self.pilot is not None
        rows = self._basis.reshape(-1, self._basis.shape[2]).T.astype(float)
        basis = (self.interpolation.matrix(self.points) @ rows).T.reshape(len(self._basis), *self.values.shape[1:])
        return np.tensordot(self.pilot.coordinates[members] * self.pilot.sizes[members, None], basis * self._factors, 1)

    @cached_property
    def _details(self) -> Array:
        details: Array = self.values - self._pilots(self.leaders)
        return details

    def _scales(self, fit: Fit) -> Array:
        """By member, what its detail is taken over."""
        pilot = self._pilot_of(fit)
        return pilot.sizes if pilot and self.is_scaled else np.ones(len(self.places))

    def _over_scales(self, fit: Fit) -> Array:
        """For each leader. One that is zero gives no detail."""
        scales = self._scales(fit)[self.leaders]
        return ratio(scales > 0, scales)

    def _kernels(self, coordinates: Array, lattice: tuple[int, ...]) -> list[Kernel]:
        """A coarse grid errs where the solution is curved, so pilots that are curved alike often have like details."""
        shape = self.interpolation.shape
        points = scattered(math.prod(shape), _COMPARED_CELLS)
        own = coordinates[self.leaders] - coordinates[self.leaders].mean(axis=0, dtype=float)

        def metric(basis: Array) -> Array:
            """Under each hat, the leaders' mean squared distance is 1."""
            products = _products(lattice, shape, points, basis[..., points])
            mean = 2 * squared_norms(own, products).mean(axis=1)
            return np.asarray(products / np.maximum(mean, _ROUND_OFF**2)[:, None, None])

        basis = self._basis[len(self.units) :].astype(float)
        curvature = metric(_second_differences(basis, shape))
        values = metric(basis)
        by_curvature = [Kernel(curvature, length) for length in _CURVATURE_LENGTHS]
        return by_curvature + [Kernel(values, length) for length in _VALUE_LENGTHS]

    def _pilot_of(self, fit: Fit) -> Compressed | None:
        return None if fit.kind == "kriging" else self.pilot

    def _weighed(self, fit: Fit) -> Array:
        """What the weights are of: the leaders' details over their scales, or else their values."""
        values = self._details if self._pilot_of(fit) else self.values
        return np.asarray(values * self._over_scales(fit)[:, None, None])

    def _weighed_products(self, fit: Fit) -> Array:
        """Under each hat, as mean squares in `units`. Weights sum to 1, so what all leaders share is left out."""
        values = self._weighed(fit)
        values = (values - values.mean(axis=0)) / self.units[:, None]
        return _products(fit.lattice, self.shape, self.points, values) * len(self.units) / values[0].size

    def _validation(self, fit: Fit) -> CrossValidation:
        """The last is kept. Its metrics are large."""
        if fit not in self._validations:
            self._validations = {fit: self._validate(fit)}
        return self._validations[fit]

    def _validate(self, fit: Fit) -> CrossValidation:
        if pilot := self._pilot_of(fit):
            coordinates = pilot.coordinates[:, len(self.units) :]  # so that no variable's zero matters
            coordinates = coordinates if self.is_scaled else coordinates * pilot.sizes[:, None]
            kernels = self._kernels(coordinates, fit.lattice)
        else:
            kernels = [Kernel(np.eye(self.places.shape[1])[np.newaxis], 1.0)]
            coordinates = self.places
        return CrossValidation(kernels, coordinates, self.leaders, self._weighed_products(fit))

    def _blended(self, fit: Fit, weights: Array) -> Array:
        """From weights shaped (members, hats, leaders)."""
        values = self._weighed(fit)
        blended = np.empty((len(weights), *values.shape[1:]))
        for piece in _pieces(fit.lattice, self.shape, self.points.tobytes()):
            blended[..., piece.places] = piece.blend(weights, values.take(piece.places, 2))
        return blended

    def left_out_errors(self, fit: Fit, count: int, there: "Quantity | None" = None) -> Array:
        """What the others miss of each of the last `count` leaders: at the points, or at those of the one `there`."""
        there = there or self
        if fit.kind == "pilot alone":
            return there._details[-count:]
        errors = there._blended(fit, self._validation(fit).left_out(count))
        scales = self._scales(fit)[self.leaders[-count:], None, None]
        return errors * scales if scales.all() else np.where(scales > 0, errors * scales, there._details[-count:])

    def predicted(self, fit: Fit, members: Array, there: "Quantity") -> Array:
        """These members' values at the points `there`, with nothing lost to storage."""
        values = there._blended(fit, np.ascontiguousarray(np.moveaxis(self._weights(fit)(members), 2, 0)))
        values *= self._scales(fit)[members, None, None]
        return values + there._pilots(members) if self._pilot_of(fit) else values

    def _fits(self) -> list[Fit]:
        """A hat covers a few of the pilot's cells."""
        along = [round(hats ** (1 / len(self.shape))) for hats in _HATS]
        lattices = sorted({tuple(min(most, (n + 1) // 2) for n in self.interpolation.shape) for most in along})
        with_pilot = [Fit("pilot alone", self._one_hat), *(Fit("hats", lattice) for lattice in lattices)]
        return [*(with_pilot if self.pilot else []), Fit("kriging", self._one_hat)]

    def test(self, count: int) -> Test:
        """The fit that best predicts the last `count` leaders, the witnesses, each from all the others."""
        alone = self.among()
        errors = {}
        for fit in self._fits():
            missed = alone.left_out_errors(fit, count).reshape(count, len(self.units), -1)
            errors[fit] = np.fmin(np.sqrt(np.square(missed).mean(axis=2)) / self.sizes[-count:], np.inf)
        best = min(errors, key=lambda fit: np.square(errors[fit].max(axis=1)).sum())
        return Test(best, errors[best].max(axis=1), errors[best].max(axis=0))

    def _weights(self, fit: Fit) -> Callable[[Array], Array]:
        """What gives some members' c, shaped (hats, leaders, members)."""
        if fit.kind == "pilot alone":
            return lambda members: np.zeros((1, len(self.leaders), len(members)))
        return self._validation(fit).weights()

    def lifting(self, fit: Fit, followers: Array, lost: float, dtype: Any, comm: Comm) -> tuple[Lifting, Array]:
        """Compress the followers' pilots and weights together, and lose at most `lost` of any follower's size.

        Also returns those followers that the basis cannot hold. Collective.
        """
        members = len(self.places)
        count = len(self.leaders)
        if pilot := self._pilot_of(fit):
            basis = (self._basis * self._factors).astype(dtype)
            interpolation = self.interpolation
        else:
            pilot = Compressed(np.zeros((0, 0)), np.zeros((members, 0)), np.ones(members))
            basis = np.zeros((0, self.values.shape[1], 1))
            interpolation = Interpolation.of_hats(self._one_hat, self.shape)
        lost *= ratio(self.sizes, pilot.sizes[self.leaders, None] * self.units).min().clip(_SMALLEST, 1)
        # With these factors, the norm of a change in the weights bounds the change of the values.
        products = self._weighed_products(fit)
        least = _UNSEEN**2 * max(np.einsum("hii", products).mean() / count, _ROUND_OFF**2)
        factors = agreed(comm, lambda: np.linalg.cholesky(products + least * np.eye(count)).swapaxes(1, 2))

        # The weights' mean is kept apart, so that they go on summing to 1.
        scales = self._scales(fit)
        relative = ratio(scales * (pilot.sizes > 0), pilot.sizes)
        compressed = Compressed.empty(members, np.zeros((0, len(basis) + factors[..., 0].size), dtype))
        weights_of = self._weights(fit)
        mean = 0.0 if fit.kind == "pilot alone" else 1 / count
        step = max(_AT_ONCE // factors[..., 0].size, 1) * comm.size
        unlike = []
        for first in range(0, len(followers), step):
            ours = followers[first : first + step][comm.rank :: comm.size]
            scaled = (factors @ (weights_of(ours) - mean)).reshape(factors[..., 0].size, len(ours)) * relative[ours]
            rows = np.hstack([pilot.coordinates[ours], scaled.T], dtype=dtype)
            unlike.append(compressed.add(ours, rows, np.ones(len(ours)), lost, comm))

        coordinates, scaled = np.split(compressed.basis.astype(float), [len(basis)], axis=1)
        weights = np.moveaxis(np.linalg.solve(factors, scaled.T.reshape(len(factors), count, len(scaled))), 2, 0)
        weights = np.concatenate(
            [weights - weights.mean(axis=2, keepdims=True), np.full((1, len(factors), count), mean)]
        )
        weights = (weights * self._over_scales(fit)).reshape(len(weights), *fit.lattice, count)
        of_leaders = pilot.coordinates[self.leaders] * pilot.sizes[self.leaders, None]
        coordinates = np.vstack([coordinates, np.zeros(len(basis)), of_leaders])
        features = np.column_stack([compressed.coordinates, relative.astype(dtype)])
        lifting = Lifting(self.leaders, features, pilot.sizes, weights, coordinates, basis, interpolation)
        return lifting, np.concatenate(unlike)
