"""A user's `observer`, and the view of the run that it gets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.arrays import Array, Comm
from ...core.errors import InputError, suggestion
from ...core.hooks import BadReturn, call_hook
from ...grid.model import GridModel
from ...integrate.stepper import Stepper
from ...integrate.tracker import Moment, Tracker
from .context import Run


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
