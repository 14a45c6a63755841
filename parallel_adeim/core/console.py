"""Standard output, which may be a terminal, a log, or a pipe whose reader has left."""

import os
import select
import stat
import sys
from contextlib import suppress
from typing import TextIO


def _launcher_output() -> str | None:
    """Open MPI gives a rank a pseudo-terminal, whatever its own output is. This is a path to that output."""
    return f"/proc/{os.getppid()}/fd/1" if "OMPI_COMM_WORLD_SIZE" in os.environ else None


def on_terminal() -> bool:
    if sys.stdout is None or not sys.stdout.isatty():
        return False
    if (path := _launcher_output()) is None:
        return True
    with suppress(OSError):
        return stat.S_ISCHR(os.stat(path).st_mode) and os.readlink(path) != os.devnull
    return False


def _launcher_is_unheard() -> bool:
    """Open MPI ends a job whose output it cannot pass on, so then there must be none."""
    with suppress(OSError):
        if (path := _launcher_output()) and stat.S_ISFIFO(os.stat(path).st_mode):
            with open(os.open(path, os.O_WRONLY | os.O_NONBLOCK), "wb") as pipe:
                (poll := select.poll()).register(pipe, select.POLLERR)
                return bool(poll.poll(0))
    return False


def say(text: str, end: str = "\n", stream: TextIO | None = None) -> None:
    """Print at once. Output that nobody reads, or that has no room, is dropped and the work goes on."""
    stream = stream or sys.stdout
    if stream is None or (stream is sys.stdout and _launcher_is_unheard()):
        return
    try:
        try:
            print(text, end=end, file=stream, flush=True)
        except UnicodeEncodeError:
            print(text.encode("ascii", "backslashreplace").decode(), end=end, file=stream, flush=True)
    except (OSError, ValueError):
        # Python would try what is left in the buffer again at exit, and change the exit status.
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
