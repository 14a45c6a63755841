"""Runs with no settings on the tests' seeded family of problems, against SciPy."""

import importlib
import logging
import math
import sys
import tempfile
from pathlib import Path
from typing import Any

from parallel_adeim import RunError, simulate

sys.path.append(str(Path(__file__).parents[2] / "tests"))


def _beside_the_implicit_model(module: Any, seed: int) -> dict[str, float] | None:
    """None if that fails. Each time is the shorter of two runs, which take turns."""
    problem, exact, signals = module.seeded(seed)

    def run(settings: dict[str, Any]) -> tuple[float, dict[str, Any]]:
        with tempfile.TemporaryDirectory() as folder:
            result = simulate(problem, settings | {"output.estimate_error": False}, output=folder)
            return module.true_error(result, problem, exact, signals), result.summary

    try:
        implicit, full = run({"run.method": "full"})
    except RunError:
        return None
    error, ours = run({"run.method": "adeim"})
    of_full = min(full["wall_seconds"], run({"run.method": "full"})[1]["wall_seconds"])
    of_ours = min(ours["wall_seconds"], run({"run.method": "adeim"})[1]["wall_seconds"])
    return {
        "implicit": implicit,
        "error": error,
        "fine": run({"adeim.target_error": 1e-5})[0],
        "fallback": ours["fallback_steps"] / ours["steps"],
        "time": of_ours / of_full,
        "rows": math.prod(problem.grid) * len(problem.variables),
    }


def against_the_implicit_model(name: str, count: int) -> list[dict[str, float] | None]:
    logging.disable()
    return [_beside_the_implicit_model(importlib.import_module(name), seed) for seed in range(count)]


def family(count: int, settings: dict[str, Any]) -> list[dict[str, Any]]:
    from seeded_problems import seeded, true_error

    logging.disable()
    found = []
    for seed in range(count):
        problem, exact, signals = seeded(seed)
        with tempfile.TemporaryDirectory() as folder:
            result = simulate(problem, settings, output=folder)
            summary = result.summary
            errors = {"true": true_error(result, problem, exact, signals), "stated": summary["estimated_error"]}
        found.append(errors | {"warnings": summary["warnings"], "repetitions": summary["tolerance"]["repetitions"]})
    return found
