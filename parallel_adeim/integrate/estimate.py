"""A run's estimated error: its distance from a more accurate full model that is advanced alongside.

Both start from the same state, so the distance holds whatever has added up and whatever the flow has amplified.
The flow amplifies the companion's errors just as much. So those are kept below a share of the distance so far.
"""

import copy
import math
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np

from ..core.arrays import Array, ratio
from ..core.checkpoint import Checkpoint
from ..core.collective import agreed
from ..core.errors import StepError
from ..core.timing import Phases
from ..model.full_model import FullModel
from .attribution import Attribution
from .control.budget import DEFAULT_TOLERANCE, WARNING_FACTOR, ErrorBudget
from .control.step_size import Wish
from .costs import evaluation_cost, implicit_step_cost
from .integrator import ControlledModel
from .schemes.ssp import FOURTH_ORDER

#: The companion's share of the error that the run is held to, and of the run's error so far.
_SHARE = 0.2
#: No run is held to less, so the companion need not be.
_FINEST = 1e-8
#: The companion's steps between two comparisons, which is also how long a signal may have to wait.
_STEPS_BETWEEN = 32
#: It gives up at the cost of so many implicit steps for each step of the run, and so many to begin with.
_PATIENCE, _GRACE = 30, 3000
#: A variable that stays below this share of its scale is round-off, and its error is measured against that scale.
_ROUND_OFF = 1e-12
#: Scaled variables that differ by this factor are badly scaled.
_UNEVEN = 300
#: Steps of this share of the run's err by a quarter as much or less, which is fine enough.
_FINER = 0.5
#: An error's cause is sought again once it has grown so many times. From the limit over that factor on, comparisons
#: are close enough together for that search to be cheap.
_GROWTH = 4.0
TOLERANCE_REMEDY = "Lower --tolerance. If the error does not fall with it, the flow is chaotic."


class Followed(Protocol):
    """What a companion reads of a `Stepper`."""

    step: int
    dt: float
    phases: Phases

    @property
    def time(self) -> float: ...

    def state(self) -> Array: ...

    def pace(self) -> tuple[float, int]: ...


@dataclass
class Record:
    #: The step of the last comparison, and of the next.
    step: int = 0
    due: int = 1
    #: The relative error at the last comparison.
    error: float = 0.0
    #: The modelled cost that the run's steps so far entitle the companion to.
    credit: float = 0.0
    #: Why the companion was lost, if it was.
    failure: str | None = None
    #: The latest `Attribution.verdict`, and the error at which it was reached.
    verdict: str | None = None
    judged_error: float = 0.0


