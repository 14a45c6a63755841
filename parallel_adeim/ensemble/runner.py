"""Members that run on one grid under the error control of a single run: one by one, or in batches."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, ratio
from ..core.checkpoint import Keys
from ..core.errors import InputError, StepError
from ..core.settings import Settings
from ..core.timing import Phases
from ..integrate.budget import ErrorBudget
from ..integrate.costs import CALL
from ..integrate.integrator import Integrator
from ..integrate.reference import Reference
from ..integrate.settling import Settling
from ..linalg.rows import summed
from ..model.base import Model, invalid_state
from .batch import Batch, Posed
from .members import MemberModel, Members
from .outputs import FIELDS, INTEGRALS, REFERENCE
from .schedule import Schedule

#: The modelled cost of ending a step at a record, and of recording.
_RECORD_COST = 25 * CALL


@dataclass
class Task:
    """Members that take their steps together."""

    KEYS = Keys(members="members", tolerance="tolerance", errors="errors", record="record")

    members: list[int]
    tolerance: float
    #: If a reference, a more accurate run, goes beside them: the largest relative error of each in a frame so far.
    errors: list[float] | None = None
    #: The next record, and after the first a row a member with its state at the record before.
    record: int = 0
    states: Array | None = None

    def part(self, which: slice) -> "Task":
        states = None if self.states is None else self.states[which]
        return replace(self, members=self.members[which], errors=self.errors and self.errors[which], states=states)


class Frame(NamedTuple):
    #: None for the states of a task that has not ended.
    number: int | None
    members: list[int]
    states: Array


class Records(NamedTuple):
    """From record `first` on. By its dataset, a field at the probes or an integral: (records, members, probes or 1)."""

    first: int
    members: Array
    values: dict[str, Array]


class Outcome(NamedTuple):
    """Of a task that has ended."""

    members: list[int]
    #: The last step that was recorded, and why that is not the end.
    step: int
    failure: str | None
    errors: list[float] | None
    #: The sum of the steps' own errors.
    local_errors: float


@dataclass
class Computed:
    frames: list[Frame] = field(default_factory=list)
    records: list[Records] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    #: The states in `frames`.
    states: int = 0
    #: The modelled cost, without the references'.
    work: float = 0.0


class Probes(NamedTuple):
    """A probe's scaled values are its row of `weights` times those of its row of local `cells`, summed over ranks."""

    cells: Array
    weights: Array
    #: `Members.extras_at` the probes' cells on the full grid.
    extras: Array


