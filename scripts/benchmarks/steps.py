"""The time of a right-hand side and of a step of each method."""

from contextlib import chdir
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from parallel_adeim import qdeim
from parallel_adeim.adeim.rules import NO_HOOKS, Hooks
from parallel_adeim.core.petsc import PETSc
from parallel_adeim.examples.own_rules import incremental_svd

from .harness import advance, developed, interleaved, largest_stable_step, repeated, stepping, warmed

FULL = {"run.method": "full"}


def _pyclaw_step(cells: int) -> Any:
    """A first-order, dimensionally split Euler step by PyClaw's Fortran kernels; None without PyClaw."""
    try:
        with TemporaryDirectory() as folder, chdir(folder):  # its import leaves a log file
            from clawpack import pyclaw, riemann
    except ImportError:
        return None
    solver = pyclaw.ClawSolver2D(riemann.euler_4wave_2D)
    solver.order = 1
    solver.dimensional_split = True
    solver.all_bcs = pyclaw.BC.extrap
    solution = pyclaw.Solution(solver.num_eqn, pyclaw.Domain([0.0, 0.0], [1.0, 1.0], [cells, cells]))
    solution.problem_data["gamma"] = 1.4
    x, y = solution.grid.p_centers
    solution.q[:] = 1 + 0.2 * np.sin(6 * x + 4 * y), 0.3 + 0 * x, 0.1 + 0 * x, 2.5 + 0 * x
    solver.setup(solution)
    solver.dt = 0.1 / cells
    return lambda: solver.step(solution, True, 0.0, 1.0)


def _newton_krylov(given: dict[str, Any], state: Any, cycle: int) -> dict[str, Any]:
    """Newton–Krylov with and without its preconditioner, at several tolerances of the linear solve."""
    tasks = {}
    for solver, tolerance in [(s, t) for s in ("newton", "newton-unpreconditioned") for t in ("1e-2", "1e-4", "1e-6")]:
        PETSc.Options().setValue("ksp_rtol", tolerance)
        stepper = warmed(given | FULL | {"solver.type": solver}, state)
        tasks[f"{solver} {tolerance}"] = stepping(stepper, cycle)
    PETSc.Options().delValue("ksp_rtol")
    trial = interleaved(tasks, 3)
    best = min(trial, key=trial.__getitem__)
    return {"newton-krylov": tasks[best], "choice": best}


def mixing(cells: int, rounds: int, baselines: bool, time: float = 4e-5) -> dict[str, Any]:
    """Seconds, in the flow at this time; by default the middle of the default job."""
    given = {"run.grid": (cells, cells)}
    state = developed(given, time)
    full = warmed(given | FULL, state)
    default = warmed(given, state)
    model = full.model
    out = full.model.vector()
    tasks = {
        "rhs": repeated(lambda: model.combine_rhs(state, 0.0, out, 1.0), 8),
        "copy": repeated(lambda: np.copyto(out, state), 16),
        "full": stepping(full, 4),
        "adeim": stepping(default, 8),
    }
    found: dict[str, Any] = {"dt": full.dt}
    if baselines:
        tasks["adeim-5"] = stepping(warmed(given | {"adeim.predictor": "euler"}, state), 8)
        tasks["paper"] = stepping(warmed(given | {"run.preset": "paper"}, state), 4)
        tasks["explicit"] = stepping(warmed(given | {"run.method": "explicit"}, state), 4)
        newton = _newton_krylov(given, state, 1)
        tasks["newton-krylov"] = newton.pop("newton-krylov")
        found |= newton | {"explicit_dt": largest_stable_step(given, 8e-5)}
        if step := _pyclaw_step(cells):
            tasks["pyclaw"] = (step, 1)
    found |= interleaved(tasks, rounds)
    phases = {name: seconds / (8 * rounds) for name, seconds in default.phases.seconds.items() if name != "other"}
    return found | {"phases": phases, "fallback_steps": default.fallback_steps}


def own_rules(cells: int, rounds: int) -> dict[str, float]:
    """Seconds for a step with each kind of rule that a user may pass in."""
    kinds = {
        "none": NO_HOOKS,
        "update": Hooks(update=incremental_svd),
        "points": Hooks(points=qdeim),
        "score_rows": Hooks(score_rows=lambda _basis, residual, _state: np.square(residual[:, -1])),
    }
    steppers = {name: warmed({"run.grid": (cells, cells)}, hooks=hooks) for name, hooks in kinds.items()}
    return interleaved({name: stepping(stepper, 8) for name, stepper in steppers.items()}, rounds)


def growth(cells: int, rounds: int) -> dict[str, float]:
    """Seconds on a grid and on ten times its cells, with the same number of samples."""
    tasks = {}
    for name, side in (("small", cells), ("large", round(cells * 10**0.5))):
        stepper = warmed({"run.grid": (side, side), "adeim.samples": cells**2 // 250, "adeim.startup_steps": 20})
        tall = np.ones((8, stepper.model.rows.size))  # as many columns as a refresh passes over
        tasks[f"between-{name}"] = stepping(stepper, 3)
        tasks[f"refresh-{name}"] = (partial(advance, stepper, 1), 1)
        tasks[f"pass-{name}"] = (partial(np.multiply, tall, 1.0, out=tall), 1)
    return interleaved(tasks, rounds)
