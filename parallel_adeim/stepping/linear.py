"""Linear solves with a stage's matrix, by the method that suits it. A user's `-pc_type` is kept."""

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.petsc import PETSc, default_options
from ..protocol.full_model import FullModel
from .newton import LINEAR_TOLERANCE, MOST_LINEAR_ITERATIONS

#: Above so many iterations with incomplete factors, multigrid is tried. One of its own costs as much as the second.
_MANY_ITERATIONS, _DEARER = 24, 4
#: Nanoseconds for an entry of the matrix: to make and factor it along one axis and along more, and in an iteration.
#: The last is for a row of the Krylov vectors.
_BANDED, _FACTORS, _ENTRY, _KRYLOV = 12, 30, 1.2, 12
#: A negative threshold keeps the graph symmetric, and this smoother needs no estimate of the spectrum.
_MULTIGRID = {
    **{"pc_gamg_threshold": -1, "mg_levels_ksp_type": "richardson"},
    **{"mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1},
}
#: The values of `LinearSolver.choice`, which checkpoints hold.
_OPEN, _MULTI, _SETTLED = "open", "multigrid", "settled"


class LinearSolver:
    """Direct along one axis, where each rank factors its own part. Else GMRES, first with incomplete factors.

    All methods are collective.
    """

    def __init__(self, model: FullModel, ksp: Any, matrix: Any) -> None:
        self._ksp, self._pc, self._prefix = ksp, ksp.getPC(), model.options_prefix
        ksp.setOperators(matrix)
        ksp.setTolerances(rtol=LINEAR_TOLERANCE, max_it=MOST_LINEAR_ITERATIONS)
        is_given = PETSc.Options().hasName(f"{self._prefix}pc_type")
        self._is_banded = model.axes == 1
        if self._is_banded and model.comm.size == 1 and not is_given:
            ksp.setType("preonly")
            self._pc.setType("lu")
            self._pc.setFactorOrdering("natural")
        elif not PETSc.Options().hasName(f"{self._prefix}ksp_type"):
            # Incomplete factors can be unstable. From the left they would then make any residual look small.
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setFromOptions()
        self._plain, self._may_choose = self._pc.getType(), model.axes > 1 and not is_given
        self.choice = _OPEN
        #: The modelled cost since this was set to 0, in about nanoseconds a row.
        self.work = 0.0
        self._matrix = matrix

    @property
    def left_over(self) -> float:
        """The norm of the last solve's residual."""
        return float(self._ksp.getResidualNorm())

    @cached_property
    def _entries(self) -> float:
        """In a row, on average. Counting them takes a reduction, and the pattern never changes."""
        return float(self._matrix.getInfo()["nz_used"] / self._matrix.getSize()[0])

    @property
    def _dearness(self) -> float:
        return _DEARER if self.choice == _MULTI else 1

    def _options(self) -> AbstractContextManager[None]:
        if self.choice != _MULTI:
            return nullcontext()
        return default_options({self._prefix + name: value for name, value in _MULTIGRID.items()})

    def note_new_matrix(self) -> None:
        """Multigrid starts afresh, so that a restart gets the same hierarchy."""
        self.work += self._entries * (_BANDED if self._is_banded else _FACTORS) * self._dearness
        if self._may_choose and self.choice != _OPEN:
            self._pc.setType("none")
            self._pc.setType("gamg" if self.choice == _MULTI else self._plain)
            with self._options():
                self._pc.setFromOptions()

    def _iterate(self, right: Any, out: Any) -> int:
        """Returns the iterations; one more than the most if it fails."""
        with self._options():  # the levels read theirs at the first solve
            self._ksp.solve(right, out)
        each = self._entries * _ENTRY + _KRYLOV * (self._ksp.getType() != "preonly")
        self.work += max(self._ksp.getIterationNumber(), 1) * each * self._dearness
        return self._ksp.getIterationNumber() if self._ksp.getConvergedReason() > 0 else MOST_LINEAR_ITERATIONS + 1

    def _switch(self, choice: str) -> None:
        self.choice = choice
        self.note_new_matrix()

    def solve(self, right: Any, out: Any) -> Array:
        """The values of `out`, which are NaN if the solve fails."""
        iterations = self._iterate(right, out)
        has_numbers = self._ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        if self._may_choose and has_numbers and self.choice == _OPEN and iterations > _MANY_ITERATIONS:
            self._switch(_MULTI)
            plain, iterations = iterations, self._iterate(right, out)
            if _DEARER * iterations > plain:
                self._switch(_SETTLED)
                iterations = self._iterate(right, out)
        values: Array = out.array_w
        if iterations > MOST_LINEAR_ITERATIONS:
            values[:] = np.nan
        return values
