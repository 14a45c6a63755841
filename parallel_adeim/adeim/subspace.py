"""The basis V and the window F that it adapts to, in the plain form: two tall arrays.

`fast/deferred.py` holds a faster form with the same methods, which is tested against this one.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, numbered
from ..linalg.blocks import Columns, unbounded_columns
from ..linalg.largest import block_peaks
from ..linalg.rows import Rows, summed
from ..linalg.tsqr import Update, combine, rank_one_update, right_singular, updated
from ..model.sample_mesh import SampleMesh


class Subspace(ABC):
    """Each step pushes one sample, which drops the window's oldest, and then calls `adapt`."""

    mesh: SampleMesh

    def __init__(self, rows: Rows, size: int, width: int, outside: int) -> None:
        """`outside` is the number of directions outside V that the window keeps through `settle`."""
        self.rows = rows
        self.comm = rows.comm
        self.size = size
        self.width = width
        self.outside = min(outside, width - 1)

    @abstractmethod
    def start(self, basis: Array, recent: Array) -> None:
        """Begin with an orthonormal basis, and w − 1 `recent` states as the window, projected if `outside` is 0."""

    @abstractmethod
    def settle(self, coefficients: Array, out: Array) -> tuple[Columns, Array]:
        """Write V·coefficients into `out`, a model's `vector` that must stay so until the next call.

        Returns an orthonormal basis of V's span, and bounds for `qdeim`. It may have lost its rank.
        The window drops its oldest sample, and is projected on V and the `outside` leading directions of its
        residual. Call this before `push_full` and before `use_mesh`, with no `push_sampled` since.
        """

    def use_mesh(self, mesh: SampleMesh) -> None:
        self.mesh = mesh

    @abstractmethod
    def basis_on_mesh(self) -> Array:
        """V on the mesh rows, one vector a row."""

    @abstractmethod
    def lift_into(self, coefficients: Array, out: Array) -> None:
        """Store V·coefficients."""

    @abstractmethod
    def lift_rows(self, coefficients: Array, rows: Array) -> Array:
        """V·coefficients on a few local rows."""

    def lift(self, coefficients: Array) -> Array:
        out = np.empty(self.rows.size)
        self.lift_into(coefficients, out)
        return out

    def basis_rows(self) -> Array:
        """A copy of this rank's rows of V."""
        vectors = np.empty((self.size, self.rows.size))
        for unit, vector in zip(np.eye(self.size), vectors, strict=True):
            self.lift_into(unit, vector)
        return vectors.T

    @abstractmethod
    def window_rows(self) -> Array:
        """Those of F, with the newest sample last."""

    def residual_rows(self, basis: Array, points: Array) -> Array:
        """Those of F − V (PᵀV)⁺ PᵀF, from those of V. Collective."""
        window = self.window_rows()
        fit = np.linalg.pinv(self.rows.gather(basis, points)) @ self.rows.gather(window, points)
        residual: Array = window - combine(basis, fit)
        return residual

    @abstractmethod
    def push_full(
        self, sample: Array, coefficients: Array, lifted: Array, points: Array, by_residual: bool
    ) -> tuple[Array, Array]:
        """Add a sample near `lifted` = V·coefficients; `sample` is overwritten.

        Returns a multiple of the squared row norms of F − V (PᵀV)⁺ PᵀF, or if not `by_residual` those of V, and
        the largest in each block of rows.
        """

    @abstractmethod
    def push_near(self, sample: Array, guess: Array, coefficients: Array, lifted: Array) -> None:
        """As `push_full` with no norms, for a sample near V·guess."""

    @abstractmethod
    def push_sampled(self, coefficients: Array, correction: Array) -> None:
        """Add the sample V·coefficients + `correction`, which is given on the mesh's sampled rows."""

    @abstractmethod
    def is_finite(self) -> bool:
        """Whether the newest sample is. All ranks agree."""

    @abstractmethod
    def split_newest(self) -> tuple[Array, float]:
        """The newest sample's coefficients in V, and the norm of its part outside V."""

    @abstractmethod
    def adapt(self, states: Array) -> Array:
        """Apply the rank-one update. Returns the coefficients `states`, one a row, carried over by V_newᵀ V_old."""

    @abstractmethod
    def adapt_by(self, update: Update, states: Array) -> Array:
        """Likewise another update, which gets the coordinates of V and F in an orthonormal frame."""

    @abstractmethod
    def checkpoint(self) -> Checkpoint:
        """In its portable part, V is the vectors ``column_i`` times the matrix ``weights``."""

    @abstractmethod
    def restore(self, saved: Checkpoint, mesh: SampleMesh) -> None: ...


