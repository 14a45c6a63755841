"""What a job in a limited time, a *slot*, hands to the next: how long writing takes, and how far it came."""

import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from ..core.errors import InputError
from ..io.result import read_json

#: Bytes a second of a busy shared disk, until a write has been timed that is large enough to tell.
_ASSUMED_RATE = 1e8
#: A smaller write takes mostly the time of opening and syncing files.
_TELLING_BYTES = 1 << 25
#: A requeued job that works for less of its time would fill the queue with starts and stops.
_LEAST_SHARE = 0.1


@dataclass
class Slot:
    """It is the entry ``slot`` of summary.json, and the same on all ranks."""

    #: Of the latest write that was timed.
    written_bytes: float = 0.0
    write_seconds: float = 0.0
    #: Where the latest job has stopped.
    stopped_at: str | None = None

    @classmethod
    def before(cls, summary: Path) -> "Slot":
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
        if worked < _LEAST_SHARE * used:
            return f"could work for only {worked:.2g} of its {used:.3g} s, beside starting and stopping"
        return None
