"""What the schemes of one integrator share."""

from ...core.checkpoint import Checkpoint
from ...model.base import Model
from ..budget import ErrorBudget
from ..costs import Work
from ..solvers.dirk import DirkSolver
from .layouts import Layouts


class Workspace:
    def __init__(self, model: Model, budget: ErrorBudget) -> None:
        self.model = model
        self.work = Work()
        #: Three states, free for any use within one attempt and its `redo`.
        self.vectors = [model.vector() for _ in range(3)]
        self.layouts = Layouts(model, budget, self.work, self.vectors)
        self.dirk = DirkSolver(model)

    def reset(self) -> None:
        """For a new run on the same vectors and solvers."""
        self.work.spent = 0.0
        self.layouts.precision.reset()
        self.dirk.reset()

    def checkpoint(self) -> Checkpoint:
        return (
            self.dirk.checkpoint()
            .inside("solver")
            .with_(work=self.work.spent, precision=self.layouts.precision.saved())
        )

    def restore(self, saved: Checkpoint) -> None:
        self.work.spent = saved.small["work"]
        self.layouts.precision.restore(saved.small["precision"])
        self.dirk.restore(saved.part("solver"))

    def close(self) -> None:
        self.dirk.close()
