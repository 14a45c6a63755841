"""Write ensemble.h5, and read back what the job needs of it. docs/formats.md describes the layout."""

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
from ..core.collective import on_root
from ..core.settings import Settings
from ..grid.slabs import SLAB_VALUES, Slabs, slab_depth
from ..io.inputs import store_inputs
from ..io.root_file import root_file
from ..io.safe_writes import reading, transaction
from ..io.solution import append, create_file, field_paths, growing, stamp
from ..io.xdmf import ascii_path
from .lifting import Lifting
from .members import Members
from .result import KINDS, ROLES
from .runner import Records
from .schedule import Schedule

#: The most records, members and probes in a chunk.
_CHUNK = (16, 128, 4)
#: The least values in a chunk of states.
_CHUNK_VALUES = 8192


@dataclass
class Roster:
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


class EnsembleWriter:
    """Methods that take no `file` are collective. States are only ever appended, so no restart can orphan a member."""

    def __init__(self, path: Path, members: Members, probe_cells: Array) -> None:
        model = members.model
        count = len(members)
        self.path = path
        self.probe_cells = probe_cells
        self.roster = Roster(np.zeros(count, np.int8), np.full(count, np.nan), np.full(count, -1))
        #: By dataset of records, its values for one member and time.
        self.series = {f"probes/fields/{name}": probe_cells.size for name in model.fields if probe_cells.size}
        self.series |= {f"probes/integrals/{name}": 1 for name in model.problem.integral_names}
        self._members = members
        self._model = model
        self._comm = model.comm
        self._cells = Slabs(model.grid)

    def create(self, settings: Settings, schedule: Schedule, texts: Mapping[str, bytes]) -> None:
        model = self._model
        table = self._members.table
        names = (*model.names, *model.problem.integral_names, *"xyz"[: model.axes], "time")
        description = {
            **{"names": table.names, "kinds": table.kinds, "ids": list(table.ids)},
            "formula": self._members.formula,
            "units": {name: model.problem.units.get(name, "") for name in names},
            "derived_names": list(model.problem.derived_names),
        }
        texts = {**texts, "description": json.dumps(description).encode()}
        lay_out = partial(self._lay_out, settings, schedule)
        on_root(self._comm, lambda: create_file(self.path, model, self.probe_cells, texts, lay_out))
        store_inputs(self.path, model)

    def _lay_out(self, settings: Settings, schedule: Schedule, file: Any) -> None:
        model = self._model
        members = self._members
        shape = self._cells.shape
        stamp(file, settings)
        for group, steps in (("", schedule.frames), ("probes/", schedule.records)):
            append(file[f"{group}step"], steps)
            append(file[f"{group}time"], steps * schedule.dt)
        file["probes/cell"] = model.geometry.index_of(self.probe_cells)[:, : model.axes]
        by_member = {name: getattr(self.roster, name) for name in ("role", "error", "step")}
        for name, values in {"parameters": members.table.values, **members.own_values(), **by_member}.items():
            file[f"members/{name}"] = values
        append(growing(file, "members/failures", dtype=np.uint8), np.frombuffer(b"[]", np.uint8))
        state = (*shape, model.rows.variables)
        chunks = (max(_CHUNK_VALUES // model.rows.count, 1), slab_depth(state), *state[1:])
        growing(file, "states", state, members.stored_type, chunks)
        chunks = (1, min(len(members), _CHUNK[1]))
        file.create_dataset("state_rows", (len(schedule.frames), len(members)), np.int64, chunks=chunks, fillvalue=-1)
        for path, width in self.series.items():
            size = (len(schedule.records), len(members), width)
            file.create_dataset(path, size, float, chunks=tuple(np.minimum(size, _CHUNK)), fillvalue=np.nan)
        for kind in KINDS:
            for name in field_paths(model):
                growing(file, f"{kind}/{name}", shape, chunks=(1, slab_depth(shape), *shape[1:]))
                if ascii_path(name, kind) not in file:
                    file[ascii_path(name, kind)] = file[f"{kind}/{name}"]
        growing(file, "history", (4,))
        file.attrs["statistics"] = 0

    @contextmanager
    def changing(self) -> Iterator[Any]:
        """One transaction, which ends by storing the roster. Yields the file on rank 0, and None elsewhere."""
        with root_file(self._comm, lambda: transaction(self.path)) as file:
            yield file
            if file:
                for name in ("role", "error", "step"):
                    file[f"members/{name}"][:] = getattr(self.roster, name)
                file["members/failures"].resize(0, axis=0)
                append(file["members/failures"], np.frombuffer(json.dumps(self.roster.failures).encode(), np.uint8))
                file.attrs["statistics"] = self.roster.statistics

    def put_members(self, settings: Settings) -> None:
        """What a check of the members or a restart may have changed."""
        with self.changing() as file:
            if file:
                stamp(file, settings)
                for name, values in self._members.own_values().items():
                    file[f"members/{name}"][:] = values

    def put_states(self, file: Any, frame: int | None, members: list[int], layers: slice, values: Array) -> int:
        """On rank 0, one slab after the other, shaped (layers…, members, variables). Returns the first one's row."""
        states = file["states"]
        if layers.start == 0:
            states.resize(len(states) + len(members), axis=0)
        first = len(states) - len(members)
        states[first:, layers] = np.ascontiguousarray(np.moveaxis(values, -2, 0), states.dtype)
        if layers.start == 0 and frame is not None:
            _put(file["state_rows"], frame, np.array(members), np.arange(first, len(states))[np.newaxis])
        return first

    def put_records(self, file: Any, records: Records) -> None:
        for path, values in records.values.items():
            _put(file[path], records.first, records.members, values)

    def put_lifting(self, file: Any, frame: int, lifting: Lifting) -> None:
        file.pop(f"liftings/{frame}", None)
        group = file.create_group(f"liftings/{frame}")
        interpolation = lifting.interpolation
        for name in ("leaders", "features", "sizes", "weights", "coordinates"):
            group[name] = getattr(lifting, name)
        group["basis"] = lifting.basis.reshape(*lifting.basis.shape[:2], *interpolation.shape)
        for axis, nodes, weights in zip("xyz", interpolation.nodes[::-1], interpolation.weights[::-1], strict=False):
            group[f"{axis}_nodes"] = nodes
            group[f"{axis}_weights"] = weights

    def put_statistics(self, file: Any, frame: int, moments: Mapping[str, Array]) -> None:
        """On all ranks: by name, the mean and the standard deviation. Later frames are dropped."""
        for name in field_paths(self._model):
            for kind, values in zip(KINDS, moments[name], strict=True):
                dataset = file[f"{kind}/{name}"] if file else None
                if dataset is not None:  # new chunks need no journal
                    dataset.resize(frame, axis=0)
                    dataset.resize(frame + 1, axis=0)
                self._cells.write(values, partial(_store, dataset, frame))

    def put_history(self, file: Any, rows: Array) -> None:
        file["history"].resize(0, axis=0)
        append(file["history"], rows)

    def _read(self, pick: Any) -> Any:
        def read() -> Any:
            with reading(self.path) as file:
                return pick(file)

        return on_root(self._comm, read)

    def run_name(self) -> str:
        """What tells this file from any other."""
        return str(self._read(lambda file: file.attrs["run"]))

    def described_frames(self) -> int:
        return int(self._read(lambda file: file.attrs["statistics"]))

    def rows(self, frame: int) -> Array:
        """Each member's row of `states`."""
        return np.asarray(self._read(lambda file: file["state_rows"][frame]))

    def states(self, rows: Array) -> Array:
        """This rank's part of stored states: (rows, cells, variables)."""
        model = self._model
        states = np.empty((len(rows), model.grid.cell_count, model.rows.variables), self._members.stored_type)
        most = max(SLAB_VALUES // model.rows.count, 1)
        ends = np.flatnonzero((np.diff(rows) != 1) | (np.arange(1, len(rows)) % most == 0)) + 1
        with root_file(self._comm, lambda: reading(self.path)) as file:
            for run, out in zip(np.split(rows, ends), np.split(states, ends), strict=True):
                wanted = slice(run[0], run[-1] + 1)
                if self._comm.size == 1:
                    file["states"].read_direct(out.reshape(len(run), *file["states"].shape[1:]), wanted)
                else:
                    local = Slabs(model.grid, (len(run), model.rows.variables)).read(partial(_load, file, wanted))
                    out[:] = local.reshape(-1, len(run), model.rows.variables).swapaxes(0, 1)
        return states

    def samples(self, members: Sequence[int], cells: Array) -> Array:
        """Some cells of these members, on every rank: (frames, members, variables, cells)."""

        def pick(file: Any) -> Array:
            states = file["states"]
            rows = file["state_rows"][:][:, members]
            layers, within = np.divmod(cells, np.prod(states.shape[2:-1], dtype=int))
            found = np.empty((*rows.shape, states.shape[-1], len(cells)), states.dtype)
            depth = states.chunks[1]
            for first in range(0, states.shape[1], depth):
                ours = np.flatnonzero(layers // depth == first // depth)
                for index, row in np.ndenumerate(rows):
                    slab = states[row, first : first + depth]
                    found[index][:, ours] = slab.reshape(len(slab), -1, slab.shape[-1])[
                        layers[ours] - first, within[ours]
                    ].T
            return found

        return np.asarray(self._read(pick))

    def records(self, members: Sequence[int]) -> list[Array]:
        """For each of `series`, those of these members on every rank: (members, values, records)."""
        return list(self._read(lambda file: [np.array([file[path][:, m].T for m in members]) for path in self.series]))


def _store(dataset: Any, index: int, layers: slice, values: Array) -> None:
    dataset[index, layers] = values


def _load(file: Any, rows: slice, layers: slice) -> Array:
    return np.moveaxis(file["states"][rows, layers], 0, -2)
