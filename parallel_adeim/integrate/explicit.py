"""``--method explicit``: Heun's method on the steps of dt, which are split where stability or accuracy needs it."""

import math
from typing import Any

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import StepError
from ..core.settings import RunSettings
from ..core.timing import Phases
from ..model.base import Model, invalid_state
from .control.local_error import DEFAULT_TOLERANCE, WARNING_FACTOR, ErrorBudget, LocalError, Results
from .control.step_size import LENIENCY, CheckSchedule, resized
from .schemes.ssp import HEUN, SecondOrder
from .spectrum import SAFE_SHARE, heun_limit
from .stepper import Stepper

#: After a replay of n steps, so many times n steps keep the old state. That bounds the cost of replays by their gain.
_COPYING_AFTER_REPLAY = 8
#: A check costs three steps, so even those of many parts may be so many steps apart.
_LEAST_CHECK_GAP = 16
#: Gaps between estimates of the spectrum double from this one on, since a flow changes most at its start.
_FIRST_GAP = 8
#: They grow up to so many of Heun's steps, since with a cheap stencil an estimate costs a hundred,
_LONGEST_GAP = 512
#: or to this share of the run so far.
_GAP_SHARE = 0.25
#: How many times finer than stable a step may get for accuracy, which at a jump has no end,
_FINEST = 64
#: and after a failure.
_LAST_RESORT = 256
_KEYS = Keys(error="_error", heun_steps="_heun_steps", broken_limit="_broken_limit", broken_at="_broken_at")
_CONTROLLER_KEYS = Keys(
    stable_parts="_stable_parts", accurate_parts="_accurate_parts", estimate_at="_estimate_at", step_error="_step_error"
)


class ExplicitStepper(Stepper):
    """Its vectors are those of `_stages`.

    Where that is faster, a step overwrites the state. `_next` then holds an older one, from which the steps since are
    replayed if the step is rejected.
    """

    def start(self, state: Array, step: int = 0) -> None:
        self._stages = self.model.fast_stages(lasting=True) or self.model.plain_stages()
        self._state, self._stage, self._next = (self._stages.vector() for _ in range(3))
        self._stages.load(state, self._state)
        self.step = self._copies_until = step
        #: The step at which `_next` was the state, and the parts of all steps since; 0 if it never was.
        self._older_step = step
        self._older_parts = 0

    def advance(self, limit: int) -> None:
        with self.phases("full model"):
            if self._overwrite(1, math.inf):
                return
            if not math.isfinite(self._take(self._state, self.step, 1, self._next)):
                raise self._failure(self.dt)
        self._accept(1)

    def _take(self, state: Array, step: int, parts: int, out: Array) -> float:
        """A step in parts. Returns about ‖d²q/dt²‖ at its end, which is not finite after a failure."""
        h = self.dt / parts
        change = 0.0
        for part in range(parts):
            change = 0 * change + HEUN.step(self._stages, state, step * self.dt + part * h, h, [self._stage], out)
            state = out
        return math.sqrt(self.model.rows.total(change)) / (h * h)

    def _accept(self, parts: int) -> None:
        """The step in `_next`."""
        self._state, self._next = self._next, self._state
        self._older_step = self.step
        self._older_parts = parts
        self.step += 1

    def _overwrite(self, parts: int, most_second_derivative: float) -> bool:
        """Take the step in place, if that pays and `_take` returns at most this. Else the state stays."""
        if not (self._stages.gains_in_place and parts == self._older_parts and self.step >= self._copies_until):
            return False
        second_derivative = self._take(self._state, self.step, parts, self._state)
        if second_derivative <= most_second_derivative and second_derivative < math.inf:
            self.step += 1
            return True
        for step in range(self._older_step, self.step):
            self._take(self._next, step, parts, self._next)
        self._state, self._next = self._next, self._state
        self._older_parts = 0
        self._copies_until = self.step + _COPYING_AFTER_REPLAY * (self.step - self._older_step)
        return False

    def _failure(self, h: float) -> StepError:
        """What is wrong with the first of the step's parts of length `h` that fails.

        They are taken again on states, where the model notes an exception.
        """
        model = self.model
        state, stage, new = self.state().copy(), model.vector(), model.vector()
        for part in range(round(self.dt / h)):
            t = self.time + part * h
            if not math.isfinite(model.rows.total(HEUN.step(model.plain_stages(), state, t, h, [stage], new))):
                break
            state, new = new, state
        return invalid_state(model, state, stage, new)

    def state(self) -> Array:
        return self._stages.state_of(self._state)

    def rows_of_state(self, rows: Array) -> Array:
        return self._stages.rows_of(self._state, rows)

    def checkpoint(self) -> Checkpoint:
        return super().checkpoint().with_controllers(self._stages.checkpoint(self._state))

    def restore(self, saved: Checkpoint) -> None:
        super().restore(saved)
        if controllers := saved.controllers:
            self._stages.restore(controllers, self._state)


