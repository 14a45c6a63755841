"""The basis of a reduced run, from its newest checkpoint. This needs neither MPI nor PETSc."""

from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import NEWEST, Checkpoint, from_bytes
from ..core.errors import InputError
from ..core.upgrades import upgraded_checkpoint
from .stored_file import StoredFile, check_version


def scaled_basis(folder: Path, run: str | None, variables: int) -> Array:
    """Shaped (vectors, rows), in the run's scaled variables. `run` names the result in the folder."""
    path = folder / NEWEST
    if not path.is_file():
        raise InputError(f"{folder} has no {NEWEST}, which would hold its basis.")

    def pick(file: Any) -> Checkpoint:
        check_version(file, path)
        record = from_bytes(file["record"][:]) | {"format_version": file.attrs["format_version"]}
        if record["small"].get("recorder", {}).get("run", run) != run:
            raise InputError(f"{path} belongs to another run than the result beside it.")
        saved = Checkpoint({name: file[f"tall/{name}"][:].ravel() for name in record["tall"]}, record["small"])
        return upgraded_checkpoint(saved, record, record["settings"]["run"], variables).part("stepper")

    stepper = StoredFile(path).read(pick)
    if "coefficients" in stepper.small:  # the static model
        return np.array(stepper.columns("basis"))
    if "basis" not in stepper.small:
        raise InputError(f"{folder} has no basis: its run took no reduced step.")
    saved = stepper.part("basis")
    weights = saved.small["weights"]
    used = weights.any(axis=1)  # a sample that was not finite has no weight
    basis: Array = weights[used].T @ np.array(saved.columns("column"), float)[used]
    return basis * np.resize(saved.small["units"], basis.shape[1])
