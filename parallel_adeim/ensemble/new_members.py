"""New members of a stored ensemble, on this rank alone. They follow its leaders, or run by themselves.

Both need the problem.
"""

import tempfile
import weakref
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path
from time import monotonic

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.petsc import in_turn, start_petsc
from ..core.timing import Phases
from ..simulation.execute import carry_out
from ..simulation.restart import problem_to_continue, stored_settings
from .fit import Quantity, Test
from .job import EnsembleJob
from .members import Members, check_members, describe_members
from .outputs import largest_differences
from .pilot import Pilot
from .plan import EnsemblePlan, plan_like
from .records import MARGIN
from .result import StoredEnsemble, store_of
from .store import Where, in_slabs, points_of
from .surrogate import Surrogate
from .table import MemberTable, Ranges, farthest_first

#: The most full runs that lead, where the ensemble has no pilot. A field reads the states of all.
_MOST = 128
#: The last so many leaders test a fit: as many as an ensemble has witnesses at the least.
_TESTED = 8


def _plan(ensemble: StoredEnsemble, table: MemberTable, folder: Path, comm: Comm, cleanup: ExitStack) -> EnsemblePlan:
    problem = problem_to_continue(ensemble, ensemble.problem, {}, ensemble.trust, comm)
    settings = stored_settings(ensemble.settings, {}, problem[0])
    settings.run.full_runs = None
    return plan_like(ensemble, table, settings, problem, folder, comm, cleanup)


@in_turn
def run_apart(ensemble: StoredEnsemble, table: MemberTable) -> tempfile.TemporaryDirectory[str]:
    """Run these members as an ensemble of their own, into a folder that lasts while it is referred to."""
    start_petsc(MPI.COMM_SELF)
    folder = tempfile.TemporaryDirectory()

    def plan(comm: Comm, cleanup: ExitStack, _: ExitStack) -> EnsemblePlan:
        made = _plan(ensemble, table, Path(folder.name), comm, cleanup)
        found = made.members.found
        if not np.ptp(store_of(ensemble).table.values, axis=0).all():  # the data may depend on what has not varied
            found.solid_alike &= not made.model.kernels.spec.has_solid
            found.data_alike &= not made.model.kernels.spec.given
        list(check_members(made.members))
        return made

    carry_out(plan, lambda made, cleanup: EnsembleJob(made, monotonic(), False, cleanup), MPI.COMM_SELF, False)
    return folder


