"""The trackers of a single run: its drift, its tracked error, a user's observer and the progress line."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Array, Comm
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import InputError, suggestion
from ..core.hooks import BadReturn, call_hook
from ..grid.conservation import by_variable, conserved_near, may_conserve, means
from ..grid.model import GridModel
from ..integrate.implicit import ImplicitStepper
from ..integrate.reference import ErrorEstimate
from ..integrate.stepper import Moment, Stepper, Tracker, Trackers
from ..io.comparison import error_measures
from .recorder import Recorder, Run

_KEYS = Keys(recent="_recent", totals="_totals", verified="_verified")


class Drift(Tracker):
    """A variable counts as conserved until a frame shows otherwise."""

    key = "drift"

    def __init__(self, run: Run) -> None:
        self._model = run.model
        self._stepper = run.stepper
        self._conserved = np.full(run.model.rows.variables, may_conserve(run.model))
        #: By variable: the first mean, its largest change, and the largest mean magnitude.
        self._figures = np.zeros((3, run.model.rows.variables))

    def see(self, moment: Moment) -> None:
        if not (moment.is_frame and self._conserved.any()):
            return
        with self._stepper.phases("output"):
            state = self._stepper.state()
            self._conserved &= conserved_near(self._model, state, self._stepper.time)
            mean, magnitude = means(self._model, np.array([state, np.abs(state)]))
        first, change, size = self._figures
        first = first if self._stepper.step else mean
        self._figures = np.array([first, np.maximum(change, np.abs(mean - first)), np.maximum(size, magnitude)])

    def report(self) -> dict[str, Any]:
        drift = by_variable(self._model, self._conserved, *self._figures[1:])
        return {"drift": drift} if drift else {}

    def checkpoint(self) -> Checkpoint:
        return Checkpoint().with_(conserved=self._conserved.tolist(), figures=self._figures)

    def restore(self, saved: Checkpoint) -> None:
        self._conserved = np.array(saved.small["conserved"])
        self._figures = saved.small["figures"]


class TrackedError(Tracker):
    key = "tracked_error"
    sees_every_step = True

    def __init__(self, run: Run) -> None:
        self._model = run.model
        self._stepper = run.stepper
        self._records = run.records
        self._full = ImplicitStepper(run.model, run.settings.run.dt, run.settings.solver)
        #: By variable, the squared norms of the error and of the full model's state: since the last record, and in all.
        self._recent = np.zeros((2, run.model.rows.variables))
        self._totals = np.zeros_like(self._recent)
        #: Both as of the stepper's verified step.
        self._verified = self._recent, self._totals

    def start(self) -> None:
        self._full.start(self._model.initial_state())
        self._compare(0)

    def _compare(self, step: int) -> None:
        while self._full.step < step:
            self._full.advance(step)
        reference = self._full.state()
        squares = self._model.rows.squares(self._stepper.state_at(step) - reference, reference) * self._model.scales**2
        self._recent = self._recent + squares
        self._totals = self._totals + squares

    def see(self, moment: Moment) -> None:
        stepper = self._stepper
        if moment.has_gone_back:
            self._full.start(self._model.origin)
            self._recent, self._totals = self._verified
        for step in moment.records:
            if self._full.step < step:
                self._compare(step)
            for name, value in zip(("step", "difference", "reference"), (step, *self._recent), strict=True):
                self._records[f"error/{name}"].append(value)
            self._recent = np.zeros_like(self._recent)
        if self._full.step < stepper.step and stepper.has_state:
            self._compare(stepper.step)
        if stepper.verified == stepper.step:
            self._verified = self._recent, self._totals

    def report(self) -> dict[str, Any]:
        difference, reference = self._totals
        return {"error": error_measures(difference, reference, self._model.scales, self._model.variable_names)}

    def checkpoint(self) -> Checkpoint:
        return self._full.checkpoint().inside("full").with_(**_KEYS.saved(self))

    def restore(self, saved: Checkpoint) -> None:
        self._full.restore(saved.part("full"))
        _KEYS.restore(self, saved.small)

    def close(self) -> None:
        self._full.close()


class View:
    """This rank's part of a run at one probe record, as an `observer` gets it.

    Nothing in it communicates, and each array is computed on request and is yours to keep. The view itself holds only
    during the call.

    >>> from parallel_adeim import simulate
    >>> def has_steepened(view):
    ...     return np.abs(np.diff(view.field("u"))).max() > 0.01
    >>> settings = {"run.method": "explicit", "run.grid": 200}
    >>> result = simulate("parallel_adeim.examples.burgers:Burgers", settings, observer=has_steepened)
    >>> result.summary["status"], result.summary["steps"] < result.settings["run"]["steps"]
    ('finished', True)
    """

    #: The time that the run has reached.
    time: float
    #: The number of that step.
    step: int
    #: The run's ranks, for your own reductions.
    comm: Comm

    def __init__(self, model: GridModel, stepper: Stepper, step: int, comm: Comm) -> None:
        self.time = step * stepper.dt
        self.step = step
        self.comm = comm
        self._model = model
        self._held: Stepper | None = stepper

    @property
    def _stepper(self) -> Stepper:
        if self._held is None:
            raise InputError(f"This view was of step {self.step}, and the run has gone on. Keep its arrays instead.")
        return self._held

    @property
    def box(self) -> tuple[slice, ...]:
        """This rank's cells, as an index into an array of the whole grid's shape (nz, ny, nx)."""
        grid = self._model.grid
        spans = zip(grid.start.tolist(), grid.extent.tolist(), strict=True)
        return tuple(slice(first, first + count) for first, count in spans)[: self._model.axes][::-1]

    @property
    def coordinates(self) -> dict[str, Array]:
        """The positions of this rank's cells along "x", "y" and "z", as far as the grid has them."""
        geometry = self._model.geometry
        return {"xyz"[axis]: geometry.coordinates(axis)[span].copy() for axis, span in enumerate(self.box[::-1])}

    def field(self, name: str) -> Array:
        """A variable, a derived value or data in this rank's cells, in physical units, shaped (nz, ny, nx)."""
        model = self._model
        if name not in model.names:
            raise InputError(f"The problem has no field {name}. {suggestion(name, model.names)}")
        return model.values(self._stepper.state_at(self.step), name).reshape(
            [span.stop - span.start for span in self.box]
        )

    def state(self) -> Array:
        """This rank's rows of the scaled state: cell by cell with x fastest, and in each cell its variables."""
        return self._stepper.state_at(self.step).copy()

    @property
    def rows(self) -> Array:
        """The number of each of those rows in the whole grid: cell · variables + variable."""
        return self._model.rows.ids.copy()

    def basis(self) -> Array | None:
        """This rank's rows of the orthonormal V, shaped (rows, vectors). None while a full model takes the steps."""
        return self._stepper.basis()

    @property
    def sample_rows(self) -> Array | None:
        """The rows that are sampled now, as ascending indices into `state` and `basis`. None for a full model."""
        rows = self._stepper.sample_rows()
        return None if rows is None else rows.copy()


