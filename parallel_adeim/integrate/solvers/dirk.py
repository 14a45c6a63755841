"""Steps of diagonally implicit Runge–Kutta (DIRK) schemes, with an estimate of their error."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.checkpoint import Checkpoint
from ...core.errors import StepError
from ...linalg.rows import aligned_zeros
from ...model.base import Model
from ..costs import CALL, CALLS_AN_ITERATION, ROW, evaluation_cost
from .chord import Allowance, ChordSolver
from .magnified import Magnified
from .memory import SolverMemory
from .snes import Linearisation, Stage

#: A matrix serves steps that are up to this factor longer or shorter than its own,
_OTHER_STEPS = 1.2
#: for as long as each update shrinks by this factor.
_GOOD_CONTRACTION = 0.1
#: So many matrices in a row may be updates of one, which cost less. With more, iterations eat up the gain.
_UPDATES = 11
#: A stage's guess is the polynomial through so many of the nearest earlier ones.
_GUESS_POINTS = 3
#: The first guess at a stage's cost: its calls,
_STAGE_CALLS = 40
#: and its evaluations' worth of arithmetic along one axis, where the matrix is banded,
_STAGE_ON_A_LINE = 30
#: or with more.
_STAGE_IN_SPACE = 150
#: State-sized vectors: seven of the longest tableau, a base, two linearisations, and the chord method's three.
_VECTORS = 13
#: Slower growth, in powers of e in a step, is not looked for.
_SLOW_GROWTH = 0.25


class Tableau:
    """A scheme whose first stage is explicit, whose others share one weight, and whose last stage is the result.

    Bases, guesses and the error are combinations of the rows (h·f(q), q, x₁, x₂, …), and of no later value of f:
    that would multiply a solve's error by the stiffness.
    """

    def __init__(
        self, weight: float, below: Sequence[Sequence[float]], embedded: Sequence[float], caution: float = 1
    ) -> None:
        """`below` holds Butcher's matrix left of the diagonal, and `embedded` the weights of another order.

        The error is taken to be `caution` times the distance between the two results.
        """
        self.weight = weight
        self.implicit_stages = len(below)
        self.times = [0.0, *(math.fsum([*row, weight]) for row in below)]
        unit = np.eye(len(embedded) + 1)
        slopes = [unit[0]]
        self.bases = []
        self.guesses = []
        for stage, row in enumerate(below, 1):
            base = unit[1] + sum(share * slope for share, slope in zip(row, slopes, strict=True))
            slopes.append((unit[stage + 1] - base) / weight)
            self.bases.append(base[: stage + 1])
            self.guesses.append(self._extrapolation(stage))
        other = unit[1] + sum(share * slope for share, slope in zip(embedded, slopes, strict=True))
        self.error = caution * (unit[-1] - other)
        #: The weights of (q, x₁, x₂, …) in the slopes at the two ends of an `Interpolant`.
        self.slopes = self._slope_weights(below)

    def _slope_weights(self, below: Sequence[Sequence[float]]) -> Array:
        """The smallest that are of third order, where there are enough stages, and else of second.

        The stages have second order. So besides the powers of their times there is one condition, on Butcher's A c².
        """
        times = np.array(self.times)
        butcher = [np.dot([*row, self.weight], times[: len(row) + 1] ** 2) for row in below]
        terms = np.array([times**0, times, times**2, times**3, 3 * np.array([0.0, *butcher])])[: len(times)]
        derivatives = np.array([[0, 1, 0, 0, 0], [0, 1, 2, 3, 3]])[:, : len(times)]
        weights: Array = derivatives @ np.linalg.pinv(terms).T
        return weights

    def _extrapolation(self, stage: int) -> Array:
        times = self.times
        weights = np.zeros(stage + 1)
        near = sorted(range(stage), key=lambda other: abs(times[other] - times[stage]))[:_GUESS_POINTS]
        for own in near:
            others = (times[other] for other in near if other != own)
            weights[own + 1] = math.prod((times[stage] - other) / (times[own] - other) for other in others)
        return weights

    def growth(self, z: Array) -> Array:
        """The stability function."""
        rows = [z, np.ones_like(z)]
        for base in self.bases:
            rows.append(sum(share * row for share, row in zip(base, rows, strict=True)) / (1 - self.weight * z))
        return rows[-1]


def guessed_stage_cost(model: Model) -> float:
    return _STAGE_CALLS * CALL + (_STAGE_ON_A_LINE if model.axes == 1 else _STAGE_IN_SPACE) * ROW * model.rows.count


class DirkSolver:
    """Between steps it keeps only its matrix. It takes no memory before its first step. All methods are collective."""

    def __init__(self, model: Model) -> None:
        self._model = Magnified(model)
        self._rows = np.zeros((0, 0))
        self._memory = SolverMemory(model)
        self._has_room: bool | None = None
        self.reset()

    def reset(self) -> None:
        #: What a stage has lately cost, by its counted iterations; None before the first.
        self._counted_cost: float | None = None
        #: Of the matrix, if that may serve again.
        self._linearisation: Linearisation | None = None
        self._updates_left = 0
        self._model.restore({})
        #: In powers of e, what a mode should have grown by in the last step; 0 if none was found that does.
        self.growth = 0.0
        #: The chord method's contraction in the last step, if that had a new matrix; else 0.
        self.fresh_contraction = 0.0

    def has_room(self, state: Array, t: float) -> bool:
        """Whether memory can hold it. Ask before the first step."""
        if self._has_room is None:
            self._has_room = self._memory.for_implicit_steps(state, t, _VECTORS)
        return self._has_room

    @cached_property
    def _solver(self) -> ChordSolver:
        return ChordSolver(self._model)

    @property
    def _has_solver(self) -> bool:
        return "_solver" in vars(self)

    @cached_property
    def _base(self) -> Array:
        return self._model.vector()

    @property
    def stage_cost(self) -> float:
        return self._counted_cost or guessed_stage_cost(self._model)

    def _solve_stages(self, tableau: Tableau, t: float, h: float, size: float) -> bool:
        rows = self._rows
        self._solver.contraction = 0.0
        for row, (base, guess) in enumerate(zip(tableau.bases, tableau.guesses, strict=True), 2):
            np.matmul(base, rows[:row], out=self._base)
            np.matmul(guess[1:], rows[1:row], out=rows[row])
            stage = Stage(self._base, tableau.weight * h, t + tableau.times[row - 1] * h)
            if self._solver.solve(stage, rows[row], size) <= 0:
                return False
        return True

    def step(
        self,
        tableau: Tableau,
        state: Array,
        t: float,
        h: float,
        allowance: Allowance,
        most_cost: float = math.inf,
    ) -> tuple[Array, Array]:
        """The new state and its error, valid until the next call. Raises StepError if a stage fails.

        Stages also fail once their linear algebra has cost `most_cost`.
        """
        model = self._model
        solver = self._solver
        if model.follow(state, t, h):
            self._linearisation = None
            self._updates_left = 0
        sizes = None if allowance.sizes is None else allowance.sizes * model.factors
        solver.allowance = allowance._replace(sizes=sizes, round_off=allowance.round_off * model.factors)
        solver.linear.work = 0.0
        solver.linear.most_work = most_cost / model.rows.count
        evaluations = model.evaluations
        try:
            return self._step(tableau, state, t, h)
        finally:
            iteration = evaluation_cost(model) + CALLS_AN_ITERATION * CALL + ROW * model.rows.count
            cost = (model.evaluations - evaluations) * iteration + solver.linear.work * model.rows.count
            cost /= tableau.implicit_stages
            self._counted_cost = ((self._counted_cost or cost) + cost) / 2

    def _step(self, tableau: Tableau, state: Array, t: float, h: float) -> tuple[Array, Array]:
        model = self._model
        count = len(tableau.error)
        if len(self._rows) < count:
            self._rows = aligned_zeros(count, model.rows.size)
        self._rows[1] = state
        model.magnify(state := self._rows[1])
        model.combine_rhs(state, t, self._rows[0], h)
        size = model.rows.norm(state)
        weight = tableau.weight * h
        may_serve = (
            self._linearisation is not None and 1 / _OTHER_STEPS < weight / self._linearisation.weight < _OTHER_STEPS
        )
        solved = may_serve and self._solve_stages(tableau, t, h, size)
        self.fresh_contraction = 0.0
        if not solved:
            self._linearisation = Linearisation(state.copy(), weight, t)
            is_update = self._updates_left > 0
            self._solver.linearise(self._linearisation, is_near_last=is_update)
            solved = self._solve_stages(tableau, t, h, size)
            self._updates_left = self._updates_left - 1 if is_update else _UPDATES
            if not solved:
                self._updates_left = 0
            self.fresh_contraction = self._solver.contraction
        if not solved or self._solver.contraction > _GOOD_CONTRACTION:
            self._linearisation = None
        new = self._rows[count - 1]
        if not (solved and math.isfinite(model.rows.total(model.combine_rhs(new, t + h, self._base, 0.0)))):
            raise StepError("an implicit stage has failed")
        # The embedded scheme does not damp stiff modes, so the matrix has to.
        np.matmul(tableau.error, self._rows[:count], out=self._base)
        np.copyto(error := self._rows[0], self._solver.damped(self._base))
        self.growth = h * self._solver.growth_rate(self._base, error, size, _SLOW_GROWTH / h)
        model.shrink(*self._rows[:count])
        return new, error

    def damp(self, change: Array) -> Array:
        """By the matrix of the last step. It is valid until the next call."""
        self._model.magnify(change)
        self._model.shrink(damped := self._solver.damped(change))
        return damped

    def combine(self, weights: Array, *out: Array) -> None:
        """Write combinations of the last step's (q, x₁, x₂, …), one for each row of weights."""
        for own, vector in zip(weights, out, strict=True):
            np.matmul(own, self._rows[1 : 1 + len(own)], out=vector)

    def checkpoint(self) -> Checkpoint:
        saved = Checkpoint().with_(stage_cost=self._counted_cost, preconditioner=None, **self._model.saved())
        saved = saved.with_(updates_left=self._updates_left)
        if self._has_solver:
            saved |= self._solver.linear.checkpoint()
        return saved | self._linearisation.checkpoint("linearisation") if self._linearisation else saved

    def restore(self, saved: Checkpoint) -> None:
        self.reset()
        self._counted_cost = saved.small["stage_cost"]
        self._model.restore(saved.small)
        linearisation = Linearisation.restored(saved, "linearisation")
        if (held := linearisation or Linearisation.restored(saved, "hierarchy")) and not self.has_room(
            held.state, held.t
        ):
            return
        self._updates_left = saved.small["updates_left"]
        if linearisation or self._updates_left or saved.small["preconditioner"]:
            self._solver.restore(saved)
        self._linearisation = linearisation

    def close(self) -> None:
        if self._has_solver:
            self._solver.close()
        self._memory.release()
