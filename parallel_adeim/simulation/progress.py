"""Progress on rank 0: a bar on a terminal, plain lines in a log."""

import logging
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

from tqdm import tqdm

from ..core.console import on_terminal, say
from ..kernels.cache import Compilation

#: On a terminal, this erases the line.
_CLEAR = "\r\x1b[K"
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

    def say(self, text: str) -> None:
        if self._visible:
            say(_CLEAR * self._bar + text)

    def warn(self, text: str) -> None:
        if self._root and not self._visible:
            logging.getLogger("parallel_adeim").warning("Warning for %s: %s", self._folder, text)
        self.say(f"Warning: {text}")

    def begin(self, step: float, steps: int) -> None:
        self._steps = steps
        self._began = monotonic()
        self._shown = (self._began, step)
        self._compiled = Compilation.seconds
        #: These are fading sums, without the time of compiling.
        self._seconds = self._done = 0.0

    def show(self, step: float, place: str, measure: str, error: float) -> None:
        """`place` says in words how far `step` is, and `measure` what `error` is. NaN stands for what is unknown."""
        now = monotonic()
        then, earlier = self._shown
        wait = _BAR_WAIT if self._bar else min(max((now - self._began) * _LOG_SHARE, _LOG_SOONEST), _LOG_LATEST)
        if not self._visible or now - then < wait or step == earlier:
            return
        kept = 1 - (_BAR_WEIGHT if self._bar else _LOG_WEIGHT)
        compiled = Compilation.seconds - self._compiled
        if step > earlier and 2 * compiled < now - then:  # the rest of such a time is mostly set-up too
            self._seconds = kept * self._seconds + now - then - compiled
            self._done = kept * self._done + step - earlier
        self._shown = (now, step)
        self._compiled = Compilation.seconds
        text = place
        if self._done and not math.isnan(step):
            form = f"[{{bar:{_BAR_WIDTH}}}] " * self._bar + "{desc}  {remaining} left"
            rate = self._done / self._seconds
            text = tqdm.format_meter(step, self._steps, 0, prefix=place, ascii=" #", rate=rate, bar_format=form)
        if not math.isnan(error):
            text += f"  {measure} {error:.1e}"
        if self._bar:
            say(_CLEAR + text[: shutil.get_terminal_size().columns - 1], end="")
        else:
            say(text)


@contextmanager
def announcing_compilation(is_visible: bool) -> Iterator[None]:
    """Say once in the block that kernels are being compiled, if they are."""

    def announce() -> None:
        Compilation.announce = None
        say(_CLEAR * on_terminal() + "Compiling. That may take a minute, and later runs will not need it.")

    Compilation.announce = announce if is_visible else None
    try:
        yield
    finally:
        Compilation.announce = None
