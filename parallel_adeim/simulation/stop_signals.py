"""Signals that ask a run to stop with a checkpoint. Only the commands listen; the library does not."""

import signal

_received = [0]


def _note(number: int, _: object) -> None:
    _received[0] = number
    if number == signal.SIGINT:  # a second Ctrl-C ends the process at once
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def listen() -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # as Python has it, before PETSc makes it an abort
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, _note)


def received() -> int:
    """The number of the latest signal, or 0."""
    return _received[0]
