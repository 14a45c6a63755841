"""The M of a user's M dq/dt = f(q, t), and such a system behind the model protocol.

The model's `rhs` is M⁻¹f, for explicit stages. Implicit stages and sampled rows use M and f, which are both sparse.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ..core.arrays import Array, Comm
from ..core.collective import on_each
from ..core.errors import InputError
from ..core.petsc import PETSc, use_direct_solver
from ..linalg.rows import Rows
from ..model.sample_mesh import SampleMesh
from .pattern import Pattern, PatternMesh, own_rows
from .system_model import Equations, SystemModel

#: Of a solve. Differences of M⁻¹f divide it by their nudge.
_TOLERANCE = 1e-13
#: The condition of a finite-element mass matrix does not grow with the mesh, and tens of iterations solve it.
_MOST_ITERATIONS = 500
#: A matrix counts as singular if a solve gives back a known vector less precisely than this.
_RECOVERED = 1e-7
_SINGULAR = "Algebraic equations are not supported: eliminate them, as fixed boundary values, from the state."


def _checked_rows(matrix: Any, pattern: Pattern) -> Any:
    rows = own_rows("mass", matrix, pattern.first, pattern.first + pattern.size, pattern.count)
    if rows.dtype.kind not in "biuf" or not np.isfinite(rows.data).all():
        raise InputError("mass must have real and finite entries.")
    rows = rows.astype(float)
    rows.sum_duplicates()
    if (empty := np.flatnonzero(abs(rows).sum(axis=1) == 0)).size:
        raise InputError(f"mass is singular: its row {pattern.first + empty[0]} is zero. {_SINGULAR}")
    return rows


class Mass:
    """Each equation is divided by its row's largest entry, so that M is near the identity. Methods are collective."""

    def __init__(self, matrix: Any, pattern: Pattern, scales: Array, comm: Comm) -> None:
        """Raises InputError unless the matrix has the pattern's shape and an inverse."""
        rows = on_each(comm, lambda: _checked_rows(matrix, pattern))
        #: What each of this rank's equations is divided by, and its rows of M after that.
        self.divisors = np.maximum.reduceat(np.abs(rows.data), rows.indptr[:-1])
        rows.data /= np.repeat(self.divisors, np.diff(rows.indptr))
        self.rows = rows
        marked = sparse.csr_array((np.ones(pattern.columns.size), pattern.columns, pattern.offsets), rows.shape)
        #: The couplings of f and of M together.
        self.pattern = Pattern(marked + abs(rows), pattern.size, comm)
        self._scales = scales
        self._make_solver(pattern, comm)
        self._refuse_singular(Rows.consecutive(comm, pattern.size))

    def _make_solver(self, pattern: Pattern, comm: Comm) -> None:
        """It works on scaled vectors, so that every variable is found alike."""
        rows = self.rows
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        sizes = [(pattern.size, pattern.count)] * 2
        self._matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=MPI.Intracomm(comm))
        self._given, self._found = self._matrix.createVecs()
        self._given.array_w[:] = 1 / self._scales
        self._found.array_w[:] = self._scales
        self._matrix.diagonalScale(self._given, self._found)
        self._matrix.shift(0.0)
        self._ksp = PETSc.KSP().create(self._matrix.getComm())
        self._ksp.setOptionsPrefix("adeim_mass_")
        self._ksp.setOperators(self._matrix)
        self._ksp.setTolerances(rtol=_TOLERANCE, atol=0.0, max_it=_MOST_ITERATIONS)
        self._ksp.setFromOptions()

    def _recovers_a_vector(self, rows: Rows) -> bool:
        known = 2 + rows.noise(0)
        try:
            found = self.solve(self.times(known * self._scales)) / self._scales
        except PETSc.Error:
            found = known * np.nan
        return rows.norm(found - known) <= _RECOVERED * rows.norm(known)

    def _refuse_singular(self, rows: Rows) -> None:
        """Incomplete factors need a strong diagonal. Without one, complete factors take their place."""
        if self._recovers_a_vector(rows):
            return
        if not (use_direct_solver(self._ksp.getPC()) and self._recovers_a_vector(rows)):
            raise InputError(f"mass is singular, or too nearly so for the solvers of this PETSc. {_SINGULAR}")

    def times(self, vector: Array) -> Array:
        np.divide(vector, self._scales, out=self._given.array_w)
        self._matrix.mult(self._given, self._found)
        product: Array = self._found.array_r * self._scales
        return product

    def solve(self, vector: Array) -> Array:
        """NaN on failure."""
        np.divide(vector, self._scales, out=self._given.array_w)
        self._ksp.solve(self._given, self._found)
        solution: Array = self._found.array_r * (self._scales if self._ksp.getConvergedReason() > 0 else np.nan)
        return solution


class MassModel(SystemModel):
    has_mass = True

    def __init__(self, equations: Equations, mass: Mass, comm: Comm, time_scale: float) -> None:
        super().__init__(equations, comm, time_scale)
        self._mass = mass

    @property
    def _couplings(self) -> Pattern:
        return self._mass.pattern

    def _divisors(self, rows: Array) -> Array:
        divisors: Array = super()._divisors(rows) * self._mass.divisors[rows]
        return divisors

    def _slopes(self, state: Array, t: float) -> Array:
        return self._mass.solve(self._own_rhs(state, t) / self._mass.divisors)

    def stage_residual(self, x: Array, t: float, out: Array, weight: float, base: Array, share: float) -> float:
        scales = self.equations.scales
        residual = self._mass.times((x - base) * scales) - weight * self._own_rhs(x, t) / self._mass.divisors
        np.multiply(residual, share / scales, out=out)
        return float(out @ out)

    def apply_mass(self, vector: Array) -> None:
        np.divide(self._mass.times(vector * self.equations.scales), self.equations.scales, out=vector)

    def sampled_mass(self, mesh: SampleMesh) -> sparse.csr_array:
        assert isinstance(mesh, PatternMesh)
        scales = mesh.fetch(self.equations.scales[np.newaxis])[0]
        rows = self._mass.rows[mesh.owned]
        rows.eliminate_zeros()
        columns = mesh.columns.searchsorted(rows.indices)
        values = rows.data * scales[columns] / np.repeat(scales[mesh.places], np.diff(rows.indptr))
        return sparse.csr_array((values, columns, rows.indptr), (mesh.owned.size, mesh.size))


def model_of(equations: Equations, mass: Mass | None, comm: Comm, time_scale: float) -> SystemModel:
    """Collective."""
    return MassModel(equations, mass, comm, time_scale) if mass else SystemModel(equations, comm, time_scale)
