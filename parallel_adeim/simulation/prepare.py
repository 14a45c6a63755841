"""Check everything that can be checked before the first step, and build the model with its scales.

Methods with a basis or one norm of all variables need scales, and error control does not. A variable that starts at
zero or from a seed gets its scale from a rough run. If it grew 1e20 times larger than its scale, it would leave the
others below its round-off, and if it stayed 1e20 times smaller, it would be below theirs.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..adeim.rules import NO_HOOKS, Hooks
from ..core.arrays import Array, Comm
from ..core.checkpoint import Checkpoint
from ..core.collective import on_each, on_root
from ..core.errors import InputError, StepError
from ..core.parsing import convert
from ..core.settings import Cells, Points, Settings
from ..grid.model import GridModel
from ..grid.trials import buried_probes, checked_reach, stretching_faults
from ..integrate.control.local_error import ErrorBudget
from ..integrate.integrator import Integrator
from ..integrate.spectrum import stable_step
from ..io.checkpoint import Refusal, read_checkpoint
from ..io.claim import FolderLock
from ..io.folder import Destination, clear_result, new_folder, refuse_result
from ..io.inputs import basis_size, given_to, saved_state
from ..io.result import SOLUTION, Result, S, Stored, file_of, latest
from ..kernels.cache import COMPILE_ERRORS
from ..problems.base import Problem
from ..problems.fingerprint import fingerprint, initial_fingerprint
from ..problems.loader import DEFAULT, load_problem, name_of
from ..problems.translate import complaint
from .methods import method_of
from .resolve import read_settings, set_clock, with_parameters
from .resources import check_disk, check_memory, check_newton, disk_bytes, run_footprint
from .restart import Origin, problem_to_continue, refuse_foreign, stored_settings

#: The most cells along an axis, by the number of axes.
_CELLS = {1: 64, 2: 32, 3: 12}
#: Sizes are taken at so many times.
_TIMES = 50
#: A source that lasts for one of so many ticks is found.
_TICKS = 2000
#: The modelled cost of half a second.
_MOST_WORK = 3e8
#: Only the sizes' first digit is used.
_TOLERANCE = 0.1
#: A variable that stays within so many times the round-off has no size of its own.
_ABOVE_ROUND_OFF = 1e6
#: Within this factor of its scale, a variable does little harm.
_LARGE = 1e3
#: A variable that starts below this share of the largest may be a seed.
_SEED = 1e-4
#: Cells at which a run tries the problem's methods in plain Python: enough for the usual slips, in milliseconds.
_TRIALS = 12


def _sizes(model: GridModel) -> Array:
    """Each variable's largest magnitude, in its present scale; 0 where the coarse grid is of no use."""
    problem = model.problem
    sizes = np.zeros(model.rows.variables)
    cells = np.minimum(model.geometry.cells[: model.geometry.axes], _CELLS[model.geometry.axes]).tolist()
    try:
        coarse = GridModel(problem, cells, MPI.COMM_SELF, model.scales.tolist())
    except InputError:  # its initial state fits one grid alone
        return sizes
    rough = Integrator(coarse, problem.end_time / _TICKS, ErrorBudget(_TOLERANCE, problem.end_time))
    rough.most_work = _MOST_WORK
    try:
        with np.errstate(all="ignore"):
            rough.start(coarse.initial_state(), 0.0)
            for number in range(_TIMES):
                rough.advance(problem.end_time * (number + 1) / _TIMES)
                sizes = np.maximum(
                    sizes, np.abs(rough.state.reshape(-1, sizes.size).T * coarse.volume_factors).max(axis=1)
                )
        sizes *= rough.measure.signal[0] > _ABOVE_ROUND_OFF * rough.measure.round_off[0]
    except StepError:
        if rough.work <= _MOST_WORK:  # it blew up
            sizes[:] = 0
        else:  # it was cut short, so what is still small may yet grow
            sizes *= sizes > 1
    finally:
        rough.close()
        coarse.close()
    return sizes


