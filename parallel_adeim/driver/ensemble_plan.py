"""Check an ensemble and all its members before the first step."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..cases.resolve import read_settings, set_clock
from ..cases.restart import stored_settings
from ..common.arrays import Comm
from ..common.collective import agreed, on_each, on_root
from ..common.errors import InputError
from ..ensemble.members import Members, farthest_first, member_problem, positions
from ..ensemble.plan import PAYS, Cast, find_cast, run_cost, why_alone
from ..ensemble.schedule import Schedule, default_probe_every
from ..grid.memory import total_memory
from ..grid.model import GridModel
from ..problems.base import Problem
from ..problems.fingerprint import fingerprint, initial_fingerprint
from ..settings.schema import Settings
from ..storage.ensemble import Ensemble, stored_members
from ..storage.ensemble_file import basis_type
from ..storage.member_table import MemberTable
from ..tolerance.budget import DEFAULT_TOLERANCE
from .origin import Origin, problem_to_continue
from .prepare import Plan, build_model, choose_problem, claim_folder, last_checkpoint, reopen, wanted_folder
from .resources import check_disk, check_memory

#: Reads the members of this problem, on rank 0.
MemberSource = Callable[[Problem], MemberTable]

#: State-sized vectors: of the solver, the accurate run and the output; and for each full run, with its stored copy.
_VECTORS, _VECTORS_A_RUN = 60, 3
#: The most full runs. Beyond them the small algebra would outweigh the grids that one node holds.
_MOST_RUNS = 200
#: Full runs that the disk and memory must have room for, and the copies of a member's coefficients on each rank.
_USUAL_RUNS, _COPIES = 16, 12
#: Members whose initial states set the scales.
_SCALED_BY = 8


@dataclass(kw_only=True)
class EnsemblePlan(Plan):
    members: Members
    schedule: Schedule
    #: The most full runs, and a guess at the modelled cost of one.
    most: int = 0
    one_run: float = 0.0
    #: For a new start: who leads, or else why all run alone.
    cast: Cast | None = None
    why_alone: str | None = None


def _rows(settings: Settings, problem: Problem) -> int:
    return math.prod(settings.run.grid) * len(problem.variables)


def _member_bytes(count: int, runs: int, comm: Comm) -> float:
    return float(8 * count * comm.size * (_COPIES * runs + 100))


def _build(
    settings: Settings,
    base: Problem,
    table: MemberTable,
    comm: Comm,
    cleanup: ExitStack,
    stored: Ensemble | None = None,
) -> GridModel:
    """The model of a member in the middle. Default scales are the largest of its own and the extreme members'."""
    needed = 8 * _VECTORS * _rows(settings, base) + _member_bytes(len(table), _USUAL_RUNS, comm)
    check_memory(needed, settings, base, comm, ", fewer members")
    central, *extreme = agreed(comm, lambda: farthest_first(positions(table), _SCALED_BY))
    problem = on_each(comm, lambda: member_problem(base, table, central))
    try:
        model = build_model(settings, problem, comm, cleanup, stored)
    except InputError as error:
        raise table.refusal(central, str(error)) from None
    if stored is None and problem.scales() is None:
        sizes = model.initial_sizes()
        unknown = (sizes == 0) & (model.scales == 1)
        for member in extreme:
            model.adopt(on_each(comm, lambda member=member: member_problem(base, table, member)))  # type: ignore[misc]
            try:
                sizes = np.fmax(sizes, np.nan_to_num(model.initial_sizes(), posinf=0))
            except InputError as error:
                raise table.refusal(member, str(error)) from None
        model.adopt(problem)
        model.rescale(np.where(unknown & (sizes > 0), sizes, np.maximum(sizes, model.scales)))
    return model


