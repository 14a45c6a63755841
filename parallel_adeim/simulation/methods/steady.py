"""``--steady``: the state at which f is zero."""

from collections.abc import Callable
from pathlib import Path

from ...adeim.rules import Hooks
from ...core.timing import Phases
from ...grid.model import GridModel
from ...integrate.equilibrium import VECTORS
from ...integrate.solvers.memory import chord_bytes
from ...integrate.steady import SteadyStepper
from ...problems.base import Problem
from ..footprint import Footprint, of_integrator
from .base import Method, Rule


class Steady(Method):
    name = "steady"
    may_drift = True
    estimates_itself = True

    def rules(self, rows: int) -> list[Rule]:
        run = self.settings.run
        output = self.settings.output
        needless = {
            "--preset paper": run.preset == "paper",
            "--dt": run.dt is not None,
            "--steps": run.steps is not None,
            "--save-every": output.save_every is not None,
            "--track-error": output.track_error,
        }
        rules = [(is_given, f"--steady takes no time steps; leave out {flag}.") for flag, is_given in needless.items()]
        return [*rules, (not (run.tolerance or 0) < 1, f"The tolerance ({run.tolerance}) must be below 1.")]

    def complete(self, problem: Problem, stable_step: Callable[[], float]) -> None:
        run = self.settings.run
        run.dt = run.end_time
        run.steps = self.settings.output.save_every = self.settings.output.probe_every = 1

    def check(self, model: GridModel, folder: Path, hooks: Hooks) -> None:
        model.memory.require(chord_bytes(model, model.initial_state(), 0.0), model.comm)

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> SteadyStepper:
        return SteadyStepper(model, self.settings, self.tick(model), phases)

    def footprint(self, problem: Problem, rows: int) -> Footprint:
        return Footprint(VECTORS + 2) + of_integrator(self.settings, problem, self.settings.solver.single_precision)
