"""What the implicit solvers allocate, in bytes over all ranks. `scripts/benchmark --only memory-check` measures it."""

import math

import numpy as np

from ...core.arrays import Array
from ...core.memory import Reservation
from ...core.petsc import PETSc
from ...model.base import Model

#: GMRES restarts after 30 vectors, and it and SNES hold a few more.
_KRYLOV_VECTORS = 40
#: A solve of up to so many iterations needs only half of them.
SHORT_SOLVE = 10
#: Those that make a matrix, and the index arrays with an entry a row of it and of its factors.
_MATRIX_VECTORS = 8
#: Multigrid's levels, and the products that make them, take so many times the matrix's own bytes beyond the factors.
_MULTIGRID = {"hypre": 2, "gamg": 4}
#: In 3-D, complete factors take so many times the matrix's bytes for each cell along an edge.
_FILL_IN_SPACE = 4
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


def chord_bytes(model: Model, state: Array, t: float) -> float:
    """The matrix, and Krylov vectors for short solves. Cells on a line need none. Collective."""
    return matrix_bytes(model, state, t) + krylov_bytes(model) / 2 * (model.axes > 1)


class SolverMemory(Reservation):
    """Each method says whether there is room, and holds it until `release`. All are collective."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.memory, model.comm)
        self._model = model

    def for_implicit_steps(self, state: Array, t: float, vectors: int) -> bool:
        """With so many `vectors` of the scheme's own."""
        model = self._model
        size = chord_bytes(model, state, t) + 8 * vectors * model.rows.count
        return self.add(size, "Implicit steps", f"The steps stay explicit. {_MORE_NODES}")

    def for_long_solves(self) -> bool:
        return self.add(krylov_bytes(self._model) / 2, "Long linear solves", f"GMRES restarts sooner. {_MORE_NODES}")

    def for_newton(self) -> bool:
        return self.add(krylov_bytes(self._model), "Newton's method", "Use more nodes, or a smaller dt.")

    def for_preconditioner(self, state: Array, t: float) -> bool:
        size = matrix_bytes(self._model, state, t)
        return self.add(size, "A preconditioner", f"Newton's method goes on without one. {_MORE_NODES}")

    def for_factors(self, entries: float) -> bool:
        """Complete ones of a matrix with so many entries a row. Nested dissection fills them as N log N or N^(4/3)."""
        model = self._model
        cells = model.rows.cell_count / model.systems
        fill = math.log2(cells) if model.axes < 3 else _FILL_IN_SPACE * cells ** (1 / 3)
        return self.add(fill * _stored_bytes(model, entries), "A direct solver", f"Iterations go on. {_MORE_NODES}")

    def for_multigrid(self, kind: str, entries: float) -> bool:
        size = _MULTIGRID[kind] * _stored_bytes(self._model, entries)
        return self.add(size, "Multigrid", f"Incomplete factors stay in use. {_MORE_NODES}")
