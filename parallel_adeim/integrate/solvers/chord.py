"""The chord method: Newton's method with one matrix for all stages of a step, and for later steps that it suits.

An iteration costs one evaluation of f and one linear solve. It ends on the size of its updates, since the residual
of a stiff stage overstates the error by the stiffness.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import TINY, Array
from ...core.checkpoint import Checkpoint
from ...core.petsc import PETSc
from ...core.settings import SolverSettings
from ...model.base import Model
from ..measure import LAST_BITS, ROUND_OFF_MARGIN, distances, norms, products
from .linear import linear_solver
from .snes import Linearisation, Stage, StageSolver

#: A stage that needs more iterations is better tried with a shorter step.
_MOST_ITERATIONS = 12
#: So is one whose updates shrink more slowly than this.
_SLOWEST_CONTRACTION = 0.8
#: A stage's first update is taken to shrink as the step's earlier ones did, but at best by this factor.
_BEST_CONTRACTION = 0.02
#: An update below this share of what the solution may err is the last, since round-off may keep it from shrinking.
_NEGLIGIBLE = 0.03
#: The share of that which a linear solve may leave.
_UNSOLVED = 0.5
#: Where the variables have no sizes, each is found to this share of its own norm,
_OF_VARIABLE = 1e-3
#: plus this share of the state's.
_TRACE = 1e-11
#: No such state is found more precisely.
_FINEST = 1e-13
#: The least size of a state, of which these shares are still numbers.
_ABOVE_ZERO = 1e-150
#: A direction counts as a mode if the matrix turns it by an angle whose cosine is above this.
_PARALLEL = 0.9


class Allowance(NamedTuple):
    """The error that a stage may keep."""

    #: Relative to the `sizes` of the variables, by system, or else to the state's norm.
    share: float
    sizes: Array | None = None
    #: What round-off adds to each variable.
    round_off: Array | float = 0.0
    #: Without sizes, it may also keep this share of its distance from the base.
    of_move: float = 0.0


class _Iteration:
    """The SNES type."""

    def __init__(self, solver: "ChordSolver") -> None:
        self._solver = solver

    def solve(self, snes: Any, _: Any, unknown: Any) -> None:
        solver = self._solver
        x = unknown.array_w
        reasons = PETSc.SNES.ConvergedReason
        reason = reasons.DIVERGED_MAX_IT
        last = math.inf
        for iteration in range(_MOST_ITERATIONS):
            length, excess, unsolved = solver.improve(x)
            snes.monitor(iteration, length)
            rate = max(solver.contraction, _BEST_CONTRACTION) if solver.contraction else 1.0
            if iteration:
                rate = excess / last
                solver.contraction = max(solver.contraction, rate if excess > _NEGLIGIBLE else TINY)
            if unsolved <= 1 and (excess <= _NEGLIGIBLE or excess * rate <= 1 - rate):
                reason = reasons.CONVERGED_SNORM_RELATIVE
                break
            if not excess < _SLOWEST_CONTRACTION * last:
                reason = reasons.DIVERGED_DTOL
                break
            last = excess + unsolved
        snes.setIterationNumber(iteration + 1)
        snes.setConvergedReason(reason)


class ChordSolver(StageSolver):
    """All methods are collective."""

    def __init__(self, model: Model, may_factor: bool = False) -> None:
        """If it `may_factor`, a direct solver takes over where the iterations stall."""
        super().__init__(model, SolverSettings.tolerance)
        self._update = self.dm.createGlobalVec()
        self.snes.setType("python")
        self.snes.setPythonContext(_Iteration(self))
        self.linear = linear_solver(model, self.snes, may_factor)
        self.owned = [self.snes.getKSP(), *self.owned, self._update]
        self.snes.setFromOptions()
        self.allowance = Allowance(_FINEST)
        #: The largest ratio of two successive updates since this was set to 0.
        self.contraction = 0.0
        #: That of the matrix.
        self.weight = 0.0

    def linearise(self, linearisation: Linearisation, is_near_last: bool = False) -> None:
        (self.linear.update if is_near_last else self.linear.renew)(linearisation)
        self.weight = linearisation.weight

    def restore(self, saved: Checkpoint) -> None:
        self.linear.restore(saved)
        if linearisation := Linearisation.restored(saved, "linearisation"):
            self.weight = linearisation.weight

    def solve(self, stage: Stage, x: Array, size: float) -> int:
        self._norms = norms(self.model, x)
        return super().solve(stage, x, size)

    def damped(self, vector: Array, is_rough: bool = True) -> Array:
        """About (I − weight·∂f/∂q)⁻¹ times a vector; NaN on failure. It is valid until the next call."""
        with self.residual as residual:  # leaving tells PETSc that a norm it has kept is out of date
            np.copyto(residual, vector)
            self.model.apply_mass(residual)
        if is_rough:
            return self.linear.solve_roughly(self.residual, self._update)
        return self.linear.solve(self.residual, self._update, 0.0)

    def growth_rate(self, vector: Array, damped: Array, size: float, least_rate: float) -> float:
        """The rate σ of a growing mode that makes up a vector, near a state of norm `size`; 0 if there is none.

        The matrix has the eigenvalue 1 − weight·σ for it. The vector and its `damped` one hint at that for free. One
        more solve, on a vector that is now free of stiff modes, tells whether the hint is a mode.
        """
        if not self.model.rows.norm(damped) > _FINEST * size:
            return 0.0
        weights = 1.0 if self.allowance.sizes is None else 1 / self._allowed(damped)[1]

        def product(first: Array, second: Array) -> float:
            return float((products(self.model, first, second) * weights * weights).sum())

        square = product(damped, damped)
        if not square > 0 or 1 - product(vector, damped) / square <= least_rate * self.weight:
            return 0.0
        again = self.damped(damped)
        overlap = product(again, damped)
        if not overlap * overlap > _PARALLEL**2 * square * (own := product(again, again)):
            return 0.0
        return max((1 - overlap / own) / self.weight, 0.0)

    def _round_off(self) -> Array:
        """What an update may be by round-off alone."""
        round_off: Array = np.maximum(self.allowance.round_off, LAST_BITS * self._norms + _ABOVE_ZERO)
        return ROUND_OFF_MARGIN / 2 * round_off

    def _allowed(self, x: Array) -> tuple[float, Array]:
        """The error that the solution may keep, and that each variable may."""
        share, sizes, _, of_move = self.allowance
        if sizes is not None:
            of_variables = np.maximum(share * np.where(sizes > 0, sizes, self._norms), self._round_off())
            return math.sqrt(np.vdot(of_variables, of_variables)), of_variables
        size = max(math.hypot(*self._norms.ravel()), _ABOVE_ZERO)
        rough = of_move and of_move * self.model.rows.norm(x - self.stage.base)
        return max(size * max(share, _FINEST), rough), max(_OF_VARIABLE, of_move) * self._norms + _TRACE * size

    def improve(self, x: Array) -> tuple[float, float, float]:
        """One iteration, in place. Returns the update's norm; and over what the solution may err, its size and
        that of the linear solve's residual.
        """
        stage = self.stage
        share = 2 / (1 + stage.weight / self.weight)  # for another weight, between what stiff and slow modes need
        with self.residual as residual:
            if not math.isfinite(self.model.stage_residual(x, stage.t, residual, stage.weight, stage.base, -share)):
                residual[:1] = np.nan
        allowed, of_variables = self._allowed(x)
        enough = _UNSOLVED * min(allowed, of_variables.min())
        x += (update := self.linear.solve(self.residual, self._update, enough))
        moved, self._norms = distances(self.model, (update, None), (x, None))
        if self.allowance.sizes is not None:
            moved = np.maximum(moved - self._round_off(), 0.0)
        length = math.sqrt(np.vdot(moved, moved))
        allowed, of_variables = self._allowed(x)
        return length, max(length / allowed, (moved / of_variables).max()), self.linear.left_over / allowed

    def close(self) -> None:
        super().close()
        self.linear.close()
