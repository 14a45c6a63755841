"""How far a single run has come, for the terminal or the log."""

from ...core.checkpoint import Checkpoint
from ...integrate.tracker import Tracker
from .context import Run


class ProgressLine(Tracker):
    key = "progress"

    def __init__(self, run: Run) -> None:
        self._stepper = run.stepper
        self._progress = run.progress
        self._steps = run.settings.run.steps

    def start(self) -> None:
        self._progress.begin(self._stepper.step, self._steps)

    def restore(self, saved: Checkpoint) -> None:
        self.start()

    def show(self) -> None:
        self._progress.show(*self._stepper.place(self._steps))
