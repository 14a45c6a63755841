"""Check an ensemble and all its members before the first step."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Comm
from ..core.checkpoint import Checkpoint
from ..core.collective import agreed, on_each, on_root
from ..core.errors import InputError
from ..core.settings import Settings
from ..grid.model import GridModel
from ..integrate.control.local_error import DEFAULT_TOLERANCE
from ..integrate.spectrum import stable_step
from ..io.folder import Destination, refuse_foreign_table
from ..io.result import ENSEMBLE, sound_summary
from ..problems.base import Problem
from ..problems.fingerprint import fingerprint, initial_fingerprint
from ..simulation.footprint import Footprint
from ..simulation.prepare import (
    Plan,
    build_model,
    choose_problem,
    claim_folder,
    drop_solid_middle,
    last_checkpoint,
    reopen,
    wanted_folder,
)
from ..simulation.progress import Progress
from ..simulation.resolve import read_settings, set_clock
from ..simulation.resources import check_disk, check_memory
from ..simulation.restart import Origin, problem_to_continue, stored_settings
from ..simulation.stopping import Allocation, Ending, StopCheck
from .members import Members, check_members, member_problem
from .result import StoredEnsemble, store_of
from .schedule import Schedule, default_probe_every
from .surrogate import TESTED_CELLS
from .table import MemberTable, farthest_first

#: Reads the members of this problem, on rank 0.
MemberSource = Callable[[Problem], MemberTable]

#: State-sized vectors of a full run, its reference and the output.
_VECTORS = 60
#: Full runs that the disk must have room for.
_USUAL_RUNS = 16
#: The bytes of a member on each rank,
_MEMBER_BYTES = 2000
#: and those that it adds for each frame.
_FRAME_BYTES = 200
#: Members whose initial states set the scales.
_SCALED_BY = 8
_ANEW = (
    "Note: the ensemble is computed anew from t = 0, since {}. Its stored members stay as they are until the new ones "
    "are complete."
)


@dataclass(kw_only=True)
class EnsemblePlan(Plan):
    members: Members
    schedule: Schedule
    #: The leaders that memory has room for.
    room: int
    #: The summary, if nothing is left to do.
    finished: dict[str, Any] | None = None
    #: Where members are added to a finished ensemble: its last checkpoint.
    earlier: Checkpoint | None = None


def _needed_memory(settings: Settings, problem: Problem, count: int, frames: int, comm: Comm) -> Footprint:
    """Without the leaders."""
    rows = math.prod(settings.run.grid) * len(problem.variables)
    return Footprint(_VECTORS + count * comm.size * (_MEMBER_BYTES + frames * _FRAME_BYTES) / (8 * rows))


def _build(
    settings: Settings,
    base: Problem,
    table: MemberTable,
    comm: Comm,
    cleanup: ExitStack,
    stored: StoredEnsemble | None = None,
) -> GridModel:
    """The model of a member in the middle. Default scales are the largest of its own and the extreme members'."""
    check_memory(_needed_memory(settings, base, len(table), 1, comm), settings, base, comm, ", fewer members")
    central, *extreme = agreed(comm, lambda: farthest_first(table.places(), _SCALED_BY))
    problem = on_each(comm, lambda: member_problem(base, table, central))
    try:
        model = build_model(settings, problem, comm, cleanup, stored)
    except InputError as error:
        raise table.refusal(central, str(error)) from None
    if stored is None and problem.scales() is None:
        sizes = model.initial_sizes()
        unknown = (sizes == 0) & (model.scales == 1)
        for member in extreme:
            other = model.with_parameters_of(on_each(comm, partial(member_problem, base, table, member)))
            try:
                sizes = np.fmax(sizes, np.nan_to_num(other.initial_sizes(), posinf=0))
            except InputError as error:
                raise table.refusal(member, str(error)) from None
        return model.with_scales(np.where(unknown & (sizes > 0), sizes, np.maximum(sizes, model.scales)))
    return model


