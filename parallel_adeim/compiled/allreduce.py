"""MPI_Allreduce from inside a kernel, so that an iteration over ranks never returns to the interpreter.

numba-mpi would do this for COMM_WORLD alone, and through ctypes functions, which keep a kernel out of the cache.
"""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI

from ..common.arrays import Array, Comm
from .cache import kernel
from .pointers import call_address, pointer

_FUNCTION, _COMM, _DOUBLE, _SUM, RANK, RANKS, SUMS, BYTES = range(8)


def _c_handle(item: Any) -> int:
    """An MPI object's C value: a pointer in Open MPI, and in MPICH and Intel MPI an int that may be negative."""
    kind = ctypes.c_int32 if MPI._sizeof(item) == 4 else ctypes.c_int64
    return kind.from_address(MPI._addressof(item)).value


def reduction_handle(comm: Comm) -> Array:
    """What `sum_over_ranks` needs of `comm`. It also counts the SUMS made and the BYTES sent through it."""
    handle = np.zeros(BYTES + 1, np.int64)
    handle[RANK], handle[RANKS] = comm.rank, comm.size
    if comm.size > 1:
        # Looked up through mpi4py's own module, this is the MPI library that mpi4py is linked to.
        function = ctypes.cast(ctypes.CDLL(MPI.__file__).MPI_Allreduce, ctypes.c_void_p).value or 0
        handle[:RANK] = function, *map(_c_handle, (comm, MPI.DOUBLE, MPI.SUM))
    return handle


@kernel
def sum_over_ranks(handle: Array, local: Array, out: Array) -> None:
    """Store in `out` the sum of every rank's `local`."""
    handle[SUMS] += 1
    handle[BYTES] += 8 * local.size
    if handle[_FUNCTION] == 0:
        for i in range(local.size):
            out[i] = local[i]
        return
    buffers = (pointer(local), pointer(out), np.int32(local.size))
    if call_address(handle[_FUNCTION], buffers + (handle[_DOUBLE], handle[_SUM], handle[_COMM])):
        raise RuntimeError("MPI_Allreduce failed")
