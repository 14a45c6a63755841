"""Choose z, the length of the next refresh cycle, so that the steps between refreshes keep to an error budget.

Each such step is taken to lose what the cycle's refresh finds wrong. At step k it may lose the share
1 / (k + `_HORIZON`) of the budget that is left. So the budget is never overdrawn, and the run's end need not be known.
"""

from dataclasses import dataclass

from ..core.checkpoint import Keys

#: The steps over which the budget is spread at first. A flow has the most time to amplify its early errors.
_HORIZON = 10_000
#: Nothing looks at the unsampled rows between refreshes, and longer cycles would save little more.
LONGEST = 8
#: A step more raises the loss severalfold, so a refresh is *calm* only below this share of the allowed loss.
_CALM_SHARE = 0.25
#: A cycle grows by a step after so many calm ones in a row. Its effect shows only after a whole window.
_CALM_REFRESHES = 4
#: A cycle that loses this share of the whole budget has missed an event, and must not stand.
_SURPRISE = 0.1


@dataclass
class CycleControl:
    KEYS = Keys(budget="budget", length="length", spent="spent", calm_refreshes="calm_refreshes")

    budget: float
    length: int = 1
    spent: float = 0.0
    calm_refreshes: int = 0

    def after_refresh(self, step: int, error: float) -> bool:
        """Take in the relative error that a cycle's last step shows. Returns whether the cycle may stand."""
        loss = (self.length - 1) * error
        if not loss <= _SURPRISE * self.budget:
            self.begin_again()
            return False
        self.spent += loss
        allowed = (self.budget - self.spent) / (step + _HORIZON)
        self.calm_refreshes = self.calm_refreshes + 1 if error < _CALM_SHARE * allowed else 0
        if error > allowed:
            self.length = max(self.length // 2, 1)
        elif self.calm_refreshes == _CALM_REFRESHES:
            self.length = min(self.length + 1, LONGEST)
            self.calm_refreshes = 0
        return True

    def begin_again(self) -> None:
        """For a new basis."""
        self.length = 1
        self.calm_refreshes = 0
