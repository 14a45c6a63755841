"""``--tolerance``, the default: the full model under error control."""

from ...adeim.rules import Hooks
from ...core.timing import Phases
from ...grid.model import GridModel
from ...integrate.tolerance import ToleranceStepper
from ...problems.base import Problem
from ..footprint import Footprint, of_integrator
from .base import Method, Rule

#: Below this the steps' round-off adds up to more than the tolerance.
_FINEST = 1e-8


class Tolerance(Method):
    name = "tolerance"
    may_drift = True
    estimates_itself = True
    needs_scales = False

    @property
    def title(self) -> str:
        return f"tolerance {self.settings.run.tolerance:g}"

    def rules(self, rows: int) -> list[Rule]:
        run = self.settings.run
        return [
            (
                not _FINEST <= (run.tolerance or 0) < 1,
                f"The tolerance ({run.tolerance:g}) must lie between 1e-8 and 1.",
            ),
            (run.preset == "paper", "--tolerance and --preset paper exclude each other."),
        ]

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> ToleranceStepper:
        return ToleranceStepper(model, self.settings, phases)

    def footprint(self, problem: Problem, rows: int) -> Footprint:
        return of_integrator(self.settings, problem, self.settings.solver.single_precision)
