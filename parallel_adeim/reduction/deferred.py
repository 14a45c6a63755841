"""The basis and the window in a form that keeps the steps between refreshes off the tall arrays.

V and F are small matrices of coordinates in an orthonormal frame, frame = dictionary · T. The dictionary has
a few *dense* columns (`dictionary.py`), orthonormal but for the newest, and one *sparse* column, zero off the sampled
rows, for each step since the last refresh. A new column extends T by one Gram–Schmidt step, which takes one reduction
over the sampled rows. The rank-one update then runs on the coordinates alone. `settle` multiplies it all out.

Gram–Schmidt on products loses as many digits as a column shares with the earlier ones. So a sample joins the
dictionary only after its fit in V, and a sparse one after its part along the other sparse ones, has been taken out.
"""

import math

import numpy as np

from ..common.arrays import Array
from ..common.collective import agreed
from ..common.errors import StepError
from ..compiled.allreduce import sum_over_ranks
from ..compiled.cache import exact_kernel, kernel
from ..compiled.pointers import pointer
from ..linalg.blocks import Columns
from ..linalg.products import add_combination, combinations, picked, products
from ..linalg.rows import Rows, summed
from ..linalg.small import identity, mix, product, resized, times, transposed
from ..protocol.checkpoint import Checkpoint
from ..protocol.sample_mesh import SampleMesh
from . import coordinates
from .dictionary import Dictionary
from .subspace import Subspace


@kernel
def _overlaps(columns: Array, first: int, handle: Array) -> Array:
    """The products over all ranks of the columns from `first` on, one a row, with all columns."""
    own = np.empty((len(columns) - first, len(columns)))
    for k in range(len(own)):
        for j, value in enumerate(products(columns, columns[first + k])):
            own[k, j] = value
    total = np.empty_like(own)
    sum_over_ranks(handle, own.ravel(), total.ravel())
    return total


@exact_kernel
def _joined(
    columns: Array, dense: int, correction: Array, frame: Array, basis: Array, coefficients: Array, handle: Array
) -> tuple[Array, Array, Array]:
    """On the sampled rows, the dictionary with the part of `correction` that is orthogonal to its sparse columns.

    Also returns the coordinates of V·coefficients plus the other part, and the new column's products with all.
    """
    count, grown = len(columns), np.empty((len(columns) + 1, correction.size))
    for i in range(columns.size):
        pointer(grown)[i] = pointer(columns)[i]
    for i in range(correction.size):
        pointer(grown)[columns.size + i] = pointer(correction)[i]
    known = times(basis, coefficients)
    if count > dense:  # these are orthogonal to each other
        overlaps, shares = _overlaps(grown, dense, handle), np.zeros(count - dense)
        for k in range(shares.size):
            if overlaps[k, dense + k] > 0:
                shares[k] = overlaps[-1, dense + k] / overlaps[k, dense + k]
        add_combination(mix(-1.0, shares, 0.0, shares), columns[dense:], grown[count])
        along = times(transposed(resized(overlaps, shares.size, count, 0)), shares)
        known = mix(1.0, known, 1.0, times(transposed(frame), along))
    return grown, known, _overlaps(grown, count, handle)[0]


