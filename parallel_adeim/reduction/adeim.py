"""ADEIM's reduced steps: the loop of Algorithm 1 in Singh, Uy and Peherstorfer."""

import math

import numpy as np

from ..common.arrays import Array
from ..common.collective import agreed
from ..common.timing import Phases
from ..grid.model import Model
from ..grid.sample_mesh import SampleMesh
from ..linalg.largest import largest_rows
from ..linalg.pod import pod
from ..linalg.points import odeim, qdeim
from ..linalg.rows import scrambled, summed
from ..protocol.checkpoint import Checkpoint
from ..settings.schema import AdeimSettings, sample_count
from ..stepping.stability import stable_step
from .deferred import DeferredSubspace
from .predictors import EulerPredictor, Predictor, RelaxedPredictor, SampledState, SecondOrderPredictor
from .reduced_model import ReducedModel
from .subspace import PlainSubspace, Subspace

#: Cells spread over the grid for each basis vector. Their share of the fit's error falls like the root of this.
SPREAD_CELLS_A_MODE = 8


class Adeim:
    """The adaptive reduced model. The state is ``space.lift(coefficients)``.

    The update of a step is applied at the start of the next, so that between steps the basis is the one that
    the state was solved in.
    """

    def __init__(self, model: Model, dt: float, settings: AdeimSettings, tolerance: float, phases: Phases) -> None:
        self.model, self.dt, self.settings = model, dt, settings
        self._tolerance, self._phases = tolerance, phases
        form = DeferredSubspace if settings.form == "fast" else PlainSubspace
        outside = settings.window_rank - settings.basis_size
        self.space: Subspace = form(model.rows, settings.basis_size, settings.window, outside)
        self._predictor: Predictor
        if settings.predictor == "relaxed" and settings.strategy == "lookahead":
            self._predictor = RelaxedPredictor(model, dt, settings.predictor_steps, stable_step(model))
        elif settings.predictor == "second-order" and settings.strategy == "lookahead":
            self._predictor = SecondOrderPredictor(model, dt, settings)
        else:
            self._predictor = EulerPredictor(model, dt, settings)
        #: The state at the latest refresh.
        self.lifted = model.vector()
        #: At the latest refresh, the share of the full predictor's change that the basis could not represent.
        self.indicator = math.nan
        #: At the latest refresh, the logarithm of the state's norm, and its rise in a step by the full predictor.
        self.log_norm = self.log_growth = 0.0

    def start(self, snapshots: Array) -> None:
        """Begin at the last column of `snapshots`."""
        with self._phases("first basis"):
            basis = pod(snapshots, self.settings.basis_size, self.model.rows)[0]
            recent = summed(self.model.comm, snapshots[:, -3:].T @ basis)[::-1]
            self._history = recent[np.minimum([0, 1, 2], len(recent) - 1)]
            self.space.start(basis, snapshots[:, snapshots.shape[1] - self.settings.window + 1 :])
            self._choose_points(basis, None)
            self.sample_rows, self._draw = np.zeros(0, np.int64), 0
            self._build_mesh()
        self._first = True

    def step(self, k: int) -> bool:
        """Compute step `k`. Returns whether it was a refresh."""
        settings, space, phases, t = self.settings, self.space, self._phases, k * self.dt
        if not self._first:
            with phases("basis update"):
                self._history = space.adapt(self._history)
            if settings.points_every_step:
                self._choose_points(*self._settle())
                self._build_mesh()
        with phases("reduced solve"):
            reduced = ReducedModel(space.mesh, space.basis_on_mesh(), self._solve_weights, self._tolerance)
            rate = reduced.rate(self.coefficients, t - self.dt)
            new = reduced.step(self.coefficients, rate, t - self.dt, self.dt, self.model.problem.scheme)[0]
            self._history = np.vstack([new, self._history[:2]])
        refresh, self._first = self._first or k % settings.refresh_every == 0, False
        if refresh:
            self._draw = k
            self._refresh(t)
        else:
            with phases("sampled predictor"):
                fit = reduced.projector if settings.oversample else reduced.fit(self._sample_weights)
                sample = SampledState(reduced, fit, self._sample_weights, self.coefficients)
                self._predictor.sampled(sample, self._history, t)
                space.push_sampled(sample.coefficients, sample.correction)
        return refresh

    @property
    def coefficients(self) -> Array:
        return self._history[0]

    def _refresh(self, t: float) -> None:
        """Sample all rows, then move the sampled rows to where the window's residual, or the basis, is largest."""
        space, phases, rows = self.space, self._phases, self.model.rows
        if self.settings.points_every_step:
            with phases("rewrite"):
                self.lifted[:] = space.lift(self.coefficients)
        else:
            self._choose_points(*self._settle())
        with phases("full predictor"):
            sample = self._predictor.full(self.lifted, self._history, space.lift, t)
        with phases("residual norms"):
            by_residual = self.settings.sampling == "residual"
            norms, peaks = space.push_full(sample, self.coefficients, self.lifted, self.points, by_residual)
            count = sample_count(self.settings.samples, self.model.grid.global_size)
            self.sample_rows = largest_rows(norms, count, rows, peaks)
            newest = space.split_newest()
            self.indicator, self.log_norm, self.log_growth = agreed(rows.comm, lambda: self._measures(*newest))
        if not self.settings.points_every_step:
            self._build_mesh()

    def _measures(self, inside: Array, outside: float) -> tuple[float, float, float]:
        """`indicator`, `log_norm` and `log_growth`, from the newest sample's parts inside and outside the basis."""
        change = math.hypot(outside, np.linalg.norm(inside - self.coefficients))
        indicator = outside / self._predictor.reach / max(change, 1e-9 * float(np.linalg.norm(inside)), 1e-300)
        log_norm = math.log(math.hypot(*self.coefficients, 1e-300))
        log_growth = math.log(math.hypot(*inside, outside, 1e-300)) - log_norm
        return indicator, log_norm, log_growth if self.settings.strategy == "lookahead" else -log_growth

    def _settle(self) -> tuple[Array, Array | None]:
        with self._phases("rewrite"):
            return self.space.settle(self.coefficients, self.lifted)

    def _choose_points(self, basis: Array, bounds: Array | None) -> None:
        with self._phases("points"):
            if self.settings.points == "odeim":
                self.points = odeim(basis, self.settings.point_count, self.model.rows, bounds)
            else:
                self.points = qdeim(basis, self.model.rows, bounds)

    def _spread_rows(self) -> tuple[Array, float]:
        """The local rows of one random cell in each of a few equal parts of the grid, and their weight in a fit.

        The sampled rows are those that the basis serves worst. A fit on them alone takes what the basis lacks
        there for a change of the smooth modes everywhere, and the state drifts. With these cells standing for
        all other rows, the fit is an unbiased estimate of the Galerkin projection.
        """
        if not (self.settings.spread and self.settings.oversample):
            return np.zeros(0, np.int64), 0.0
        cells, variables = self.model.geometry.cell_count, self.model.grid.variables
        count = min(SPREAD_CELLS_A_MODE * self.settings.basis_size, cells)
        edges = np.arange(count + 1) * cells // count
        drawn = edges[:-1] + (scrambled(edges[:-1], self._draw) >> np.uint64(11)).astype(np.int64) % np.diff(edges)
        rows = self.model.rows.find((drawn[:, None] * variables + np.arange(variables)).ravel())[1]
        return rows, math.sqrt(cells / count)

    def _new_mesh(self) -> SampleMesh:
        """The mesh of the points, the sampled and the spread rows; their weights in the solve, and in the predictor."""
        points, (spread, weight) = self.model.rows.find(self.points)[1], self._spread_rows()
        mesh = SampleMesh(self.model, np.unique(np.concatenate([points, self.sample_rows, spread])))
        roles, both = np.tile([weight, 1.0], (mesh.owned.size, 1)), float(self.settings.oversample)
        roles[mesh.owned.searchsorted(np.concatenate([points, self.sample_rows]))] = both
        roles[mesh.owned.searchsorted(points), 0] = roles[mesh.owned.searchsorted(self.sample_rows), 1] = 1.0
        self._solve_weights, self._sample_weights = mesh.route.forward(roles).T.copy()
        return mesh

    def _build_mesh(self) -> None:
        with self._phases("sample mesh"):
            self.space.use_mesh(self._new_mesh())

    def checkpoint(self) -> Checkpoint:
        sampled = np.zeros(self.model.grid.size, np.uint8)
        sampled[self.sample_rows] = 1
        return self.space.checkpoint().with_(
            {"sampled": sampled}, history=self._history, points=self.points, first=self._first, draw=self._draw
        )

    def restore(self, saved: Checkpoint) -> None:
        self._history, self.points = saved.small["history"], saved.small["points"]
        self.sample_rows, self._first = np.flatnonzero(saved.tall["sampled"]), bool(saved.small["first"])
        self._draw = saved.small.get("draw", 0)
        self.space.restore(saved, self._new_mesh())
