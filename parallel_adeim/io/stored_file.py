"""Reads of a result's HDF5 file, which a running job may be changing."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ..core.checkpoint import FORMAT_VERSION
from ..core.errors import InputError
from .safe_writes import Overtaken, reading

T = TypeVar("T")
#: Seconds for which a read is repeated while a running job keeps overtaking it.
_RETRY_SECONDS = 60.0
#: Seconds before a read is repeated: after it was overtaken,
_AFTER_OVERTAKEN = 0.001
#: and after other failures, which a commit may explain.
_AFTER_FAILURES = (0.05, 0.3)


def check_version(file: Any, path: Path) -> None:
    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}; this release reads up to {FORMAT_VERSION}. Upgrade it.")


def run_of(file: Any) -> str:
    """The name that tells this run from any other. It is empty in format version 1."""
    return os.fsdecode(file.attrs["run"]) if "run" in file.attrs else ""


def _explained(error: Exception) -> str:
    """HDF5 speaks of a wrong checksum as of a filter that has failed."""
    is_damage = "inflate" in str(error) or "filter returned failure" in str(error)
    return "it is damaged. These values do not match their checksum." if is_damage else str(error)


class StoredFile:
    """It is opened anew for each read, and must hold the same run as at the first."""

    def __init__(self, path: Path) -> None:
        self.path = path
        #: See `run_of`. It is None before a read.
        self.run: str | None = None

    def _read_once(self, pick: Callable[[Any], T]) -> T:
        with reading(self.path) as file:
            run = run_of(file)
            if self.run not in (None, run):
                raise InputError(f"{self.path.parent} was overwritten after this result was opened. Open it again.")
            found = pick(file)
        self.run = run
        return found

    def read(self, pick: Callable[[Any], T], split: Callable[[], T] | None = None) -> T:
        """What `pick` takes from the file. If a running job overtakes it, `split` reads the same in shorter parts."""
        deadline = time.monotonic() + _RETRY_SECONDS
        pauses = list(_AFTER_FAILURES)
        while True:
            try:
                return self._read_once(pick)
            except (OSError, KeyError, RuntimeError) as error:
                overtaken = isinstance(error, Overtaken) and time.monotonic() < deadline
                if overtaken and split:
                    return split()
                if not (overtaken or pauses):
                    raise InputError(f"Cannot read {self.path}: {_explained(error)}") from None
                time.sleep(_AFTER_OVERTAKEN if overtaken else pauses.pop(0))

    def bytes_of(self, name: str) -> bytes | None:
        """A dataset of bytes, such as the text of the user's problem file, if the file has it."""
        return self.read(lambda file: file[name][:].tobytes() if name in file else None)
