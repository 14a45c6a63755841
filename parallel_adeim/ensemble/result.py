"""Read the members in an ensemble's folder. This needs neither MPI nor PETSc, and is safe while the job goes on."""

import json
import math
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..io.result import ENSEMBLE, RENEWED, Result, Stored, relative_volumes
from ..problems.base import Problem
from ..problems.check import data_sources, whole_data
from ..problems.formula import evaluate, leaves_read
from ..problems.loader import load_problem
from ..problems.parameters import as_declared, rebuilt
from .outputs import FIELDS, INTEGRALS, outputs_of
from .stored_states import Where, member_states, points_of
from .table import MemberTable

#: By its number in the file: how a member was computed.
ROLES = ("follower", "leader", "witness", "alone")
#: The groups that hold statistics.
KINDS = ("mean", "std")
#: Values of the records that are read at a time.
_AT_ONCE = 1 << 22
#: Some of the members: one, a slice, their numbers, or a truth value for each.
Which = int | slice | Sequence[int] | Array


class StoredEnsemble(Stored):
    """Members as they stood when they were opened. `time` and `probe_time` reach as far as any has."""

    _FILE = ENSEMBLE

    #: By name, each member's value. An array's are shaped (members, entries).
    parameters: dict[str, Array]
    #: Each member's name in the table that it came from; empty if there were none.
    ids: list[str]
    #: For each member: "leader", "witness", "follower" or "alone"; and the stated relative error of its worst frame.
    roles: list[str]
    errors: Array
    #: By member, why it has failed.
    failures: dict[int, str]
    #: The frames, from the first on, that have a mean and a standard deviation: all, once it has finished.
    described_frames: int
    #: The problem or its name. It gives what is not stored: data that differ by member, and some derived fields.
    problem: Problem | str | None

    def __init__(self, folder: str | os.PathLike[str], problem: Problem | type[Problem] | str | None = None) -> None:
        super().__init__(folder)
        self.problem = problem() if isinstance(problem, type) else problem

    def _describe(self, file: Any) -> str:
        run = super()._describe(file)
        members = file["members"]
        self._record = json.loads(file["description"][:].tobytes())
        self.units = self._record["units"]
        record = self._record
        self._set_table(MemberTable(record["names"], record["kinds"], members["parameters"][:], record["ids"]))
        self.roles = [ROLES[role] for role in members["role"][:]]
        self.errors = members["error"][:]
        self.failures = dict(json.loads(members["failures"][:].tobytes()))
        self._reached = members["step"][:]
        self._probe_step = file["probes/step"][:]
        self._probe_cells = file["probes/cell"][:]
        self._frame_step = self.step
        saved, recorded = (steps <= self._reached.max() for steps in (self.step, self._probe_step))
        self.time = self.time[saved]
        self.step = self.step[saved]
        self.probe_time = self.probe_time[recorded]
        self._shape = tuple(map(len, self.coordinates.values()))[::-1]
        self._has_records = "states" in file  # since format version 4
        self._data_alike = bool(file.attrs.get("data_alike", True))
        self.described_frames = int(file.attrs["statistics"])
        return run

    def _set_table(self, table: MemberTable) -> None:
        self._table = table
        self.ids = list(table.ids)
        self.parameters = {name: table.values[:, columns] for name, columns in table.columns.items()}

    def __len__(self) -> int:
        return len(self._table)

    @property
    def _not_failed(self) -> Array:
        return np.delete(np.arange(len(self)), list(self.failures))

    def _numbers(self, members: Which) -> Array:
        try:
            return np.asarray(np.arange(len(self))[list(members) if isinstance(members, tuple) else members])
        except IndexError:
            raise IndexError(f"There is no member {members}: the ensemble has {len(self)}, numbered from 0.") from None

    def member(self, number: int) -> "Member":
        """A member, counted from 0 in the order in which they were given. It reads like a `Result`."""
        return Member(self, int(self._numbers(number)))

    @cached_property
    def _own_values(self) -> dict[str, Array]:
        """A row a member: see `Members.own_values`."""
        return self._read(lambda file: {name: file[f"members/{name}"][:] for name in ("first", "spacing", "numbers")})

    def _own(self, name: str, members: Array) -> Array:
        return np.asarray(self._own_values[name][members])

    def _coordinates_of(self, member: int) -> dict[str, Array]:
        first, spacing = (self._own(name, np.array([member]))[0] for name in ("first", "spacing"))
        return {
            axis: shared if axis in self.edges else first[n] + np.arange(len(shared)) * spacing[n]
            for n, (axis, shared) in enumerate(self.coordinates.items())
        }

    def _problem_of(self, member: int, need: str) -> Problem:
        if self.problem is None:
            raise InputError(f"{need}. Pass the problem too: open_ensemble(folder, problem).")
        self.problem = base = load_problem(self.problem) if isinstance(self.problem, str) else self.problem
        values = self.settings["problem"] | self._table.row(member)
        return rebuilt(base, {name: as_declared(base, name, v) for name, v in values.items() if name != "name"})

    def data(self, name: str, *where: int | slice) -> Array:
        """One of the problem's data fields, if all members share them. Further indices read only a part."""
        if not self._data_alike:
            raise InputError(f"The members of {self.folder} differ in their data: read member(i).data({name!r}).")
        return super().data(name, *where)

    def _data_of(self, name: str, member: int, where: Where) -> Array:
        if self._data_alike or name not in self.data_names:
            return super().data(name, *where)
        problem = self._problem_of(member, f"The members differ in their {name}, so it is not stored")
        source = data_sources(problem)[self.data_names.index(name)]
        return np.array(whole_data(problem, source, name, [*self._coordinates_of(member).values()])[where])

    def _states(self, frame: int, members: Array, where: Where) -> Array:
        follows = np.array([self.roles[member] == "follower" for member in members])
        return self._read(lambda file: member_states(file, frame, members, follows, where))

    def _derived(self, name: str, members: Array, variables: list[Array], where: Where) -> Array:
        formula = self._record["formula"]
        which = self._record["derived_names"].index(name)
        for number, datum in enumerate(self.data_names, len(variables)):
            own = members[: 1 if self._data_alike else None]
            is_read = formula is None or number in leaves_read(formula, "variable")
            variables.append(np.array([self._data_of(datum, member, where) if is_read else 0.0 for member in own]))
        if formula is not None:
            numbers = self._own("numbers", members).T
            return evaluate(
                formula, which, variables, [*numbers.reshape(*numbers.shape, *[1] * (variables[0].ndim - 1))]
            )

        def of_member(member: int, *values: Array) -> Any:
            problem = self._problem_of(member, f"{name} comes from a `derived` that could not be stored as a formula")
            return np.vectorize(lambda *q: np.atleast_1d(problem.derived(q))[which], [float])(*values)

        return np.array(list(map(of_member, members, *np.broadcast_arrays(*variables))))

    def _frame(self, name: str, frame: int, members: Array, where: Where) -> Array:
        has_come = self._reached[members] >= self.step[frame]
        if not (has_come.all() and len(members)):
            values = np.full((len(members), *points_of(self._shape, where).shape), np.nan)
            if has_come.any():
                values[has_come] = self._frame(name, frame, members[has_come], where)
            return values
        states = np.moveaxis(self._states(frame, members, where), -1, 0)
        factors = relative_volumes(self, *where) ** -0.5
        if name in self.variables:
            values = np.ascontiguousarray(states[number := self.variables.index(name)])
            values *= self.scales[number] * factors
            return values
        variables = [values * (scale * factors) for values, scale in zip(states, self.scales, strict=True)]
        return self._derived(name, members, variables, where)

    def field(
        self, name: str, frame: int | slice = slice(None), members: Which = slice(None), *where: int | slice
    ) -> Array:
        """Many members' fields, shaped (frames, members, nz, ny, nx); NaN where a member has not come so far.

        `members` is a number, a slice, a list of numbers or a mask. Further indices read only a part of the grid.
        """
        self._require_field(name)
        numbers = self._numbers(members)
        if isinstance(frames := range(len(self.time))[frame], range):
            values = np.empty((len(frames), *numbers.shape, *points_of(self._shape, where).shape))
            for place, number in enumerate(frames):
                values[place] = self.field(name, number, members, *where)
            return values
        values = self._frame(name, frames, numbers.ravel(), where)
        return values.reshape(numbers.shape + values.shape[1:])

    def _records(self, path: str, members: int | slice) -> Array:
        records = len(self.probe_time)
        values: Array = self._read(lambda file: file[path][:records, members])
        values[np.greater.outer(self._probe_step[:records], self._reached[members])] = np.nan
        return values

    def probe(self, name: str, members: int | slice = slice(None)) -> Array:
        """A field at the probes, shaped (records, members, probes); NaN where a member has not come so far."""
        self._require_probe(name)
        return self._records(FIELDS + name, members)

    def integral_records(self, name: str, members: int | slice = slice(None)) -> Array:
        """One of the problem's integrals at each `probe_time`, shaped (records, members); NaN where it is not known."""
        self._require_integral(name)
        if not self._has_records:
            raise InputError(f"{self.folder} is from a release before 0.4, and has integrals at its frames only.")
        return self._records(INTEGRALS + name, members)[..., 0]

    def integral(self, name: str, members: int | slice = slice(None)) -> Array:
        """One of the problem's integrals, shaped (frames, members); NaN where it is not known."""
        self._require_integral(name)
        if self._has_records:
            values = self.integral_records(name, members)[self._probe_step.searchsorted(self.step)]
        else:
            values = self._read(lambda file: file["integrals"][: len(self.time), members, self.integrals.index(name)])
            values[np.greater.outer(self.step, self._reached[members])] = values[self.described_frames :] = np.nan
        values[..., np.isin(np.arange(len(self))[members], list(self.failures))] = np.nan
        return values

    @property
    def _paths(self) -> list[str]:
        """Of the datasets of records."""
        probed = [FIELDS + name for name in self.fields if self.probe_positions.size]
        return probed + [INTEGRALS + name for name in self.integrals if self._has_records]

    def _outputs_of(self, members: slice) -> dict[str, Array]:
        if not self.probe_time.size:
            return {}
        numbers = range(len(self))[members]
        width = max(_AT_ONCE // (len(self.probe_time) * max(len(self.probe_positions), 1)), 1)
        found: dict[str, Array] = {}
        for path in self._paths:
            parts = [slice(first, min(first + width, numbers.stop)) for first in numbers[::width]]
            outputs = [outputs_of(self.probe_time, {path: self._records(path, part)}) for part in parts]
            found |= {name: np.concatenate([each[name] for each in outputs]) for name in outputs[0]}
        return found

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """By column of outputs.csv, each member's value; NaN for a member that has not come as far as the others."""
        return self._outputs_of(slice(None))


class _Renewed(StoredEnsemble):
    _FILE = RENEWED


def opened(path: Path) -> StoredEnsemble:
    """The ensemble in this file, which may be the one that is to replace its folder's."""
    return (_Renewed if path.name == RENEWED else StoredEnsemble)(path)


class Member(Result):
    """One member of an ensemble. One that has failed ends at its last good frame."""

    _FILE = ENSEMBLE

    def __init__(self, ensemble: StoredEnsemble, number: int) -> None:
        self._ensemble = ensemble
        self._number = number
        self._run = ensemble._run
        for name in ("folder", "fields", "variables", "scales", "units", "edges", "data_names", "integrals"):
            setattr(self, name, getattr(ensemble, name))
        self.settings = ensemble.settings | {"problem": ensemble.settings["problem"] | ensemble._table.row(number)}
        saved = ensemble.step <= ensemble._reached[number]
        self.time = ensemble.time[saved]
        self.step = ensemble.step[saved]
        self.probe_time = ensemble.probe_time[: np.count_nonzero(ensemble._probe_step <= ensemble._reached[number])]
        self.coordinates = ensemble._coordinates_of(number)
        cells = ensemble._probe_cells
        self.probe_positions = np.column_stack([x[cells[:, n]] for n, x in enumerate(self.coordinates.values())])

    def field(self, name: str, frame: int | slice = slice(None), *where: int | slice) -> Array:
        self._require_field(name)
        if isinstance(frames := range(len(self.time))[frame], range):
            return np.array([self.field(name, number, *where) for number in frames])
        return self._ensemble.field(name, frames, self._number, *where)[()]

    def data(self, name: str, *where: int | slice) -> Array:
        return self._ensemble._data_of(name, self._number, where)

    def probe(self, name: str) -> Array:
        return self._ensemble.probe(name, self._number)[: len(self.probe_time)]

    @property
    def integral_time(self) -> Array:
        return self.time

    def integral(self, name: str) -> Array:
        return self._ensemble.integral(name, self._number)[: len(self.time)]

    def _series(self, group: str, *names: str) -> tuple[Array, ...]:
        return (np.zeros(0),) * (1 + len(names))

    def samples(self, frame: int) -> tuple[Array, Array]:
        return np.zeros((0, len(self.coordinates))), np.zeros(0, np.int64)

    @property
    def summary(self) -> dict[str, Any]:
        """Its `status` and the `reason` for a failure, its `role`, `steps` and `estimated_error`."""
        ensemble = self._ensemble
        number = self._number
        steps = int(ensemble._reached[number])
        error = float(ensemble.errors[number])
        return {
            "status": member_status(ensemble, number),
            "reason": ensemble.failures.get(number),
            "role": ensemble.roles[number],
            "steps": max(steps, 0),
            "estimated_error": error if np.isfinite(error) else None,
        }


def member_status(ensemble: StoredEnsemble, number: int) -> str:
    if number in ensemble.failures:
        return "failed"
    return "finished" if ensemble._reached[number] >= ensemble.settings["run"]["steps"] else "pending"


def table_rows(ensemble: StoredEnsemble, members: slice) -> Iterator[list[Any]]:
    """Of outputs.csv. The header goes with the first member."""
    table = ensemble._table
    outputs = ensemble._outputs_of(members)
    before = ["member", *["id"] * bool(table.ids)]
    after = ["role", "status", "estimated_error", *outputs, "reason"]
    if members.start == 0:
        yield [*before, *(f"problem.{name}" if name in before + after else name for name in table.names), *after]
    for member, numbers in enumerate(np.column_stack([ensemble.errors[members], *outputs.values()]), members.start):
        yield [
            *(member, *table.ids[member : member + 1], *table.cells(member)),
            *(ensemble.roles[member], member_status(ensemble, member)),
            *(number if math.isfinite(number) else None for number in numbers.tolist()),
            ensemble.failures.get(member),
        ]


def identity(ensemble: StoredEnsemble) -> tuple[str | None, str, list[int]]:
    """The name that tells its run from any other, that of its file, and the steps of all frames that it is to have."""
    return ensemble._run, ensemble._FILE, ensemble._frame_step.tolist()


def stored_members(ensemble: StoredEnsemble) -> MemberTable:
    return ensemble._table
