"""ADEIM with no settings, beside the implicit model."""

import logging
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from parallel_adeim import AdaptiveModel, simulate
from parallel_adeim.io.comparison import compare

from .harness import advance, started

FULL = {"run.method": "full"}
ADEIM = {"run.method": "adeim"}
#: The pieces in which two runs take turns, so that the host's drift falls on both.
_TURNS = 40
#: A run of fewer seconds may have spent a fair share of them on compiling, and is timed again.
_LONG = 25

sys.path.append(str(Path(__file__).parents[2] / "tests"))


def _in_turns(tasks: dict[str, Any], steps: int) -> dict[str, float]:
    """The seconds that each task takes for so many steps."""
    seconds = dict.fromkeys(tasks, 0.0)
    for count in np.diff(np.linspace(0, steps, _TURNS + 1).astype(int)).tolist():
        for name, task in tasks.items():
            began = perf_counter()
            task(count)
            seconds[name] += perf_counter() - began
    return seconds


def stepping_race(given: dict[str, Any], variants: dict[str, dict[str, Any]], steps: int) -> dict[str, float]:
    """The seconds of a run's steps after ADEIM's start-up, as in a summary's `seconds_per_step`, by each variant."""
    steppers = {name: started(given | settings) for name, settings in variants.items()}
    skipped = steppers["adeim"].startup_steps + 2
    with np.errstate(all="ignore"):
        for stepper in steppers.values():
            advance(stepper, skipped)
        return _in_turns({name: lambda count, s=s: advance(s, count) for name, s in steppers.items()}, steps - skipped)


def against_the_implicit_model(given: dict[str, Any], others: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Errors from whole runs, and then times. `others` are further implicit solvers; the fastest counts.

    "whole" is the gain of a run with its output and its error estimate, and "tolerance" is the time of such a run over
    that of one at --tolerance 1e-3.
    """
    logging.disable()
    methods: dict[str, dict[str, Any]] = {"full": FULL, "adeim": ADEIM, "tolerance": {"run.tolerance": 1e-3}}
    with tempfile.TemporaryDirectory() as folder:

        def run(name: str) -> Any:
            return simulate(None, given | methods[name], output=Path(folder, name), overwrite=True)

        results = {name: run(name) for name in methods}
        report = compare(results["adeim"], results["full"])
        summary = results["adeim"].summary
        rows = results["full"].field(results["full"].fields[0], 0).size * len(results["full"].variables)
        walls = {name: result.summary["wall_seconds"] for name, result in results.items()}
        walls = {name: wall if wall > _LONG else run(name).summary["wall_seconds"] for name, wall in walls.items()}
    seconds = stepping_race(given, {"adeim": {}, "full": FULL} | others, summary["steps"])
    return {
        "rows": rows,
        "error": report["frames"][-1]["e_scaled"] ** 0.5,
        "e": report["e"],
        "fallback": summary["fallback_steps"] / summary["steps"],
        "gain": min(seconds[name] for name in ("full", *others)) / seconds["adeim"],
        "whole": walls["full"] / walls["adeim"],
        "tolerance": walls["adeim"] / walls["tolerance"],
        "warns": bool(summary["warnings"]),
        **summary["adeim"],
    }


def on_triangles(nodes: int) -> dict[str, Any]:
    """The same for a System, whose implicit model is a start-up that does not end."""
    from held_out_problems import Coarsening

    problem = Coarsening(nodes)
    quiet = {"output.estimate_error": False}
    endless = {"adeim.startup_steps": problem.steps}
    with AdaptiveModel(problem.system(), problem.dt, quiet, check=False) as model:  # loads the kernels
        for _ in range(100):
            model.step()
    with (
        AdaptiveModel(problem.system(), problem.dt, quiet) as ours,
        AdaptiveModel(problem.system(), problem.dt, quiet | endless) as full,
    ):
        models = {"adeim": ours, "full": full}
        tasks = {name: lambda count, m=m: [m.step() for _ in range(count)] for name, m in models.items()}
        seconds = _in_turns(tasks, problem.steps)
        return {
            "rows": nodes,
            "error": float(np.linalg.norm(ours.state() - full.state()) / np.linalg.norm(full.state())),
            "fallback": ours.fallback_steps / problem.steps,
            "gain": seconds["full"] / seconds["adeim"],
            "warns": bool(ours.warnings),
            **ours.choices,
        }


def bifurcation(injection: float, end_time: float) -> dict[str, Any]:
    """The detonation's late waves, by the implicit model and by ADEIM."""
    from studies import late_waves

    given = {"problem.injection": injection, "run.end_time": end_time, "output.save_every": 50}
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            name: simulate("detonation", given | own, output=Path(folder, name))
            for name, own in (("full", FULL), ("adeim", ADEIM))
        }
        return {name: late_waves(result) for name, result in runs.items()} | {
            "e": compare(runs["adeim"], runs["full"])["e"]
        }
