"""Linear solves with a stage's matrix, by the method that suits it. A user's choice among PETSc's is kept."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.petsc import PETSc, default_options
from ...linalg.banded import BandedMatrix
from ...model.base import Bands, Model
from .memory import SolverMemory
from .newton import LINEAR_TOLERANCE, MOST_LINEAR_ITERATIONS, stage_matrix

#: Above so many iterations with incomplete factors, multigrid is tried.
_MANY_ITERATIONS = 24
#: One of its iterations costs as much as so many of those.
_DEARER = 4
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
#: A negative threshold keeps the graph symmetric, and this smoother needs no estimate of the spectrum.
_MULTIGRID = {
    **{"pc_gamg_threshold": -1, "mg_levels_ksp_type": "richardson"},
    **{"mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1},
}
#: The values of `choice`, which checkpoints hold.
_OPEN = "open"
_MULTI = "multigrid"
_SETTLED = "settled"


def _is_given(model: Model, *options: str) -> bool:
    return any(PETSc.Options().hasName(model.options_prefix + name) for name in options)


class BandSolver:
    """Direct, for cells on a line. It has the members of `KrylovSolver`."""

    choice = _SETTLED
    left_over = 0.0
    most_work = math.inf

    def __init__(self, model: Model, bands: Bands) -> None:
        rows = model.rows
        self._bands = bands
        self.work = 0.0
        self._matrix = BandedMatrix(model.comm, rows.size // rows.variables, rows.variables, bands.width, bands.is_ring)
        self._entries = (2 * bands.width + 1) * rows.variables

    def renew(self, x: Array, weight: float, t: float) -> None:
        self._bands.fill(self._matrix.bands, x, weight, t)
        self._matrix.factor()
        self.work += self._entries * (_BANDS_MADE + self._matrix.has_ends * self._entries * _BANDS_USED)

    def solve(self, right: Any, out: Any) -> Array:
        values: Array = out.array_w
        self._matrix.solve(right.array_w, values)
        self.work += self._entries * _BANDS_USED * (1 + self._matrix.has_ends)
        return values

    def close(self) -> None:
        pass


class KrylovSolver:
    """GMRES with incomplete factors, or with multigrid where those prove slow. All methods are collective."""

    def __init__(self, model: Model, snes: Any) -> None:
        self._jacobian = stage_matrix(model)
        self._memory = SolverMemory(model)
        self._prefix = model.options_prefix
        self._snes = snes
        self._ksp = ksp = snes.getKSP()
        self._use_matrix()
        ksp.setTolerances(rtol=LINEAR_TOLERANCE, max_it=MOST_LINEAR_ITERATIONS)
        if not _is_given(model, "ksp_type"):
            # Incomplete factors can be unstable. From the left they would then make any residual look small.
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setFromOptions()
        self._pc = ksp.getPC()
        self._plain = self._pc.getType()
        self._may_choose = model.axes > 1 and not _is_given(model, "pc_type")
        self.choice = _OPEN
        #: The modelled cost since this was set to 0, in about nanoseconds a row, and that at which solves fail.
        self.work = 0.0
        self.most_work = math.inf
        self._most_iterations = ksp.getTolerances()[3]

    @property
    def left_over(self) -> float:
        """The norm of the last solve's residual."""
        return float(self._ksp.getResidualNorm())

    def _use_matrix(self) -> None:
        matrix = self._jacobian.matrix
        self._snes.setJacobian(lambda *_: None, matrix, matrix)
        self._ksp.setOperators(matrix)

    @property
    def _dearness(self) -> float:
        return _DEARER if self.choice == _MULTI else 1

    def _options(self) -> AbstractContextManager[None]:
        if self.choice != _MULTI:
            return nullcontext()
        return default_options({self._prefix + name: value for name, value in _MULTIGRID.items()})

    def renew(self, x: Array, weight: float, t: float) -> None:
        """Take the matrix of a stage with this weight, at the state x."""
        self._jacobian.renew(x, weight, t)
        self._use_matrix()
        matrix = self._jacobian.matrix
        #: In a row, on average.
        self._entries = float(matrix.getInfo()["nz_used"] / matrix.getSize()[0])
        self._note_new_matrix()

    def _note_new_matrix(self) -> None:
        """Multigrid starts afresh, so that a restart gets the same hierarchy."""
        self._memory.release()
        if self.choice == _MULTI and not self._memory.for_multigrid(self._entries):
            self.choice = _SETTLED
        self.work += self._entries * _MADE * self._dearness
        if self._may_choose and self.choice != _OPEN:
            self._pc.setType("none")
            self._pc.setType("gamg" if self.choice == _MULTI else self._plain)
            with self._options():
                self._pc.setFromOptions()

    def _iterate(self, right: Any, out: Any) -> int:
        """Returns the iterations; one more than the most if it fails."""
        each = (self._entries * _USED + _KRYLOV * (self._ksp.getType() != "preonly")) * self._dearness
        if (affordable := (self.most_work - self.work) / each) < 1:
            return MOST_LINEAR_ITERATIONS + 1
        self._ksp.setTolerances(max_it=int(min(self._most_iterations, affordable)))
        with self._options():  # the levels read theirs at the first solve
            self._ksp.solve(right, out)
        self.work += max(self._ksp.getIterationNumber(), 1) * each
        return self._ksp.getIterationNumber() if self._ksp.getConvergedReason() > 0 else MOST_LINEAR_ITERATIONS + 1

    def _switch(self, choice: str) -> None:
        self.choice = choice
        self._note_new_matrix()

    def solve(self, right: Any, out: Any) -> Array:
        """The values of `out`, which are NaN if the solve fails."""
        iterations = self._iterate(right, out)
        has_numbers = self._ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        may_switch = self._may_choose and self.choice == _OPEN and 2 * self.work < self.most_work
        if may_switch and has_numbers and iterations > _MANY_ITERATIONS:
            self._switch(_MULTI)
            plain = iterations
            iterations = self._iterate(right, out)
            if _DEARER * iterations > plain:
                self._switch(_SETTLED)
                iterations = self._iterate(right, out)
        values: Array = out.array_w
        if iterations > MOST_LINEAR_ITERATIONS:
            values[:] = np.nan
        return values

    def close(self) -> None:
        self._jacobian.close()
        self._memory.release()


def linear_solver(model: Model, snes: Any) -> BandSolver | KrylovSolver:
    bands = None if _is_given(model, "pc_type", "ksp_type", "snes_type") else model.stage_bands()
    if bands and (model.comm.size == 1 or 2 * bands.width * model.rows.variables * model.comm.size <= _MOST_ENDS):
        return BandSolver(model, bands)
    return KrylovSolver(model, snes)
