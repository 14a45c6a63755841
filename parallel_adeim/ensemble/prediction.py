"""New members of a finished ensemble, with no full run.

Their records come from a regression on the parameters, if that predicts the members from each other well enough.
Otherwise, and for their fields, they follow the leaders as the ensemble's own followers do: see `newcomers.py`.
"""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, suggestion
from ..integrate.budget import WARNING_FACTOR
from ..problems.data_files import real_values
from .outputs import FIELDS, largest_differences
from .regression import MOST_KRIGED, Regression
from .result import StoredEnsemble, stored_members
from .stored_states import Where
from .table import MemberTable, Ranges, farthest_first

#: Fewer members cannot show how well they predict each other.
_FEWEST = 4
#: N members leave gaps of 1/N of their range at its ends. A value may lie so many gaps beyond them,
_GAPS = 2
#: but at most this share of the range.
_MOST_BEYOND = 0.05
#: A field's size is taken from so many points along each axis,
_POINTS = 32
#: in so many frames.
_FRAMES = 4


def _new_table(members: Mapping[str, Any], old: MemberTable) -> MemberTable:
    if not hasattr(members, "items"):
        raise InputError('predict takes values by parameter, such as {"rate": [1.0, 2.0]}.')
    given = {str(name).removeprefix("problem."): values for name, values in members.items()}
    for name in given.keys() - old.columns.keys():
        raise InputError(f"The members do not differ in {name}. {suggestion(name, old.columns)}")
    blocks = {}
    for name, columns in old.columns.items():
        if name not in given:
            raise InputError(f"predict needs values for {name}, as for all of {', '.join(old.columns)}.")
        values = real_values(given[name], name)
        if columns.shape not in (values.shape, values.shape[1:]) or not values.size:
            raise InputError(f"{name} has the shape {values.shape}, and needs {columns.shape} for each member.")
        if not np.isfinite(values).all():
            raise InputError(f"{name} has a value that is not finite.")
        blocks[name] = values.reshape(-1, columns.size)
    counts = {name: len(block) for name, block in blocks.items()}
    if len(set(counts.values()) - {1}) > 1:
        raise InputError(f"The parameters differ in their numbers of values: {counts}.")
    rows = np.empty((max(counts.values()), len(old.names)))
    for name, block in blocks.items():
        rows[:, old.columns[name].ravel()] = block
    for name, kind, values in zip(old.names, old.kinds, rows.T, strict=True):
        if kind != "float" and (values % 1).any():
            raise InputError(f"{name} takes whole numbers.")
    return old.with_rows(rows)


def _typical(ensemble: Any, path: str, records: Array) -> float:
    """The largest root mean square of a member's records, or of the mean field: a probe may lie in a calm."""
    squares = [np.square(records).mean(axis=(0, 2)).max()]
    if path.startswith(FIELDS):
        where = [slice(None, None, math.ceil(len(line) / _POINTS)) for line in ensemble.coordinates.values()][::-1]
        frames = slice(-1, 0, -math.ceil(len(ensemble.time) / _FRAMES))
        squares += [np.square(frame).mean() for frame in ensemble.mean(path.removeprefix(FIELDS), frames, *where)]
    return math.sqrt(max(squares))


