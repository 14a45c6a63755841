"""Steppers to measure, and interleaved timing."""

import random
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from parallel_adeim.adeim.rules import NO_HOOKS, Hooks
from parallel_adeim.adeim.stepper import AdeimStepper
from parallel_adeim.core.arrays import Array
from parallel_adeim.core.errors import StepError
from parallel_adeim.core.timing import Phases
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.explicit import ExplicitStepper
from parallel_adeim.integrate.spectrum import stable_step
from parallel_adeim.simulation.methods import method_of
from parallel_adeim.simulation.prepare import choose_problem
from parallel_adeim.simulation.resolve import set_clock

WORLD = MPI.COMM_WORLD


def advance(stepper: Any, steps: int) -> None:
    end = stepper.step + steps
    while stepper.step < end:
        stepper.advance(end)


def started(given: dict[str, Any], state: Array | None = None, comm: Any = WORLD, hooks: Hooks = NO_HOOKS) -> Any:
    """A stepper at step 0, by default ADEIM's."""
    usual = {"run.method": "adeim", "run.subdivide": False, "output.estimate_error": False}
    problem, settings = choose_problem(usual | given, None, comm)
    model = GridModel(problem, settings.run.grid, comm)
    set_clock(settings, problem, lambda: stable_step(model))
    stepper = method_of(settings).stepper(model, Phases(), hooks)
    stepper.start(model.initial_state() if state is None else state)
    return stepper


def warmed(given: dict[str, Any], state: Array | None = None, comm: Any = WORLD, hooks: Hooks = NO_HOOKS) -> Any:
    """A stepper past its start-up and its first cycles, just after a refresh."""
    stepper = started(given, state, comm, hooks)
    cycle = stepper.settings.refresh_every if isinstance(stepper, AdeimStepper) else 4
    advance(stepper, (stepper.startup_steps // cycle + 3) * cycle)
    stepper.phases.seconds.clear()
    return stepper


def developed(given: dict[str, Any], time: float, comm: Any = WORLD) -> Array:
    """The state at a time, by the explicit method."""
    stepper = warmed(given | {"run.method": "explicit"}, comm=comm)
    advance(stepper, round(time / stepper.dt) - stepper.step)
    return stepper.state()


def largest_stable_step(given: dict[str, Any], time: float) -> float:
    """The largest step with which the explicit method reaches `time`, by bisection to 2%."""
    model = warmed(given | {"run.method": "explicit"}).model
    low = stable_step(model)
    high = 1.6 * stable_step(model)
    for _ in range(5):
        stepper = ExplicitStepper(model, (low + high) / 2)
        stepper.start(model.initial_state())
        try:
            advance(stepper, round(time / stepper.dt))
            low = stepper.dt
        except StepError:
            high = stepper.dt
    return low


def stepping_seconds(summary: dict[str, Any]) -> float:
    """A full or a tolerance run's time without its set-up, output and error estimate."""
    return float(summary["seconds_by_phase"].get("full model", 0))


def interleaved(
    tasks: dict[str, tuple[Callable[[], Any], int]], rounds: int, shuffled: bool = False
) -> dict[str, float]:
    """Median seconds for each of (task, the units of work in it), over rounds that run every task once.

    What ran before a task can change its time by a twentieth, so close races are `shuffled`.
    """
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for number in range(rounds):
        for name in random.Random(number).sample(list(tasks), len(tasks)) if shuffled else tasks:
            task, units = tasks[name]
            WORLD.Barrier()
            start = perf_counter()
            task()
            times[name].append(WORLD.allreduce(perf_counter() - start, MPI.MAX) / units)
    return {name: float(np.median(values)) for name, values in times.items()}


def stepping(stepper: Any, steps: int) -> tuple[Callable[[], None], int]:
    return lambda: advance(stepper, steps), steps


def repeated(task: Callable[[], Any], count: int) -> tuple[Callable[[], Any], int]:
    def run() -> None:
        for _ in range(count):
            task()

    return run, count
