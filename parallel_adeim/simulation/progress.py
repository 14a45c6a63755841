"""Progress on rank 0: a bar on a terminal, plain lines in a log."""

import logging
import math
import shutil
from pathlib import Path
from time import monotonic

from ..core.console import on_terminal, say

#: A bar's characters.
_BAR_WIDTH = 16
#: Seconds between its updates, which is as fast as one can read.
_BAR_WAIT = 0.2
#: A log gets a line after this share of the time so far, so that a long job's log stays short,
_LOG_SHARE = 0.2
#: but between these seconds.
_LOG_SOONEST = 2
_LOG_LATEST = 600
#: The newest pace's weight in the time left. A bar's many short intervals need more smoothing than a log's.
_BAR_WEIGHT = 0.15
_LOG_WEIGHT = 0.6


def clock(seconds: float) -> str:
    whole = round(seconds)
    return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"


class Progress:
    """Only the `root` rank speaks. If it is not `verbose`, warnings go to the logger ``parallel_adeim``."""

    def __init__(self, root: bool, verbose: bool, folder: Path) -> None:
        self._root = root
        self._visible = root and verbose
        self._folder = folder
        self._bar = self._visible and on_terminal()
        self._drawn = False

    def say(self, text: str) -> None:
        if self._visible:
            say(("\r\x1b[K" if self._drawn else "") + text)
            self._drawn = False

    def warn(self, text: str) -> None:
        if self._root and not self._visible:
            logging.getLogger("parallel_adeim").warning("Warning for %s: %s", self._folder, text)
        self.say(f"Warning: {text}")

    def begin(self, step: float, steps: int) -> None:
        self._steps = steps
        self._began = monotonic()
        self._shown = (self._began, step)
        #: Fading sums. Unlike a mean of paces, they are not thrown off by one step that compiles.
        self._seconds = self._done = 0.0

    def show(self, step: float, place: str, measure: str, error: float) -> None:
        """`place` says in words how far `step` is, and `measure` what `error` is. NaN stands for what is unknown."""
        now = monotonic()
        then, earlier = self._shown
        wait = _BAR_WAIT if self._bar else min(max((now - self._began) * _LOG_SHARE, _LOG_SOONEST), _LOG_LATEST)
        if not self._visible or now - then < wait or step == earlier:
            return
        kept = 1 - (_BAR_WEIGHT if self._bar else _LOG_WEIGHT)
        self._seconds = kept * self._seconds + now - then
        self._done = kept * self._done + step - earlier
        self._shown = (now, step)
        text = place
        if not math.isnan(step):
            text += f"  {clock(self._seconds / self._done * (self._steps - step))} left"
        if not math.isnan(error):
            text += f"  {measure} {error:.1e}"
        if not self._bar:
            self.say(text)
            return
        if not math.isnan(step):
            text = f"[{'#' * int(_BAR_WIDTH * step // self._steps):<{_BAR_WIDTH}}] {text}"
        line = text[: shutil.get_terminal_size().columns - 1]
        say(f"\r\x1b[K{line}", end="")
        self._drawn = True
