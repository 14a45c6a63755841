"""ADEIM's reduced steps: the loop of Algorithm 1 in Singh, Uy and Peherstorfer.

The same text runs as Python, and as compiled code where all its parts are `compilable` (see `runner.py`).
"""

import math

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..core.settings import AdeimSettings, SolverSettings
from ..kernels.laps import Laps
from ..kernels.objects import compilable
from ..linalg.blocks import unbounded_columns
from ..linalg.pod import pod
from ..linalg.rows import aligned_vectors, summed
from ..linalg.small import norm, stacked
from ..model.base import ReducibleModel
from .fast.deferred import DeferredSubspace, WideSubspace
from .fit import new_fit
from .health import RefreshMeasures, measure_refresh
from .limiter import Limiter
from .own_rules import Hooks, rules_for
from .predictor import HISTORY, Predictor
from .predictor_choice import Choice
from .reduced_mass import ReducedMassModel
from .reduced_model import ReducedModel, extrapolated
from .rules import Rules
from .sampler import Sampler
from .subspace import PlainSubspace, Subspace

#: Where the run chooses z, points and sample rows serve for at least so many steps, as in the paper's cycle. In a
#: shorter cycle, choosing them anew would cost a third of a small grid's step.
_ROW_LIFETIME = 4
#: Where it chooses the predictor, each evaluation of that buys so many spread cells for each basis vector. A stiffer f
#: needs more of both, so the cells' share of the work stays the same.
_CELLS_AN_EVALUATION = 2
#: On fewer rows the basis stays in the cache, and single precision gains nothing.
_SINGLE_FROM_ROWS = 1 << 17
#: How a step ends.
DONE, UNSOLVED, RANK_LOST, INVALID_SAMPLE = range(4)
#: The parts of a step that are timed.
PHASES = (
    *("basis update", "reduced solve", "rewrite", "points"),
    *("full predictor", "residual norms", "sample mesh", "sampled predictor"),
)
UPDATE, SOLVE, REWRITE, POINTS, FULL_PREDICTOR, NORMS, MESH, SAMPLED_PREDICTOR = range(len(PHASES))


def _subspace(model: ReducibleModel, settings: AdeimSettings, solver: SolverSettings) -> Subspace:
    shape = model.rows, settings.basis_size, settings.window
    outside = settings.window_rank - settings.basis_size
    if settings.form == "plain":
        return PlainSubspace(*shape, outside)
    if outside and settings.window > 1:
        return WideSubspace(*shape, outside)
    may_round = solver.single_precision and not settings.points_every_step
    return DeferredSubspace(*shape, may_round and model.rows.count >= _SINGLE_FROM_ROWS)


