"""When a step's error is checked. A check may cost two more steps, so checks grow rarer while all is well."""

import math
from typing import Any

from ...core.checkpoint import Keys

#: The gap's growth after each good check: four such checks reach the longest.
_GAP_GROWTH = 4
#: A second derivative that has grown by this factor is a new event or an instability. Either calls for a check.
_SUDDEN = 2
_KEYS = Keys(unchecked="unchecked", gap="_gap", second_derivative="_second_derivative")


class CheckSchedule:
    def __init__(self) -> None:
        #: The steps that have stood since the last check.
        self.unchecked = 0
        self._gap = 1
        #: About ‖d²q/dt²‖ at the last check.
        self._second_derivative = math.inf

    @property
    def is_due(self) -> bool:
        """Whether the next step is to be checked."""
        return self.unchecked + 1 >= self._gap

    @property
    def most_second_derivative(self) -> float:
        """A step with a larger one is checked even if that is not due."""
        return _SUDDEN * self._second_derivative

    def skips(self, second_derivative: float) -> bool:
        """Whether a step stands without a check. If so, it is counted."""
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
        return _KEYS.saved(self)

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
