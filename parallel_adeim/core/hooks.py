"""Call a user's function on all ranks, so that a failure on any of them is one error on all."""

import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, Comm
from .collective import on_each
from .errors import HookError, InputError
from .failures import abort, comes_true, report

T = TypeVar("T")
#: Seconds for which a rank whose hook has failed waits for the others. They may be inside a collective of the hook's
#: that it will never join.
_WAIT = 10.0


class BadReturn(Exception):
    """What is wrong with a hook's result, as the rest of a sentence that begins with its name."""


def as_array(result: Any, kinds: str, wanted: str, verb: str = "returned") -> Array:
    """What a hook has handed over, which must have one of these kinds of dtype."""
    with suppress(TypeError, ValueError):
        if (array := np.asarray(result)).dtype.kind in kinds and array.ndim:
            return array
    found = f"an array of {result.dtype}" if isinstance(result, np.ndarray) else type(result).__name__
    raise BadReturn(f"{verb} {'None' if result is None else found}. It must {_wish(verb)} {wanted}.")


def _wish(verb: str) -> str:
    return "return" if verb == "returned" else "pass"


def returned_array(result: Any, shape: tuple[int, ...], wanted: str, verb: str = "returned") -> Array:
    """Likewise a copy of real numbers in this shape."""
    array = as_array(result, "biuf", wanted, verb).astype(float)
    if array.shape != shape:
        raise BadReturn(f"{verb} the shape {array.shape}. It must {_wish(verb)} {wanted}, shaped {shape}.")
    return array


def refuse_unlike(hooks: dict[str, Any], comm: Comm) -> None:
    """Raise InputError unless each is a function on all ranks, or None on all. Collective."""

    def refuse_others() -> None:
        for name, hook in hooks.items():
            if hook is not None and not callable(hook):
                raise InputError(f"{name} must be a function, not {type(hook).__name__}.")

    on_each(comm, refuse_others)
    for name, hook in hooks.items():
        if comm.allreduce(hook is not None) not in (0, comm.size):
            raise InputError(f"{name} is given on some ranks only. All ranks call it together.")


def _describe(name: str, error: BaseException, comm: Comm) -> str:
    where = f" on rank {comm.rank}" if comm.size > 1 else ""
    if isinstance(error, BadReturn):
        return f"`{name}`{where} {error}"
    theirs = traceback.extract_tb(error.__traceback__)[-1]
    return f"`{name}`{where} raised {type(error).__name__}: {error} ({theirs.filename}, line {theirs.lineno})"


def _count_failures(comm: Comm, failure: str | None) -> int:
    """The ranks that have one. Those end the job if the others do not come."""
    own = np.array([failure is not None], np.int64)
    count = np.empty_like(own)
    request = comm.Iallreduce(own, count)
    if failure and not comes_true(request.Test, _WAIT):
        report(error := HookError(failure))
        abort(comm, error, has_reported=True)
    request.Wait()
    return int(count[0])


def _attempt(work: Callable[[], T]) -> tuple[T | None, BaseException | None]:
    try:
        return work(), None
    except (Exception, SystemExit) as error:  # a rank that left would have the others wait for ever
        return None, error


def _lowest(comm: Comm, own: T | None) -> T:
    return comm.allreduce([own] if own else [])[0]  # type: ignore[no-any-return]


def call_hook(name: str, comm: Comm, work: Callable[[Comm], T]) -> T:
    """The result of `work`, which calls the hook. It gets a copy of the communicator for the hook's own messages.

    If it raises on any rank, all raise the same HookError. Collective.
    """
    own = comm.Dup() if comm.size > 1 else comm
    result, cause = _attempt(lambda: work(own))
    failure = None if cause is None else _describe(name, cause, comm)
    if comm.size > 1:
        failure = _lowest(comm, failure) if _count_failures(comm, failure) else None
        own.Free()
    if failure:
        raise HookError(failure) from (None if isinstance(cause, BadReturn) else cause)
    return result  # type: ignore[return-value]


def call_together(name: str, comm: Comm, work: Callable[[], T]) -> T:
    """Likewise for a function that has a communicator of its own. What it raises on all ranks stays as it is.

    If it fails on some only, all raise an InputError if that is the first one's, and else a HookError.
    """
    if comm.size == 1:
        return work()
    result, cause = _attempt(work)
    failure = None if cause is None else _describe(name, cause, comm)
    count = _count_failures(comm, failure)
    if not count:
        return result  # type: ignore[return-value]
    if cause is not None and count == comm.size:
        raise cause
    own = InputError(f"On rank {comm.rank}, {cause}") if isinstance(cause, InputError) else HookError(failure)
    raise _lowest(comm, own if failure else None) from cause
