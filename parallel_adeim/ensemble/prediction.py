"""New members of a finished ensemble.

Their records come from a regression on the parameters, if that predicts the members from each other well enough.
Otherwise, and for their fields, they follow the leaders as the ensemble's own followers do. Those for which the members
cannot vouch run by themselves: see `Design` and `new_members.py`.
"""

import dataclasses
import math
import warnings
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import TINY, Array
from ..core.errors import InputError, suggestion
from ..integrate.control.local_error import WARNING_FACTOR
from ..problems.data_files import real_values
from .kriging import Kriging, fitted_lengths, kernel_of, squared_distances
from .outputs import FIELDS, largest_differences
from .result import StoredEnsemble, store_of
from .sizes import series_signals, signals
from .store import MemberStore, Where
from .table import MemberTable, Ranges, farthest_first

#: The most members that are kriged. The fit costs their cube, and about a second with so many.
MOST_KRIGED = 1024
#: The lengths are fitted on few members. With more, these shares of them are tried in turn while that helps.
_SHARES = (1.0, 0.5, 0.25, 0.125, 0.0625)
#: Followers err by about the tolerance, which some damping smooths out.
_DAMPINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
#: Each parameter must lie within this share of its range from some member's. Two levels do not show what lies between.
_GAP = 0.05
#: The most novelty. Errors grow with it, and beyond it no one knows how.
_MOST_NOVEL = 2.0
#: As little as round-off allows, so that a step off a line of members counts.
_DAMPING = 1e-5
#: Fewer members cannot show how well they predict each other.
_FEWEST = 4
#: A field's size is taken from so many points along each axis,
_POINTS = 32
#: in so many frames.
_FRAMES = 4
#: New members run their pilots in parts of so many, when one of them is first read,
_PART = 64
#: and so many parts are kept.
_KEPT_PARTS = 16


