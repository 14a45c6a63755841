"""Explicit Runge–Kutta schemes that preserve strong stability (SSP): convex combinations of forward Euler steps.

A formula's `step` writes into `out`, which may be `state`. It returns this rank's squared distance from the last
stage, a first-order result at the same time, or NaN after a failure. For each evaluation of f, Heun's method advances
by half of forward Euler's stable step, the fourth-order scheme by 0.6 of it, and the second-order scheme of s stages by
(s − 1)/s.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from ...core.arrays import Array, parts
from ...model.stages import EulerStage, Stages
from ..costs import evaluation_cost
from ..spectrum import largest_stable
from .base import Scheme, Step, two_parts
from .workspace import Workspace


@dataclass(frozen=True)
class SecondOrderSsp:
    """s Euler steps of h / (s − 1), averaged with the start. It needs two `work` vectors, or for s = 2 one."""

    stages: int
    order = 2

    @property
    def euler_steps(self) -> int:
        """How many times a stage fits into the step."""
        return self.stages - 1

    def step(self, stages: Stages, state: Array, t: float, h: float, work: Sequence[Array], out: Array) -> float:
        euler = h / self.euler_steps
        path = []
        current = state
        for stage in range(self.euler_steps):
            path.append(EulerStage(current, t + stage * euler, work[stage % 2], euler))
            current = work[stage % 2]
        return stages.take([*path, EulerStage(current, t + h, out, h / self.stages, state, 1 / self.stages)])

    def growth(self, z: Array) -> Array:
        """The stability function, where z is an eigenvalue times one stage's step."""
        return (1 + (self.stages - 1) * (1 + z) ** self.stages) / self.stages


class FourthOrderSsp:
    """Ketcheson's scheme of ten stages. It needs three `work` vectors."""

    stages = 10
    order = 4
    euler_steps = 6

    def step(self, stages: Stages, state: Array, t: float, h: float, work: Sequence[Array], out: Array) -> float:
        a, b, middle = work
        euler = h / 6

        def euler_steps(start: Array, first: int) -> list[EulerStage]:
            path = (start, a, b, a, b)
            return [EulerStage(path[n], t + (first + n) * euler, path[n + 1], euler) for n in range(4)]

        fifth = EulerStage(b, t + 4 * euler, middle, h / 15, state, 0.6)
        check = stages.take([*euler_steps(state, 0), fifth]) + stages.take(euler_steps(middle, 2))
        stages.extend(middle, state, 1.25, a)
        return 0 * check + stages.take([EulerStage(b, t + h, out, h / 10, middle, 0.4)])

    def growth(self, z: Array) -> Array:
        """The stability function, where z is an eigenvalue times the whole step."""
        five = (1 + z / 6) ** 5
        return 0.04 + 0.72 * five + 0.24 * five**2


HEUN = SecondOrderSsp(2)
FOURTH_ORDER = FourthOrderSsp()


class _SspScheme(Scheme):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._layouts = workspace.layouts
        self._evaluation = evaluation_cost(workspace.model)

    @abstractmethod
    def _formula(self, h: float) -> SecondOrderSsp | FourthOrderSsp: ...

    def limit_by_euler(self, stable_euler_step: float) -> float:
        return self.euler_steps * stable_euler_step

    def cost(self, h: float) -> float:
        return self._formula(h).stages * self._evaluation * self._layouts.precision.stage_cost

    def attempt(self, state: Array, step: Step, out: Array) -> float:
        formula = self._formula(step.h)
        change = self._layouts.cheapest(formula, state, step.t, step.h, out)
        return math.sqrt(change) * formula.euler_steps / (step.h * step.h)

    def redo(self, state: Array, step: Step, new: Array, out: Array) -> None:
        """With as many stages in each part, and in double precision, so that the error includes the rounding."""
        formula = self._formula(step.h)
        first, second = two_parts(step)
        self._layouts.in_double(formula, state, first.t, first.h, out)
        self._layouts.in_double(formula, out, second.t, second.h, out)
        self.workspace.work.spent += 2 * self.cost(step.h)

    def after_check(self, state: Array, step: Step, new: Array, spare: Array, stands: bool) -> None:
        if stands:
            self._layouts.compare_precisions(self._formula(step.h), state, step.t, step.h, new, spare)
        else:
            self._layouts.precision.distrust()


class FourthOrder(_SspScheme):
    """For steps that accuracy limits, and for a spectrum near the imaginary axis."""

    key = "fourth_order"
    order = FOURTH_ORDER.order
    euler_steps = FOURTH_ORDER.euler_steps

    def _formula(self, h: float) -> FourthOrderSsp:
        return FOURTH_ORDER

    def growth(self, z: Array) -> Array:
        return FOURTH_ORDER.growth(z)


class SecondOrder(_SspScheme):
    """With as many stages as the step needs: for steps that stability alone limits."""

    key = "second_order"
    order = SecondOrderSsp.order
    #: With so many the scheme has 97.5% of all that it can gain.
    euler_steps = 39
    #: Its steps may have few stages, beside which the rest of a check is dear.
    longest_check_gap = 128
    needs_trial = False

    @property
    def error_power(self) -> int:
        """The stages stay as long as they are."""
        return 1

    def _formula(self, h: float) -> SecondOrderSsp:
        return SecondOrderSsp(parts(h, self.stable_step / self.euler_steps) + 1)

    def growth(self, z: Array) -> Array:
        """With the most stages, where z is an eigenvalue times one of them."""
        return SecondOrderSsp(self.euler_steps + 1).growth(z)

    def stability_limit(self, eigenvalues: Array) -> float:
        return self.euler_steps * largest_stable(eigenvalues, self.growth)
