"""Whether explicit stages may be taken in single precision."""

import math
from typing import Any

from ...core.checkpoint import Keys
from ..budget import ErrorBudget
from ..costs import Work

#: The share of a step's allowance that rounding may take, as if it all added up.
_ROUNDING_SHARE = 0.2
#: No step in single precision errs by less, with the discount for damping.
#: Where the budget has no room for that, its kernels are not even compiled.
_LEAST_ROUNDING = 3e-9
_KEYS = Keys(rounding="_rounding", due="_due", is_single="is_single", single_steps="single_steps", cost="stage_cost")


class PrecisionControl:
    """Single precision is allowed while the rounding that was last measured fits into the budget."""

    def __init__(self, budget: ErrorBudget, work: Work) -> None:
        self._budget = budget
        self._work = work
        self.reset()

    def reset(self) -> None:
        #: The relative error that single precision gave a step at the last comparison, and the work at the next.
        self._rounding = math.inf
        self._due = 0.0
        #: Whether the latest step was in single precision, and how many were.
        self.is_single = False
        self.single_steps = 0
        #: What a stage of the latest step cost, over an evaluation on states.
        self.stage_cost = 1.0

    def _fits(self, rounding: float, t: float, h: float) -> bool:
        return self._budget.may_round and rounding <= _ROUNDING_SHARE * self._budget.rate(t) * h

    def allows(self, t: float, h: float) -> bool:
        return self._fits(self._rounding, t, h)

    def wants_comparison(self, t: float, h: float) -> bool:
        return self._work.spent >= self._due and self._fits(_LEAST_ROUNDING, t, h)

    def note_comparison(self, rounding: float, cost: float) -> None:
        self._rounding = rounding
        self._due = self._work.next_due(cost)

    def distrust(self) -> None:
        """After a step that does not stand: if it was rounded, return to double precision until the next comparison."""
        if self.is_single:
            self.is_single = False
            self.single_steps -= 1
            self._rounding = math.inf
            self._due = 0.0

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self)

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
