"""Time an ADEIM run's first steps, to tell the user whether it pays. These timings decide nothing else."""

from statistics import fmean, median
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..protocol.stepper import Stepper

#: Refresh cycles that are timed, and the lead that counts as more than noise.
_CYCLES, LEAD = 5, 1.2


class Times(NamedTuple):
    """Seconds for a step, on the slowest rank."""

    reduced: float
    full: float


class StepTimes:
    """The second half of the start-up times the full model, and the cycles after the first time ADEIM."""

    def __init__(self, stepper: Stepper, cycle: int) -> None:
        self._stepper, self._count = stepper, _CYCLES * cycle
        self._warm = max(stepper.step, stepper.startup_steps) + cycle + 1  # kernels compile in the first cycle
        self._full: list[float] = []
        self._reduced: list[float] = []

    def after_step(self, seconds: float) -> Times | None:
        """Returns the times once. Collective."""
        step, startup = self._stepper.step, self._stepper.startup_steps
        if startup // 2 < step <= startup:
            self._full.append(seconds)
        elif self._full and self._warm < step <= self._warm + self._count:
            self._reduced.append(seconds)
            if len(self._reduced) == self._count:
                times = np.array([median(np.reshape(self._reduced, (_CYCLES, -1)).mean(axis=1)), fmean(self._full)])
                self._stepper.model.comm.Allreduce(MPI.IN_PLACE, times, MPI.MAX)
                return Times(*times.tolist())
        return None
