"""A row of values for every member, kept as coordinates in a basis that grows as the rows come in."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.checkpoint import Keys

#: The most vectors of a basis. Members that need more run in full.
_MOST_VECTORS = 512
#: New vectors come from so many rows at a time, since their cost grows as the cube.
_ROWS_AT_ONCE = 128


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
