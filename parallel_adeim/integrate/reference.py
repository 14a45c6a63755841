"""A *reference*: a more accurate full model that is advanced beside a run, from the same state.

The distance between the two holds whatever error has added up, and whatever the flow has amplified. The flow amplifies
the reference's errors just as much. So those are kept below a share of the distance so far.
"""

import math

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import StepError
from ..model.base import Model
from .budget import ErrorBudget
from .control.step_size import Refinement
from .costs import evaluation_cost
from .integrator import Integrator
from .schemes.registry import SCHEMES
from .schemes.ssp import FOURTH_ORDER, SecondOrder
from .solvers.dirk import guessed_stage_cost

#: Its share of the error that the run is held to, and of the run's error so far.
_SHARE = 0.2
#: No run is held to less, so the reference need not be.
_FINEST = 1e-8
#: Steps of this share of the run's err by a quarter as much or less, which is fine enough.
_FINER = 0.5
#: It gives up at the cost of so many implicit steps for each step of the run,
_MOST_STEPS = 30
#: and that of so many steps of the run to begin with, for a rough start.
_GRACE = 100
_KEYS = Keys(time="time", distance="_distance", credit="_credit", failure="failure")


class Reference:
    """It only reads the run's state. All methods are collective."""

    def __init__(self, model: Model, tolerance: float, end_time: float, tick: float, may_round: bool = False) -> None:
        """For a run that is held to `tolerance`. A source that lasts longer than `tick` is found.

        If it `may_round`, it takes single precision where that fits its budget, and cannot resolve a far smaller error.
        """
        self.budget = ErrorBudget(_SHARE * tolerance, end_time, may_round)
        # The many-stage scheme is the least accurate, and the run may use it.
        self._integrator = Integrator(model, tick, self.budget, [each for each in SCHEMES if each is not SecondOrder])
        self._rows = model.rows
        step_cost = max(2 * guessed_stage_cost(model), FOURTH_ORDER.stages * evaluation_cost(model))
        self._credit_a_step = _MOST_STEPS * step_cost
        #: The modelled cost that the run's steps so far entitle it to.
        self._credit = _GRACE * self._credit_a_step
        #: Of the last comparison.
        self.time = 0.0
        self._distance = 0.0
        #: Why it was lost, if it was.
        self.failure: str | None = None

    def start(self, state: Array, t: float) -> None:
        self._integrator.start(state, t)
        self.time = t

    @property
    def state(self) -> Array:
        return self._integrator.state

    @property
    def next_step(self) -> float:
        return self._integrator.next_step

    @property
    def error(self) -> float | None:
        """The relative error of the run's scaled state at the last comparison."""
        return None if self.failure or not math.isfinite(self._distance) else self._distance

    def catch_up(self, t: float, pace: tuple[float, int]) -> bool:
        """Advance to where the run stands, whose steps have this length and order. Returns whether it got there."""
        if self.failure or t == self.time:
            return not self.failure
        h, order = pace
        integrator = self._integrator
        rate = max(_SHARE * self._distance / t, _FINEST / self.budget.end_time)
        integrator.step_size.refinement = Refinement(rate, _FINER * h, order)
        self._credit += self._credit_a_step * (t - self.time) / h
        integrator.most_work = self._credit
        try:
            integrator.advance(self.time, t - self.time)
        except StepError as error:
            self.failure = f"before t = {t:.4g}, {error}"
        except BaseException as error:  # it stands at an unknown time, should the caller go on
            self.failure = f"before t = {t:.4g}, {type(error).__name__} was raised"
            raise
        self.time = t
        return not self.failure

    def compare(self, state: Array) -> Array:
        """Set `error`. Returns by variable the squared norms of the difference, and of its own state."""
        squares = self._rows.squares(state - self.state, self.state)
        wrong, right = map(math.fsum, squares)
        self._distance = math.sqrt(wrong / right) if right else float(wrong > 0)
        return squares

    def checkpoint(self) -> Checkpoint:
        return self._integrator.checkpoint().inside("integrator").with_(**_KEYS.saved(self))

    def restore(self, saved: Checkpoint) -> None:
        self._integrator.restore(saved.part("integrator"))
        _KEYS.restore(self, saved.small)

    def close(self) -> None:
        self._integrator.close()
