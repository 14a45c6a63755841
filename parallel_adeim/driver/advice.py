"""Tell the user early when ADEIM costs more than a full model would. Its timings decide nothing else."""

import copy
from statistics import fmean, median
from time import perf_counter

import numpy as np
from mpi4py import MPI

from ..protocol.stepper import Stepper
from ..reduction.recovery import is_hopeless
from ..settings.schema import AdeimSettings

#: Refresh cycles that are timed, and the lead that counts as more than noise.
_CYCLES, _LEAD = 5, 1.2


class CostAdvice:
    """The start-up times the implicit full model, and the cycles after step `warm` time ADEIM."""

    def __init__(self, stepper: Stepper, settings: AdeimSettings, warm: int) -> None:
        self._stepper, self._settings, self._warm = stepper, settings, warm
        self._cycle = settings.refresh_every
        self._full: list[float] = []
        self._reduced: list[float] = []

    def at_start(self) -> str | None:
        """The advice that needs no timing."""
        if not is_hopeless(self._settings):
            return None
        self._cycle = 0
        return (
            f"ADEIM costs more here than a full model: its predictor would need {self._settings.predictor_steps} "
            "evaluations a step. The implicit full model takes all steps, as with --method full. "
            "adeim.recover = false insists on ADEIM."
        )

    def after_step(self, seconds: float) -> str | None:
        """Returns the advice, once, if there is any. Collective."""
        step, startup, count = self._stepper.step, self._stepper.startup_steps, _CYCLES * self._cycle
        if startup // 2 < step <= startup:
            self._full.append(seconds)
        elif self._full and self._warm < step <= self._warm + count:
            self._reduced.append(seconds)
            if len(self._reduced) == count:
                return self._advice()
        return None

    def _explicit_seconds(self) -> float:
        model, state = copy.copy(self._stepper.model), self._stepper.state()  # a copy counts its own evaluations
        out, times = model.vector(), []
        for _ in range(3):
            started = perf_counter()
            model.sweep(state, self._stepper.time, out, 1.0)
            times.append(perf_counter() - started)
        return 2 * min(times) * max(self._stepper.dt / model.stable_step(), 0.1)

    def _advice(self) -> str | None:
        reduced = median(np.reshape(self._reduced, (_CYCLES, -1)).mean(axis=1))
        seconds = np.array([reduced, fmean(self._full), self._explicit_seconds()])
        self._stepper.model.comm.Allreduce(MPI.IN_PLACE, seconds, MPI.MAX)
        gains = sorted(zip(seconds[0] / seconds[1:], ("full", "explicit"), strict=True), reverse=True)
        better = [
            f"--method {name} is about {gain:.{int(gain < 10)}f} times as fast" for gain, name in gains if gain > _LEAD
        ]
        if not better:
            return None
        return (
            f"ADEIM costs more here than a full model: by the first steps, {', and '.join(better)}. "
            "--tolerance 1e-3 picks the cheapest scheme by itself."
        )
