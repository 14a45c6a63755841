"""Run a problem from Python."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from mpi4py import MPI

from .core.arrays import Comm
from .core.collective import on_root
from .core.petsc import start_petsc
from .ensemble.result import Ensemble
from .io.result import Result
from .problems.base import Problem
from .simulation.execute import execute

start_petsc()  # on import, which all ranks do: `simulate` may be called on some alone


def _arguments(
    comm: Comm, settings: Mapping[str, Any] | None, output: object, problem: Problem | type[Problem] | str | None
) -> tuple[Comm, dict[str, Any], Problem | str | None]:
    given = dict(settings or {}) | ({} if output is None else {"output.directory": output})
    return MPI.COMM_WORLD if comm is None else comm, given, problem() if isinstance(problem, type) else problem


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
    comm, given, problem = _arguments(comm, settings, output, problem)
    folder, _ = execute(given, comm, monotonic(), problem, Path(restart) if restart else None, overwrite, verbose)
    return on_root(comm, lambda: Result(folder))


def simulate_ensemble(
    problem: Problem | type[Problem] | str | None = None,
    members: Mapping[str, Iterable[Any]] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    comm: Comm = None,
    output: str | os.PathLike[str] | None = None,
    restart: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    verbose: bool = False,
) -> Ensemble:
    """Run a problem for many values of its parameters, and return the ensemble on each rank.

    `members` maps parameters to sequences with one value a member, such as ``{"rate": [1.0, 1.5, 2.0]}``; rank 0's
    count. ``run.tolerance`` defaults to 1e-2. A member that fails is named in `Ensemble.failures` and in a warning,
    and raises nothing. All else is as in `simulate`.
    """
    from .ensemble.given import from_sequences
    from .ensemble.job import execute_ensemble

    comm, given, problem = _arguments(comm, settings, output, problem)
    source = None if comm.bcast(members is None) else partial(from_sequences, {} if members is None else members)
    place = Path(restart) if restart else None
    folder, _ = execute_ensemble(given, source, comm, monotonic(), problem, place, overwrite, verbose)
    ensemble = on_root(comm, lambda: Ensemble(folder))
    ensemble.problem = None if isinstance(problem, str) else problem
    return ensemble
