"""Error against time on linear conduction with jumps: `--tolerance` beside the script that a specialist would write."""

import itertools
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from parallel_adeim.core.petsc import PETSc, default_options
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.schemes.fixed_step import STAGE
from parallel_adeim.simulation.prepare import choose_problem

from .harness import WORLD
from .stiff import FRAMES, frames_of_ours

_LEAN = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": None}
_ONE_SWEEP = {"relax_type_down": "SOR/Jacobi", "relax_type_up": "backward-SOR/Jacobi"}
#: The settings of BoomerAMG that the script may choose from.
HYPRE: dict[str, dict[str, Any]] = {
    "PETSc's": {},
    "lean": _LEAN | _ONE_SWEEP,
    "aggressive": _LEAN | _ONE_SWEEP | {"agg_nl": 1},
}
_LINEAR_TOLERANCES = (1e-1, 1e-2)
#: The script takes more and more, until it is as accurate as we are.
_STEPS = (40, 80, 160, 320, 640)


def script(model: GridModel, matrix: Any, steps: int, rtol: float, hypre: str) -> list[Any]:
    """du/dt = Au + b by the L-stable SDIRK scheme of two stages, with one matrix and CG. It is handed −A ready made.

    Each stage solves for the correction to an extrapolation.
    """
    weight = STAGE * model.problem.end_time / steps
    source = weight * model.rhs(model.vector(), 0.0)
    stage = matrix.copy()
    stage.scale(weight)
    stage.shift(1.0)
    x, residual = stage.createVecs()
    update = x.duplicate()
    ksp = PETSc.KSP().create()
    ksp.setOperators(stage)
    options = {f"pc_hypre_boomeramg_{name}": value for name, value in HYPRE[hypre].items()}
    with default_options(options | {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": rtol}):
        ksp.setFromOptions()

    def solved(base: Any, guess: Any) -> Any:
        x.array[:] = guess
        stage.mult(x, residual)
        residual.array[:] = base + source - residual.array
        ksp.solve(residual, update)
        return guess + update.array

    u = model.initial_state()
    move = model.vector()  # weight times the slope
    frames = []
    for step in range(1, steps + 1):
        first = solved(u, u + move)
        base = u + (1 - STAGE) / STAGE * (first - u)
        u = solved(base, base + first - u)
        move = u - base
        if step * FRAMES % steps == 0:
            frames.append(u)
    for item in (ksp, stage, x, residual, update):
        item.destroy()
    return frames


def _timed(run: Callable[[], Any], exact: Any, initial: Any) -> dict[str, float]:
    began = perf_counter()
    frames = run()
    seconds = perf_counter() - began
    differences, changes = (np.linalg.norm(np.subtract(each, exact), axis=1) for each in (frames, initial))
    return {"seconds": seconds, "error": float(differences.max() / changes.max())}


def _posed(name: str, cells: list[int]) -> tuple[GridModel, Callable[[float], Any]]:
    given = {"problem.name": name, "run.grid": cells, "run.dt": 0.01, "output.estimate_error": False}
    model = GridModel(choose_problem(given, None, WORLD)[0], cells, WORLD)
    return model, partial(frames_of_ours, model, given)


def beside_the_script(name: str, cells: list[int], tolerances: list[float], rounds: int) -> dict[str, Any]:
    """The median seconds and the error of our runs, and of the script's with more and more steps.

    The script takes the multigrid that is fastest at 20 steps, and is run with each linear tolerance.
    """
    model, ours = _posed(name, cells)
    timed = partial(_timed, exact=ours(min(tolerances) / 100), initial=model.initial_state())
    jacobian = model.stage_matrix()
    jacobian.renew(1 + model.vector(), 1.0, 0.0)
    jacobian.matrix.shift(-1.0)
    theirs = partial(script, model, jacobian.matrix)
    hypre = min(HYPRE, key=lambda each: timed(partial(theirs, FRAMES, 1e-2, each))["seconds"])
    runs: dict[tuple[Any, ...], Callable[[], Any]] = {("ours", each): partial(ours, each) for each in tolerances}
    found = {key: [timed(run)] for key, run in runs.items()}
    finest = min(points[0]["error"] for points in found.values())
    for rtol in _LINEAR_TOLERANCES:
        for steps in _STEPS:
            runs["script", steps, rtol] = run = partial(theirs, steps, rtol, hypre)
            found["script", steps, rtol] = [point := timed(run)]
            if point["error"] < finest:
                break
    for _, (key, run) in itertools.product(range(rounds - 1), runs.items()):
        found[key].append(timed(run))
    table: dict[str, Any] = {"ours": [], "script": [], "hypre": hypre}
    for (who, *settings), points in found.items():
        seconds = np.median([point["seconds"] for point in points])
        table[who].append({"settings": settings, "seconds": seconds, "error": points[0]["error"]})
    return table


def growth(name: str, sides: list[int], tolerance: float, rounds: int) -> list[float]:
    """Our median seconds on each of these square grids."""
    runs = [partial(_posed(name, [side, side])[1], tolerance) for side in sides]
    seconds = np.zeros((rounds + 1, len(runs)))
    for number, (place, run) in itertools.product(range(rounds + 1), enumerate(runs)):
        began = perf_counter()
        run()
        seconds[number, place] = perf_counter() - began
    return list(np.median(seconds[1:], axis=0))  # the first round loads kernels
