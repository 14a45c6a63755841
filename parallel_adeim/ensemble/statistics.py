"""The members' mean and standard deviation in every cell of a frame, and whether the followers are physical there.

Variables are linear in a follower's features, so their moments are exact. Derived values need each member lifted. On
a large grid they come from a sample of the followers, and all followers are lifted only in the cells most at risk.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.arrays import TINY, Array, ratio
from ..core.collective import agreed
from ..grid.kernels.instantiate import SOLID
from ..linalg.rows import summed
from .lifting import Lifted, Lifting
from .members import Members

#: All followers are lifted in so many of their values, which takes about a tenth of a second.
_LIFTED = 1 << 23
#: Values that a kernel is given at a time.
_AT_ONCE = 1 << 19
#: A sample's mean and standard deviation are off by about this share of the tolerance.
_SAMPLE_SHARE = 0.5


def representative(points: Array, error: float) -> Array:
    """Few of these centred points, whose mean and standard deviation are within `error` of all the points'.

    This is kernel herding, with k(x, y) = x·y + (x·y)² / (4 · the variance along a typical direction).
    """
    covariance = points.T @ points / len(points)
    weight = covariance.trace() / max(4 * np.square(covariance).sum(), TINY)
    squares = np.einsum("ij,ij->i", points, points)
    mean = weight * np.einsum("ij,ij->i", points @ covariance, points)
    # What the squared length of the chosen points' summed deviation would grow by, with each point.
    growth = squares + weight * squares**2 - 2 * mean + mean.mean()
    chosen: list[int] = []
    total = 0.0
    while not chosen or (total > (error * len(chosen)) ** 2 and len(chosen) < len(points)):
        chosen.append(new := int(growth.argmin()))
        total += growth[new]
        products = points @ points[new]
        growth += 2 * (products + weight * products**2 - mean - mean[new] + mean.mean())
        growth[new] = np.inf
    return np.array(chosen)


class Moments:
    """Of one frame, on this rank's cells. States are shaped (members, cells, variables). Methods are collective."""

    def __init__(self, members: Members, tolerance: float, covers: dict[Any, Any]) -> None:
        """`covers` keeps the pieces of the grid from frame to frame."""
        self._covers = covers
        self._members = members
        self._model = members.model
        self._extras = members.extras
        self._tolerance = tolerance
        #: The mean, and the sum of squared deviations from it, each with a row for each of the members' `kept`.
        self._moments = np.zeros((2, len(members.kept), self._model.grid.cell_count))
        #: For each cell, the members in which it is not solid.
        self._count = np.zeros(self._model.grid.cell_count)
        self._wants_means = members.conserved.any()
        is_counted = ~self._model.is_solid | (not members.found.solid_alike)
        self._shares = is_counted / self._model.volume_factors / self._model.geometry.cell_count

    def _of(self, numbers: Array, values: Array, cells: Array, faults: Array) -> Array:
        """The moments of these members' values, which are shaped (members, variables, cells)."""
        out = np.empty((2, len(self._members.kept), len(cells)))
        constants = self._members.found.constants[numbers]
        extras = self._extras[np.ix_(numbers if len(self._extras) > 1 else np.arange(1), cells)]
        self._members.kernels.moments(np.ascontiguousarray(values), constants, extras, out, faults)
        return out

    def _merge(self, new: Array, numbers: Array) -> None:
        """Take in the moments of members that have the same solid cells."""
        spec = self._model.kernels.spec
        count = np.full(self._count.size, len(numbers))
        if spec.has_solid:
            is_solid = self._extras[numbers[0] % len(self._extras), :, spec.data] == SOLID
            count[is_solid] = 0
            new[..., is_solid] = 0
        mean, squares = self._moments
        share = ratio(count, self._count + count)
        shift = new[0] - mean
        squares += new[1] + shift * shift * (self._count * share)
        mean += shift * share
        self._count += count

    @staticmethod
    def _parts(cells: int, values_a_cell: int) -> Iterator[slice]:
        step = max(_AT_ONCE // values_a_cell, 1)
        return (slice(first, first + step) for first in range(0, cells, step))

    def add(self, numbers: Array, states: Array) -> Array:
        """Add members that ran in full. Returns the mean of each one's scaled variables over the volume."""
        if len(numbers) > 1 and not self._members.found.solid_alike:
            return np.vstack([self.add(numbers[[n]], states[[n]]) for n in range(len(numbers))])
        new = np.empty_like(self._moments)
        cells = np.arange(states.shape[1])
        faults = np.zeros(len(numbers), np.int64)
        means = np.zeros((len(states), states.shape[2]))
        for part in self._parts(len(cells), len(states) * states.shape[2]):
            values = np.ascontiguousarray(states[:, part].swapaxes(1, 2))
            new[..., part] = self._of(numbers, values, cells[part], faults)
            if self._wants_means:
                means += values @ self._shares[part]
        self._merge(new, numbers)
        return summed(self._model.comm, means)

    def _sample(self, numbers: Array, spread: Array) -> Array:
        """Places among the followers. `spread` has each one's deviation from their mean, in the variables' units."""
        members = self._members
        if len(numbers) * self._model.rows.count <= _LIFTED:
            return np.arange(len(numbers))
        if not members.derive_alike:
            spread = np.hstack([spread, members.places[numbers] - members.places[numbers].mean(axis=0)])
        return representative(spread, _SAMPLE_SHARE * self._tolerance)

    def add_followers(
        self, numbers: Array, lifting: Lifting, leaders: Array, tested: tuple[Array, Array], units: Array
    ) -> tuple[Array, Array]:
        """Returns what `add` does, and those followers that are not physical.

        `leaders` has the leaders' states, and `tested` their values at a few points, and those points. `units` are
        those of `Sizes`.
        """
        model = self._model
        variables = self._model.rows.variables
        features = lifting.of(numbers)
        mean = features.mean(axis=0)
        own, directions = agreed(model.comm, lambda: np.linalg.qr(features - mean))
        self._lifted = Lifted(lifting, np.vstack([mean, directions]), leaders.dtype)
        self._leaders = leaders
        own = np.column_stack([np.ones(len(numbers)), own])
        new = np.empty_like(self._moments)
        faults = np.zeros(len(numbers), np.int64)
        sample = np.zeros(0, np.int64)
        is_small = len(numbers) * model.rows.count <= _LIFTED
        if len(self._members.kept) > variables or model.problem.positive or (model.nonnegative and is_small):
            sample = agreed(
                model.comm, lambda: self._sample(numbers, _spread(own, self._lifted.at(*tested) / units[:, None]))
            )
        weights = own[sample].astype(leaders.dtype)
        of_sample = faults[sample]
        means = np.zeros((own.shape[1], variables))
        for cells, basis in self._pieces(np.arange(model.grid.cell_count)):
            piece = np.empty((*new.shape[:2], len(cells)))
            if len(sample):
                piece = self._of_lifted(numbers[sample], weights, basis, cells, of_sample)
                piece[1] *= len(numbers) / len(sample)
            if len(sample) < len(numbers):
                factors = model.scales[:, None] * model.volume_factors[cells]
                piece[0, :variables] = self._members.cut_off(basis[0] * factors, 0)
                piece[1, :variables] = np.einsum("kvc,kvc->vc", basis[1:], basis[1:]) * factors**2
            new[..., cells] = piece
            if self._wants_means:
                means += basis @ self._shares[cells]
        faults[sample] = of_sample
        if model.problem.positive and len(sample) < len(numbers):
            self._seek_faults(numbers, own.astype(leaders.dtype), new, faults)
        self._merge(new, numbers)
        return own @ summed(model.comm, means), numbers[summed(model.comm, faults) > 0]

    def _pieces(self, cells: Array) -> Iterator[tuple[Array, Array]]:
        """Some of these local cells at a time, with the followers' mean and their directions of variance there."""
        lifting = self._lifted.lifting
        variables = self._model.rows.variables
        key = lifting.lattice, lifting.interpolation.shape
        is_whole = len(cells) == self._model.grid.cell_count
        cover = self._covers.get(key) if is_whole else None
        cover = cover or lifting.cover(self._model.rows.ids[cells * variables] // variables, self._leaders.dtype)
        if is_whole:
            self._covers[key] = cover
        for piece, matrix in cover:
            own = cells[piece.places]
            yield own, self._lifted.on_piece(self._leaders.take(own, 1).swapaxes(1, 2), piece, matrix)

    def _of_lifted(self, numbers: Array, weights: Array, basis: Array, cells: Array, faults: Array) -> Array:
        parts = self._parts(len(cells), len(numbers) * basis.shape[1])
        lifted = ((self._members.cut_off(np.tensordot(weights, basis[..., part], 1), 1), cells[part]) for part in parts)
        return np.concatenate([self._of(numbers, values, own, faults) for values, own in lifted], 2)

    def _seek_faults(self, numbers: Array, weights: Array, moments: Array, faults: Array) -> None:
        """Lift all followers where a positive value varies most for its size; and after any fault, everywhere."""
        model = self._model
        mean, squares = moments[:, [self._members.kept.index(name) for name in model.problem.positive]]
        risk = np.nan_to_num(ratio(squares, np.maximum(mean, 0) ** 2), nan=np.inf).max(axis=0)
        risk[model.is_solid] = 0
        order = np.argsort(-risk)
        count = math.ceil(_LIFTED / len(numbers) / model.rows.variables / model.comm.size)
        for chosen in np.split(order, [count]):
            for cells, basis in self._pieces(np.sort(chosen)):
                self._of_lifted(numbers, weights, basis, cells, faults)
            if not model.comm.allreduce(int(faults.any())):
                return

    def result(self) -> dict[str, Array]:
        """By name, the mean and the standard deviation. No member can be added after this."""
        self._moments[..., self._count == 0] = np.nan
        squares = self._moments[1]
        np.sqrt(np.maximum(squares, 0, out=squares) / self._count.clip(1), out=squares)
        return dict(zip(self._members.kept, self._moments.swapaxes(0, 1), strict=True))


def _spread(own: Array, basis: Array) -> Array:
    """Coordinates of the followers' deviations, whose distances are the root mean squares of their values'."""
    rows = basis.reshape(len(basis), -1).astype(float)
    energies, vectors = np.linalg.eigh(rows[1:] @ rows[1:].T)
    spread: Array = own[:, 1:] @ vectors * np.sqrt(np.maximum(energies, 0) / basis[0].size)
    return spread
