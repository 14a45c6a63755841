"""Error against time on a stiff problem: `--tolerance` beside CVODE and PETSc's TS, all with our kernel for f."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from parallel_adeim.adeim.rules import NO_HOOKS
from parallel_adeim.core.petsc import PETSc, default_options
from parallel_adeim.core.timing import Phases
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.spectrum import stable_step
from parallel_adeim.simulation.methods import method_of
from parallel_adeim.simulation.prepare import choose_problem
from parallel_adeim.simulation.resolve import set_clock

from .harness import WORLD, advance

FRAMES = 20
_TS: dict[str, dict[str, Any]] = {
    "TS Rosenbrock": {"ts_type": "rosw", "ts_rosw_type": "ra34pw2"},
    "TS BDF": {"ts_type": "bdf", "ts_bdf_order": 4},
    "TS ARKIMEX": {"ts_type": "arkimex", "ts_arkimex_type": 4},
}


def frames_of_ours(model: GridModel, given: dict[str, Any], tolerance: float) -> list[Any]:
    problem, settings = choose_problem(given | {"run.tolerance": tolerance}, model.problem, WORLD)
    set_clock(settings, problem, lambda: stable_step(model))
    stepper = method_of(settings).stepper(model, Phases(), NO_HOOKS)
    frames = []
    stepper.start(model.initial_state())
    for _ in range(FRAMES):
        advance(stepper, settings.run.steps // FRAMES)
        frames.append(stepper.state().copy())
    stepper.close()
    return frames


def _cvode(model: GridModel, tolerance: float) -> Any:
    from sksundae.cvode import CVODE

    def rate(t: float, q: Any, out: Any) -> None:
        model.combine_rhs(q, t, out, 1.0)

    band = model.rows.variables  # diffusion couples a variable only with itself
    solver = CVODE(rate, rtol=tolerance, atol=tolerance, linsolver="band", lband=band, uband=band)
    return solver.solve(np.linspace(0, model.problem.end_time, FRAMES + 1), model.initial_state()).y[1:]


def _ts(model: GridModel, options: dict[str, Any], tolerance: float) -> list[Any]:
    def residual(_: Any, t: float, q: Any, slope: Any, out: Any) -> None:
        model.combine_rhs(q.array_r, t, out.array_w, -1.0, 0.0, slope.array_r)

    dm = model.new_dm()
    ts = PETSc.TS().create()
    frames = []
    state = dm.createGlobalVec()
    state.array[:] = model.initial_state()
    ts.setDM(dm), ts.setIFunction(residual, state.duplicate()), ts.setTolerances(tolerance, tolerance)
    ts.setTimeStep(1e-5), ts.setMaxSNESFailures(-1), ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    solver: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_ordering_type": "natural",
        "mat_fd_type": "ds",
    }
    solver |= {"snes_linesearch_type": "basic", "snes_rtol": 1e-2, "snes_stol": tolerance / 10}
    solver |= {} if options["ts_type"] == "rosw" else {"snes_lag_jacobian": 3}
    with default_options(options | solver):
        ts.setFromOptions()
        for frame in range(1, FRAMES + 1):
            ts.setMaxTime(model.problem.end_time * frame / FRAMES)
            ts.solve(state)
            frames.append(state.array.copy())
    ts.destroy()
    return frames


def _largest_norms(model: GridModel, frames: Any) -> Any:
    """Of each variable."""
    return np.linalg.norm(frames.reshape(len(frames), -1, model.rows.variables), axis=1).max(axis=0)


def work_and_precision(name: str, cells: int, rounds: int) -> dict[str, list[dict[str, float]]]:
    """For each solver and some tolerances: the median seconds from set-up to the end, and the error."""
    given = {"problem.name": name, "run.grid": (cells,), "output.estimate_error": False}
    model = GridModel(choose_problem(given, None, WORLD)[0], (cells,), WORLD)
    solvers: dict[str, tuple[Callable[[float], Any], Any]] = {
        "ours": (partial(frames_of_ours, model, given), (1e-2, 1e-3, 1e-4, 1e-5)),
        **{title: (partial(_ts, model, options), (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)) for title, options in _TS.items()},
    }
    try:
        exact = _cvode(model, 1e-11)
        solvers["CVODE"] = partial(_cvode, model), (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
    except ImportError:
        exact = _ts(model, _TS["TS Rosenbrock"], 1e-9)
    signals = _largest_norms(model, np.subtract(exact, model.initial_state()))
    found: dict[str, list[dict[str, Any]]] = {
        title: [{"tolerance": tolerance, "seconds": []} for tolerance in tolerances]
        for title, (_, tolerances) in solvers.items()
    }
    for _ in range(rounds):
        for title, points in found.items():
            for point in points:
                began = perf_counter()
                before = model.evaluations
                frames = solvers[title][0](point["tolerance"])
                point["seconds"].append(perf_counter() - began)
                error = (_largest_norms(model, np.subtract(frames, exact)) / signals).max()
                point |= {"error": error, "evaluations": model.evaluations - before}
    return {title: [p | {"seconds": np.median(p["seconds"])} for p in points] for title, points in found.items()}
