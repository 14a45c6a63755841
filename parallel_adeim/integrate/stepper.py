"""What a time loop asks of a *stepper*, which advances a model, and of the *trackers*, which only follow it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..core.timing import Phases
from ..model.base import Model


class Place(NamedTuple):
    """For the progress line: the steps that are done or NaN, those in words, and a measure of error with its value."""

    done: float
    words: str
    measure: str
    error: float


class StepEnd(NamedTuple):
    t: float
    #: It gives the state, or a few local rows of that. Collective.
    state: Callable[[Array | None], Array]
    signal: Array


class Stepper(ABC):
    """Advances a model on a clock that ticks every `dt`. Methods that only read local rows are not collective."""

    #: Steps that `seconds_per_step` leaves out as start-up.
    startup_steps = 0
    #: And those after the start-up or a restart, in which kernels may still compile.
    warm_up_steps = 2
    #: Whether `advance` loses nothing by a near limit, so that it can stop at every record.
    stops_freely = True
    #: If it is not 0, each multiple of this must be a limit of `advance`.
    limit_every = 0

    def __init__(self, model: Model, dt: float, phases: Phases | None = None) -> None:
        self.model = model
        self.dt = dt
        self.phases = phases or Phases()
        self.step = 0
        #: Full-model steps that a reduced method took after its start-up.
        self.fallback_steps = 0
        #: Steps that needed Newton's method.
        self.newton_steps = 0
        #: The latest error indicator of a reduced method.
        self.indicator = np.nan
        #: A method whose own steps end between ticks calls this after each, with that step's end.
        self.on_step: Callable[[StepEnd], None] = lambda *_: None
        #: How often `advance` has returned to `verified`.
        self.repetitions = 0

    @property
    def time(self) -> float:
        return self.step * self.dt

    @property
    def verified(self) -> int:
        """The step up to which the states are final. `advance` may return to it, and take the later ones anew."""
        return self.step

    @property
    def has_state(self) -> bool:
        """Whether there is one for `step`. After such a return, there may be none for a while."""
        return True

    @property
    def advances(self) -> int:
        """What checkpoints and messages count: steps, unless the method has a finer unit."""
        return self.step

    def name_of(self, advances: int) -> str:
        return f"step {advances} (t = {advances * self.dt:.6g})"

    def place(self, steps: int) -> Place:
        """How far it has come in a run of so many steps. The start-up's pace says nothing of the time left."""
        done = self.step if self.step >= self.startup_steps else np.nan
        return Place(done, f"step {self.step}/{steps}  t = {self.time:.4g}", "indicator", self.indicator)

    @abstractmethod
    def start(self, state: Array, step: int = 0) -> None:
        """Begin from a copy of `state`."""

    @abstractmethod
    def advance(self, limit: int) -> None:
        """Move on by one step or more, but not past step `limit`. Raises StepError on failure."""

    @abstractmethod
    def state(self) -> Array:
        """The current state, valid until the next call. Asking for it does not change the run."""

    def checked_state(self) -> Array:
        """The current state, fit to be saved. Raises StepError if it is not finite or not physical."""
        state = self.state()
        self.model.check(state)
        return state

    def rows_of_state(self, rows: Array) -> Array:
        """A few local rows of the current state, cheaply."""
        return self.state()[rows]

    def state_at(self, step: int) -> Array:
        """That of a step which the last `advance` has passed. A method that stops freely has only its last."""
        return self.state()

    def rows_at(self, steps: range, rows: Array) -> Array:
        """A few local rows of `state_at`, shaped (steps, rows). Collective."""
        return self.rows_of_state(rows)[np.newaxis]

    def go_back(self, step: int) -> None:  # noqa: B027
        """Stand at a step that the last `advance` has passed."""

    def basis(self) -> Array | None:
        """This rank's rows of a reduced method's present basis, shaped (rows, vectors)."""
        return None

    def sample_rows(self) -> Array | None:
        """The local rows that a reduced method samples now."""
        return None

    def levels(self) -> Array | None:
        """Those of `Model.levels` now."""
        return None

    def choices(self) -> tuple[int, int] | None:
        """The present z and C_τ of an ADEIM run."""
        return None

    def pace(self) -> tuple[float, int]:
        """The length and the order of the present steps."""
        return self.dt, 2

    def outcome(self) -> str:
        """The run so far, in a few words for the closing line."""
        fallbacks = f", with {self.fallback_steps} fallback steps," if self.fallback_steps else ""
        return f"{self.step} steps{fallbacks}"

    def report(self) -> dict[str, Any]:
        """Entries for summary.json; those under "warnings" are also printed."""
        return {}

    def checkpoint(self) -> Checkpoint:
        return Checkpoint({"state": self.state()}, {"step": self.step})

    def restore(self, saved: Checkpoint) -> None:
        """Go on where `checkpoint` was called, on any number of ranks: with its `controllers`, exactly as it would."""
        self.start(saved.tall["state"], int(saved.small["step"]))

    def release(self) -> None:  # noqa: B027
        """Give back the vectors' memory until the next `start`."""

    def close(self) -> None:  # noqa: B027
        """Free PETSc objects."""


