"""Which rows of a tall matrix a rank holds."""

import math

import numpy as np
from mpi4py import MPI

from ..common.arrays import Array, Comm


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def summed(comm: Comm, local: Array) -> Array:
    """The sum over ranks of an array, which is overwritten if it is contiguous."""
    if comm.size > 1:
        local = np.ascontiguousarray(local)
        comm.Allreduce(MPI.IN_PLACE, local)
    return local


def scrambled(numbers: Array, seed: int) -> Array:
    """64 bits that look random for each whole number, the same on every machine."""
    bits = numbers.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for multiplier in (0xD6E8FEB86659FD93, 0xA24BAED4963EE407, 0x9FB21C651E98DF25):
        bits ^= bits >> np.uint64(31)
        bits *= np.uint64(multiplier)
    return bits


class Rows:
    """This rank's rows, by their ascending natural indices `ids`. A rank may hold none."""

    def __init__(self, comm: Comm, ids: Array) -> None:
        self.comm, self.ids = comm, np.asarray(ids, np.int64)
        self._scalar = np.zeros(1)

    def total(self, local: float) -> float:
        """The sum of a number over ranks."""
        if self.comm.size == 1:
            return local
        self._scalar[0] = local
        return float(summed(self.comm, self._scalar)[0])

    def norm(self, vector: Array) -> float:
        return math.sqrt(self.total(float(vector @ vector)))

    def find(self, ids: Array) -> tuple[Array, Array]:
        """Which of some natural indices are held here (a mask), and as which local rows."""
        places = self.ids.searchsorted(ids)
        held = places < self.ids.size
        held[held] = self.ids[places[held]] == ids[held]
        return held, places[held]

    def gather(self, matrix: Array, ids: Array) -> Array:
        """A few rows of a tall matrix, on every rank."""
        held, places = self.find(ids)
        picked = np.zeros((len(ids), matrix.shape[1]))
        picked[held] = matrix[places]
        return summed(self.comm, picked)

    def noise(self, seed: int) -> Array:
        """A vector in [−1, 1) that looks random and depends only on the seed and the natural indices."""
        return (scrambled(self.ids, seed) >> np.uint64(11)) * 2.0**-52 - 1
