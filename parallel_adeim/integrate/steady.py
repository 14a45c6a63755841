"""The stepper of ``--steady``. Its clock has one step, which ends at the steady state."""

import math
from typing import Any

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..core.settings import RunSettings
from ..core.timing import Phases
from ..model.base import Model
from .budget import ErrorBudget
from .continuation import Continuation
from .stepper import Place, Stepper


class SteadyStepper(Stepper):
    stops_freely = False

    def __init__(self, model: Model, run: RunSettings, phases: Phases) -> None:
        super().__init__(model, run.dt, phases)
        self.continuation = Continuation(model, ErrorBudget(run.tolerance or 0.0, run.end_time))

    def start(self, state: Array, step: int = 0) -> None:
        self.continuation.start(state, 0.0)

    def advance(self, limit: int) -> None:
        """One iteration."""
        with self.phases("full model"):
            self.step = int(self.continuation.iterate())

    @property
    def advances(self) -> int:
        return self.continuation.iterations

    def state(self) -> Array:
        return self.continuation.state

    def name_of(self, advances: int) -> str:
        return f"iteration {advances}"

    def place(self, steps: int) -> Place:
        """No one knows how many iterations are left."""
        words = f"{self.name_of(self.advances)}  pseudo-time step {self.continuation.pseudo_step:.1e}"
        return Place(math.nan, words, "residual", self.continuation.residual)

    def outcome(self) -> str:
        return (
            f"at a steady state, with a residual of {self.continuation.residual:.1e} after {self.advances} iterations,"
        )

    def report(self) -> dict[str, Any]:
        found = self.continuation
        steady = {"residual": found.residual, "initial_residual": found.first_residual, "iterations": found.iterations}
        return {"steady": steady, "estimated_error": found.error if self.step else None, "seconds_per_step": None}

    def checkpoint(self) -> Checkpoint:
        return self.continuation.checkpoint().with_(step=self.step)

    def restore(self, saved: Checkpoint) -> None:
        self.step = saved.small["step"]
        self.continuation.restore(saved)

    def close(self) -> None:
        self.continuation.close()
