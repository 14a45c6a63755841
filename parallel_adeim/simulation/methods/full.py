"""``--method full``: the implicit full model at a fixed step."""

from ...adeim.rules import Hooks
from ...core.timing import Phases
from ...grid.model import GridModel
from ...integrate.implicit import ImplicitStepper
from .base import Method


class Full(Method):
    name = "full"
    takes_implicit_steps = True

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> ImplicitStepper:
        return ImplicitStepper(model, self.settings.run.dt, self.settings.solver, phases)
