"""Read the members in an ensemble's folder. This needs neither MPI nor PETSc, and is safe while the job goes on."""

import os
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..io.result import ENSEMBLE, Result, Stored, relative_volumes, require_field
from ..problems.base import Problem
from ..problems.check import data_sources, whole_data
from ..problems.formula import evaluate, leaves_read
from ..problems.loader import load_problem
from ..problems.parameters import as_declared, rebuilt
from .outputs import FIELDS, INTEGRALS
from .store import MemberStore, Where, description_of, points_of

#: Some of the members: one, a slice, their numbers, or a truth value for each.
Which = int | slice | Sequence[int] | Array


class StoredEnsemble(Stored):
    """Members as they stood when they were opened. `time` and `probe_time` reach as far as any has."""

    _FILE = ENSEMBLE

    #: By name, each member's value. An array's are shaped (members, entries).
    parameters: dict[str, Array]
    #: Each member's name in the table that it came from; empty if there were none.
    ids: list[str]
    #: For each member: "leader", "witness", "follower" or "alone".
    roles: list[str]
    #: For each member, the stated relative error of its worst frame.
    errors: Array
    #: By member, why it has failed.
    failures: dict[int, str]
    #: The frames, from the first on, that have a mean and a standard deviation: all, once it has finished.
    described_frames: int
    #: The problem or its name. It gives what is not stored: data that differ by member, and some derived fields.
    problem: Problem | str | None
    #: Whether a prediction may run the Python that the folder holds.
    trust: bool

    def __init__(
        self, folder: str | os.PathLike[str], problem: Problem | type[Problem] | str | None = None, trust: bool = False
    ) -> None:
        super().__init__(folder)
        self.trust = trust
        self.problem = problem() if isinstance(problem, type) else problem

    def _describe(self, file: Any) -> None:
        super()._describe(file)
        self._use(store := MemberStore.read(self, file))
        self.units = description_of(file)["units"]
        self.described_frames = int(file.attrs["statistics"])
        is_saved = self.step <= store.reached.max()
        self.time = self.time[is_saved]
        self.step = self.step[is_saved]
        self.probe_time = store.record_times

    def _use(self, store: MemberStore) -> None:
        self._store = store
        self.parameters = {name: store.table.values[:, columns] for name, columns in store.table.columns.items()}
        self.ids = list(store.table.ids)
        self.roles = store.roles
        self.errors = store.errors
        self.failures = store.failures

    def __len__(self) -> int:
        return len(self._store.table)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coordinates.values()))[::-1]

    def _numbers(self, members: Which) -> Array:
        try:
            return np.asarray(np.arange(len(self))[list(members) if isinstance(members, tuple) else members])
        except IndexError:
            raise IndexError(f"There is no member {members}: the ensemble has {len(self)}, numbered from 0.") from None

    def member(self, number: int) -> "Member":
        """A member, counted from 0 in the order in which they were given. It reads like a `Result`."""
        return Member(self, int(self._numbers(number)))

    def _coordinates_of(self, member: int) -> dict[str, Array]:
        first, spacing = (self._store.own_values(name, np.array([member]))[0] for name in ("first", "spacing"))
        return {
            axis: shared if axis in self.edges else first[n] + np.arange(len(shared)) * spacing[n]
            for n, (axis, shared) in enumerate(self.coordinates.items())
        }

    def _problem_of(self, member: int, need: str) -> Problem:
        if self.problem is None:
            raise InputError(f"{need}. Pass the problem too: open_ensemble(folder, problem).")
        self.problem = base = load_problem(self.problem) if isinstance(self.problem, str) else self.problem
        values = self.settings["problem"] | self._store.table.row(member)
        return rebuilt(base, {name: as_declared(base, name, v) for name, v in values.items() if name != "name"})

    def data(self, name: str, *where: int | slice) -> Array:
        """One of the problem's data fields, if all members share them. Further indices read only a part."""
        if not self._store.data_alike:
            raise InputError(f"The members of {self.folder} differ in their data: read member(i).data({name!r}).")
        return super().data(name, *where)

    def _data_of(self, name: str, member: int, where: Where) -> Array:
        if self._store.data_alike or name not in self.data_names:
            return super().data(name, *where)
        problem = self._problem_of(member, f"The members differ in their {name}, so it is not stored")
        source = data_sources(problem)[self.data_names.index(name)]
        return np.array(whole_data(problem, source, name, [*self._coordinates_of(member).values()])[where])

    def _derived(self, name: str, members: Array, variables: list[Array], where: Where) -> Array:
        store = self._store
        formula = store.formula
        which = store.derived_names.index(name)
        for number, datum in enumerate(self.data_names, len(variables)):
            own = members[:1] if store.data_alike else members
            is_read = formula is None or number in leaves_read(formula, "variable")
            variables.append(np.array([self._data_of(datum, member, where) if is_read else 0.0 for member in own]))
        if formula is not None:
            numbers = store.own_values("numbers", members).T
            numbers = np.expand_dims(numbers, tuple(range(2, variables[0].ndim + 1)))  # alike in all cells
            return evaluate(formula, which, variables, list(numbers))

        def of_cell(problem: Problem, *q: float) -> Any:
            return np.nan if np.isnan(q[0]) else np.atleast_1d(problem.derived(q))[which]

        def of_member(member: int, *values: Array) -> Any:
            problem = self._problem_of(member, f"{name} comes from a `derived` that could not be stored as a formula")
            return np.vectorize(partial(of_cell, problem), [float])(*values)

        return np.array(list(map(of_member, members, *np.broadcast_arrays(*variables))))

    def _frame(self, name: str, frame: int, members: Array, where: Where) -> Array:
        has_come = self._store.reached[members] >= self.step[frame]
        if not (has_come.all() and len(members)):
            values = np.full((len(members), *points_of(self._shape, where).shape), np.nan)
            if has_come.any():
                values[has_come] = self._frame(name, frame, members[has_come], where)
            return values
        states = np.moveaxis(self._store.states(frame, members, where), -1, 0)
        for number in map(self.variables.index, self._store.nonnegative):
            states[number] = np.maximum(states[number], 0)
        factors = relative_volumes(self, *where) ** -0.5
        if name in self.variables:
            number = self.variables.index(name)
            values = np.ascontiguousarray(states[number])
            values *= self.scales[number] * factors
            return values
        variables = [values * (scale * factors) for values, scale in zip(states, self.scales, strict=True)]
        return np.where(np.isnan(states[0]), np.nan, self._derived(name, members, variables, where))

    def field(
        self, name: str, frame: int | slice = slice(None), members: Which = slice(None), *where: int | slice
    ) -> Array:
        """Many members' fields, shaped (frames, members, nz, ny, nx); NaN where a member has not come so far.

        `members` is a number, a slice, a list of numbers or a mask. Further indices read only a part of the grid.
        """
        require_field(self, name)
        numbers = self._numbers(members)
        if isinstance(frames := range(len(self.time))[frame], range):
            values = np.empty((len(frames), *numbers.shape, *points_of(self._shape, where).shape))
            for place, number in enumerate(frames):
                values[place] = self.field(name, number, members, *where)
            return values
        values = self._frame(name, frames, numbers.ravel(), where)
        return values.reshape(numbers.shape + values.shape[1:])

    def probe(self, name: str, members: int | slice = slice(None)) -> Array:
        """A field at the probes, shaped (records, members, probes); NaN where a member has not come so far."""
        self._require_probe(name)
        return self._store.series(FIELDS + name, members)[:-2]

    def integral_records(self, name: str, members: int | slice = slice(None)) -> Array:
        """One of the problem's integrals at each `probe_time`, shaped (records, members); NaN where it is not known."""
        self._require_integral(name)
        if not self._store.has_integral_records:
            raise InputError(f"{self.folder} has a format before version 4, with integrals at its frames only.")
        return self._store.series(INTEGRALS + name, members)[:-2, ..., 0]

    def integral(self, name: str, members: int | slice = slice(None)) -> Array:
        """One of the problem's integrals at each `time`, shaped (frames, members); NaN where it is not known.

        `integral_records` has it far more often.
        """
        self._require_integral(name)
        store = self._store
        if store.has_integral_records:
            values = self.integral_records(name, members)[store.record_steps.searchsorted(self.step)]
        else:
            values = self._file.read(
                lambda file: file["integrals"][: len(self.time), members, self.integrals.index(name)]
            )
            values[np.greater.outer(self.step, store.reached[members])] = np.nan
            values[self.described_frames :] = np.nan
        values[..., np.isin(np.arange(len(self))[members], list(self.failures))] = np.nan
        return values

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """By column of outputs.csv, each member's value; NaN for a member that has not come as far as the others."""
        return self._store.outputs(slice(None))


