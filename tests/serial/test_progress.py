"""The time left, on a clock that the tests move."""

import math

from parallel_adeim.kernels.cache import Compilation
from parallel_adeim.simulation import progress


def test_the_time_left_leaves_out_compiling_and_repeated_steps(tmp_path, monkeypatch, capsys):
    now = 0.0
    monkeypatch.setattr(progress, "monotonic", lambda: now)
    monkeypatch.setattr(Compilation, "seconds", 0.0)
    line = progress.Progress(True, True, tmp_path)
    line.begin(0, 100)
    for seconds, compiled, step in [(70, 60, 1), (22, 4, 19), (50, 0, math.nan), (50, 0, 20), (45, 0, 70)]:
        now += seconds
        monkeypatch.setattr(Compilation, "seconds", Compilation.seconds + compiled)
        line.show(step, "here", "", math.nan)
    assert capsys.readouterr().out.splitlines() == [
        "here",
        "here  01:21 left",
        "here",
        "here  01:20 left",
        "here  00:27 left",
    ]