class Runner:
    """Works through its `tasks` on the ranks of `model`. A batch that fails goes on in halves. It is collective."""

    def __init__(
        self,
        members: Members,
        model: MemberModel,
        probes: Probes,
        schedule: Schedule,
        settings: Settings,
        phases: Phases,
    ) -> None:
        self.model = model
        self.tasks: deque[Task] = deque()
        #: The modelled cost at which a task fails.
        self.most_work = math.inf
        self._members = members
        self._probes = probes
        self._schedule = schedule
        self._phases = phases
        self._budget = ErrorBudget(1.0, settings.run.end_time, settings.solver.single_precision)
        self._is_steady = settings.run.steady
        self._integrator = self._integrator_for(model)
        self._reference: Reference | None = None
        self._is_running = False
        self._output = Computed()
        #: For each record since the last `_note_records`: what `_observe` gives of the task, and of its reference.
        self._observed: dict[str, list[tuple[Array, Array]]] = {"": [], REFERENCE: []}

    def _integrator_for(self, system: Model) -> Integrator | Settling:
        if self._is_steady:
            return Settling(system, self._budget, self.model.problem.time_step(self.model.geometry.shape[::-1]))
        return Integrator(system, self._schedule.dt, self._budget)

    @property
    def work(self) -> float:
        """Since the last `take`."""
        return self._output.work

    @property
    def held(self) -> int:
        """The values of states that wait for `take`, on all ranks."""
        return self.model.rows.count * self._output.states

    def advance(self) -> None:
        """Take the first task to its next record."""
        task = self.tasks[0]
        work = self._integrator.work if self._is_running else 0.0
        self.model.forget_exception()
        try:
            if not self._is_running:
                self._begin(task)
            self._record(task)
        except (StepError, InputError) as error:
            when = f"after t = {self._schedule.time(max(task.record - 1, 0)):.6g}, "
            self._end(f"{'' if self._is_steady else when}{self.model.exception() or error}".rstrip("."))
        else:
            if task.record == len(self._schedule.records):
                self._end(None)
        self._output.work += self._integrator.work - work + _RECORD_COST

    def _begin(self, task: Task) -> None:
        model = self.model
        schedule = self._schedule
        posed = []
        starts = []
        for member in task.members:
            self._members.pose(model, member)
            if len(task.members) > 1:
                posed.append(Posed.of(model, schedule.dt, self._budget.end_time))
            starts.append(model.initial_state())
        states = np.array(starts) if task.states is None else task.states
        if self._integrator.state.size != states.size:
            self._integrator.close()
            system = Batch(model, len(states)) if len(states) > 1 else model
            self._integrator = self._integrator_for(system)
        integrator = self._integrator
        state = states[0]
        step = int(schedule.records[max(task.record - 1, 0)])
        if isinstance(integrator.model, Batch):
            state = integrator.model.adopt(posed, states, step * schedule.dt, schedule.dt)
            integrator.model.origin = integrator.model.state_of(np.array(starts))
        else:
            model.origin = starts[0]
        self._budget.tolerance = task.tolerance
        integrator.most_work = self.most_work
        integrator.start(state, step * schedule.dt)
        if task.errors is not None and not self._is_steady:
            self._errors_before = np.array(task.errors)
            budget = self._budget
            self._reference = Reference(
                integrator.model, task.tolerance, budget.end_time, schedule.dt, budget.may_round
            )
            self._reference.start(state, step * schedule.dt)
        self._is_running = True

    def _record(self, task: Task) -> None:
        integrator = self._integrator
        schedule = self._schedule
        system = self._integrator.model
        t = schedule.time(task.record)
        frame = schedule.frame_at(task.record)
        if task.record:
            integrator.advance(t)
        if task.record + 1 == len(schedule.records) and not integrator.is_valid(t):
            raise invalid_state(system, integrator.state)
        task.states = self._states(integrator.state)
        if frame is not None:
            self._output.frames.append(Frame(frame, task.members, task.states.astype(self._members.stored_type)))
            self._output.states += len(task.members)
        self._observed[""].append(self._observe(integrator.state, t))
        if isinstance(integrator, Settling):
            task.errors = [integrator.error] * len(task.members)
        elif self._reference and task.record:
            self._compare(task, self._reference, integrator.pace(), frame is not None)
        if self._reference:
            probed, integrals = self._observe(self._reference.state, t)
            if self._reference.failure:  # it stands at an earlier time
                probed.fill(math.nan)
                integrals.fill(math.nan)
            self._observed[REFERENCE].append((probed, integrals))
        task.record += 1

    def _states(self, state: Array) -> Array:
        system = self._integrator.model
        return system.states(state) if isinstance(system, Batch) else state[np.newaxis]

    def _observe(self, state: Array, t: float) -> tuple[Array, Array]:
        """This rank's part of each member's scaled variables at the probes, and of its integrals."""
        system = self._integrator.model
        by_cell = self._states(state).reshape(system.systems, -1, system.rows.variables)
        probed = np.einsum("mpcv,pc->mpv", by_cell[:, self._probes.cells], self._probes.weights)
        integrals = np.zeros((system.systems, self.model.kernels.spec.integrals))
        if integrals.size and isinstance(system, Batch):
            states = state.reshape(system.systems, -1)
            self._members.kernels.integrals(states, t, self.model.tiling, system.extras, system.constants, integrals)
        elif integrals.size:
            integrals[0] = self.model.integrals(state, t)
        return probed, integrals

    def _compare(self, task: Task, reference: Reference, pace: tuple[float, int], is_frame: bool) -> None:
        with self._phases("error estimate"):
            if reference.catch_up(self._schedule.time(task.record), pace):
                reference.compare(self._integrator.state, is_frame)
        if is_frame:
            pair = np.array([self._integrator.state - reference.state, reference.state]).reshape(
                2, len(task.members), -1
            )
            wrong, right = np.sqrt(summed(self.model.comm, np.einsum("kmi,kmi->km", pair, pair)))
            errors = ratio(wrong, right) if reference.error is not None else math.inf
            task.errors = np.maximum(task.errors or 0.0, self._errors_before + errors).tolist()

    def _note_records(self) -> None:
        comm = self.model.comm
        for prefix, observed in self._observed.items():
            if not observed:
                continue
            task = self.tasks[0]
            numbers = np.array(task.members)
            probed, integrals = (summed(comm, np.stack(each, axis=1)) for each in zip(*observed, strict=True))
            fields = self._members.fields(numbers, probed, self._probes.extras)
            values = {prefix + FIELDS + name: field for name, field in fields.items() if field.size}
            for n, name in enumerate(self.model.problem.integral_names):
                values[prefix + INTEGRALS + name] = integrals[..., n].T[..., None]
            self._output.records.append(Records(task.record - len(observed), numbers, values))
            observed.clear()

    def _end(self, failure: str | None) -> None:
        self._note_records()
        task = self.tasks.popleft()
        if failure and (half := len(task.members) // 2):
            self.tasks.extendleft([task.part(slice(half, None)), task.part(slice(half))])
        else:
            # Only the step after a record shows whether that was physical.
            records = task.record - bool(
                failure and task.record and not self._integrator.is_valid(self._schedule.time(task.record))
            )
            step = int(self._schedule.records[records - 1]) if records else -1
            self._output.outcomes.append(
                Outcome(task.members, step, failure, task.errors, self._integrator.local_errors)
            )
        self._drop_reference()
        self._is_running = False

    def take(self) -> Computed:
        """All that has come about since the last call."""
        self._note_records()
        output = self._output
        self._output = Computed()
        return output

    def _drop_reference(self) -> None:
        if self._reference:
            self._reference.close()
        self._reference = None

    def close(self) -> None:
        """Also the model."""
        self._drop_reference()
        self._integrator.close()
        self.model.close()
