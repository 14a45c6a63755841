"""``--method static``: a reduced model on a fixed basis, trained on earlier results."""

from pathlib import Path

from ...adeim.rules import Hooks
from ...adeim.static import StaticStepper
from ...core.arrays import Array
from ...core.errors import InputError, RunError
from ...core.timing import Phases
from ...grid.model import GridModel
from ...io.training import given_basis, open_training, training_states
from ...linalg.pod import streamed_pod, streamed_vectors
from ...problems.base import Problem
from ..footprint import Footprint
from .base import Method, Rule

#: A Galerkin projection samples all rows. It then holds so many copies of the basis,
_GALERKIN_BASES = 5
#: and the sample mesh's tables and work take so many vectors.
_GALERKIN_MESH = 15
#: LSPG adds the residual's Jacobian, and its weighted copy.
_LSPG_BASES = 3


class Static(Method):
    name = "static"
    may_drift = True

    def rules(self, rows: int) -> list[Rule]:
        static = self.settings.static
        return [
            (static.basis_size > rows, f"static.basis_size is above the {rows} rows of the grid."),
            (
                static.projection == "odeim" and not static.basis_size <= static.point_count <= rows,
                f"static.point_count must lie between static.basis_size and the {rows} rows.",
            ),
        ]

    def refuse_hooks(self, hooks: Hooks) -> None:
        super().refuse_hooks(hooks._replace(basis=None))
        if hooks.basis is None and not self.settings.static.training:
            raise InputError("--method static needs earlier results: --set static.training=DIR1,DIR2.")
        if hooks.basis is not None and self.settings.static.training:
            raise InputError("`basis` takes the place of static.training. Leave one out.")

    def check(self, model: GridModel, folder: Path, hooks: Hooks) -> None:
        static = self.settings.static
        if hooks.basis is not None:
            given_basis(model, hooks.basis)
            return
        results = open_training(model, static)
        training = streamed_vectors(static.basis_size, sum(len(result.time) for result in results))
        more = training - self.footprint(model.problem, model.rows.count).lasting
        model.memory.require(8 * model.rows.count * more, model.comm, ", a smaller static.basis_size")
        for result in results:
            if result.folder.resolve() == folder.resolve():
                raise InputError(f"{folder} is both training data and the output folder.")

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> StaticStepper:
        settings = self.settings
        static = settings.static

        def basis() -> Array:
            if hooks.basis is not None:
                return given_basis(model, hooks.basis)
            if not static.training:
                raise RunError("The run has no checkpoint. Continue it from Python, and pass its `basis` again.")
            return streamed_pod(training_states(model, static), static.basis_size, model.rows)

        return StaticStepper(model, settings, basis, phases)

    def stored_vectors(self) -> int:
        return self.settings.static.basis_size

    def footprint(self, problem: Problem, rows: int) -> Footprint:
        """Without the training, which `check` counts. A restart holds the basis twice."""
        size = self.settings.static.basis_size
        if self.settings.static.projection == "galerkin":
            bases = _GALERKIN_BASES + _LSPG_BASES * (self.settings.adeim.projection == "lspg")
            return Footprint(bases * size + _GALERKIN_MESH)
        return Footprint(size, size)

    def reduction_remedy(self) -> str:
        return "Raise static.basis_size, or train on runs nearer to this one."
