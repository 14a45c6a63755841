"""Run a problem from Python."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from time import monotonic
from typing import Any

from mpi4py import MPI

from .arrays import Comm
from .collective import on_root
from .driver.prepare import plan_new, plan_restart
from .driver.simulation import Simulation
from .driver.summary import mark_failed
from .errors import InputError, RunError
from .problems.base import Problem
from .storage.result import Result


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


def simulate(
    problem: Problem | type[Problem] | str | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    comm: Comm = None,
    output: str | os.PathLike[str] | None = None,
    restart: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    verbose: bool = False,
) -> Result:
    """Run a problem on all ranks of `comm` (by default the world), and return its result on each.

    `problem` is a Problem, its class, or a name as ``--problem`` takes it. `settings` holds case-file settings
    such as ``{"run.tolerance": 1e-3}``. `restart` continues that folder, and needs `problem` only if its class
    cannot be imported or it was given arrays. Unless `verbose`, warnings go to the logger ``parallel_adeim``.

    All ranks raise InputError or RunError together. Any other exception may be on one rank
    only: run your script with ``python -m mpi4py`` so that it ends the job.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    given = dict(settings or {})
    if output is not None:
        given["output.directory"] = output
    if isinstance(problem, type):
        problem = problem()
    folder, _ = execute(given, comm, monotonic(), problem, Path(restart) if restart else None, overwrite, verbose)
    return on_root(comm, lambda: Result(folder))
