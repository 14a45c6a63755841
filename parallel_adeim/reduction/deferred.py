"""The basis and the window in a form that keeps the steps between refreshes off the tall arrays.

V and F are small matrices of coordinates in an orthonormal frame, frame = dictionary · T. The dictionary has
a few *dense* columns, orthonormal but for the newest, and one *sparse* column, zero off the sampled rows, for
each step since the last refresh. A new column extends T by one Gram–Schmidt step, which takes one reduction
over the sampled rows. The rank-one update then runs on the coordinates alone. `settle` multiplies it all out.

Only differences from the span of V join the dictionary, never the nearly parallel samples themselves, so
the products lose no more than round-off relative to the state.
"""

import math

import numpy as np
from mpi4py import MPI

from ..arrays import Array
from ..compiled.simd import NARROW
from ..errors import StepError
from ..grid.sample_mesh import SampleMesh
from ..linalg.blocks import BLOCK, STRIDE, padded
from ..linalg.rows import Rows, aligned_zeros, summed
from ..linalg.update import adapted_basis
from ..stepping.base import Memory, numbered
from .passes import rewrite, survey
from .subspace import Subspace

#: A column whose new part has less than this share of its squared norm adds no direction to the frame.
_NOVELTY = 1e-12


def _bordered(matrix: Array, rows: int, columns: int) -> Array:
    """The matrix with zero rows and columns added."""
    out = np.zeros((matrix.shape[0] + rows, matrix.shape[1] + columns))
    out[: matrix.shape[0], : matrix.shape[1]] = matrix
    return out


