"""Read an ensemble's folder. Like a result's, this needs neither MPI nor PETSc, and is safe while the job goes on."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..io.result import ENSEMBLE, RENEWED, Result, Stored, relative_volumes
from ..problems.base import Problem
from ..problems.formula import evaluate
from ..problems.parameters import rebuilt
from .lifting import Interpolation, Lifted, Lifting
from .table import MemberTable

#: By its number in the file: how a member was computed.
ROLES = ("follower", "leader", "witness", "alone")
#: The groups that hold statistics.
KINDS = ("mean", "std")
#: Values of the leaders that are read at a time.
_AT_ONCE = 1 << 24


class Ensemble(Stored):
    """An ensemble as it stood when it was opened. `time` and `probe_time` reach as far as any member has.

    `simulate_ensemble` and `open_ensemble` return one; the latter explains `folder` and `problem`.

    >>> from parallel_adeim import simulate_ensemble
    >>> ensemble = simulate_ensemble("detonation", {"injection": [2.0, 3.0]}, {"run.grid": 64, "run.steps": 100})
    >>> ensemble.std("intensity", -1).shape  # over the members, in the last frame
    (64,)
    >>> ensemble.probe("intensity").shape[1:]  # after the records: members and probes
    (2, 1)
    """

    _FILE = ENSEMBLE

    #: By name, each member's value.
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
    #: What gives the derived fields, where they could not be stored as a formula.
    problem: Problem | None

    def __init__(self, folder: str | os.PathLike[str], problem: Problem | type[Problem] | None = None) -> None:
        super().__init__(folder)
        self.problem = problem() if isinstance(problem, type) else problem

    def _describe(self, file: Any) -> str:
        run = super()._describe(file)
        members = file["members"]
        self._record = json.loads(file["description"][:].tobytes())
        self.units = self._record["units"]
        self.ids = self._record["ids"]
        self._table = MemberTable(self._record["names"], self._record["kinds"], members["parameters"][:], self.ids)
        self.parameters = dict(zip(self._table.names, self._table.values.T, strict=True))
        self.roles = [ROLES[role] for role in members["role"][:]]
        self.errors = members["error"][:]
        self.failures = dict(json.loads(members["failures"][:].tobytes()))
        self._reached = members["step"][:]
        self._probe_step = file["probes/step"][:]
        self._frame_step = self.step
        saved, recorded = (steps <= self._reached.max() for steps in (self.step, self._probe_step))
        self.time = self.time[saved]
        self.step = self.step[saved]
        self.probe_time = self.probe_time[recorded]
        self._has_records = "states" in file  # since format version 4
        self.described_frames = int(file.attrs["statistics"])
        return run

    def __len__(self) -> int:
        return len(self._table)

    def member(self, number: int) -> "Member":
        """A member, counted from 0 in the order in which they were given. It reads like a `Result`."""
        if not -len(self) <= number < len(self):
            raise IndexError(f"There is no member {number}: the ensemble has {len(self)}, numbered from 0.")
        return Member(self, range(len(self))[number])

    def _statistic(self, kind: str, name: str, frame: int | slice, where: tuple[int | slice, ...]) -> Array:
        self._require_field(name)
        frames = range(len(self.time))[frame]
        if any(number >= self.described_frames for number in np.atleast_1d(frames)):
            raise InputError(f"{self.folder} has no {kind} of that frame yet: not all members have been run.")
        if isinstance(frames, range):
            return np.array([self._statistic(kind, name, number, where) for number in frames])
        return self._read(lambda file: file[f"{kind}/{name}"][(frames, *where)])

    def mean(self, name: str, frame: int | slice = slice(None), *where: int | slice) -> Array:
        """A field's mean over the members that have not failed, indexed as `Result.field` is."""
        return self._statistic("mean", name, frame, where)

    def std(self, name: str, frame: int | slice = slice(None), *where: int | slice) -> Array:
        """Likewise the standard deviation, which like ``numpy.std`` divides by the number of members."""
        return self._statistic("std", name, frame, where)

    def probe(self, name: str, members: int | slice = slice(None)) -> Array:
        """A field at the probes, shaped (records, members, probes); NaN where a member has not come so far."""
        self._require_probe(name)
        return self._records(f"probes/fields/{name}", members)

    def _records(self, path: str, members: int | slice) -> Array:
        records = len(self.probe_time)
        values: Array = self._read(lambda file: file[path][:records, members])
        values[np.greater.outer(self._probe_step[:records], self._reached[members])] = np.nan
        return values

    def integral_records(self, name: str, members: int | slice = slice(None)) -> Array:
        """One of the problem's integrals at each `probe_time`, shaped (records, members); NaN where it is not known."""
        self._require_integral(name)
        if not self._has_records:
            raise InputError(f"{self.folder} is from a release before 0.4, and has integrals at its frames only.")
        return self._records(f"probes/integrals/{name}", members)[..., 0]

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

    def history(self) -> tuple[Array, ...]:
        """Times, and at each the leaders, the followers' stated error, and the largest error of a witness."""
        return tuple(self._read(lambda file: file["history"][:]).T)


class _Renewed(Ensemble):
    _FILE = RENEWED


def opened(path: Path) -> Ensemble:
    """The ensemble in this file, which may be the one that is to replace its folder's."""
    return (_Renewed if path.name == RENEWED else Ensemble)(path)