def _check_disk(plan: EnsemblePlan, folder: Path) -> None:
    model, schedule, count = plan.model, plan.schedule, len(plan.members)
    rows, frames, probes = model.rows.count, len(schedule.frames), len(plan.settings.output.probes)
    # Members that run alone on a small grid share their stored vectors.
    vectors = min(count, max(_USUAL_RUNS, count * rows // 10**6) if plan.why_alone else _USUAL_RUNS)
    needed = (
        frames
        * vectors
        * (rows * basis_type(rows, plan.settings.run.tolerance or 0).itemsize + 8 * count * (not plan.why_alone))
    )
    needed += 8 * len(model.names) * (2 * frames * model.geometry.cell_count + len(schedule.records) * probes * count)
    on_root(model.comm, lambda: check_disk(needed + 3 * 8 * rows * _USUAL_RUNS, frames, folder))


def _size_up(plan: EnsemblePlan) -> None:
    """Fill in what the group may take, and for a new start check all initial states and choose the cast."""
    members, run, comm = plan.members, plan.settings.run, plan.model.comm
    state, tolerance = 8 * plan.model.rows.count, run.tolerance or 0.0
    room = (total_memory(comm) - _VECTORS * state) / (_VECTORS_A_RUN * state + _member_bytes(len(members), 1, comm) / 8)
    plan.most = int(min(room, _MOST_RUNS, PAYS * len(members)))
    plan.one_run = run_cost(members, run.end_time, len(plan.schedule.records))
    if plan.checkpoint is not None:
        return
    plan.why_alone = why_alone(members, plan.one_run, len(plan.schedule.records), int(room))
    plan.cast = find_cast(members, tolerance, 0 if plan.why_alone else plan.most)
    if plan.cast is None:
        plan.why_alone = plan.why_alone or "the initial states differ too much for a few leaders to span them"


def plan_ensemble(
    given: Mapping[str, Any],
    problem: Problem | None,
    source: MemberSource,
    overwrite: bool,
    comm: Comm,
    cleanup: ExitStack,
    claims: ExitStack,
) -> EnsemblePlan:
    given = {**given, "run.tolerance": DEFAULT_TOLERANCE} if given.get("run.tolerance") is None else given
    base, settings = choose_problem({**given, "output.probes": None}, problem, comm)
    if settings.output.track_error:
        raise InputError("An ensemble measures its error on witnesses; leave out --track-error.")
    folder, name, run = wanted_folder(settings, overwrite, comm), settings.problem["name"], settings.run
    table, marks = on_root(comm, lambda: (source(base), fingerprint(base)))
    model = _build(settings, base, table, comm, cleanup)
    settings.output.probes = on_root(
        comm, lambda: read_settings({**given, "problem.name": name}, model.problem)
    ).output.probes
    members = Members.checked(base, table, model, run.steps is None and run.end_time is None)
    chosen = settings.output.probe_every
    set_clock(settings, model.problem, model.stable_step)
    settings.output.probe_every = chosen or default_probe_every(settings, model.stable_step())
    settings = comm.bcast(settings)
    origin = on_root(comm, lambda: Origin.of_name(name, given, marks | initial_fingerprint(base, run.grid)))
    plan = EnsemblePlan(folder, settings, model, origin, members=members, schedule=Schedule.of(settings))
    _size_up(plan)
    _check_disk(plan, folder)
    plan.folder = claim_folder(settings, "ensemble", overwrite, comm, claims)
    return plan


def plan_ensemble_restart(
    folder: Path,
    given: Mapping[str, Any],
    problem: Problem | str | None,
    source: MemberSource | None,
    comm: Comm,
    cleanup: ExitStack,
    claims: ExitStack,
) -> EnsemblePlan:
    stored = reopen(Ensemble, folder, comm, claims)
    base, origin = problem_to_continue(stored, problem, given, comm)
    settings, table = stored_settings(stored.settings, given, base), stored_members(stored)
    if source is not None and not on_root(comm, lambda: table.is_same(source(base))):
        raise InputError(f"{folder} was begun with other members, and a restart keeps them.")
    for key in ("save_every", "probe_every"):
        if getattr(settings.output, key) != stored.settings["output"][key]:
            raise InputError(f"All members share their frames and records, so a restart cannot change output.{key}.")
    if (steps := stored.settings["run"]["steps"]) > settings.run.steps:
        raise InputError(f"{folder} runs to step {steps}, and a restart cannot shorten an ensemble.")
    model = _build(settings, base, table, comm, cleanup, stored)
    members = Members.checked(base, table, model, False)
    checkpoint, notes = last_checkpoint(folder, model)
    schedule = Schedule.of(settings, checkpoint.small["frames"] if checkpoint else ())
    plan = EnsemblePlan(folder, settings, model, origin, checkpoint, notes, members=members, schedule=schedule)
    _size_up(plan)
    return plan