class Companion:
    """It only reads the run's state, so the run is the same with and without it. All methods are collective."""

    #: State-sized vectors that it holds.
    VECTORS = 16

    def __init__(
        self,
        model: FullModel,
        stepper: Followed,
        tolerance: float | None,
        end_time: float,
        tick: float,
        remedy: str | Attribution,
    ) -> None:
        """A source that lasts longer than `tick` is found. `remedy` ends a warning, or finds the words that do."""
        model, aim = copy.copy(model), tolerance or DEFAULT_TOLERANCE  # a copy counts its own evaluations
        self._stepper, self._model, self._tolerance = stepper, model, tolerance
        self._attribution = None if isinstance(remedy, str) else remedy
        self._usual_remedy = remedy if isinstance(remedy, str) else remedy.either()
        self._limit = WARNING_FACTOR * tolerance if tolerance else DEFAULT_TOLERANCE
        self.budget = ErrorBudget(_SHARE * aim, end_time)
        self._full = ControlledModel(model, tick, self.budget)
        self._step_cost = max(implicit_step_cost(model), FOURTH_ORDER.stages * evaluation_cost(model))
        self._record = Record(credit=_GRACE * self._step_cost)
        #: By variable, the largest squared norms of the error in a saved frame, and of the state at any time.
        self._peaks = np.zeros((2, model.rows.variables))

    def start(self, state: Array) -> None:
        self._full.restart(state, self._stepper.time)
        self._record.step = self._stepper.step
        if self._attribution:
            self._attribution.remember(self._stepper.step, state, state)
        self._full.control.second_due = math.inf  # the many-stage scheme is the least accurate, and the run may use it

    @property
    def state(self) -> Array:
        """At the last comparison."""
        return self._full.state

    @property
    def is_due(self) -> bool:
        return self._stepper.step >= self._record.due

    def follow(self, saved: bool) -> None:
        """Call after each step; `saved` says whether its state is a frame."""
        stepper, record = self._stepper, self._record
        if record.failure or not (saved or self.is_due):
            return
        with stepper.phases("error estimate"):
            try:
                self._catch_up()
            except StepError as error:
                record.failure = f"before t = {stepper.time:.4g}, {error}"
                return
            except BaseException as error:  # it stands at an unknown time, should the caller go on
                record.failure = f"before t = {stepper.time:.4g}, {type(error).__name__} was raised"
                raise
            state = stepper.state()
            self._compare(state, saved)
            if self._attribution:
                self._attribute(self._attribution, state)
        ahead = min(_STEPS_BETWEEN * self._full.control.step_size / stepper.dt, stepper.step / 2)
        if self._attribution and _GROWTH * record.error > self._limit:
            ahead = min(ahead, Attribution.LONGEST)
        record.step, record.due = stepper.step, stepper.step + max(int(ahead), 1)

    def _catch_up(self) -> None:
        stepper, record = self._stepper, self._record
        (h, order), span = stepper.pace(), (stepper.step - record.step) * stepper.dt
        rate = max(_SHARE * record.error / stepper.time, _FINEST / self.budget.end_time)
        # Against a lower order, a stage is a step.
        stages = 1 if order == FOURTH_ORDER.order else FOURTH_ORDER.euler_steps
        self._full.controller.wish = Wish(rate, _FINER * stages * h, _FINER * h)
        self._full.most_work = record.credit = record.credit + _PATIENCE * self._step_cost * span / h
        if span:
            self._full.cover(record.step * stepper.dt, span)

    def _attribute(self, attribution: Attribution, state: Array) -> None:
        record, states = self._record, (self._stepper.step, state, self._full.state)
        is_new = record.verdict is None or record.error > _GROWTH * record.judged_error
        if is_new and agreed(self._model.comm, self.warning) and (verdict := attribution.verdict(*states)):
            record.verdict, record.judged_error = verdict, record.error
        attribution.remember(*states)

    def _compare(self, state: Array, saved: bool) -> None:
        squares = self._model.rows.squares(state - self._full.state, self._full.state)
        wrong, right = map(math.fsum, squares)
        self._record.error = math.sqrt(wrong / right) if right else float(wrong > 0)
        self._peaks = np.maximum(self._peaks, squares * [[saved], [1]])

    @property
    def error(self) -> float | None:
        """The relative error of the scaled state at the last comparison."""
        return None if self._record.failure or not math.isfinite(self._record.error) else self._record.error

    def warning(self) -> str | None:
        if (error := self.error) is None:
            cause = self._record.failure or "its state is not finite"
            return f"The error is unknown and may be large. The accurate run alongside stopped: {cause}."
        above = "over three times the tolerance" if self._tolerance else f"above {self._limit:.0%}"
        if error > self._limit:
            return f"The estimated error, {error:.2g}, is {above}. {self._remedy()}"
        wrong, right = np.sqrt(self._peaks / self._model.rows.cell_count)
        typical = min(right.max(), 1.0)
        errors = ratio(wrong, np.where(right > _ROUND_OFF * typical, right, typical))
        if errors.max() <= self._limit:
            return None
        return (
            f"In a saved frame the estimated error of {self._model.variable_names[int(errors.argmax())]} is "
            f"{errors.max():.2g} of its largest norm, which is {above}. {self._remedy()}"
        )

    def _remedy(self) -> str:
        sizes = np.sqrt(self._peaks[1] / self._model.rows.cell_count)
        present = sizes > _ROUND_OFF * min(sizes.max(), 1.0)
        if present.any() and sizes.max() > _UNEVEN * sizes[present].min():
            scales = ", ".join(f"{size:.0e}" for size in np.where(present, sizes, 1) * self._model.scales)
            return f"Some variables hardly count beside the others: set `scales` to ({scales})."
        return self._record.verdict or self._usual_remedy

    def report(self) -> dict[str, Any]:
        """Entries for summary.json."""
        warning = self.warning()
        return {"estimated_error": self.error, "warnings": [warning] if warning else []}

    def checkpoint(self) -> Checkpoint:
        return self._full.checkpoint().with_(record=asdict(self._record), peaks=self._peaks)

    def restore(self, saved: Checkpoint) -> None:
        self._full.restore(saved)
        self._record, self._peaks = Record(**saved.small["record"]), saved.small["peaks"]

    def close(self) -> None:
        self._full.close()
