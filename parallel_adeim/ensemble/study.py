"""What an ensemble says as a whole: statistics, intervals and predictions."""

import itertools
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion
from ..io.as_xarray import DatasetBuilder
from ..io.result import require_field
from ..problems.base import Problem
from .outputs import source_of
from .prediction import Prediction, PredictionModel
from .result import StoredEnsemble, store_of
from .store import MOMENTS, Where, in_slabs


def _add_outputs(builder: DatasetBuilder, ensemble: Any) -> None:
    errors = {}
    with suppress(InputError):  # it has not finished, or has an earlier format
        errors = ensemble.output_errors
    for name, values in ensemble.outputs.items():
        stated = {"stated_error": errors[name]} if name in errors else {}
        builder.add(name, "member", values, source_of(name), **stated)


def as_dataset(ensemble: Any, frames: slice) -> Any:
    builder = DatasetBuilder(ensemble, frames)
    members = np.arange(len(ensemble))
    builder.coordinate("member", "member", members)
    if ensemble.ids:
        builder.coordinate("id", "member", ensemble.ids)
    for name, values in ensemble.parameters.items():
        builder.add(name, ["member", *(f"{name}_{word}" for word in _entry_axes(values.ndim - 1))], values)
    builder.add("role", "member", ensemble.roles)
    builder.add("status", "member", [store_of(ensemble).status(member) for member in range(len(ensemble))])
    builder.add("estimated_error", "member", ensemble.errors)
    _add_outputs(builder, ensemble)
    if ensemble.probe_positions.size:
        for name in ensemble.fields:
            builder.add(f"{name}_at_probes", ("probe_time", "member", "probe"), ensemble.probe(name), name)
    for name in ensemble.integrals:
        builder.add(name, ("time", "member"), ensemble.integral(name)[frames], name)
    # With one probe, NAME_mean is an output: the mean over time.
    if ensemble.described_frames >= len(ensemble.time) > 0:
        for name, kind in itertools.product(ensemble.fields, MOMENTS):
            builder.add(f"{kind}_{name}", ("time", *builder.grid), getattr(ensemble, kind)(name, frames), name)
    return builder.dataset()


def _entry_axes(count: int) -> list[str]:
    return ["entry"] if count == 1 else [f"entry{axis}" for axis in range(count)]


