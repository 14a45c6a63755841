"""Newton–Krylov for one implicit stage, with the stage's matrix and its preconditioner.

The preconditioner is incomplete factors or algebraic multigrid. If the one in use needs more than `iteration_limit`
iterations for a solve, the other takes over. Once both have failed, the limit grows. So no choice is for good, and all
wrong ones together cost little more than the last.
Where both stall, as on systems that are not diffusive, complete factors may take over.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.petsc import PETSc, default_options, own_exceptions, use_direct_solver
from ...model.base import Model, StageMatrix
from .memory import SolverMemory
from .snes import Linearisation, Stage, StageSolver

#: A linear solve that needs more iterations is better tried with a shorter step.
MOST_LINEAR_ITERATIONS = 300
#: A V-cycle costs as much as so many iterations with incomplete factors. The limit grows by as much.
_DEARER = 4
#: Twice what multigrid needs for diffusion.
_FIRST_ITERATION_LIMIT = 8
#: Iterations have stalled once neither preconditioner has done with so many.
_STALLED = _FIRST_ITERATION_LIMIT * _DEARER
#: BoomerAMG as hypre's own manual sets it, where PETSc keeps older defaults. One level of aggressive coarsening halves
#: the time in 3-D.
_HYPRE = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
#: The threshold keeps aggregates from crossing a jump, and this smoother needs no estimate of the spectrum.
_GAMG = {
    "pc_gamg_threshold": 0.05,
    "pc_gamg_threshold_scale": 0.5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
#: Of a Newton step's linear solve. Three such steps reach the default tolerance, and tighter ones are no fewer.
LINEAR_TOLERANCE = 1e-3
#: Of a row of the residual, over its diagonal entry: a few last bits of a state of about 1.
_ROUND_OFF = 2e-15


def is_given(model: Model, *options: str) -> bool:
    return any(PETSc.Options().hasName(model.options_prefix + name) for name in options)


def _has_full_diagonal(matrix: Any) -> bool:
    """Multigrid's smoothers divide by it, and after one such error hypre fails for the rest of the process."""
    diagonal = matrix.getDiagonal()
    diagonal.abs()
    least = diagonal.min()[1]
    diagonal.destroy()
    return bool(least > 0)


class Preconditioner:
    """That of a KSP whose options have been read. A user's ``-pc_type`` is kept. All methods are collective."""

    def __init__(self, model: Model, ksp: Any, may_factor: bool = False) -> None:
        self._may_factor = may_factor
        self._is_direct = False
        self._pc = ksp.getPC()
        self._memory = SolverMemory(model)
        self._factors = self._pc.getType()
        self._multigrid, options = ("hypre", _HYPRE) if PETSc.Sys.hasExternalPackage("hypre") else ("gamg", _GAMG)
        self._options = {model.options_prefix + name: value for name, value in options.items()}
        self._may_change = model.axes > 1 and not is_given(model, "pc_type")
        self.is_multigrid = False
        self._iteration_limit = _FIRST_ITERATION_LIMIT

    @property
    def relative_cost(self) -> int:
        """What an iteration costs, over one with incomplete factors."""
        return _DEARER if self.is_multigrid else 1

    @property
    def has_successor(self) -> bool:
        """Incomplete factors are the last resort."""
        return not self._is_direct and (
            self.is_multigrid or (self._may_change and self._iteration_limit < MOST_LINEAR_ITERATIONS)
        )

    @property
    def iteration_limit(self) -> int:
        return self._iteration_limit if self.has_successor else MOST_LINEAR_ITERATIONS

    def hand_over(self) -> None:
        """Call `renew` next."""
        self._iteration_limit = min(self._iteration_limit * self.relative_cost, MOST_LINEAR_ITERATIONS)
        self.is_multigrid = not self.is_multigrid

    def renew(self, matrix: Any) -> None:
        """Forget all earlier matrices, so that a restart gets the same."""
        entries = entries_a_row(matrix)
        self._memory.release()
        if self.is_multigrid and not _has_full_diagonal(matrix):
            self.hand_over()
        if self.is_multigrid and not self._memory.for_multigrid(self._multigrid, entries):
            self.is_multigrid = False
            self._iteration_limit = MOST_LINEAR_ITERATIONS
        if self._may_change:
            self._pc.setType("none")
            has_stalled = self._may_factor and self._iteration_limit > _STALLED
            self._is_direct = has_stalled and self._memory.for_factors(entries) and use_direct_solver(self._pc)
            if self._is_direct:
                self.is_multigrid = False
                return
            self._pc.setType(self._multigrid if self.is_multigrid else self._factors)
            with self.options():
                self._pc.setFromOptions()

    @contextmanager
    def options(self) -> Iterator[None]:
        """Needed around solves too, since GAMG's levels read theirs at the first."""
        with default_options(self._options if self.is_multigrid else {}):
            yield

    def saved(self) -> dict[str, Any]:
        return {
            "preconditioner": "multigrid" if self.is_multigrid else "factors",
            "iteration_limit": self._iteration_limit,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Without entries it begins anew. Call `renew` next."""
        self.is_multigrid = self._may_change and saved.get("preconditioner") == "multigrid"
        self._iteration_limit = saved.get("iteration_limit", _FIRST_ITERATION_LIMIT)
        self._is_direct = False

    def close(self) -> None:
        self._pc.destroy()
        self._memory.release()


def entries_a_row(matrix: Any) -> float:
    """On average. Collective."""
    return float(matrix.getInfo()["nz_used"] / matrix.getSize()[0])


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

    def linearise(self, linearisation: Linearisation) -> None:
        if self.jacobian:
            self.jacobian.renew(*linearisation)
            self._weigh_rows(self.jacobian.matrix)
            self.snes.setJacobian(_assemble_products, None, self.jacobian.matrix)
            self.preconditioner.renew(self.jacobian.matrix)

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
        """A preconditioner that has needed more than its limit hands over for the next solve."""
        preconditioner = self.preconditioner
        with preconditioner.options():
            reason = super().solve(stage, x, size)
        iterations = self.snes.getLinearSolveIterations() / max(self.snes.getIterationNumber(), 1)
        is_slow = (
            iterations > preconditioner.iteration_limit or reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
        )
        if self.jacobian and is_slow and preconditioner.has_successor:
            preconditioner.hand_over()
            preconditioner.renew(self.jacobian.matrix)
        return reason

    def close(self) -> None:
        super().close()
        self.preconditioner.close()
        if self.jacobian:
            self.jacobian.close()
