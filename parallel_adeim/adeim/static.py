"""Classical reduced models on a fixed basis: the POD of earlier runs, or the user's own."""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, numbered
from ..core.errors import StepError
from ..core.settings import Settings
from ..core.timing import Phases
from ..integrate.schemes.fixed_step import IMPLICIT_SCHEMES, stage_times
from ..integrate.stepper import Stepper
from ..kernels.mpi import COLLECTIVES
from ..linalg.points import odeim, qdeim
from ..linalg.rows import summed
from ..model.base import ReducibleModel, evaluate_ahead
from .reduced_model import LspgModel, reduced_model


class StaticStepper(Stepper):
    """POD-Galerkin (a fit on all rows) or POD-DEIM (on the points), with one basis for q and f."""

    model: ReducibleModel

    def __init__(self, model: ReducibleModel, settings: Settings, basis: Callable[[], Array], phases: Phases) -> None:
        """`basis` returns this rank's rows of an orthonormal one. Only `start` calls it."""
        super().__init__(model, settings.run.dt, phases)
        self._settings = settings.static
        self._projection = settings.adeim.projection
        self._tolerance = settings.solver.tolerance
        self._first_basis = basis

    def start(self, state: Array, step: int = 0) -> None:
        with self.phases("training"):
            self._use(self._first_basis().T)
        self.step = step
        self._coefficients = summed(self.model.comm, self._basis @ state)
        self._rate = self._reduced.rate(self._coefficients, self.time)

    def _use(self, basis: Array) -> None:
        rows = self.model.rows
        settings = self._settings
        self._basis = np.ascontiguousarray(basis)
        self._owned = np.arange(rows.size)
        if settings.projection != "galerkin":
            deim = settings.projection == "deim"
            points = qdeim(self._basis.T, rows) if deim else odeim(self._basis.T, settings.point_count, rows)
            self._owned = np.sort(rows.find(points)[1])
        mesh = self.model.sample_mesh(self._owned)
        self._reduced = reduced_model(
            self.model,
            self._projection,
            self.model.sampled_rhs(mesh),
            mesh.fetch(self._basis),
            np.ones(mesh.places.size),
            self._tolerance,
        )

    def _evaluations(self) -> int:
        """Of f on the sampled rows, up to a constant. In a Galerkin step, one sum follows those of all stages."""
        if isinstance(self._reduced, LspgModel):
            return self._reduced.evaluations
        return IMPLICIT_SCHEMES[self.model.scheme].stages * int(self.model.rows.handle[COLLECTIVES])

    def advance(self, limit: int) -> None:
        before = self._evaluations()
        with self.phases("reduced solve"):
            try:
                self._coefficients, self._rate = self._reduced.step(self._coefficients, self._rate, self.time, self.dt)
            except StepError:
                evaluate_ahead(self.model, self.state(), self.time, stage_times(self.time, self.dt))
                raise
        if self._settings.projection == "galerkin":
            self.model.count_evaluations(self._evaluations() - before)
        self.step += 1

    def state(self) -> Array:
        return self._coefficients @ self._basis

    def rows_of_state(self, rows: Array) -> Array:
        return self._coefficients @ self._basis[:, rows]

    def basis(self) -> Array:
        return self._basis.T.copy()

    def sample_rows(self) -> Array | None:
        return None if self._settings.projection == "galerkin" else self._owned

    def checkpoint(self) -> Checkpoint:
        saved = Checkpoint(numbered("basis", self._basis), {"coefficients": self._coefficients, "step": self.step})
        return saved.with_controllers(Checkpoint().with_(rate=self._rate, inverse=self._reduced.inverse))

    def restore(self, saved: Checkpoint) -> None:
        self._use(np.array(saved.columns("basis")))
        self.step = saved.small["step"]
        self._coefficients = saved.small["coefficients"]
        if controllers := saved.controllers:
            self._rate = controllers.small["rate"]
            self._reduced.inverse = controllers.small["inverse"]
        else:
            self._rate = self._reduced.rate(self._coefficients, self.time)
