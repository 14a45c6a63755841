"""What the implicit solvers allocate, in bytes over all ranks. `scripts/benchmark --only memory-check` measures it."""

import math

import numpy as np

from ...core.arrays import Array
from ...core.memory import Reservation
from ...core.petsc import PETSc
from ...model.base import Model

#: GMRES restarts after 30 vectors, and it and SNES hold a few more.
_KRYLOV_VECTORS = 40
#: Those that make a matrix, and the index arrays with an entry a row of it and of its factors.
_MATRIX_VECTORS = 8
#: Multigrid's levels, and the products that make them, take so many times the matrix's own bytes.
_MULTIGRID = 4
_MORE_NODES = "More nodes would make the run faster."


def krylov_bytes(model: Model) -> float:
    return 8.0 * _KRYLOV_VECTORS * model.rows.count


def _stored_bytes(model: Model, entries: float) -> float:
    """Of a matrix with so many entries a row; infinite if this PETSc's integers cannot count a rank's."""
    if entries * model.rows.count / model.comm.size > np.iinfo(PETSc.IntType).max:
        return math.inf
    return entries * model.rows.count * (8 + np.dtype(PETSc.IntType).itemsize)


def matrix_bytes(model: Model, state: Array, t: float) -> float:
    """A stage's matrix, its incomplete factors, and the differences that renew it. Collective."""
    entries = model.jacobian_entries(state, t)
    return 2 * _stored_bytes(model, entries) + 8 * (entries + _MATRIX_VECTORS) * model.rows.count


class SolverMemory(Reservation):
    """Each method says whether there is room, and holds it until `release`. All are collective."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.memory, model.comm)
        self._model = model

    def for_implicit_steps(self, state: Array, t: float, vectors: int) -> bool:
        """With so many `vectors` of the scheme's own. Cells on a line need no Krylov vectors."""
        model = self._model
        size = matrix_bytes(model, state, t) + krylov_bytes(model) * (model.axes > 1) + 8 * vectors * model.rows.count
        return self.add(size, "Implicit steps", f"The steps stay explicit. {_MORE_NODES}")

    def for_newton(self) -> bool:
        return self.add(krylov_bytes(self._model), "Newton's method", "Use more nodes, or a smaller dt.")

    def for_preconditioner(self, state: Array, t: float) -> bool:
        size = matrix_bytes(self._model, state, t)
        return self.add(size, "A preconditioner", f"Newton's method goes on without one. {_MORE_NODES}")

    def for_multigrid(self, entries: float) -> bool:
        size = _MULTIGRID * _stored_bytes(self._model, entries)
        return self.add(size, "Multigrid", f"Incomplete factors stay in use. {_MORE_NODES}")
