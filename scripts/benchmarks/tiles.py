"""Error-controlled runs on tiles, beside the same runs with --no-adapt and beside other solvers."""

import math
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from parallel_adeim import Result, simulate
from parallel_adeim.core.arrays import Array
from parallel_adeim.tiles.leaves import Leaves

from .harness import WORLD

sys.path.append(str(Path(__file__).parents[2] / "tests"))
#: Frames in a run, few enough for any disk. It is verified as often as with more.
_FRAMES = 4
#: By the number of axes, the side of a grid that takes the same kernels as a large one.
_SMALL = {1: 128, 2: 128, 3: 32}
#: Enough for ADEIM's start-up and some cycles.
_PACE_STEPS = 240
_NOT_COMPUTING = ("output", "checkpoints")


def _problem(name: str) -> Any:
    import front_problems

    return name if name == "mixing-layer" else getattr(front_problems, name)()


def _seconds(result: Result) -> float:
    summary = result.summary
    return float(summary["wall_seconds"] - sum(summary["seconds_by_phase"].get(name, 0) for name in _NOT_COMPUTING))


def _error(result: Result, exact: Result) -> float:
    """In the project's measure."""
    errors = []
    for name in exact.variables:
        true = np.nan_to_num(exact.field(name)).reshape(len(exact.time), -1)
        difference = np.nan_to_num(result.field(name)).reshape(true.shape) - true
        errors.append(np.linalg.norm(difference, axis=1).max() / np.linalg.norm(true - true[0], axis=1).max())
    return float(max(errors))


def _steps(name: str, settings: dict[str, Any], folder: Path) -> int:
    """Those of a run, from one that ends at once."""
    ended = simulate(_problem(name), settings, output=folder, overwrite=True, observer=lambda _: True)
    return int(ended.settings["run"]["steps"])


def _run(name: str, settings: dict[str, Any], folder: Path) -> Result:
    """After a short run on a small grid, which loads its kernels."""
    problem = _problem(name)
    small = {"run.grid": [_SMALL[len(settings["run.grid"])]] * len(settings["run.grid"]), "run.force_tiles": True}
    warm_up = {key: value for key, value in settings.items() if key != "run.end_time"} | small | {"run.steps": 120}
    for adapts in {False, settings.get("run.adapt", True)}:  # a run on tiles may return to the grid
        simulate(problem, warm_up | {"run.adapt": adapts}, output=folder, overwrite=True)
    steps = _steps(name, settings | {"output.estimate_error": False}, folder)
    output = {"output.save_every": math.ceil(steps / _FRAMES), "output.checkpoint_interval": 1e6}
    return simulate(problem, settings | output, output=folder, overwrite=True)


def by_fixed_steps(name: str, settings: dict[str, Any]) -> float:
    """The seconds of a whole run without an estimate, at the pace of its first steps."""
    settings = settings | {"output.estimate_error": False}
    first = {key: value for key, value in settings.items() if key != "run.end_time"}
    first |= {"run.steps": _PACE_STEPS, "output.save_every": _PACE_STEPS}
    with tempfile.TemporaryDirectory() as folder:
        steps = _steps(name, settings, Path(folder))
        return steps * float(simulate(_problem(name), first, output=folder, overwrite=True).summary["seconds_per_step"])