class Regression:
    """Of `records`, which are shaped (records, members, probes), on the members' `places`.

    Errors are relative to each series' `typical` root mean square.
    """

    def __init__(self, places: Array, records: Mapping[str, Array], typical: Mapping[str, float]) -> None:
        self._shapes = {path: values.shape[::2] for path, values in records.items()}
        rows = [values.swapaxes(0, 1).reshape(len(places), -1) for values in records.values()]
        self._ends = np.cumsum([each.shape[1] for each in rows])[:-1]
        counts = [each.shape[1] for each in rows]
        self._sizes = np.repeat(np.maximum([typical[path] for path in records], TINY) * np.sqrt(counts), counts)
        values = np.hstack(rows) / self._sizes
        lengths = fitted_lengths(places, values)
        least = np.inf
        for share in _SHARES:
            scaled = places / (share * lengths)
            kriging = Kriging(kernel_of(squared_distances(scaled, scaled), 1.0))
            errors = {damping: kriging.left_out_errors(values, damping) for damping in _DAMPINGS}
            damping = min(errors, key=lambda each: np.square(errors[each]).sum())
            if not (total := np.square(errors[damping]).sum()) < least:
                break
            least = total
            self._lengths = share * lengths
            self._places = scaled
            self._predict = kriging.predictor(values, damping)
            missed = errors[damping]
        #: Each member's records as the others predict them, and the worst relative error of any series of them.
        self.left_out = self._as_records(values - missed)
        self.error = max(float(np.linalg.norm(each, axis=1).max()) for each in np.split(missed, self._ends, axis=1))

    def _as_records(self, values: Array) -> dict[str, Array]:
        parts = np.split(values * self._sizes, self._ends, axis=1)
        return {
            path: part.reshape(len(values), *shape).swapaxes(0, 1)
            for (path, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def __call__(self, places: Array) -> dict[str, Array]:
        parts = np.split(places / self._lengths, range(MOST_KRIGED, len(places), MOST_KRIGED))
        found = [self._predict(kernel_of(squared_distances(part, self._places), 1.0)) for part in parts]
        return self._as_records(np.concatenate(found))


class Design:
    """Errors are measured by leaving out one member at a time. That says something only of a point which lies among
    the members as each of them lies among the others.
    """

    def __init__(self, values: Array) -> None:
        """From a row of parameters for each member."""
        self.ranges = Ranges(values)
        places = self.ranges.places(values)
        self._levels = np.sort(places, axis=0)
        #: The members that are kriged, and their places.
        self.chosen = farthest_first(places, MOST_KRIGED)
        self.places = places[self.chosen]
        self._length = math.sqrt(2 * self.places.var(axis=0).sum()) or 1.0
        self._kriging = Kriging(self._kernel(self.places))

    def _kernel(self, places: Array) -> Array:
        return kernel_of(squared_distances(places, self.places) / self._length**2, 1.0)

    def novelty(self, values: Array) -> Array:
        """For each row of parameters, the factor on the measured errors: 1 or more, or infinite if they say nothing."""
        ranges = self.ranges
        places = ranges.places(values)
        is_near = (values == ranges.low)[:, ranges.low == ranges.high].all(axis=1)
        for levels, own in zip(self._levels.T, places.T, strict=True):
            is_near &= levels.searchsorted(own - 2 * _GAP) < levels.searchsorted(own + 2 * _GAP)
        parts = np.split(places, range(MOST_KRIGED, len(places), MOST_KRIGED))
        novelty = np.concatenate([self._kriging.novelty(self._kernel(part), _DAMPING) for part in parts])
        return np.where(is_near & (novelty <= _MOST_NOVEL), np.maximum(novelty, 1.0), np.inf)


def _new_table(members: Mapping[str, Any], old: MemberTable) -> MemberTable:
    if not hasattr(members, "items"):
        raise InputError('predict takes values by parameter, such as {"rate": [1.0, 2.0]}.')
    given = {str(name).removeprefix("problem."): values for name, values in members.items()}
    for name in given:
        if name not in old.columns:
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
    """The largest signal of a member's records, or of the mean field: a probe may lie in a calm. Or their spread."""
    found = [series_signals(records.transpose(1, 2, 0)).max(), records.std(axis=1).max()]
    if path.startswith(FIELDS):
        where = [slice(None, None, math.ceil(len(line) / _POINTS)) for line in ensemble.coordinates.values()][::-1]
        frames = np.linspace(0, len(ensemble.time) - 1, _FRAMES + 1).astype(int)
        means = [ensemble.mean(path.removeprefix(FIELDS), frame, *where).ravel() for frame in frames]
        found.append(signals(np.nan_to_num(means)))
    return float(max(found))


class PredictionModel:
    """What all predictions of an `ensemble` share. It is made when the first needs it."""

    def __init__(self, ensemble: Any) -> None:
        self.ensemble = ensemble
        self.tolerance = ensemble.settings["run"]["tolerance"]
        self.store = store_of(ensemble)
        self._table = self.store.table
        self._finished = self.store.not_failed
        if len(self._finished) < _FEWEST:
            raise InputError(f"A prediction needs at least {_FEWEST} members that have finished.")
        self._design = Design(self._table.values[self._finished])
        self._regression: Regression | None = None
        #: Of the records: the relative error, and by output what it adds to a member's absolute error.
        self._error = 0.0
        self._added: dict[str, float] = {}
        self._remedy = "Add members."
        if self.store.paths and self.store.solid_alike:
            self._choose()

    def _choose(self) -> None:
        ensemble = self.ensemble
        chosen = self._finished[self._design.chosen]
        records = {path: self.store.series(path)[:, chosen] for path in self.store.paths}
        typical = {path: _typical(ensemble, path, values) for path, values in records.items()}
        regression = Regression(self._design.places, records, typical)
        if regression.error > self.tolerance and self._pilots_error() < regression.error:
            self._error = self.leaders.error
            self._added = self.leaders.output_errors
        else:
            self._regression = regression
            self._error = regression.error
            self._added = largest_differences(ensemble.probe_time, regression.left_out, records)

    def _pilots_error(self) -> float:
        """Infinite if there are none to be had."""
        try:
            return float(self.leaders.error) if self._has_pilot else math.inf
        except InputError as error:
            self._remedy = f"Pilots may do better, and need the problem: open_ensemble(folder, problem). {error}"
            return math.inf

    @property
    def _has_pilot(self) -> bool:
        return bool(self.ensemble.summary.get("pilot")) and "follower" in self.ensemble.roles

    @cached_property
    def leaders(self) -> Any:
        from .new_members import Leaders  # it starts MPI

        return Leaders(self.ensemble, self._design.ranges, self._has_pilot)

    @cached_property
    def output_errors(self) -> dict[str, float]:
        own: dict[str, float] = {}
        with suppress(InputError):  # an earlier format holds none
            own = self.ensemble.output_errors
        return {name: own.get(name, math.nan) + added for name, added in self._added.items()}

    def _run_apart(self, table: MemberTable) -> Any:
        from .new_members import run_apart

        try:
            folder = run_apart(self.ensemble, table)
        except InputError as error:
            raise InputError(f"The members cannot vouch for {table.title(0)}, so it has to run. {error}") from None
        apart = type(self.ensemble)(folder.name, self.ensemble.problem, self.ensemble.trust)
        weakref.finalize(apart, folder.cleanup)
        return apart

    def too_wrong(self, what: str, error: float) -> list[str]:
        if error <= WARNING_FACTOR * self.tolerance:
            return []
        text = f"Predicted {what} err by up to {error:.2g} of their size, at a tolerance of {self.tolerance:g}."
        return [f"{text} {self._remedy}"]

    def predict(self, members: Mapping[str, Any]) -> "Prediction":
        table = _new_table(members, self._table)
        novelty = self._design.novelty(table.values)
        is_apart = np.isinf(novelty) | (not self.store.solid_alike)
        apart = self._run_apart(table.with_rows(table.values[is_apart])) if is_apart.any() else None
        store = _PredictedStore(self, table, is_apart, apart)
        store.errors[~is_apart] = np.fmax.reduce(self.store.errors, initial=self._error) * novelty[~is_apart]
        errors = [apart.output_errors] if apart else []
        if not is_apart.all():
            most = novelty[~is_apart].max()
            errors.append({name: most * error for name, error in self.output_errors.items()})
            if self._regression:
                store.put_series(self._regression(self._design.ranges.places(table.values[~is_apart])))
            elif self._added:
                store.run_pilots()
            store.warn(self.too_wrong("records", self._error))
        return Prediction(self, store, {name: float(np.max([own[name] for own in errors])) for name in errors[-1]})


class _PredictedStore(MemberStore):
    """It computes what an ensemble's own store reads from the file."""

    def __init__(self, predictor: PredictionModel, table: MemberTable, is_apart: Array, apart: Any) -> None:
        """`apart` is the ensemble of those members that have run by themselves."""
        stored = predictor.store
        super().__init__(**{field.name: getattr(stored, field.name) for field in dataclasses.fields(stored)})
        self.table = table
        self.roles = ["predicted"] * len(table)
        self.errors = np.zeros(len(table))
        self.failures = {}
        self.reached = np.full(len(table), stored.frame_steps[-1])
        self.warnings: list[str] = []
        self._predictor = predictor
        self._apart = apart
        self._predicted = np.flatnonzero(~is_apart)
        self._parts: dict[int, Any] = {}
        #: By member: its part, or −1 if it has run; and its place there.
        self._part_of, self._place = np.divmod(np.cumsum(~is_apart) - 1, _PART)
        widths = {path: len(self.probe_cells) if path.startswith(FIELDS) else 1 for path in self.paths}
        length = len(self.record_steps) + 2  # with the extremes
        self._series = {path: np.full((length, len(table), width), np.nan) for path, width in widths.items()}
        if apart:
            own = np.flatnonzero(is_apart)
            store = store_of(apart)
            self._part_of[own] = -1
            self._place[own] = np.arange(len(own))
            self.errors[own] = store.errors
            self.reached[own] = store.reached
            self.failures = {int(own[number]): reason for number, reason in store.failures.items()}
            failed = [f"Predicted {table.title(member)} has failed: {why}." for member, why in self.failures.items()]
            self.warn(failed[:1] + apart.summary["warnings"][bool(failed) :])  # the first tells of those too
            for path, values in self._series.items():
                values[:, own] = store.series(path)

    def warn(self, texts: list[str]) -> None:
        for text in texts:
            if text not in self.warnings:
                self.warnings.append(text)
                warnings.warn(text, stacklevel=4)

    def _part(self, number: int) -> Any:
        """The `NewMembers` that hold so many members."""
        if number not in self._parts:
            if len(self._parts) >= _KEPT_PARTS:
                self._parts.clear()
            table = self.table.with_rows(self.table.values[self._predicted[number * _PART : (number + 1) * _PART]])
            self._parts[number] = part = self._predictor.leaders.joined_by(table)
            if part.failed.any():
                self.warn(["A predicted member's pilot has failed, so its values are NaN."])
        return self._parts[number]

    def _by_parts(
        self, members: Array, read: Callable[[Any, Array], Array], of_runs: Callable[[Any, Array], Any]
    ) -> Any:
        """A row a member, from what `read` gives for a part and some of its members, and `of_runs` for a store."""
        parts = self._part_of[members]
        found = []
        for number in np.unique(parts):
            own = self._place[members[parts == number]]
            found.append(of_runs(store_of(self._apart), own) if number < 0 else read(self._part(number), own))
        return np.concatenate(found)[np.argsort(np.argsort(parts, kind="stable"))]

    def put_series(self, series: Mapping[str, Array]) -> None:
        """Of the members that have not run."""
        for path, values in series.items():
            self._series[path][:, self._predicted] = (
                values.clip(0) if path.removeprefix(FIELDS) in self.nonnegative else values
            )

    def run_pilots(self) -> None:
        found = [self._part(number).records() for number in range(math.ceil(len(self._predicted) / _PART))]
        self.put_series({path: np.concatenate([each[path] for each in found], axis=1) for path in found[0]})

    def own_values(self, name: str, members: Array) -> Array:
        return np.asarray(
            self._by_parts(
                members, lambda part, own: part.own_values[name][own], lambda store, own: store.own_values(name, own)
            )
        )

    def own_probe_cells(self, member: int) -> Array:
        if self._part_of[member] >= 0:
            return np.asarray(self._part(self._part_of[member]).probe_cells[self._place[member]])
        return store_of(self._apart).own_probe_cells(self._place[member])

    def series(self, path: str, members: int | slice = slice(None)) -> Array:
        return self._series[path][:, members].copy()

    def states(self, frame: int, members: Array, where: Where) -> Array:
        def read(part: Any, own: Array) -> Array:
            states, error = part.states(frame, own, where)
            self.warn(self._predictor.too_wrong("fields", error))
            return np.asarray(states)

        return np.asarray(self._by_parts(members, read, lambda store, own: store.states(frame, own, where)))


class Prediction(StoredEnsemble):
    """What `Ensemble.predict` returns. Its members read like the ensemble's, and have the role "predicted"."""

    #: What it has warned of.
    warnings: list[str]
    #: By output, the stated absolute error of any of these members' values.
    output_errors: dict[str, float]

    def __init__(self, predictor: PredictionModel, store: _PredictedStore, output_errors: dict[str, float]) -> None:
        ensemble = predictor.ensemble
        self.output_errors = output_errors
        self._describe_as(ensemble)
        self._use(store)
        self.problem = ensemble.problem
        self.trust = ensemble.trust
        self.described_frames = ensemble.described_frames
        self.warnings = store.warnings

    @property
    def summary(self) -> dict[str, Any]:
        """The number of `members`, their `estimated_error`, and the `warnings`."""
        return {"members": len(self), "estimated_error": float(np.fmax.reduce(self.errors)), "warnings": self.warnings}
