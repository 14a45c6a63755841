"""Newton–Krylov for one implicit stage, and the stage's Jacobian as a matrix."""

from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.petsc import PETSc, default_options, own_exceptions
from ...model.base import Model, StageMatrix
from .preconditioner import MOST_LINEAR_ITERATIONS, Preconditioner, entries_a_row
from .snes import Anchor, Stage, StageSolver

#: Of a Newton step's linear solve. Three such steps reach the default tolerance, and tighter ones are no fewer.
LINEAR_TOLERANCE = 1e-3
#: Of a row of the residual, over its diagonal entry: a few last bits of a state of about 1.
_ROUND_OFF = 2e-15


class _ColouredByPetsc(StageMatrix):
    """In the matrix of the model's DM."""

    def __init__(self, model: Model) -> None:
        self._helper = StageSolver(model, 1.0, "jacobian_")
        snes = self._helper.snes
        self.matrix = self._helper.dm.createMat()
        snes.setJacobian(None, self.matrix, self.matrix)
        snes.setUseFD(True)
        snes.setSolution(self._helper.unknown)
        snes.setUp()

    def renew(self, state: Array, weight: float, t: float) -> None:
        helper = self._helper
        helper.stage = Stage(state, weight, t)
        helper.unknown.array_w[:] = state
        # Where the DM has no colouring, PETSc's default one would gather the whole pattern on every rank.
        options = {f"{helper.snes.getOptionsPrefix()}mat_fd_type": "ds", "mat_coloring_type": "greedy"}
        with own_exceptions(), default_options(options):
            helper.snes.computeFunction(helper.unknown, helper.residual)
            helper.snes.computeJacobian(helper.unknown, self.matrix, self.matrix)

    def close(self) -> None:
        self.matrix.destroy()
        self._helper.close()


def stage_matrix(model: Model) -> StageMatrix:
    return model.stage_matrix() or _ColouredByPetsc(model)


def _assemble_products(_: Any, __: Any, products: Any, ___: Any) -> None:
    products.assemble()


class NewtonSolver(StageSolver):
    """Newton–Krylov with a line search and matrix-free products.

    If `preconditioned`, the preconditioner comes from `jacobian`, which only `linearise` renews.
    """

    def __init__(self, model: Model, tolerance: float, preconditioned: bool) -> None:
        super().__init__(model, tolerance)
        ksp = self.snes.getKSP()
        ksp.setTolerances(rtol=LINEAR_TOLERANCE, max_it=MOST_LINEAR_ITERATIONS)
        self.jacobian = stage_matrix(model) if preconditioned else None
        if self.jacobian:
            self.snes.setJacobian(_assemble_products, self.jacobian.matrix, self.jacobian.matrix)
        self.snes.setUseMF(True)
        # Before 3.24, PETSc's line search cuts every move to a length of 1e8, whatever the size of the state.
        with default_options(
            {f"{model.options_prefix}snes_linesearch_maxstep": 1e300} if PETSc.Sys.getVersion() < (3, 24) else {}
        ):
            self.snes.setFromOptions()
        self.owned.insert(0, ksp)
        self.preconditioner = Preconditioner(model, ksp)

    def linearise(self, anchor: Anchor) -> None:
        if self.jacobian:
            self.jacobian.renew(*anchor)
            self._weigh_rows(self.jacobian.matrix)
            self.snes.setJacobian(_assemble_products, None, self.jacobian.matrix)
            self.preconditioner.renew(entries_a_row(self.jacobian.matrix))

    def _weigh_rows(self, matrix: Any) -> None:
        """Scale down each equation whose round-off would be above the tolerance, as that of a penalty is."""
        weights = matrix.getDiagonal()
        round_off = _ROUND_OFF * np.abs(weights.array_r)
        weights.array_w[:] = self.tolerance / np.maximum(round_off, self.tolerance)
        self.row_weights = None
        if weights.min()[1] < 1:
            matrix.diagonalScale(weights)
            self.row_weights = weights.array_r.copy()
        weights.destroy()

    def solve(self, stage: Stage, x: Array, size: float) -> int:
        """A preconditioner that has needed more than its patience hands over for the next solve."""
        preconditioner = self.preconditioner
        with preconditioner.options():
            reason = super().solve(stage, x, size)
        iterations = self.snes.getLinearSolveIterations() / max(self.snes.getIterationNumber(), 1)
        is_slow = iterations > preconditioner.patience or reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
        if self.jacobian and is_slow and preconditioner.has_successor:
            preconditioner.hand_over()
            preconditioner.renew(entries_a_row(self.jacobian.matrix))
        return reason

    def close(self) -> None:
        super().close()
        self.preconditioner.close()
        if self.jacobian:
            self.jacobian.close()
