"""Checkpoints as files: in grid order, with checksums."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import FORMAT_VERSION, Checkpoint, from_bytes, to_bytes
from ..core.collective import on_root
from ..core.errors import InputError, RunError
from ..core.settings import Settings
from ..core.upgrades import upgraded_checkpoint
from ..grid.dmda import Grid
from ..grid.slabs import Slabs, slab_depth
from .result import check_version
from .root_file import root_file
from .safe_writes import aside, put_in_place, reading, transaction

NEWEST = "checkpoint.h5"
PREVIOUS = "checkpoint.previous.h5"


def write_checkpoint(folder: Path, grid: Grid, scales: Array, settings: Settings, saved: Checkpoint) -> None:
    """Write aside, keep the newest checkpoint as the previous one, and rename. Collective."""
    slabs = Slabs(grid, (grid.variables,))
    path = folder / NEWEST

    @contextmanager
    def create() -> Iterator[Any]:
        aside(path).unlink(missing_ok=True)
        with transaction(aside(path), create=True) as file:
            yield file
        if path.exists():
            put_in_place(path, folder / PREVIOUS)
        put_in_place(aside(path), path)

    with root_file(grid.comm, create) as file:
        if file:
            file.attrs["format_version"] = FORMAT_VERSION
            record = {"settings": settings.as_dict(), "scales": scales, "small": saved.small}
            file.create_dataset("record", data=to_bytes(record | {"tall": list(saved.tall)}), fletcher32=True)
        for name, vector in saved.tall.items():
            chunks = (slab_depth(slabs.shape), *slabs.shape[1:])
            dataset = file and file.create_dataset(
                f"tall/{name}", slabs.shape, vector.dtype, chunks=chunks, fletcher32=True
            )
            slabs.write(vector, lambda layers, values, dataset=dataset: dataset.__setitem__(layers, values))  # type: ignore[misc]


@contextmanager
def _damage_as_error(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through many exception types
        raise RunError(f"{path} is damaged ({error})") from None


def _read(path: Path, grid: Grid) -> Checkpoint:
    slabs = Slabs(grid, (grid.variables,))
    comm = grid.comm

    def read_record() -> dict[str, Any]:
        with _damage_as_error(path), reading(path) as file:
            record = from_bytes(file["record"][:])
            check_version(file, path)
            for name in record["tall"]:  # a lost chunk would read as zeros, with no checksum to fail
                dataset = file[f"tall/{name}"]
                if dataset.shape != slabs.shape or dataset.id.get_num_chunks() * dataset.chunks[0] < len(dataset):
                    raise ValueError(f"{name} is incomplete")
            return record | {"version": int(file.attrs["format_version"])}

    def load(name: str, layers: slice) -> Array:
        with _damage_as_error(path), reading(path) as file:
            return np.asarray(file[f"tall/{name}"][layers])

    record = on_root(comm, read_record)
    saved = Checkpoint({name: slabs.read(partial(load, name)) for name in record["tall"]}, record["small"])
    return upgraded_checkpoint(saved, record["version"], record["settings"]["run"]["dt"])


def read_checkpoint(folder: Path, grid: Grid) -> tuple[Checkpoint | None, list[str]]:
    """The newest sound checkpoint, or None if the run never wrote one, and what was wrong with newer ones."""
    damaged: list[Path] = []
    complaints = []
    for path in on_root(grid.comm, lambda: [folder / name for name in (NEWEST, PREVIOUS) if (folder / name).exists()]):
        try:
            saved = _read(path, grid)
        except RunError as error:
            damaged.append(path)
            complaints.append(str(error))
        else:
            # Out of the way, or the next checkpoint would keep the damaged file in place of the sound one.
            for bad in damaged:
                on_root(grid.comm, partial(put_in_place, bad, bad.with_suffix(".damaged")))
            return saved, complaints
    if complaints:
        raise InputError(f"No checkpoint can be read: {'; '.join(complaints)}. Delete them to start from step 0.")
    return None, []
