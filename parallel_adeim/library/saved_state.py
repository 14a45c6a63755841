"""A checkpoint as a dictionary of plain arrays, for the user to store. docs/reference/formats.md describes it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.arrays import Array, Comm
from ..core.checkpoint import FORMAT_VERSION, Checkpoint, from_bytes, release, to_bytes
from ..core.collective import on_each
from ..core.errors import InputError
from ..core.upgrades import upgraded_checkpoint
from ..linalg.rows import Rows, scrambled
from .pattern import Pattern


def _checksum(places: Array, values: Array, comm: Comm) -> int:
    """Of whole numbers at numbered places. It does not depend on the split."""
    return int(comm.allreduce(int(scrambled(scrambled(places, 0) ^ values, 1).sum())) % 2**64)


def _vector_checksum(vector: Array, rows: Rows) -> int:
    return _checksum(rows.ids, vector.astype(float).view(np.int64), rows.comm)


def _pattern_checksum(pattern: Pattern, comm: Comm) -> int:
    return _checksum(pattern.first + pattern.entry_rows(), pattern.columns, comm)


def _key(name: str) -> str:
    """Without slashes, which HDF5 would take for groups."""
    return name.replace("/", ".")


def pack(saved: Checkpoint, rows: Rows, pattern: Pattern) -> dict[str, Array]:
    """Copies of everything. Collective."""
    record = {
        "format_version": FORMAT_VERSION,
        "release": release(),
        "count": rows.count,
        "pattern": _pattern_checksum(pattern, rows.comm),
        "small": saved.small,
        "tall": {name: _vector_checksum(vector, rows) for name, vector in saved.tall.items()},
    }
    vectors = {_key(name): vector.copy() for name, vector in saved.tall.items()}
    return {"record": rows.comm.bcast(to_bytes(record)).copy(), "rows": rows.ids.copy(), **vectors}


def _read(arrays: Mapping[str, Any], rows: Rows) -> tuple[dict[str, Any], dict[str, Array]]:
    record = from_bytes(np.asarray(arrays["record"], np.uint8))
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(f"The checkpoint has format version {record['format_version']}. Upgrade parallel_adeim.")
    if record["count"] != rows.count:
        raise InputError(f"The checkpoint is of a system with {record['count']} rows, and this one has {rows.count}.")
    held, places = rows.find(np.asarray(arrays["rows"], np.int64))
    if not np.array_equal(np.sort(places), np.arange(rows.size)):
        raise InputError(
            f"The checkpoint on rank {rows.comm.rank} does not hold each of the rows {rows.ids[0]} to {rows.ids[-1]} "
            "once. To change the split, concatenate all ranks' arrays but `record`."
        )
    picks = np.flatnonzero(held)[np.argsort(places)]
    return record, {name: np.asarray(arrays[_key(name)])[picks] for name in record["tall"]}


def unpack(arrays: Mapping[str, Any], rows: Rows, pattern: Pattern) -> Checkpoint:
    """From arrays that include this rank's rows. Raises InputError unless they are what `pack` made. Collective."""

    def read() -> tuple[dict[str, Any], dict[str, Array]]:
        try:
            return _read(arrays, rows)
        except InputError:
            raise
        except Exception as error:  # a mapping may be a file, with errors of its own
            raise InputError(f"This is not a whole checkpoint ({type(error).__name__}: {error}).") from None

    comm = rows.comm
    record, tall = on_each(comm, read)
    if comm.allreduce(record["tall"] != comm.bcast(record["tall"])):
        raise InputError("The ranks were given parts of different checkpoints.")
    if record["pattern"] != _pattern_checksum(pattern, comm):
        raise InputError("The checkpoint is of another system, or of one whose rows are numbered differently.")
    for name, vector in tall.items():
        if record["tall"][name] != _vector_checksum(vector, rows):
            raise InputError(f"The array {_key(name)} of the checkpoint has changed since it was made.")
    return upgraded_checkpoint(Checkpoint(tall, record["small"]), record, record["small"]["fixed"], rows.variables)
