"""What the refreshes of an ADEIM run say about its quality."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..common.arrays import TINY

#: A run whose indicator averages more than this is suspect.
_SUSPECT_MEAN = 0.02
#: A suspect run has diverged once its norm is this many times what the full model's right-hand side explains.
_RUNAWAY = 2.0
#: A change below this share of the state is the solvers' own noise, and says nothing about the basis.
_STILL = 1e-9


class Reading(NamedTuple):
    #: The share of the full predictor's change that the basis could not represent.
    indicator: float
    #: The logarithm of the state's norm, and its rise in a step by the full predictor.
    log_norm: float
    log_growth: float


def read_refresh(inside: Sequence[float], outside: float, state: Sequence[float], reach: float, ahead: bool) -> Reading:
    """From the newest sample's coefficients and its norm outside the basis, and the state's coefficients."""
    change = math.hypot(outside, math.dist(inside, state))
    indicator = outside / reach / max(change, _STILL * math.hypot(*inside), TINY)
    log_norm = math.log(math.hypot(*state, TINY))
    log_growth = math.log(math.hypot(*inside, outside, TINY)) - log_norm
    return Reading(indicator, log_norm, log_growth if ahead else -log_growth)


@dataclass
class Health:
    refreshes: int = 0
    indicator_sum: float = 0.0
    largest_indicator: float = 0.0
    #: The logarithm of the norm's growth beyond the full predictor's, and the last refresh of this basis.
    excess_growth: float = 0.0
    last_step: int | None = None
    last_log_norm: float = 0.0

    def note(self, step: int, reading: Reading) -> None:
        indicator, log_norm, log_growth = reading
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
            "error may be several percent or more. Measure it with --estimate-error (output.estimate_error)."
        ]
