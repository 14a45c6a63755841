"""One run, from its settings to its summary, and what is freed after it."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from ..adeim.rules import NO_HOOKS, Hooks
from ..core.arrays import Comm
from ..core.errors import InputError, RunError
from ..core.failures import failing_together
from ..core.hooks import refuse_unlike
from ..problems.base import Problem
from .job import Job, mark_failed
from .prepare import Plan, plan_new, plan_restart
from .progress import announcing_compilation
from .single_run import SingleRun

P = TypeVar("P", bound=Plan)


def execute(
    given: Mapping[str, Any],
    comm: Comm,
    began: float,
    problem: Problem | str | None = None,
    restart: Path | None = None,
    overwrite: bool = False,
    verbose: bool = True,
    job_began: float | None = None,
    hooks: Hooks = NO_HOOKS,
    observer: Callable[[Any], Any] | None = None,
    trust: bool = False,
) -> tuple[Path, dict[str, Any]]:
    """Run with the settings `given` by ``section.key``. Returns the folder and the summary.

    The wall-time limit counts from `job_began`, where this run is one of several.
    """

    def plan(comm: Comm, cleanup: ExitStack, claims: ExitStack) -> Plan:
        refuse_unlike(hooks.functions | {"observer": observer}, comm)
        if comm.allreduce(hooks.basis is not None) not in (0, comm.size):
            raise InputError("basis is given on some ranks only. All ranks must be given it.")
        if restart is not None:
            return plan_restart(restart, given, problem, trust, hooks, comm, cleanup, claims)
        return plan_new(*named(given, problem), hooks, overwrite, comm, cleanup, claims)

    def job(made: Plan, cleanup: ExitStack) -> SingleRun:
        return SingleRun(made, began, job_began or began, verbose, cleanup, hooks, observer)

    return carry_out(plan, job, comm, verbose)


def named(given: Mapping[str, Any], problem: Problem | str | None) -> tuple[Mapping[str, Any], Problem | None]:
    """A problem that is given by its name becomes a setting."""
    return ({**given, "problem.name": problem}, None) if isinstance(problem, str) else (given, problem)


def carry_out(
    make_plan: Callable[[Comm, ExitStack, ExitStack], P],
    make_job: Callable[[P, ExitStack], Job],
    comm: Comm,
    verbose: bool,
) -> tuple[Path, dict[str, Any]]:
    """The first stack gets what all ranks must free together, and the second what a rank can give up alone."""
    cleanup = ExitStack()
    comm = comm.Dup()  # our messages cannot meet the caller's
    cleanup.callback(comm.Free)
    try:
        with failing_together(comm), announcing_compilation(verbose and comm.rank == 0), ExitStack() as claims:
            plan = make_plan(comm, cleanup, claims)
            try:
                summary = make_job(plan, cleanup).run()
            except BaseException as error:
                if comm.rank == 0 or not isinstance(error, InputError | RunError):
                    mark_failed(plan.destination.summary, error)
                raise
    except BaseException as error:
        # Freeing PETSc objects is collective, and ranks that fail by themselves may have made different ones.
        if isinstance(error, InputError | RunError) or comm.size == 1:
            cleanup.close()
        raise
    cleanup.close()
    return plan.folder, summary
