"""Of all processes that share a folder, one does a piece of work first. The others sleep, and then all go on at once.

No file lock is used, since those may be missing or local to a node. The first is whoever creates a *marker*, which it
keeps changing until it writes "done" there. If it dies, the others race for the next marker. This only saves time:
where anything fails, the work is done more than once.
"""

import itertools
import json
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .processes import is_on_this_node, is_running, this_process

_DONE = b"done"
#: Seconds between the first one's signs of life,
_BEAT = 1.0
#: and without one until it counts as dead. A wrong guess only repeats its work.
_LEASE = 10.0
#: Seconds between a waiter's looks: the least, since most kernels compile in a few of these,
_FIRST_PAUSE = 0.01
#: and the share of its wait so far that is added, so that a thousand ranks do not flood the file system.
_PAUSE_SHARE = 0.1


def _marker(work: Path, number: int) -> Path:
    return work.with_name(f"{work.name}.{number}.turn")


def _read(marker: Path) -> bytes | None:
    try:
        return marker.read_bytes()  # opened anew each time, or NFS would answer from its cache
    except OSError:
        return None


def is_done(work: Path) -> bool:
    return (_read(_marker(work, 0)) or b"").startswith(_DONE)


def _has_died(seen: bytes) -> bool:
    with suppress(ValueError, TypeError):  # it may be half written
        process = dict(json.loads(seen))
        return is_on_this_node(process) and not is_running(process["pid"])
    return False


def _outwait(marker: Path) -> bool:
    """Returns whether the marker's process has finished. Otherwise it has died."""
    began = changed = time.monotonic()
    seen = None
    while (now := _read(marker)) is not None and not _has_died(now):
        if now.startswith(_DONE):
            return True
        if now != seen:
            seen = now
            changed = time.monotonic()
        elif time.monotonic() > changed + _LEASE:
            break
        time.sleep(min(_FIRST_PAUSE + _PAUSE_SHARE * (time.monotonic() - began), _BEAT))
    return False


def _overwrite(marker: Path, text: bytes) -> None:
    with suppress(OSError), open(marker, "r+b") as file:
        file.write(text)


@contextmanager
def _showing_life(marker: Path) -> Iterator[None]:
    ended = threading.Event()

    def beat() -> None:
        for number in itertools.count():
            _overwrite(marker, json.dumps(this_process() | {"beat": number}).encode())
            if ended.wait(_BEAT):
                return

    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        ended.set()
        heart.join()


def _take_turn(work: Path) -> int | None:
    """The number of this process's marker; None if another has done the work, or if no marker can be made."""
    for number in itertools.count():
        try:
            os.close(os.open(_marker(work, number), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666))
        except FileExistsError:
            if _outwait(_marker(work, number)):
                break
        except OSError:
            break
        else:
            return number
    return None


@contextmanager
def first_alone(work: Path) -> Iterator[None]:
    """Work that fails counts as done too. The others would fail alike, and had better not take turns at that."""
    if (number := _take_turn(work)) is None:
        yield
        return
    try:
        with _showing_life(_marker(work, number)):
            yield
    finally:
        for each in range(number + 1):
            _overwrite(_marker(work, each), _DONE)