class Observer(Tracker):
    key = "observer"

    def __init__(self, run: Run, function: Callable[[View], Any]) -> None:
        self._model = run.model
        self._stepper = run.stepper
        self._function = function
        #: The last step that it was called at. Steps that the run repeats are not shown again.
        self._seen = -1

    def _call(self, comm: Comm) -> bool:
        view = View(self._model, self._stepper, self._seen, comm)
        answer = self._function(view)
        view._held = None
        if not (isinstance(answer, bool | np.bool_ | np.ndarray) and np.asarray(answer).dtype == bool):
            return False
        if np.size(answer) != 1:
            raise BadReturn("returned an array of truth values. To end the run, return one, such as its .any().")
        return bool(answer)

    def see(self, moment: Moment) -> None:
        comm = self._model.comm
        for step in moment.records:
            if step > self._seen and self.ends_run_at is None:
                self._seen = step
                with self._stepper.phases("observer"):
                    self.ends_run_at = step if comm.allreduce(call_hook("observer", comm, self._call)) else None


class ProgressLine(Tracker):
    key = "progress"

    def __init__(self, run: Run) -> None:
        self._stepper = run.stepper
        self._progress = run.progress
        self._steps = run.settings.run.steps

    def start(self) -> None:
        self._progress.begin(self._stepper.step, self._steps)

    def restore(self, saved: Checkpoint) -> None:
        self.start()

    def show(self) -> None:
        self._progress.show(*self._stepper.place(self._steps))


def _estimate(run: Run) -> ErrorEstimate | None:
    if run.method.estimates_itself or not run.settings.output.estimate_error:
        return None
    settings = run.settings
    tick = run.method.tick(run.model)
    may_round = settings.solver.single_precision
    return ErrorEstimate(run.stepper, settings.run.end_time, tick, run.method.remedy(), may_round)


#: Each makes its tracker, or None if the run has no use for it. One that adds to `Run.records` precedes the recorder.
TRACKERS: list[Callable[[Run], Tracker | None]] = [
    lambda run: TrackedError(run) if run.settings.output.track_error else None,
    Recorder,
    lambda run: Drift(run) if run.method.may_drift else None,
    _estimate,
    lambda run: None if run.observer is None else Observer(run, run.observer),
    ProgressLine,
]


def trackers_of(run: Run) -> Trackers:
    return Trackers(tracker for make in TRACKERS if (tracker := make(run)))