def beside_uniform(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Seconds without the output. The error is against the run with --no-adapt."""
    with tempfile.TemporaryDirectory() as folder:
        tiled = _run(name, settings, Path(folder, "tiles"))
        uniform = _run(name, settings | {"run.adapt": False}, Path(folder, "uniform"))
        found = {"tiles": _seconds(tiled), "uniform": _seconds(uniform), "error": _error(tiled, uniform)}
        return found | {"stated": tiled.summary["estimated_error"], "share": tiled.summary["adapt"]["cell_share"]}


def on_ranks(name: str, settings: dict[str, Any]) -> dict[str, float]:
    """Seconds, and the busiest rank's work over the mean, summed over all stages."""
    work = np.zeros(2)
    take = Leaves.take

    def counted(leaves: Leaves, *arguments: Any) -> float:
        if "busiest" not in vars(leaves):
            vars(leaves)["busiest"] = max(WORLD.allgather(leaves.work)), WORLD.allreduce(leaves.work) / WORLD.size
        work[:] += vars(leaves)["busiest"]
        return take(leaves, *arguments)

    Leaves.take = counted  # type: ignore[assignment]
    with tempfile.TemporaryDirectory() as folder:
        result = _run(name, settings, Path(WORLD.bcast(folder), "tiles"))
        seconds = _seconds(result)
        WORLD.Barrier()
    return {"seconds": seconds, "imbalance": work[0] / work[1]}


def _radial_dam_break(cells: int = 20_000) -> Callable[[Array], Array]:
    """The depth at t = 1 by the radius, from the equations with radial symmetry on a fine line."""
    h = 2.5 / cells
    r = (np.arange(cells) + 0.5) * h
    q = np.array([np.where(r < 0.5, 2.0, 1.0), 0 * r])
    steps = cells * 3 // 2

    def rate(q: Array) -> Array:
        wide = np.hstack([q[:, 1::-1] * [[1], [-1]], q, q[:, -2:]])
        behind, ahead = np.diff(wide)[:, :-1], np.diff(wide)[:, 1:]
        slopes = np.maximum(np.minimum(behind, ahead), np.minimum(np.maximum(behind, ahead), 0))
        sides = (wide[:, 1:-1] + slopes / 2)[:, :-1], (wide[:, 1:-1] - slopes / 2)[:, 1:]
        fluxes = sum(np.array([m, m * m / d + d * d / 2]) for d, m in sides)
        speed = np.maximum(*(np.abs(m / d) + np.sqrt(d) for d, m in sides))
        change: Array = -np.diff(fluxes - speed * (sides[1] - sides[0])) / (2 * h) - q * (q[1] / (q[0] * r))
        return change

    for _ in range(steps):
        q = (q + (stage := q + rate(q) / steps) + rate(stage) / steps) / 2
    return lambda radius: np.interp(radius, r, q[0])


def _by_pyclaw(radius: Array) -> tuple[float, Array]:
    """With Roe's solver and the MC limiter, split by dimension, which is its fastest form."""
    from clawpack import pyclaw, riemann

    solver = pyclaw.ClawSolver2D(riemann.shallow_roe_with_efix_2D)
    solver.limiters = pyclaw.limiters.tvd.MC
    solver.dimensional_split = True
    solver.all_bcs = pyclaw.BC.wall
    solution = pyclaw.Solution(3, pyclaw.Domain([-2.5, -2.5], [2.5, 2.5], radius.shape))
    solution.state.problem_data["grav"] = 1.0
    solution.state.q[:] = 0.0
    solution.state.q[0] = np.where(radius < 0.5, 2.0, 1.0)
    solver.dt_initial = 2.5 / len(radius)
    solver.setup(solution)
    solver.dt = solver.dt_initial
    began = perf_counter()
    solver.evolve_to_time(solution, 1.0)
    return perf_counter() - began, solution.state.q[0]


def _by_devito(radius: Array) -> tuple[float, Array]:
    """Our problem's scheme in single precision, by Heun's method at its largest stable step. No wave reaches a wall."""
    from devito import Abs, Eq, Function, Grid, Max, Min, Operator, configuration, sqrt

    configuration["log-level"] = "ERROR"
    cells = len(radius)
    grid = Grid(shape=radius.shape, dtype=np.float32)
    state, stage, *fluxes = ([Function(name=f"{n}{v}", grid=grid, space_order=2) for v in range(3)] for n in "qsfg")
    steps = math.ceil(0.7 * cells)
    courant = cells / 5 / steps

    def moved(function: Any, axis: int, cells: int) -> Any:
        along = grid.dimensions[axis]
        return function.subs(along, along + cells * along.spacing)

    def at_face(function: Any, axis: int, side: int) -> Any:
        before, own, after = (moved(function, axis, side + n) for n in (-1, 0, 1))
        return own + (0.5 - side) * Max(Min(own - before, after - own), Min(Max(own - before, after - own), 0))

    def euler_step(q: list[Any], out: list[Any], pull: float) -> list[Any]:
        equations = []
        for axis, flux in enumerate(fluxes):
            sides = [[at_face(each, axis, side) for each in q] for side in (0, 1)]
            speed = Max(*(Abs(each[1 + axis] / each[0]) + sqrt(each[0]) for each in sides))
            for v in range(3):
                mean = sum(s[v] * s[1 + axis] / s[0] + int(v == 1 + axis) * s[0] * s[0] / 2 for s in sides)
                equations.append(Eq(flux[v], (mean + speed * (sides[0][v] - sides[1][v])) / 2))
        for v in range(3):
            outflow = sum(flux[v] - moved(flux[v], axis, -1) for axis, flux in enumerate(fluxes))
            equations.append(Eq(out[v], pull * state[v] + (1 - pull) * (q[v] - courant * outflow)))
        return equations

    for depth in (state[0], stage[0]):
        depth.data_with_halo[:] = 1.0
    fluxes[0][1].data_with_halo[:] = fluxes[1][2].data_with_halo[:] = 0.5
    operator = Operator(euler_step(state, stage, 0.0) + euler_step(stage, state, 0.5))
    operator.apply()
    state[0].data[:] = np.where(radius < 0.5, 2.0, 1.0)
    arguments = operator.arguments()
    values = [arguments[parameter.name] for parameter in operator.parameters]
    began = perf_counter()
    for _ in range(steps):
        operator.cfunction(*values)
    return perf_counter() - began, np.array(state[0].data)


def _by_us(radius: Array, estimates: bool) -> tuple[float, Array]:
    settings = {"run.grid": radius.shape, "run.tolerance": 1e-2, "output.estimate_error": estimates}
    with tempfile.TemporaryDirectory() as folder:
        result = _run("DamBreak", settings, Path(folder))
        return _seconds(result), result.field("depth", -1)


def dam_break(sides: list[int]) -> dict[str, list[list[float]]]:
    """By solver that is installed: for each grid the seconds, and the mean error of the depth against the equations."""
    exact = _radial_dam_break(5 * max(sides))
    solvers: dict[str, Callable[[Array], tuple[float, Array]]] = {
        "ours": lambda radius: _by_us(radius, True),
        "ours, unverified": lambda radius: _by_us(radius, False),
        "PyClaw": _by_pyclaw,
        "Devito": _by_devito,
    }
    found: dict[str, list[list[float]]] = {}
    for side in sides:
        x = (np.arange(side) + 0.5) * 5 / side - 2.5
        radius = np.hypot(x, x[:, None])
        for name, solve in solvers.items():
            if name == "PyClaw" and side == max(sides):  # it has passed the others' errors by then
                continue
            try:
                seconds, depth = solve(radius)
            except ImportError:
                continue
            found.setdefault(name, []).append([seconds, float(np.abs(depth - exact(radius)).mean())])
    return found
