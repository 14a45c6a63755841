"""What the refreshes of an ADEIM run say about its quality."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..core.arrays import TINY, Array, Comm
from ..core.checkpoint import Keys
from ..core.collective import agreed
from ..kernels.cache import exact_kernel
from ..linalg.small import dot, mix, norm

#: A run is suspect if its indicator averages more than this,
_SUSPECT_MEAN = 0.02
#: or if the basis has once missed this share of what happens.
_SUSPECT_PEAK = 0.5
#: A suspect run has diverged once its norm is this many times what the full model's right-hand side explains.
_RUNAWAY = 2.0
#: A change below this share of the state is the solvers' own noise, and says nothing about the basis.
_STILL = 1e-9


class RefreshMeasures(NamedTuple):
    """What a refresh finds when it holds the full predictor's sample against the basis."""

    #: The norm of the sample's part outside the basis: over the sample's change, and by itself.
    indicator: float
    miss: float
    #: The state's norm, and the factor by which the full predictor says that it grows in a step.
    norm: float
    growth: float
    #: The `Limiter`'s: the norm of τ in the last step, and the gap over the cycle.
    third_difference: float
    gap: float


@exact_kernel
def measure_refresh(inside: Array, outside: float, state: Array, reach: float, ahead: bool) -> tuple[float, ...]:
    """`RefreshMeasures` but the limiter's, from the newest sample's coefficients and norm outside the basis."""
    moved = mix(1.0, inside, -1.0, state)
    change = math.sqrt(dot(moved, moved) + outside * outside)
    before = max(norm(state), TINY)
    after = max(math.sqrt(dot(inside, inside) + outside * outside), TINY)
    indicator = outside / reach / max(change, _STILL * after, TINY)
    return indicator, outside / reach, before, after / before if ahead else before / after


@dataclass
class Health:
    KEYS = Keys(
        refreshes="refreshes",
        indicator_sum="indicator_sum",
        largest_indicator="largest_indicator",
        excess_growth="excess_growth",
        last_step="last_step",
        last_log_norm="last_log_norm",
    )

    refreshes: int = 0
    indicator_sum: float = 0.0
    largest_indicator: float = 0.0
    #: The logarithm of the norm's growth beyond the full predictor's, and the last refresh of this basis.
    excess_growth: float = 0.0
    last_step: int | None = None
    last_log_norm: float = 0.0

    def note(self, step: int, measures: RefreshMeasures) -> None:
        indicator = measures.indicator
        log_norm = math.log(measures.norm)
        self.refreshes = self.refreshes + 1
        self.indicator_sum = self.indicator_sum + indicator
        self.largest_indicator = max(self.largest_indicator, indicator)
        if self.last_step is not None:
            self.excess_growth += (
                log_norm - self.last_log_norm - (step - self.last_step) * math.log(max(measures.growth, TINY))
            )
        self.last_step = step
        self.last_log_norm = log_norm

    @property
    def mean_indicator(self) -> float:
        return self.indicator_sum / max(self.refreshes, 1)

    def divergence(self, comm: Comm) -> str | None:
        """A reduced model can blow up slowly, with every value finite and physical. Collective."""
        if self.mean_indicator > _SUSPECT_MEAN and agreed(comm, lambda: self.excess_growth > math.log(_RUNAWAY)):
            return (
                f"the reduced model has diverged: its norm has grown {_RUNAWAY:g} times more than the equations allow"
            )
        return None

    def warnings(self) -> list[str]:
        if self.mean_indicator <= _SUSPECT_MEAN and self.largest_indicator <= _SUSPECT_PEAK:
            return []
        return [
            f"The error indicator averaged {self.mean_indicator:.2g} and reached {self.largest_indicator:.2g}, so the "
            "error may be several percent or more. Measure it with --estimate-error (output.estimate_error)."
        ]
