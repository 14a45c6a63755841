"""What ensemble.h5 holds of each member: how far it has come, its scaled states and its records."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..io.result import Stored, file_of
from ..io.stored_file import StoredFile
from ..problems.formula import Formula
from .lifting import Interpolation, Lifted, Lifting
from .outputs import FIELDS, INTEGRALS, outputs_of, stored_series
from .table import MemberTable

#: Indices along the first axes of the grid.
Where = tuple[int | slice, ...]
#: Values that are worked on at a time.
_AT_ONCE = 1 << 24
#: By its number in the file: how a member was computed.
ROLES = ("follower", "leader", "witness", "alone")
#: The groups that hold statistics.
MOMENTS = ("mean", "std")


def stored_lifting(file: Any, frame: int, members: slice) -> Lifting:
    """With the features of these members only."""
    group = file[f"liftings/{frame}"]
    leaders, weights, coordinates, basis = (group[name][:] for name in ("leaders", "weights", "coordinates", "basis"))
    axes = "xyz"[: basis.ndim - 2][::-1]
    tables = ([group[f"{axis}_{name}"][:] for axis in axes] for name in ("nodes", "weights"))
    interpolation = Interpolation(basis.shape[2:], *tables)
    basis = basis.reshape(*basis.shape[:2], math.prod(interpolation.shape))
    features = group["features"][members]
    sizes = group["sizes"][members]
    return Lifting(leaders, features, sizes, weights, coordinates, basis, interpolation)


def points_of(shape: tuple[int, ...], where: Where) -> Array:
    """The natural numbers of the cells in a part of the grid, in its shape."""
    indices = [np.broadcast_to(index, shape)[where] for index in np.indices(shape, sparse=True)]
    return np.asarray(np.ravel_multi_index(indices, shape))


def _slabs(shape: tuple[int, ...], where: Where, values_a_cell: int) -> Iterator[Where]:
    first, *rest = where or (slice(None),)
    layers = range(shape[0])[first]
    if not isinstance(layers, range) or not layers:
        yield where
        return
    depth = max(_AT_ONCE // (values_a_cell * math.prod(shape[1:])), 1)
    for slab in (layers[n : n + depth] for n in range(0, len(layers), depth)):
        yield slice(slab.start, slab.stop if slab.stop >= 0 else None, slab.step), *rest


def in_slabs(read: Callable[[Where], Array], shape: tuple[int, ...], where: Where, values_a_cell: int) -> Array:
    """What `read` gives for a part of the grid, after one axis of its own, where it needs so many values for a cell."""
    parts = [read(slab) for slab in _slabs(shape, where, values_a_cell)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _combined(file: Any, frame: int, member: int, where: Where) -> Array:
    """In format versions 2 and 3."""
    first, size = file["basis_rows"][frame, member]
    state = np.zeros(())
    for offset, weight in enumerate(file["coefficients"][frame, member, :size]):
        if weight or not offset:
            state = state + weight * file["basis"][(first + offset, *where)].astype(float)
    return state


def _full_runs(file: Any, frame: int, members: Array, where: Where) -> Array:
    states = file["states"]
    return np.array([states[(row, *where)] for row in file["state_rows"][frame][members]], float)


def _followers(file: Any, frame: int, members: Array, where: Where) -> Array:
    """Many followers are combinations of the few fields that their features stand for."""
    *shape, variables = file["states"].shape[1:]
    lifting = stored_lifting(file, frame, slice(members.min(), members.max() + 1))
    features = lifting.of(members - members.min())
    are_many = len(members) > features.shape[1]
    lifted = Lifted(lifting, np.eye(features.shape[1]) if are_many else features)

    def read(part: Where) -> Array:
        points = points_of(tuple(shape), part)
        leaders = _full_runs(file, frame, lifting.leaders, part).reshape(len(lifting.leaders), points.size, variables)
        values = lifted.at(leaders.swapaxes(1, 2), points.ravel()).swapaxes(1, 2)
        return values.reshape(len(values), *points.shape, variables)

    values = in_slabs(read, tuple(shape), where, len(lifting.leaders) * variables)
    return np.tensordot(features, values, 1) if are_many else values


def member_states(file: Any, frame: int, members: Array, follows: Array, where: Where) -> Array:
    """Of one member or more, each of which either `follows` or ran in full."""
    if "basis" in file:
        return np.array([_combined(file, frame, member, where) for member in members])
    if not follows.any():
        return _full_runs(file, frame, members, where)
    states = _followers(file, frame, members, where)  # the others have no features
    if not follows.all():
        states[~follows] = _full_runs(file, frame, members[~follows], where)
    return states


def description_of(file: Any) -> dict[str, Any]:
    return dict(json.loads(file["description"][:].tobytes()))


@dataclass
class MemberStore:
    """As the file stood when it was opened. A prediction has one that computes its members instead."""

    file: StoredFile
    table: MemberTable
    #: By member: its role, the stated error of its worst frame, why it has failed, and its last stored step or −1.
    roles: list[str]
    errors: Array
    failures: dict[int, str]
    reached: Array
    #: The steps of all frames that the run is to have.
    frame_steps: Array
    #: The steps and the times of the records, as far as any member has come.
    record_steps: Array
    record_times: Array
    #: The datasets of records.
    paths: list[str]
    #: The central member's probes, by their cells' natural numbers.
    probe_cells: Array
    #: Whether integrals are stored at each record. Before format version 4 they are at the frames alone.
    has_integral_records: bool
    data_alike: bool
    solid_alike: bool
    #: The problem's `derived`, if it could be written as a formula, and the names of its values.
    formula: Formula | None
    derived_names: list[str]
    nonnegative: list[str]
    #: Whether a setting has placed the probes.
    has_given_probes: bool
    #: That of the states.
    dtype: Any

    @staticmethod
    def read(stored: Stored, file: Any) -> "MemberStore":
        """From the open `file` of an ensemble that has been described so far as `stored`."""
        members = file["members"]
        description = description_of(file)
        reached = members["step"][:]
        record_steps = file["probes/step"][:]
        is_recorded = record_steps <= reached.max()
        has_integral_records = "states" in file
        paths = [FIELDS + name for name in stored.fields if stored.probe_positions.size]
        paths += [INTEGRALS + name for name in stored.integrals if has_integral_records]
        return MemberStore(
            file=file_of(stored),
            table=MemberTable(description["names"], description["kinds"], members["parameters"][:], description["ids"]),
            roles=[ROLES[role] for role in members["role"][:]],
            errors=members["error"][:],
            failures=dict(json.loads(members["failures"][:].tobytes())),
            reached=reached,
            frame_steps=stored.step,
            record_steps=record_steps[is_recorded],
            record_times=stored.probe_time[is_recorded],
            paths=paths,
            probe_cells=np.ravel_multi_index(
                file["probes/cell"][:].T, [*map(len, stored.coordinates.values())], order="F"
            ),
            has_integral_records=has_integral_records,
            data_alike=bool(file.attrs.get("data_alike", True)),
            solid_alike=bool(file.attrs.get("solid_alike", True)),
            formula=description["formula"],
            derived_names=description["derived_names"],
            nonnegative=description.get("nonnegative", []),
            has_given_probes=description.get("has_given_probes", True),
            dtype=file["states"].dtype if "states" in file else np.float32,
        )

    @property
    def not_failed(self) -> Array:
        return np.delete(np.arange(len(self.table)), list(self.failures))

    @property
    def planned_records(self) -> Array:
        """The steps of all records, also of those that no member has reached yet."""
        return self.file.read(lambda file: file["probes/step"][:])

    def status(self, member: int) -> str:
        if member in self.failures:
            return "failed"
        return "finished" if self.reached[member] >= self.frame_steps[-1] else "pending"

    @cached_property
    def _own_values(self) -> dict[str, Array]:
        return self.file.read(
            lambda file: {name: file[f"members/{name}"][:] for name in ("first", "spacing", "numbers")}
        )

    def own_values(self, name: str, members: Array) -> Array:
        """A row for each of these members: see `Members.own_values`."""
        return np.asarray(self._own_values[name][members])

    def own_probe_cells(self, member: int) -> Array:
        """Naturally numbered."""
        return self.file.read(
            lambda file: file["own_probes/cell"][member] if "own_probes" in file else self.probe_cells
        )

    def states(self, frame: int, members: Array, where: Where) -> Array:
        """Shaped (members, the part of the grid, variables)."""
        follows = np.array([self.roles[member] == "follower" for member in members])
        return self.file.read(lambda file: member_states(file, frame, members, follows, where))

    def series(self, path: str, members: int | slice = slice(None)) -> Array:
        """See `outputs.py`. It is NaN where a member has not come so far."""
        values: Array = self.file.read(lambda file: stored_series(file, path, members, len(self.record_steps)))
        values[:-2][np.greater.outer(self.record_steps, self.reached[members])] = np.nan
        return values

    def outputs(self, members: slice) -> dict[str, Array]:
        if not self.record_times.size:
            return {}
        numbers = range(len(self.table))[members]
        width = max(_AT_ONCE // (len(self.record_times) * max(len(self.probe_cells), 1)), 1)
        parts = [slice(first, min(first + width, numbers.stop)) for first in numbers[::width]]
        found: dict[str, Array] = {}
        for path in self.paths:
            outputs = [outputs_of(self.record_times, {path: self.series(path, part)}) for part in parts]
            found |= {name: np.concatenate([each[name] for each in outputs]) for name in outputs[0]}
        return found

    def table_rows(self, members: slice) -> Iterator[list[Any]]:
        """Of outputs.csv. The header goes with the first member."""
        table = self.table
        outputs = self.outputs(members)
        before = ["member", "id"] if table.ids else ["member"]
        after = ["role", "status", "estimated_error", *outputs, "reason"]
        if members.start == 0:
            yield [*before, *(f"problem.{name}" if name in before + after else name for name in table.names), *after]
        for member, numbers in enumerate(np.column_stack([self.errors[members], *outputs.values()]), members.start):
            given = [member, *table.ids[member : member + 1], *table.cells(member)]
            found = [number if math.isfinite(number) else None for number in numbers.tolist()]
            yield [*given, self.roles[member], self.status(member), *found, self.failures.get(member)]
