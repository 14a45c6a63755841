"""Runs on the full grid, shared among teams of ranks. Each team runs its own members on a DMDA of its own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import monotonic
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Keys
from ..core.collective import agreed, one_by_one
from ..core.settings import Settings
from ..core.timing import Phases
from ..linalg.rows import Rows
from ..tiles.model import suits_tiles
from .batch import batch_size
from .members import Members
from .runner import MemberFrame, Outcome, Runner, Task
from .schedule import Schedule, StageProgress
from .table import farthest_first
from .writer import EnsembleWriter

#: Seconds for which teams work without hearing of each other. Only the order of the output depends on them.
_SECONDS_APART = 1.0
#: The most of a member's rows that one rank holds.
_MOST_ROWS = 1 << 21
#: With fewer, a rank's messages outweigh its work.
_FEWEST_ROWS = 1 << 15
#: The values of states that may wait on a rank. They are written once half as many do.
_HELD = 1 << 25
#: A run with a reference costs about so many without.
CHECKED_COST = 4
#: One of so many runs has a reference, which adds a tenth to their cost,
_ONE_IN = 32
#: and as many more as this modelled cost pays for.
_FREE_WORK = 3e8
#: Of those, at most so many are chosen to lie far apart.
_MOST_SPREAD = 64


@dataclass
class Totals:
    """By member, NaN where it is not known: the error of its time steps by a reference, and their local errors' sum."""

    KEYS = Keys(measured="measured", local="local", begun="begun", checked="checked", ended="ended", work="work")

    measured: Array
    local: Array
    #: Runs that were begun, those with a reference, and those that have ended; and the modelled cost of all.
    begun: int = 0
    checked: int = 0
    ended: int = 0
    work: float = 0.0


def _locate(rows: Rows, cells: Array) -> tuple[Array, Array]:
    held, places = rows.find(cells * rows.variables)
    local = np.zeros((cells.size, 1), np.int64)
    local[held, 0] = places // rows.variables
    return local, held[:, None].astype(float)


