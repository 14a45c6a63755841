"""The error estimate: a run's distance from a *reference*, a full model that is several times more accurate.

The distance between the two holds whatever error has added up, and whatever the flow has amplified. The flow amplifies
the reference's errors just as much. So those are kept below a share of the distance so far.
"""

import math
from collections.abc import Callable
from typing import Any

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import StepError
from ..model.base import Model
from .control.local_error import DEFAULT_TOLERANCE, ErrorBudget
from .control.step_size import Refinement
from .costs import evaluation_cost
from .integrator import SCHEMES, Integrator
from .schemes.ssp import FOURTH_ORDER, SecondOrder
from .solvers.dirk import guessed_stage_cost
from .stepper import Moment, Stepper, Tracker

#: The reference's share of the error that the other run is held to, and of that run's error so far.
SHARE = 0.2
#: No run is held to less, so the reference need not be.
_FINEST = 1e-8
#: The sum of a reference's local errors is mostly above its error by more than this factor.
_OVERSTATED = 2
#: It gives up at the cost of so many implicit steps for each step of the run,
_MOST_STEPS = 30
#: and that of so many steps of the run to begin with, for a rough start.
_GRACE = 100
_KEYS = Keys(distance="distance", failure="failure")
#: The reference's steps between two comparisons, which is also how long a signal may have to wait.
_STEPS_BETWEEN = 32
_ESTIMATE_KEYS = Keys(due="_due")


def reference_integrator(model: Model, tick: float, tolerance: float, end_time: float, may_round: bool) -> Integrator:
    """Beside a run that is held to `tolerance`. It leaves out the many-stage scheme, which is the least accurate."""
    schemes = [scheme for scheme in SCHEMES if scheme is not SecondOrder]
    return Integrator(model, tick, ErrorBudget(SHARE * tolerance, end_time, may_round), schemes)


def refine(reference: Integrator, error_rate: float, pace: tuple[float, int]) -> None:
    """Keep it more accurate than a run that errs so much in a unit of time, by steps of this length and order."""
    h, order = pace
    finest = min(_FINEST, reference.budget.tolerance) / reference.budget.end_time
    rate = max(SHARE * error_rate, finest)
    finer = math.sqrt(SHARE) if order <= 2 else math.sqrt(math.sqrt(SHARE))  # such steps err by that share
    reference.step_size.refinement = Refinement(rate, finer * h, order)


class Reference:
    """One that follows a run, and only reads its state. All methods are collective."""

    def __init__(self, model: Model, tolerance: float, end_time: float, tick: float, may_round: bool = False) -> None:
        """For a run that is held to `tolerance`. A source that lasts longer than `tick` is found.

        If it `may_round`, it takes single precision where that fits its budget.
        """
        self._integrator = reference_integrator(model, tick, tolerance, end_time, may_round)
        self.budget = self._integrator.budget
        self.measure = self._integrator.measure
        self._model = model
        step_cost = max(2 * guessed_stage_cost(model), FOURTH_ORDER.stages * evaluation_cost(model))
        self._work_a_step = _MOST_STEPS * step_cost
        #: The modelled cost that the run's steps so far entitle it to.
        self._allowed_work = _GRACE * self._work_a_step
        #: The run's error at the last comparison, by the signals until then.
        self.distance = 0.0
        #: Why it was lost, if it was.
        self.failure: str | None = None

    def start(self, state: Array, t: float) -> None:
        self._integrator.start(state, t)

    @property
    def state(self) -> Array:
        return self._integrator.state

    @property
    def time(self) -> float:
        return self._integrator.time

    @property
    def next_step(self) -> float:
        return self._integrator.next_step

    @property
    def error(self) -> float | None:
        """That of the run's frames so far."""
        return None if self.failure or not self.distance < math.inf else self.measure.error

    def catch_up(
        self, t: float, pace: tuple[float, int], on_step: Callable[[Array, float], None] | None = None
    ) -> bool:
        """Advance to where the run stands, whose steps have this length and order. Returns whether it got there.

        Raises StepError if the equations raise an exception on the way.
        """
        if self.failure or t <= self.time:
            return not self.failure
        integrator = self._integrator
        refine(integrator, _OVERSTATED * max(self.distance, self.measure.error) / t, pace)
        self._allowed_work += self._work_a_step * (t - self.time) / pace[0]
        integrator.most_work = self._allowed_work
        try:
            integrator.advance(t, on_step)
        except StepError as error:
            self.failure = f"before t = {t:.4g}, {error}"
            if self._model.has_raised():
                raise
        except BaseException as error:  # it stands at an unknown time, should the caller go on
            self.failure = f"before t = {t:.4g}, {type(error).__name__} was raised"
            raise
        return not self.failure

    def compare(self, state: Array, is_frame: bool) -> None:
        difference = self.measure.difference(state, self.state)
        self.distance = self.measure.relative(difference, self._integrator.expected_signal)
        if is_frame:
            self.measure.note_frame(difference)

    def checkpoint(self) -> Checkpoint:
        saved = self._integrator.checkpoint().inside("integrator").with_(**_KEYS.saved(self))
        return saved.with_controllers(Checkpoint().with_(allowed_work=self._allowed_work))

    def restore(self, saved: Checkpoint) -> None:
        self._integrator.restore(saved.part("integrator"))
        _KEYS.restore(self, saved.small)
        if controllers := saved.controllers:
            self._allowed_work = controllers.small["allowed_work"]

    def close(self) -> None:
        self._integrator.close()


