"""Write ensemble.h5, and read back what the job needs of it. docs/reference/formats.md describes the layout."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Keys
from ..core.collective import on_each, on_root, seen_by_all
from ..core.settings import Settings
from ..grid.dmda import Grid
from ..io.chunks import CHECKED, append, growing, store_checked
from ..io.inputs import store_inputs
from ..io.labels import ascii_path, label_ensemble
from ..io.safe_writes import reading
from ..io.shared_file import Change, Region, changing, damage_as_error, shared_reading, slab_chunks
from ..io.solution import create_file, field_paths, stamp
from ..io.stored_file import run_of
from ..linalg.rows import summed
from .lifting import Lifting
from .members import Members
from .outputs import EXTREMES, REFERENCE, extremes_of, stored_series
from .runner import MemberFrame, Records
from .schedule import Schedule
from .store import MOMENTS, ROLES

#: The most records, members and probes in a chunk.
_CHUNK = (16, 128, 4)
#: The least values in a chunk of states.
_CHUNK_VALUES = 8192
#: The values of states that a rank copies at a time.
_COPIED = 1 << 24


@dataclass
class StatusTable:
    """By member: its number in `ROLES`, its stated error, the last step that is stored, and why it has failed."""

    KEYS = Keys(role="role", error="error", step="step", failures="failures", statistics="statistics")

    role: Array
    error: Array
    step: Array
    failures: list[tuple[int, str]] = field(default_factory=list)
    #: The frames, from the first on, whose mean and standard deviation are stored.
    statistics: int = 0

    def assign(self, members: Sequence[int] | Array, role: str) -> None:
        self.role[members] = ROLES.index(role)

    def having(self, *roles: str) -> Array:
        return np.flatnonzero(np.isin(self.role, [ROLES.index(role) for role in roles]))

    def fail(self, members: Sequence[int], reason: str) -> None:
        self.failures += [(int(member), reason) for member in members]

    @property
    def failed(self) -> list[int]:
        return [member for member, _ in self.failures]


def _put(dataset: Any, first: int, members: Array, values: Array) -> None:
    """dataset[first:, members] = values. HDF5 is slow with long lists of indices."""
    order = np.argsort(members)
    for run in np.split(order, np.flatnonzero(np.diff(members[order]) > _CHUNK[1]) + 1):
        low = members[run[0]]
        high = members[run[-1]] + 1
        place = (slice(first, first + len(values)), slice(low, high))
        stored = dataset[place]
        stored[:, members[run] - low] = values[:, run]
        dataset[place] = stored


def _pick_cells(states: Any, row: int, cells: Array, out: Array) -> None:
    """Of a stored state, a slab at a time. `out` is shaped (variables, cells)."""
    layers, within = np.divmod(cells, np.prod(states.shape[2:-1], dtype=int))
    depth = states.chunks[1]
    for first in range(0, states.shape[1], depth):
        ours = np.flatnonzero(layers // depth == first // depth)
        slab = states[row, first : first + depth]
        out[:, ours] = slab.reshape(len(slab), -1, slab.shape[-1])[layers[ours] - first, within[ours]].T


class EnsembleWriter:
    """Methods that take no `file` are collective. States are only ever appended, so no restart can orphan a member."""

    def __init__(self, path: Path, members: Members) -> None:
        model = members.model
        count = len(members)
        self.path = path
        self.status_table = StatusTable(np.zeros(count, np.int8), np.full(count, np.nan), np.full(count, -1))
        self._members = members
        self._model = model
        self._comm = model.comm
        self._state_shape = (*model.geometry.shape, model.rows.variables)

    def create(self, settings: Settings, schedule: Schedule, texts: Mapping[str, bytes]) -> None:
        model = self._model
        table = self._members.table
        names = (*model.names, *model.problem.integral_names, *"xyz"[: model.axes], "time")
        description = {
            "names": table.names,
            "kinds": table.kinds,
            "ids": list(table.ids),
            "formula": self._members.formula,
            "units": {name: model.problem.units.get(name, "") for name in names},
            "derived_names": list(model.problem.derived_names),
            "nonnegative": list(model.problem.nonnegative),
            "has_given_probes": self._members.given_probes is not None,
        }
        texts = {**texts, "description": json.dumps(description).encode()}
        lay_out = partial(self._lay_out, settings, schedule)
        on_root(self._comm, lambda: create_file(self.path, model, self._members.probe_cells, texts, lay_out))
        store_inputs(self.path, model)

    def _lay_out(self, settings: Settings, schedule: Schedule, file: Any) -> None:
        model = self._model
        members = self._members
        shape = model.geometry.shape
        stamp(file, settings)
        for group, steps in (("", schedule.frames), ("probes/", schedule.records)):
            append(file[f"{group}step"], steps)
            append(file[f"{group}time"], steps * schedule.dt)
        store_checked(file, "probes/cell", model.geometry.index_of(members.probe_cells)[:, : model.axes])
        by_member = {name: getattr(self.status_table, name) for name in ("role", "error", "step")}
        for name, values in {"parameters": members.table.values, **members.own_values(), **by_member}.items():
            store_checked(file, f"members/{name}", values)
        append(growing(file, "members/failures", dtype=np.uint8), np.frombuffer(b"[]", np.uint8))
        chunks = (max(_CHUNK_VALUES // model.rows.count, 1), *slab_chunks(self._state_shape))
        growing(file, "states", self._state_shape, members.stored_type, chunks)
        chunks = (1, min(len(members), _CHUNK[1]))
        file.create_dataset(
            "state_rows", (len(schedule.frames), len(members)), np.int64, chunks=chunks, fillvalue=-1, **CHECKED
        )
        for path, width in members.series.items():
            self._records_dataset(file, path, width)
        for kind in MOMENTS:
            for name in field_paths(model):
                growing(file, f"{kind}/{name}", shape, chunks=(1, *slab_chunks(shape)))
                if ascii_path(name, kind) not in file:
                    file[ascii_path(name, kind)] = file[f"{kind}/{name}"]
        growing(file, "history", (4,))
        file.attrs["statistics"] = 0
        self._put_found(file)

    def _records_dataset(self, file: Any, path: str, width: int) -> Any:
        if path in file:
            return file[path]
        size = (2 if path.startswith(EXTREMES) else len(file["probes/step"]), len(self._members), width)
        return file.create_dataset(
            path, size, float, chunks=tuple(np.minimum(size, _CHUNK)), fillvalue=np.nan, **CHECKED
        )

    @contextmanager
    def changing(self) -> Iterator[Change]:
        """One transaction, which ends by storing the status table."""
        with changing(self._comm, self.path) as change:
            yield change
            if file := change.file:
                for name in ("role", "error", "step"):
                    file[f"members/{name}"][:] = getattr(self.status_table, name)
                file["members/failures"].resize(0, axis=0)
                append(
                    file["members/failures"], np.frombuffer(json.dumps(self.status_table.failures).encode(), np.uint8)
                )
                file.attrs["statistics"] = self.status_table.statistics

    def put_members(self, settings: Settings) -> None:
        """What a check of the members or a restart may have changed."""
        with self.changing() as change:
            if file := change.file:
                stamp(file, settings)
                self._put_found(file)

    def _put_found(self, file: Any) -> None:
        members = self._members
        file.attrs["data_alike"] = int(members.found.data_alike)
        file.attrs["solid_alike"] = int(members.found.solid_alike)
        for name, values in members.own_values().items():
            file[f"members/{name}"][:] = values
        file.pop("own_probes", None)
        if members.probes_move:
            store_checked(file, "own_probes/cell", members.found.probe_cells)

    def widen_states(self) -> None:
        """To double precision."""
        self._members.stored_type = np.dtype(float)
        with self.changing() as change:
            if file := change.file:
                file.move("states", "single_states")
                single = file["single_states"]
                states = growing(file, "states", self._state_shape, float, single.chunks)
                for row in range(0, len(single), single.chunks[0]):
                    append(states, single[row : row + single.chunks[0]])
                del file["single_states"]

    def put_states(self, change: Change, grid: Grid, frames: Sequence[MemberFrame]) -> dict[int, int]:
        """Append each team's `frames`, which are on its own grid. By a batch's first member, returns its last row."""
        file = change.file
        speaks = grid.comm.rank == 0
        by_rank = self._comm.allgather([(frame.number, frame.members) for frame in frames] if speaks else [])
        row = self._comm.bcast(file and len(file["states"]))
        rows = {}
        own_rows = []
        for rank, batches in enumerate(by_rank):
            for number, members in batches:
                rows[members[0]] = row
                if rank == self._comm.rank:
                    own_rows.append(row)
                if file and number is not None:
                    _put(file["state_rows"], number, np.array(members), row + np.arange(len(members))[np.newaxis])
                row += len(members)
        if file:
            file["states"].resize(row, axis=0)
        for frame, first in zip(frames, grid.comm.bcast(own_rows), strict=True):
            values = partial(frame.stored, self._members.stored_type)
            change.put(Region("states", first, self._state_shape, len(frame.members)), grid, values)
        return rows

    def put_records(self, file: Any, records: Records) -> None:
        first, members, _ = records
        for path, values in records.values.items():
            _put(self._records_dataset(file, path, values.shape[2]), first, members, values[:-2])
            extremes = self._records_dataset(file, EXTREMES + path, values.shape[2])
            before = np.stack([extremes[:, member] for member in members], axis=1) if first else values[-2:]
            _put(extremes, 0, members, extremes_of(values[-2:], before))

    def put_lifting(self, file: Any, frame: int, lifting: Lifting) -> None:
        file.pop(f"liftings/{frame}", None)
        group = file.create_group(f"liftings/{frame}")
        interpolation = lifting.interpolation
        for name in ("leaders", "features", "sizes", "weights", "coordinates"):
            store_checked(group, name, getattr(lifting, name))
        store_checked(group, "basis", lifting.basis.reshape(*lifting.basis.shape[:2], *interpolation.shape))
        for axis, nodes, weights in zip("xyz", interpolation.nodes[::-1], interpolation.weights[::-1], strict=False):
            store_checked(group, f"{axis}_nodes", nodes)
            store_checked(group, f"{axis}_weights", weights)

    def put_statistics(self, change: Change, frame: int, moments: Mapping[str, Array]) -> None:
        """On all ranks: by name, the mean and the standard deviation. Later frames are dropped."""
        model = self._model
        for name in field_paths(model):
            for kind, values in zip(MOMENTS, moments[name], strict=True):
                region = Region(f"{kind}/{name}", frame, model.geometry.shape)
                if change.file:  # new chunks need no journal
                    change.file[region.dataset].resize(frame, axis=0)
                    change.file[region.dataset].resize(frame + 1, axis=0)
                change.put(region, model.grid, partial(np.asarray, values, float))

    def put_errors(self, file: Any, history: Array, of_outputs: Mapping[str, float | None]) -> None:
        """The last that is written."""
        file["history"].resize(0, axis=0)
        append(file["history"], history)
        if "output_errors" not in file:
            growing(file, "output_errors", dtype=np.uint8)
        file["output_errors"].resize(0, axis=0)
        append(file["output_errors"], np.frombuffer(json.dumps(of_outputs).encode(), np.uint8))
        label_ensemble(file)

    def copy_runs(self, source: "EnsembleWriter", members: Array) -> None:
        """The states and records of these members, which ran in full."""
        model = self._model
        count = max(_COPIED * self._comm.size // model.rows.count, 1)
        all_rows = source._read(lambda file: file["state_rows"][:])
        for part in np.split(members, range(count, len(members), count)):
            for frame, rows in enumerate(all_rows[:, part]):
                if len(saved := part[rows >= 0]):
                    states = source.states(rows[rows >= 0]).reshape(len(saved), -1)
                    with self.changing() as change:
                        self.put_states(change, model.grid, [MemberFrame(frame, saved.tolist(), states)])
            records = source.records(
                part, [prefix + path for prefix in ("", REFERENCE) for path in self._members.series]
            )
            with self.changing() as change:
                if change.file:
                    self.put_records(change.file, Records(0, part, records))

    def _read(self, pick: Any) -> Any:
        def read() -> Any:
            with reading(self.path) as file:
                return pick(file)

        return on_root(self._comm, read)

    def run_name(self) -> str:
        """What tells this file from any other."""
        return str(self._read(run_of))

    def described_frames(self) -> int:
        return int(self._read(lambda file: file.attrs["statistics"]))

    def rows(self, frame: int) -> Array:
        """Each member's row of `states`."""
        return np.asarray(self._read(lambda file: file["state_rows"][frame]))

    def states(self, rows: Array) -> Array:
        """This rank's part of stored states: (rows, cells, variables), with NaN in solid cells."""
        model = self._model
        stored_type = self._members.stored_type
        states = np.empty((len(rows), model.grid.cell_count, model.rows.variables), stored_type)
        ends = np.flatnonzero(np.diff(rows) != 1) + 1
        with shared_reading(self._comm, self.path) as reader:
            for run, out in zip(np.split(rows, ends), np.split(states, ends), strict=True):
                reader.fill(out, Region("states", int(run[0]), self._state_shape, len(run)), model.grid)
        return states

    def samples(self, members: Sequence[int], cells: Array) -> Array:
        """Some cells of these members, on every rank: (frames, members, variables, cells). Each reads a share."""
        comm = self._comm
        rows = self._read(lambda file: file["state_rows"][:][:, members])
        readers = comm.size if seen_by_all(comm, self.path) else 1
        found = np.zeros((rows.size, self._model.rows.variables, len(cells)), self._members.stored_type)

        def read() -> None:
            if comm.rank < min(readers, rows.size):
                with damage_as_error(self.path), reading(self.path) as file:
                    states = file["states"]
                    for number in range(comm.rank, rows.size, readers):
                        _pick_cells(states, rows.flat[number], cells, found[number])

        on_each(comm, read)
        return summed(comm, found).reshape(*rows.shape, *found.shape[1:])

    def records(self, members: Sequence[int] | Array, paths: Sequence[str]) -> dict[str, Array]:
        """By dataset, these members' series on every rank. NaN where there are none."""

        def pick(file: Any, path: str) -> Array:
            if path not in file:
                return np.nan * pick(file, path.removeprefix(REFERENCE))
            return np.stack([stored_series(file, path, member) for member in members], axis=1)

        return dict(self._read(lambda file: {path: pick(file, path) for path in paths}))