class PlainSubspace(Subspace):
    def start(self, basis: Array, recent: Array) -> None:
        self.basis = np.ascontiguousarray(basis)
        self.window = np.ascontiguousarray(recent)
        if not self.outside:
            self.window = self.basis @ summed(self.comm, self.basis.T @ self.window)

    def settle(self, coefficients: Array, out: Array) -> tuple[Columns, Array]:
        self.lift_into(coefficients, out)
        self.window = self.window[:, max(self.window.shape[1] - self.width + 1, 0) :]
        if self.window.shape[1] > self.outside:
            residual = self.window
            for _ in range(2):  # it is tiny beside the window, so that one projection leaves too much
                residual = residual - self.basis @ summed(self.comm, self.basis.T @ residual)
            dropped = right_singular(residual, self.comm)[1][self.outside :]
            self.window = self.window - residual @ dropped.T @ dropped
        return unbounded_columns(self.basis)

    def basis_on_mesh(self) -> Array:
        return self.mesh.fetch(self.basis.T)

    def lift_into(self, coefficients: Array, out: Array) -> None:
        out[:] = self.basis @ coefficients

    def lift_rows(self, coefficients: Array, rows: Array) -> Array:
        return self.basis[rows] @ coefficients

    def window_rows(self) -> Array:
        return self.window

    def _push(self, sample: Array) -> None:
        self.window = np.ascontiguousarray(np.column_stack([self.window, sample])[:, -self.width :])

    def push_full(
        self, sample: Array, coefficients: Array, lifted: Array, points: Array, by_residual: bool
    ) -> tuple[Array, Array]:
        self._push(sample)
        scored = self.residual_rows(self.basis, points) if by_residual else self.basis
        norms = np.square(scored).sum(axis=1)
        return norms, block_peaks(norms)

    def push_near(self, sample: Array, guess: Array, coefficients: Array, lifted: Array) -> None:
        self._push(sample)

    def push_sampled(self, coefficients: Array, correction: Array) -> None:
        sample = self.lift(coefficients)
        sample[self.mesh.owned] += self.mesh.route.back(correction)
        self._push(sample)

    def is_finite(self) -> bool:
        return math.isfinite(self.rows.norm(self.window[:, -1]))

    def split_newest(self) -> tuple[Array, float]:
        inside = summed(self.comm, self.window[:, -1] @ self.basis)
        return inside, self.rows.norm(self.window[:, -1] - self.lift(inside))

    def adapt(self, states: Array) -> Array:
        return self.adapt_by(rank_one_update, states)

    def adapt_by(self, update: Update, states: Array) -> Array:
        return self.adopt(updated(self.basis, self.window, self.comm, update), states)

    def adopt(self, basis: Array, states: Array) -> Array:
        """Like `adapt`, for a given orthonormal basis."""
        carried = summed(self.comm, states @ (self.basis.T @ basis))
        self.basis = basis
        return carried

    def checkpoint(self) -> Checkpoint:
        saved = Checkpoint(numbered("column", self.basis.T), {"weights": np.eye(self.size)})
        return saved.with_controllers(Checkpoint(numbered("window", self.window.T)))

    def restore(self, saved: Checkpoint, mesh: SampleMesh) -> None:
        assert saved.controllers is not None
        self.basis = np.column_stack(saved.columns("column"))
        self.window = np.column_stack(saved.controllers.columns("window"))
        self.use_mesh(mesh)
