"""The error of a full run's time steps, from the accurate run that `--estimate-error` puts beside a single one."""

from ..common.arrays import Array
from ..common.timing import Phases
from ..grid.model import GridModel
from ..protocol.checkpoint import Checkpoint
from ..settings.schema import RunSettings
from ..tolerance.companion import TOLERANCE_REMEDY, Companion


class TimeCheck:
    """Shows one member's states to a `Companion`, as a stepper would. All methods are collective."""

    def __init__(self, model: GridModel, run: RunSettings, phases: Phases) -> None:
        """`model` has the member's parameters."""
        self.step, self.dt, self.phases = 0, run.dt, phases
        self.companion = Companion(model, self, run.tolerance, run.end_time, run.dt, TOLERANCE_REMEDY)

    @property
    def time(self) -> float:
        return self.step * self.dt

    def state(self) -> Array:
        return self._state

    def pace(self) -> tuple[float, int]:
        return self._pace

    def see(self, step: int, state: Array, pace: tuple[float, int], saved: bool) -> None:
        self.step, self._state, self._pace = step, state, pace
        self.companion.follow(saved)

    def checkpoint(self) -> Checkpoint:
        return self.companion.checkpoint().inside("check")

    def restore(self, saved: Checkpoint) -> None:
        self.companion.restore(saved.part("check"))
