"""Decisions that depend on clocks and signals, which all ranks must take at the same step."""

import signal
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

import numpy as np
from mpi4py import MPI

from ..core.arrays import Comm
from ..core.settings import Settings
from . import stop_signals

#: Seconds between polls, which is too short to notice.
_POLL_SECONDS = 0.05
#: Bytes a second of a busy shared disk, for what no timed checkpoint has held.
_ASSUMED_WRITE_RATE = 1e8
#: Seconds between writes of the probes, so that a running job can be watched without a commit for every step.
_FLUSH_SECONDS = 15.0
#: A stop leaves time for so many gaps between polls, since the next may be longer than the last,
_SPARE_GAPS = 2
#: and likewise for so many checkpoints.
_SPARE_SAVES = 3
#: The share of the time limit that is used. The rest is for starting and ending the interpreter.
_USABLE = 0.99


@dataclass
class Decisions:
    stop: str | None = None
    checkpoint: bool = False
    flush: bool = False


class StopCheck:
    """Polls the ranks about 20 times a second, so that short steps do not each pay for a reduction."""

    def __init__(
        self, comm: Comm, began: float, settings: Settings, checkpoint_bytes: Callable[[], float], longest_stride: int
    ) -> None:
        """Polls are at most `longest_stride` steps apart, since steps may suddenly slow down."""
        self._comm = comm
        self._began = began
        self._budget = settings.run.max_wall_time
        self._interval = settings.output.checkpoint_interval
        self._checkpoint_bytes = checkpoint_bytes
        self._longest_stride = longest_stride
        #: Of the last checkpoint.
        self._timed_seconds = self._timed_bytes = 0.0
        self._polled = self._checkpointed = self._flushed = monotonic()
        self._stride = self._wait = 1

    def checkpointed(self, seconds: float) -> None:
        self._timed_seconds = seconds
        self._timed_bytes = self._checkpoint_bytes()
        self._checkpointed = monotonic()

    @property
    def _save_seconds(self) -> float:
        return self._timed_seconds + max(self._checkpoint_bytes() - self._timed_bytes, 0) / _ASSUMED_WRITE_RATE

    def poll(self) -> Decisions | None:
        """Call after every step. Collective."""
        self._wait -= 1
        if self._wait:
            return None
        now = monotonic()
        gap = now - self._polled
        self._polled = now
        reserve = _SPARE_GAPS * gap + _SPARE_SAVES * self._save_seconds
        votes = np.array(
            [
                stop_signals.received(),
                self._budget is not None and now - self._began + reserve >= _USABLE * self._budget,
                now - self._checkpointed >= self._interval,
                now - self._flushed >= _FLUSH_SECONDS,
                gap > _POLL_SECONDS,
            ],
            np.int64,
        )
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, votes, MPI.MAX)
        number, late, checkpoint, flush, slow = votes.tolist()
        self._stride = self._wait = max(self._stride // 2, 1) if slow else min(self._stride + 1, self._longest_stride)
        if flush:
            self._flushed = now
        stop = signal.Signals(number).name if number else "the wall-time limit" if late else None
        return Decisions(stop, bool(checkpoint), bool(flush))
