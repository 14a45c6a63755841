"""``--method explicit``: Heun's method."""

import math
from collections.abc import Callable

from ...adeim.own_rules import Hooks
from ...core.timing import Phases
from ...grid.model import GridModel
from ...integrate.subdivided import SubdividedStepper
from .base import Method


class Explicit(Method):
    name = "explicit"
    takes_explicit_stages = True

    def default_step(self, stable_step: Callable[[], float]) -> float | None:
        limit = stable_step()
        return limit if limit < math.inf else None

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> SubdividedStepper:
        return SubdividedStepper(model, self.settings.run, phases)
