"""Members that run by themselves, under the error control of a single run."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..common.arrays import TINY, Array
from ..common.collective import agreed
from ..common.errors import StepError
from ..grid.model import GridModel
from ..linalg.rows import summed
from ..protocol.checkpoint import Checkpoint
from ..storage.ensemble_file import Block, Records
from ..tolerance.budget import ErrorBudget
from ..tolerance.controlled import ControlledModel
from ..tolerance.controller import Control
from .check import TimeCheck
from .fields import probe_values
from .start import initial_state
from .workspace import Workspace

#: What storing several members in one basis may lose of each, as a share of the tolerance; and the least that a Gram
#: matrix resolves.
_STORED_SHARE, _RESOLVED = 1e-3, 1e-7
#: Output waits until it has so many values, or members.
_BUFFERED_VALUES, _BUFFERED_MEMBERS = 1 << 21, 256


@dataclass
class Outcome:
    member: int
    #: The last step that was recorded.
    step: int
    finished: bool = False
    #: Against an accurate run, if there was one.
    error: float = math.nan
    warning: str | None = None
    failure: str | None = None


@dataclass
class Harvest:
    blocks: list[Block] = field(default_factory=list)
    records: list[Records] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)


def _shared_basis(model: GridModel, states: Array, precision: float) -> tuple[Array, Array]:
    """Coefficients and a basis, which is the states themselves unless half as many vectors hold each variable."""
    count, by_variable = len(states), states.reshape(len(states), -1, model.rows.variables)
    if count < 4 or precision < _RESOLVED:
        return np.eye(count), states
    sizes = np.sqrt(model.rows.squares(*states).sum(axis=0))
    scaled = (by_variable / np.maximum(sizes, math.sqrt(TINY))).reshape(count, -1)
    gram = summed(model.comm, scaled @ scaled.T)

    def truncate() -> tuple[Array, Array]:
        norms = np.sqrt(np.maximum(gram.diagonal(), TINY))
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        dropped = np.count_nonzero(np.cumsum(np.maximum(values, 0) * vectors**2, axis=1).max(axis=0) <= precision**2)
        kept = vectors[:, min(dropped, count - 1) :]
        return kept * norms[:, None], (kept / np.where(norms > math.sqrt(TINY), norms, np.inf)[:, None]).T

    coefficients, combinations = agreed(model.comm, truncate)
    return (coefficients, combinations @ states) if 2 * len(combinations) <= count else (np.eye(count), states)


class AloneRuns:
    """Runs one member after another on the ranks of `model`, and keeps their output until it is harvested."""

    def __init__(self, work: Workspace, model: GridModel) -> None:
        self._members, self._run, self._schedule, self._phases = (
            work.members,
            work.settings.run,
            work.schedule,
            work.phases,
        )
        self.model, self._tolerance, self._extras = model, work.tolerance, work.probe_extras
        budget = ErrorBudget(work.tolerance, self._run.end_time, work.settings.solver.single_precision)
        self._solver = ControlledModel(model, self._run.dt, budget)
        self._held, self._probe_rows = model.rows.find(work.probe_rows)
        #: The member that is running, and its next record.
        self.member: int | None = None
        self.record = 0
        self._check: TimeCheck | None = None
        self._probed: list[Array] = []
        self._states: dict[int, list[tuple[int, Array]]] = {}
        self._harvest, self._buffered = Harvest(), 0

    @property
    def is_full(self) -> bool:
        return self._buffered >= _BUFFERED_VALUES or len(self._harvest.outcomes) >= _BUFFERED_MEMBERS

    @property
    def has_failed(self) -> bool:
        """Whether the member that has just ended did."""
        return self._harvest.outcomes[-1].failure is not None

    def share_done(self) -> float:
        return self.record / len(self._schedule.records)

    def _take_up(self, member: int, checked: bool) -> None:
        self.member = member
        self.model.adopt(self._members.problem(member))
        self._check = TimeCheck(self.model, self._run, self._phases) if checked else None

    def begin(self, member: int, checked: bool) -> None:
        """If `checked`, an accurate run goes beside it."""
        state, self.record = initial_state(self._members, self.model, member), 0
        self._take_up(member, checked)
        self._solver.resume(Control(), state)
        self._solver.restart(state, 0.0)
        if self._check:
            self._check.companion.start(state)

    def advance(self) -> float:
        """Take the member to its next record. Returns the modelled cost."""
        assert self.member is not None
        solver, schedule, work = self._solver, self._schedule, self._solver.control.work
        frame, t = schedule.frame_at(self.record), schedule.time(max(self.record - 1, 0))
        try:
            if self.record:
                solver.cover(t, schedule.time(self.record) - t)
            if frame is not None:
                self.model.check(solver.state)
        except StepError as error:
            self._end(f"after t = {t:.6g}, {error}")
            return solver.control.work - work
        self._probed.append(solver.state[self._probe_rows])
        if frame is not None:
            self._states.setdefault(frame, []).append((self.member, solver.state.copy()))
            self._buffered += self.model.rows.count
        if self._check and self.record:
            step = int(schedule.records[self.record])
            self._check.see(step, solver.state, solver.control.pace(schedule.dt), frame is not None)
        self.record += 1
        if self.record == len(schedule.records):
            self._end(None)
        return solver.control.work - work

    def _note(self) -> Outcome:
        """Hand the running member's records to the harvest."""
        assert self.member is not None
        if self._probed:
            rows, numbers = np.zeros((1, len(self._probed), self._held.size)), np.array([self.member])
            rows[0][:, self._held] = self._probed
            values = probe_values(self._members, self._extras, numbers, summed(self.model.comm, rows))
            self._harvest.records.append(Records(self.record - len(self._probed), numbers, values))
            self._probed, self._buffered = [], self._buffered + values.size
        step = int(self._schedule.records[self.record - 1]) if self.record else -1
        self._harvest.outcomes.append(outcome := Outcome(self.member, step))
        return outcome

    def _end(self, failure: str | None) -> None:
        outcome = self._note()
        outcome.finished, outcome.failure = True, failure
        if self._check:
            companion = self._check.companion
            if failure is None:
                outcome.error = math.inf if companion.error is None else companion.error
                outcome.warning = companion.warning()
            companion.close()
        self.member, self._check = None, None

    def harvest(self) -> Harvest:
        if self.member is not None:
            self._note()
        for frame in sorted(self._states):
            numbers, states = map(
                np.array, zip(*sorted(self._states.pop(frame), key=lambda pair: pair[0]), strict=True)
            )
            coefficients, basis = _shared_basis(self.model, states, _STORED_SHARE * self._tolerance)
            self._harvest.blocks.append(Block(frame, numbers, basis, coefficients))
        harvest, self._harvest, self._buffered = self._harvest, Harvest(), 0
        harvest.records = _merged(harvest.records)
        return harvest

    def checkpoint(self) -> Checkpoint:
        """Of the running member, after a harvest."""
        saved = self._solver.checkpoint().with_(member=self.member, record=self.record)
        return saved | self._check.checkpoint() if self._check else saved

    def restore(self, saved: Checkpoint) -> None:
        self._take_up(saved.small["member"], "check" in saved.small)
        self._solver.restore(saved)
        self.record = saved.small["record"]
        if self._check:
            self._check.restore(saved)

    def close(self) -> None:
        self._solver.close()
        if self._check:
            self._check.companion.close()


def _merged(records: list[Records]) -> list[Records]:
    """Members with the same records together, since each write to the file costs more than a short run."""
    alike: dict[tuple[int, int], list[Records]] = {}
    for each in sorted(records, key=lambda each: int(each.members[0])):
        alike.setdefault((each.first, each.values.shape[1]), []).append(each)
    return [
        Records(first, np.concatenate([r.members for r in group]), np.concatenate([r.values for r in group], axis=2))
        for (first, _), group in alike.items()
    ]
