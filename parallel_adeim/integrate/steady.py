"""The stepper of ``--steady``. Its clock has one step, which ends at the steady state."""

import math
from typing import Any

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..core.settings import Settings
from ..core.timing import Phases
from ..model.base import Model
from .budget import ErrorBudget
from .settling import Settling
from .stepper import Place, Stepper


class SteadyStepper(Stepper):
    stops_freely = False

    def __init__(self, model: Model, settings: Settings, tick: float, phases: Phases) -> None:
        """`tick` is the problem's own time step."""
        run = settings.run
        super().__init__(model, run.dt, phases)
        budget = ErrorBudget(run.tolerance or 0.0, run.end_time, settings.solver.single_precision)
        self._settling = Settling(model, budget, tick)

    def start(self, state: Array, step: int = 0) -> None:
        self._settling.start(state, 0.0)

    def advance(self, limit: int) -> None:
        """One iteration."""
        with self.phases("full model"):
            self.step = int(self._settling.iterate())

    @property
    def advances(self) -> int:
        return self._settling.iterations

    def state(self) -> Array:
        return self._settling.state

    def name_of(self, advances: int) -> str:
        return f"iteration {advances}"

    def place(self, steps: int) -> Place:
        """No one knows how many iterations are left."""
        words = f"{self.name_of(self.advances)}  t = {self._settling.time:.3g}"
        return Place(math.nan, words, "residual", self._settling.residual)

    def outcome(self) -> str:
        return f"at a steady state, with a residual of {self._settling.residual:.1e} after {self.advances} iterations,"

    def report(self) -> dict[str, Any]:
        found = self._settling
        steady = {"residual": found.residual, "initial_residual": found.first_residual, "iterations": found.iterations}
        return {"steady": steady, "estimated_error": found.error if self.step else None, "seconds_per_step": None}

    def checkpoint(self) -> Checkpoint:
        return self._settling.checkpoint().with_(step=self.step)

    def restore(self, saved: Checkpoint) -> None:
        self.step = saved.small["step"]
        self._settling.restore(saved)

    def close(self) -> None:
        self._settling.close()