class Moment(NamedTuple):
    """What is due, now that the stepper has moved on."""

    #: The steps to record. The stepper stands at the last of them or beyond, and gives their states by `state_at`.
    records: range = range(0)
    #: Whether the step at which it stands is saved, and whether that is the run's last.
    is_frame: bool = False
    is_last: bool = False
    #: Whether it has returned to an earlier step, so that all it has given since is void.
    has_gone_back: bool = False


class Tracker:
    """Each method does nothing until a subclass says otherwise. All but `show` are collective."""

    #: Its name in checkpoints.
    key: ClassVar[str]
    #: Whether it must see every step, and not only records and frames.
    sees_every_step = False
    #: It sets this to one of a moment's records to end the run there, as finished.
    ends_run_at: int | None = None

    def start(self) -> None:
        """A new run has its initial state. A restart calls `restore` instead."""

    def see(self, moment: Moment) -> None:
        """At the start, and whenever the stepper has moved on. Once more if the run ends between records or frames."""

    def show(self) -> None:
        """Tell the user how things stand. It comes many times a second."""

    def seconds_owed(self) -> float:
        """About how long the work will take that it has put off, and that the next frame brings. Not collective."""
        return 0.0

    def flush(self) -> None:
        """Write what waits. It comes every few seconds."""

    def finish(self, has_failed: bool) -> None:
        """The run has ended or stopped."""

    def report(self) -> dict[str, Any]:
        """Entries for summary.json; those under "warnings" are also printed."""
        return {}

    def checkpoint(self) -> Checkpoint:
        return Checkpoint()

    def restore(self, saved: Checkpoint) -> None:
        """Go on exactly where `checkpoint` was called. `saved` is empty if the run then had no such tracker."""

    def close(self) -> None:
        """Free PETSc objects."""


class Trackers(list[Tracker]):
    """They are called in their order."""

    def see(self, moment: Moment) -> None:
        for tracker in self:
            tracker.see(moment)

    @property
    def end(self) -> int | None:
        """The step at which one of them has ended the run."""
        return next((tracker.ends_run_at for tracker in self if tracker.ends_run_at is not None), None)

    def start(self) -> None:
        for tracker in self:
            tracker.start()

    def reports(self) -> list[dict[str, Any]]:
        return [tracker.report() for tracker in self]

    def checkpoint(self) -> Checkpoint:
        saved = Checkpoint()
        for tracker in self:
            if (own := tracker.checkpoint()).small or own.tall:
                saved |= own.inside(tracker.key)
        return saved

    def restore(self, saved: Checkpoint) -> None:
        for tracker in self:
            tracker.restore(saved.part(tracker.key) if tracker.key in saved.small else Checkpoint())

    def close(self) -> None:
        for tracker in self:
            tracker.close()


def merged(reports: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """Later entries replace earlier ones, and all warnings are kept."""
    summary: dict[str, Any] = {"warnings": []}
    for report in reports:
        summary |= report | {"warnings": summary["warnings"] + report.get("warnings", [])}
    return summary
