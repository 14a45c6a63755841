"""Call a user's function on all ranks, so that a failure on any of them is one error on all."""

import sys
import traceback
from collections.abc import Callable
from time import monotonic, sleep
from typing import Any, TypeVar

from .arrays import Comm
from .collective import on_each
from .errors import HookError, InputError

T = TypeVar("T")
#: Seconds for which a rank whose hook has failed waits for the others. They may be inside a collective of the hook's
#: that it will never join.
_WAIT = 20.0


class BadReturn(Exception):
    """What is wrong with a hook's result, as the rest of a sentence that begins with its name."""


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
    where = f" on rank {comm.rank}" * (comm.size > 1)
    if isinstance(error, BadReturn):
        return f"`{name}`{where} {error}"
    theirs = traceback.extract_tb(error.__traceback__)[-1]
    return f"`{name}`{where} raised {type(error).__name__}: {error} ({theirs.filename}, line {theirs.lineno})"


def _meet(comm: Comm, failure: str | None) -> None:
    """A barrier. A rank that has failed ends the job if the others do not come."""
    request = comm.Ibarrier()
    deadline = monotonic() + _WAIT
    while failure and not request.Test():
        if monotonic() > deadline:
            print(f"Error: {failure}", file=sys.stderr, flush=True)
            comm.Abort(1)
        sleep(0.001)
    request.Wait()


def call_hook(name: str, comm: Comm, work: Callable[[Comm], T]) -> T:
    """The result of `work`, which calls the hook. It gets a copy of the communicator for the hook's own messages.

    If it raises on any rank, all raise the same HookError. Collective.
    """
    own = comm.Dup() if comm.size > 1 else comm
    cause: BaseException | None = None
    try:
        result = work(own)
    except (Exception, SystemExit) as error:  # a rank that left would have the others wait for ever
        cause = error
    failure = None if cause is None else _describe(name, cause, comm)
    if comm.size > 1:
        _meet(comm, failure)
        own.Free()
        failure = next(iter(comm.allreduce([failure] if failure else [])), None)
    if failure:
        raise HookError(failure) from (None if isinstance(cause, BadReturn) else cause)
    return result
