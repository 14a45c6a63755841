"""The steps at which an ensemble saves fields and records probes, and how far its work has come."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.limits import ENSEMBLE_FRAMES, ENSEMBLE_RECORDS, refuse_beyond
from ..core.settings import Settings

#: A record costs about a step. So by default records are this many ticks or stable steps apart, whichever is longer.
_STEPS_A_RECORD = 20
#: A run still has so many, two a frame,
_FEWEST_RECORDS = 40
#: and at most so many, since all members store theirs.
_MOST_RECORDS = 1000


def default_probe_every(settings: Settings, stable_step: float) -> int:
    """One that divides the steps between frames, if there is one near by."""
    steps = settings.run.steps
    save_every = min(settings.output.save_every, settings.run.steps)
    wanted = _STEPS_A_RECORD * max(stable_step / settings.run.dt, 1)
    wanted = max(min(max(wanted, steps / _MOST_RECORDS), steps / _FEWEST_RECORDS), 1)
    count = max(round(save_every / wanted), 1)
    near = sorted(range(math.ceil(0.75 * count), 2 * count), key=lambda other: abs(other - count))
    return math.ceil(save_every / next((other for other in near if save_every % other == 0), count))


@dataclass
class Schedule:
    """Every frame is a record too. Both start at step 0 and end at the last."""

    dt: float
    frames: Array
    records: Array

    @classmethod
    def of(cls, settings: Settings, earlier: Sequence[int] = (), more_records: Iterable[int] = ()) -> "Schedule":
        """A run that is extended keeps its `earlier` frames."""
        run = settings.run
        output = settings.output
        refuse_beyond(run.steps // output.save_every, ENSEMBLE_FRAMES, "frames", "Raise --save-every.")
        refuse_beyond(run.steps // output.probe_every, ENSEMBLE_RECORDS, "probe records", "Raise output.probe_every.")
        frames = np.union1d(np.arange(0, run.steps, output.save_every), [*earlier, run.steps])
        records = np.union1d(frames, [*range(0, run.steps, output.probe_every), *more_records])
        return cls(run.dt, frames, records)

    def frame_at(self, record: int) -> int | None:
        frame = int(self.frames.searchsorted(self.records[record]))
        return frame if self.frames[frame] == self.records[record] else None

    def next_frame(self, record: int) -> float:
        """The time of the first frame that is not before this record."""
        return float(self.frames[self.frames.searchsorted(self.records[record])]) * self.dt

    def time(self, record: int) -> float:
        return float(self.records[record]) * self.dt


class StageProgress(NamedTuple):
    """How far a stage of the work has come. Stages are generators that yield this wherever the job may stop."""

    title: str
    done: float
    total: int
