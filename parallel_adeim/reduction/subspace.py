"""The basis V and the window F that it adapts to, in the plain form: two tall arrays.

`deferred.py` holds a faster form with the same methods, which is tested against this one.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..common.arrays import Array
from ..linalg.blocks import Columns
from ..linalg.rows import Rows, summed
from ..linalg.tsqr import orthonormalise, right_singular
from ..linalg.update import adapted_basis, project_out
from ..protocol.checkpoint import Checkpoint, numbered
from ..protocol.sample_mesh import SampleMesh

#: The loss of orthogonality at which the basis is orthonormalised again: a little above what round-off leaves.
_DRIFT = 1e-12


class Subspace(ABC):
    """Each step pushes one sample, which drops the window's oldest, and then calls `adapt`."""

    mesh: SampleMesh

    def __init__(self, rows: Rows, size: int, width: int, outside: int) -> None:
        """`outside` is the number of directions outside V that the window keeps through `settle`."""
        self.rows, self.comm, self.size, self.width = rows, rows.comm, size, width
        self.outside = min(outside, width - 1)

    @abstractmethod
    def start(self, basis: Array, recent: Array) -> None:
        """Begin with an orthonormal basis, and w − 1 `recent` states as the window, projected if `outside` is 0."""

    @abstractmethod
    def settle(self, coefficients: Array, out: Array) -> tuple[Array | Columns, Array | None]:
        """Write V·coefficients into `out`, a model's `vector` that must stay so until the next call.

        Returns an orthonormal basis of V's span, and bounds for `qdeim` if known.
        The window drops its oldest sample, and is projected on V and the `outside` leading directions of its
        residual. Call this before `push_full` and before `use_mesh`, with no `push_sampled` since.
        """

    def use_mesh(self, mesh: SampleMesh) -> None:
        self.mesh = mesh

    @abstractmethod
    def basis_on_mesh(self) -> Array:
        """V on the mesh rows, one vector a row."""

    @abstractmethod
    def lift(self, coefficients: Array, rows: Array | None = None) -> Array:
        """V·coefficients on all local rows, or on a few."""

    @abstractmethod
    def push_full(
        self, sample: Array, coefficients: Array, lifted: Array, points: Array, by_residual: bool
    ) -> tuple[Array, Array | None]:
        """Add a sample near `lifted` = V·coefficients; `sample` is overwritten.

        Returns a multiple of the squared row norms of F − V (PᵀV)⁺ PᵀF, or if not `by_residual` those of V, and
        the peaks for `largest_rows` if known.
        """

    @abstractmethod
    def push_sampled(self, coefficients: Array, correction: Array) -> None:
        """Add the sample V·coefficients + `correction`, which is given on the mesh's sampled rows."""

    @abstractmethod
    def split_newest(self) -> tuple[Array, float]:
        """The newest sample's coefficients in V, and the norm of its part outside V."""

    @abstractmethod
    def adapt(self, states: Array) -> Array:
        """Apply the rank-one update. Returns the coefficients `states`, one a row, carried over by V_newᵀ V_old."""

    @abstractmethod
    def checkpoint(self) -> Checkpoint: ...

    @abstractmethod
    def restore(self, saved: Checkpoint, mesh: SampleMesh) -> None: ...


class PlainSubspace(Subspace):
    def start(self, basis: Array, recent: Array) -> None:
        self.basis, self.window = np.ascontiguousarray(basis), np.ascontiguousarray(recent)
        if not self.outside:
            self.window = self.basis @ summed(self.comm, self.basis.T @ self.window)

    def settle(self, coefficients: Array, out: Array) -> tuple[Array, None]:
        out[:] = self.lift(coefficients)
        self.window = self.window[:, max(self.window.shape[1] - self.width + 1, 0) :]
        if self.window.shape[1] > self.outside:
            residual = project_out(self.basis, self.window, self.comm)[1]
            dropped = right_singular(residual, self.comm)[1][self.outside :]
            self.window = self.window - residual @ dropped.T @ dropped
        return self.basis, None

    def basis_on_mesh(self) -> Array:
        return self.mesh.fetch(self.basis.T)

    def lift(self, coefficients: Array, rows: Array | None = None) -> Array:
        return (self.basis if rows is None else self.basis[rows]) @ coefficients

    def _push(self, sample: Array) -> None:
        self.window = np.ascontiguousarray(np.column_stack([self.window, sample])[:, -self.width :])

    def push_full(
        self, sample: Array, coefficients: Array, lifted: Array, points: Array, by_residual: bool
    ) -> tuple[Array, None]:
        self._push(sample)
        if not by_residual:
            return np.square(self.basis).sum(axis=1), None
        fit = np.linalg.pinv(self.rows.gather(self.basis, points)) @ self.rows.gather(self.window, points)
        return np.square(self.window - self.basis @ fit).sum(axis=1), None

    def push_sampled(self, coefficients: Array, correction: Array) -> None:
        sample = self.lift(coefficients)
        sample[self.mesh.owned] += self.mesh.route.back(correction)
        self._push(sample)

    def split_newest(self) -> tuple[Array, float]:
        inside = summed(self.comm, self.window[:, -1] @ self.basis)
        return inside, self.rows.norm(self.window[:, -1] - self.lift(inside))

    def adapt(self, states: Array) -> Array:
        old, new = self.basis, adapted_basis(self.basis, self.window, self.comm)
        if np.abs(summed(self.comm, new.T @ new) - np.eye(self.size)).max() > _DRIFT:
            new = np.ascontiguousarray(orthonormalise(new, self.comm))
        self.basis = new
        return summed(self.comm, states @ (old.T @ new))

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(numbered("basis", self.basis.T) | numbered("window", self.window.T))

    def restore(self, saved: Checkpoint, mesh: SampleMesh) -> None:
        self.basis, self.window = (np.column_stack(saved.columns(name)) for name in ("basis", "window"))
        self.use_mesh(mesh)
