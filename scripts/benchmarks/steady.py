"""`--steady` beside stepping to the steady state, and a steady ensemble."""

import csv
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from parallel_adeim import simulate, simulate_ensemble
from parallel_adeim.problems.loader import load_problem

from .harness import stepping_seconds

#: The error that stepping has to reach. `--steady` is far below it.
_ERROR = 1e-6
#: The ends that it may choose from, by the share of the problem's.
_ENDS = [2 ** (power / 2) for power in range(-6, 5)]


def _timed(problem: Any, settings: dict[str, Any]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        result = simulate(problem, settings | {"output.estimate_error": False}, output=folder)
        exact = problem.exact(*result.coordinates.values())
        error = np.linalg.norm(result.field(problem.variables[0], -1) - exact) / np.linalg.norm(exact)
        return {"seconds": stepping_seconds(result.summary), "error": float(error)}


def beside_stepping(name: str, side: int, rounds: int) -> dict[str, Any]:
    """Median seconds and errors. Steps end at the first time that is late enough, which no user knows beforehand."""
    problem = load_problem(name)
    grid = {"run.grid": (side, side)}
    runs: dict[str, dict[str, Any]] = {"steady": grid | {"run.steady": True}}
    ends = (share * problem.end_time for share in _ENDS)
    late = next(
        end for end in ends if _timed(problem, grid | {"run.tolerance": 1e-2, "run.end_time": end})["error"] < _ERROR
    )
    runs["--tolerance 1e-2"] = grid | {"run.tolerance": 1e-2, "run.end_time": late}
    found = [{title: _timed(problem, settings) for title, settings in runs.items()} for _ in range(rounds)]
    return {
        title: found[0][title] | {"seconds": np.median([each[title]["seconds"] for each in found])} for title in runs
    }


def cookies(name: str, side: int, count: int) -> dict[str, float]:
    """The mean heat in the plate's middle, with each disc's conductivity uniform in 0.01 to 0.8."""
    drawn = np.random.default_rng(0).uniform(0.01, 0.8, (8, count))
    members = {f"k{number}": values for number, values in enumerate(drawn, 1)}
    with tempfile.TemporaryDirectory() as folder:
        summary = simulate_ensemble(
            name, members, {"run.grid": (side, side), "run.steady": True}, output=folder
        ).summary
        with Path(folder, "outputs.csv").open() as file:
            mean = np.mean([float(row["in_the_middle_last"]) for row in csv.DictReader(file)])
    return {"mean": float(mean), "seconds": summary["wall_seconds"], "full_runs": summary["full_runs"]}