def _room(members: Members, settings: Settings, schedule: Schedule) -> int:
    """The leaders that fit into half of the spare memory. The model's budget gets the other half, for matrices.

    Statistics hold a frame of each leader, and every rank holds the tested cells of all its frames.
    """
    model = members.model
    frames = len(schedule.frames)
    needed = _needed_memory(settings, members.base, len(members), frames, model.comm)
    model.memory = budget = check_memory(needed, settings, members.base, model.comm, ", fewer members or frames")
    half = (budget.available - budget.held) / 2
    budget.available -= half
    tested = frames * min(TESTED_CELLS, model.rows.cell_count) * model.rows.variables * model.comm.size
    return int(model.comm.size * half / (members.stored_type.itemsize * (model.rows.count + tested)))


def _check_disk(members: Members, settings: Settings, schedule: Schedule, folder: Path) -> None:
    model = members.model
    count = len(members)
    frames = len(schedule.frames)
    runs = min(count, settings.run.full_runs or _USUAL_RUNS)
    needed = frames * (runs * model.rows.count * members.stored_type.itemsize + count * _FRAME_BYTES)
    records = len(schedule.records) * len(settings.output.probes) * count
    needed += 8 * len(model.names) * (2 * frames * model.geometry.cell_count + records)
    on_root(model.comm, lambda: check_disk(needed, frames, folder))


def _check_in_time(members: Members, settings: Settings, folder: Path, began: float, verbose: bool) -> None:
    """If a stop comes first, the job stores how far the check has come, and a restart goes on with it."""
    comm = members.model.comm
    progress = Progress(comm.rank == 0, verbose, folder)
    progress.begin(0, len(members))
    size = partial(float, 4 * members.found.constants.nbytes)
    stop_check = StopCheck(comm, began, settings, Allocation(), Ending(size, size), 1)
    for title, done, total in check_members(members):
        progress.show(done, f"{done}/{total} {title}", "", math.nan)
        if (decisions := stop_check.poll()) and decisions.stop:
            return


def _overridden(origin: Origin, table: MemberTable) -> tuple[str, ...]:
    """Warnings of settings that have no effect. An array may take some of its entries from one."""
    varied = [name for name, own in table.columns.items() if not own.ndim or np.ptp(table.values[:, own], axis=0).all()]
    keys = [key for name in varied if (key := f"problem.{name}") in origin.overridden]
    return tuple(f"The setting {key} is not used, since each member has its own value of it." for key in keys)


def plan_ensemble(
    given: Mapping[str, Any],
    problem: Problem | None,
    source: MemberSource,
    overwrite: bool,
    comm: Comm,
    cleanup: ExitStack,
    claims: ExitStack,
    began: float,
    verbose: bool,
) -> EnsemblePlan:
    defaults = {"run.tolerance": DEFAULT_TOLERANCE, "output.estimate_error": False}
    given = {**given, **{key: value for key, value in defaults.items() if given.get(key) is None}}
    base, settings = choose_problem({**given, "output.probes": None}, problem, comm)
    if settings.output.track_error:
        raise InputError("An ensemble measures its error on witnesses; leave out --track-error.")
    folder = wanted_folder(settings, overwrite, comm)
    if settings.output.directory:
        on_root(comm, lambda: refuse_foreign_table(folder))
    name = settings.problem["name"]
    run = settings.run
    table, marks = on_root(comm, lambda: (source(base), fingerprint(base)))
    model = _build(settings, base, table, comm, cleanup)
    settings.output.probes = on_root(
        comm, lambda: read_settings({**given, "problem.name": name}, model.problem)
    ).output.probes
    drop_solid_middle(model, settings, given)
    members = Members(base, table, model, settings, given.get("output.probes") is not None)
    members.found.has_own_end = run.steps is None and run.end_time is None
    chosen = settings.output.probe_every
    limit = stable_step(model)
    set_clock(settings, model.problem, lambda: limit)
    settings.output.probe_every = 1 if run.steady else chosen or default_probe_every(settings, limit)
    settings = comm.bcast(settings)
    origin = on_root(comm, lambda: Origin.of_name(name, given, marks | initial_fingerprint(base, run.grid)))
    schedule = Schedule.of(settings)
    room = _room(members, settings, schedule)
    _check_disk(members, settings, schedule, folder)
    _check_in_time(members, settings, folder, began, verbose)
    folder = claim_folder(settings, "ensemble", overwrite, comm, claims)
    plan = EnsemblePlan(
        Destination(folder, ENSEMBLE), settings, model, origin, members=members, schedule=schedule, room=room
    )
    plan.notes = tuple(table.notes)
    plan.warnings = _overridden(origin, table)
    return plan


