"""What the refreshes of an ADEIM run say about its quality."""

import math
from dataclasses import dataclass

#: A run whose indicator averages more than this is suspect.
_SUSPECT_MEAN = 0.02
#: A suspect run has diverged once its norm is this many times what the full model's right-hand side explains.
_RUNAWAY = 2.0


@dataclass
class Health:
    refreshes: int = 0
    indicator_sum: float = 0.0
    largest_indicator: float = 0.0
    #: The logarithm of the norm's growth beyond the full predictor's, and the last refresh of this basis.
    excess_growth: float = 0.0
    last_step: int | None = None
    last_log_norm: float = 0.0

    def note(self, step: int, indicator: float, log_norm: float, log_growth: float) -> None:
        self.refreshes, self.indicator_sum = self.refreshes + 1, self.indicator_sum + indicator
        self.largest_indicator = max(self.largest_indicator, indicator)
        if self.last_step is not None:
            self.excess_growth += log_norm - self.last_log_norm - (step - self.last_step) * log_growth
        self.last_step, self.last_log_norm = step, log_norm

    @property
    def mean_indicator(self) -> float:
        return self.indicator_sum / max(self.refreshes, 1)

    def divergence(self) -> str | None:
        """A reduced model can blow up slowly, with every value finite and physical."""
        if self.mean_indicator > _SUSPECT_MEAN and self.excess_growth > math.log(_RUNAWAY):
            return (
                f"the reduced model has diverged: its norm has grown {_RUNAWAY:g} times more than the equations allow"
            )
        return None

    def warnings(self, alarm: float) -> list[str]:
        if self.mean_indicator <= _SUSPECT_MEAN and self.largest_indicator <= alarm:
            return []
        return [
            f"The error indicator averaged {self.mean_indicator:.2g} and reached {self.largest_indicator:.2g}, so the "
            "error may be several percent or more. Measure it with --estimate-error, or state a --tolerance."
        ]