def with_unknown_scales_found(model: GridModel) -> GridModel:
    """Collective. A restart takes its scales from its folder, and must not call this."""
    if model.problem.scales() is not None:
        return model
    at_start = model.initial_sizes()
    if not (unknown := at_start <= _SEED * at_start.max()).any():
        return model
    sizes = on_root(model.comm, lambda: np.array([float(f"{size:.0e}") for size in _sizes(model) * model.scales]))
    is_far = (sizes > _LARGE * model.scales) | ((sizes > 0) & (_LARGE * sizes < model.scales))
    return model.with_scales(np.where(unknown & is_far, sizes, model.scales))


@dataclass
class Plan:
    """A run that is ready to go, in a folder that it has claimed."""

    destination: Destination
    settings: Settings
    model: GridModel
    origin: Origin
    checkpoint: Checkpoint | None = None
    #: Said at the start. Warnings also go into the summary.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: The last step of the result that a run writes aside from.
    stored_step: int = 0

    @property
    def folder(self) -> Path:
        return self.destination.folder


def drop_solid_middle(model: GridModel, settings: Settings, given: Mapping[str, Any]) -> None:
    """A problem without probes has one in the middle of its domain, unless that is solid. Collective."""
    if not model.problem.probes and given.get("output.probes") is None and buried_probes(model, settings):
        settings.output.probes = Points(())


def build_model(
    settings: Settings,
    problem: Problem,
    comm: Comm,
    cleanup: ExitStack,
    stored: Stored | None = None,
    needs_scales: bool = True,
) -> GridModel:
    """The model, with its kernels compiled and its initial state found valid. A restart has its `stored` result."""
    method = method_of(settings)
    budget = check_memory(run_footprint(method, problem), settings, problem, comm)
    scales = None if stored is None else stored.scales.tolist()
    model = GridModel(problem, settings.run.grid, comm, scales, given_to(settings.run, problem, comm, stored))
    model.memory = budget
    model.absolute_tolerance = settings.run.absolute_tolerance
    cleanup.callback(model.close)
    checked_reach(model, _TRIALS)
    state = model.initial_state()
    try:
        rate = model.rhs(state, 0.0)
        if problem.integral_names:
            model.integrals(state, 0.0)
    except COMPILE_ERRORS as error:
        raise InputError(f"{type(problem).__name__} does not compile: {complaint(error)}") from None
    if exception := model.exception():
        raise InputError(f"At the initial state, {exception}.")
    if stored is None and (faults := stretching_faults(model)):
        raise InputError(f"{type(problem).__name__}: {faults[0]}")
    if fault := model.fault(state, undershoot=0.0):
        raise InputError(f"The initial state is invalid: {fault}.")
    if fault := model.fault(rate, physical=False):
        raise InputError(f"The right-hand side of the initial state is invalid: {fault}.")
    check_newton(method, model)
    return with_unknown_scales_found(model) if scales is None and needs_scales else model


def _claim(folder: Path, comm: Comm, claims: ExitStack) -> None:
    def claim() -> None:
        claims.callback(FolderLock(folder).release)

    on_root(comm, claim)


def choose_problem(
    given: Mapping[str, Any], problem: Problem | None, comm: Comm, hooks: Hooks = NO_HOOKS
) -> tuple[Problem, Settings]:
    """The problem with its parameters, and the settings that do not depend on the time step."""
    name = name_of(problem) if problem else convert("problem.name", given.get("problem.name", DEFAULT), str)
    problem = on_each(comm, lambda: with_parameters(problem or load_problem(name), given))
    given = {**given, "problem.name": name}
    if hooks.basis is not None:
        given = _with_basis(given, problem, hooks.basis, comm)
    return problem, read_settings(given, problem, bool(hooks.names))


