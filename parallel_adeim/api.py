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
from .errors import InputError, RunError
from .problems.base import Problem
from .storage.result import Result


def execute(
    given: Mapping[str, Any],
    comm: Comm,
    began: float,
    problem: Problem | None = None,
    restart: Path | None = None,
    overwrite: bool = False,
    verbose: bool = True,
) -> tuple[Path, dict[str, Any]]:
    """Run with the settings `given` by ``section.key``. Returns the folder and the summary."""
    cleanup = ExitStack()
    comm = comm.Dup()  # our messages cannot meet the caller's
    cleanup.callback(comm.Free)
    try:
        if restart is None:
            plan = plan_new(given, problem, overwrite, comm, cleanup)
        else:
            plan = plan_restart(restart, given, problem, comm, cleanup)
        summary = Simulation(plan, began, verbose, cleanup).run()
    except BaseException as error:
        # Freeing PETSc objects is collective, and would hang after an error that only some ranks have.
        if isinstance(error, InputError | RunError) or comm.size == 1:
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
    cannot be imported. All ranks raise InputError or RunError together. Any other exception may be on one rank
    only: run your script with ``python -m mpi4py`` so that it ends the job.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    given = dict(settings or {})
    if output is not None:
        given["output.directory"] = output
    if isinstance(problem, str):
        given, problem = given | {"problem.name": problem} if restart is None else given, None
    elif isinstance(problem, type):
        problem = problem()
    folder, _ = execute(given, comm, monotonic(), problem, Path(restart) if restart else None, overwrite, verbose)
    return on_root(comm, lambda: Result(folder))
