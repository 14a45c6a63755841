"""Refuse a run that cannot fit, before it starts. The figures are estimates."""

import math
import os
import shutil
from pathlib import Path

import numpy as np

from ..core.arrays import Comm
from ..core.errors import InputError
from ..core.memory import MemoryBudget, memory_in_use, total_memory
from ..core.petsc import PETSc
from ..core.settings import Settings
from ..core.text import size_text
from ..grid.model import GridModel
from ..integrate.solvers.memory import krylov_bytes, matrix_bytes
from ..linalg.largest import INDEX_BITS
from ..problems.base import Problem
from .footprint import IMPLICIT_STEPPER, Footprint, of_grid, of_integrator
from .methods import Method

#: State-sized vectors in the checkpoint of a full model that runs alongside.
_FULL_CHECKPOINT = 3
#: It remembers two states, and now and then runs the implicit model.
_ATTRIBUTION = Footprint(2, IMPLICIT_STEPPER.lasting)
#: Bytes that a rank adds once it has begun: numba's runtime and the kernels.
_RUNTIME = 1.5e8


def _rows(settings: Settings, problem: Problem) -> int:
    return math.prod(settings.run.grid) * len(problem.variables)


def checkpoint_bytes(method: Method, problem: Problem) -> int:
    output = method.settings.output
    alongside = _FULL_CHECKPOINT * (output.track_error + output.estimate_error) + 1  # with the state at t = 0
    return 8 * _rows(method.settings, problem) * (method.stored_vectors() + alongside)


def run_footprint(method: Method, problem: Problem) -> Footprint:
    """A solver that stiffness calls for later asks the model's `memory` for more."""
    settings = method.settings
    rows = _rows(settings, problem)
    parts = of_grid(settings, problem) + method.footprint(problem, rows)
    if settings.output.track_error:
        parts += IMPLICIT_STEPPER
    if settings.output.estimate_error:
        parts += of_integrator(settings, problem, settings.solver.single_precision)
        parts += _ATTRIBUTION if method.reduction_remedy() else Footprint()
    return parts


def _refuse_unnumbered(rows: int) -> None:
    if rows > 2**INDEX_BITS:
        raise InputError(f"The grid has {rows:,} rows, and the limit is 2^{INDEX_BITS}. Use a coarser grid.")
    if rows > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"The grid has {rows:,} rows, more than this PETSc's 32-bit indices can number. Use a PETSc that was "
            "configured --with-64-bit-indices. On Debian, PARALLEL_ADEIM_STACK=debian64 scripts/setup takes one."
        )


def check_memory(needed: Footprint, settings: Settings, problem: Problem, comm: Comm, other: str = "") -> MemoryBudget:
    """Returns a budget that counts these vectors, and the interpreters. `other` is a further remedy. Collective."""
    rows = _rows(settings, problem)
    _refuse_unnumbered(rows)
    held = (8 * rows * needed.lasting + memory_in_use(comm)) / comm.size + _RUNTIME
    budget = MemoryBudget(total_memory(comm) / comm.size, held, 8 * rows * needed.passing / comm.size)
    budget.require(comm.size * budget.passing, comm, other)
    return budget


def check_newton(method: Method, model: GridModel) -> None:
    """Where the settings ask for Newton's method. A run that turns to it by itself asks then. Collective."""
    settings = method.settings
    count = method.takes_implicit_steps + settings.output.track_error
    if count and settings.solver.type.startswith("newton"):
        matrix = matrix_bytes(model, model.initial_state(), 0.0) if settings.solver.type == "newton" else 0.0
        size = count * (krylov_bytes(model) + matrix) + model.comm.size * model.memory.passing
        model.memory.require(size, model.comm, ", another solver.type")


def frame_bytes(settings: Settings, problem: Problem) -> int:
    return 8 * len(_saved_names(problem)) * math.prod(settings.run.grid)


def _saved_names(problem: Problem) -> set[str]:
    return {*(problem.fields or problem.derived_names), *problem.variables}


def disk_bytes(method: Method, problem: Problem, first_step: int) -> tuple[float, int]:
    """The bytes, and the frames among them. Three checkpoints exist while the newest is being written."""
    settings = method.settings
    output = settings.output
    steps = settings.run.steps - first_step
    names = _saved_names(problem)
    frames = steps // output.save_every + 2
    needed = frames * frame_bytes(settings, problem)
    needed += 8 * (steps // output.probe_every) * (len(names) * len(output.probes) + 2)
    given = len(problem.data_names) + bool(settings.run.initial) * len(problem.variables)
    needed += 8 * given * math.prod(settings.run.grid)
    needed += (1 if first_step else 3) * checkpoint_bytes(method, problem)
    return needed, frames


def check_disk(needed: float, frames: int, folder: Path) -> None:
    existing = next(place for place in (folder, *folder.absolute().parents) if os.path.exists(place))
    if needed > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"{frames} frames and the checkpoints need about {size_text(needed)}, and {existing} has "
            f"{size_text(free)} free. Raise --save-every or choose another --output."
        )
