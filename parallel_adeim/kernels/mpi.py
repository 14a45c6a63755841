"""MPI from inside a kernel, so that work across ranks never returns to the interpreter.

numba-mpi would do this for COMM_WORLD alone, and through ctypes functions, which keep a kernel out of the cache.
"""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from .cache import helper, kernel
from .pointers import call_address, pointer, shifted

_FUNCTIONS = ("MPI_Allreduce", "MPI_Irecv", "MPI_Isend", "MPI_Wait")
#: The entries of a handle: those functions, MPI's objects, this rank among all, and what it has sent so far.
_ALLREDUCE, _IRECV, _ISEND, _WAIT, _COMM, _DOUBLE, _WORD, _SUM, _MAX = range(9)
RANK, RANKS, COLLECTIVES, COLLECTIVE_BYTES, MESSAGES, BYTES = range(9, 15)
NO_RANK = -1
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
        handle[:_COMM] = [ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0 for name in _FUNCTIONS]
        handle[_COMM:RANK] = [_c_handle(item) for item in (comm, MPI.DOUBLE, MPI.INT32_T, MPI.SUM, MPI.MAX)]
    return handle


@helper
def count_collective(handle: Array, hop_bytes: int) -> None:
    """Note work that takes log₂(ranks) hops, with so many bytes in each."""
    handle[COLLECTIVES] += 1
    handle[COLLECTIVE_BYTES] += hop_bytes


@helper
def _reduce(handle: Array, operation: int, local: Array, out: Array) -> None:
    count_collective(handle, 8 * local.size)
    if handle[RANKS] == 1:
        for i in range(local.size):
            out[i] = local[i]
        return
    buffers = (pointer(local), pointer(out), np.int32(local.size))
    if call_address(handle[_ALLREDUCE], buffers + (handle[_DOUBLE], handle[operation], handle[_COMM])):
        raise RuntimeError("MPI_Allreduce failed")


@helper
def sum_over_ranks(handle: Array, local: Array, out: Array) -> None:
    """Store in `out` the sum of every rank's `local`."""
    _reduce(handle, _SUM, local, out)


@kernel
def total_of(handle: Array, local: Array) -> Array:
    """The sum of every rank's contiguous array."""
    total = np.empty_like(local)
    sum_over_ranks(handle, local.reshape(local.size), total.reshape(local.size))
    return total


@helper
def highest_of(handle: Array, own: float) -> float:
    """Of every rank's number."""
    local = np.empty(1)
    highest = np.empty(1)
    local[0] = own
    _reduce(handle, _MAX, local, highest)
    return float(highest[0])


@helper
def _begin(handle: Array, function: int, start: int, size: int, rank: int, requests: Array) -> None:
    """Begin to send or to receive `size` bytes at the address `start`. The request goes into `requests[0]`."""
    words = size // _WORD_BYTES
    envelope = (np.int32(rank), np.int32(0), handle[_COMM], pointer(requests))
    if words >= 2**31 or call_address(handle[function], (start, np.int32(words), handle[_WORD]) + envelope):
        raise RuntimeError("an MPI message could not be sent")


@helper
def _wait(handle: Array, requests: Array) -> None:
    status = np.zeros(_STATUS, np.int64)
    failures = 0
    for n in range(requests.size):
        failures += call_address(handle[_WAIT], (shifted(pointer(requests), n), pointer(status))) != 0
    if failures:
        raise RuntimeError("MPI_Wait failed")


@kernel
def hop(handle: Array, sent: Array, target: int, received: Array, source: int) -> None:
    """One step of a collective of our own, on contiguous doubles. A rank may be NO_RANK, and a message may be short."""
    requests = np.zeros(2, np.int64)
    count = 0
    if source != NO_RANK:
        _begin(handle, _IRECV, np.int64(received.ctypes.data), 8 * received.size, source, requests)
        count += 1
    if target != NO_RANK:
        _begin(handle, _ISEND, np.int64(sent.ctypes.data), 8 * sent.size, target, requests[count:])
        count += 1
    _wait(handle, requests[:count])


@helper
def _post(handle: Array, function: int, start: int, counts: Array, item_bytes: int, requests: Array) -> int:
    """Begin a message for each rank that has items, which lie in order from the address `start`. Counts them."""
    posted = 0
    for rank in range(counts.size):
        if counts[rank]:
            _begin(handle, function, start, counts[rank] * item_bytes, rank, requests[posted:])
            start += counts[rank] * item_bytes
            posted += 1
    return posted


@helper
def _exchange(handle: Array, source: int, sent: Array, target: int, received: Array, item_bytes: int) -> None:
    requests = np.zeros(2 * sent.size, np.int64)
    receives = _post(handle, _IRECV, target, received, item_bytes, requests)
    sends = _post(handle, _ISEND, source, sent, item_bytes, requests[receives:])
    _wait(handle, requests[: receives + sends])
    for rank in range(sent.size):
        if sent[rank] and rank != handle[RANK]:
            handle[MESSAGES] += 1
            handle[BYTES] += sent[rank] * item_bytes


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
