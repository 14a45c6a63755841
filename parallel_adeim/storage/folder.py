"""Claim a result folder for one job. Everything here runs on rank 0."""

import fcntl
import itertools
import json
import os
import socket
import time
from pathlib import Path

from ..errors import InputError
from .checkpoint import NEWEST, PREVIOUS
from .files import journal_of
from .result import SOLUTION, SUMMARY
from .xdmf import XDMF

_RESULT_FILES = (NEWEST, PREVIOUS, SUMMARY, XDMF, journal_of(Path(SOLUTION)).name, SOLUTION)


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write to the output folder {folder}: {error.strerror}.")


def new_folder(label: str) -> Path:
    """Create a folder under results/ that no other run has."""
    stem = f"{label}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        folder = Path("results") / (stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        except OSError as error:
            raise _unwritable(folder, error) from None
        break
    return folder


def _is_gone(owner: dict[str, object], me: dict[str, object]) -> bool:
    """Whether the process that left a claim is known to have ended."""
    if owner.get("host") != me["host"]:  # the same job on another node was requeued
        return me["job"] is not None and owner.get("job") == me["job"] and owner.get("requeues") != me["requeues"]
    try:
        os.kill(int(str(owner["pid"])), 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


class FolderLock:
    """A file lock, which ends with its process; where the file system has none, a file that names the owner."""

    def __init__(self, folder: Path) -> None:
        self._claim: Path | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise _unwritable(folder, error) from None
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._descriptor)
            raise InputError(f"Another job is writing to {folder}.") from None
        except OSError:
            self._claim_by_name(folder / ".owner")

    def _claim_by_name(self, path: Path) -> None:
        me: dict[str, object] = {"host": socket.gethostname(), "pid": os.getpid()}
        me |= {"job": os.environ.get("SLURM_JOB_ID"), "requeues": os.environ.get("SLURM_RESTART_COUNT")}
        try:
            if path.exists() and _is_gone(json.loads(path.read_text() or "{}"), me):
                path.unlink()
            with open(path, "x") as file:
                json.dump(me, file)
        except FileExistsError:
            os.close(self._descriptor)
            raise InputError(f"Another job is writing to {path.parent}. If it has ended, delete {path}.") from None
        self._claim = path

    def release(self) -> None:
        if self._claim:
            self._claim.unlink(missing_ok=True)
        os.close(self._descriptor)


def holds_result(folder: Path) -> bool:
    return any(os.path.exists(folder / name) for name in _RESULT_FILES)


def refuse_result(folder: Path) -> None:
    if holds_result(folder):
        raise InputError(f"{folder} already holds a result. Use --restart to continue it, or --overwrite.")


def clear_result(folder: Path) -> None:
    """Delete the files of an earlier result, and no others."""
    for name in _RESULT_FILES:
        (folder / name).unlink(missing_ok=True)
