"""The chord method: Newton's method with one matrix for all stages of a step, and for later steps that it suits.

An iteration costs one evaluation of f and one linear solve. It ends on the size of its updates, since the residual
of a stiff stage overstates the error by the stiffness.
"""

import math
from typing import Any

import numpy as np

from ...core.arrays import TINY, Array
from ...core.petsc import PETSc
from ...core.settings import SolverSettings
from ...model.base import Model
from .linear import linear_solver
from .snes import StageSolver

#: A stage that needs more iterations is better tried with a shorter step.
_MOST_ITERATIONS = 12
#: So is one whose updates shrink more slowly than this.
_SLOWEST_CONTRACTION = 0.8
#: A stage's first update is taken to shrink as the step's earlier ones did, but at best by this factor.
_BEST_CONTRACTION = 0.02
#: An update below this share of what the solution may err is the last, since round-off may keep it from shrinking.
_NEGLIGIBLE = 0.03
#: However small a variable is, it is found to this share of its own norm,
_OF_VARIABLE = 1e-3
#: plus this share of the state's.
_TRACE = 1e-11
#: No state is found more precisely.
_FINEST = 1e-13
#: The least size of a state, of which these shares are still numbers.
_ABOVE_ZERO = 1e-150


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

    def __init__(self, model: Model) -> None:
        super().__init__(model, SolverSettings.tolerance)
        self._update = self.dm.createGlobalVec()
        self.snes.setType("python")
        self.snes.setPythonContext(_Iteration(self))
        self.linear = linear_solver(model, self.snes)
        self.owned = [self.snes.getKSP(), *self.owned, self._update]
        self.snes.setFromOptions()
        #: The relative error that a stage may keep, and a norm that the state counts as having at the least.
        self.precision = _FINEST
        self.least_size = 0.0
        #: The largest ratio of two successive updates since this was set to 0.
        self.contraction = 0.0

    def linearise(self, x: Array, weight: float, t: float) -> None:
        self.linear.renew(x, weight, t)
        self._weight = weight

    def divide(self) -> Array:
        """The matrix's inverse times `residual`, which is lost; NaN if that fails. It is valid until the next call."""
        return self.linear.solve(self.residual, self._update)

    def improve(self, x: Array) -> tuple[float, float, float]:
        """One iteration, in place. Returns the update's norm; and over what the solution may err, its size and
        that of the linear solve's residual.
        """
        stage = self.stage
        residual = self.residual.array_w
        share = 2 / (1 + stage.weight / self._weight)  # for another weight, between what stiff and slow modes need
        if not math.isfinite(
            self.model.combine_rhs(x, stage.t, residual, share * stage.weight, -share, stage.base, share)
        ):
            residual[:1] = np.nan
        x += (update := self.divide())
        moved, sizes = np.sqrt(self.model.rows.squares(update, x)).tolist()
        length = math.hypot(*moved)
        size = max(math.hypot(*sizes), self.least_size, _ABOVE_ZERO)
        by_variable = (part / (_OF_VARIABLE * own + _TRACE * size) for part, own in zip(moved, sizes, strict=True))
        allowed = size * max(self.precision, _FINEST)
        return length, max(length / allowed, *by_variable), self.linear.left_over / allowed

    def close(self) -> None:
        super().close()
        self.linear.close()
