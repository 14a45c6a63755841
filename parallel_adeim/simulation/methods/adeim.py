"""``--method adeim``: the adaptive reduced model."""

from pathlib import Path

from ...adeim.predictor_choice import refuse_unstable
from ...adeim.rules import Hooks
from ...adeim.stepper import REMEDY, AdeimStepper
from ...adeim.tuning import LONGEST
from ...core.defaults import adeim_rules
from ...core.errors import InputError
from ...core.settings import sample_count
from ...core.timing import Phases
from ...grid.model import GridModel
from ...integrate.implicit import ImplicitStepper
from ...problems.base import Problem
from ..footprint import IMPLICIT_STEPPER, SPECTRUM, Footprint, of_stable_step
from .base import Method, Rule

#: Copies on the sample mesh: of the basis,
_BASES_ON_MESH = 4
#: and of the window.
_WINDOWS_ON_MESH = 2
#: The states at two refreshes, and the predictor's four.
_STEP_VECTORS = 6


class Adeim(Method):
    name = "adeim"
    may_drift = True
    takes_implicit_steps = True

    def rules(self, rows: int) -> list[Rule]:
        return adeim_rules(self.settings.adeim, rows)

    def refuse_hooks(self, hooks: Hooks) -> None:
        if hooks.basis is not None:
            raise InputError("`basis` is for the static model. ADEIM makes its own.")
        hooks.refuse_conflicts(self.settings.adeim)

    def check(self, model: GridModel, folder: Path, hooks: Hooks) -> None:
        refuse_unstable(model, model.initial_state(), self.settings.run.dt, self.settings.adeim)

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> AdeimStepper:
        full = ImplicitStepper(model, self.settings.run.dt, self.settings.solver, phases)
        return AdeimStepper(model, full, self.settings, hooks, self.settings.run.end_time)

    def stored_vectors(self) -> int:
        adeim = self.settings.adeim
        dictionary = adeim.basis_size + adeim.window + (adeim.refresh_every or LONGEST) + 1
        return 2 + max(dictionary + adeim.window, adeim.startup_steps * (adeim.start == "all"))

    def footprint(self, problem: Problem, rows: int) -> Footprint:
        """The snapshots and the implicit stepper count as lasting, since a rollback brings them back."""
        adeim = self.settings.adeim
        size = adeim.basis_size
        snapshots = adeim.startup_steps if adeim.start == "all" else max(adeim.window, size)
        is_narrow = adeim.form != "plain" and adeim.window_rank == size
        is_single = is_narrow and self.settings.solver.single_precision and not adeim.points_every_step
        subspace = (size + 1) * (0.5 if is_single else 1.0) if is_narrow else size + adeim.window
        mesh_share = min(sample_count(adeim.samples, rows) / rows * 3 ** len(problem.domain), 1)
        on_mesh = mesh_share * (_BASES_ON_MESH * size + _WINDOWS_ON_MESH * adeim.window)
        own = Footprint(snapshots + subspace + on_mesh + _STEP_VECTORS, 0.0 if is_narrow else subspace)
        # A restart among full steps holds their snapshots twice, and nothing of the reduced model yet.
        own += Footprint(passing=snapshots + 2 - subspace - _STEP_VECTORS)
        return own + IMPLICIT_STEPPER + (of_stable_step(problem) if adeim.refresh_every else SPECTRUM)

    def reduction_remedy(self) -> str:
        return REMEDY
