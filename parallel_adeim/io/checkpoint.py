"""Checkpoints as files: in grid order, with checksums."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import FORMAT_VERSION, NEWEST, Checkpoint, from_bytes, release, to_bytes
from ..core.collective import on_root
from ..core.errors import InputError, RunError
from ..core.settings import Settings
from ..core.upgrades import upgraded_checkpoint
from ..grid.dmda import Grid
from .chunks import CHECKED, store_checked
from .safe_writes import aside, put_in_place, reading
from .shared_file import Region, changing, damage_as_error, shared_reading, slab_chunks
from .stored_file import check_version

PREVIOUS = "checkpoint.previous.h5"
#: From a checkpoint's path and record, raises InputError if it is not one to go on from.
Refusal = Callable[[Path, dict[str, Any]], None]


def _take_over(path: Path) -> None:
    if path.exists():
        put_in_place(path, path.with_name(PREVIOUS))
    put_in_place(aside(path), path)


def write_checkpoint(folder: Path, grid: Grid, scales: Array, settings: Settings, saved: Checkpoint) -> None:
    """Write aside, keep the newest checkpoint as the previous one, and rename. Collective."""
    path = folder / NEWEST
    shape = (*grid.geometry.shape, grid.variables)
    on_root(grid.comm, lambda: aside(path).unlink(missing_ok=True))
    with changing(grid.comm, aside(path), create=True) as change:
        if file := change.file:
            file.attrs["format_version"] = FORMAT_VERSION
            record = {"settings": settings.as_dict(), "scales": scales, "release": release(), "small": saved.small}
            store_checked(file, "record", to_bytes(record | {"tall": list(saved.tall)}))
        for name, vector in saved.tall.items():
            if file:
                file.create_dataset(f"tall/{name}", shape, vector.dtype, chunks=slab_chunks(shape), **CHECKED)
            change.put(Region(f"tall/{name}", None, shape), grid, partial(np.asarray, vector))
    on_root(grid.comm, lambda: _take_over(path))


def _read_record(path: Path, shape: tuple[int, ...], refuse: Refusal) -> dict[str, Any]:
    """With the `format_version`, and in `tall` each vector's type."""
    with damage_as_error(path), reading(path) as file:
        record = from_bytes(file["record"][:])
        check_version(file, path)
        refuse(path, record)
        datasets = {name: file[f"tall/{name}"] for name in record["tall"]}
        for name, dataset in datasets.items():  # a lost chunk would read as zeros, with no checksum to fail
            if dataset.shape != shape or dataset.id.get_num_chunks() * dataset.chunks[0] < len(dataset):
                raise ValueError(f"{name} is incomplete")
        types = {name: dataset.dtype for name, dataset in datasets.items()}
        return record | {"format_version": int(file.attrs["format_version"]), "tall": types}


def _read(path: Path, grid: Grid, refuse: Refusal) -> Checkpoint:
    shape = (*grid.geometry.shape, grid.variables)
    record = on_root(grid.comm, lambda: _read_record(path, shape, refuse))
    tall = {name: np.empty(grid.rows.size, dtype) for name, dtype in record["tall"].items()}
    with shared_reading(grid.comm, path) as reader:
        for name, vector in tall.items():
            reader.fill(vector, Region(f"tall/{name}", None, shape), grid)
    return upgraded_checkpoint(Checkpoint(tall, record["small"]), record, record["settings"]["run"], grid.variables)


def read_checkpoint(folder: Path, grid: Grid, refuse: Refusal) -> tuple[Checkpoint | None, list[str]]:
    """The newest sound checkpoint, or None if the run never wrote one, and what was wrong with newer ones."""
    damaged: list[Path] = []
    complaints = []
    for path in on_root(grid.comm, lambda: [folder / name for name in (NEWEST, PREVIOUS) if (folder / name).exists()]):
        try:
            saved = _read(path, grid, refuse)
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
