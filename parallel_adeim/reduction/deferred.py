"""The basis and the window in a form that keeps the steps between refreshes off the tall arrays.

V and F are small matrices of coordinates in an orthonormal frame, frame = dictionary · T. The dictionary has
a few *dense* columns, orthonormal but for the newest, and one *sparse* column, zero off the sampled rows, for
each step since the last refresh. A new column extends T by one Gram–Schmidt step, which takes one reduction
over the sampled rows. The rank-one update then runs on the coordinates alone. `settle` multiplies it all out.

Gram–Schmidt on products loses as many digits as a column shares with the earlier ones. So a sample joins the
dictionary only after its fit in V, and a sparse one after its part along the other sparse ones, has been taken out.
"""

import math

import numpy as np
from mpi4py import MPI

from ..common.arrays import Array, ratio
from ..common.collective import agreed
from ..common.errors import StepError
from ..compiled.simd import NARROW
from ..linalg.blocks import BLOCK, COLUMNS_AT_ONCE, STRIDE, padded
from ..linalg.rows import Rows, aligned_zeros, summed
from ..linalg.update import adapted_basis
from ..protocol.checkpoint import Checkpoint, numbered
from ..protocol.sample_mesh import SampleMesh
from .refresh_kernels import rewrite, survey
from .subspace import Subspace

#: A column whose new part has less than this share of its squared norm adds no direction to the frame.
_NOVELTY = 1e-12
#: Nor does one below this, whose inverse would overflow in a product.
_LEAST_NOVELTY = 1e-200
#: Newton–Schulz squares the defect, so one below this leaves round-off, and four rounds get there from a tenth.
_LAST_DEFECT, _MOST_ROUNDS = 1e-8, 4


def _bordered(matrix: Array, rows: int, columns: int) -> Array:
    """The matrix with zero rows and columns added."""
    out = np.zeros((matrix.shape[0] + rows, matrix.shape[1] + columns))
    out[: matrix.shape[0], : matrix.shape[1]] = matrix
    return out


