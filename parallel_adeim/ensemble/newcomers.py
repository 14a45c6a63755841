"""New followers of a stored ensemble's leaders, on this rank alone. They need the problem, and run its pilot."""

import weakref
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array
from ..core.petsc import in_turn, start_petsc
from ..core.timing import Phases
from ..simulation.origin import problem_to_continue
from ..simulation.prepare import build_model
from ..simulation.restart import stored_settings
from .checks import describe_members, member_problem
from .compressed import Compressed
from .fit import Quantity, Test
from .kriging import fitted_lengths
from .lifting import Interpolation
from .members import Members
from .output_errors import MARGIN
from .outputs import largest_differences
from .pilot import PILOT_LOST_SHARE, Pilot
from .result import StoredEnsemble, store_of
from .schedule import Schedule
from .stored_states import Where, in_slabs, points_of
from .surrogate import tested_cells
from .table import MemberTable, Ranges, farthest_first

#: The most full runs that lead, where the ensemble has no pilot. A field reads the states of all.
_MOST = 128
#: The last so many leaders test a fit: as many as an ensemble has witnesses at the least.
_TESTED = 8


class _Pilots(NamedTuple):
    """Of some members: for each quantity their values, a row each; which have failed; and their `own_values`."""

    values: list[Array]
    failed: Array
    own_values: dict[str, Array]


class Leaders:
    """*Quantities* are numbered through the frames, and then the series of records."""

    @in_turn
    def __init__(self, ensemble: StoredEnsemble, ranges: Ranges, typical: Mapping[str, float], has_pilot: bool) -> None:
        """Errors of each series of records are relative to at least its `typical` root mean square."""
        comm = MPI.COMM_SELF
        start_petsc(comm)
        self.store = store = store_of(ensemble)
        self._ranges = ranges
        self._typical = list(typical.values())
        self._cells = ensemble.summary["pilot"] if has_pilot else None
        table = store.table
        finished = store.not_failed
        if has_pilot:
            roles = np.array(ensemble.roles)[finished]
            self.numbers = np.r_[finished[roles == "leader"], finished[roles == "witness"]]
        else:
            self.numbers = finished[farthest_first(ranges.places(table.values[finished]), _MOST)]
        self._table = table.with_rows(table.values[self.numbers])
        self._base, _ = problem_to_continue(ensemble, ensemble.problem, {}, comm)
        self._settings = stored_settings(ensemble.settings, {}, self._base)
        self._tolerance = self._settings.run.tolerance or 0.0
        self._schedule = Schedule.of(self._settings, store.frame_steps.tolist(), store.planned_records)
        cleanup = ExitStack()
        weakref.finalize(self, cleanup.close)
        self._model = build_model(self._settings, member_problem(self._base, self._table, 0), comm, cleanup, ensemble)
        self.frames = len(ensemble.time)
        self._records = {path: store.records(path)[:, self.numbers] for path in store.paths}
        self._tested = tested_cells(self._model.geometry.cell_count)
        self._known: dict[int, Array] = {}
        self._tests: dict[int, Test] = {}
        #: For each quantity, that from its pilot.
        self._interpolations: list[Interpolation] = []
        self._pilots = self._run(self._table)

    @in_turn
    def _run(self, table: MemberTable) -> _Pilots:
        settings = self._settings
        members = Members(self._base, table, self._model, self._tolerance, False)
        members.found.data_alike = self.store.data_alike
        list(describe_members(members))
        if not self._cells:
            return _Pilots([], np.zeros(len(table), bool), members.own_values())
        widths = {path: values.shape[2] for path, values in self._records.items()}
        probes = self.store.probe_cells @ self._model.geometry.strides[: self._model.axes]
        with closing(Pilot(self._cells, members, widths, probes, self._schedule, settings, Phases())) as pilot:
            self._interpolations = pilot.interpolations
            with np.errstate(all="ignore"):
                values, failed = pilot.run(np.arange(len(table)))
        rows = [np.where(failed[:, None], 0, each.reshape(len(table), -1)) for each in values]
        return _Pilots(rows, failed, members.own_values())

    def _values(self, number: int) -> Array:
        """The leaders' own, shaped (leaders, components, points)."""
        if number >= self.frames:
            return [*self._records.values()][number - self.frames].transpose(1, 2, 0)
        if number not in self._known:
            states = (self.store.states(number, self.numbers[[n]], ()) for n in range(len(self.numbers)))
            self._known[number] = np.array([each.reshape(-1, each.shape[-1])[self._tested].T for each in states])
        return self._known[number]

    def quantity(self, number: int, table: MemberTable, pilots: _Pilots) -> tuple[Quantity, Test]:
        """Its members are the leaders, and then those of `table`."""
        values = self._values(number)
        places = self._ranges.places(np.vstack([self._table.values, table.values]))
        leaders = np.arange(len(values))
        if not self._cells:
            places /= fitted_lengths(places[leaders], values.reshape(len(values), -1))
        if number < self.frames:
            quantity = Quantity.of_frame(self._model.geometry.shape, self._tested, leaders, values, places)
        else:
            quantity = Quantity.of_series(leaders, values, places, self._typical[number - self.frames])
        if self._cells:
            rows = np.vstack([self._pilots.values[number], pilots.values[number]])
            pilot = Compressed.empty(len(rows), rows.shape[1], rows.dtype)
            pilot.add(np.arange(len(rows)), rows, PILOT_LOST_SHARE * self._tolerance, MPI.COMM_SELF)
            quantity = quantity.with_pilot(pilot, self._interpolations[number])
        if number not in self._tests:
            self._tests[number] = quantity.test(min(_TESTED, len(leaders)))
        return quantity, self._tests[number]

    @cached_property
    def _of_records(self) -> dict[str, tuple[Quantity, Test]]:
        numbered = enumerate(self._records, self.frames)
        return {path: self.quantity(number, self._table, self._pilots) for number, path in numbered}

    @property
    def error(self) -> float:
        """The worst relative one of any tested series."""
        return max(float(test.errors.max()) for _, test in self._of_records.values())

    @property
    def output_errors(self) -> dict[str, float]:
        true = {}
        left_out = {}
        for path, (quantity, test) in self._of_records.items():
            true[path] = self._records[path][:, -len(test.errors) :]
            left_out[path] = true[path] - quantity.left_out_errors(test.fit, len(test.errors)).transpose(2, 0, 1)
        found = largest_differences(self.store.record_times, left_out, true)
        return {name: MARGIN * error for name, error in found.items()}

    def joined_by(self, table: MemberTable) -> "Newcomers":
        return Newcomers(self, table, self._run(table))


