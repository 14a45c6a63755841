"""``--method explicit``: Heun's method."""

import math
from collections.abc import Callable

from ...adeim.rules import Hooks
from ...core.timing import Phases
from ...grid.model import GridModel
from ...integrate.subdivided import SubdividedStepper
from ...problems.base import Problem
from ..footprint import Footprint, of_stable_step, planar_size
from .base import Method


class Explicit(Method):
    name = "explicit"

    def default_step(self, stable_step: Callable[[], float]) -> float | None:
        limit = stable_step()
        return limit if limit < math.inf else None

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> SubdividedStepper:
        return SubdividedStepper(model, self.settings.run, phases, self.settings.output.estimate_error)

    def footprint(self, problem: Problem, rows: int) -> Footprint:
        """Three vectors for its stages, and the origin. A check takes one more of those, and four plain ones."""
        size = planar_size(self.settings, problem) or 1.0
        return Footprint(3 * size + 1, size + 4) + of_stable_step(problem)
