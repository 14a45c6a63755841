"""Check everything that can be checked before the first step, and build the model and its stepper."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from numba.core.errors import NumbaError, UnsupportedBytecodeError

from ..adeim.predictor_choice import refuse_unstable
from ..adeim.static import StaticStepper
from ..adeim.stepper import AdeimStepper
from ..core.arrays import Comm
from ..core.checkpoint import Checkpoint
from ..core.collective import on_each, on_root
from ..core.errors import InputError
from ..core.parsing import convert
from ..core.settings import Settings
from ..core.timing import Phases
from ..grid.model import GridModel
from ..grid.trials import checked_reach
from ..integrate.attribution import Attribution, Remedies, adeim_remedy
from ..integrate.estimate import TOLERANCE_REMEDY, Companion
from ..integrate.stepper import Stepper
from ..integrate.subdivided import WatchedStepper
from ..integrate.tolerance import ToleranceStepper
from ..io.checkpoint import read_checkpoint
from ..io.claim import FolderLock
from ..io.folder import clear_result, new_folder, refuse_result
from ..io.inputs import given_to
from ..io.result import Result, Stored
from ..io.training import open_training, training_states
from ..problems.base import Problem
from ..problems.complaint import complaint
from ..problems.fingerprint import fingerprint, initial_fingerprint
from ..problems.loader import DEFAULT, load_problem, name_of
from .origin import Origin, problem_to_continue
from .resolve import read_settings, set_clock, with_parameters
from .resources import check_disk, check_memory, disk_bytes, memory_bytes
from .restart import stored_settings
from .scales import raise_unknown_scales

#: Cells at which a run tries the problem's methods in plain Python: enough for the usual slips, in milliseconds.
_TRIALS = 12
S = TypeVar("S", bound=Stored)


@dataclass
class Plan:
    """A run that is ready to go, in a folder that it has claimed."""

    folder: Path
    settings: Settings
    model: GridModel
    origin: Origin
    checkpoint: Checkpoint | None = None
    notes: tuple[str, ...] = ()


def build_model(
    settings: Settings, problem: Problem, comm: Comm, cleanup: ExitStack, stored: Stored | None = None
) -> GridModel:
    """The model, with its kernels compiled and its initial state found valid. A restart has its `stored` result."""
    check_memory(memory_bytes(settings, problem), settings, problem, comm)
    scales = None if stored is None else stored.scales.tolist()
    model = GridModel(problem, settings.run.grid, comm, scales, given_to(settings.run, problem, comm, stored))
    cleanup.callback(model.close)
    checked_reach(model, _TRIALS)
    state = model.initial_state()
    try:
        rate = model.rhs(state, 0.0)
        if problem.integral_names:
            model.integrals(state, 0.0)
    except (NumbaError, UnsupportedBytecodeError) as error:
        raise InputError(f"{type(problem).__name__} does not compile: {complaint(error)}") from None
    if fault := model.fault(state):
        raise InputError(f"The initial state is invalid: {fault}.")
    if fault := model.fault(rate, physical=False):
        raise InputError(f"The right-hand side of the initial state is invalid: {fault}.")
    if scales is None:
        raise_unknown_scales(model)
    return model


def _claim(folder: Path, comm: Comm, claims: ExitStack) -> None:
    def claim() -> None:
        claims.callback(FolderLock(folder).release)

    on_root(comm, claim)


def choose_problem(given: Mapping[str, Any], problem: Problem | None, comm: Comm) -> tuple[Problem, Settings]:
    """The problem with its parameters, and the settings that do not depend on the time step."""
    name = name_of(problem) if problem else convert("problem.name", given.get("problem.name", DEFAULT), str)
    problem = on_each(comm, lambda: with_parameters(problem or load_problem(name), given))
    return problem, read_settings({**given, "problem.name": name}, problem)


def wanted_folder(settings: Settings, overwrite: bool, comm: Comm) -> Path:
    """The output folder, or that in which a new one will be made. One that holds a result is refused at once."""
    folder = Path(settings.output.directory or "results").expanduser()
    if settings.output.directory and not overwrite:
        on_root(comm, lambda: refuse_result(folder))
    return folder


def claim_folder(settings: Settings, kind: str, overwrite: bool, comm: Comm, claims: ExitStack) -> Path:
    """Hold the output folder, and leave no result in it. A new one is named after the problem and `kind`."""
    folder = wanted_folder(settings, True, comm)
    if not settings.output.directory:
        folder = on_root(comm, lambda: new_folder(f"{settings.problem['name'].rpartition(':')[2].lower()}-{kind}"))
    _claim(folder, comm, claims)
    on_root(comm, lambda: (clear_result if overwrite else refuse_result)(folder))
    settings.output.directory = str(folder)
    return folder


def plan_new(
    given: Mapping[str, Any],
    problem: Problem | None,
    overwrite: bool,
    comm: Comm,
    cleanup: ExitStack,
    claims: ExitStack,
) -> Plan:
    problem, settings = choose_problem(given, problem, comm)
    if settings.run.full_runs:
        raise InputError("run.full_runs is a setting of `parallel-adeim ensemble`, and this is a single run.")
    folder, name = wanted_folder(settings, overwrite, comm), settings.problem["name"]
    marks = on_root(comm, lambda: fingerprint(problem))
    model = build_model(settings, problem, comm, cleanup)
    set_clock(settings, problem, model.stable_step)
    settings = comm.bcast(settings)  # the problem's own arithmetic may round differently on another rank
    if settings.run.method == "adeim" and settings.run.tolerance is None:
        refuse_unstable(model, model.initial_state(), settings.run.dt, settings.adeim)
    model.evaluations = 0
    if settings.run.method == "static":
        for result in open_training(model, settings.static):
            if result.folder.resolve() == folder.resolve():
                raise InputError(f"{folder} is both training data and the output folder.")
    on_root(comm, lambda: check_disk(*disk_bytes(settings, problem, 0), folder))
    origin = on_root(comm, lambda: Origin.of_name(name, given, marks | initial_fingerprint(problem, settings.run.grid)))
    method = "tolerance" if settings.run.tolerance else settings.run.method
    return Plan(claim_folder(settings, method, overwrite, comm, claims), settings, model, origin)


def reopen(kind: Callable[[Path], S], folder: Path, comm: Comm, claims: ExitStack) -> S:
    """Hold a folder that has a result of this kind, and return that as it stands then."""
    on_root(comm, lambda: kind(folder))
    _claim(folder, comm, claims)
    return on_root(comm, lambda: kind(folder))


def last_checkpoint(folder: Path, model: GridModel) -> tuple[Checkpoint | None, tuple[str, ...]]:
    """With the notes that tell the user of it."""
    checkpoint, complaints = read_checkpoint(folder, model)
    notes = tuple(f"Warning: {complaint}; using the previous checkpoint." for complaint in complaints)
    return checkpoint, notes + ("There is no checkpoint, so the run starts again from step 0.",) * (not checkpoint)


def plan_restart(
    folder: Path,
    given: Mapping[str, Any],
    problem: Problem | str | None,
    comm: Comm,
    cleanup: ExitStack,
    claims: ExitStack,
) -> Plan:
    result = reopen(Result, folder, comm, claims)
    problem, origin = problem_to_continue(result, problem, given, comm)
    settings = stored_settings(result.settings, given, problem)
    model = build_model(settings, problem, comm, cleanup, result)
    model.evaluations = 0
    checkpoint, notes = last_checkpoint(folder, model)
    step = checkpoint.small["stepper"]["step"] if checkpoint else 0
    if (reached := step if checkpoint else int(result.step.max(initial=0))) > settings.run.steps:
        raise InputError(f"{folder} is already at step {reached}, past the requested {settings.run.steps}.")
    if step < settings.run.steps:
        on_root(comm, lambda: check_disk(*disk_bytes(settings, problem, step), folder))
    return Plan(folder, settings, model, origin, checkpoint, notes)


def make_stepper(model: GridModel, settings: Settings, phases: Phases) -> Stepper:
    run = settings.run
    if run.tolerance is not None:
        return ToleranceStepper(model, settings, phases)
    if run.method == "adeim":
        return AdeimStepper(model, run.dt, settings.adeim, settings.solver, phases, settings.output.estimate_error)
    if run.method == "static":
        training = training_states(model, settings.static)
        return StaticStepper(model, run.dt, settings.static, training, settings.solver.tolerance, phases)
    if run.method == "explicit":
        return WatchedStepper(model, run, phases)
    return model.full_stepper(run.dt, settings.solver, phases)


def make_companion(model: GridModel, stepper: Stepper, settings: Settings) -> Companion:
    run = settings.run
    if run.tolerance:
        return Companion(model, stepper, run.tolerance, run.end_time, run.dt, TOLERANCE_REMEDY)
    tick = model.comm.bcast(min(run.dt, model.problem.time_step(run.grid)))
    of_dt = f"Lower --dt from {run.dt:g}, or state a --tolerance."
    of_reduction = {
        "adeim": adeim_remedy(settings.adeim.refresh_every is None),
        "static": "Raise static.basis_size, or train on runs nearer to this one.",
    }.get(run.method)
    if of_reduction is None:
        return Companion(model, stepper, None, run.end_time, tick, f"It comes from dt. {of_dt}")
    attribution = Attribution(model, run.dt, settings.solver, Remedies(of_dt, of_reduction))
    return Companion(model, stepper, None, run.end_time, tick, attribution)