class DeferredSubspace(Subspace):
    def __init__(self, rows: Rows, size: int, width: int, outside: int) -> None:
        super().__init__(rows, size, width, outside)
        self._length = rows.size
        self._blocks = -(-self._length // BLOCK)
        # Odd in cache lines, so that the columns of a block fall into different cache sets.
        self._dense = aligned_zeros(size + (width if self.outside else 1), self._blocks * BLOCK + STRIDE - BLOCK)
        self._scratch = aligned_zeros((size + width + COLUMNS_AT_ONCE) * STRIDE)
        self._frame: Array
        self._basis: Array
        self._window: Array
        self._sparse: list[Array] = []  # on the mesh's owned rows

    def start(self, basis: Array, recent: Array) -> None:
        tall = self._dense[:, : self._length]
        tall[: self.size], self._count = basis.T, self.size
        self._frame, self._basis, self._sparse = np.eye(self.size), np.eye(self.size), []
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
        if not math.isfinite(products[-1]):
            raise StepError("the predictor's state is not finite or not physical")
        self._frame, self._window = agreed(self.comm, lambda: self._extended(known_part, products))
        self._basis = _bordered(self._basis, len(self._window) - len(self._basis), 0)

    def _extended(self, known_part: Array, products: Array) -> tuple[Array, Array]:
        """The frame and the window with that sample."""
        square, inside = products[-1], products[:-1] @ self._frame
        novelty = square - inside @ inside
        grows = int(novelty > _NOVELTY * square and novelty > _LEAST_NOVELTY)
        frame, window = _bordered(self._frame, 1, grows), _bordered(self._window, grows, 1)[:, -self.width :].copy()
        window[: inside.size, -1] = known_part + inside
        if grows:
            window[-1, -1] = height = math.sqrt(novelty)
            frame[:-1, -1], frame[-1, -1] = self._frame @ inside / -height, 1 / height
        return frame, window

    def _kept(self) -> tuple[Array, Array]:
        """The directions that outlast `settle`, as weights on the dictionary, and the window's coordinates in them."""
        window = self._window[:, max(self._window.shape[1] - self.width + 1, 0) :]
        axes = self._basis
        if self.outside:
            others = np.linalg.qr(axes, "complete")[0][:, self.size :]
            axes = np.hstack([axes, others @ np.linalg.svd(others.T @ window)[0][:, : self.outside]])
        return self._frame @ axes, axes.T @ window

    def settle(self, coefficients: Array, out: Array) -> tuple[Array, Array]:
        weights, window = agreed(self.comm, self._kept)
        kept = weights.shape[1]
        patched_rows, patches = np.zeros(0, np.int64), np.zeros((0, kept))
        if self._sparse:
            patched_rows, patches = self.mesh.owned, np.array(self._sparse).T @ weights[self._count :]
        weights = padded(weights[: self._count], COLUMNS_AT_ONCE)
        bounds, sums = np.empty(self._blocks), aligned_zeros(weights.shape[1], weights.shape[1], NARROW)
        rewrite(self._dense, weights, kept, patched_rows, patches, coefficients, out, bounds, sums, self._scratch)
        self._count, self._sparse = kept, []

        # The columns are orthonormal up to amplified round-off, which their measured Gram matrix takes out.
        gram = summed(self.comm, sums.sum(axis=2))[:kept, :kept]
        self._frame, self._basis, self._window = agreed(self.comm, lambda: _reframed(gram, self.size, window))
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

    def push_full(
        self, sample: Array, coefficients: Array, lifted: Array, points: Array, by_residual: bool
    ) -> tuple[Array, Array]:
        held, places = self.rows.find(points)
        at_points = np.zeros((points.size, self._count + 1))
        at_points[held] = np.vstack([self._dense[: self._count, places], sample[places] - lifted[places]]).T
        at_points = summed(self.comm, at_points)
        fit, scored = agreed(self.comm, lambda: self._interpolated(at_points, coefficients, by_residual))
        peaks = np.empty(self._blocks)
        products = survey(self._dense, padded(scored), sample, lifted, fit, peaks, self._scratch)
        self._count += 1
        self._append(self._basis @ (coefficients + fit), summed(self.comm, products))
        return sample, peaks

    def _interpolated(self, at_points: Array, coefficients: Array, by_residual: bool) -> tuple[Array, Array]:
        """The fit in V of sample − lifted, and as weights on the dictionary the matrix whose row norms are wanted.

        `at_points` holds the dense columns and sample − lifted. Just after `settle`, V is the first columns.
        """
        basis, inverse = np.eye(self._count + 1, self.size), np.linalg.pinv(at_points[:, : self.size])
        fit = inverse @ at_points[:, -1]
        if not by_residual:
            return fit, basis
        older = self._frame @ self._window
        residual = _bordered(older - basis[:-1] @ (inverse @ (at_points[:, :-1] @ older)), 1, 1)
        residual[-1, -1] = 1.0
        if self.outside + 1 < residual.shape[1]:  # the same row norms from as few columns as its rank
            residual = residual @ np.linalg.svd(residual)[2][: self.outside + 1].T
        return fit, residual

    def _add_sparse(self, owned_values: Array) -> None:
        self._sparse.append(owned_values)
        self._on_mesh = np.vstack([self._on_mesh, self.mesh.spread(owned_values)])

    def push_sampled(self, coefficients: Array, correction: Array) -> None:
        known, sampled = self._basis @ coefficients, self._on_mesh.take(self.mesh.places, axis=1)
        if self._sparse:  # these are orthogonal to each other
            earlier = sampled[self._count :]
            overlaps = summed(self.comm, np.vstack([sampled @ correction, *(earlier @ sampled.T)]))
            shares = ratio(overlaps[0, self._count :], overlaps[1:, self._count :].diagonal())
            correction, known = correction - shares @ earlier, known + shares @ overlaps[1:] @ self._frame
        self._add_sparse(self.mesh.route.back(correction))
        self._append(known, summed(self.comm, np.append(sampled @ correction, correction @ correction)))

    def split_newest(self) -> tuple[Array, float]:
        inside = np.linalg.solve(self._basis.T @ self._basis, self._window[:, -1] @ self._basis)
        return inside, float(np.linalg.norm(self._window[:, -1] - self._basis @ inside))

    def adapt(self, states: Array) -> Array:
        def update() -> tuple[Array, Array]:
            new = _orthonormal(adapted_basis(_orthonormal(self._basis), self._window, MPI.COMM_SELF))
            return new, states @ (self._basis.T @ new)

        self._basis, states = agreed(self.comm, update)
        return states

    def checkpoint(self) -> Checkpoint:
        tall = numbered("dense", self._dense[: self._count, : self._length])
        for number, values in enumerate(self._sparse):
            tall[f"sparse_{number}"] = column = np.zeros(self._length)
            column[self.mesh.owned] = values
        return Checkpoint(tall, {"frame": self._frame, "basis": self._basis, "window": self._window})

    def restore(self, saved: Checkpoint, mesh: SampleMesh) -> None:
        columns = saved.columns("dense")
        for number, column in enumerate(columns):
            self._dense[number, : self._length] = column
        self._count, self._sparse = len(columns), []
        self._frame, self._basis, self._window = (saved.small[name] for name in ("frame", "basis", "window"))
        self.use_mesh(mesh)
        for column in saved.columns("sparse"):
            self._add_sparse(column[mesh.owned])


def _reframed(gram: Array, size: int, window: Array) -> tuple[Array, Array, Array]:
    """The frame of columns with this upper triangle of a Gram matrix, and in it the first `size` and the window."""
    try:
        factor = np.linalg.cholesky(gram.T).T
    except np.linalg.LinAlgError:
        raise StepError("the basis has lost its rank") from None
    return np.linalg.inv(factor), factor[:, :size].copy(), factor @ window


def _orthonormal(matrix: Array) -> Array:
    """The nearest orthonormal matrix to one that nearly is, by Newton–Schulz iteration."""
    for _ in range(_MOST_ROUNDS):
        defect = matrix.T @ matrix - np.eye(matrix.shape[1])
        matrix = matrix - 0.5 * (matrix @ defect)
        if np.abs(defect).max() < _LAST_DEFECT:
            break
    return matrix
