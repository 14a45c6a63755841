"""The time left, on a clock that the tests move."""

import math
import re

import pytest

from parallel_adeim.kernels.cache import Compilation
from parallel_adeim.simulation import progress


def test_the_time_left_leaves_out_compiling_and_repeated_steps(tmp_path, monkeypatch, capsys):
    now = 0.0
    monkeypatch.setattr(progress, "monotonic", lambda: now)
    monkeypatch.setattr(Compilation, "seconds", 0.0)
    line = progress.Progress(True, True, tmp_path)
    line.begin(0, 100)
    for seconds, compiled, step in [(70, 60, 1), (22, 4, 19), (50, 0, math.nan), (50, 0, 20), (50, 0, 70)]:
        now += seconds
        monkeypatch.setattr(Compilation, "seconds", Compilation.seconds + compiled)
        line.show(step, "here", "", math.nan)
    left = [re.search(r"(\d+):(\d+) left", text) for text in capsys.readouterr().out.splitlines()]
    seconds = [found and 60 * int(found[1]) + int(found[2]) for found in left]
    assert seconds == pytest.approx([None, 81, None, 80, 30], abs=1.5)