def _with_basis(given: Mapping[str, Any], problem: Problem, basis: Any, comm: Comm) -> dict[str, Any]:
    """A user's basis chooses the static model, and has its size."""
    grid = convert("run.grid", given.get("run.grid") or problem.grid, Cells)
    size = on_root(comm, lambda: basis_size(basis, len(problem.variables), grid))
    if convert("static.basis_size", given.get("static.basis_size") or size, int) != size:
        raise InputError(f"`basis` has {size} vectors, unlike static.basis_size. Leave that out.")
    return {**given, "run.method": given.get("run.method") or "static", "static.basis_size": size}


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
    hooks: Hooks,
    overwrite: bool,
    comm: Comm,
    cleanup: ExitStack,
    claims: ExitStack,
) -> Plan:
    problem, settings = choose_problem(given, problem, comm, hooks)
    if settings.run.full_runs:
        raise InputError("run.full_runs is a setting of `parallel-adeim ensemble`, and this is a single run.")
    method_of(settings).refuse_hooks(hooks)
    folder = wanted_folder(settings, overwrite, comm)
    marks = on_root(comm, lambda: fingerprint(problem))
    model = build_model(settings, problem, comm, cleanup, needs_scales=method_of(settings).needs_scales)
    drop_solid_middle(model, settings, given)
    set_clock(settings, problem, partial(stable_step, model))
    settings = comm.bcast(settings)  # the problem's own arithmetic may round differently on another rank
    method = method_of(settings)
    method.check(model, folder, hooks)
    on_root(comm, lambda: check_disk(*disk_bytes(method, problem, 0), folder))
    marks |= on_root(comm, lambda: initial_fingerprint(problem, settings.run.grid))
    origin = on_root(comm, lambda: Origin.of_name(settings.problem["name"], given, marks))
    origin.hooks = hooks.names
    folder = claim_folder(settings, method.name, overwrite, comm, claims)
    return Plan(Destination(folder, SOLUTION), settings, model, origin)


def reopen(kind: type[S], folder: Path, comm: Comm, claims: ExitStack) -> S:
    """Hold a folder that has a result of this kind, and return that as it stands then."""
    on_root(comm, lambda: kind(folder))
    _claim(folder, comm, claims)
    return on_root(comm, lambda: latest(kind, folder))


def last_checkpoint(folder: Path, model: GridModel, refuse: Refusal) -> tuple[Checkpoint | None, tuple[str, ...]]:
    """With the notes that tell the user of it."""
    checkpoint, complaints = read_checkpoint(folder, model.grid, refuse)
    notes = tuple(f"Warning: {complaint}; using the previous checkpoint." for complaint in complaints)
    if checkpoint is None:
        notes += ("There is no checkpoint, so the run starts again from step 0.",)
    return checkpoint, notes


def plan_restart(
    folder: Path,
    given: Mapping[str, Any],
    problem: Problem | str | None,
    trust: bool,
    hooks: Hooks,
    comm: Comm,
    cleanup: ExitStack,
    claims: ExitStack,
) -> Plan:
    result = reopen(Result, folder, comm, claims)
    problem, origin = problem_to_continue(result, problem, given, trust, comm)
    hooks.refuse_unless(origin.hooks, str(folder), "Continue it from Python, and pass the same to `simulate` again.")
    settings = stored_settings(result.settings, given, problem)
    model = build_model(settings, problem, comm, cleanup, result)
    checkpoint, notes = last_checkpoint(folder, model, partial(refuse_foreign, result))
    if checkpoint and "origin" not in checkpoint.tall and not settings.run.steady:
        checkpoint = checkpoint.with_({"origin": saved_state(model, result, 0)})  # before format 7
    step = checkpoint.small["stepper"]["step"] if checkpoint else 0
    stored_step = on_root(comm, lambda: int(Result(folder).step.max(initial=0)))
    is_aside = file_of(result).path.name != SOLUTION or (checkpoint is None and stored_step > 0)
    if (reached := max(step, stored_step * is_aside)) > settings.run.steps:
        raise InputError(f"{folder} is already at step {reached}, past the requested {settings.run.steps}.")
    if step < settings.run.steps:
        on_root(comm, lambda: check_disk(*disk_bytes(method_of(settings), problem, step), folder))
    if is_aside:
        notes += (f"The stored frames stay as they are until this run has passed step {stored_step}.",)
    destination = Destination(result.folder, SOLUTION, is_aside)
    return Plan(destination, settings, model, origin, checkpoint, notes, stored_step=stored_step)