def _combined(file: Any, frame: int, member: int, where: tuple[int | slice, ...]) -> Array:
    """A member's state in format versions 2 and 3."""
    first, size = file["basis_rows"][frame, member]
    state = np.zeros(())
    for offset, weight in enumerate(file["coefficients"][frame, member, :size]):
        if weight or not offset:
            state = state + weight * file["basis"][(first + offset, *where)].astype(float)
    return state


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


def _lifted(file: Any, frame: int, member: int, where: tuple[int | slice, ...]) -> Array:
    """A follower's state."""
    states = file["states"]
    lifting = stored_lifting(file, frame, slice(member, member + 1))
    shape = states.shape[1:-1]
    variables = states.shape[-1]
    lifted = Lifted(lifting, lifting.of(np.arange(1)))
    rows = file["state_rows"][frame][lifting.leaders]

    def part(*where: int | slice) -> Array:
        indices = [np.broadcast_to(index, shape)[where] for index in np.indices(shape, sparse=True)]
        points = np.ravel_multi_index(indices, shape)
        values = np.array([states[(row, *where)] for row in rows]).reshape(len(rows), points.size, variables)
        return lifted.at(values.swapaxes(1, 2), points.ravel())[0].T.reshape(*points.shape, variables)

    first, *rest = where or (slice(None),)
    if not isinstance(first, slice) or not (layers := range(shape[0])[first]):
        return part(*where)
    depth = max(_AT_ONCE // (len(rows) * math.prod(states.shape[2:])), 1)
    slabs = (layers[n : n + depth] for n in range(0, len(layers), depth))
    return np.concatenate([part(slice(slab.start, slab.stop, slab.step), *rest) for slab in slabs])


class Member(Result):
    """One member of an ensemble. One that has failed ends at its last good frame."""

    _FILE = ENSEMBLE

    def __init__(self, ensemble: Ensemble, number: int) -> None:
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
        first, spacing, self._numbers, cells = self._read(
            lambda file: (
                *(file[f"members/{name}"][number] for name in ("first", "spacing", "numbers")),
                file["probes/cell"][:],
            )
        )
        self.coordinates = {
            axis: shared if axis in self.edges else first[n] + np.arange(len(shared)) * spacing[n]
            for n, (axis, shared) in enumerate(ensemble.coordinates.items())
        }
        self.probe_positions = np.column_stack([x[cells[:, n]] for n, x in enumerate(self.coordinates.values())])

    def _state(self, frame: int, where: tuple[int | slice, ...]) -> list[Array]:
        def pick(file: Any) -> Array:
            if "basis" in file:
                return _combined(file, frame, self._number, where)
            if self._ensemble.roles[self._number] == "follower":
                return _lifted(file, frame, self._number, where)
            return np.asarray(file["states"][(file["state_rows"][frame, self._number], *where)], float)

        factors = relative_volumes(self, *where) ** -0.5
        return [values * factors for values in np.moveaxis(self._read(pick) * self.scales, -1, 0)]

    def _derived(self, name: str, variables: list[Array]) -> Array:
        record = self._ensemble._record
        problem = self._ensemble.problem
        which = record["derived_names"].index(name)
        if record["formula"] is not None:
            return evaluate(record["formula"], which, variables, self._numbers)
        if problem is None:
            raise InputError(
                f"{name} comes from a `derived` that could not be stored as a formula. Pass the problem too: "
                "open_ensemble(folder, problem)."
            )
        own = rebuilt(problem, {key: value for key, value in self.settings["problem"].items() if key != "name"})
        return np.vectorize(lambda *q: np.atleast_1d(own.derived(q))[which], [float])(*variables)  # type: ignore[no-any-return]

    def field(self, name: str, frame: int | slice = slice(None), *where: int | slice) -> Array:
        self._require_field(name)
        if isinstance(frames := range(len(self.time))[frame], range):
            return np.array([self.field(name, number, *where) for number in frames])
        variables = self._state(frames, where)
        if name in self.variables:
            return variables[self.variables.index(name)].copy()
        return self._derived(name, variables + [self.data(name, *where) for name in self.data_names])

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


def member_status(ensemble: Ensemble, number: int) -> str:
    if number in ensemble.failures:
        return "failed"
    return "finished" if ensemble._reached[number] >= ensemble.settings["run"]["steps"] else "pending"


def identity(ensemble: Ensemble) -> tuple[str | None, str, list[int]]:
    """The name that tells its run from any other, that of its file, and the steps of all frames that it is to have."""
    return ensemble._run, ensemble._FILE, ensemble._frame_step.tolist()


def stored_members(ensemble: Ensemble) -> MemberTable:
    return ensemble._table


def open_ensemble(folder: str | os.PathLike[str], problem: Problem | type[Problem] | None = None) -> Ensemble:
    """Open an ensemble's `folder`, finished or not. `problem` is needed only if a read of a derived field says so.

    >>> from parallel_adeim import simulate_ensemble
    >>> _ = simulate_ensemble("detonation", {"injection": [2.0, 3.0]}, {"run.grid": 64, "run.steps": 100}, output="two")
    >>> open_ensemble("two").parameters["injection"].tolist()
    [2.0, 3.0]
    """
    return Ensemble(folder, problem)
