"""Write ensemble.h5. docs/formats.md describes the layout."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.collective import on_root
from ..grid.model import GridModel
from ..grid.slabs import Slabs, slab_depth
from ..settings.schema import Settings
from .ensemble import ROLES, Ensemble
from .inputs import store_inputs
from .result import ENSEMBLE
from .root_file import root_file
from .safe_writes import reading, transaction
from .solution import append, create_file, field_paths, growing, stamp
from .xdmf import ascii_path, describe

_KINDS = ("mean", "std")
#: Members and records, or members and coefficients, in a chunk; and the least values in a chunk of the basis.
_CHUNK_MEMBERS, _CHUNK_COLUMNS, _CHUNK_VALUES = 128, 16, 8192
#: Bases of more rows are stored in single precision, if the tolerance is at least the second.
_LARGE, _LOOSE = 100_000, 1e-4


@dataclass
class Block:
    """Some members at one frame: `coefficients` has a row for each, and `basis` a row for each of its columns."""

    frame: int
    members: Array
    basis: Array
    coefficients: Array


@dataclass
class Records:
    """Some members' probes from record `first` on, shaped (fields, records, members, probes)."""

    first: int
    members: Array
    values: Array


@dataclass
class Ledger:
    """By member: its number in `ROLES`, its estimated error, the last step that is stored, and why it has failed."""

    role: Array
    error: Array
    step: Array
    failures: list[tuple[int, str]] = field(default_factory=list)
    #: The frames, from the first on, whose mean and standard deviation are stored.
    statistics: int = 0
    #: The rows of the group's history.
    spans: int = 0

    @property
    def alone(self) -> Array:
        return self.role == ROLES.index("alone")  # type: ignore[no-any-return]


def basis_type(rows: int, tolerance: float) -> Any:
    return np.dtype(np.float32 if rows > _LARGE and tolerance >= _LOOSE else float)


def _put(dataset: Any, leading: slice, members: Array, values: Array) -> None:
    """dataset[leading, members, :n] = values, for ascending members. HDF5 is slow with long lists of indices."""
    for run in np.split(np.arange(len(members)), np.flatnonzero(np.diff(members) > _CHUNK_MEMBERS) + 1):
        low, high = members[run[0]], members[run[-1]] + 1
        place = (leading, slice(low, high), slice(values.shape[2]))
        stored = dataset[place]
        stored[:, members[run] - low] = values[:, run]
        dataset[place] = stored


