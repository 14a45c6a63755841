"""Refuse a run that cannot fit, before it starts. The figures are estimates."""

import math
import os
import shutil
from pathlib import Path

import numpy as np

from ..core.arrays import Comm
from ..core.errors import InputError
from ..core.petsc import PETSc
from ..core.settings import Settings
from ..grid.memory import total_memory
from ..grid.planes import suits_planes
from ..integrate.attribution import Attribution
from ..integrate.reference import Reference
from ..linalg.largest import INDEX_BITS
from ..problems.base import Problem
from .methods.base import Method

#: State-sized vectors of any run's solver and output,
_ANY_RUN = 12.0
#: of the full model that ``--track-error`` runs alongside,
_TRACKED = 10
#: and in the checkpoint of such a model.
_FULL_CHECKPOINT = 3
#: Planar vectors of explicit stages, which hold the derived values too.
_PLANES = 4


def size_text(count: float) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _rows(settings: Settings, problem: Problem) -> int:
    return math.prod(settings.run.grid) * len(problem.variables)


def checkpoint_bytes(method: Method, problem: Problem) -> int:
    output = method.settings.output
    alongside = _FULL_CHECKPOINT * (output.track_error + output.estimate_error)
    return 8 * _rows(method.settings, problem) * (method.stored_vectors() + alongside)


def memory_bytes(method: Method, problem: Problem) -> float:
    """Over all ranks. A Newton preconditioner, if stiffness calls for one later, is not included."""
    run = method.settings.run
    output = method.settings.output
    rows = _rows(method.settings, problem)
    vectors = _ANY_RUN + method.stored_vectors() + method.work_vectors(problem, rows)
    vectors += 2 * len(problem.data_names) / len(problem.variables) + bool(run.initial)
    vectors += _TRACKED * output.track_error
    if output.estimate_error:
        vectors += Reference.VECTORS + Attribution.VECTORS * bool(method.reduction_remedy())
    if (method.takes_explicit_stages or output.estimate_error) and suits_planes(run.grid):
        vectors += _PLANES * (1 + len(problem.derived_names) / len(problem.variables))
    return 8 * rows * vectors


def check_memory(needed: float, settings: Settings, problem: Problem, comm: Comm, other: str = "") -> None:
    """Collective. `other` is a further remedy."""
    if needed > (available := total_memory(comm)):
        raise InputError(
            f"This run needs about {size_text(needed)} of memory and its nodes have {size_text(available)}. "
            f"Use more nodes{other} or a coarser grid."
        )
    if _rows(settings, problem) > min(np.iinfo(PETSc.IntType).max, 2**INDEX_BITS):
        raise InputError("The grid has more rows than this PETSc's integers, or 2^33, can number.")


def disk_bytes(method: Method, problem: Problem, first_step: int) -> tuple[float, int]:
    """The bytes, and the frames among them. Three checkpoints exist while the newest is being written."""
    settings = method.settings
    output = settings.output
    steps = settings.run.steps - first_step
    names = {*(problem.fields or problem.derived_names), *problem.variables}
    frames = steps // output.save_every + 2
    needed = 8 * frames * len(names) * math.prod(settings.run.grid)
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
