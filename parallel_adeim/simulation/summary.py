"""summary.json."""

import json
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import mpi4py
import numpy as np

from .. import __version__
from ..core.checkpoint import FORMAT_VERSION
from ..core.errors import InputError, RunError
from ..core.petsc import PETSc
from ..core.stack import mpi_library
from ..io.result import read_json, with_checksum
from ..io.safe_writes import write_whole


def library_versions() -> dict[str, str]:
    return {
        "parallel_adeim": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "numba": metadata.version("numba"),
        "mpi": mpi_library(),
        "mpi4py": mpi4py.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "h5py": h5py.__version__,
        "hdf5": h5py.version.hdf5_version,
    }


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    record = with_checksum({"format_version": FORMAT_VERSION, **summary, "versions": library_versions()})
    write_whole(path, json.dumps(record, indent=2).encode() + b"\n", shared=True)


def mark_failed(path: Path, error: BaseException) -> None:
    """Note a failure in the summary as it stands. Any rank may call this alone, since rank 0 may never hear of it."""
    summary: dict[str, Any] = {"warnings": [], "estimated_error": None}
    with suppress(OSError, InputError):
        summary = read_json(path, "")
    reason = str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
    with suppress(OSError, RunError):
        write_summary(path, summary | {"status": "failed", "reason": reason})
