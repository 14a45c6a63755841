"""A new tracker: the largest norm of the state in a frame."""

from parallel_adeim.core.checkpoint import Checkpoint
from parallel_adeim.integrate.stepper import Tracker


class LargestNorm(Tracker):
    key = "largest_norm"

    def __init__(self, run):
        self._run = run
        self._largest = 0.0

    def see(self, moment):
        if moment.is_frame:
            self._largest = max(self._largest, self._run.model.rows.norm(self._run.stepper.state()))

    def report(self):
        return {"largest_norm": self._largest}

    def checkpoint(self):
        return Checkpoint().with_(largest=self._largest)

    def restore(self, saved):
        self._largest = saved.small.get("largest", 0.0)
