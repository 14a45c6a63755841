"""Run a problem from Python."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from mpi4py import MPI

from .adeim.rules import Hooks
from .core.arrays import Array, Comm
from .core.collective import on_root
from .core.failures import failing_together
from .core.petsc import in_turn, start_petsc
from .ensemble.study import Ensemble
from .io.result import Result, with_job_summary
from .problems.base import Problem
from .simulation.execute import execute
from .simulation.trackers import View

start_petsc()  # on import, which all ranks do: `simulate` may be called on some alone


def _arguments(
    comm: Comm, settings: Mapping[str, Any] | None, output: object, problem: Problem | type[Problem] | str | None
) -> tuple[Comm, dict[str, Any], Problem | str | None]:
    given = dict(settings or {}) | ({} if output is None else {"output.directory": output})
    comm = MPI.COMM_WORLD if comm is None else comm
    with failing_together(comm):
        return comm, given, problem() if isinstance(problem, type) else problem


@in_turn
def simulate(
    problem: Problem | type[Problem] | str | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    comm: Comm = None,
    output: str | os.PathLike[str] | None = None,
    restart: str | os.PathLike[str] | None = None,
    trust: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
    observer: Callable[[View], Any] | None = None,
    update: Callable[..., Any] | None = None,
    score_rows: Callable[[Array, Array, Array], Any] | None = None,
    points: Callable[[Array, Comm], Any] | None = None,
    predictor: Callable[..., Any] | None = None,
    basis: Array | str | os.PathLike[str] | None = None,
) -> Result:
    """Run a problem on all ranks, and return its result on each.

    Args:
        problem: a Problem, its class, or a name as ``--problem`` takes it. By default the mixing layer.
        settings: those of a case file, such as ``{"run.tolerance": 1e-3}``.
        comm: the ranks; by default the world.
        output: the result's folder; by default a new one under ``results/``.
        restart: a folder to continue. It needs the functions in place of ADEIM's that its run had. It needs
            `problem` only if that class cannot be imported, or was given arrays.
        trust: whether a restart may run the Python that its folder holds, as it must if the problem's file is gone.
        overwrite: whether a result in `output` may be replaced.
        verbose: whether to print progress. Otherwise warnings go to the logger ``parallel_adeim``.
        observer: ``f(view)`` is called on all ranks with a `View` at each probe record. If it returns True on any
            rank, the run ends there as finished.
        update: ``f(V, F)`` returns a basis of the new space, shaped like V, in place of ADEIM's rank-one update. The
            basis V is (m, n) and the window F is (m, w). Both may be coordinates in an orthonormal frame.
        score_rows: ``f(basis, residual, state)`` returns a score for each of this rank's rows, and ADEIM samples
            the highest. The arguments are shaped (rows, n), (rows, w) and (rows).
        points: ``f(basis, comm)`` returns n row numbers or more, as `qdeim` does, and in place of it.
        predictor: ``f(rhs, state, t, dt)`` returns the predicted state at t + dt, in place of ADEIM's predictor.
            `state` holds some of this rank's rows in physical units, and ``rhs(q, t)`` returns dq/dt on those rows.
        basis: the static model's, in physical units: an array as `Result.basis` returns it, or a ``.npy`` file with
            one. Only its span counts.

    Raises:
        InputError, RunError: on all ranks together. An exception in your code that only some ranks meet ends the
            job, with its traceback.

    >>> result = simulate("detonation", {"run.grid": 64, "run.steps": 100})
    >>> result.field("intensity").shape
    (21, 64)
    """
    comm, given, problem = _arguments(comm, settings, output, problem)
    place = Path(restart) if restart else None
    hooks = Hooks(update, score_rows, points, predictor, basis)
    folder, _ = execute(
        given, comm, monotonic(), problem, place, overwrite, verbose, hooks=hooks, observer=observer, trust=trust
    )
    return on_root(comm, lambda: with_job_summary(Result(folder)))


@in_turn
def simulate_ensemble(
    problem: Problem | type[Problem] | str | None = None,
    members: Mapping[str, Iterable[Any]] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    comm: Comm = None,
    output: str | os.PathLike[str] | None = None,
    restart: str | os.PathLike[str] | None = None,
    trust: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
) -> Ensemble:
    """Run a problem for many values of its parameters, and return the ensemble on each rank.

    A member that fails is named in `Ensemble.failures` and in a warning, and raises nothing.

    Args:
        members: by parameter, a sequence with one value a member; for an array, one shaped (members, entries). Those of
            rank 0 count. A restart may list further members after its own.
        problem, settings, comm, output, restart, trust, overwrite, verbose: as in `simulate`. ``run.tolerance``
            defaults to 1e-2.

    >>> ensemble = simulate_ensemble("detonation", {"injection": [2.0, 2.5, 3.0]}, {"run.grid": 64, "run.steps": 100})
    >>> ensemble.mean("intensity").shape, ensemble.member(2).field("intensity", -1).shape
    ((21, 64), (64,))
    """
    from .ensemble.given import from_sequences
    from .ensemble.job import execute_ensemble

    comm, given, problem = _arguments(comm, settings, output, problem)
    source = None if comm.bcast(members is None) else partial(from_sequences, {} if members is None else members)
    place = Path(restart) if restart else None
    folder, _ = execute_ensemble(given, source, comm, monotonic(), problem, place, overwrite, verbose, trust)
    ensemble = on_root(comm, lambda: with_job_summary(Ensemble(folder, trust=trust or not restart)))
    ensemble.problem = problem
    return ensemble