def store_of(ensemble: StoredEnsemble) -> MemberStore:
    """For the package's own use. It is no part of an ensemble's public names."""
    return ensemble._store


class Member(Result):
    """One member of an ensemble. One that has failed ends at its last good frame."""

    def __init__(self, ensemble: StoredEnsemble, number: int) -> None:
        store = store_of(ensemble)
        self._ensemble = ensemble
        self._number = number
        self._describe_as(ensemble)
        self.settings = ensemble.settings | {"problem": ensemble.settings["problem"] | store.table.row(number)}
        is_saved = ensemble.step <= store.reached[number]
        self.time = ensemble.time[is_saved]
        self.step = ensemble.step[is_saved]
        self.probe_time = store.record_times[store.record_steps <= store.reached[number]]
        self.coordinates = ensemble._coordinates_of(number)
        lines = self.coordinates.values()
        indices = np.unravel_index(store.own_probe_cells(number), ensemble._shape)[::-1]
        self.probe_positions = np.column_stack([x[index] for x, index in zip(lines, indices, strict=True)])

    def field(self, name: str, frame: int | slice = slice(None), *where: int | slice) -> Array:
        require_field(self, name)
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
        store = store_of(self._ensemble)
        number = self._number
        error = float(store.errors[number])
        return {
            "status": store.status(number),
            "reason": store.failures.get(number),
            "role": store.roles[number],
            "steps": max(int(store.reached[number]), 0),
            "estimated_error": error if np.isfinite(error) else None,
        }
