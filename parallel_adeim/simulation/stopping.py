"""Decisions that depend on clocks and signals, which all ranks must take alike, and what one job hands to the next."""

import math
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..core.arrays import Comm
from ..core.errors import InputError
from ..core.settings import Settings
from ..io.result import read_json
from . import stop_signals

#: Bytes a second of a busy shared disk, until a write has been timed that is large enough to tell.
_ASSUMED_RATE = 1e8
#: A smaller write takes mostly the time of opening and syncing files.
_TELLING_BYTES = 1 << 25
#: A requeued job that works for less of its time would fill the queue with starts and stops.
_SLOT_LEAST_SHARE = 0.1
WALL_TIME = "the wall-time limit"
#: Seconds between polls, which is too short to notice.
_POLL_SECONDS = 0.05
#: Seconds between writes of the probes, so that a running job can be watched without a commit for every step.
_FLUSH_SECONDS = 15.0
#: A stop leaves time for so many gaps between polls, since the next may be longer than the last,
_SPARE_GAPS = 2
#: and for its writes so many times over, since others share the disk.
_SPARE_WRITES = 2
#: Seconds that the launcher takes to start the ranks and to end them, of which Open MPI waits two after a status of 75.
_LAUNCHER = 3.0
#: They may take at most this share of a short limit,
_MOST_SHARE = 0.1
#: and get this share of a long one, as large jobs are slower at both.
_LEAST_SHARE = 0.01


@dataclass
class Allocation:
    """It is the entry ``slot`` of summary.json, and the same on all ranks."""

    #: Of the latest write that was timed.
    written_bytes: float = 0.0
    write_seconds: float = 0.0
    #: Where the latest job has stopped.
    stopped_at: str | None = None

    @classmethod
    def before(cls, summary: Path) -> "Allocation":
        """As the last job left it. A summary may be older, lost or damaged."""
        with suppress(InputError, OSError, KeyError, TypeError):
            return cls(**read_json(summary, "")["slot"])
        return cls()

    def entry(self) -> dict[str, object]:
        return asdict(self)

    def seconds_to_write(self, size: float) -> float:
        if self.written_bytes >= _TELLING_BYTES:
            return size * self.write_seconds / self.written_bytes
        return self.write_seconds + size / _ASSUMED_RATE

    def stall(self, place: str, worked: float, used: float) -> str | None:
        """Why another requeue would be in vain, for a job that has continued a run and has now run out of time.

        It has `worked` for so many of the seconds that it has `used`. A first job is never judged, as it may compile.
        """
        if os.environ.get("SLURM_RESTART_COUNT", "0") == "0":
            return None
        if place == self.stopped_at:
            return "has come no further than the one before"
        if worked < _SLOT_LEAST_SHARE * used:
            return f"could work for only {worked:.2g} of its {used:.3g} s, beside starting and stopping"
        return None


@dataclass
class Decisions:
    stop: str | None = None
    checkpoint: bool = False
    flush: bool = False


class Ending(NamedTuple):
    """What a stop would take now."""

    #: A bound on the bytes to write, which is quick to find,
    most_bytes: Callable[[], float]
    #: and the bytes themselves. Both are the same on all ranks, and may be collective.
    exact_bytes: Callable[[], float]
    #: The seconds of work that has been put off, and that comes before a stop ends.
    seconds_owed: Callable[[], float] = float


def _usable(budget: float) -> float:
    return budget - max(min(_LAUNCHER, _MOST_SHARE * budget), _LEAST_SHARE * budget)


class StopCheck:
    """Polls the ranks about 20 times a second, so that short steps do not each pay for a reduction."""

    def __init__(
        self, comm: Comm, began: float, settings: Settings, slot: Allocation, ending: Ending, longest_stride: int
    ) -> None:
        """Polls are at most `longest_stride` steps apart, since steps may suddenly slow down."""
        self._comm = comm
        budget = settings.run.max_wall_time
        self._deadline = math.inf if budget is None else began + _usable(budget)
        self._interval = settings.output.checkpoint_interval
        self._slot = slot
        self._ending = ending
        self._longest_stride = longest_stride
        self._polled = self._checkpointed = self._flushed = monotonic()
        self._stride = self._wait = 1

    def checkpointed(self) -> None:
        """That time is not a gap between polls, since a stop's own checkpoint is reserved for."""
        self._polled = self._checkpointed = monotonic()

    def _is_late(self, left: float) -> bool:
        sizes = (self._ending.most_bytes, self._ending.exact_bytes)
        return left < math.inf and all(left <= _SPARE_WRITES * self._slot.seconds_to_write(size()) for size in sizes)

    def poll(self) -> Decisions | None:
        """Call after every step. Collective."""
        self._wait -= 1
        if self._wait:
            return None
        now = monotonic()
        gap = now - self._polled
        self._polled = now
        votes = np.array(
            [
                stop_signals.received(),
                now + _SPARE_GAPS * (gap + self._ending.seconds_owed()) - self._deadline,
                now - self._checkpointed >= self._interval,
                now - self._flushed >= _FLUSH_SECONDS,
                gap > _POLL_SECONDS,
            ],
            float,
        )
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, votes, MPI.MAX)
        number, overrun, checkpoint, flush, slow = votes.tolist()
        self._stride = self._wait = max(self._stride // 2, 1) if slow else min(self._stride + 1, self._longest_stride)
        if flush:
            self._flushed = now
        stop = signal.Signals(int(number)).name if number else WALL_TIME if self._is_late(-overrun) else None
        return Decisions(stop, bool(checkpoint), bool(flush))
