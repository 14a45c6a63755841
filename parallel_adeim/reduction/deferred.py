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

from ..common.arrays import Array, ratio
from ..common.collective import agreed
from ..common.errors import StepError
from ..compiled.cache import kernel
from ..compiled.simd import NARROW
from ..linalg.blocks import BLOCK, COLUMNS_AT_ONCE, STRIDE, padded
from ..linalg.products import picked
from ..linalg.rows import Rows, aligned_zeros, place_of, summed
from ..linalg.small import product, times, transposed
from ..protocol.checkpoint import Checkpoint, numbered
from ..protocol.sample_mesh import SampleMesh
from . import coordinates
from .refresh_kernels import rewrite, survey
from .subspace import Subspace


@kernel
def _at_points(dense: Array, count: int, sample: Array, lifted: Array, ids: Array, points: Array) -> Array:
    """The first `count` columns and the sample's change, at those of the points that this rank holds."""
    out = np.zeros((points.size, count + 1))
    for n in range(points.size):
        row = place_of(ids, points[n])
        for k in range(count + 1 if row >= 0 else 0):
            out[n, k] = dense[k, row] if k < count else sample[row] - lifted[row]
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
        small = self._frame, self._basis, self._window
        self._frame, self._basis, self._window = coordinates.extended(*small, known_part, products, self.width)

    def _leading_outside(self, window: Array) -> Array:
        others = np.linalg.qr(self._basis, "complete")[0][:, self.size :]
        return others @ np.linalg.svd(others.T @ window)[0][:, : self.outside]

    def _kept(self) -> tuple[Array, Array]:
        """The directions that outlast `settle`, as weights on the dictionary, and the window's coordinates in them."""
        axes, window = self._basis, self._window[:, max(self._window.shape[1] - self.width + 1, 0) :].copy()
        if self.outside:
            axes = np.hstack([axes, agreed(self.comm, lambda: self._leading_outside(window))])
        return product(self._frame, axes), product(transposed(axes), window)

    def settle(self, coefficients: Array, out: Array) -> tuple[Array, Array]:
        weights, window = self._kept()
        kept = weights.shape[1]
        patched_rows, patches = np.zeros(0, np.int64), np.zeros((0, kept))
        if self._sparse:
            patched_rows, patches = self.mesh.owned, np.array(self._sparse).T @ weights[self._count :]
        weights = padded(weights[: self._count], COLUMNS_AT_ONCE)
        bounds, sums = np.empty(self._blocks), aligned_zeros(weights.shape[1], weights.shape[1], NARROW)
        rewrite(self._dense, weights, kept, patched_rows, patches, coefficients, out, bounds, sums, self._scratch)
        self._count, self._sparse = kept, []

        # The columns are orthonormal up to amplified round-off, which their measured Gram matrix takes out.
        gram = summed(self.comm, sums[:kept, :kept].sum(axis=2))
        self._frame, self._basis, self._window = coordinates.reframed(gram, self.size, window)
        if not math.isfinite(self._frame[-1, -1]):
            raise StepError("the basis has lost its rank")
        return self._dense[: self.size, : self._length].T, bounds

    def use_mesh(self, mesh: SampleMesh) -> None:
        self.mesh = mesh
        self._on_mesh = mesh.fetch(self._dense[: self._count])
        self._on_sampled = picked(self._on_mesh, mesh.places)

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
        at_points = _at_points(self._dense, self._count, sample, lifted, self.rows.ids, points)
        fits = coordinates.interpolation(summed(self.comm, at_points), self.size)
        scored, fit, peaks = np.eye(self._count + 1, self.size), fits[-1], np.empty(self._blocks)
        if by_residual:  # just after `settle`, V is the first columns
            scored = coordinates.residual_weights(self._frame, self._window, fits, self.outside + 1)
        products = survey(self._dense, padded(scored), sample, lifted, fit, peaks, self._scratch)
        self._count += 1
        self._append(times(self._basis, coefficients + fit), summed(self.comm, products))
        return sample, peaks

    def _add_sparse(self, owned_values: Array) -> None:
        self._sparse.append(owned_values)
        self._on_mesh = np.concatenate([self._on_mesh, column := self.mesh.spread(owned_values)[np.newaxis]])
        self._on_sampled = np.concatenate([self._on_sampled, picked(column, self.mesh.places)])

    def push_sampled(self, coefficients: Array, correction: Array) -> None:
        known, sampled = times(self._basis, coefficients), self._on_sampled
        if self._sparse:  # these are orthogonal to each other
            earlier = sampled[self._count :]
            overlaps = summed(self.comm, np.vstack([correction, earlier]) @ sampled.T)
            shares = ratio(overlaps[0, self._count :], overlaps[1:, self._count :].diagonal())
            correction = correction - shares @ earlier
            known += product(product(shares[np.newaxis], overlaps[1:]), self._frame)[0]
        self._add_sparse(self.mesh.route.back(correction))
        self._append(known, summed(self.comm, np.append(sampled @ correction, correction @ correction)))

    def split_newest(self) -> tuple[Array, float]:
        inside, outside = coordinates.split_newest(self._basis, self._window)
        return inside, outside

    def adapt(self, states: Array) -> Array:
        self._basis, states = coordinates.adapted(self._basis, self._window, states)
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
