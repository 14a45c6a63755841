"""Objects that run both as Python and as compiled code."""

import numpy as np
import pytest
from building import advanced, started
from helpers import SMALL, distance

from parallel_adeim import qdeim
from parallel_adeim.kernels.cache import kernel
from parallel_adeim.kernels.objects import CompiledCopy, can_compile, compilable


@compilable
class Tally:
    total: float
    _seen: np.ndarray

    def __init__(self):
        self.total, self._seen = 0.0, np.zeros(0)

    def add(self, value):
        self.total += value
        self._seen = np.full(self._seen.size + 1, value)


@compilable
class Pair:
    first: Tally
    second: Tally

    def __init__(self, first, second):
        self.first, self.second = first, second

    def add(self, value):
        self.first.add(value)
        self.second.add(2 * value)
        return self.first.total


class Unmarked(Tally):
    pass


@kernel
def add(pair, value):
    return pair.add(value)


def test_compiled_changes_keep_shared_objects_shared_and_arrive_by_a_pull():
    tally = Tally()
    twin = CompiledCopy(Pair(tally, tally))
    assert (add(twin.reference, 1.0), add(twin.reference, 10.0), tally.total) == (3.0, 33.0, 0.0)
    twin.pull()
    assert tally.total == 33.0 and tally._seen.tolist() == [20.0] * 4


def test_an_unmarked_part_keeps_the_whole_in_python():
    assert can_compile(Pair(Tally(), Tally()))
    assert not can_compile(Pair(Tally(), Unmarked())) and not can_compile(Pair(object(), Tally()))


@pytest.mark.parametrize("given", [SMALL, {"problem.name": "detonation", "run.grid": 64, "adeim.startup_steps": 12}])
def test_compiled_cycles_are_those_of_python(given):
    compiled = advanced(started(given), 40)
    python = advanced(started(given, points=qdeim), 40)
    assert compiled.is_compiled and not python.is_compiled
    assert distance(compiled.state(), python.state()) < 1e-9
    assert compiled.model.evaluations == python.model.evaluations
    assert compiled.phases.seconds.keys() == python.phases.seconds.keys() > {"rewrite", "sampled predictor"}
