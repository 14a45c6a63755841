"""summary.json."""

import json
import platform
from pathlib import Path
from typing import Any

import h5py
import mpi4py
import numba
import numpy as np
from mpi4py import MPI

from .. import __version__
from ..grid.petsc import PETSc
from ..storage.files import write_whole
from ..storage.result import FORMAT_VERSION, SUMMARY


def library_versions() -> dict[str, str]:
    return {
        "parallel_adeim": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "numba": numba.__version__,
        "mpi": MPI.Get_library_version().replace("\0", "").splitlines()[0].split(",")[0],
        "mpi4py": mpi4py.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "h5py": h5py.__version__,
        "hdf5": h5py.version.hdf5_version,
    }


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    record = {"format_version": FORMAT_VERSION, **summary, "versions": library_versions()}
    write_whole(folder / SUMMARY, json.dumps(record, indent=2).encode() + b"\n")
