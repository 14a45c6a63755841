"""A method is all that differs between one way to run a problem and another: its checks, its stepper and its memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

from ...adeim.rules import Hooks
from ...core.errors import InputError
from ...core.settings import Settings
from ...core.timing import Phases
from ...grid.model import GridModel
from ...integrate.estimate import remedies
from ...integrate.stepper import Stepper
from ...problems.base import Problem
from ..footprint import IMPLICIT_STEPPER, Footprint

#: Whether it is broken, and the message then.
Rule = tuple[bool, str]


class Method(ABC):
    """A new one needs `name` and `stepper`, and a line in `registry.py`. Methods that take a model are collective."""

    #: As ``--method`` takes it, and for the names of new folders.
    name: ClassVar[str]
    #: Whether conserved totals may move by more than round-off, so that a run states their drift.
    may_drift = False
    #: Whether it takes steps with the solver that ``solver.type`` names.
    takes_implicit_steps = False
    #: Whether its stepper states the run's error, with no reference alongside.
    estimates_itself = False
    #: Whether it has a norm or a basis of all variables together, so that each must be scaled to about 1.
    needs_scales = True

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @property
    def title(self) -> str:
        """For the opening line."""
        return self.name

    def rules(self, rows: int) -> list[Rule]:
        """What it demands of the settings, on a grid with so many rows."""
        return []

    def refuse_hooks(self, hooks: Hooks) -> None:
        if hooks.names:
            raise InputError(f"`{hooks.names[0]}` is a rule of ADEIM, and this run's method is {self.name}.")
        if hooks.basis is not None:
            raise InputError(f"`basis` is for the static model, and this run's method is {self.name}.")

    def default_step(self, stable_step: Callable[[], float]) -> float | None:
        """If it is not to be the problem's."""
        return None

    def complete(self, problem: Problem, stable_step: Callable[[], float]) -> None:  # noqa: B027
        """Fill in its settings that depend on dt."""

    def check(self, model: GridModel, folder: Path, hooks: Hooks) -> None:  # noqa: B027
        """Raise InputError if a new run into this folder cannot succeed."""

    @abstractmethod
    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> Stepper: ...

    def stored_vectors(self) -> int:
        """The most state-sized vectors in its checkpoint: by default a state, and an implicit solver's two."""
        return 3

    def footprint(self, problem: Problem, rows: int) -> Footprint:
        """Its memory, on a grid with so many rows."""
        return IMPLICIT_STEPPER

    def reduction_remedy(self) -> str | None:
        """What lowers the error of a reduced model, if it is one."""
        return None

    def remedy(self) -> str:
        """The end of a warning about its error."""
        return remedies(f"Lower --dt from {self.settings.run.dt:g}, or state a --tolerance.", self.reduction_remedy())

    def tick(self, model: GridModel) -> float:
        """The shortest source that the error estimate finds."""
        run = self.settings.run
        return float(model.comm.bcast(min(run.dt, model.problem.time_step(run.grid))))