def plan_like(
    stored: StoredEnsemble,
    table: MemberTable,
    settings: Settings,
    problem: tuple[Problem, Origin],
    folder: Path,
    comm: Comm,
    cleanup: ExitStack,
) -> EnsemblePlan:
    """For these members, with the scales, the probes, the frames and the records of a stored ensemble."""
    store = store_of(stored)
    base, origin = problem
    model = _build(settings, base, table, comm, cleanup, stored)
    members = Members(base, table, model, settings, store.has_given_probes)
    members.found.data_alike = store.data_alike  # the model has the stored ones
    members.found.solid_alike = store.solid_alike
    members.stored_type = np.promote_types(members.stored_type, store.dtype)
    schedule = Schedule.of(settings, store.frame_steps.tolist(), store.planned_records)
    room = _room(members, settings, schedule)
    return EnsemblePlan(
        Destination(folder, ENSEMBLE), settings, model, origin, members=members, schedule=schedule, room=room
    )


def plan_ensemble_restart(
    folder: Path,
    given: Mapping[str, Any],
    problem: Problem | str | None,
    trust: bool,
    source: MemberSource | None,
    comm: Comm,
    cleanup: ExitStack,
    claims: ExitStack,
    began: float,
    verbose: bool,
) -> EnsemblePlan:
    stored = reopen(StoredEnsemble, folder, comm, claims)
    base, origin = problem_to_continue(stored, problem, given, trust, comm)
    settings = stored_settings(stored.settings, given, base)
    store = store_of(stored)
    old = store.table
    if (table := old if source is None else on_root(comm, lambda: old.continued_by(source(base)))) is None:
        raise InputError(
            f"{folder} was begun with other members, and a restart keeps them. To add some, list them after its "
            f"{len(old)}, or repeat its --vary and --seed with a larger --count."
        )
    for key in ("save_every", "probe_every"):
        if getattr(settings.output, key) != stored.settings["output"][key]:
            raise InputError(f"All members share their frames and records, so a restart cannot change output.{key}.")
    if (steps := stored.settings["run"]["steps"]) > settings.run.steps:
        raise InputError(f"{folder} runs to step {steps}, and a restart cannot shorten an ensemble.")
    plan = plan_like(stored, table, settings, (base, origin), folder, comm, cleanup)
    model = plan.model
    members = plan.members
    plan.destination.is_aside = store.file.path.name != ENSEMBLE
    plan.warnings = _overridden(origin, table)
    summary = on_root(comm, lambda: sound_summary(stored))
    is_finished = not plan.destination.is_aside and summary.get("status") == "finished"
    if is_finished and settings.run.steps == steps and len(table) == len(old):
        plan.finished = summary
        return plan
    on_root(comm, lambda: refuse_foreign_table(folder))
    plan.checkpoint, plan.notes = last_checkpoint(folder, model, lambda *_: None)  # another's is passed over below
    if settings.run.steps > steps:
        note = _ANEW.format("its end has moved")
    elif plan.checkpoint is None or plan.checkpoint.small.get("run") != store.file.run:
        note = _ANEW.format("it has no checkpoint of this release")
    elif len(table) == len(old):
        return plan
    elif is_finished:
        note = (
            f"Note: {len(table) - len(old)} member(s) are added. The full runs are kept, and all followers made anew."
        )
        plan.earlier = plan.checkpoint
    else:
        raise InputError(f"{folder} has not finished. Restart it as it is, and then add members.")
    _check_disk(members, settings, plan.schedule, folder)
    _check_in_time(members, settings, folder, began, verbose)
    if plan.earlier and members.probes_move and "probe_cells" not in plan.earlier.small["found"]:
        plan.earlier = None
        note = _ANEW.format("its probes moved with the members' domains")
    plan.destination.is_aside = True
    return replace(plan, checkpoint=None, notes=(*table.notes, note))