class Predictor:
    """What all predictions of an `ensemble` share. It is made when the first needs it."""

    def __init__(self, ensemble: Any) -> None:
        self.ensemble = ensemble
        self.tolerance = ensemble.settings["run"]["tolerance"]
        self._table = stored_members(ensemble)
        self._finished = np.delete(np.arange(len(ensemble)), list(ensemble.failures))
        if len(self._finished) < _FEWEST:
            raise InputError(f"A prediction needs at least {_FEWEST} members that have finished.")
        self.ranges = Ranges(self._table.values[self._finished])
        self._regression: Regression | None = None
        #: Of the records: the relative error, and by output what it adds to a member's absolute error.
        self._error = 0.0
        self._added: dict[str, float] = {}
        self._typical: dict[str, float] = {}
        if ensemble._paths:
            self._choose()

    def _choose(self) -> None:
        ensemble = self.ensemble
        places = self.ranges.places(self._table.values[self._finished])
        chosen = farthest_first(places, MOST_KRIGED)
        records = {path: ensemble._records(path, slice(None))[:, self._finished[chosen]] for path in ensemble._paths}
        self._typical = {path: _typical(ensemble, path, values) for path, values in records.items()}
        regression = Regression(places[chosen], records, self._typical)
        if regression.error > self.tolerance and self._has_pilot and self.leaders.error < regression.error:
            self._error = self.leaders.error
            self._added = self.leaders.output_errors
        else:
            self._regression = regression
            self._error = regression.error
            self._added = largest_differences(ensemble.probe_time, regression.left_out, records)

    @property
    def _has_pilot(self) -> bool:
        return bool(self.ensemble.summary.get("pilot")) and "follower" in self.ensemble.roles

    @cached_property
    def leaders(self) -> Any:
        from .newcomers import Leaders  # it starts MPI

        return Leaders(self.ensemble, self.ranges, self._typical, self._has_pilot)

    @cached_property
    def output_errors(self) -> dict[str, float]:
        own: dict[str, float] = {}
        with suppress(InputError):  # an earlier release has measured none
            own = self.ensemble.output_errors
        return {name: math.hypot(own.get(name, math.nan), added) for name, added in self._added.items()}

    def _outside(self, table: MemberTable) -> list[str]:
        low = self.ranges.low
        high = self.ranges.high
        beyond = (high - low) * min(_GAPS / len(self._finished), _MOST_BEYOND)
        columns = np.flatnonzero(((table.values < low - beyond) | (table.values > high + beyond)).any(axis=0))
        named = ", ".join(f"{table.names[n]} ({low[n]:.4g} to {high[n]:.4g})" for n in columns[:3])
        more = f" and {len(columns) - 3} more" * (len(columns) > 3)
        return [f"A prediction lies outside the members' range of {named}{more}. Its error is unknown."] * bool(named)

    def too_wrong(self, what: str, error: float) -> list[str]:
        text = f"Predicted {what} err by up to {error:.2g} of their size, at a tolerance of {self.tolerance:g}."
        return [f"{text} Add members."] * (not error <= WARNING_FACTOR * self.tolerance)

    def predict(self, members: Mapping[str, Any]) -> "Prediction":
        table = _new_table(members, self._table)
        prediction = Prediction(self, table, self._error)
        if self._regression:
            prediction._series = self._regression(self.ranges.places(table.values))
        elif self._added:
            prediction._series = prediction._newcomers.records()
        prediction._warn(self._outside(table) + self.too_wrong("records", self._error))
        return prediction


class Prediction(StoredEnsemble):
    """What `Ensemble.predict` returns. Its members read like the ensemble's, and have the role "predicted"."""

    #: What it has warned of.
    warnings: list[str]

    def __init__(self, predictor: Predictor, table: MemberTable, error: float) -> None:
        ensemble = predictor.ensemble
        of_members = ("outputs", "output_errors", "_own_values", "_predictor")
        vars(self).update({name: value for name, value in vars(ensemble).items() if name not in of_members})
        self._predictor = predictor
        self._set_table(table)
        self._reached = np.full(len(table), ensemble._frame_step[-1])
        self._series: dict[str, Array] = {}
        self.roles = ["predicted"] * len(table)
        self.errors = np.full(len(table), np.fmax.reduce(ensemble.errors, initial=error))
        self.failures = {}
        self.warnings = []

    def _warn(self, texts: list[str]) -> None:
        for text in (text for text in texts if text not in self.warnings):
            self.warnings.append(text)
            warnings.warn(text, stacklevel=4)

    @property
    def output_errors(self) -> dict[str, float]:
        """By output, the stated absolute error of any predicted value inside the members' range."""
        return self._predictor.output_errors

    @property
    def summary(self) -> dict[str, Any]:
        return {"members": len(self), "estimated_error": float(self.errors[0]), "warnings": self.warnings}

    @cached_property
    def _newcomers(self) -> Any:
        newcomers = self._predictor.leaders.joined_by(self._table)
        count = newcomers.failed.sum()
        self._warn(
            [f"The pilots of {count} predicted member(s) have failed, and what they would give is NaN."] * bool(count)
        )
        return newcomers

    @cached_property
    def _own_values(self) -> dict[str, Array]:
        return dict(self._newcomers.own_values)

    def _records(self, path: str, members: int | slice) -> Array:
        return self._series[path][:, members].copy()

    def _states(self, frame: int, members: Array, where: Where) -> Array:
        states, error = self._newcomers.states(frame, members, where)
        self._warn(self._predictor.too_wrong("fields", error))
        return np.asarray(states)
