"""The members that wait to run alone, and how the ranks share them."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from ..common.collective import on_each
from ..grid.model import GridModel
from ..protocol.checkpoint import Checkpoint
from ..storage.ensemble import ROLES
from .alone import AloneRuns, Harvest, Outcome
from .members import farthest_first, positions
from .plan import stop_cost
from .workspace import Workspace

#: On a grid of up to so many rows each rank runs whole members, which needs no messages.
_SMALL = 100_000
#: The modelled cost of one call of `advance`, which is as long as a signal may wait.
_AT_A_TIME = 5e7
#: Unless all are, one of so many members is checked by an accurate run.
_ONE_IN = 32


class AloneQueue:
    """All methods are collective.

    A checkpoint keeps a member that runs on all ranks, and drops those that run on one. So that a requeued job
    cannot drop them for ever, one that has finished none makes the next run its first member on all ranks.
    """

    def __init__(self, work: Workspace) -> None:
        self._workspace, self._members, self._settings, self._ledger = work, work.members, work.settings, work.ledger
        self._writer, self._phases, self._comm = work.writer, work.phases, work.members.model.comm
        self._runs: AloneRuns | None = None
        #: All that are not stored to their end, and of those the ones that this rank has still to begin.
        self.waiting: list[int] = []
        self._ours: list[int] = []
        self._checked: set[int] = set()
        #: The errors of the members that were checked, and by member what those warn of.
        self._measured: list[float] = []
        self.warnings: list[tuple[int, str]] = []
        #: Members that have ended in this job, and those of them that are not stored yet.
        self._ended = self._unstored = 0
        self._stalled = self._owes_check = False

    def fill(self, numbers: list[int]) -> None:
        self.waiting, self._measured, self.warnings = sorted(numbers), [], []
        ledger = self._ledger
        ledger.role[numbers], ledger.step[numbers], ledger.error[numbers] = ROLES.index("alone"), -1, np.nan
        self._checked = set(numbers)
        if numbers and not self._settings.output.estimate_error:
            count, places = math.ceil(len(numbers) / _ONE_IN), positions(self._members.table)[self.waiting]
            self._checked = set(self._comm.bcast([self.waiting[n] for n in farthest_first(places, count + 1)[-count:]]))

    @property
    def _is_apart(self) -> bool:
        return self._runs is not None and self._runs.model.comm.size < self._comm.size

    def _open(self, apart: bool) -> AloneRuns:
        self.close()
        shared, model = self._members.model, self._members.spare_model()
        if apart:
            cells, scales, given = self._settings.run.grid, shared.scales.tolist(), shared.given_whole()
            model = on_each(self._comm, lambda: GridModel(shared.problem, cells, MPI.COMM_SELF, scales, given))
            model.event_time = self._members.event_time
        # The checked members take longest, so they go first and to different ranks.
        order = sorted(self.waiting, key=lambda member: member not in self._checked)
        self._ours = order[self._comm.rank :: self._comm.size][::-1] if apart else order[::-1]
        self._runs = AloneRuns(self._workspace, model)
        return self._runs

    def _work(self, runs: AloneRuns) -> int:
        """Returns how many members have ended."""
        work, ended = 0.0, 0
        while work < _AT_A_TIME and not runs.is_full and (runs.member is not None or self._ours):
            if runs.member is None:
                member = self._ours.pop()
                self._owes_check |= member in self._checked
                runs.begin(member, self._owes_check)
            work += runs.advance() + stop_cost(1)
            if runs.member is None:
                ended, self._owes_check = ended + 1, self._owes_check and runs.has_failed
                if self._stalled:
                    break
        return ended

    def advance(self) -> None:
        comm, small = self._comm, self._comm.size > 1 and self._members.model.rows.count <= _SMALL
        runs = self._runs or self._open(small and not self._stalled)
        with self._phases("members alone"):
            ended = on_each(comm, lambda: self._work(runs)) if self._is_apart else self._work(runs)
        counts = np.array([ended, runs.is_full, runs.member is not None or bool(self._ours)], np.int64)
        ended, full, busy = (comm.allreduce(counts) if self._is_apart else counts).tolist()
        self._ended, self._unstored = self._ended + ended, self._unstored + ended
        if full or not busy or (ended and self._stalled):
            self.flush()
        if not busy or (ended and self._stalled):
            self._stalled = False
            self.close()

    def steps_left(self) -> int:
        """Of all that wait. Members that run on one rank count only once they have ended."""
        runs, steps = self._runs, self._settings.run.steps
        part = runs.share_done() if runs is not None and runs.member is not None and not self._is_apart else 0.0
        return round((len(self.waiting) - self._unstored - part) * steps)

    def flush(self) -> None:
        if self._runs is None:
            return
        comm, harvest, self._unstored = self._comm, self._runs.harvest(), 0
        with self._phases("output"), self._writer.changing(self._ledger) as file:
            if not self._is_apart:
                for block in harvest.blocks:
                    self._writer.put_split(file, block)
                self._store(file, Harvest(records=harvest.records))
            elif comm.rank:
                comm.send(harvest, 0)
            else:
                for rank in range(comm.size):
                    self._store(file, comm.recv(source=rank) if rank else harvest)
            self._enter(comm.allreduce(harvest.outcomes) if self._is_apart else harvest.outcomes)

    def _store(self, file: Any, harvest: Harvest) -> None:
        for block in harvest.blocks:
            self._writer.put_whole(file, block)
        for records in harvest.records if file else ():
            self._writer.put_records(file, records)

    def _enter(self, outcomes: list[Outcome]) -> None:
        """A member that was not checked is given the largest error of those that were."""
        ledger = self._ledger
        for outcome in outcomes:
            ledger.step[outcome.member] = outcome.step
            if outcome.failure:
                ledger.failures.append((outcome.member, outcome.failure))
            if not math.isnan(outcome.error):
                ledger.error[outcome.member] = outcome.error
                self._measured.append(outcome.error)
                self._checked.add(outcome.member)
            if outcome.warning:
                self.warnings.append((outcome.member, outcome.warning))
        ended = {outcome.member for outcome in outcomes if outcome.finished}
        self.waiting = [member for member in self.waiting if member not in ended]
        unchecked = ledger.alone & (ledger.step == self._settings.run.steps)
        unchecked[list(self._checked)] = False
        ledger.error[unchecked] = max(self._measured, default=math.nan)

    def checkpoint(self) -> Checkpoint:
        """After a `flush`."""
        saved = Checkpoint().with_(
            waiting=self.waiting,
            checked=sorted(self._checked),
            measured=self._measured,
            warnings=self.warnings,
            stalled=self._is_apart and not self._ended,
        )
        if self._runs is not None and self._runs.member is not None and not self._is_apart:
            saved |= self._runs.checkpoint().inside("running")
        return saved

    def restore(self, saved: Checkpoint) -> None:
        small = saved.small
        self.waiting, self._checked, self._measured = small["waiting"], set(small["checked"]), small["measured"]
        self.warnings, self._stalled = small["warnings"], small["stalled"] or "running" in small
        if "running" in small:
            self._open(False).restore(saved.part("running"))
            self._ours.remove(small["running"]["member"])

    def close(self) -> None:
        if self._runs is not None:
            self._runs.close()
            if self._is_apart:
                self._runs.model.close()
        self._runs = None
