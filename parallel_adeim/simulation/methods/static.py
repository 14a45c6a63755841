"""``--method static``: a reduced model on a fixed basis, trained on earlier results."""

from pathlib import Path

from ...adeim.own_rules import Hooks
from ...adeim.static import StaticStepper
from ...core.errors import InputError
from ...core.timing import Phases
from ...grid.model import GridModel
from ...io.training import open_training, training_states
from ...problems.base import Problem
from .base import Method, Rule

#: Copies of the basis while it is trained and projected.
_BASES = 6
#: Other state-sized vectors, mostly of the snapshots that stream by.
_VECTORS = 40


class Static(Method):
    name = "static"
    may_drift = True

    def rules(self, rows: int) -> list[Rule]:
        static = self.settings.static
        return [
            (not static.training, "--method static needs earlier results: --set static.training=DIR1,DIR2."),
            (static.basis_size > rows, f"static.basis_size is above the {rows} rows of the grid."),
            (
                static.projection == "odeim" and not static.basis_size <= static.point_count <= rows,
                f"static.point_count must lie between static.basis_size and the {rows} rows.",
            ),
        ]

    def check(self, model: GridModel, folder: Path) -> None:
        for result in open_training(model, self.settings.static):
            if result.folder.resolve() == folder.resolve():
                raise InputError(f"{folder} is both training data and the output folder.")

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> StaticStepper:
        settings = self.settings
        training = training_states(model, settings.static)
        return StaticStepper(model, settings.run.dt, settings.static, training, settings.solver.tolerance, phases)

    def stored_vectors(self) -> int:
        return self.settings.static.basis_size

    def work_vectors(self, problem: Problem, rows: int) -> float:
        return _BASES * self.settings.static.basis_size + _VECTORS

    def reduction_remedy(self) -> str:
        return "Raise static.basis_size, or train on runs nearer to this one."
