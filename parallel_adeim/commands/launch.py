"""Start MPI and PETSc for a command, and end all ranks with one message when any of them fails."""

import os
import re
import sys
import time
from collections.abc import Callable
from typing import Any

from ..core.errors import BAD_INPUT, FAILED, InputError, RunError
from ..core.failures import abort, abort_unless_shared, exit_status, report
from ..core.stack import mpi_library, srun_advice
from ..simulation import stop_signals

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
#: The variables in which launchers state the number of processes and each one's rank.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
#: Seconds that a process without MPI waits to be ended by the one that reports.
_UNTIL_ENDED = 2


def limit_threads() -> None:
    """One BLAS thread a rank, unless the user has set a number. Call before NumPy is imported."""
    if not any(os.environ.get(name) for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def split_petsc_options(argv: list[str]) -> tuple[list[str], list[str]]:
    """Our arguments, and PETSc's: the options with one dash, each with its value if it has one."""
    ours: list[str] = []
    theirs: list[str] = []
    may_be_value = False
    for word in argv:
        is_option = bool(re.fullmatch(r"-[A-Za-z][\w-]+", word))
        is_value = may_be_value and not re.match(r"-[-A-Za-z]", word) and not word.endswith(".toml")
        (theirs if is_option or is_value else ours).append(word)
        may_be_value = is_option
    return ours, theirs


def launcher_view() -> tuple[int, int]:
    """The number of processes and this one's rank, as the launcher states them; (1, 0) without a launcher."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ[size]), int(os.environ.get(rank, 0))
    return 1, 0


def _end_all_ranks(comm: Any, error: BaseException) -> int:
    """With one report. After an error without a message, even freeing PETSc's objects could hang."""
    abort_unless_shared(comm, error)
    if comm.rank == 0:
        report(error)
    comm.Barrier()
    if not isinstance(error, InputError | RunError) and comm.size > 1:
        abort(comm, error, has_reported=comm.rank == 0)
    return exit_status(error)


def run_on_ranks(work: Callable[[Any], int], petsc_options: list[str]) -> int:
    """Call `work(comm)` on all ranks, and return the exit status."""
    stop_signals.listen()
    size, rank = launcher_view()
    try:
        import petsc4py
        from mpi4py import MPI
    except (ImportError, ValueError) as error:
        if rank == 0:
            report(error)
        time.sleep(_UNTIL_ENDED * (rank > 0))  # the launcher ends all processes when the first one exits
        return FAILED
    if size > 1 and MPI.COMM_WORLD.size == 1:
        if rank == 0:
            report(
                InputError(
                    f"The launcher started {size} processes, and each believes that it is rank 0 of 1. Use the mpiexec "
                    f"of the MPI that mpi4py was built with ({mpi_library()}), or "
                    f"{srun_advice(MPI.Get_library_version())}. Nothing was written."
                )
            )
        else:
            time.sleep(_UNTIL_ENDED)  # the launcher ends all processes when the first one exits
        return BAD_INPUT
    failures = MPI.COMM_WORLD.Dup()
    try:
        petsc4py.init([sys.argv[0], *petsc_options])
        stop_signals.listen()  # PETSc has replaced the handlers
        return work(MPI.COMM_WORLD)
    except (Exception, SystemExit) as error:
        return _end_all_ranks(failures, error)
