"""``--method explicit``: Heun's method, with its stability and accuracy watched during the run."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from ..core.arrays import TINY
from ..core.checkpoint import Checkpoint
from ..core.errors import StepError
from ..core.settings import RunSettings
from ..core.timing import Phases
from ..model.full_model import FullModel
from .control.budget import DEFAULT_TOLERANCE, WARNING_FACTOR, ErrorBudget, resized
from .control.local_error import local_error
from .control.step_size import GAP_GROWTH, LENIENCY, SUDDEN
from .explicit import ExplicitStepper
from .spectrum import SAFE_SHARE, heun_limit

#: The most steps between two checks of the local error, which cost three each. For split steps it is fewer,
#: down to the second.
_CHECK_EVERY, _CHECK_EVERY_SPLIT = 128, 16
#: The most steps between two looks at the spectrum, or their share of the run so far. With a cheap stencil a look
#: costs a hundred steps. A growing mode also calls for one.
_LOOK_EVERY, _LOOK_SHARE = 512, 0.25
#: The first gap between looks. Gaps then double, since a flow changes most at its start.
_FIRST_LOOK = 8
#: How many times finer than stable a step may get: for accuracy, which at a jump has no end, and after a failure.
_FINEST, _LAST_RESORT = 64, 256


@dataclass
class Findings:
    #: The parts of a step that stability needs, and that accuracy does.
    stable_parts: int = 1
    accurate_parts: int = 1
    #: The steps at which the spectrum and the local error are next looked at.
    look_at: int = 0
    check_at: int = 0
    check_gap: int = 1
    #: At the last check, about ‖d²q/dt²‖ and the relative error of a step; and the sum of those errors.
    bend: float = 0.0
    step_error: float = 0.0
    error: float = 0.0
    heun_steps: int = 0
    #: The lowest stability limit that was found below a step that has to be kept, and when.
    broken_limit: float = math.inf
    broken_at: float = 0.0


class WatchedStepper(ExplicitStepper):
    """With ``run.subdivide`` a step is split into equal parts where it must be. Else it is kept, with a warning."""

    def __init__(self, model: FullModel, run: RunSettings, phases: Phases) -> None:
        super().__init__(model, run.dt, phases)
        self._subdivide, self._budget = run.subdivide, ErrorBudget(DEFAULT_TOLERANCE / WARNING_FACTOR, run.end_time)
        self._vouched = run.dt <= (model.stated_step() or 0.0)
        self._found = Findings()

    @property
    def _parts(self) -> int:
        return max(self._found.stable_parts, self._found.accurate_parts)

    def pace(self) -> tuple[float, int]:
        return self.dt / self._parts, 2

    def advance(self, limit: int) -> None:
        found = self._found
        with self.phases("full model"):
            if self.step >= found.look_at and not self._vouched:
                self._look()
            parts = self._parts
            if not (self.step < found.check_at and self._overwrite(parts, SUDDEN * found.bend)):
                while not (parts := self._attempt()):
                    pass
                self._accept(parts)
        found.heun_steps, found.error = found.heun_steps + parts, found.error + found.step_error

    def _look(self) -> None:
        found, limit = self._found, heun_limit(self.model, self.state(), self.time)
        longest = max(_LOOK_EVERY // self._parts, int(_LOOK_SHARE * self.step), 1)
        found.look_at = self.step + min(max(self.step, _FIRST_LOOK), longest)
        if not self._subdivide:
            if limit < min(self.dt, found.broken_limit):
                found.broken_limit, found.broken_at = limit, self.time
        else:  # halfway between safe and sure to fail, or a default step would be split by the estimate's noise
            found.stable_parts = max(math.ceil(self.dt / (limit * (1 + SAFE_SHARE) / 2)), 1)

    def _error(self, parts: int) -> tuple[float, float]:
        """The `local_error` of the step in `_next`."""
        stages, (whole, *work) = self._stages, (self.model.vector() for _ in range(4))
        self._take(self._state, self.step, 2 * parts, halves := stages.vector())
        states = stages.state_of(self._next, whole), stages.state_of(halves)
        return local_error(self.model, *states, self.time + self.dt, 2, self._budget, work)

    def _attempt(self) -> int:
        """Try the step into `_next`. Returns its parts if it stands, and else 0."""
        found, parts = self._found, self._parts
        bend = self._take(self._state, self.step, parts, self._next)
        if self.step < found.check_at and bend <= SUDDEN * found.bend:
            return parts
        if not bend < math.inf:
            return self._failed(parts)
        error, size = self._error(parts)
        error, allowed = error / max(size, TINY), self.dt * self._budget.allowed(self.time + self.dt, self.dt)
        needed = min(math.ceil(1 / resized(1 / parts, error, allowed, 2)), _FINEST * found.stable_parts)
        if not error <= LENIENCY * allowed:
            if self.step < found.check_at:  # out of nowhere
                self._look()
            if self._subdivide and needed > parts:
                found.accurate_parts, found.check_at, found.check_gap = needed, self.step, 1
                return 0
        relaxes = needed < found.accurate_parts
        found.accurate_parts, found.bend = min(found.accurate_parts, needed), bend
        found.step_error = error if error < math.inf else 0.0
        found.check_gap = (
            1 if relaxes else min(GAP_GROWTH * found.check_gap, max(_CHECK_EVERY // parts, _CHECK_EVERY_SPLIT))
        )
        found.check_at = self.step + found.check_gap
        return parts

    def _failed(self, parts: int) -> int:
        found = self._found
        if self._subdivide and parts < _LAST_RESORT * found.stable_parts and not self.model.fault(self.state()):
            found.accurate_parts, found.check_at = 2 * parts, self.step
            return 0
        error = self._failure(self.dt / parts)
        raise StepError(f"{error}. {self._complaint() or self._remedy()}" if not self._subdivide else str(error))

    def _remedy(self) -> str:
        return f"The given --dt {self.dt:g} was kept: lower it, or leave it out to have the step adjusted."

    def _complaint(self) -> str | None:
        found = self._found
        if found.broken_limit < math.inf:
            return f"The stability limit was {found.broken_limit:.3g} at t = {found.broken_at:.3g}. {self._remedy()}"
        if not self._subdivide and found.error > WARNING_FACTOR * DEFAULT_TOLERANCE:
            return f"The steps' own errors add up to {found.error:.2g}. {self._remedy()}"
        return None

    def outcome(self) -> str:
        return super().outcome() + f", split into {self._found.heun_steps}," * (self._found.heun_steps > self.step)

    def report(self) -> dict[str, Any]:
        complaint = self._complaint()
        return {"heun_steps": self._found.heun_steps, "warnings": [complaint] if complaint else []}

    def checkpoint(self) -> Checkpoint:
        return super().checkpoint().with_(findings=asdict(self._found))

    def restore(self, saved: Checkpoint) -> None:
        super().restore(saved)
        self._found = Findings(**saved.small.get("findings", {"heun_steps": self.step}))
