"""Members that run on one grid under the error control of a single run: one by one, or in batches."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Keys
from ..core.errors import InputError, StepError
from ..core.settings import Settings
from ..core.timing import Phases
from ..integrate.control.local_error import ErrorBudget
from ..integrate.costs import CALL
from ..integrate.integrator import Integrator, Interpolant
from ..integrate.measure import cut_off, distances
from ..integrate.reference import Reference
from ..integrate.settling import Settling
from ..linalg.rows import summed
from ..model.base import Model, invalid_state
from ..tiles.ceilings import Ceilings
from ..tiles.model import TiledModel
from .batch import Batch, BatchEntry
from .members import MemberModel, Members
from .outputs import FIELDS, INTEGRALS, REFERENCE, peaks_between, with_extremes
from .schedule import Schedule

#: The modelled cost of a record.
_RECORD_COST = 25 * CALL
#: The values at the ends of so many steps wait to become a series.
_OBSERVED = 4096
#: A frame may lose this share of the tolerance by being stored in single precision.
_ROUNDING_SHARE = 0.02
#: The threshold of tiles, over a task's tolerance. No second run steers it, so it is a third of a single run's first.
_THRESHOLD = 3

#: For cells of the full grid, a row each: some of the model's local cells, and weights that give their values there.
Locate = Callable[[Array], tuple[Array, Array]]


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


class MemberFrame(NamedTuple):
    #: None for the states of a task that has not ended.
    number: int | None
    members: list[int]
    states: Array
    #: For each member and cell, if the problem has solids.
    is_solid: Array | None = None

    def stored(self, kind: np.dtype[Any]) -> Array:
        """The states with NaN in solid cells, so that all which is read from them has it too."""
        states = np.asarray(self.states, kind)
        if self.is_solid is None:
            return states
        return np.where(self.is_solid.repeat(states.shape[1] // self.is_solid.shape[1], axis=1), np.nan, states)


class Records(NamedTuple):
    """From record `first` on. By its dataset, the series of a field at the probes or of an integral."""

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
    frames: list[MemberFrame] = field(default_factory=list)
    records: list[Records] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    #: The states in `frames`.
    states: int = 0
    #: The modelled cost, without the references'.
    work: float = 0.0


class _Observed(NamedTuple):
    """This rank's part of each member's scaled variables at the probes, and of its integrals."""

    time: float
    is_record: bool
    probed: Array
    integrals: Array


class Runner:
    """Works through its `tasks` on the ranks of `model`. A batch that fails goes on in halves. It is collective."""

    def __init__(
        self,
        members: Members,
        model: MemberModel,
        locate: Locate,
        schedule: Schedule,
        settings: Settings,
        phases: Phases,
    ) -> None:
        self.model = model
        self.tasks: deque[Task] = deque()
        #: The modelled cost at which a task fails.
        self.most_work = math.inf
        #: Of the frames. Where single precision proves too coarse, it becomes double, and that task begins again.
        self.frame_type: np.dtype[Any] = np.dtype(float)
        #: Whether a member that runs alone may take coarse tiles. That ends once one has failed on those.
        self.adapts = False
        self._forces_tiles = settings.run.force_tiles
        self._members = members
        self._locate = locate
        self._extras = members.probe_extras
        self._schedule = schedule
        self._phases = phases
        self._budget = ErrorBudget(1.0, settings.run.end_time, settings.solver.single_precision)
        self._is_steady = settings.run.steady
        self._integrator = self._integrator_for(model)
        self._reference: Reference | None = None
        self._is_running = False
        self._interpolant: Interpolant | None = None
        self._output = Computed()
        #: Since the last `_note_records`: of the task, and of its reference.
        self._observed: dict[str, list[_Observed]] = {"": [], REFERENCE: []}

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
            if isinstance(system := self._integrator.model, TiledModel) and system.was_reduced:
                self._begin_again_without_tiles(task)
                return
            when = f"after t = {self._schedule.time(max(task.record - 1, 0)):.6g}, "
            self._end(f"{'' if self._is_steady else when}{self.model.exception() or error}".rstrip("."))
        else:
            if task.record == len(self._schedule.records):
                self._end(None)
            elif len(self._observed[""]) > _OBSERVED:
                self._note_records()
        self._output.work += self._integrator.work - work + _RECORD_COST

    def _begin_again_without_tiles(self, task: Task) -> None:
        self._note_records()
        self.adapts = self._is_running = False
        self.tasks[0] = Task(task.members, task.tolerance, task.errors and [0.0])
        self._drop_reference()

    def _system_for(self, task: Task) -> Model | None:
        """None if that of the task before will do."""
        count = len(task.members)
        if count == 1 and self.adapts and not self._is_steady:
            return TiledModel(Ceilings(self.model), _THRESHOLD * task.tolerance, False, self._forces_tiles)
        if self._integrator.model.systems == count and not isinstance(self._integrator.model, TiledModel):
            return None
        return Batch(self.model, count) if count > 1 else self.model

    def _begin(self, task: Task) -> None:
        model = self.model
        schedule = self._schedule
        entries = []
        starts = []
        solids = []
        for member in task.members:
            self._members.pose(model, member)
            if len(task.members) > 1:
                entries.append(BatchEntry.of(model, schedule.dt, self._budget.end_time))
            starts.append(model.initial_state())
            solids.append(model.is_solid)
        self._is_solid = np.array(solids) if model.kernels.spec.has_solid else None
        states = np.array(starts) if task.states is None else task.states
        if system := self._system_for(task):
            self._integrator.close()
            self._integrator = self._integrator_for(system)
        integrator = self._integrator
        state = states[0]
        step = int(schedule.records[max(task.record - 1, 0)])
        if isinstance(integrator.model, Batch):
            state = integrator.model.adopt(entries, states, step * schedule.dt, schedule.dt)
            integrator.model.origin = integrator.model.state_of(np.array(starts))
        else:
            model.origin = starts[0]
        cells = self._members.found.probe_cells[task.members]
        self._probes = [each.reshape(*cells.shape, each.shape[1]) for each in self._locate(cells.ravel())]
        #: By member and variable, the largest norms of a frame's change, and of a frame that was rounded.
        self._signal, self._rounded = np.zeros((2, len(states), model.rows.variables))
        self._budget.tolerance = task.tolerance
        integrator.most_work = self.most_work
        integrator.start(state, step * schedule.dt)
        self._interpolant = None
        if task.errors is not None and not self._is_steady:
            self._errors_before = np.array(task.errors)
            budget = self._budget
            self._reference = Reference(
                integrator.model.full, task.tolerance, budget.end_time, schedule.dt, budget.may_round
            )
            self._reference.start(state, step * schedule.dt)
        self._is_running = True

    def _state_at(self, record: int) -> Array:
        """Steps end at the frames. Other records are interpolated, and the ends of steps between them observed."""
        integrator = self._integrator
        t = self._schedule.time(record)
        if isinstance(integrator, Settling):
            integrator.advance(t)
            return integrator.state
        end = self._schedule.next_frame(record)
        while integrator.time < t:
            if integrator.time > self._schedule.time(record - 1):
                self._observe("", partial(integrator.model.lifted, integrator.state), integrator.time)
            integrator.step_towards(end, float(self._schedule.frames[1]) * self._schedule.dt)
            self._interpolant = None
        if integrator.time == t:
            return integrator.model.lifted(integrator.state)
        self._interpolant = self._interpolant or integrator.interpolant()
        state = integrator.model.lifted(self._interpolant.at(np.array([t]))[0])
        cut_off(integrator.model.full, state)
        return state

    def _record(self, task: Task) -> None:
        integrator = self._integrator
        schedule = self._schedule
        t = schedule.time(task.record)
        frame = schedule.frame_at(task.record)
        state = self._state_at(task.record) if task.record else integrator.state
        if task.record + 1 == len(schedule.records) and not integrator.is_valid(t):
            raise invalid_state(integrator.model.full, state)
        task.states = self._states(state)
        if frame is not None:
            self._keep_frame(task, frame, state)
        self._observe_whole("", state, t, is_record=True)
        if isinstance(integrator, Settling):
            task.errors = [integrator.error] * len(task.members)
        elif self._reference:
            self._compare(task, self._reference, state, integrator.pace(), frame is not None)
        task.record += 1

    def _keep_frame(self, task: Task, frame: int, state: Array) -> None:
        states = self._states(state).astype(self.frame_type)
        self._output.frames.append(MemberFrame(frame, task.members, states, self._is_solid))
        self._output.states += len(task.members)
        if self.frame_type == np.float32 or self._rounded.any():
            system = self._integrator.model.full
            change, norm = distances(system, (state, system.origin), (state, None))
            self._signal = np.maximum(self._signal, change)
            self._rounded = np.maximum(self._rounded, norm * (self.frame_type == np.float32))

    def _is_rounded_too_much(self, task: Task) -> bool:
        allowed = _ROUNDING_SHARE * (task.tolerance * self._signal + self._integrator.model.negligible())
        return bool((np.finfo(np.float32).epsneg * self._rounded > allowed).any())

    def _states(self, state: Array) -> Array:
        system = self._integrator.model
        return system.states(state) if isinstance(system, Batch) else state[np.newaxis]

    def _observe_whole(self, prefix: str, state: Array, t: float, is_record: bool = False) -> None:
        self._observe(prefix, partial(self._integrator.model.full.lifted, state), t, is_record)

    def _observe(self, prefix: str, lifted: Callable[..., Array], t: float, is_record: bool = False) -> None:
        """`lifted` gives the state, or some rows of it."""
        system = self._integrator.model.full
        cells, weights = self._probes
        variables = system.rows.variables
        first_rows = cells * variables + np.arange(system.systems)[:, None, None] * self.model.rows.size
        rows = first_rows[..., None] + np.arange(variables)
        probed = np.einsum("mpcv,mpc->mpv", lifted(rows.ravel()).reshape(rows.shape), weights)
        integrals = np.zeros((system.systems, self.model.kernels.spec.integrals))
        if isinstance(system, Batch):
            probed *= system.sizes[..., None]
        if integrals.size and isinstance(system, Batch):
            states = lifted().reshape(system.systems, -1)
            self._members.kernels.integrals(states, t, self.model.patches, system.extras, system.constants, integrals)
        elif integrals.size:
            integrals[0] = self.model.integrals(lifted(), t)
        self._observed[prefix].append(_Observed(t, is_record, probed, integrals))

    def _compare(self, task: Task, reference: Reference, state: Array, pace: tuple[float, int], is_frame: bool) -> None:
        t = self._schedule.time(task.record)
        with self._phases("error estimate"):
            if reference.catch_up(t, pace, partial(self._observe_whole, REFERENCE)):
                reference.compare(state, is_frame)
        self._observe_whole(REFERENCE, reference.state * math.nan if reference.failure else reference.state, t, True)
        task.errors = (self._errors_before + (math.inf if reference.failure else reference.measure.errors)).tolist()

    def _note_records(self) -> None:
        for prefix, observed in self._observed.items():
            while observed and not observed[-1].is_record:  # a step after it has failed
                observed.pop()
            if observed:
                self._output.records.append(self._as_records(prefix, self.tasks[0], observed))
                observed.clear()

    def _as_records(self, prefix: str, task: Task, observed: list[_Observed]) -> Records:
        numbers = np.array(task.members)
        problem = self.model.problem
        times, is_record, probed, integrals = map(np.array, zip(*observed, strict=True))
        probed = summed(self.model.comm, probed).swapaxes(0, 1)
        fields = self._members.fields(numbers, probed, self._extras)
        values = {FIELDS + name: field for name, field in fields.items() if field.size}
        by_name = np.moveaxis(summed(self.model.comm, integrals)[..., None], 2, 0)
        values |= dict(zip((INTEGRALS + name for name in problem.integral_names), by_name, strict=True))
        apart = np.diff(times, append=math.inf) > 0
        series = {}
        for path, each in values.items():
            peaks = peaks_between(times[apart], each[apart]) if apart.sum() > 3 else each
            if path.removeprefix(FIELDS) in (*problem.positive, *problem.nonnegative):
                peaks = np.where(peaks > 0, peaks, each[0])
            series[prefix + path] = with_extremes(each[is_record], np.concatenate([each, peaks]))
        return Records(task.record - int(is_record.sum()), numbers, series)

    def _end(self, failure: str | None) -> None:
        self._note_records()
        task = self.tasks.popleft()
        if failure and (half := len(task.members) // 2):
            self.tasks.extendleft([task.part(slice(half, None)), task.part(slice(half))])
        elif not failure and self._is_rounded_too_much(task):
            self.frame_type = np.dtype(float)
            self.tasks.appendleft(Task(task.members, task.tolerance, task.errors and [0.0] * len(task.members)))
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