@compilable
class Adeim:
    """The adaptive reduced model. The state is ``space.lift(history[0])``."""

    rules: Rules
    space: Subspace
    sampler: Sampler
    predictor: Predictor
    reduced: ReducedModel
    limiter: Limiter
    laps: Laps
    #: The coefficients of the last three states in the current basis, the newest first.
    history: Array
    #: The fields of the latest refresh's `RefreshMeasures`.
    measures: tuple[float, ...]
    #: The states at the last good refresh and at the one after it; and in an array, which of the two is the good one.
    _states: Array
    _good: Array
    _dt: float
    _row_lifetime: int
    _is_first: bool
    _looks_ahead: bool
    _oversamples: bool

    def __init__(
        self, model: ReducibleModel, dt: float, settings: AdeimSettings, solver: SolverSettings, hooks: Hooks
    ) -> None:
        self._model = model
        self._dt = dt
        self._row_lifetime = 0 if settings.refresh_every or settings.points_every_step else _ROW_LIFETIME
        self._looks_ahead = settings.strategy == "lookahead"
        self._oversamples = settings.oversample
        self._states = aligned_vectors(2, model.rows.size)
        self._good = np.zeros(1, np.int64)
        self.rules = rules_for(model.rows, settings, hooks)
        self.space = _subspace(model, settings, solver)
        self.sampler = Sampler(model, settings)
        self.predictor = Predictor(model, dt, settings.fill == "extrapolate")
        no_rows = np.zeros((settings.basis_size, 0))
        kind = ReducedMassModel if model.has_mass else ReducedModel
        self.reduced = kind(model, self.sampler.rhs, no_rows, np.zeros(0), solver.tolerance)
        self.limiter = Limiter(self._looks_ahead and settings.predictor is None)
        self.laps = Laps(len(PHASES))
        self.measures = (0.0,) * len(RefreshMeasures._fields)

    def step(self, k: int, is_refresh: bool) -> int:
        """Compute step `k`, and return how it ended.

        The paper adapts at the end of a step. Here that waits for the next, so that between steps the basis is the
        one that the state was solved in.
        """
        t = k * self._dt
        moves_rows = self._is_first or k >= self.sampler.chosen_at + self._row_lifetime
        if not self._is_first and not self._adapt_basis():
            return RANK_LOST
        self._is_first = False
        rate = self._solve(t)
        if not math.isfinite(norm(self.history[0])):
            return UNSOLVED
        if is_refresh:
            lifted = self.refreshed_state()
            if not self._lift_and_choose_points(lifted, moves_rows):
                return RANK_LOST
            sample = self._predict_on_all_rows(lifted, t)
            if moves_rows:
                self._push_and_choose_rows(sample, lifted, k)
            else:
                self._push_and_keep_rows(sample, lifted)
        else:
            self._predict_on_sample_rows(rate, t)
        return DONE if self.space.is_finite() else INVALID_SAMPLE

    def steps(self, first: int, last: int, ends_in_refresh: bool) -> tuple[int, int]:
        """A refresh cycle or a part of one. Returns the last step that was tried, and how it ended."""
        self.laps.start()
        for k in range(first, last + 1):
            ending = self.step(k, ends_in_refresh and k == last)
            if ending != DONE:
                return k, ending
        return last, DONE

    def good_state(self) -> Array:
        """At the last refresh that was kept, or at the start."""
        return self._states[self._good[0]][: self.rules.rows.size]

    def refreshed_state(self) -> Array:
        """At a refresh that has not been kept yet. The basis goes on reading it."""
        return self._states[1 - self._good[0]][: self.rules.rows.size]

    def keep_refresh(self) -> None:
        self._good[0] = 1 - self._good[0]

    def _adapt_basis(self) -> bool:
        self.history = self.rules.update(self.space, self.history)
        self.laps.end(UPDATE)
        return True

    def _solve(self, t: float) -> Array:
        """Step the coefficients to time `t`, and return their rate."""
        self.reduced.use(self.sampler.rhs, self.space.basis_on_mesh(), self.sampler.solve_weights)
        new, rate = self.reduced.step_after(self.history, t - self._dt, self._dt)
        new = self.limiter.limited(new, self.space, self.history)
        self.history = stacked(new.reshape(1, new.size), self.history[:-1])
        self.laps.end(SOLVE)
        return rate

    def _lift_and_choose_points(self, lifted: Array, moves_rows: bool) -> bool:
        basis, bounds = self.space.settle(self.history[0], lifted)
        self.laps.end(REWRITE)
        if moves_rows:
            self.sampler.points = self.rules.points(basis, bounds)
        self.laps.end(POINTS)
        return self.sampler.points.size > 0

    def _predict_on_all_rows(self, lifted: Array, t: float) -> Array:
        sample = self.predictor.full(lifted, self.history, self.space, t)
        self.laps.end(FULL_PREDICTOR)
        return sample

    def _push_and_choose_rows(self, sample: Array, lifted: Array, k: int) -> None:
        """Add the sample to the window, and move the rows to where the scores are largest."""
        scores, peaks = self.rules.push_and_score(self.space, sample, self.history[0], lifted, self.sampler.points)
        if self.space.is_finite():
            self.sampler.choose_rows(scores, peaks, k)
            self._measure_refresh()
            self._follow_sample_rows()

    def _push_and_keep_rows(self, sample: Array, lifted: Array) -> None:
        self.space.push_near(sample, extrapolated(self.history), self.history[0], lifted)
        self._measure_refresh()
        self.space.use_mesh(self.sampler.rhs.mesh)
        self.laps.end(MESH)

    def _measure_refresh(self) -> None:
        inside, outside = self.space.split_newest()
        self.limiter.note_refresh(inside, outside, self.history)
        reach = self.predictor.reach
        gap = self.limiter.gap
        self.measures = measure_refresh(inside, outside, self.history[0], reach, self._looks_ahead) + (gap,)
        self.laps.end(NORMS)

    def _predict_on_sample_rows(self, rate: Array, t: float) -> None:
        """Add a sample to the window that is predicted on those rows, and lies in the basis on all others."""
        fit = self.reduced.fit
        used = self.sampler.predictor_weights
        if not self._oversamples:  # the predictor has a fit of its own
            fit = new_fit(fit.vectors, used, fit.handle)
            rate = rate[:0]
        coefficients, correction = self.predictor.sampled(self.reduced, fit, used, self.history, rate, t)
        self.space.push_sampled(coefficients, correction)
        self.laps.end(SAMPLED_PREDICTOR)

    def _follow_sample_rows(self) -> None:
        self.renew_mesh()
        self.laps.end(MESH)

    def renew_mesh(self) -> None:
        self.sampler.renew_mesh()
        self.space.use_mesh(self.sampler.rhs.mesh)

    def use_predictor(self, choice: Choice) -> None:
        """Call before `start` or `restore`, or just after a refresh and then `renew_mesh`."""
        scheme = choice.scheme()
        self.predictor.use(scheme)
        self.limiter.mismatch = scheme.mismatch
        if self.limiter.is_on:
            self.sampler.spread(_CELLS_AN_EVALUATION * choice.evaluations)

    def start(self, snapshots: Array) -> bool:
        """Begin at the last column of `snapshots`; the first step must be a refresh. Says if they are finite."""
        size = self.space.size
        model = self._model
        self.good_state()[:] = snapshots[:, -1]
        basis = pod(snapshots, size, model.rows)[0]
        recent = summed(model.comm, snapshots[:, -HISTORY:].T @ basis)[::-1]
        self.history = recent[np.minimum(np.arange(HISTORY), len(recent) - 1)]
        self._is_first = True
        self.limiter.reset()
        self.reduced.inverse = np.eye(size)
        self.space.start(basis, snapshots[:, snapshots.shape[1] - self.space.width + 1 :])
        self.sampler.start(self.rules.points(*unbounded_columns(basis)))
        if not self.sampler.points.size:
            return False
        self.renew_mesh()
        return True

    def checkpoint(self) -> Checkpoint:
        saved = self.space.checkpoint() | self.sampler.checkpoint()
        saved = saved.with_({"good": self.good_state()}, limiter=self.limiter.saved())
        return saved.with_(history=self.history, first=self._is_first, inverse=self.reduced.inverse.copy())

    def restore(self, saved: Checkpoint) -> None:
        self.history = saved.small["history"]
        self._is_first = bool(saved.small["first"])
        self.reduced.inverse = saved.small["inverse"].copy()
        self.good_state()[:] = saved.tall["good"]
        self.limiter.restore(saved.small["limiter"])
        self.sampler.restore(saved)
        self.space.restore(saved, self.sampler.rhs.mesh)


class PrintedAdeim(Adeim):
    """With new points for every new basis, as the paper has it. So every step touches all rows."""

    def __init__(
        self, model: ReducibleModel, dt: float, settings: AdeimSettings, solver: SolverSettings, hooks: Hooks
    ) -> None:
        super().__init__(model, dt, settings, solver, hooks)
        self._settled = model.vector()

    def _adapt_basis(self) -> bool:
        if not (super()._adapt_basis() and super()._lift_and_choose_points(self._settled, True)):
            return False
        super()._follow_sample_rows()
        return True

    def _lift_and_choose_points(self, lifted: Array, moves_rows: bool) -> bool:
        self.space.lift_into(self.history[0], lifted)  # the points already suit this basis
        self.laps.end(REWRITE)
        return True

    def _follow_sample_rows(self) -> None:
        """The next step's mesh does."""
