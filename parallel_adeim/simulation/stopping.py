"""Decisions that depend on clocks and signals, which all ranks must take at the same step."""

import math
import signal
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..core.arrays import Comm
from ..core.settings import Settings
from . import stop_signals
from .slot import Slot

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
        self, comm: Comm, began: float, settings: Settings, slot: Slot, ending: Ending, longest_stride: int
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