class DeferredSubspace(Subspace):
    def __init__(self, rows: Rows, size: int, width: int, outside: int) -> None:
        super().__init__(rows, size, width, outside)
        self._length = rows.ids.size
        self._blocks = -(-self._length // BLOCK)
        # Odd in cache lines, so that the columns of a block fall into different cache sets.
        self._dense = aligned_zeros(size + (width if self.outside else 1), self._blocks * BLOCK + 8)
        self._scratch = aligned_zeros((size + width + 6) * STRIDE)
        self._frame: Array
        self._basis: Array
        self._window: Array
        self._sparse: list[Array] = []  # on the mesh's owned rows

    def start(self, basis: Array, recent: Array) -> None:
        tall = self._dense[:, : self._length]
        tall[: self.size], self._count = basis.T, self.size
        self._frame = self._basis = np.eye(self.size)
        self._window = np.zeros((self.size, 0))
        if not self.outside:
            self._window = summed(self.comm, basis.T @ recent)
            return
        for sample in recent.T:
            known, new, inside = tall[: self._count], tall[self._count], np.zeros(len(self._basis))
            new[:] = sample
            for _ in range(2):
                part = summed(self.comm, known @ new) @ self._frame
                new -= (self._frame @ part) @ known
                inside += part
            self._count += 1
            self._append(inside, summed(self.comm, tall[: self._count] @ new))

    def _append(self, known_part: Array, products: Array) -> None:
        """Push the sample (coordinates `known_part`) + (a new column with these `products` with all columns)."""
        square = products[-1]
        if not math.isfinite(square):
            raise StepError("the predictor's state is not finite or not physical")
        inside = products[:-1] @ self._frame
        novelty = square - inside @ inside
        grows = int(novelty > _NOVELTY * square and novelty > 1e-200)
        frame, self._frame = self._frame, _bordered(self._frame, 1, grows)
        self._basis = _bordered(self._basis, grows, 0)
        self._window = _bordered(self._window, grows, 1)[:, -self.width :]
        self._window[: inside.size, -1] = known_part + inside
        if grows:
            self._window[-1, -1] = height = math.sqrt(novelty)
            self._frame[:-1, -1], self._frame[-1, -1] = frame @ inside / -height, 1 / height

    def settle(self, coefficients: Array, out: Array) -> tuple[Array, Array]:
        window = self._window[:, max(self._window.shape[1] - self.width + 1, 0) :]
        others = np.linalg.qr(self._basis, "complete")[0][:, self.size :]
        leading = np.linalg.svd(others.T @ window)[0][:, : self.outside]
        axes = np.hstack([self._basis, others @ leading])
        weights, kept = self._frame @ axes, axes.shape[1]
        patched_rows, patches = np.zeros(0, np.int64), np.zeros((0, kept))
        if self._sparse:
            patched_rows, patches = self.mesh.owned, np.array(self._sparse).T @ weights[self._count :]
        weights = padded(weights[: self._count], 6)
        bounds, sums = np.empty(self._blocks), aligned_zeros(weights.shape[1], weights.shape[1], NARROW)
        rewrite(self._dense, weights, kept, patched_rows, patches, coefficients, out, bounds, sums, self._scratch)
        self._count, self._sparse = kept, []

        # The columns are orthonormal up to amplified round-off, which their measured Gram matrix takes out.
        try:
            factor = np.linalg.cholesky(summed(self.comm, sums.sum(axis=2))[:kept, :kept].T).T
        except np.linalg.LinAlgError:
            raise StepError("the basis has lost its rank") from None
        self._frame = np.linalg.inv(factor)
        self._basis, self._window = factor[:, : self.size], factor @ (axes.T @ window)
        return self._dense[: self.size, : self._length].T, bounds

    def use_mesh(self, mesh: SampleMesh) -> None:
        self.mesh = mesh
        self._on_mesh = mesh.fetch(self._dense[: self._count])

    def basis_on_mesh(self) -> Array:
        return (self._frame @ self._basis).T @ self._on_mesh

    def lift(self, coefficients: Array, rows: Array | None = None) -> Array:
        weights = self._frame @ (self._basis @ coefficients)
        used = self._count if weights[self.size :].any() else self.size  # just after `settle`, V is the first columns
        dense = self._dense[:used]
        lifted = weights[:used] @ (dense[:, : self._length] if rows is None else dense[:, rows])
        if self._sparse and (owned := self.mesh.owned).size:
            patch = weights[self._count :] @ np.array(self._sparse)
            if rows is None:
                lifted[owned] += patch
            else:
                places = owned.searchsorted(rows).clip(max=owned.size - 1)
                lifted += np.where(owned[places] == rows, patch[places], 0.0)
        return lifted

    def push_full(self, sample: Array, coefficients: Array, lifted: Array, points: Array | None) -> tuple[Array, Array]:
        state, scored = self._basis @ coefficients, _bordered(self._frame @ self._basis, 1, 0)
        if points is not None:
            scored = self._residual(scored, state, sample, lifted, points)
        peaks = np.empty(self._blocks)
        products = survey(self._dense, padded(scored), sample, lifted, peaks, self._scratch)
        self._count += 1
        self._append(state, summed(self.comm, products))
        return sample, peaks

    def _residual(self, basis: Array, state: Array, sample: Array, lifted: Array, points: Array) -> Array:
        """The window's interpolation residual, as weights on the dense columns and on sample − lifted."""
        held, places = self.rows.find(points)
        at_points = np.zeros((points.size, self._count + 1))
        at_points[held] = np.vstack([self._dense[: self._count, places], sample[places] - lifted[places]]).T
        at_points = summed(self.comm, at_points)
        window = _bordered(self._frame @ np.column_stack([self._window, state]), 1, 0)
        window[-1, -1] = 1.0
        residual = window - basis @ (np.linalg.pinv(at_points @ basis) @ (at_points @ window))
        if self.outside + 1 < residual.shape[1]:  # the same row norms from as few columns as its rank
            residual = residual @ np.linalg.svd(residual)[2][: self.outside + 1].T
        return residual

    def _add_sparse(self, owned_values: Array) -> None:
        self._sparse.append(owned_values)
        self._on_mesh = np.vstack([self._on_mesh, self.mesh.spread(owned_values)])

    def push_sampled(self, coefficients: Array, correction: Array) -> None:
        self._add_sparse(self.mesh.route.back(correction))
        products = self._on_mesh.take(self.mesh.places, axis=1) @ correction
        self._append(self._basis @ coefficients, summed(self.comm, products))

    def split_newest(self) -> tuple[Array, float]:
        inside = np.linalg.solve(self._basis.T @ self._basis, self._window[:, -1] @ self._basis)
        return inside, float(np.linalg.norm(self._window[:, -1] - self._basis @ inside))

    def adapt(self) -> Array:
        old = self._basis
        self._basis = _orthonormal(adapted_basis(_orthonormal(old), self._window, MPI.COMM_SELF))
        return self._basis.T @ old

    def remember(self) -> Memory:
        tall = numbered("dense", self._dense[: self._count, : self._length])
        for number, values in enumerate(self._sparse):
            tall[f"sparse_{number}"] = column = np.zeros(self._length)
            column[self.mesh.owned] = values
        return Memory(tall, {"frame": self._frame, "basis": self._basis, "window": self._window})

    def recall(self, memory: Memory, mesh: SampleMesh) -> None:
        columns = memory.columns("dense")
        for number, column in enumerate(columns):
            self._dense[number, : self._length] = column
        self._count, self._sparse = len(columns), []
        self._frame, self._basis, self._window = (memory.small[name] for name in ("frame", "basis", "window"))
        self.use_mesh(mesh)
        for column in memory.columns("sparse"):
            self._add_sparse(column[mesh.owned])


def _orthonormal(matrix: Array) -> Array:
    """The nearest orthonormal matrix to one that nearly is, by Newton–Schulz iteration."""
    for _ in range(4):
        defect = matrix.T @ matrix - np.eye(matrix.shape[1])
        matrix = matrix - 0.5 * (matrix @ defect)
        if np.abs(defect).max() < 1e-8:
            break
    return matrix
