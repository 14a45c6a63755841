"""Tell the user early when ADEIM costs more than a full model would."""

import copy
from time import perf_counter

from mpi4py import MPI

from ..protocol.stepper import Stepper
from ..reduction.recovery import is_hopeless
from ..reduction.step_times import LEAD, StepTimes, Times
from ..settings.schema import AdeimSettings
from ..stepping.schemes import HEUN

#: Evaluations that are timed; the fastest counts.
_TRIALS = 3
#: An explicit step is credited with at most so many of the run's, since accuracy holds it back as well.
_LONGEST_EXPLICIT = 10


class CostAdvice:
    def __init__(self, stepper: Stepper, settings: AdeimSettings) -> None:
        self._stepper, self._settings = stepper, settings
        self._times = StepTimes(stepper, settings.refresh_every)

    def at_start(self) -> str | None:
        """The advice that needs no timing."""
        if not is_hopeless(self._settings):
            return None
        return (
            f"ADEIM costs more here than a full model: its predictor would need {self._settings.predictor_steps} "
            "evaluations a step. The implicit full model takes all steps, as with --method full. "
            "adeim.recover = false insists on ADEIM."
        )

    def after_step(self, seconds: float) -> str | None:
        """Returns the advice, once, if there is any. Collective."""
        times = self._times.after_step(seconds)
        return self._advice(times) if times and not is_hopeless(self._settings) else None

    def _explicit_seconds(self) -> float:
        model, state = copy.copy(self._stepper.model), self._stepper.state()  # a copy counts its own evaluations
        out, times = model.vector(), []
        for _ in range(_TRIALS):
            started = perf_counter()
            model.sweep(state, self._stepper.time, out, 1.0)
            times.append(perf_counter() - started)
        steps = max(self._stepper.dt / model.stable_step(), 1 / _LONGEST_EXPLICIT)
        return float(model.comm.allreduce(HEUN.stages * min(times) * steps, MPI.MAX))

    def _advice(self, times: Times) -> str | None:
        seconds = {"full": times.full, "explicit": self._explicit_seconds()}
        gains = sorted(((times.reduced / each, name) for name, each in seconds.items()), reverse=True)
        better = [
            f"--method {name} is about {gain:.{int(gain < 10)}f} times as fast" for gain, name in gains if gain > LEAD
        ]
        if not better:
            return None
        return (
            f"ADEIM costs more here than a full model: by the first steps, {', and '.join(better)}. "
            "--tolerance 1e-3 picks the cheapest scheme by itself."
        )
