"""Run a problem from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from time import monotonic
from typing import Any

from mpi4py import MPI

from .common.arrays import Comm
from .common.collective import on_root
from .common.petsc import start_petsc
from .driver.execute import execute
from .problems.base import Problem
from .storage.result import Result

start_petsc()  # on import, which all ranks do: `simulate` may be called on some alone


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
