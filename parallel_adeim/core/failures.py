"""End the whole job when only some ranks fail. The others would wait for them for ever."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .console import say
from .errors import BAD_INPUT, FAILED, InputError, RunError
from .stack import import_trouble

#: Seconds to wait for the other ranks after an error with a message. It comes on all, which may have files to close.
_WAIT_FOR_SHARED = 30
#: Any other may be this rank's alone.
_WAIT_FOR_OTHER = 5
#: Seconds between looks,
_LOOK = 0.002
#: for the notice of a lower failing rank,
_NOTICE = 0.5
#: and for the launcher to pass a message on.
_FORWARDING = 0.2
#: Seconds that a rank waits to be ended by the one that reports.
_UNTIL_ABORTED = 10


def exit_status(error: BaseException) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def report(error: BaseException) -> None:
    if isinstance(error, InputError | RunError):
        say(f"\nError: {error}"[not (sys.stderr and sys.stderr.isatty()) :], stream=sys.stderr)
    else:
        text = "".join(traceback.format_exception(error))
        say(text + (f"Error: {cause}\n" if (cause := import_trouble(text)) else ""), "", sys.stderr)


def abort(comm: Any, error: BaseException, has_reported: bool) -> None:
    time.sleep(_FORWARDING if has_reported else _UNTIL_ABORTED)
    comm.Abort(exit_status(error))


def comes_true(test: Callable[[], bool], seconds: float) -> bool:
    """Whether a test returns True within this time."""
    deadline = time.monotonic() + seconds
    while not (is_true := test()) and time.monotonic() < deadline:
        time.sleep(_LOOK)
    return bool(is_true)


def abort_unless_shared(comm: Any, error: BaseException) -> None:
    """Returns if all ranks call this. Otherwise the lowest that does reports. `comm` carries no other messages."""
    wait = _WAIT_FOR_SHARED if isinstance(error, InputError | RunError) else _WAIT_FOR_OTHER
    if comes_true(comm.Ibarrier().Test, wait):
        return
    notices = [comm.Isend(b"", rank) for rank in range(comm.rank + 1, comm.size)]
    if comes_true(comm.Iprobe, _NOTICE):
        time.sleep(_UNTIL_ABORTED)
    say(f"Rank {comm.rank} of {comm.size} failed:", stream=sys.stderr)
    report(error)
    abort(comm, error, has_reported=True)
    del notices


@contextmanager
def failing_together(comm: Any) -> Iterator[None]:
    """An exception, or `sys.exit`, leaves this block on all ranks or ends the job. Collective."""
    own = comm.Dup()
    try:
        yield
    except BaseException as error:
        abort_unless_shared(own, error)
        raise
    finally:
        own.Free()
