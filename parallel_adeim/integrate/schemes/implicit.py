"""The implicit schemes of error control. They estimate their own error, and only growing modes limit their steps."""

import math
from typing import ClassVar

import numpy as np

from ...core.arrays import Array
from ...core.errors import StepError
from ..control.step_size import LENIENCY
from ..solvers.chord import Allowance
from ..solvers.dirk import Tableau
from .base import Scheme, Step
from .fixed_step import STAGE

#: The share of a step's allowance that solving its stages may take. Less only adds iterations.
_SOLVING = 0.2
#: A trial is broken off at this multiple of its expected cost. One that converges badly could outcost the whole run.
_TRIAL_AT_MOST = 6
#: The power of e by which a mode may grow in a step. Far beyond it, an implicit step would damp that mode.
_MOST_GROWTH = 1.0
#: The chord method's contraction grows with the step, and beyond this a longer step no longer pays.
_AIMED_CONTRACTION = 0.3
#: Steps may still grow by this factor, since the contraction may have another cause.
_LEAST_GROWTH = 1.05

_OUTER = (1 - STAGE) / 2
#: TR-BDF2, with the third-order weights of Hosea and Shampine (1996).
_TR_BDF2 = Tableau(STAGE, [[STAGE], [_OUTER, _OUTER]], [(1 - _OUTER) / 3, (3 * _OUTER + 1) / 3, STAGE / 3])
#: The implicit half of ARK4(3)6L[2]SA, by Kennedy and Carpenter (2003). Its two results are so close that at long
#: steps both err by several times their distance.
_ARK4 = Tableau(
    1 / 4,
    [
        [1 / 4],
        [8611 / 62500, -1743 / 31250],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
        [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
    ],
    [
        *(4586570599 / 29645900160, 0, 178811875 / 945068544),
        *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
    ],
    caution=6,
)


class _ImplicitScheme(Scheme):
    tableau: ClassVar[Tableau]
    longest_check_gap = 1
    #: No limit of stability stands in its way, and a stiff run may have only thirty steps.
    most_growth = 10.0
    has_matrix = True

    @property
    def kind(self) -> str:
        return "implicit"

    def growth(self, z: Array) -> Array:
        return self.tableau.growth(z)

    def stability_limit(self, eigenvalues: Array) -> float:
        return math.inf

    def limit_by_euler(self, stable_euler_step: float) -> float:
        return math.inf

    def has_room(self, state: Array, t: float) -> bool:
        return self.workspace.dirk.has_room(state, t)

    def cost(self, h: float) -> float:
        return self.tableau.implicit_stages * self.workspace.dirk.stage_cost

    def attempt(self, state: Array, step: Step, out: Array) -> float:
        most_cost = _TRIAL_AT_MOST * self.cost(step.h) if step.is_trial else math.inf
        local = self.workspace.local_error
        local.measure.follow(state)
        allowed = Allowance(_SOLVING * step.allowed, local.sizes(), local.round_off)
        try:
            new, self._error = self.workspace.dirk.step(self.tableau, state, step.t, step.h, allowed, most_cost)
        except StepError:
            return math.inf
        np.copyto(out, new)
        growth = self.workspace.dirk.growth
        self.stable_step = _MOST_GROWTH * step.h / growth if growth else self.most_growth * self.stable_step
        if contraction := self.workspace.dirk.fresh_contraction:
            self.stable_step = min(self.stable_step, step.h * max(_AIMED_CONTRACTION / contraction, _LEAST_GROWTH))
        return 0.0 if growth <= LENIENCY * _MOST_GROWTH else math.nan

    def redo(self, state: Array, step: Step, new: Array, out: Array) -> None:
        np.add(new, self._error, out=out)

    def damp(self, change: Array) -> Array:
        return self.workspace.dirk.damp(change)

    def write_slopes(self, old_slope: Array, new_slope: Array) -> bool:
        """From the stages, since f would multiply the states' errors by the stiffness."""
        self.workspace.dirk.combine(self.tableau.slopes, old_slope, new_slope)
        return True


class ImplicitFourthOrder(_ImplicitScheme):
    """For stiff problems."""

    key = "implicit_fourth_order"
    order = 4
    tableau = _ARK4


class ImplicitSecondOrder(_ImplicitScheme):
    """The cheaper of the two where output, and not accuracy, limits the step."""

    key = "implicit_second_order"
    order = 2
    tableau = _TR_BDF2