class Leaders:
    """The ensemble's `Surrogate` again, from its file."""

    @in_turn
    def __init__(self, ensemble: StoredEnsemble, ranges: Ranges, has_pilot: bool) -> None:
        start_petsc(MPI.COMM_SELF)
        self.store = store = store_of(ensemble)
        self.ranges = ranges
        self._cells = ensemble.summary["pilot"] if has_pilot else None
        finished = store.not_failed
        if has_pilot:
            roles = np.array(ensemble.roles)[finished]
            self.numbers = np.r_[finished[roles == "leader"], finished[roles == "witness"]]
        else:
            self.numbers = finished[farthest_first(ranges.places(store.table.values[finished]), _MOST)]
        table = store.table.with_rows(store.table.values[self.numbers])
        cleanup = ExitStack()
        weakref.finalize(self, cleanup.close)
        self._plan = plan = _plan(ensemble, table, ensemble.folder, MPI.COMM_SELF, cleanup)
        members = self.described(table)
        members.places = ranges.places(table.values)
        self.surrogate = surrogate = Surrogate(members, self, plan.schedule, plan.settings.run.tolerance or 0.0)
        surrogate.learn(range(len(table)), _TESTED, ensemble.summary.get("time_error") or 0.0)
        if pilot := self.pilot_of(members):
            with closing(pilot):
                everyone = np.arange(len(table))
                pilot.compress(everyone, *pilot.rows(everyone))
        surrogate.pilot = pilot
        self._tested: dict[int, tuple[Quantity, Test]] = {}

    def samples(self, members: Sequence[int], cells: Array) -> Array:
        def sample(frame: int, member: int) -> Array:
            state = self.store.states(frame, self.numbers[[member]], ())
            return np.asarray(state.reshape(-1, state.shape[-1])[cells].T)

        return np.array([[sample(frame, member) for member in members] for frame in range(len(self.store.frame_steps))])

    def records(self, members: Sequence[int], paths: Sequence[str]) -> dict[str, Array]:
        return {path: self.store.series(path)[:, self.numbers[members]] for path in paths}

    def described(self, table: MemberTable) -> Members:
        plan = self._plan
        members = Members(plan.members.base, table, plan.model, plan.settings, self.store.has_given_probes)
        members.found.data_alike = self.store.data_alike
        members.series = {path: width for path, width in members.series.items() if path in self.store.paths}
        list(describe_members(members))
        return members

    def pilot_of(self, members: Members) -> Pilot | None:
        plan = self._plan
        return self._cells and Pilot(self._cells, members, self.surrogate.sizes, plan.schedule, plan.settings, Phases())

    def tested(self, number: int) -> tuple[Quantity, Test]:
        if number not in self._tested:
            quantity = self.surrogate.quantity(number)
            self._tested[number] = quantity, quantity.test(min(_TESTED, len(self.numbers)))
        return self._tested[number]

    @cached_property
    def _of_records(self) -> dict[str, tuple[Quantity, Test]]:
        return {path: self.tested(number) for number, path in enumerate(self.store.paths, self.surrogate.frames)}

    @property
    def error(self) -> float:
        """The worst relative one of any tested series."""
        return max(float(test.errors.max()) for _, test in self._of_records.values())

    @property
    def output_errors(self) -> dict[str, float]:
        true = {}
        left_out = {}
        for path, (quantity, test) in self._of_records.items():
            true[path] = quantity.values[-len(test.errors) :].transpose(2, 0, 1)
            left_out[path] = true[path] - quantity.left_out_errors(test.fit, len(test.errors)).transpose(2, 0, 1)
        found = largest_differences(self.store.record_times, left_out, true)
        return {name: MARGIN * error for name, error in found.items()}

    def joined_by(self, table: MemberTable) -> "NewMembers":
        return NewMembers(self, table)


class NewMembers:
    @in_turn
    def __init__(self, leaders: Leaders, table: MemberTable) -> None:
        self._leaders = leaders
        self._places = leaders.ranges.places(table.values) / leaders.surrogate.lengths
        members = leaders.described(table)
        self.own_values = members.own_values()
        self.probe_cells = members.found.probe_cells
        self.failed = np.zeros(len(table), bool)
        if pilot := leaders.pilot_of(members):
            with closing(pilot), np.errstate(all="ignore"):
                self._rows, self.failed = pilot.rows(np.arange(len(table)))

    def _predictor(self, number: int) -> tuple[Quantity, Test]:
        """Its members are the leaders, and then these."""
        quantity, test = self._leaders.tested(number)
        pilot = self._leaders.surrogate.pilot
        joined = pilot.quantities[number].joined_by(*self._rows[number], pilot.lost) if pilot else None
        return quantity.joined_by(self._places, joined), test

    def _predicted(self, quantity: Quantity, test: Test, members: Array, there: Quantity) -> Array:
        values = quantity.predicted(test.fit, len(quantity.leaders) + members, there)
        values[self.failed[members]] = np.nan
        return values

    def records(self) -> dict[str, Array]:
        found = {}
        for number, path in enumerate(self._leaders.store.paths, self._leaders.surrogate.frames):
            quantity, test = self._predictor(number)
            found[path] = self._predicted(quantity, test, np.arange(len(self.failed)), quantity).transpose(2, 0, 1)
        return found

    def states(self, frame: int, members: Array, where: Where) -> tuple[Array, float]:
        """Like `member_states`; and the worst relative error of a tested leader."""
        leaders = self._leaders
        quantity, test = self._predictor(frame)
        count, variables, _ = quantity.values.shape

        def read(part: Where) -> Array:
            points = points_of(quantity.shape, part)
            known = leaders.store.states(frame, leaders.numbers, part).reshape(count, points.size, variables)
            values = self._predicted(quantity, test, members, quantity.at(known.swapaxes(1, 2), points.ravel()))
            return values.swapaxes(1, 2).reshape(len(members), *points.shape, variables)

        return in_slabs(read, quantity.shape, where, (2 * count + len(members)) * variables), float(test.errors.max())