class FullRuns:
    """All methods are collective."""

    def __init__(
        self, members: Members, writer: EnsembleWriter, schedule: Schedule, settings: Settings, phases: Phases
    ) -> None:
        self._members = members
        self._writer = writer
        self._schedule = schedule
        self._settings = settings
        self._phases = phases
        self._world = members.model.comm
        self._runner: Runner | None = None
        self._teams = 0
        self._is_busy = False
        self.totals = Totals(np.full(len(members), np.nan), np.full(len(members), np.nan))

    @property
    def cost(self) -> float:
        """The modelled cost of one run."""
        return self.totals.work / max(self.totals.ended, 1)

    @property
    def time_error(self) -> float:
        """The largest that a reference has measured."""
        return float(np.fmax.reduce(self.totals.measured))

    @property
    def nbytes(self) -> float:
        """About what a checkpoint has to write. It is not collective."""
        runner = self._runner
        if not (runner and self._is_busy):
            return 0.0
        return self._teams * self._members.stored_type.itemsize * float(runner.held + runner.model.rows.count)

    def teams_for(self, count: int) -> int:
        """As many as there are runs, since those need no messages, unless ranks would hold too much or too little."""
        ranks = self._world.size
        rows = self._members.model.rows.count
        most = max(ranks // math.ceil(rows / _MOST_ROWS), 1)
        return min(max(count, math.ceil(ranks / max(rows // _FEWEST_ROWS, 1))), most)

    def _form_teams(self, teams: int) -> Runner:
        if self._runner and teams == self._teams:
            return self._runner
        self.close()
        world = self._world
        self._teams = teams
        self._team = world.rank * teams // world.size
        model = self._members.model_on(world.Split(self._team) if teams > 1 else world)
        self._runner = Runner(
            self._members, model, partial(_locate, model.rows), self._schedule, self._settings, self._phases
        )
        self._runner.adapts = suits_tiles(model, self._settings)
        self._runner.frame_type = self._members.stored_type
        return self._runner

    def _to_check(self, count: int) -> int:
        totals = self.totals
        if self._settings.output.estimate_error:
            return count
        free = int(_FREE_WORK / CHECKED_COST / self.cost) if totals.ended else 0
        due = max((totals.begun + count) // _ONE_IN, 1) + free
        return min(max(due - totals.checked, 0), count)

    def far_apart_first(self, numbers: Array) -> list[int]:
        """These members, in an order in which those that get a reference stand for all."""
        count = min(self._to_check(len(numbers)), _MOST_SPREAD)
        spread = numbers[agreed(self._world, lambda: farthest_first(self._members.places[numbers], count + 1))[::-1]]
        return [*spread.tolist(), *np.setdiff1d(numbers, spread).tolist()]

    def take_over(self, earlier: dict[str, Any]) -> None:
        """The totals that were `saved` by an ensemble of the first members."""
        old = Totals(**Totals.KEYS.arguments(earlier["totals"]))
        more = np.full(len(self._members) - len(old.measured), np.nan)
        self.totals = replace(old, measured=np.r_[old.measured, more], local=np.r_[old.local, more])

    def forget(self) -> None:
        """All runs so far will be repeated."""
        self.totals.begun = self.totals.checked = 0

    def start(self, numbers: Sequence[int], tolerance: float) -> None:
        """The first of these members are those that get a reference."""
        totals = self.totals
        checked = self._to_check(len(numbers))
        runner = self._form_teams(self.teams_for(len(numbers)))
        size = min(batch_size(runner.model), math.ceil(len(numbers) / self._teams))
        if not totals.begun:  # one more member costs a batch next to nothing
            checked = min(math.ceil(checked / size) * size, len(numbers))
        tasks = []
        for group, is_checked in ((numbers[:checked], True), (numbers[checked:], False)):
            for first in range(0, len(group), size):
                batch = [int(member) for member in group[first : first + size]]
                tasks.append(Task(batch, tolerance, [0.0] * len(batch) if is_checked else None))
        totals.begun += len(numbers)
        totals.checked += checked
        totals.measured[numbers] = np.nan
        totals.local[numbers] = np.nan
        self._writer.status_table.step[numbers] = -1
        runner.tasks.extend(task for task, team in zip(tasks, self._deal(tasks), strict=True) if team == self._team)

    def _deal(self, tasks: list[Task]) -> list[int]:
        """Each task's team: the one that has least to do by then."""
        loads = np.zeros(self._teams)
        teams = []
        for task in tasks:
            teams.append(int(loads.argmin()))
            loads[teams[-1]] += len(task.members) * (1 if task.errors is None else CHECKED_COST)
        self._is_busy = bool(tasks)
        return teams

    def finish(self) -> Iterator[StageProgress]:
        """Run all that have been started."""
        while self._is_busy and (runner := self._runner):
            team = runner.model.comm
            deadline = monotonic() + _SECONDS_APART
            with self._phases("full runs"):
                while runner.tasks and runner.held < _HELD * team.size:
                    runner.advance()
                    if team.bcast(monotonic() > deadline):
                        break
                records = len(self._schedule.records)
                left = sum(len(task.members) * (1 - task.record / records) for task in runner.tasks) * (team.rank == 0)
                left, full = self._world.allreduce(np.array([left, 2 * runner.held >= _HELD * team.size]))
            if full or not left:
                self.flush()
            self._is_busy = bool(left)
            yield StageProgress("full runs", self.totals.begun - left, self.totals.begun)

    def flush(self, unfinished: Sequence[Task] = ()) -> dict[int, int]:
        """Store what the teams have computed. By a task's first member, returns the last row that it has."""
        if not self._runner:
            return {}
        output = self._runner.take()
        world = self._world
        if world.allreduce(self._runner.frame_type != self._members.stored_type):
            self._writer.widen_states()
            self._runner.frame_type = self._members.stored_type
        output.frames += [
            MemberFrame(None, task.members, task.states) for task in unfinished if task.states is not None
        ]
        speaks = self._runner.model.comm.rank == 0
        begun = [(task.members, task.record) for task in self._runner.tasks if task.record]
        for outcomes, work, running in world.allgather(
            (output.outcomes, output.work, begun) if speaks else ([], 0, [])
        ):
            self.totals.work += work
            for members, record in running:
                self._writer.status_table.step[members] = self._schedule.records[record - 1]
            for outcome in outcomes:
                self._enter(outcome)
        with self._phases("output"), self._writer.changing() as change:
            for of_team in one_by_one(world, output.records if speaks else []):
                for records in of_team:
                    self._writer.put_records(change.file, records)
            return self._writer.put_states(change, self._runner.model.grid, output.frames)

    def _enter(self, outcome: Outcome) -> None:
        status_table = self._writer.status_table
        numbers = outcome.members
        status_table.step[numbers] = outcome.step
        self.totals.ended += len(numbers)
        if outcome.failure:
            status_table.fail(numbers, outcome.failure)
        else:
            self.totals.measured[numbers] = outcome.errors or np.nan
            self.totals.local[numbers] = outcome.local_errors

    def saved(self) -> dict[str, Any]:
        """For a checkpoint. The states of running members go into the result's file."""
        ours = list(self._runner.tasks) if self._runner else []
        rows = self.flush(ours)
        speaks = self._runner is not None and self._runner.model.comm.rank == 0
        tasks = self._world.allreduce([Task.KEYS.saved(task) for task in ours if speaks])
        return {
            "totals": Totals.KEYS.saved(self.totals),
            "tasks": tasks,
            "rows": [rows[task["members"][0]] if task["record"] else None for task in tasks],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """On any number of ranks. A running member goes on from its state, with a new controller."""
        Totals.KEYS.restore(self.totals, saved["totals"])
        tasks = [Task(**Task.KEYS.arguments(task)) for task in saved["tasks"]]
        if not tasks:
            return
        runner = self._form_teams(self.teams_for(len(tasks)))
        grid = runner.model.grid
        shared = self._members.model.grid
        for task, row, team in zip(tasks, saved["rows"], self._deal(tasks), strict=True):
            if row is not None:
                stored = self._writer.states(row + np.arange(len(task.members))).swapaxes(0, 1)
                cells = grid.rows.ids[:: grid.variables] // grid.variables
                values = shared.values_at(stored.reshape(len(stored), -1), cells[: cells.size * (team == self._team)])
                by_member = values.reshape(len(values), len(task.members), grid.variables).swapaxes(0, 1)
                task.states = np.ascontiguousarray(by_member).reshape(len(task.members), len(values) * grid.variables)
            if team == self._team:
                runner.tasks.append(task)

    def close(self) -> None:
        if self._runner:
            self._runner.close()
            if self._teams > 1:
                self._runner.model.comm.Free()
        self._runner = None