class SubdividedStepper(ExplicitStepper):
    """With ``run.subdivide`` a step is split into equal parts where it must be. Else it is kept, with a warning."""

    def __init__(self, model: Model, run: RunSettings, phases: Phases, is_estimated: bool) -> None:
        """Where the run's error `is_estimated`, the sum of the steps' own brings no warning."""
        super().__init__(model, run.dt, phases)
        self._subdivides = run.subdivide
        self._is_estimated = is_estimated
        self._budget = ErrorBudget(DEFAULT_TOLERANCE / WARNING_FACTOR, run.end_time)
        self._is_known_stable = run.dt <= (model.stated_step() or 0.0)
        self._checks = CheckSchedule()
        self._local = LocalError(model, self._budget)
        #: The parts of a step that stability needs, and that accuracy does.
        self._stable_parts = 1
        self._accurate_parts = 1
        #: The step at which the spectrum is estimated next.
        self._estimate_at = 0
        #: The relative error of a step at the last check, and the sum of those errors.
        self._step_error = 0.0
        self._error = 0.0
        self._heun_steps = 0
        #: The lowest stability limit that was found below a step that has to be kept, and when.
        self._broken_limit = math.inf
        self._broken_at = 0.0

    def start(self, state: Array, step: int = 0) -> None:
        super().start(state, step)
        self._local.measure.start(state, self.time)

    @property
    def _parts(self) -> int:
        return max(self._stable_parts, self._accurate_parts)

    def pace(self) -> tuple[float, int]:
        return self.dt / self._parts, HEUN.order

    def advance(self, limit: int) -> None:
        checks = self._checks
        with self.phases("full model"):
            if self.step >= self._estimate_at and not self._is_known_stable:
                self._estimate_stability()
            parts = self._parts
            if not checks.is_due and self._overwrite(parts, checks.most_second_derivative):
                checks.unchecked += 1
            else:
                while not (parts := self._attempt()):
                    pass
                self._accept(parts)
        self._heun_steps += parts
        self._error += self._step_error

    def _estimate_stability(self) -> None:
        limit = heun_limit(self.model, self.state(), self.time)
        longest = max(_LONGEST_GAP // self._parts, int(_GAP_SHARE * self.step), 1)
        self._estimate_at = self.step + min(max(self.step, _FIRST_GAP), longest)
        if self._subdivides:
            # Halfway between safe and sure to fail, or a default step would be split by the estimate's noise.
            self._stable_parts = max(math.ceil(self.dt / (limit * (1 + SAFE_SHARE) / 2)), 1)
        elif limit < min(self.dt, self._broken_limit):
            self._broken_limit = limit
            self._broken_at = self.time

    def _local_error(self, parts: int) -> float:
        """The relative error of the step in `_next`."""
        stages = self._stages
        old, new, *work = (self.model.vector() for _ in range(4))
        halves = stages.vector()
        self._take(self._state, self.step, 2 * parts, halves)
        states = stages.state_of(self._state, old), stages.state_of(self._next, new), stages.state_of(halves)
        return self._local.of(Results(*states, self.time, self.dt), HEUN.order, work)

    def _attempt(self) -> int:
        """Try the step into `_next`. Returns its parts if it is accepted, and else 0."""
        parts = self._parts
        second_derivative = self._take(self._state, self.step, parts, self._next)
        if self._checks.skips(second_derivative):
            return parts
        if not second_derivative < math.inf:
            return self._failed(parts)
        error = self._local_error(parts)
        allowed = self.dt * self._budget.allowed(self.time + self.dt, self.dt)
        share = resized(1 / parts, error, allowed, HEUN.order, SecondOrder.most_growth)
        needed = min(math.ceil(1 / share), _FINEST * self._stable_parts)
        if not error <= LENIENCY * allowed:
            if not self._checks.is_due:  # out of nowhere
                self._estimate_stability()
            if self._subdivides and needed > parts:
                return self._split_into(needed)
        self._step_error = error if error < math.inf else 0.0
        longest_gap = max(SecondOrder.longest_check_gap // parts, _LEAST_CHECK_GAP)
        self._checks.note_good_check(second_derivative, longest_gap)
        if needed < self._accurate_parts:
            self._split_into(needed)
        return parts

    def _split_into(self, parts: int) -> int:
        self._accurate_parts = parts
        self._checks.check_next()
        return 0

    def _failed(self, parts: int) -> int:
        if self._subdivides and parts < _LAST_RESORT * self._stable_parts and not self.model.fault(self.state()):
            return self._split_into(2 * parts)
        error = self._failure(self.dt / parts)
        raise StepError(str(error) if self._subdivides else f"{error}. {self._warning() or self._remedy()}")

    def _remedy(self) -> str:
        return f"The given --dt {self.dt:g} was kept: lower it, or leave it out to have the step adjusted."

    def _warning(self) -> str | None:
        if self._broken_limit < math.inf:
            return f"The stability limit was {self._broken_limit:.3g} at t = {self._broken_at:.3g}. {self._remedy()}"
        if not (self._subdivides or self._is_estimated) and self._error > WARNING_FACTOR * DEFAULT_TOLERANCE:
            return f"The steps' own errors add up to {self._error:.2g}. {self._remedy()}"
        return None

    def outcome(self) -> str:
        split = f", split into {self._heun_steps}," if self._heun_steps > self.step else ""
        return super().outcome() + split

    def report(self) -> dict[str, Any]:
        warning = self._warning()
        return {"heun_steps": self._heun_steps, "warnings": [warning] if warning else []}

    def checkpoint(self) -> Checkpoint:
        parts = {"checks": self._checks.saved(), "local_error": self._local.saved()}
        saved = (super().checkpoint() | self._local.measure.checkpoint()).with_(**_KEYS.saved(self))
        return saved.with_controllers(Checkpoint(small=_CONTROLLER_KEYS.saved(self) | parts))

    def restore(self, saved: Checkpoint) -> None:
        super().restore(saved)
        self._local.measure.restore(saved)
        _KEYS.restore(self, saved.small)
        if controllers := saved.controllers:
            _CONTROLLER_KEYS.restore(self, controllers.small)
            self._checks.restore(controllers.small["checks"])
            self._local.restore(controllers.small["local_error"])
