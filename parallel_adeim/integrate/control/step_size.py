"""The step size controller: when a step is checked, whether it is accepted, and how long the next may be."""

import math
from typing import Any, NamedTuple

from ...core.arrays import SLACK, TINY
from ...core.checkpoint import Keys
from ...core.errors import StepError
from ..schemes.base import Scheme
from .local_error import ErrorBudget

#: The gap's growth after each good check: four such checks reach the longest.
_GAP_GROWTH = 4
#: A second derivative that has grown by this factor is a new event or an instability. Either calls for a check.
_SUDDEN = 2
_CHECKS_KEYS = Keys(unchecked="unchecked", gap="_gap", second_derivative="_second_derivative")
#: The usual guards of a step controller: aim a little low, so that few steps are redone,
_AIM = 0.85
#: and shrink by at most this on the word of one check, or after a failure.
_MOST_SHRINK = 0.2
#: A step may err by so many times its allowance, since redoing it costs more than the next steps need to make up.
LENIENCY = 2
#: A step this far below the accurate one was cut short by a frame, and says little about longer ones.
_CUT_SHORT = 2
#: Below this share of the time, a step's stages cannot be told apart.
_SHORTEST = 1e-13
#: At the start, the time counts as this share of the run.
_EARLIEST = 1e-20
#: At any tolerance the shortest step may err by this much. With more, the solution blows up.
_JUMP_ERROR = 1e-6
#: A step *stalls* if accuracy holds it below this share of the run,
_STALL = 1e-6
#: and this share of dt.
_STALL_OF_TICK = 1e-3
#: So many stalled steps in a row are no passing event.
_MOST_STALLS = 20_000
#: A refinement lowers the allowance of an implicit solve by at most this factor, above which round-off stays out.
_MOST_REFINED = 1e-3
_KEYS = Keys(
    accurate="accurate", error_rate="error_rate", last_step="last_step", stalls="_stalls", retraced="_retraced"
)


class CheckSchedule:
    def __init__(self) -> None:
        #: The steps that were accepted since the last check.
        self.unchecked = 0
        self._gap = 1
        #: About ‖d²q/dt²‖ at the last check.
        self._second_derivative = math.inf

    @property
    def is_due(self) -> bool:
        """Whether the next step is to be checked."""
        return self.unchecked + 1 >= self._gap

    @property
    def is_alert(self) -> bool:
        """Whether the gaps have just begun anew."""
        return self._gap == 1

    @property
    def most_second_derivative(self) -> float:
        """A step with a larger one is checked even if that is not due."""
        return _SUDDEN * self._second_derivative

    def skips(self, second_derivative: float) -> bool:
        """Whether a step is accepted without a check. If so, it is counted."""
        if self.is_due or not second_derivative <= self.most_second_derivative:
            return False
        self.unchecked += 1
        return True

    def next_gap(self, longest: int) -> int:
        return min(_GAP_GROWTH * self._gap, longest)

    def note_good_check(self, second_derivative: float, longest_gap: int) -> None:
        self.unchecked = 0
        self._gap = self.next_gap(longest_gap)
        self._second_derivative = second_derivative

    def check_next(self) -> None:
        """Check the next step, and begin the gaps anew."""
        self.unchecked = 0
        self._gap = 1

    def saved(self) -> dict[str, Any]:
        return _CHECKS_KEYS.saved(self)

    def restore(self, saved: dict[str, Any]) -> None:
        _CHECKS_KEYS.restore(self, saved)


def resized(step: float, error: float, allowed: float, power: int, most_growth: float) -> float:
    """The step at which an error that grows with this `power` of it would be a little below `allowed`."""
    factor = allowed / max(error, TINY) if error < math.inf else 0.0
    for _ in range((power - 1).bit_length()):  # unlike a power, a root has the same bits on every rank
        factor = math.sqrt(factor)
    return step * min(max(_AIM * factor, _MOST_SHRINK), most_growth)


class Refinement(NamedTuple):
    """A lower error for a unit of time than the budget's, pursued while steps of this `order` stay `shortest` long."""

    rate: float = math.inf
    shortest: float = 0.0
    order: int = 0


class StepSizeControl:
    def __init__(self, budget: ErrorBudget, tick: float) -> None:
        """`tick` is the run's dt."""
        self._budget = budget
        self._tick = tick
        self.refinement = Refinement()
        #: The longest step of the present scheme that is accurate.
        self.accurate = math.inf
        #: The latest local error for a unit of time, and its integral.
        self.error_rate = 0.0
        self.error = 0.0
        self.last_step = 0.0
        self._stalls = 0
        #: The time up to which steps do not grow.
        self._retraced = 0.0

    def shortest(self, t: float) -> float:
        return _SHORTEST * max(t, _EARLIEST * self._budget.end_time)

    def retrace(self, end: float) -> None:
        """Keep the steps as short as they are now, up to this time."""
        self._retraced = end

    def allowance(self, t: float, h: float) -> float:
        """The relative error that this step should keep to."""
        rate = self._budget.allowed(t, h)
        return h * min(rate, max(self.refinement.rate, _MOST_REFINED * rate))

    def propose(self, scheme: Scheme, t: float, h: float, error: float) -> tuple[float, bool]:
        """The step for the time `t`, after one of length `h` with this error; and whether that one was good enough."""
        rate = error / h
        allowed = self._budget.allowed(t, h)
        step = resized(h, rate, allowed, scheme.error_power, scheme.most_growth)
        is_accepted = rate <= LENIENCY * allowed
        if (finer := self.refinement).rate < allowed:
            # Against a lower order, each of a step's Euler steps counts as a step.
            shortest = finer.shortest * (scheme.euler_steps if scheme.order > finer.order else 1)
            step = min(step, max(resized(h, rate, finer.rate, scheme.error_power, scheme.most_growth), shortest))
            is_accepted &= rate <= LENIENCY * finer.rate or _AIM * h <= shortest
        return step, is_accepted

    def assess(
        self, scheme: Scheme, t: float, h: float, error: float, is_rough: bool = False, ahead: float | None = None
    ) -> bool:
        """Set `accurate` from the error of a step at `t`, for a time `ahead`. Returns whether the step is accepted.

        It `is_rough` if a source jumps within it.
        """
        proposed, is_accepted = self.propose(scheme, ahead or t, h, error)
        if h <= self.shortest(t) * (1 + SLACK):  # over a jump, and no step could do better
            is_accepted = error < (math.inf if is_rough else max(self._budget.tolerance, _JUMP_ERROR))
        was_cut_short = proposed > _CUT_SHORT * h and self.accurate < math.inf
        proposed = max(proposed, self.accurate) if was_cut_short else proposed
        self.accurate = min(proposed, self.accurate) if t < self._retraced else proposed
        if is_accepted:
            self.error_rate = error / h
        return is_accepted

    def note_step(self, h: float) -> None:
        """Call for each step that is accepted, checked or not."""
        self.error += self.error_rate * h
        self.last_step = h

    def refuse_stall(self, stable_step: float) -> None:
        """Call after every attempt."""
        stall = min(stable_step, _STALL * self._budget.end_time, _STALL_OF_TICK * self._tick)
        self._stalls = self._stalls + 1 if self.accurate <= stall else 0
        if self._stalls > _MOST_STALLS:
            raise StepError(
                f"the time step has shrunk to {self.accurate:.1e} and stays there: the right-hand side keeps "
                "jumping, or dt is far above the solution's time scale"
            )

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self)

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
