"""Linear solves with a stage's matrix, by the method that suits it. A user's choice among PETSc's is kept."""

import math
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.checkpoint import Checkpoint
from ...core.petsc import PETSc
from ...linalg.banded import BandedMatrix
from ...model.base import Bands, Model
from ..costs import row_cost
from .memory import SHORT_SOLVE, SolverMemory
from .newton import LINEAR_TOLERANCE, MOST_LINEAR_ITERATIONS, Preconditioner, entries_a_row, is_given, stage_matrix
from .snes import Linearisation

#: Nanoseconds for an entry of a banded matrix: to make and factor it,
_BANDS_MADE = 6
#: and in a solve.
_BANDS_USED = 0.4
#: Likewise for PETSc's matrices.
_MADE = 30
_USED = 1.2
#: And for a row of the Krylov vectors.
_KRYLOV = 12
#: The most unknowns at the ends of all ranks' bands. Every rank solves for them all.
_MOST_ENDS = 400
#: A multigrid hierarchy costs so many of its cycles,
_SET_UP = 6
#: and serves later matrices whose weight is within this factor of its own.
_OTHER_WEIGHTS = 2.0
#: A cycle is trusted if its result is within this factor of the solution's size.
_FAITHFUL = 2.0


class BandSolver:
    """Direct, for cells on a line. It has the members of `KrylovSolver`."""

    left_over = 0.0
    most_work = math.inf

    def __init__(self, model: Model, bands: Bands) -> None:
        rows = model.rows
        self._bands = bands
        self.work = 0.0
        self._matrix = BandedMatrix(model.comm, rows.size // rows.variables, rows.variables, bands.width, bands.is_ring)
        self._entries = (2 * bands.width + 1) * rows.variables
        self._keeps_bands = row_cost(model) > 2 * _BANDS_MADE  # else the copy costs what it saves
        #: Where all bands were last differenced, and their copy.
        self._whole: tuple[Linearisation, Array] | None = None

    def renew(self, linearisation: Linearisation) -> None:
        bands = self._matrix.bands
        self._bands.fill(bands, *linearisation)
        if self._keeps_bands:
            self._whole = linearisation, bands.copy()
        self._factor()

    def update(self, linearisation: Linearisation) -> None:
        """Like `renew`, near the last state. Reactions within a cell change far sooner than the transport between."""
        if self._whole is None:
            return self.renew(linearisation)
        then, bands = self._whole
        np.multiply(bands, linearisation.weight / then.weight, out=self._matrix.bands)
        self._bands.fill_middle(self._matrix.bands, *linearisation)
        self._factor()

    def _factor(self) -> None:
        self._matrix.factor()
        self.work += self._entries * (_BANDS_MADE + self._matrix.has_ends * self._entries * _BANDS_USED)

    def solve(self, right: Any, out: Any, enough: float = 0.0) -> Array:
        values: Array = out.array_w
        self._matrix.solve(right.array_w, values)
        self.work += self._entries * _BANDS_USED * (1 + self._matrix.has_ends)
        return values

    solve_roughly = solve

    def checkpoint(self) -> Checkpoint:
        return self._whole[0].checkpoint("whole") if self._whole else Checkpoint()

    def restore(self, saved: Checkpoint) -> None:
        self._whole = None
        if whole := Linearisation.restored(saved, "whole"):
            self.renew(whole)
        if (linearisation := Linearisation.restored(saved, "linearisation")) and not (
            whole and whole[1:] == linearisation[1:]
        ):
            self.update(linearisation)

    def close(self) -> None:
        pass


class KrylovSolver:
    """GMRES with a `Preconditioner`. All methods are collective.

    A V-cycle turns a residual into about the error that it stands for, which is smaller by the stiffness. So multigrid
    is applied from the left. Incomplete factors can be unstable, and would then make any residual look small.
    """

    def __init__(self, model: Model, snes: Any, may_factor: bool) -> None:
        self._jacobian = stage_matrix(model)
        self._memory = SolverMemory(model)
        self._snes = snes
        self._ksp = ksp = snes.getKSP()
        self._use_matrix()
        ksp.setTolerances(rtol=LINEAR_TOLERANCE, max_it=MOST_LINEAR_ITERATIONS)
        self._sets_side = not is_given(model, "ksp_type", "ksp_pc_side")
        if self._sets_side:
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setFromOptions()
        ksp.setConvergenceHistory(1, reset=True)
        self._preconditioner = Preconditioner(model, ksp, may_factor)
        _, self._least_residual, _, self._most_iterations = ksp.getTolerances()
        #: The modelled cost since this was set to 0, in about nanoseconds a row, and that at which solves fail.
        self.work = 0.0
        self.most_work = math.inf
        #: About the error of the last solve, or a bound on it.
        self.left_over = 0.0
        #: Of the matrix; and with multigrid, of the one that the hierarchy was built from.
        self._linearisation: Linearisation
        self._hierarchy: Linearisation | None = None
        #: Whether a solve with this matrix has shown that one cycle gives about the size of the solution.
        self._is_trusted = False

    def _use_matrix(self) -> None:
        matrix = self._jacobian.matrix
        self._snes.setJacobian(lambda *_: None, matrix, matrix)
        self._ksp.setOperators(matrix)

    def renew(self, linearisation: Linearisation) -> None:
        before = self._jacobian.matrix
        self._linearisation = linearisation
        self._jacobian.renew(*linearisation)
        self._use_matrix()
        self._entries = entries_a_row(self._jacobian.matrix)
        self.work += self._entries * _MADE
        self._is_trusted = False
        is_near = (
            self._hierarchy and 1 / _OTHER_WEIGHTS < linearisation.weight / self._hierarchy.weight < _OTHER_WEIGHTS
        )
        if is_near and self._jacobian.matrix is before:
            self._ksp.getPC().setReusePreconditioner(True)
        else:
            self._renew_preconditioner()

    def _renew_preconditioner(self) -> None:
        ksp = self._ksp
        ksp.getPC().setReusePreconditioner(False)
        self._preconditioner.renew(self._jacobian.matrix)
        self._memory.release()
        if self._preconditioner.iteration_limit > SHORT_SOLVE and not self._memory.for_long_solves():
            ksp.setGMRESRestart(SHORT_SOLVE)
        is_multigrid = self._preconditioner.is_multigrid
        self._hierarchy = self._linearisation if is_multigrid else None
        self._is_trusted = False
        self.work += _SET_UP * self._iteration_cost * is_multigrid
        if self._sets_side:
            ksp.setPCSide(PETSc.PC.Side.LEFT if is_multigrid else PETSc.PC.Side.RIGHT)
            ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED if is_multigrid else PETSc.KSP.NormType.UNPRECONDITIONED)

    @property
    def _iteration_cost(self) -> float:
        return (
            self._entries * _USED + _KRYLOV * (self._ksp.getType() != "preonly")
        ) * self._preconditioner.relative_cost

    def _iterate(self, right: Any, out: Any, enough: float) -> bool:
        """Whether it has converged."""
        ksp = self._ksp
        preconditioner = self._preconditioner
        if (affordable := (self.most_work - self.work) / self._iteration_cost) < 1:
            return False
        most = int(min(self._most_iterations, preconditioner.iteration_limit, affordable))
        bounds_error = self._is_trusted or (self._sets_side and not self._hierarchy)
        ksp.setTolerances(atol=max(self._least_residual, enough * bounds_error), max_it=most)
        with preconditioner.options():
            ksp.solve(right, out)
        self.work += (ksp.getIterationNumber() + 1) * self._iteration_cost
        self.left_over = float(ksp.getResidualNorm())
        has_converged = bool(ksp.getConvergedReason() > 0)
        if has_converged and self._hierarchy and self._sets_side and not self._is_trusted and ksp.getIterationNumber():
            shortfall = float(out.norm() / ksp.getConvergenceHistory()[0])
            self._is_trusted = 1 / _FAITHFUL < shortfall < _FAITHFUL
            self.left_over *= max(shortfall, 1.0)
        return has_converged

    def _try_another_way(self) -> bool:
        """After a solve that has failed: a hierarchy of this very matrix, or else the other preconditioner."""
        if not (math.isfinite(self.left_over) or self._hierarchy) or 2 * self.work >= self.most_work:
            return False
        if self._hierarchy is None or self._hierarchy[1:] == self._linearisation[1:]:
            if not self._preconditioner.has_successor:
                return False
            self._preconditioner.hand_over()
        self._renew_preconditioner()
        return True

    def solve(self, right: Any, out: Any, enough: float) -> Array:
        """The values of `out`, which are NaN if the solve fails. They may err by `enough`."""
        may_succeed = math.isfinite(right.norm())
        while may_succeed and not self._iterate(right, out, enough):
            may_succeed = self._try_another_way()
        values: Array = out.array_w
        if not may_succeed:
            values[:] = np.nan
        return values

    def solve_roughly(self, right: Any, out: Any) -> Array:
        """For a result of which only the size matters."""
        if not self._is_trusted:
            return self.solve(right, out, 0.0)
        self._ksp.getPC().apply(right, out)
        self.work += self._iteration_cost
        values: Array = out.array_w
        return values

    def update(self, linearisation: Linearisation) -> None:
        self.renew(linearisation)

    def checkpoint(self) -> Checkpoint:
        saved = Checkpoint().with_(trusted=self._is_trusted, **self._preconditioner.saved())
        return saved | self._hierarchy.checkpoint("hierarchy") if self._hierarchy else saved

    def restore(self, saved: Checkpoint) -> None:
        self._preconditioner.restore(saved.small)
        self._hierarchy = None
        if hierarchy := Linearisation.restored(saved, "hierarchy"):
            self.renew(hierarchy)
            with self._preconditioner.options():
                self._ksp.setUp()
        if linearisation := Linearisation.restored(saved, "linearisation"):
            self.renew(linearisation)
        self._is_trusted = bool(self._hierarchy and saved.small.get("trusted"))

    def close(self) -> None:
        self._jacobian.close()
        self._preconditioner.close()
        self._memory.release()


def linear_solver(model: Model, snes: Any, may_factor: bool) -> BandSolver | KrylovSolver:
    bands = None if is_given(model, "pc_type", "ksp_type", "snes_type") else model.stage_bands()
    if bands and (model.comm.size == 1 or 2 * bands.width * model.rows.variables * model.comm.size <= _MOST_ENDS):
        return BandSolver(model, bands)
    return KrylovSolver(model, snes, may_factor)