class Newcomers:
    def __init__(self, leaders: Leaders, table: MemberTable, pilots: _Pilots) -> None:
        self._leaders = leaders
        self._table = table
        self._pilots = pilots
        self.failed = pilots.failed
        self.own_values = pilots.own_values

    def _predicted(self, quantity: Quantity, test: Test, members: Array, there: Quantity) -> Array:
        values = quantity.predicted(test.fit, len(quantity.leaders) + members, there)
        values[self.failed[members]] = np.nan
        return values

    def records(self) -> dict[str, Array]:
        leaders = self._leaders
        found = {}
        for number, path in enumerate(leaders.store.paths, leaders.frames):
            quantity, test = leaders.quantity(number, self._table, self._pilots)
            found[path] = self._predicted(quantity, test, np.arange(len(self._table)), quantity).transpose(2, 0, 1)
        return found

    def states(self, frame: int, members: Array, where: Where) -> tuple[Array, float]:
        """Like `member_states`; and the worst relative error of a tested leader."""
        leaders = self._leaders
        quantity, test = leaders.quantity(frame, self._table, self._pilots)
        count, variables, _ = quantity.values.shape

        def read(part: Where) -> Array:
            points = points_of(quantity.shape, part)
            known = leaders.store.states(frame, leaders.numbers, part).reshape(count, points.size, variables)
            values = self._predicted(quantity, test, members, quantity.at(known.swapaxes(1, 2), points.ravel()))
            return values.swapaxes(1, 2).reshape(len(members), *points.shape, variables)

        return in_slabs(read, quantity.shape, where, (2 * count + len(members)) * variables), float(test.errors.max())
