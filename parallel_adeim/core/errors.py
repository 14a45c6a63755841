"""Failures that have a message for the user. All ranks raise them together."""

from collections.abc import Iterable
from difflib import get_close_matches

#: A command's exit statuses.
FINISHED = 0
FAILED = 1
BAD_INPUT = 2
STOPPED = 75


class InputError(ValueError):
    """The settings, the problem or the environment rule out the run (exit status 2)."""


class RunError(RuntimeError):
    """The run started and cannot go on (exit status 1)."""


class StepError(RunError):
    """A time step failed: its state is not finite or not physical, or its solver did not converge."""


class NoMemory(StepError):
    """A time step needs a solver that the nodes' memory cannot hold."""


class HookError(RunError):
    """A user's function that the run calls has raised, or has returned something that cannot be used."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that points from a misspelt word to the nearest known one, or lists them all."""
    known = list(known)
    close = get_close_matches(word.lower(), known, n=1)
    return f"Did you mean {close[0]}?" if close else f"Known: {', '.join(known) or 'none'}."
