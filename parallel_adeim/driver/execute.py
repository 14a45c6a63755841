"""One run, from its settings to its summary, and what is freed after it."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..common.arrays import Comm
from ..common.errors import InputError, RunError
from ..problems.base import Problem
from .prepare import plan_new, plan_restart
from .simulation import Simulation
from .summary import mark_failed


def execute(
    given: Mapping[str, Any],
    comm: Comm,
    began: float,
    problem: Problem | str | None = None,
    restart: Path | None = None,
    overwrite: bool = False,
    verbose: bool = True,
    job_began: float | None = None,
) -> tuple[Path, dict[str, Any]]:
    """Run with the settings `given` by ``section.key``. Returns the folder and the summary.

    The wall-time limit counts from `job_began`, where this run is one of several.
    """
    cleanup, plan = ExitStack(), None
    comm = comm.Dup()  # our messages cannot meet the caller's
    cleanup.callback(comm.Free)
    with ExitStack() as claims:
        try:
            if restart is not None:
                plan = plan_restart(restart, given, problem, comm, cleanup, claims)
            elif isinstance(problem, str):
                plan = plan_new({**given, "problem.name": problem}, None, overwrite, comm, cleanup, claims)
            else:
                plan = plan_new(given, problem, overwrite, comm, cleanup, claims)
            summary = Simulation(plan, began, job_began or began, verbose, cleanup).run()
        except BaseException as error:
            shared = isinstance(error, InputError | RunError)
            if plan is not None and (comm.rank == 0 or not shared):
                mark_failed(plan.folder, error)
            # Freeing PETSc objects is collective, and would hang after an error that only some ranks have.
            if shared or comm.size == 1:
                cleanup.close()
            raise
        cleanup.close()
    return plan.folder, summary
