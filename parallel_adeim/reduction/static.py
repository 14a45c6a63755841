"""Classical reduced models on a fixed POD basis, trained on earlier runs."""

from collections.abc import Iterator

import numpy as np

from ..common.arrays import Array
from ..common.collective import on_root
from ..common.errors import InputError
from ..common.timing import Phases
from ..compiled.allreduce import SUMS
from ..grid.model import Model
from ..grid.sample_mesh import SampleMesh
from ..linalg.pod import streamed_pod
from ..linalg.points import odeim, qdeim
from ..linalg.rows import summed
from ..protocol.checkpoint import Checkpoint, numbered
from ..protocol.stepper import Stepper
from ..settings.schema import StaticSettings
from ..storage.result import Result, same_cells
from ..storage.slabs import Slabs
from .reduced_model import ReducedModel


def open_training(model: Model, settings: StaticSettings) -> list[Result]:
    """The training results, checked against the model. Collective."""
    results = on_root(model.comm, lambda: [Result(folder) for folder in settings.training])
    wanted = list(model.problem.variables), list(model.geometry.shape[::-1])
    for result in results:
        if (found := (result.variables, result.settings["run"]["grid"])) != wanted:
            raise InputError(f"{result.folder} has the variables and grid {found}; this run has {wanted}.")
        if not same_cells(
            [*result.coordinates.values()], [*map(model.geometry.coordinates, range(model.geometry.axes))]
        ):
            raise InputError(f"{result.folder} is on another domain than this run.")
    if (count := sum(len(result.time) for result in results)) < settings.basis_size:
        raise InputError(f"static.basis_size ({settings.basis_size}) is above the {count} saved training states.")
    return results


def _states(model: Model, results: list[Result]) -> Iterator[Array]:
    slabs, state = Slabs(model.grid), model.vector()
    for result in results:
        for frame in range(len(result.time)):
            for v, name in enumerate(result.variables):
                values = slabs.read(lambda layers: result.field(name, frame, layers))  # noqa: B023
                state[v :: len(result.variables)] = values / model.scales[v]
            yield state


class StaticStepper(Stepper):
    """POD-Galerkin (a fit on all rows) or POD-DEIM (on the points), with one basis for q and f."""

    def __init__(self, model: Model, dt: float, settings: StaticSettings, tolerance: float, phases: Phases) -> None:
        super().__init__(model, dt, phases)
        self._settings, self._tolerance = settings, tolerance

    def start(self, state: Array, step: int = 0) -> None:
        size, model = self._settings.basis_size, self.model
        with self.phases("training"):
            states = _states(model, open_training(model, self._settings))
            self._use(streamed_pod(states, size, model.rows, kept=2 * size + 20).T)
        self.step, self._coefficients = step, summed(model.comm, self._basis @ state)
        self._rate = self._reduced.rate(self._coefficients, self.time)

    def _use(self, basis: Array) -> None:
        rows, settings = self.model.rows, self._settings
        self._basis, self._owned = np.ascontiguousarray(basis), np.arange(rows.ids.size)
        if settings.projection != "galerkin":
            deim = settings.projection == "deim"
            points = qdeim(self._basis.T, rows) if deim else odeim(self._basis.T, settings.point_count, rows)
            self._owned = np.sort(rows.find(points)[1])
        mesh = SampleMesh(self.model, self._owned)
        self._reduced = ReducedModel(mesh, mesh.fetch(self._basis), np.ones(mesh.places.size), self._tolerance)

    def advance(self, limit: int) -> None:
        before = self.model.reduction_handle[SUMS]
        with self.phases("reduced solve"):
            self._coefficients, self._rate = self._reduced.step(
                self._coefficients, self._rate, self.time, self.dt, self.model.problem.scheme
            )
        if self._settings.projection == "galerkin":  # each sum follows an evaluation on all rows
            self.model.evaluations += int(self.model.reduction_handle[SUMS] - before)
        self.step += 1

    def state(self) -> Array:
        return self._coefficients @ self._basis

    def rows_of_state(self, rows: Array) -> Array:
        return self._coefficients @ self._basis[:, rows]

    def sample_rows(self) -> Array | None:
        return None if self._settings.projection == "galerkin" else self._owned

    def checkpoint(self) -> Checkpoint:
        small = {"coefficients": self._coefficients, "rate": self._rate, "inverse": self._reduced.inverse}
        return Checkpoint(numbered("basis", self._basis), small | {"step": self.step})

    def restore(self, saved: Checkpoint) -> None:
        self._use(np.array(saved.columns("basis")))
        self.step, self._coefficients, self._rate, self._reduced.inverse = (
            saved.small[name] for name in ("step", "coefficients", "rate", "inverse")
        )