class Ensemble(StoredEnsemble):
    """An ensemble as it stood when it was opened. `time` and `probe_time` reach as far as any member has.

    `simulate_ensemble` and `open_ensemble` return one; the latter explains `folder`, `problem` and `trust`.

    >>> from parallel_adeim import simulate_ensemble
    >>> ensemble = simulate_ensemble("detonation", {"injection": [2.0, 3.0]}, {"run.grid": 64, "run.steps": 100})
    >>> ensemble.std("intensity", -1).shape  # over the members, in the last frame
    (64,)
    >>> ensemble.probe("intensity").shape[1:]  # after the records: members and probes
    (2, 1)
    """

    def _described(self, name: str, frame: int | slice, what: str) -> int | range:
        require_field(self, name)
        frames = range(len(self.time))[frame]
        if any(number >= self.described_frames for number in np.atleast_1d(frames)):
            raise InputError(f"{self.folder} has no {what} of that frame yet: not all members have been run.")
        return frames

    def _statistic(self, kind: str, name: str, frame: int | slice, where: Where) -> Array:
        if isinstance(frames := self._described(name, frame, kind), range):
            return np.array([self._statistic(kind, name, number, where) for number in frames])
        return self._file.read(lambda file: file[f"{kind}/{name}"][(frames, *where)])

    def mean(self, name: str, frame: int | slice = slice(None), *where: int | slice) -> Array:
        """A field's mean over the members that have not failed, indexed as `Result.field` is."""
        return self._statistic("mean", name, frame, where)

    def std(self, name: str, frame: int | slice = slice(None), *where: int | slice) -> Array:
        """A field's standard deviation, indexed as `mean` is. Like ``numpy.std``, it divides by the members' number."""
        return self._statistic("std", name, frame, where)

    def quantile(self, name: str, q: Any, frame: int | slice = slice(None), *where: int | slice) -> Array:
        """In each cell, the value below which the share `q` of the members lie. Several shares add a first axis."""
        shares = np.asarray(q, float)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"A quantile lies between 0 and 1, and q is {q}.")
        if isinstance(frames := self._described(name, frame, "quantile"), range):
            return np.stack([self.quantile(name, q, number, *where) for number in frames], axis=shares.ndim)
        members = self._store.not_failed

        def read(part: Where) -> Array:
            return np.asarray(np.quantile(self.field(name, frames, members, *part), shares.ravel(), axis=0))

        values = in_slabs(read, self._shape, where, len(members) * len(self.variables))
        return values.reshape(shares.shape + values.shape[1:])

    def _require_finished(self, what: str) -> None:
        reached = self._store.reached[self._store.not_failed]
        if not reached.size or reached.min() < self._store.frame_steps[-1]:
            raise InputError(f"{self.folder} has no {what} yet: not all members have been run.")

    @cached_property
    def output_errors(self) -> dict[str, float]:
        """By column of outputs.csv, the stated absolute error of any member's value; NaN if nothing has measured it."""
        self._require_finished("errors of its outputs")
        stored = self._file.bytes_of("output_errors")
        if stored is None:
            raise InputError(f"{self.folder} has a format before version 6, which holds no errors of outputs.")
        return {name: float("nan" if error is None else error) for name, error in json.loads(stored).items()}

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """(low, high) for the expected value of one of `outputs`, where the members are a sample of a distribution.

        It is Student's interval for the mean of those that have not failed, widened by the output's stated error.
        """
        from scipy.special import stdtrit

        self._require_finished("interval")
        if name not in self.outputs:
            raise InputError(f"{self.folder} has no output {name}. {suggestion(name, self.outputs)}")
        if not 0 < level < 1:
            raise InputError(f"The level lies between 0 and 1, such as 0.95, and is {level}.")
        values = self.outputs[name][self._store.not_failed]
        if len(values) < 2:
            raise InputError("An interval needs two or more members.")
        sampling = stdtrit(len(values) - 1, (1 + level) / 2) * values.std(ddof=1) / np.sqrt(len(values))
        half = sampling + self.output_errors[name]
        return float(values.mean() - half), float(values.mean() + half)

    @cached_property
    def _predictor(self) -> PredictionModel:
        self._require_finished("predictions")
        return PredictionModel(self)

    def predict(self, members: Mapping[str, Any], trust: bool = False) -> Prediction:
        """New members, with no full run where the ensemble's own can vouch for them.

        It has `outputs`, `output_errors`, `probe`, `field` and `member`.

        Args:
            members: for each parameter of the ensemble, one value or a sequence of them.
            trust: sets `trust`, which is needed if the problem is not given and its file is gone.

        Raises:
            InputError: if a member has to run, and the problem cannot be loaded.

        Warns:
            UserWarning: if the error is above what a follower may have.
        """
        if trust and not self.trust:
            self.trust = True
            vars(self).pop("_predictor", None)  # it may have done without the pilots
        return self._predictor.predict(members)

    def history(self) -> tuple[Array, ...]:
        """Times, and at each the leaders, the followers' stated error, and the largest error of a witness."""
        return tuple(self._file.read(lambda file: file["history"][:]).T)

    def to_xarray(self, frames: slice = slice(None)) -> Any:
        """An ``xarray.Dataset`` in memory: each `member`'s parameters, outputs and records, and the statistics."""
        return as_dataset(self, frames)

    def __getstate__(self) -> dict[str, Any]:
        """A predictor may hold PETSc's objects."""
        return {name: value for name, value in vars(self).items() if name != "_predictor"}


def open_ensemble(
    folder: str | os.PathLike[str], problem: Problem | type[Problem] | str | None = None, trust: bool = False
) -> Ensemble:
    """Open an ensemble's `folder`, finished or not. `problem`, or its name, is needed only if a read says so.

    With `trust`, a prediction may instead run the copy of the problem that the folder holds.

    >>> from parallel_adeim import simulate_ensemble
    >>> _ = simulate_ensemble("detonation", {"injection": [2.0, 3.0]}, {"run.grid": 64, "run.steps": 100}, output="two")
    >>> open_ensemble("two").parameters["injection"].tolist()
    [2.0, 3.0]
    """
    return Ensemble(folder, problem, trust)