class EnsembleWriter:
    """Methods that take no `file` are collective. A basis is only ever appended, so no restart can orphan a member."""

    def __init__(self, folder: Path, model: GridModel, tolerance: float) -> None:
        self._folder, self._path, self._model, self._comm = folder, folder / ENSEMBLE, model, model.comm
        self._cells, self._rows = Slabs(model.grid), Slabs(model.grid, (model.rows.variables,))
        self._fields, self._names = model.fields, list(field_paths(model))
        self.basis_type = basis_type(model.rows.count, tolerance)

    def create(
        self,
        settings: Settings,
        probe_cells: Array,
        members: Mapping[str, Array],
        texts: Mapping[str, bytes],
        means: bool,
    ) -> None:
        """`members` holds arrays with a row a member. `means` says whether there are conserved totals to store."""
        model, count, shape = self._model, len(members["parameters"]), self._rows.shape

        def by_member(
            file: Any, name: str, width: int, chunks: tuple[int, int], dtype: Any = float, fill: float = 0
        ) -> None:
            chunk = (chunks[0], min(count, _CHUNK_MEMBERS), chunks[1])
            file.create_dataset(
                name, (0, count, width), dtype, maxshape=(None, count, None), chunks=chunk, fillvalue=fill
            )

        def lay_out(file: Any) -> None:
            stamp(file, settings)
            for name, values in members.items():
                file[f"members/{name}"] = values
            file["probes/cell"] = model.geometry.index_of(probe_cells)[:, : model.axes]
            for name, dtype, fill in (("role", np.int8, 0), ("error", float, np.nan), ("step", np.int64, -1)):
                file[f"members/{name}"] = np.full(count, fill, dtype)
            append(growing(file, "members/failures", dtype=np.uint8), np.frombuffer(b"[]", np.uint8))
            chunks = (max(_CHUNK_VALUES // model.rows.count, 1), slab_depth(shape), *shape[1:])
            growing(file, "basis", shape, self.basis_type, chunks)
            by_member(file, "basis_rows", 2, (1, 2), np.int64)
            by_member(file, "coefficients", 0, (1, _CHUNK_COLUMNS))
            for name in self._fields if probe_cells.size else ():
                by_member(file, f"probes/fields/{name}", probe_cells.size, (_CHUNK_COLUMNS, 1), fill=np.nan)
            for kind, name in ((kind, name) for kind in _KINDS for name in self._names):
                growing(file, f"{kind}/{name}", shape[:-1], chunks=(1, slab_depth(shape[:-1]), *shape[1:-1]))
                if ascii_path(name, kind) not in file:
                    file[ascii_path(name, kind)] = file[f"{kind}/{name}"]
            for name, width in (("integrals", len(model.problem.integral_names)), ("means", means * shape[-1])):
                if width:
                    by_member(file, name, width, (1, width), fill=np.nan)
            growing(file, "history", (4,))
            file.attrs["statistics"] = 0

        on_root(self._comm, lambda: create_file(self._path, model, probe_cells, texts, lay_out))
        store_inputs(self._path, model)

    @contextmanager
    def changing(self, ledger: Ledger) -> Iterator[Any]:
        """One transaction, which ends by storing the ledger. Yields the file on rank 0, and None elsewhere."""
        with root_file(self._comm, lambda: transaction(self._path)) as file:
            yield file
            if file:
                for name in ("role", "error", "step"):
                    file[f"members/{name}"][:] = getattr(ledger, name)
                file["members/failures"].resize(0, axis=0)
                append(file["members/failures"], np.frombuffer(json.dumps(ledger.failures).encode(), np.uint8))
                file.attrs["statistics"] = ledger.statistics

    def set_schedule(self, file: Any, settings: Settings, frames: Array, records: Array, spans: int) -> None:
        """Make room for these steps, and drop the history after so many spans."""
        stamp(file, settings)
        for group, steps in (("", frames), ("probes/", records)):
            for name, values in (("step", steps), ("time", steps * settings.run.dt)):
                file[group + name].resize(0, axis=0)
                append(file[group + name], values)
        for name in {"basis_rows", "coefficients", "integrals", "means"} & set(file):
            file[name].resize(len(frames), axis=0)
        for dataset in file.get("probes/fields", {}).values():
            dataset.resize(len(records), axis=0)
        file["history"].resize(min(spans, len(file["history"])), axis=0)

    def _index(self, file: Any, block: Block) -> int:
        """Point the members to new rows of the basis, and return the first."""
        first, size, frame = len(file["basis"]), len(block.basis), slice(block.frame, block.frame + 1)
        file["basis"].resize(first + size, axis=0)
        file["coefficients"].resize(max(file["coefficients"].shape[2], size), axis=2)
        _put(file["coefficients"], frame, block.members, block.coefficients[None])
        _put(file["basis_rows"], frame, block.members, np.full((1, len(block.members), 2), (first, size)))
        return first

    def put_whole(self, file: Any, block: Block) -> None:
        """On rank 0, a block that has all rows."""
        first = self._index(file, block)
        file["basis"][first:] = block.basis.astype(self.basis_type, copy=False).reshape(-1, *self._rows.shape)

    def put_split(self, file: Any, block: Block) -> None:
        """On all ranks, a block of which each has its own rows."""
        if self._comm.size == 1:
            self.put_whole(file, block)
            return
        first = self._index(file, block) if file else 0
        for row, vector in enumerate(block.basis, first):
            self._rows.write(vector.astype(self.basis_type, copy=False), partial(_store, file, "basis", row))

    def put_records(self, file: Any, records: Records) -> None:
        place = slice(records.first, records.first + records.values.shape[1])
        for name, values in zip(self._fields, records.values, strict=True):
            if values.size:
                _put(file[f"probes/fields/{name}"], place, records.members, values)

    def put_totals(self, file: Any, frame: int, members: Array, totals: Mapping[str, Array]) -> None:
        for name in totals.keys() & set(file or ()):
            _put(file[name], slice(frame, frame + 1), members, totals[name][None])

    def stored_means(self) -> Array | None:
        def read() -> Array | None:
            with reading(self._path) as file:
                return file["means"][:] if "means" in file else None

        return on_root(self._comm, read)

    def put_history(self, file: Any, rows: Sequence[Sequence[float]]) -> None:
        append(file["history"], np.reshape(rows, (-1, 4)))

    def put_statistics(self, file: Any, frame: int, moments: Mapping[str, Array]) -> None:
        """On all ranks: by name, the mean and the standard deviation. Later frames are dropped."""
        for name, pair in moments.items():
            for kind, values in zip(_KINDS, pair, strict=True):
                for length in (frame, frame + 1) if file else ():  # new chunks need no journal
                    file[f"{kind}/{name}"].resize(length, axis=0)
                self._cells.write(values, partial(_store, file, f"{kind}/{name}", frame))

    def stored_statistics(self) -> int:
        def read() -> int:
            with reading(self._path) as file:
                return int(file.attrs["statistics"])

        return on_root(self._comm, read)

    def blocks(self, frame: int, members: Array) -> Iterator[Block]:
        """Read these members back, each rank its own rows."""
        with root_file(self._comm, lambda: reading(self._path)) as file:
            places = on_root(self._comm, lambda: file["basis_rows"][frame][members])
            coefficients = on_root(self._comm, lambda: file["coefficients"][frame][members])
            for first, size in np.unique(places, axis=0).tolist():
                basis = np.empty((size, self._model.rows.size), self.basis_type)
                if self._comm.size == 1:
                    basis[:] = file["basis"][first : first + size].reshape(size, -1)
                for row in range(size * (self._comm.size > 1)):
                    basis[row] = self._rows.read(partial(_load, file, first + row))
                ours = places[:, 0] == first
                yield Block(frame, members[ours], basis, coefficients[ours, :size])

    def describe(self, frames: int) -> None:
        """Bring ensemble.xdmf up to date."""
        datasets = {f"{name}_{kind}": ascii_path(name, kind) for name in self._fields for kind in _KINDS}
        on_root(self._comm, lambda: describe(self._path, Ensemble(self._folder), frames, datasets))


def _store(file: Any, name: str, index: int, layers: slice, values: Array) -> None:
    file[name][index, layers] = values


def _load(file: Any, row: int, layers: slice) -> Array:
    return file["basis"][row, layers]  # type: ignore[no-any-return]
