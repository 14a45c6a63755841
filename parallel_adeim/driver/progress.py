"""Progress on rank 0: a bar on a terminal, plain lines in a log."""

import math
import os
import shutil
import stat
import sys
from contextlib import suppress
from time import monotonic


def clock(seconds: float) -> str:
    whole = round(seconds)
    return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"


def _on_terminal() -> bool:
    """Open MPI gives a rank a pseudo-terminal even when its own output is a file; other launchers give none."""
    if not sys.stdout.isatty():
        return False
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return True
    with suppress(OSError):
        launcher_output = f"/proc/{os.getppid()}/fd/1"
        return stat.S_ISCHR(os.stat(launcher_output).st_mode) and os.readlink(launcher_output) != os.devnull
    return False


class Progress:
    def __init__(self, visible: bool) -> None:
        self._visible, self._bar, self._drawn = visible, visible and _on_terminal(), False

    def say(self, text: str) -> None:
        if self._visible:
            print(("\r\x1b[K" if self._drawn else "") + text, flush=True)
            self._drawn = False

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
        print(f"\r\x1b[K{line}", end="", flush=True)
        self._drawn = True
