"""Work that one rank does for all, and failures that some ranks meet and all must share."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .arrays import Comm
from .errors import InputError, RunError

T = TypeVar("T")


def _attempt(work: Callable[[], T]) -> tuple[T | None, Exception | None]:
    try:
        return work(), None
    except (InputError, RunError) as error:
        return None, error
    except OSError as error:
        return None, RunError(f"{error.strerror or error}" + (f": {error.filename}" if error.filename else ""))


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0. All ranks get its result, or raise its InputError or RunError (an OSError is one)."""
    result, error = comm.bcast(_attempt(work) if comm.rank == 0 else None)
    if error is not None:
        raise error
    return result  # type: ignore[no-any-return]


def agreed(comm: Comm, work: Callable[[], T]) -> T:
    """Rank 0's result of small algebra that every rank could do, or its RunError or LinAlgError.

    Processors round differently. Copies of a matrix would move apart, an SVD could differ in sign, and a
    branch could go two ways. So whatever is kept or branched on comes from a reduction, or from here.
    """
    if comm.size == 1:
        return work()
    result = None
    error = None
    if comm.rank == 0:
        try:
            result = work()
        except (RunError, np.linalg.LinAlgError) as failure:
            error = failure
    result, error = comm.bcast((result, error))
    if error is not None:
        raise error
    return result  # type: ignore[return-value]


class FirstFailure:
    """Lets a rank whose own work has failed go on with its messages, until all ranks can hear of it."""

    def __init__(self) -> None:
        self._error: Exception | None = None

    def attempt(self, work: Callable[..., T], *arguments: Any) -> T | None:
        """None if this work fails, or if earlier work has. It must not communicate."""
        if self._error:
            return None
        result, self._error = _attempt(lambda: work(*arguments))
        return result

    def share(self, comm: Comm) -> None:
        """All raise the lowest failing rank's error. Collective."""
        if errors := comm.allreduce([self._error] if self._error else []):
            raise errors[0]


def on_each(comm: Comm, work: Callable[[], T]) -> T:
    """Run `work`, which must not communicate, on every rank. All raise the lowest failing rank's error."""
    failure = FirstFailure()
    result = failure.attempt(work)
    failure.share(comm)
    return result  # type: ignore[return-value]


def one_by_one(comm: Comm, own: T) -> Iterator[T]:
    """On rank 0 each rank's item in turn, so that it never holds them all. Elsewhere nothing."""
    if comm.rank:
        comm.send(own, 0)
        return
    yield own
    for rank in range(1, comm.size):
        yield comm.recv(source=rank)


def seen_by_all(comm: Comm, path: Path) -> bool:
    """Whether there are several ranks, and this path names the same file on all. It may be on rank 0's own disk."""
    if comm.size == 1:
        return False
    identity = None
    with suppress(OSError), open(path, "rb") as file:  # opened, or NFS would answer from its cache
        found = os.fstat(file.fileno())
        identity = (found.st_ino, found.st_size, found.st_mtime_ns)
    return bool(comm.allreduce(comm.bcast(identity) == identity and identity is not None) == comm.size)
