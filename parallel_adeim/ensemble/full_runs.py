"""Members that run in full, one after another, each with the steps that error control gives it."""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from ..common.arrays import Array
from ..common.errors import StepError
from ..protocol.checkpoint import Checkpoint, numbered
from ..tolerance.budget import ErrorBudget
from ..tolerance.controlled import ControlledModel
from ..tolerance.controller import Control
from .members import Members
from .start import initial_state

#: The times at which a pilot's norm is taken.
_LOOKS = 20


@dataclass
class FullRun:
    member: int
    #: Its error control at the start of the span, unless it has taken no step yet; and at the end, once it is there.
    control: Control | None = None
    ahead: Control | None = None
    #: Its rows at the probes, at each stop of the span after its start.
    probed: list[Array] = field(default_factory=list)


@dataclass
class Pilot:
    #: Valid until the solver is next used.
    state: Array
    largest_norm: float
    work: float


class FullRuns:
    """A *span* is tried and then accepted or tried again, so each run keeps two states: `before` it and `after`.

    All share the vectors of one solver. Those stay in the cache while one run covers a whole span.
    """

    def __init__(self, members: Members, most: int, tick: float, budget: ErrorBudget, probe_rows: Array) -> None:
        self._members, self._probe_rows = members, probe_rows
        self.model, self.budget = members.spare_model(), budget
        self._solver = ControlledModel(self.model, tick, budget)
        self.runs: list[FullRun] = []
        # A row takes up memory only once it is written.
        self._before, self._after = (np.empty((most, self.model.rows.size)) for _ in range(2))
        #: The modelled cost of all spans, accepted or not.
        self.work = 0.0

    def __len__(self) -> int:
        return len(self.runs)

    @property
    def before(self) -> Array:
        return self._before[: len(self)]

    @property
    def after(self) -> Array:
        return self._after[: len(self)]

    def add(self, member: int, state: Array) -> None:
        self._before[len(self)] = state
        self.runs.append(FullRun(member))

    def remove(self, index: int) -> None:
        for states in (self._before, self._after):
            for row in range(index, len(self) - 1):
                states[row] = states[row + 1]
        del self.runs[index]

    def _take_after_others(self, state: Array) -> None:
        """A run that joins takes up the most cautious one's scheme and pace. Finding its own would take many checks."""
        if controls := [run.control for run in self.runs if run.control]:
            other = min(controls, key=lambda control: control.accurate)
            taken = {
                name: getattr(other, name)
                for name in ("scheme", "implicit_order", "implicit_cost", "accurate", "check_gap", "bend")
            }
            self._solver.resume(replace(self._solver.control, **taken), state)

    def cover(self, index: int, stops: Sequence[float]) -> None:
        """Take a run from the first of these times through the others. Raises StepError if it fails."""
        run, solver = self.runs[index], self._solver
        self.model.adopt(self._members.problem(run.member))
        solver.resume(run.control or Control(), self._before[index])
        if run.control is None:
            solver.restart(self._before[index], stops[0])
            self._take_after_others(self._before[index])
        run.probed, work = [], solver.control.work
        for t, end in itertools.pairwise(stops):
            solver.cover(t, end - t)
            run.probed.append(solver.state[self._probe_rows])
        self._after[index], run.ahead = solver.state, copy.deepcopy(solver.control)
        self.work += solver.control.work - work

    def pilot(self, member: int, tolerance: float, end: float) -> Pilot | None:
        """Run a member alone from t = 0, outside the group. None if it fails."""
        solver, state = self._solver, initial_state(self._members, self.model, member)
        own, self.budget.tolerance, largest = self.budget.tolerance, tolerance, 0.0
        solver.resume(Control(), state)
        try:
            solver.restart(state, 0.0)
            for look in range(_LOOKS):
                solver.cover(look * end / _LOOKS, end / _LOOKS)
                largest = max(largest, self.model.rows.norm(solver.state))
        except StepError:
            return None
        finally:
            self.budget.tolerance, self.work = own, self.work + solver.control.work
        return Pilot(solver.state, largest, solver.control.work)

    def shortest_step(self) -> float:
        """The longest step that is stable and accurate for all runs, at the end of the span."""
        return min(run.ahead.step_size for run in self.runs if run.ahead)

    def uses(self, scheme: str) -> bool:
        """Whether any run ends the span with this scheme."""
        return any(run.ahead.scheme == scheme for run in self.runs if run.ahead)

    def span_work(self) -> float:
        """The modelled cost of the present span."""
        return math.fsum(run.ahead.work - (run.control.work if run.control else 0) for run in self.runs if run.ahead)

    def reject(self) -> None:
        for run in self.runs:
            run.ahead = None

    def accept(self) -> None:
        self._before, self._after = self._after, self._before
        for run in self.runs:
            run.control, run.ahead = run.ahead, None

    def checkpoint(self) -> Checkpoint:
        runs = [(run.member, run.control and asdict(run.control)) for run in self.runs]
        return Checkpoint(
            numbered("state", self.before), {"runs": runs, "work": self.work, "tolerance": self.budget.tolerance}
        )

    def restore(self, saved: Checkpoint) -> None:
        for (member, control), state in zip(saved.small["runs"], saved.columns("state"), strict=True):
            self.add(member, state)
            self.runs[-1].control = control and Control(**control)
        self.work, self.budget.tolerance = saved.small["work"], saved.small["tolerance"]

    def close(self) -> None:
        self._solver.close()
