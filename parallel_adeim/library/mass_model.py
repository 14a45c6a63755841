"""A system with a mass matrix behind the model protocol.

Its `rhs` is M⁻¹f, for explicit stages. Implicit stages and sampled rows use M and f, which are both sparse.
"""

import numpy as np
from scipy import sparse

from ..core.arrays import Array, Comm
from ..model.sample_mesh import SampleMesh
from .mass import Mass
from .pattern import Pattern, PatternMesh
from .system_model import Equations, SystemModel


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
