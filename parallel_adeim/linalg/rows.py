"""Which rows of a tall matrix a rank holds."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..kernels.cache import inline, kernel
from ..kernels.mpi import comm_handle
from ..kernels.objects import compilable
from ..kernels.pointers import pointer, shifted

#: Sums are kept for so many cells side by side, which is wide enough for SIMD.
_LANES = 32
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.array([0xD6E8FEB86659FD93, 0xA24BAED4963EE407, 0x9FB21C651E98DF25], np.uint64)


def aligned_zeros(*shape: int, dtype: Any = float) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    raw = np.zeros(size + 16, dtype)
    skip = -raw.ctypes.data % 64 // raw.itemsize
    return raw[skip : skip + size].reshape(shape)


def aligned_vectors(count: int, size: int) -> Array:
    """So many rows of `size` zeros or a few more, each of which starts on a cache line."""
    return aligned_zeros(count, -(-size // 8) * 8)


def summed(comm: Comm, local: Array) -> Array:
    """The sum over ranks of an array, which is overwritten if it is contiguous."""
    if comm.size > 1:
        local = np.ascontiguousarray(local)
        comm.Allreduce(MPI.IN_PLACE, local)
    return local


def largest_by_variable(comm: Comm, vector: Array, variables: int) -> Array:
    """Each variable's largest magnitude over all ranks."""
    sizes: Array = np.array([np.abs(vector[v::variables]).max(initial=0) for v in range(variables)])
    comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    return sizes


@inline
def scramble(number: int, seed: int) -> int:
    """A whole number below 2⁵³ that looks random, the same on every machine."""
    bits = np.uint64(number) + np.uint64(seed + 1) * _GOLDEN
    for multiplier in _MULTIPLIERS:
        bits = (bits ^ bits >> np.uint64(31)) * multiplier
    return int(np.int64(bits >> np.uint64(11)))


@kernel
def _scrambled(numbers: Array, seed: int) -> Array:
    out = np.empty(numbers.size, np.int64)
    for n in range(numbers.size):
        out[n] = scramble(numbers[n], seed)
    return out


def scrambled(numbers: Array, seed: int) -> Array:
    """`scramble` for each of these."""
    found: Array = _scrambled(np.ravel(numbers).astype(np.int64, copy=False), (seed + 2**63) % 2**64 - 2**63)
    return found.reshape(numbers.shape)


@inline
def first_not_below(ids: Array, wanted: int) -> int:
    """The place of the first of some ascending numbers that is not below this one, or else their count."""
    low = 0
    count = ids.size
    while count > 1:  # by arithmetic, since a branch would be mispredicted every other time
        half = count // 2
        low += half * (pointer(ids)[low + half - 1] < wanted)
        count -= half
    return low + (count > 0 and pointer(ids)[low] < wanted)


@inline
def place_of(ids: Array, wanted: int) -> int:
    """Where a number is among ascending ones, or −1."""
    place: int = first_not_below(ids, wanted)
    return place if place < ids.size and ids[place] == wanted else -1


@kernel
def squared_distances(first: Array, second: Array, weight: float, out: Array) -> None:
    """Of first − weight·second, for each variable. `out` has a row for each of the systems that follow each other."""
    systems, variables = out.shape
    rows = first.size // systems
    width = _LANES * variables
    sums = np.empty(width)
    for system in range(systems):
        sums[:] = 0.0
        for start in range(0, rows, width):
            a = shifted(pointer(first), system * rows + start)
            b = shifted(pointer(second), system * rows + start)
            for i in range(min(width, rows - start)):
                pointer(sums)[i] += (a[i] - weight * b[i]) ** 2
        for v in range(variables):
            out[system, v] = 0.0
            for lane in range(_LANES):
                out[system, v] += sums[lane * variables + v]


@kernel
def scale_variables(vector: Array, factors: Array, out: Array) -> None:
    """`factors` has a row for each of the systems that follow each other. NumPy is slow at so short a last axis."""
    systems, variables = factors.shape
    rows = vector.size // systems
    width = _LANES * variables
    repeated = np.empty(width)
    for system in range(systems):
        for i in range(min(width, rows)):
            repeated[i] = factors[system, i % variables]
        for start in range(system * rows, (system + 1) * rows, width):
            for i in range(min(width, (system + 1) * rows - start)):
                pointer(out)[start + i] = pointer(vector)[start + i] * pointer(repeated)[i]


@compilable
class Rows:
    """This rank's rows, by their ascending natural indices `ids`. A rank may hold none.

    Rows come in *cells* of `variables` adjacent ones, and no cell is split between ranks.
    """

    ids: Array
    variables: int
    #: The rows on this rank, and the cells on all ranks.
    size: int
    cell_count: int
    #: The communicator, for kernels.
    handle: Array

    def __init__(self, comm: Comm, ids: Array, variables: int = 1) -> None:
        """Collective."""
        self.comm = comm
        self.ids = np.ascontiguousarray(ids, np.int64)
        self.variables = variables
        self.handle = comm_handle(comm)
        self.size = self.ids.size
        #: The rows on all ranks.
        self.count = int(comm.allreduce(self.size))
        self.cell_count = self.count // variables
        self._scalar = np.zeros(1)

    @classmethod
    def consecutive(cls, comm: Comm, size: int, variables: int = 1) -> "Rows":
        """`size` rows on this rank, numbered through the ranks in order. Collective."""
        return cls(comm, comm.scan(size) - size + np.arange(size), variables)

    def total(self, local: float) -> float:
        """The sum of a number over ranks."""
        if self.comm.size == 1:
            return local
        self._scalar[0] = local
        return float(summed(self.comm, self._scalar)[0])

    def norm(self, vector: Array) -> float:
        return math.sqrt(self.total(float(vector @ vector)))

    def squares(self, *vectors: Array) -> Array:
        """The squared norm of each variable, one row a vector."""
        sums = np.empty((len(vectors), 1, self.variables))
        for vector, out in zip(map(np.ascontiguousarray, vectors), sums, strict=True):
            squared_distances(vector, vector, 0.0, out)
        return summed(self.comm, sums[:, 0])

    def find(self, ids: Array) -> tuple[Array, Array]:
        """Which of some natural indices are held here (a mask), and as which local rows."""
        places = self.ids.searchsorted(ids)
        held = self.ids.take(places, mode="clip") == ids if self.size else np.zeros(places.shape, bool)
        return held, places[held]

    def gather(self, matrix: Array, ids: Array) -> Array:
        """A few rows of a tall matrix, on every rank."""
        held, places = self.find(ids)
        picked = np.zeros((len(ids), matrix.shape[1]))
        picked[held] = matrix[places]
        return summed(self.comm, picked)

    def noise(self, seed: int) -> Array:
        """A vector in [−1, 1) that looks random and depends only on the seed and the natural indices."""
        return scrambled(self.ids, seed) * 2.0**-52 - 1
