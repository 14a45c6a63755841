"""What the schemes of one integrator share."""

from ...core.checkpoint import Checkpoint
from ...model.base import Model
from ..budget import ErrorBudget
from ..control.local_error import LocalError
from ..costs import Work
from ..solvers.dirk import DirkSolver
from .layouts import Layouts


class Workspace:
    def __init__(self, model: Model, budget: ErrorBudget) -> None:
        self.model = model
        self.work = Work()
        #: Three states, free for any use within one attempt and its `redo`.
        self.vectors = [model.vector() for _ in range(3)]
        self.local_error = LocalError(model, budget)
        self.layouts = Layouts(model, budget, self.work, self.vectors, self.local_error)
        self.dirk = DirkSolver(model)

    def reset(self) -> None:
        """For a new run on the same vectors and solvers."""
        self.work.spent = 0.0
        self.local_error.reset()
        self.layouts.precision.reset()
        self.dirk.reset()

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
