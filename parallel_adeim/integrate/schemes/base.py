"""The interface of the schemes that error control chooses from, and what those of one integrator share."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from ...core.arrays import Array
from ...core.checkpoint import Checkpoint
from ...model.base import Model
from ..control.local_error import ErrorBudget, LocalError
from ..costs import Work
from ..solvers.dirk import DirkSolver
from ..spectrum import largest_stable
from .layouts import Layouts

#: The first part's share, where a step is redone in two. In exact halves, a step over a jump often errs just as the
#: whole one does.
NEAR_HALF = 0.4596


class Workspace:
    def __init__(self, model: Model, budget: ErrorBudget) -> None:
        self.model = model
        self.work = Work()
        #: Three states, free for any use within one attempt and its `redo`.
        self.vectors = [model.vector() for _ in range(3)]
        self.local_error = LocalError(model, budget)
        self.layouts = Layouts(model, budget, self.work, self.vectors, self.local_error)
        self.dirk = DirkSolver(model.full)

    def reset(self) -> None:
        """For a new run on the same vectors and solvers."""
        self.work.spent = 0.0
        self.local_error.reset()
        self.layouts.precision.reset()
        self.dirk.reset()

    def fit_rows(self) -> None:
        """Call when the model has other rows."""
        self.vectors[:] = [self.model.vector() for _ in self.vectors]
        self.layouts.forget()

    def checkpoint(self) -> Checkpoint:
        return (
            self.dirk.checkpoint()
            .inside("solver")
            .with_(work=self.work.spent, layouts=self.layouts.saved(), local_error=self.local_error.saved())
        )

    def restore(self, saved: Checkpoint) -> None:
        self.work.spent = saved.small["work"]
        self.local_error.restore(saved.small["local_error"])
        self.layouts.restore(saved.small["layouts"])
        self.dirk.restore(saved.part("solver"))

    def close(self) -> None:
        self.dirk.close()


class Step(NamedTuple):
    """From `t` to `t + h`."""

    t: float
    h: float
    #: The error that it may add, relative to each variable's size.
    allowed: float = 0.0
    #: Whether it only measures the scheme, and will be thrown away.
    is_trial: bool = False


class Scheme(ABC):
    """A way to take a step.

    A new one needs `key`, `order`, `growth`, `cost` and `attempt`, and a line in `integrator.py`.
    `attempt`, `redo` and `after_check` are collective.
    """

    #: Its name in checkpoints.
    key: ClassVar[str]
    order: ClassVar[int]
    #: The most steps from one check of the error to the next. A check costs two steps, unless `redo` is free.
    longest_check_gap = 48
    #: The most that a step may grow on the word of one check: the usual guard of a step controller.
    most_growth = 3.0
    #: The forward Euler steps that fit into a step, if it is made of such.
    euler_steps = 1
    #: Whether it must pass a trial step to take over. If not, the check of its first step serves as one.
    needs_trial = True
    #: Whether it solves with a matrix, which is dear to set up and serves steps of one length.
    has_matrix = False

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.model = workspace.model
        #: The longest stable step, which `StabilityControl` keeps up to date; 0 where the scheme cannot be used.
        self.stable_step = 0.0

    @property
    def kind(self) -> str:
        """Its kind, which schemes of several orders may share. The summary counts ``KIND_steps``."""
        return self.key

    @property
    def error_power(self) -> int:
        """The power of the step with which the error for a unit of time grows."""
        return self.order

    @abstractmethod
    def growth(self, z: Array) -> Array:
        """The stability function: the factor on a mode, where z is its eigenvalue times the step."""

    def stability_limit(self, eigenvalues: Array) -> float:
        return largest_stable(eigenvalues, self.growth)

    def limit_by_euler(self, stable_euler_step: float) -> float:
        """A step that is stable wherever this one of forward Euler is; 0 if that does not follow."""
        return 0.0

    def has_room(self, state: Array, t: float) -> bool:
        """Whether memory can hold what it needs besides the workspace. Collective."""
        return True

    @abstractmethod
    def cost(self, h: float) -> float:
        """Of a step of this length, at the prices of `costs.py`."""

    @abstractmethod
    def attempt(self, state: Array, step: Step, out: Array) -> float:
        """Write the new state into `out`. Returns a number that is not finite on any rank if the step has failed.

        Else it is about ‖d²q/dt²‖, whose sudden rise brings a check, or 0 if the scheme does not know that.
        """

    def redo(self, state: Array, step: Step, new: Array, out: Array) -> None:
        """Write a second result of the step into `out`. Its distance from the attempt's, `new`, estimates the error."""
        first, second = two_parts(step)
        middle = self.model.vector()
        if not math.isfinite(self.attempt(state, first, middle) + self.attempt(middle, second, out)):
            out.fill(math.nan)
        self.workspace.work.spent += 2 * self.cost(step.h)

    def damp(self, change: Array) -> Array:
        """About what the last attempt would make of this change of h·f."""
        return change

    def write_slopes(self, old_slope: Array, new_slope: Array) -> bool:
        """Write those of an `Interpolant` of the last attempt. Returns False if h·f at its two ends will do."""
        return False

    def after_check(self, state: Array, step: Step, new: Array, spare: Array, is_accepted: bool) -> None:  # noqa: B027
        """Learn from a check, which found that the step to `new` `is_accepted` or not."""


def two_parts(step: Step) -> tuple[Step, Step]:
    first = NEAR_HALF * step.h
    return step._replace(h=first), step._replace(t=step.t + first, h=(1 - NEAR_HALF) * step.h)
