"""Hold this checkout against another: the results and the times of some configurations, run in turns."""

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean
from typing import IO, Any, NamedTuple

import numpy as np

from parallel_adeim import open_result

from .rows import row

_HERE = Path(__file__).parents[2]
_ROUNDS = 7
#: A run of more seconds is timed once, since compiling is a small share of it.
_LONG = 10
#: Phases that are no part of a step.
_NOT_STEPS = ("other", "output", "checkpoints")


class Configuration(NamedTuple):
    problem: str
    settings: dict[str, Any]
    #: How far the last states may lie apart: round-off, as the run amplifies it, or else its tolerance.
    closeness: float = 1e-9


_ADEIM = {"run.method": "adeim"}
_MIXING = {"run.grid": "200x200", "run.steps": 300}
_SHORT = {"run.grid": "100x100", "run.steps": 150}
_FRONT = "parallel_adeim.examples.reaction_front:ReactionFront"
CONFIGURATIONS = {
    "ADEIM": Configuration("mixing-layer", _MIXING),
    "the printed algorithm": Configuration("mixing-layer", _SHORT | {"run.preset": "paper"}),
    "lookback": Configuration("mixing-layer", _SHORT | {"adeim.strategy": "lookback"}),
    "ODEIM, tracked": Configuration("mixing-layer", _SHORT | {"adeim.points": "odeim", "output.track_error": True}),
    "implicit": Configuration("mixing-layer", _MIXING | {"run.method": "full"}),
    "Newton": Configuration(
        "mixing-layer", {"run.grid": "60x60", "run.method": "full", "solver.type": "newton", "run.steps": 40}
    ),
    "explicit": Configuration("mixing-layer", _MIXING | {"run.method": "explicit", "run.steps": 600}),
    "explicit, split steps": Configuration("peer_problems.py:ShockTube", {"run.method": "explicit"}),
    "ADEIM that tunes itself": Configuration("detonation", _ADEIM | {"run.end_time": 2.0}, 1e-3),
    "ADEIM with the estimate": Configuration(_FRONT, _ADEIM | {"run.steps": 400, "output.estimate_error": True}, 1e-3),
    "tolerance, single precision": Configuration("mixing-layer", {"run.grid": "250x250", "run.tolerance": 1e-2}, 1e-2),
    "tolerance, a front": Configuration("detonation", {"run.end_time": 5.0, "run.tolerance": 1e-3}, 1e-3),
    "tolerance, a shock": Configuration("peer_problems.py:ShockTube", {"run.tolerance": 1e-2}, 1e-2),
    "tolerance, implicit": Configuration(
        "peer_problems.py:Brusselator", {"run.grid": 20_000, "run.tolerance": 1e-3}, 1e-3
    ),
    "tolerance, Chebyshev": Configuration(
        "peer_problems.py:Spinodal", {"run.grid": "200x200", "run.tolerance": 1e-2}, 1e-2
    ),
}


class _Worker(NamedTuple):
    requests: IO[str]
    answers: IO[str]
    folder: str

    def summary(self, settings: dict[str, Any]) -> Any:
        print(json.dumps(settings | {"output.directory": self.folder}), file=self.requests, flush=True)
        return json.loads(self.answers.readline())

    def seconds(self, settings: dict[str, Any]) -> float:
        phases = self.summary(settings)["seconds_by_phase"]
        return float(sum(seconds for name, seconds in phases.items() if name not in _NOT_STEPS))

    def last_state(self) -> Any:
        result = open_result(self.folder)
        return np.array([result.field(name, -1) for name in result.variables]).T / result.scales


@contextmanager
def _worker(checkout: Path) -> Iterator[_Worker]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("checkout_worker.py"))]
    environment = os.environ | {"PYTHONPATH": str(checkout.absolute())}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as process,
    ):
        assert process.stdin and process.stdout
        yield _Worker(process.stdin, process.stdout, folder)


def against(other: Path, configurations: dict[str, Configuration] = CONFIGURATIONS, rounds: int = _ROUNDS) -> Any:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # one core for both, since cores may differ in speed
    found = {}
    with _worker(_HERE) as ours, _worker(other) as theirs:
        for title, (problem, given, closeness) in configurations.items():
            name = f"{_HERE}/tests/{problem}" if ".py:" in problem else problem
            settings = {"problem.name": name, "output.estimate_error": False} | given
            times: dict[_Worker, list[float]] = {ours: [], theirs: []}
            for number in range(1 + rounds):  # the first compiles
                for worker in (ours, theirs) if number % 2 else (theirs, ours):
                    times[worker].append(worker.seconds(settings))
            here, there = min(times[ours]), min(times[theirs])  # the host only ever adds time
            state = theirs.last_state()
            distance = float(np.linalg.norm(ours.last_state() - state) / np.linalg.norm(state))
            row(f"{title}: time here / there, {there:.2g} s", here / there, most=1.1)
            row("    distance of the last states", distance, most=closeness)
            found[title] = {"seconds": (here, there), "distance": distance}
    return found


def defaults_against(other: Path, problems: list[str], rounds: int = 3) -> None:
    """Whole runs with no settings."""
    gains = []
    with _worker(_HERE) as ours, _worker(other) as theirs:
        for name in problems:
            runs: list[Any] = []
            while len(runs) < rounds and not (runs and min(each["wall_seconds"] for each in runs[-1]) > _LONG):
                runs.append([worker.summary({"problem.name": name}) for worker in (ours, theirs)])
            here, there = np.min([[summary["wall_seconds"] for summary in pair] for pair in runs], axis=0)
            gains.append(there / here)
            row(f"{name.rpartition(':')[2]}: time there / here, {here:.2g} s", gains[-1])
            row("    stated error", runs[-1][0]["estimated_error"] or math.inf, most=1e-3)
    row("geometric mean of the gains", geometric_mean(gains))
