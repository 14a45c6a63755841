"""ADEIM's reduced steps: the loop of Algorithm 1 in Singh, Uy and Peherstorfer.

The same text runs as Python, and as compiled code where all its parts are `compilable` (see `runner.py`).
"""

import math
from functools import cached_property

import numpy as np

from ..core.arrays import TINY, Array
from ..core.checkpoint import Checkpoint, Keys
from ..core.settings import AdeimSettings, SolverSettings
from ..kernels.objects import Laps, compilable
from ..linalg.blocks import unbounded_columns
from ..linalg.rows import aligned_vectors, squared_distances, summed
from ..linalg.small import mix, norm, stacked
from ..linalg.tsqr import pod
from ..model.base import ReducibleModel
from .fast.deferred import DeferredSubspace, WideSubspace
from .health import RefreshMeasures, measure_refresh
from .predictor import HISTORY, OwnPredictor, Predictor
from .predictor_choice import PredictorChoice
from .reduced_model import Limiter, ReducedModel, extrapolated, reduced_model
from .reduced_solver import new_fit
from .rules import Hooks, Rules, rules_for
from .sampler import Sampler
from .subspace import PlainSubspace, Subspace

#: With a refresh at every step, points and sample rows serve for so many steps. Choosing them anew each time would cost
#: a third of a small grid's step.
_ROW_LIFETIME = 4
#: A solve ends within this share of the limiter's radius, even where `solver.tolerance` would allow more,
_OF_RADIUS = 0.5
#: but is not asked for less than this share of the state.
_ROUND_OFF = 1e-14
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
_KEYS = Keys(history="history", first="_is_first", refreshed_at="_refreshed_at")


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
    _refreshed_at: int
    _is_first: bool
    _is_first_order: bool
    _looks_ahead: bool
    _oversamples: bool

    def __init__(
        self,
        model: ReducibleModel,
        dt: float,
        settings: AdeimSettings,
        solver: SolverSettings,
        hooks: Hooks,
        laps: Laps,
    ) -> None:
        self._model = model
        self._dt = dt
        self._tolerance = solver.tolerance
        self._refreshed_at = 0
        self._is_first_order = model.scheme == "implicit-euler"
        self._looks_ahead = settings.strategy == "lookahead"
        self._oversamples = settings.oversample
        self._states = aligned_vectors(2, model.rows.size)
        self._good = np.zeros(1, np.int64)
        self.rules = rules_for(model.rows, settings, hooks)
        self.space = _subspace(model, settings, solver)
        self.sampler = Sampler(model, settings)
        own = hooks.predictor
        self.predictor = OwnPredictor(model, dt, settings, own) if own else Predictor(model, dt, settings)
        no_rows = np.zeros((settings.basis_size, 0))
        self.reduced = reduced_model(
            model, settings.projection, self.sampler.rhs, no_rows, np.zeros(0), solver.tolerance
        )
        self.limiter = Limiter(settings.basis_size)
        self.laps = laps
        self.measures = (0.0,) * len(RefreshMeasures._fields)

    def step(self, k: int, is_refresh: bool) -> int:
        """Compute step `k`, and return how it ended.

        The paper adapts at the end of a step. Here that waits for the next, so that between steps the basis is the
        one that the state was solved in.
        """
        t = k * self._dt
        if not self._is_first and not self._adapt_basis():
            return RANK_LOST
        rate = self._solve(t)
        if not math.isfinite(norm(self.history[0])):
            return UNSOLVED
        if is_refresh:
            return self._refresh(k)
        self._predict_on_sample_rows(rate, t)
        return DONE if self.space.is_finite() else INVALID_SAMPLE

    def _refresh(self, k: int) -> int:
        """Predict on all rows from the state of step `k`, and choose the rows anew."""
        moves_rows = self._is_first or k > self._refreshed_at + 1 or k >= self.sampler.chosen_at + _ROW_LIFETIME
        self._is_first = False
        self._refreshed_at = k
        lifted = self.refreshed_state()
        if not self._lift_and_choose_points(lifted, moves_rows):
            return RANK_LOST
        sample = self._predict_on_all_rows(lifted, k * self._dt)
        if moves_rows:
            self._push_and_choose_rows(sample, lifted, k)
        else:
            self._push_and_keep_rows(sample, lifted)
        return DONE if self.space.is_finite() else INVALID_SAMPLE

    def look_ahead(self, k: int) -> int:
        """Give a new basis its first sample before its first step, from the state of step `k`."""
        self.laps.start()
        ending = self._refresh(k)
        if ending == DONE:
            self.keep_refresh()
        return ending

    def defect(self, k: int, length: int) -> Array:
        """Just after the refresh at step `k`, which ends a cycle of this length: redo the last step accurately.

        Returns two rows with this rank's squared norms by variable. The first are of the state less that result. The
        second are of the state's difference in time, of the order that the implicit model's error has.
        """
        squares = np.empty((2, 1, self.rules.rows.variables))
        state = self.refreshed_state()
        spare = self.predictor.spare()
        if length > 1:
            self.space.lift_into(self.history[1], spare)
        redone = self.predictor.accurate(spare if length > 1 else self.good_state(), state, (k - 1) * self._dt)
        squared_distances(state, redone, 1.0, squares[0])
        history = self.history
        second_difference = mix(1.0, mix(1.0, history[0], 1.0, history[2]), -2.0, history[1])
        self.space.lift_into(second_difference if self._is_first_order else self.limiter.third_difference, spare)
        squared_distances(spare, spare, 0.0, squares[1])
        return squares.reshape(2, -1)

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
        if not self._is_first:
            new = self.limiter.limited(new, self.space.split_newest()[0], self.history)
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
        found = measure_refresh(inside, outside, self.history[0], self.predictor.reach, self._looks_ahead)
        self.measures = found + (norm(self.limiter.third_difference), self.limiter.gap)
        self.limiter.gap = 0.0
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
        self.sampler.renew_mesh()
        self.space.use_mesh(self.sampler.rhs.mesh)
        self.laps.end(MESH)

    def use_predictor(self, choice: PredictorChoice) -> None:
        assert choice.formula and choice.accurate
        self.predictor.use(choice.formula, choice.accurate)
        self.limiter.mismatch = choice.mismatch

    def aim_at(self, radius: float, state_norm: float) -> None:
        """Set the limiter's, and solve accurately enough for it. Compiled copies follow."""
        self.limiter.radius[0] = radius
        needed = _OF_RADIUS * radius / max(state_norm, TINY)
        self.reduced.tolerance[0] = min(self._tolerance, max(needed, _ROUND_OFF))

    def recent_states(self) -> Array:
        """Just after a refresh that was kept: snapshots for a new basis, one a row. The older ones are samples."""
        snapshots = np.roll(self.space.window_rows().T, 1, axis=0)
        snapshots[-1] = self.good_state()
        return np.ascontiguousarray(snapshots)

    def start(self, snapshots: Array) -> bool:
        """Begin at the last column of `snapshots`; the first step must be a refresh. Says if they are finite."""
        size = self.space.size
        model = self._model
        self.good_state()[:] = snapshots[:, -1]
        basis = pod(snapshots, size, model.rows, snapshots[:, 0] != snapshots[:, -1])[0]
        recent = summed(model.comm, snapshots[:, -HISTORY:].T @ basis)[::-1]
        self.history = recent[np.minimum(np.arange(HISTORY), len(recent) - 1)]
        self._is_first = True
        self.space.start(basis, snapshots[:, snapshots.shape[1] - self.space.width + 1 :])
        self.sampler.start(self.rules.points(*unbounded_columns(basis)))
        if not self.sampler.points.size:
            return False
        self.sampler.renew_mesh()
        self.space.use_mesh(self.sampler.rhs.mesh)
        return True

    def checkpoint(self) -> Checkpoint:
        """All but the `space`."""
        own = {"inverse": self.reduced.inverse.copy(), "gap": self.limiter.gap}
        own |= {"radius": self.limiter.radius[0], "tolerance": self.reduced.tolerance[0]}
        return self.sampler.checkpoint().with_({"good": self.good_state()}, **own, **_KEYS.saved(self))

    def restore(self, saved: Checkpoint, space: Checkpoint) -> None:
        _KEYS.restore(self, saved.small)
        self.reduced.inverse = saved.small["inverse"].copy()
        self.limiter.gap = saved.small["gap"]
        self.limiter.radius[0] = saved.small["radius"]
        self.reduced.tolerance[0] = saved.small["tolerance"]
        self.good_state()[:] = saved.tall["good"]
        self.sampler.restore(saved)
        self.space.restore(space, self.sampler.rhs.mesh)


class PrintedAdeim(Adeim):
    """With new points for every new basis, as the paper has it. So every step touches all rows."""

    @cached_property
    def _settled(self) -> Array:
        return self._model.vector()

    def _refresh(self, k: int) -> int:
        self._refreshed_at = -1  # so that the rows move
        return super()._refresh(k)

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
