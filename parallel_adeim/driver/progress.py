"""Progress on rank 0: a bar on a terminal, plain lines in a log."""

import logging
import math
import shutil
from pathlib import Path
from time import monotonic

from .console import on_terminal, say


def clock(seconds: float) -> str:
    whole = round(seconds)
    return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"


class Progress:
    """Only the `root` rank speaks. If it is not `verbose`, warnings go to the logger ``parallel_adeim``."""

    def __init__(self, root: bool, verbose: bool, folder: Path) -> None:
        self._root, self._visible, self._folder = root, root and verbose, folder
        self._bar, self._drawn = self._visible and on_terminal(), False

    def say(self, text: str) -> None:
        if self._visible:
            say(("\r\x1b[K" if self._drawn else "") + text)
            self._drawn = False

    def warn(self, text: str) -> None:
        if self._root and not self._visible:
            logging.getLogger("parallel_adeim").warning("Warning for %s: %s", self._folder, text)
        self.say(f"Warning: {text}")

    def begin(self, step: int, steps: int) -> None:
        self._steps, self._began = steps, monotonic()
        self._shown = (self._began, step)
        self._pace = math.nan

    def show(self, step: int, time: float, indicator: float) -> None:
        now, (then, earlier) = monotonic(), self._shown
        # A log gets a line every 2 s at first, and every 10 minutes in a long job.
        wait = 0.2 if self._bar else min(max((now - self._began) / 5, 2), 600)
        if not self._visible or now - then < wait or step == earlier:
            return
        pace, weight = (now - then) / (step - earlier), 0.15 if self._bar else 0.6
        self._pace = pace if math.isnan(self._pace) else weight * pace + (1 - weight) * self._pace
        self._shown = (now, step)
        text = f"step {step}/{self._steps}  t = {time:.4g}  {clock(self._pace * (self._steps - step))} left"
        if not math.isnan(indicator):
            text += f"  indicator {indicator:.1e}"
        if not self._bar:
            self.say(text)
            return
        filled = 16 * step // self._steps
        line = f"[{'#' * filled:<16}] {text}"[: shutil.get_terminal_size().columns - 1]
        say(f"\r\x1b[K{line}", end="")
        self._drawn = True
