"""Refuse a run that cannot fit, before it starts. The figures are estimates."""

import math
import os
import shutil
from pathlib import Path

import numpy as np

from ..adeim.cycle import LONGEST
from ..core.arrays import Comm
from ..core.errors import InputError
from ..core.petsc import PETSc
from ..core.settings import Settings, sample_count
from ..grid.memory import total_memory
from ..grid.planes import suits_planes
from ..integrate.attribution import Attribution
from ..integrate.estimate import Companion
from ..integrate.spectrum import ROUGH
from ..linalg.largest import INDEX_BITS
from ..problems.base import Problem

#: State-sized vectors: of any run's solver and output, of the tracked full model, and of a full model's checkpoint.
_ANY_RUN, _TRACKED, _FULL_CHECKPOINT = 12.0, 10, 3
#: Copies that ADEIM holds on its sample mesh, of the basis and of the window.
_BASES_ON_MESH, _WINDOWS_ON_MESH = 4, 2
#: A static model's copies of its basis while it is trained and projected, and its other vectors.
_STATIC_BASES, _STATIC_VECTORS = 6, 40
#: Planar vectors of explicit stages, which hold the derived values too.
_PLANES = 4


def size_text(count: float) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _rows(settings: Settings, problem: Problem) -> int:
    return math.prod(settings.run.grid) * len(problem.variables)


def _stored_vectors(settings: Settings) -> int:
    """State-sized vectors in a checkpoint."""
    adeim = settings.adeim
    if settings.run.tolerance is not None:
        return _FULL_CHECKPOINT
    adaptive = max(
        adeim.basis_size + adeim.window + (adeim.refresh_every or LONGEST) + 1,
        adeim.startup_steps * (adeim.start == "all"),
    )
    return {"adeim": adaptive, "static": settings.static.basis_size}.get(settings.run.method, _FULL_CHECKPOINT)


def checkpoint_bytes(settings: Settings, problem: Problem) -> int:
    alongside = settings.output.track_error + settings.output.estimate_error
    return 8 * _rows(settings, problem) * (_stored_vectors(settings) + _FULL_CHECKPOINT * alongside)


def memory_bytes(settings: Settings, problem: Problem) -> float:
    """Over all ranks. A Newton preconditioner, if stiffness calls for one later, is not included."""
    rows, adeim = _rows(settings, problem), settings.adeim
    vectors = _ANY_RUN + _TRACKED * settings.output.track_error + _stored_vectors(settings)
    is_reduced = settings.run.method in ("adeim", "static") and settings.run.tolerance is None
    vectors += (Companion.VECTORS + Attribution.VECTORS * is_reduced) * settings.output.estimate_error
    vectors += Companion.VECTORS * (settings.run.tolerance is not None)  # it is the same solver
    vectors += 2 * len(problem.data_names) / len(problem.variables) + bool(settings.run.initial)
    if settings.run.tolerance is not None or settings.run.method == "explicit" or settings.output.estimate_error:
        vectors += _PLANES * (1 + len(problem.derived_names) / len(problem.variables)) * suits_planes(settings.run.grid)
    if settings.run.method == "adeim" and settings.run.tolerance is None:
        mesh_share = min(sample_count(adeim.samples, rows) / rows * 3 ** len(problem.domain), 1)
        vectors += ROUGH * (adeim.predictor_steps is None)  # Arnoldi's
        vectors += adeim.basis_size + mesh_share * (_BASES_ON_MESH * adeim.basis_size + _WINDOWS_ON_MESH * adeim.window)
    elif settings.run.method == "static":
        vectors += _STATIC_BASES * settings.static.basis_size + _STATIC_VECTORS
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


def disk_bytes(settings: Settings, problem: Problem, first_step: int) -> tuple[float, int]:
    """The bytes, and the frames among them. Three checkpoints exist while the newest is being written."""
    output, steps = settings.output, settings.run.steps - first_step
    names = {*(problem.fields or problem.derived_names), *problem.variables}
    frames = steps // output.save_every + 2
    needed = 8 * frames * len(names) * math.prod(settings.run.grid)
    needed += 8 * (steps // output.probe_every) * (len(names) * len(output.probes) + 2)
    needed += (
        8
        * math.prod(settings.run.grid)
        * (len(problem.data_names) + bool(settings.run.initial) * len(problem.variables))
    )
    needed += (1 if first_step else 3) * checkpoint_bytes(settings, problem)
    return needed, frames


def check_disk(needed: float, frames: int, folder: Path) -> None:
    existing = next(place for place in (folder, *folder.absolute().parents) if os.path.exists(place))
    if needed > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"{frames} frames and the checkpoints need about {size_text(needed)}, and {existing} has "
            f"{size_text(free)} free. Raise --save-every or choose another --output."
        )
