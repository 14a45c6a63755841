"""ADEIM's reduced steps: the loop of Algorithm 1 in Singh, Uy and Peherstorfer."""

import numpy as np

from ..common.arrays import Array
from ..common.collective import agreed
from ..common.timing import Phases, timed
from ..linalg.pod import pod
from ..linalg.rows import summed
from ..protocol.checkpoint import Checkpoint
from ..protocol.model import Model
from ..settings.schema import AdeimSettings, SolverSettings
from .deferred import DeferredSubspace
from .health import Reading, read_refresh
from .predictors import HISTORY, extrapolated, make_predictor
from .reduced_model import ReducedModel
from .sampled_state import SampledState
from .sampler import Sampler
from .subspace import PlainSubspace, Subspace


class Adeim:
    """The adaptive reduced model. The state is ``space.lift(coefficients)``."""

    def __init__(
        self, model: Model, dt: float, settings: AdeimSettings, solver: SolverSettings, phases: Phases
    ) -> None:
        self.model, self.dt, self.settings, self.phases, self._tolerance = model, dt, settings, phases, solver.tolerance
        shape = model.rows, settings.basis_size, settings.window, settings.window_rank - settings.basis_size
        single = solver.single_precision and not settings.points_every_step
        self.space: Subspace = DeferredSubspace(*shape, single) if settings.form == "fast" else PlainSubspace(*shape)
        self.sampler, self.predictor = Sampler(model, settings, phases), make_predictor(model, dt, settings)
        #: The state at the latest refresh.
        self.lifted = model.vector()
        self._first = True

    def step(self, k: int) -> Reading | None:
        """Compute step `k`. A refresh returns what it says about the basis.

        The paper adapts at the end of a step. Here that waits for the next, so that between steps the basis is the
        one that the state was solved in.
        """
        t, first, self._first = k * self.dt, self._first, False
        if not first:
            self._adapt_basis()
        reduced = self._solve(t)
        if first or k % self.settings.refresh_every == 0:
            self._lift_and_choose_points()
            sample = self._predict_on_all_rows(t)
            return self._choose_sample_rows(sample, k)
        self._predict_on_sample_rows(reduced, t)
        return None

    @timed("first basis")
    def start(self, snapshots: Array) -> None:
        """Begin at the last column of `snapshots`."""
        basis = pod(snapshots, self.settings.basis_size, self.model.rows)[0]
        recent = summed(self.model.comm, snapshots[:, -HISTORY:].T @ basis)[::-1]
        self._history, self._first = recent[np.minimum(np.arange(HISTORY), len(recent) - 1)], True
        self._inverse = np.eye(self.settings.basis_size)
        self.space.start(basis, snapshots[:, snapshots.shape[1] - self.settings.window + 1 :])
        self.sampler.start(basis)
        self._renew_mesh()

    @property
    def coefficients(self) -> Array:
        return self._history[0]

    @timed("basis update")
    def _adapt_basis(self) -> None:
        self._history = self.space.adapt(self._history)

    @timed("reduced solve")
    def _solve(self, t: float) -> ReducedModel:
        """Step the coefficients to time `t`."""
        basis, inverse = self.space.basis_on_mesh(), self._inverse  # the basis has changed little
        reduced = ReducedModel(self.model, self._rhs, basis, self._weights.solve, self._tolerance, inverse)
        if self.model.scheme == "implicit-euler":  # it needs the rate only for a guess
            rate = (extrapolated(self._history) - self.coefficients) / self.dt
        else:
            rate = reduced.rate(self.coefficients, t - self.dt)
        new = reduced.step(self.coefficients, rate, t - self.dt, self.dt, self.model.scheme)[0]
        self._history = np.concatenate([new[np.newaxis], self._history[:-1]])
        return reduced

    @timed("rewrite")
    def _lift_and_choose_points(self) -> None:
        self.sampler.choose_points(*self.space.settle(self.coefficients, self.lifted))

    @timed("full predictor")
    def _predict_on_all_rows(self, t: float) -> Array:
        return self.predictor.full(self.lifted, self._history, self.space.lift, t)

    @timed("residual norms")
    def _choose_sample_rows(self, sample: Array, k: int) -> Reading:
        """Add the sample to the window, and move the rows to where its residual, or the basis, is largest."""
        by_residual, ahead = self.settings.sampling == "residual", self.settings.strategy == "lookahead"
        norms, peaks = self.space.push_full(sample, self.coefficients, self.lifted, self.sampler.points, by_residual)
        self.sampler.choose_rows(norms, peaks, k)
        self._follow_sample_rows()
        (inside, outside), state, reach = self.space.split_newest(), self.coefficients.tolist(), self.predictor.reach
        return agreed(self.model.comm, lambda: read_refresh(inside.tolist(), outside, state, reach, ahead))

    @timed("sampled predictor")
    def _predict_on_sample_rows(self, reduced: ReducedModel, t: float) -> None:
        """Add a sample to the window that is predicted on those rows, and lies in the basis on all others."""
        fit = reduced.projector if self.settings.oversample else reduced.fit(self._weights.predictor)
        sample = SampledState(reduced, fit, self._weights.predictor, self.coefficients)
        self.predictor.sampled(sample, self._history, t)
        self.space.push_sampled(sample.coefficients, sample.correction)

    def _follow_sample_rows(self) -> None:
        self._renew_mesh()

    @timed("sample mesh")
    def _renew_mesh(self) -> None:
        self._rhs, self._weights = self.sampler.build_mesh()
        self.space.use_mesh(self._rhs.mesh)

    def checkpoint(self) -> Checkpoint:
        saved = self.space.checkpoint() | self.sampler.checkpoint()
        return saved.with_(history=self._history, first=self._first, inverse=self._inverse.copy())

    def restore(self, saved: Checkpoint) -> None:
        self._history, self._first = saved.small["history"], bool(saved.small["first"])
        self._inverse = saved.small.get("inverse", np.eye(self.settings.basis_size)).copy()
        self.sampler.restore(saved)
        self._rhs, self._weights = self.sampler.build_mesh()
        self.space.restore(saved, self._rhs.mesh)


class PrintedAdeim(Adeim):
    """With new points for every new basis, as the paper has it. So every step touches all rows."""

    def _adapt_basis(self) -> None:
        super()._adapt_basis()
        super()._lift_and_choose_points()
        self._renew_mesh()

    @timed("rewrite")
    def _lift_and_choose_points(self) -> None:
        self.lifted = self.model.vector()  # the space reads the old one
        self.lifted[:] = self.space.lift(self.coefficients)  # the points already suit this basis

    def _follow_sample_rows(self) -> None:
        """The next step's mesh does."""
