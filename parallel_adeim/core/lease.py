"""Leases on files, by which processes on several nodes take turns without file locks, which may be missing or local.

The holder of a lease keeps changing its file, which names it. One that stops changing has lost its holder. No two
nodes' clocks are compared. `first_alone` lets one process compile, and `io/claim.py` lets one job write to a folder.
"""

import itertools
import json
import os
import socket
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

_DONE = b"done"
#: Seconds between a holder's signs of life.
BEAT = 1.0
#: Seconds without one until `first_alone` takes its holder for dead. A wrong guess only repeats the work.
_TURN_LEASE = 10.0
#: Seconds between a waiter's looks: the least, since most kernels compile in a few of these,
_FIRST_PAUSE = 0.01
#: and the share of its wait so far that is added, so that a thousand ranks do not flood the file system.
_PAUSE_SHARE = 0.1


def this_process() -> dict[str, Any]:
    processes = None
    with suppress(OSError):  # containers on one host number their processes apart
        processes = os.readlink("/proc/self/ns/pid")
    return {"host": socket.gethostname(), "pid": os.getpid(), "processes": processes}


def _is_running(pid: int) -> bool:
    with suppress(OSError):  # a killed process stays listed until its parent has looked
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] not in "ZX"
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def holder_of(content: bytes) -> dict[str, Any]:
    """What a lease's file says of its holder. It is empty if the file is half written."""
    with suppress(ValueError, TypeError):
        return dict(json.loads(content))
    return {}


def is_on_this_node(holder: Mapping[str, Any]) -> bool:
    """Only then does its process number tell anything."""
    me = this_process()
    return all(holder.get(key) == me[key] for key in ("host", "processes"))


def has_died(holder: Mapping[str, Any]) -> bool:
    """Whether it is known to have, which needs no wait."""
    return is_on_this_node(holder) and not _is_running(holder["pid"])


def read_lease(path: Path) -> bytes | None:
    """The file is opened anew each time, or NFS would answer from its cache."""
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None


def next_sign(path: Path, seen: bytes, lease: float, waited: float = 0.0) -> bytes | None:
    """The file's content once it differs from `seen`. None if the file goes, or stays so for `lease` seconds."""
    began = time.monotonic()
    while (now := read_lease(path)) == seen:
        if (passed := time.monotonic() - began) > lease:
            return None
        time.sleep(min(_FIRST_PAUSE + _PAUSE_SHARE * (waited + passed), BEAT))
    return now


class Heartbeat:
    """Writes a holder's record into its open file, now and then at every beat. Raises OSError if the first fails."""

    def __init__(self, descriptor: int, holder: Mapping[str, Any], sync: bool) -> None:
        self._descriptor = descriptor
        self._holder = dict(holder)
        self._syncs = sync
        self._ended = threading.Event()
        self._sign(0)
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._thread.start()

    def _sign(self, beat: int) -> None:
        """In place, which a full disk allows."""
        os.pwrite(self._descriptor, json.dumps(self._holder | {"beat": beat}).encode(), 0)
        if self._syncs or beat:
            os.fsync(self._descriptor)

    def _beat(self) -> None:
        beats = itertools.count(1)
        while not self._ended.wait(BEAT):
            with suppress(OSError):
                self._sign(next(beats))

    def stop(self) -> None:
        self._ended.set()
        self._thread.join()


def _marker(work: Path, number: int) -> Path:
    return work.with_name(f"{work.name}.{number}.turn")


def is_done(work: Path) -> bool:
    with suppress(OSError):
        return (read_lease(_marker(work, 0)) or b"").startswith(_DONE)
    return False


def _outwait(marker: Path) -> bool:
    """Returns whether the marker's holder has finished. Otherwise it has died."""
    began = time.monotonic()
    seen = read_lease(marker)
    while seen is not None and not seen.startswith(_DONE) and not has_died(holder_of(seen)):
        seen = next_sign(marker, seen, _TURN_LEASE, time.monotonic() - began)
    return (seen or b"").startswith(_DONE)


def _take_turn(work: Path) -> int | None:
    """The number of this process's marker; None if another has done the work, or if no marker can be made."""
    for number in itertools.count():
        try:
            os.close(os.open(_marker(work, number), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666))
        except FileExistsError:
            with suppress(OSError):  # a shared disk may fail a read, and the next marker is then tried
                if _outwait(_marker(work, number)):
                    break
        except OSError:
            break
        else:
            return number
    return None


def _mark_done(marker: Path) -> None:
    with suppress(OSError), open(marker, "r+b") as file:
        file.write(_DONE)


@contextmanager
def first_alone(work: Path) -> Iterator[None]:
    """Of all processes that share the folder, the first does the block alone. The others sleep, and then all go on.

    The first is whoever creates a *marker*. If it dies, the others race for the next marker. Work that fails counts as
    done too, since the others would fail alike. This only saves time: where a marker fails, the work is repeated.
    """
    if (number := _take_turn(work)) is None:
        yield
        return
    with ExitStack() as ending:
        for each in range(number + 1):
            ending.callback(_mark_done, _marker(work, each))
        with suppress(OSError):
            marker = ending.enter_context(open(_marker(work, number), "r+b"))
            ending.callback(Heartbeat(marker.fileno(), this_process(), sync=False).stop)
        yield