def remedies(of_dt: str, of_reduction: str | None) -> str:
    """The end of a warning, from sentences that say what lowers each cause of an error."""
    if of_reduction is None:
        return f"It comes from dt. {of_dt}"
    return f"If the implicit model has it too, it comes from dt: {of_dt} If not: {of_reduction}"


class ErrorEstimate(Tracker):
    key = "estimate"

    def __init__(self, stepper: Stepper, end_time: float, tick: float, remedy: str, may_round: bool = False) -> None:
        """A source that lasts longer than `tick` is found. `remedy` ends a warning."""
        self.reference = Reference(stepper.model, DEFAULT_TOLERANCE, end_time, tick, may_round)
        self._stepper = stepper
        self._remedy = remedy
        #: The step of the next comparison.
        self._due = 1
        self._run_has_failed = False

    def start(self) -> None:
        self.reference.start(self._stepper.state(), self._stepper.time)

    @property
    def is_due(self) -> bool:
        return self._stepper.step >= self._due

    def see(self, moment: Moment) -> None:
        stepper = self._stepper
        if not (self.is_due or (moment.is_frame and stepper.step)):
            return
        with stepper.phases("error estimate"):
            if not self.reference.catch_up(stepper.time, stepper.pace()):
                return
            self.reference.compare(stepper.state(), moment.is_frame)
        ahead = min(_STEPS_BETWEEN * self.reference.next_step / stepper.dt, stepper.step / 2)
        self._due = stepper.step + max(int(ahead), 1)

    def seconds_owed(self) -> float:
        """A frame makes the reference catch up, at the pace that it has had so far."""
        done = self.reference.time
        behind = (self._stepper.time - done) / done if done and not self.reference.failure else 0.0
        return behind * self._stepper.phases.seconds.get("error estimate", 0.0)

    def warning(self) -> str | None:
        if (error := self.reference.error) is None:
            cause = self.reference.failure or "its state is not finite"
            return f"The error is unknown and may be large. The accurate run alongside stopped: {cause}."
        if error <= DEFAULT_TOLERANCE:
            return None
        return (
            f"The estimated error of {self.reference.measure.worst_variable}, {error:.2g}, is above "
            f"{DEFAULT_TOLERANCE:.0%}. {self._remedy}"
        )

    def finish(self, has_failed: bool) -> None:
        self._run_has_failed = has_failed

    def report(self) -> dict[str, Any]:
        if self._run_has_failed:
            return {}
        warning = self.warning()
        return {"estimated_error": self.reference.error, "warnings": [warning] if warning else []}

    def checkpoint(self) -> Checkpoint:
        return self.reference.checkpoint().with_controllers(Checkpoint(small=_ESTIMATE_KEYS.saved(self)))

    def restore(self, saved: Checkpoint) -> None:
        self.reference.restore(saved)
        if controllers := saved.controllers:
            _ESTIMATE_KEYS.restore(self, controllers.small)

    def close(self) -> None:
        self.reference.close()
