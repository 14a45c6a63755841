"""Measurements of whole runs, as users make them."""

import logging
import resource
import tempfile
from pathlib import Path
from typing import Any

import numba
import numpy as np

from parallel_adeim import Result, RunError
from parallel_adeim.api import simulate
from parallel_adeim.integrate.integrator import SCHEMES
from parallel_adeim.integrate.schemes.chebyshev import Chebyshev
from parallel_adeim.io.comparison import compare

from .harness import WORLD, largest_stable_step, stepping_seconds

_EXAMPLES = "parallel_adeim.examples."
#: Settings, and how many times finer than the explicit method's step the time-converged reference is.
PROBLEMS: dict[str, tuple[dict[str, Any], int]] = {
    "mixing-layer": ({"run.grid": "200x200"}, 8),
    "detonation": ({"problem.name": "detonation"}, 32),
    "burgers": ({"problem.name": _EXAMPLES + "burgers:Burgers"}, 2),
    "reaction-front": ({"problem.name": _EXAMPLES + "reaction_front:ReactionFront"}, 1),
    "transport-3d": ({"problem.name": _EXAMPLES + "transport_3d:Transport3D"}, 16),
}
EXPLICIT = {"run.method": "explicit", "run.subdivide": False}


def memory(settings: dict[str, Any] | None) -> float:
    """Peak resident bytes over all ranks. Without settings: with the libraries and numba's compiler loaded."""
    numba.njit(lambda: 0)()
    if settings is not None:
        with tempfile.TemporaryDirectory() as folder:
            simulate(None, settings, output=WORLD.bcast(folder))
    return float(WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024))


def _point(result: Result, reference: Result) -> dict[str, Any]:
    report = compare(result, reference)
    summary = result.summary
    return {
        "seconds": summary["wall_seconds"],
        "steps": stepping_seconds(summary),
        "error": report["error"],
        "pressure_probe": report["probes"].get("pressure"),
        **{key: summary[key] for key in ("fallback_steps", "tolerance", "warnings") if key in summary},
    }


def _race(shared: dict[str, Any], reference: dict[str, Any], methods: dict[str, Any], rounds: int) -> dict[str, Any]:
    """Each method's error against the reference, and its median wall time with set-up and output."""
    points: dict[str, list[dict[str, Any]]] = {name: [] for name in methods}
    with tempfile.TemporaryDirectory() as folder:
        for settings in methods.values():  # loads the kernels
            simulate(
                None,
                shared | settings | {"run.end_time": None, "run.steps": 8},
                output=Path(folder, "a"),
                overwrite=True,
            )
        exact = simulate(None, shared | reference, output=Path(folder, "reference"))
        for _ in range(rounds):
            for name, settings in methods.items():
                if settings == reference and not points[name]:
                    points[name].append(_point(exact, exact))
                elif not points[name] or points[name][0]["seconds"] < 8:
                    points[name].append(
                        _point(simulate(None, shared | settings, output=Path(folder, "a"), overwrite=True), exact)
                    )
    return {
        name: runs[0] | {key: np.median([run[key] for run in runs]) for key in ("seconds", "steps")}
        for name, runs in points.items()
    }


def _explicit_step(shared: dict[str, Any]) -> tuple[float, float]:
    """The explicit method's default step, and the end time."""
    with tempfile.TemporaryDirectory() as folder:
        run = simulate(None, shared | EXPLICIT | {"run.max_wall_time": 1e-3}, output=folder).settings["run"]
    return run["dt"], run["end_time"]


def error_and_time(name: str, quick: bool) -> dict[str, Any]:
    shared = PROBLEMS[name][0] | {"output.estimate_error": False}
    finer = PROBLEMS[name][1]
    dt, end = _explicit_step(shared)
    if quick:
        shared = shared | {"run.end_time": end / 10}
        dt = _explicit_step(shared)[0]
    methods = {"full": {"run.method": "full"}, "explicit": EXPLICIT, "adeim": {"run.method": "adeim"}}
    methods |= {f"tolerance {tolerance:g}": {"run.tolerance": tolerance} for tolerance in (1e-2, 1e-3)}
    return _race(shared, EXPLICIT | {"run.dt": dt / finer}, methods, 1 if quick else 5)


def against_a_fixed_step(given: dict[str, Any], rounds: int) -> dict[str, Any]:
    """Tolerance 1e-2 beside Heun's method, at the longest step that bisection finds to meet it."""
    logging.disable()  # the fixed steps that are tried warn
    shared = given | {"output.estimate_error": False}
    reference = {"run.tolerance": 1e-5}
    dt, end = _explicit_step(shared)
    with tempfile.TemporaryDirectory() as folder:
        exact = simulate(None, shared | reference, output=Path(folder, "exact"))
        few = 1
        many = int(end / dt / 5)
        while many > 1.02 * few + 1:
            count = (few + many) // 2  # steps a frame
            try:
                run = simulate(None, shared | EXPLICIT | {"run.dt": end / 20 / count}, output=Path(folder, str(count)))
                meets = _point(run, exact)["error"] < 1e-2
            except RunError:
                meets = False
            few, many = (few, count) if meets else (count, many)
    methods = {"fixed": EXPLICIT | {"run.dt": end / 20 / many}, "tolerance": {"run.tolerance": 1e-2}}
    return _race(shared, reference, methods, rounds)


def against_the_full_model(shared: dict[str, Any], variants: dict[str, dict[str, Any]]) -> dict[str, float]:
    """The paper's e of each variant."""
    shared = shared | {"output.estimate_error": False}
    with tempfile.TemporaryDirectory() as folder:
        full = simulate(None, shared | {"run.method": "full"}, output=Path(folder, "full"))
        runs = {name: simulate(None, shared | given, output=Path(folder, name)) for name, given in variants.items()}
        return {name: compare(run, full)["e"] for name, run in runs.items()}


def diffusion(given: dict[str, Any], rounds: int) -> dict[str, Any]:
    """`--tolerance` with and without Chebyshev steps."""
    shared = given | {"output.estimate_error": False}
    methods = {f"{tolerance:g}": {"run.tolerance": tolerance} for tolerance in (1e-2, 1e-3)}
    found = {"with": _race(shared, {"run.tolerance": 1e-5}, methods, rounds)}
    SCHEMES.remove(Chebyshev)  # in this measurement's own process
    return found | {"without": _race(shared, {"run.tolerance": 1e-5}, methods, rounds)}


def long_mixing(cells: int, temperature: float) -> dict[str, Any]:
    """To t = 0.01, against the explicit method at the largest step that survives the first transient."""
    shared = {"run.grid": (cells, cells), "problem.inlet_temperature": temperature, "output.estimate_error": False}
    steps = 20 * int(0.01 / 20 / largest_stable_step(shared, 2e-4) + 1)
    explicit = EXPLICIT | {"run.dt": 0.01 / steps}
    return _race(
        shared | {"run.end_time": 0.01}, explicit, {"explicit": explicit, "tolerance": {"run.tolerance": 1e-2}}, 1
    )
