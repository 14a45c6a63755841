"""What ensemble.h5 holds of each member: how far it has come, its scaled states and its records."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..io.result import Stored, file_of
from ..io.stored_file import StoredFile
from ..problems.formula import Formula
from .outputs import FIELDS, INTEGRALS, outputs_of, stored_series
from .stored_states import Where, member_states
from .table import MemberTable

#: By its number in the file: how a member was computed.
ROLES = ("follower", "leader", "witness", "alone")
#: The groups that hold statistics.
MOMENTS = ("mean", "std")
#: Values of the records that are read at a time.
_AT_ONCE = 1 << 22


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
