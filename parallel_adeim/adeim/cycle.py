"""The error budget of a run: how long its refresh cycles are, and whether one may stand.

Step k may lose the share 1 / (k + `_HORIZON`) of the budget that is left. So the run's end need not be known.
"""

from dataclasses import dataclass

from ..core.checkpoint import Keys

#: The steps over which the budget is spread at first. A flow has the most time to amplify its early errors.
_HORIZON = 4000
#: Nothing looks at the unsampled rows between refreshes, and longer cycles would save little more.
LONGEST = 8
#: A step more raises the loss severalfold, so a refresh is *calm* only below this share of the allowed loss.
_CALM_SHARE = 0.25
#: A cycle grows by a step after so many calm ones in a row. Its effect shows only after a whole window.
_CALM_REFRESHES = 4
#: A cycle that loses this share of what is left of the budget must not stand.
_MOST_SHARE = 0.1
#: Nor must one of a fixed length that loses so many budgets. Its loss is a bound, and often thirty times its error.
_MOST_IF_FIXED = 30


@dataclass
class CycleControl:
    """Losses are relative errors."""

    KEYS = Keys(length="length", spent="spent", calm_refreshes="calm_refreshes", checked_loss="checked_loss")

    budget: float
    #: The longest cycle, and whether every cycle has that length. One that the user has fixed spends no budget.
    longest: int = LONGEST
    is_fixed: bool = False
    length: int = 1
    spent: float = 0.0
    calm_refreshes: int = 0
    #: That of a step at the latest check of the defect. It stands for all steps until the next.
    checked_loss: float = 0.0

    def allowed(self, step: int) -> float:
        """What this step may lose."""
        return (self.budget - self.spent) / (step + _HORIZON)

    def refresh_after(self, step: int) -> int:
        length = self.longest if self.is_fixed else self.length
        return (step // length + 1) * length

    def loss(self, length: int, sampled_loss: float) -> float:
        """Of a cycle, in which each step between refreshes has lost `sampled_loss`."""
        return (length - 1) * max(sampled_loss, self.checked_loss) + self.checked_loss

    def can_afford(self, loss: float) -> bool:
        return loss <= (_MOST_IF_FIXED * self.budget if self.is_fixed else _MOST_SHARE * (self.budget - self.spent))

    def note_cycle(self, step: int, loss: float, sampled_loss: float) -> None:
        """Take in one that stands and ends at this step, and choose the length of the next."""
        if self.is_fixed:
            return
        self.spent += min(loss, _MOST_SHARE * (self.budget - self.spent))
        allowed = self.allowed(step)
        worst = max(sampled_loss, self.checked_loss)
        self.calm_refreshes = self.calm_refreshes + 1 if worst < _CALM_SHARE * allowed else 0
        if worst > allowed:
            self.length = max(self.length // 2, 1)
        elif self.calm_refreshes == _CALM_REFRESHES:
            self.length = min(self.length + 1, self.longest)
            self.calm_refreshes = 0

    def begin_again(self) -> None:
        """After implicit steps."""
        self.length = 1
        self.calm_refreshes = 0
        self.checked_loss = 0.0
