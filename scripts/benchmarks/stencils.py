"""Heun's steps on a cheap stencil, beside the code that Devito generates for them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from parallel_adeim.integrate.explicit import ExplicitStepper

from .harness import advance, interleaved, stepping, warmed


def _devito_steps(stepper: Any, steps: int) -> Iterator[tuple[str, Callable[[], Any], Callable[[], Any]]]:
    """For several forms of the scheme: a name, what takes the steps, and what returns the scaled state.

    Blocking both loops is slower. Devito makes no periodic copies, so its state is right only away from the edges.
    """
    from devito import Eq, Function, Grid, Operator, TimeFunction, configuration

    configuration["log-level"] = "ERROR"
    configuration["autopadding"] = np.float64
    model = stepper.model
    dt = stepper.dt
    problem = stepper.model.problem
    shape = model.geometry.shape
    spacing = model.geometry.spacing[1::-1]
    grid = Grid(shape, extent=tuple(spacing * (np.array(shape) - 1)), dtype=np.float64)
    start = stepper.state().reshape(*shape, 2) * model.scales

    def euler(a: Any, b: Any) -> tuple[Any, Any]:
        return (
            a + dt * (problem.substrate_diffusivity * a.laplace - a * b * b + problem.feed * (1 - a)),
            b + dt * (problem.catalyst_diffusivity * b.laplace + a * b * b - (problem.feed + problem.kill) * b),
        )

    forms = {"in place": 0, "two time levels": 1}
    for name, levels in forms.items():
        now = [TimeFunction(name=field, grid=grid, space_order=2, time_order=levels) for field in "ab"]
        stage = [Function(name=field, grid=grid, space_order=2) for field in "uv"]
        equations = [Eq(field, value) for field, value in zip(stage, euler(*now), strict=True)]
        for field, value, values in zip(now, euler(*stage), np.moveaxis(start, -1, 0), strict=True):
            equations.append(Eq(field.forward if levels else field, (field + value) / 2))
            field.data[0] = values
        operator = Operator(equations, subs=grid.spacing_map)
        # Through `apply`, each call would spend milliseconds on its arguments.
        given = operator.arguments(time_m=0, time_M=steps - 1)
        arguments = [given[parameter.name] for parameter in operator.parameters]

        def advance(call: Any = operator.cfunction, arguments: Any = arguments, _alive: Any = (given, stage)) -> None:
            call(*arguments)

        def state(now: Any = now) -> Any:
            return np.stack([field.data[0] for field in now], axis=-1) / model.scales

        yield name, advance, state


def heun_steps(name: str, cells: int, rounds: int) -> dict[str, Any]:
    """Seconds for a step, and how far Devito's forms are from ours after the same steps.

    "watched" is the mean of the steps of `--method explicit` from the 512th on, with its checks of error and stability.
    """
    stepper = warmed({"problem.name": name, "run.grid": (cells, cells), "run.method": "explicit"})
    steps = 10
    try:
        forms = list(_devito_steps(stepper, steps))
    except ImportError:
        forms = []
    before = stepper.state().reshape(cells, cells, 2).copy()
    inner = (slice(2 * steps, -2 * steps),) * 2
    advance(stepper, steps)
    after = stepper.state().reshape(before.shape)[inner]
    difference = 0.0
    for _, run, state in forms:
        run()
        difference = max(difference, np.abs(state()[inner] - after).max() / np.abs(after - before[inner]).max())
    plain = ExplicitStepper(stepper.model, stepper.dt)
    plain.start(stepper.state())
    advance(stepper, 512 - stepper.step)
    stepper.phases.seconds.clear()
    tasks = {"ours": stepping(plain, steps), "watched": stepping(stepper, steps)}
    seconds = interleaved(tasks | {title: (run, steps) for title, run, _ in forms}, rounds, shuffled=True)
    seconds["watched"] = stepper.phases.seconds["full model"] / (rounds * steps)
    return {"seconds": seconds, "difference": float(difference)}
