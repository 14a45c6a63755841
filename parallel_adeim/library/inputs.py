"""Read what a caller of the library passes. Failures are InputErrors that name the argument."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.errors import InputError


def communicator(comm: Any) -> Comm:
    """From an mpi4py or PETSc communicator; None is the world."""
    comm = MPI.COMM_WORLD if comm is None else comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm must be an MPI intracommunicator that this rank belongs to, not {comm!r}.")
    return comm


@contextmanager
def private(comm: Any) -> Iterator[Comm]:
    """A copy of the communicator, on which our messages cannot meet the caller's."""
    copy = communicator(comm).Dup()
    try:
        yield copy
    finally:
        copy.Free()


def real_array(name: str, value: Any) -> Array:
    """`value` as doubles, with no copy if it is such an array."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries.")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        found = "complex numbers" if array.dtype.kind == "c" else type(value).__name__
        raise InputError(f"{name} must be a dense array of real numbers, not {found}.")
    return array.astype(float, copy=False)


def whole_number(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def same_on_all_ranks(name: str, value: Any, comm: Comm) -> None:
    """Collective."""
    first = comm.bcast(value)
    if others := comm.allreduce([] if value == first else [(comm.rank, value)]):
        raise InputError(f"{name} differs between ranks: {first} on rank 0, {others[0][1]} on rank {others[0][0]}.")
