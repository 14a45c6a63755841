"""MPI from inside a kernel, so that work across ranks never returns to the interpreter.

numba-mpi would do this for COMM_WORLD alone, and through ctypes functions, which keep a kernel out of the cache.
"""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from .cache import kernel
from .pointers import call_address, pointer, shifted

_FUNCTIONS = ("MPI_Allreduce", "MPI_Alltoall", "MPI_Irecv", "MPI_Isend", "MPI_Wait")
#: The entries of a handle: those functions, MPI's objects, this rank among all, and what it has sent so far.
_ALLREDUCE, _ALLTOALL, _IRECV, _ISEND, _WAIT, _COMM, _DOUBLE, _WORD, _SUM = range(9)
RANK, RANKS, COLLECTIVES, MESSAGES, BYTES = range(9, 14)
#: Messages are counted in words of so many bytes, the smallest item that we send.
_WORD_BYTES = 4
#: Eight-byte integers that hold an MPI_Status of any library.
_STATUS = 8


def _c_handle(item: Any) -> int:
    """An MPI object's C value: a pointer in Open MPI, and in MPICH and Intel MPI an int that may be negative."""
    kind = ctypes.c_int32 if MPI._sizeof(item) == 4 else ctypes.c_int64
    return kind.from_address(MPI._addressof(item)).value


def comm_handle(comm: Comm) -> Array:
    """A communicator as kernels take it."""
    handle = np.zeros(BYTES + 1, np.int64)
    handle[RANK] = comm.rank
    handle[RANKS] = comm.size
    if comm.size > 1:
        library = ctypes.CDLL(MPI.__file__)  # through mpi4py's own module, this is the MPI that it is linked to
        handle[:_COMM] = [ctypes.cast(getattr(library, name), ctypes.c_void_p).value for name in _FUNCTIONS]
        handle[_COMM:RANK] = [_c_handle(item) for item in (comm, MPI.DOUBLE, MPI.INT32_T, MPI.SUM)]
    return handle


@kernel
def sum_over_ranks(handle: Array, local: Array, out: Array) -> None:
    """Store in `out` the sum of every rank's `local`."""
    handle[COLLECTIVES] += 1
    handle[BYTES] += 8 * local.size
    if handle[RANKS] == 1:
        for i in range(local.size):
            out[i] = local[i]
        return
    buffers = (pointer(local), pointer(out), np.int32(local.size))
    if call_address(handle[_ALLREDUCE], buffers + (handle[_DOUBLE], handle[_SUM], handle[_COMM])):
        raise RuntimeError("MPI_Allreduce failed")


@kernel
def total_of(handle: Array, local: Array) -> Array:
    """The sum of every rank's contiguous array."""
    total = np.empty_like(local)
    sum_over_ranks(handle, local.reshape(local.size), total.reshape(local.size))
    return total


@kernel
def counts_received(handle: Array, sent: Array) -> Array:
    """From this rank's count for each rank, each rank's count for this one."""
    if handle[RANKS] == 1:
        return sent
    handle[COLLECTIVES] += 1
    handle[BYTES] += 8 * sent.size
    received = np.empty_like(sent)
    words = np.int32(8 // _WORD_BYTES)
    buffers = (pointer(sent), words, handle[_WORD], pointer(received), words, handle[_WORD])
    if call_address(handle[_ALLTOALL], buffers + (handle[_COMM],)):
        raise RuntimeError("MPI_Alltoall failed")
    return received


@kernel
def _post(handle: Array, function: int, start: int, counts: Array, item_bytes: int, requests: Array) -> int:
    """Begin a message for each rank that has items, which lie in order from the address `start`. Counts them."""
    posted = 0
    for rank in range(counts.size):
        if counts[rank]:
            words = counts[rank] * item_bytes // _WORD_BYTES
            envelope = (np.int32(rank), np.int32(0), handle[_COMM], shifted(pointer(requests), posted))
            if words >= 2**31 or call_address(handle[function], (start, np.int32(words), handle[_WORD]) + envelope):
                raise RuntimeError("an MPI message could not be sent")
            start += words * _WORD_BYTES
            posted += 1
    return posted


@kernel
def _exchange(handle: Array, source: int, sent: Array, target: int, received: Array, item_bytes: int) -> None:
    requests = np.zeros(2 * sent.size, np.int64)
    status = np.zeros(_STATUS, np.int64)
    receives = _post(handle, _IRECV, target, received, item_bytes, requests)
    sends = _post(handle, _ISEND, source, sent, item_bytes, requests[receives:])
    failures = 0
    for n in range(receives + sends):
        failures += call_address(handle[_WAIT], (shifted(pointer(requests), n), pointer(status))) != 0
    if failures:
        raise RuntimeError("MPI_Wait failed")
    handle[MESSAGES] += sends
    for count in sent:
        handle[BYTES] += count * item_bytes


@kernel
def exchanged(handle: Array, items: Array, sent: Array, received: Array) -> Array:
    """Send contiguous items, which lie along the first axis in the order of their ranks, and return those that come.

    `sent` and `received` count the items for and from each rank.
    """
    pointer(items)  # this does not compile unless they are contiguous
    count = 0
    item_bytes = items.itemsize
    for each in received:
        count += each
    for length in items.shape[1:] + (1,):
        item_bytes *= length
    arrived = np.empty((count,) + items.shape[1:], items.dtype)
    _exchange(handle, np.int64(items.ctypes.data), sent, np.int64(arrived.ctypes.data), received, item_bytes)
    return arrived
