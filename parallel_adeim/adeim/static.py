"""Classical reduced models on a fixed POD basis, trained on earlier runs."""

from collections.abc import Iterable

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, numbered
from ..core.errors import StepError
from ..core.settings import StaticSettings
from ..core.timing import Phases
from ..integrate.schemes.fixed_step import IMPLICIT_SCHEMES, stage_times
from ..integrate.stepper import Stepper
from ..kernels.mpi import COLLECTIVES
from ..linalg.pod import streamed_pod
from ..linalg.points import odeim, qdeim
from ..linalg.rows import summed
from ..model.base import ReducibleModel, evaluate_ahead
from .reduced_model import ReducedModel

#: While snapshots stream by, so many modes are kept for each one wanted, since later snapshots may promote a mode.
_KEPT_A_MODE = 2
#: And so many more, for a small basis.
_KEPT_EXTRA = 20


def _kept(size: int) -> int:
    return _KEPT_A_MODE * size + _KEPT_EXTRA


def training_vectors(size: int, snapshots: int) -> int:
    """The most state-sized vectors that the training of a basis holds."""
    return snapshots + size if snapshots <= 2 * _kept(size) else 3 * _kept(size)


class StaticStepper(Stepper):
    """POD-Galerkin (a fit on all rows) or POD-DEIM (on the points), with one basis for q and f."""

    model: ReducibleModel

    def __init__(
        self,
        model: ReducibleModel,
        dt: float,
        settings: StaticSettings,
        training: Iterable[Array],
        tolerance: float,
        phases: Phases,
    ) -> None:
        """`training` is read by `start` alone."""
        super().__init__(model, dt, phases)
        self._settings = settings
        self._training = training
        self._tolerance = tolerance

    def start(self, state: Array, step: int = 0) -> None:
        size = self._settings.basis_size
        model = self.model
        with self.phases("training"):
            self._use(streamed_pod(self._training, size, model.rows, _kept(size)).T)
        self.step = step
        self._coefficients = summed(model.comm, self._basis @ state)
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
        self._reduced = ReducedModel(
            self.model,
            self.model.sampled_rhs(mesh),
            mesh.fetch(self._basis),
            np.ones(mesh.places.size),
            self._tolerance,
        )

    def advance(self, limit: int) -> None:
        before = self.model.rows.handle[COLLECTIVES]
        stages = IMPLICIT_SCHEMES[self.model.scheme].stages
        with self.phases("reduced solve"):
            try:
                self._coefficients, self._rate = self._reduced.step(self._coefficients, self._rate, self.time, self.dt)
            except StepError:
                evaluate_ahead(self.model, self.state(), self.time, stage_times(self.time, self.dt))
                raise
        if self._settings.projection == "galerkin":  # each sum follows each stage's evaluation on all rows
            self.model.count_evaluations(stages * int(self.model.rows.handle[COLLECTIVES] - before))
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
