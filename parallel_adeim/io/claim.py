"""One job at a time writes to a folder. Everything here runs on rank 0.

A file lock settles that at once among the jobs that it reaches, but on BeeGFS, GPFS and some Lustre mounts it
succeeds on every node, and elsewhere there is none. So the holder also takes a lease (`core/lease.py`).
"""

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..core.errors import InputError, RunError
from ..core.lease import Heartbeat, has_died, holder_of, is_on_this_node, next_sign, read_lease, this_process

#: An owner counts as dead after so many seconds without a sign of life.
LEASE = 60.0
#: Seconds between two attempts at a folder that is held briefly.
_RETRY = 0.1
#: The leases to wait for an owner that may be compiling.
_LEASES = 10
OWNER = ".owner"

_held: dict[Path, "FolderLock"] = {}


class FolderBusy(InputError):
    """Another job holds the folder."""


def unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write to the output folder {folder}: {error.strerror}.")


def _is_gone(path: Path, seen: bytes, me: dict[str, Any]) -> bool:
    """Whether the job that wrote `seen` into the owner's file has ended. Finding out may take a whole lease."""
    owner = holder_of(seen)
    if me["job"] is not None and owner.get("job") == me["job"] and owner.get("requeues") != me["requeues"]:
        return True
    is_copy = is_on_this_node(owner) and owner.get("inode") != path.stat().st_ino
    return is_copy or has_died(owner) or next_sign(path, seen, LEASE) is None


def _identity() -> dict[str, Any]:
    return {
        "token": os.urandom(8).hex(),
        **this_process(),
        "job": os.environ.get("SLURM_JOB_ID"),
        "requeues": os.environ.get("SLURM_RESTART_COUNT"),
    }


class FolderLock:
    """Holds a folder until `release`. Raises FolderBusy if another job does."""

    def __init__(self, folder: Path) -> None:
        self._path = folder.absolute() / OWNER
        self._me = _identity()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise unwritable(folder, error) from None
        try:
            self._take(folder)
        except BaseException:
            os.close(self._lock)
            raise
        _held[folder.absolute()] = self

    def _take(self, folder: Path) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FolderBusy(f"Another job is writing to {folder}.") from None
        except OSError:
            pass
        with suppress(FileNotFoundError):
            if (seen := read_lease(self._path)) is not None and _is_gone(self._path, seen, self._me):
                self._remove(seen)
        try:
            self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            raise FolderBusy(f"Another job is writing to {folder}. If it has ended, delete {folder / OWNER}.") from None
        except OSError as error:
            raise unwritable(folder, error) from None
        self._me["inode"] = os.fstat(self._file).st_ino
        try:
            self._heart = Heartbeat(self._file, self._me, sync=True)
        except OSError as error:
            os.close(self._file)
            self._path.unlink()
            raise unwritable(folder, error) from None

    def _remove(self, seen: bytes) -> None:
        """Of two jobs that found the same dead owner, the slower must not remove the faster one's file."""
        if read_lease(self._path) != seen:  # it left by itself, and the file may be a living job's by now
            return
        taken = self._path.rename(self._path.with_name(f"{OWNER}.{self._me['token']}"))
        if read_lease(taken) == seen:
            taken.unlink()
        else:
            taken.rename(self._path)

    def is_lost(self) -> bool:
        """Whether another job has taken the folder, as it may from one that was suspended for a whole lease."""
        return self._me["token"].encode() not in (read_lease(self._path) or b"")

    def release(self) -> None:
        self._heart.stop()
        os.close(self._file)
        with suppress(OSError):
            if not self.is_lost():
                self._path.unlink()
        _held.pop(self._path.parent, None)
        os.close(self._lock)


def confirm_claim(folder: Path) -> None:
    """Call before writing to a folder. Raises RunError if this process held it and has lost it."""
    if (lock := _held.get(folder.absolute())) and lock.is_lost():
        raise RunError(f"{folder} was moved, or taken over by another job while this one gave no sign of life.")


def wait_for(folder: Path) -> FolderLock:
    """Hold a folder that other jobs hold only briefly."""
    deadline = time.monotonic() + _LEASES * LEASE
    while True:
        try:
            return FolderLock(folder)
        except FolderBusy:
            if time.monotonic() > deadline:
                raise
            time.sleep(_RETRY)
