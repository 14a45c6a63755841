"""A method is all that differs between one way to run a problem and another: its checks, its stepper and its memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal

from ..adeim.predictor_choice import refuse_unstable
from ..adeim.rules import Hooks
from ..adeim.static import StaticStepper
from ..adeim.stepper import REMEDY, AdeimStepper
from ..adeim.tuning import LONGEST
from ..core.arrays import Array
from ..core.defaults import adeim_rules
from ..core.errors import InputError, RunError
from ..core.parsing import convert
from ..core.settings import FINEST_TOLERANCE, Settings, sample_count
from ..core.timing import Phases
from ..grid.model import GridModel
from ..integrate.equilibrium import VECTORS
from ..integrate.explicit import SubdividedStepper
from ..integrate.implicit import ImplicitStepper
from ..integrate.reference import remedies
from ..integrate.settling import SteadyStepper
from ..integrate.solvers.memory import chord_bytes
from ..integrate.stepper import Stepper
from ..integrate.tolerance import ToleranceStepper
from ..io.inputs import given_basis, open_training, training_states
from ..linalg.tsqr import streamed_pod, streamed_vectors
from ..problems.base import Problem
from ..tiles.ceilings import Ceilings
from ..tiles.model import TiledModel, suits_tiles
from .footprint import IMPLICIT_STEPPER, SPECTRUM, Footprint, of_integrator, of_stable_step, planar_size

#: Whether it is broken, and the message then.
Rule = tuple[bool, str]
#: Copies on the sample mesh: of the basis,
_BASES_ON_MESH = 4
#: and of the window.
_WINDOWS_ON_MESH = 2
#: The states at two refreshes, and the predictor's four.
_STEP_VECTORS = 6
#: A Galerkin projection samples all rows. It then holds so many copies of the basis,
_GALERKIN_BASES = 5
#: and the sample mesh's tables and work take so many vectors.
_GALERKIN_MESH = 15
#: LSPG adds the residual's Jacobian, and its weighted copy.
_LSPG_BASES = 3


class Method(ABC):
    """A new one needs `name` and `stepper`, and a line in `METHODS`. Methods that take a model are collective."""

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


class AdeimMethod(Method):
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


class Full(Method):
    name = "full"
    takes_implicit_steps = True

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> ImplicitStepper:
        return ImplicitStepper(model, self.settings.run.dt, self.settings.solver, phases)


class Explicit(Method):
    name = "explicit"

    def default_step(self, stable_step: Callable[[], float]) -> float | None:
        limit = stable_step()
        return limit if limit < math.inf else None

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> SubdividedStepper:
        return SubdividedStepper(model, self.settings.run, phases, self.settings.output.estimate_error)

    def footprint(self, problem: Problem, rows: int) -> Footprint:
        """Three vectors for its stages, and the origin. A check takes one more of those, and four plain ones."""
        size = planar_size(self.settings, problem) or 1.0
        return Footprint(3 * size + 1, size + 4) + of_stable_step(problem)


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


class Tolerance(Method):
    name = "tolerance"
    may_drift = True
    estimates_itself = True
    needs_scales = False

    @property
    def title(self) -> str:
        return f"tolerance {self.settings.run.tolerance:g}"

    def rules(self, rows: int) -> list[Rule]:
        run = self.settings.run
        return [
            (
                not FINEST_TOLERANCE <= (run.tolerance or 0) < 1,
                f"The tolerance ({run.tolerance:g}) must lie between 1e-8 and 1.",
            ),
            (run.preset == "paper", "--tolerance and --preset paper exclude each other."),
        ]

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> ToleranceStepper:
        adapting = partial(TiledModel, Ceilings(model), is_forced=self.settings.run.force_tiles)
        return ToleranceStepper(model, self.settings, phases, adapting if suits_tiles(model, self.settings) else None)

    def stored_vectors(self) -> int:
        """Each of the two runs may hold its state and its origin on tiles too."""
        return super().stored_vectors() + 4 * self.settings.run.adapt

    def footprint(self, problem: Problem, rows: int) -> Footprint:
        return of_integrator(self.settings, problem, self.settings.solver.single_precision)


class Steady(Method):
    name = "steady"
    may_drift = True
    estimates_itself = True

    def rules(self, rows: int) -> list[Rule]:
        run = self.settings.run
        output = self.settings.output
        needless = {
            "--preset paper": run.preset == "paper",
            "--dt": run.dt is not None,
            "--steps": run.steps is not None,
            "--save-every": output.save_every is not None,
            "--track-error": output.track_error,
        }
        rules = [(is_given, f"--steady takes no time steps; leave out {flag}.") for flag, is_given in needless.items()]
        return [*rules, (not (run.tolerance or 0) < 1, f"The tolerance ({run.tolerance}) must be below 1.")]

    def complete(self, problem: Problem, stable_step: Callable[[], float]) -> None:
        run = self.settings.run
        run.dt = run.end_time
        run.steps = self.settings.output.save_every = self.settings.output.probe_every = 1

    def check(self, model: GridModel, folder: Path, hooks: Hooks) -> None:
        model.memory.require(chord_bytes(model, model.initial_state(), 0.0), model.comm)

    def stepper(self, model: GridModel, phases: Phases, hooks: Hooks) -> SteadyStepper:
        return SteadyStepper(model, self.settings, self.tick(model), phases)

    def footprint(self, problem: Problem, rows: int) -> Footprint:
        return Footprint(VECTORS + 2) + of_integrator(self.settings, problem, self.settings.solver.single_precision)


METHODS: list[type[Method]] = [
    AdeimMethod,
    Full,
    Explicit,
    Static,
    Tolerance,
    Steady,
]


def method_name(given: Any) -> str:
    """As it is registered. Raises InputError for one that is not."""
    return str(convert("run.method", given, Literal[tuple(method.name for method in METHODS)]))


def method_of(settings: Settings) -> Method:
    return next(method for method in METHODS if method.name == settings.run.method)(settings)
