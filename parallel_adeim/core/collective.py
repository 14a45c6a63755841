"""Work that one rank does for all, and failures that some ranks meet and all must share."""

from collections.abc import Callable
from typing import TypeVar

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


def on_each(comm: Comm, work: Callable[[], T]) -> T:
    """Run `work`, which must not communicate, on every rank. All raise the lowest failing rank's error."""
    result, error = _attempt(work)
    if errors := comm.allreduce([] if error is None else [error]):
        raise errors[0]
    return result  # type: ignore[return-value]