class DeferredSubspace(Subspace):
    def __init__(self, rows: Rows, size: int, width: int, outside: int, single: bool) -> None:
        """Says whether columns may be in `single` precision."""
        super().__init__(rows, size, width, outside)
        self._dense = Dictionary(rows, size + (width if self.outside else 1), single and not self.outside)
        self._frame: Array
        self._basis: Array
        self._window: Array
        self._sparse: list[Array] = []  # on the mesh's owned rows

    def start(self, basis: Array, recent: Array) -> None:
        self._frame, self._basis, self._sparse = np.eye(self.size), np.eye(self.size), []
        self._window, columns = np.zeros((self.size, 0)), list(basis.T)
        if self.outside:
            self._take_in(recent, columns)
        else:
            self._window = summed(self.comm, basis.T @ recent)
        self._dense.assign(columns)

    def _take_in(self, recent: Array, columns: list[Array]) -> None:
        """Push each of these samples, and add to `columns` what they lack of it."""
        for sample in recent.T:
            new, inside = sample.copy(), np.zeros(len(self._basis))
            for _ in range(2):
                part = self._products(columns, new) @ self._frame
                for weight, column in zip(self._frame @ part, columns, strict=True):
                    new -= weight * column
                inside += part
            columns.append(new)
            self._append(inside, self._products(columns, new))

    def _products(self, columns: list[Array], vector: Array) -> Array:
        return summed(self.comm, np.array([column @ vector for column in columns]))

    def _append(self, known_part: Array, overlaps: Array) -> None:
        """Push the sample (coordinates `known_part`) + (a new column with these `overlaps` with all columns)."""
        if not math.isfinite(overlaps[-1]):
            raise StepError("the predictor's state is not finite or not physical")
        small, limits = (self._frame, self._basis, self._window), (self.width, self._dense.noise)
        self._frame, self._basis, self._window = coordinates.extended(*small, known_part, overlaps, *limits)

    def _leading_outside(self, window: Array) -> Array:
        others = np.linalg.qr(self._basis, "complete")[0][:, self.size :]
        return others @ np.linalg.svd(others.T @ window)[0][:, : self.outside]

    def settle(self, coefficients: Array, out: Array) -> tuple[Columns, Array]:
        axes, window = self._basis, self._window[:, max(self._window.shape[1] - self.width + 1, 0) :].copy()
        if self.outside:
            axes = np.hstack([axes, agreed(self.comm, lambda: self._leading_outside(window))])
        weights, kept, norm = coordinates.state_first(self._frame, axes, window, coefficients)
        patched_rows, patches, count = np.zeros(0, np.int64), np.zeros((0, axes.shape[1])), len(self._dense)
        if self._sparse:
            patched_rows, patches = self.mesh.owned, np.array(self._sparse).T @ weights[count:]
        basis, bounds, gram = self._dense.rewrite(weights[:count], patched_rows, patches, norm, out, self.size)
        self._sparse = []

        # The columns are orthonormal up to amplified round-off, which their measured Gram matrix takes out.
        self._frame, self._basis, self._window = coordinates.reframed(summed(self.comm, gram), self.size, kept)
        if not math.isfinite(self._frame[-1, -1]):
            raise StepError("the basis has lost its rank")
        return basis, bounds

    def use_mesh(self, mesh: SampleMesh) -> None:
        self.mesh = mesh
        self._on_mesh = mesh.send(self._dense.picked(mesh.served))
        self._on_sampled, self._sparse_on_mesh = picked(self._on_mesh, mesh.places), self._on_mesh[:0]

    def basis_on_mesh(self) -> Array:
        basis: Array = combinations(product(self._frame, self._basis), self._on_mesh, self._sparse_on_mesh)
        return basis

    def lift(self, coefficients: Array, rows: Array | None = None) -> Array:
        weights, count = self._frame @ (self._basis @ coefficients), len(self._dense)
        lifted = (
            self._dense.combination(weights[:count]) if rows is None else weights[:count] @ self._dense.picked(rows)
        )
        if self._sparse and (owned := self.mesh.owned).size:
            patch = weights[count:] @ np.array(self._sparse)
            if rows is None:
                lifted[owned] += patch
            else:
                places = owned.searchsorted(rows).clip(max=owned.size - 1)
                lifted += np.where(owned[places] == rows, patch[places], 0.0)
        return lifted

    def push_full(
        self, sample: Array, coefficients: Array, lifted: Array, points: Array, by_residual: bool
    ) -> tuple[Array, Array]:
        at_points = summed(self.comm, self._dense.at_points(points, sample, lifted))
        fits, scored = coordinates.interpolation(at_points, self.size), None
        if not by_residual:  # just after `settle`, the first columns are orthonormal and span V
            scored = identity(len(self._dense) + 1, self.size)
        elif self.outside:  # or else the new column is the window's whole residual
            scored = coordinates.residual_weights(self._frame, self._window, fits, self.outside + 1)
        fit, known = coordinates.fitted(self._frame, self._basis, coefficients, fits[-1])
        overlaps, peaks = self._dense.append(sample, lifted, fit, scored)
        self._append(known, summed(self.comm, overlaps))
        return sample, peaks

    def _add_sparse(self, owned_values: Array) -> None:
        self._sparse.append(owned_values)
        self._sparse_on_mesh = np.concatenate([self._sparse_on_mesh, self.mesh.spread(owned_values)[np.newaxis]])

    def push_sampled(self, coefficients: Array, correction: Array) -> None:
        small, handle = (self._frame, self._basis, coefficients), self.rows.reduction_handle
        self._on_sampled, known, overlaps = _joined(self._on_sampled, len(self._dense), correction, *small, handle)
        self._add_sparse(self.mesh.route.back(self._on_sampled[-1]))
        self._append(known, overlaps)

    def split_newest(self) -> tuple[Array, float]:
        inside, outside = coordinates.split_newest(self._basis, self._window)
        return inside, outside

    def adapt(self, states: Array) -> Array:
        self._basis, states = coordinates.adapted(self._basis, self._window, states)
        return states

    def checkpoint(self) -> Checkpoint:
        tall = {}
        for number, values in enumerate(self._sparse):
            tall[f"sparse_{number}"] = column = np.zeros(self.rows.size)
            column[self.mesh.owned] = values
        return self._dense.checkpoint().with_(tall, frame=self._frame, basis=self._basis, window=self._window)

    def restore(self, saved: Checkpoint, mesh: SampleMesh) -> None:
        self._dense.restore(saved)
        self._sparse = []
        self._frame, self._basis, self._window = (saved.small[name] for name in ("frame", "basis", "window"))
        self.use_mesh(mesh)
        for column in saved.columns("sparse"):
            self._add_sparse(column[mesh.owned])
        self._on_sampled = np.concatenate([self._on_sampled, picked(self._sparse_on_mesh, mesh.places)])
