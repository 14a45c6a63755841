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

from ...core.arrays import Array
from ...core.checkpoint import Checkpoint, Keys, numbered
from ...core.collective import agreed
from ...kernels.cache import exact_kernel, helper, kernel
from ...kernels.mpi import total_of
from ...kernels.objects import compilable
from ...linalg.blocks import Columns, add_combination, combinations, picked, products
from ...linalg.rows import Rows, place_of, summed
from ...linalg.small import copy_into, dot, identity, mix, product, resized, stacked, times, transposed
from ...linalg.tsqr import Update, rank_one_update
from ...model.sample_mesh import SampleMesh
from ..subspace import Subspace
from . import dictionary
from .dictionary import Dictionary

#: If a new sparse column keeps this share of its square, its products need no second sum. Two digits are lost.
_MOSTLY_NEW = 1e-2
_KEYS = Keys(frame="_frame", basis="_basis", window="_window")


@helper
def _overlaps(columns: Array, first: int, handle: Array) -> Array:
    """The products over all ranks of the columns from `first` on, one a row, with all columns."""
    own = np.empty((len(columns) - first, len(columns)))
    for k in range(len(own)):
        copy_into(own[k], products(columns, columns[first + k]))
    total: Array = total_of(handle, own)
    return total


@exact_kernel
def _joined(
    columns: Array, dense: int, correction: Array, frame: Array, known: Array, handle: Array
) -> tuple[Array, Array, Array]:
    """On the sampled rows, the dictionary with the part of `correction` that is orthogonal to its sparse columns.

    Also returns the coordinates `known` plus those of the other part, and the new column's products with all.
    """
    count = len(columns)
    grown = stacked(columns, correction.reshape(1, correction.size))
    overlaps = _overlaps(grown, dense, handle)
    shares = np.zeros(count - dense)
    for k in range(shares.size):  # these columns are orthogonal to each other
        if overlaps[k, dense + k] > 0:
            shares[k] = overlaps[-1, dense + k] / overlaps[k, dense + k]
    add_combination(mix(-1.0, shares, 0.0, shares), columns[dense:], grown[count])
    along = times(transposed(resized(overlaps, shares.size, count + 1, 0)), shares)
    rest = mix(1.0, overlaps[-1], -1.0, along)
    if not rest[-1] >= _MOSTLY_NEW * overlaps[-1, -1]:
        rest = _overlaps(grown, count, handle)[0]
    return grown, mix(1.0, known, 1.0, times(transposed(frame), along)), rest


@kernel
def _add_patches(weights: Array, sparse: Array, owned: Array, out: Array) -> None:
    """Add weights · `sparse`, which has a row for each column on the `owned` rows, to a tall vector."""
    for k in range(len(sparse)):
        for i in range(owned.size):
            out[owned[i]] += weights[k] * sparse[k, i]


@kernel
def _rows_of(weights: Array, dense: Array, sparse: Array, owned: Array, rows: Array) -> Array:
    """Some rows of dictionary · weights, given those of its `dense` columns."""
    out = np.zeros(rows.size)
    add_combination(weights[: len(dense)], dense, out)
    for n in range(rows.size):
        place = place_of(owned, rows[n])
        for k in range(len(sparse) if place >= 0 else 0):
            out[n] += weights[len(dense) + k] * sparse[k, place]
    return out


@compilable
class DeferredSubspace(Subspace):
    """For a window that is projected on V at each refresh."""

    mesh: SampleMesh
    rows: Rows
    size: int
    width: int
    _dense: Dictionary
    _frame: Array
    _basis: Array
    _window: Array
    #: The sparse columns, one a row, on the mesh's owned rows and on its mesh rows.
    _sparse: Array
    _sparse_on_mesh: Array
    #: The dense columns on the mesh rows, and all columns on the sampled rows.
    _on_mesh: Array
    _on_sampled: Array

    def __init__(self, rows: Rows, size: int, width: int, single: bool) -> None:
        """Says whether columns may be in `single` precision."""
        super().__init__(rows, size, width, 0)
        self._dense = Dictionary(rows, size + 1, single)

    def start(self, basis: Array, recent: Array) -> None:
        self._frame = np.eye(self.size)
        self._basis = np.eye(self.size)
        self._window = summed(self.comm, basis.T @ recent)
        self._dense.assign(list(basis.T))

    def _append(self, known_part: Array, overlaps: Array) -> None:
        """Push the sample (coordinates `known_part`) + (a new column with these `overlaps` with all columns)."""
        self._frame, self._basis, self._window = dictionary.extended(
            self._frame, self._basis, self._window, known_part, overlaps, self.width, self._dense.noise
        )

    def _kept_axes(self, window: Array) -> Array:
        """The coordinates of what the dense columns are to span."""
        return self._basis

    def settle(self, coefficients: Array, out: Array) -> tuple[Columns, Array]:
        count = self._dense.factors.size
        samples = min(self._window.shape[1], self.width - 1)
        window = resized(self._window, len(self._window), samples, self._window.shape[1] - samples)
        weights, kept, norm = dictionary.state_first(self._frame, self._kept_axes(window), window, coefficients)
        patches = product(transposed(self._sparse), weights[count:])
        patched_rows = self.mesh.owned if len(self._sparse) else self.mesh.owned[:0]
        basis, bounds, gram = self._dense.rewrite(weights[:count], patched_rows, patches, norm, out, self.size)
        self._sparse = self._sparse[:0]

        # The columns are orthonormal up to amplified round-off, which their measured Gram matrix takes out.
        self._frame, self._basis, self._window = dictionary.reframed(total_of(self.rows.handle, gram), self.size, kept)
        return basis, bounds

    def use_mesh(self, mesh: SampleMesh) -> None:
        self.mesh = mesh
        self._on_mesh = mesh.send(self._dense.picked(mesh.served))
        self._on_sampled = picked(self._on_mesh, mesh.places)
        self._sparse = np.empty((0, mesh.owned.size))
        self._sparse_on_mesh = self._on_mesh[:0]

    def basis_on_mesh(self) -> Array:
        basis: Array = combinations(product(self._frame, self._basis), self._on_mesh, self._sparse_on_mesh)
        return basis

    def lift_into(self, coefficients: Array, out: Array) -> None:
        self._write_out(times(self._basis, coefficients), out)

    def window_rows(self) -> Array:
        samples = np.empty((self._window.shape[1], self.rows.size))
        for in_frame, sample in zip(transposed(self._window), samples, strict=True):
            self._write_out(in_frame, sample)
        return samples.T

    def _write_out(self, in_frame: Array, out: Array) -> None:
        weights = times(self._frame, in_frame)
        self._dense.combine(weights, out)
        _add_patches(weights[self._dense.factors.size :], self._sparse, self.mesh.owned, out)

    def lift_rows(self, coefficients: Array, rows: Array) -> Array:
        weights = times(self._frame, times(self._basis, coefficients))
        values: Array = _rows_of(weights, self._dense.picked(rows), self._sparse, self.mesh.owned, rows)
        return values

    def _residual_weights(self, fits: Array) -> Array:
        """For `Dictionary.append`. Here the new column is the window's whole residual."""
        return np.empty((0, 0))

    def push_full(
        self, sample: Array, coefficients: Array, lifted: Array, points: Array, by_residual: bool
    ) -> tuple[Array, Array]:
        at_points = total_of(self.rows.handle, self._dense.at_points(points, sample, lifted))
        fits = dictionary.interpolation(at_points, self.size)
        # Just after `settle`, the first columns are orthonormal and span V.
        scored = self._residual_weights(fits) if by_residual else identity(len(fits), self.size)
        fit, known = dictionary.with_fit(self._frame, self._basis, coefficients, fits[-1])
        overlaps, peaks = self._dense.append(sample, lifted, fit, scored)
        self._append(known, total_of(self.rows.handle, overlaps))
        return sample, peaks

    def push_near(self, sample: Array, guess: Array, coefficients: Array, lifted: Array) -> None:
        fit = times(self._frame, times(self._basis, mix(1.0, guess, -1.0, coefficients)))
        overlaps = self._dense.append(sample, lifted, fit, np.empty((0, 0)))[0]
        self._append(times(self._basis, guess), total_of(self.rows.handle, overlaps))

    def _add_sparse(self, owned_values: Array) -> None:
        on_mesh = self.mesh.spread(owned_values)
        self._sparse = stacked(self._sparse, owned_values.reshape(1, owned_values.size))
        self._sparse_on_mesh = stacked(self._sparse_on_mesh, on_mesh.reshape(1, on_mesh.size))

    def push_sampled(self, coefficients: Array, correction: Array) -> None:
        dense = self._dense.factors.size
        inside = times(self._basis, coefficients)
        self._on_sampled, known, overlaps = _joined(
            self._on_sampled, dense, correction, self._frame, inside, self.rows.handle
        )
        self._add_sparse(self.mesh.route.back(self._on_sampled[-1]))
        self._append(known, overlaps)

    def is_finite(self) -> bool:
        newest = transposed(self._window)[-1]
        return math.isfinite(dot(newest, newest))

    def split_newest(self) -> tuple[Array, float]:
        inside, outside = dictionary.split_newest(self._basis, self._window)
        return inside, outside

    def _adopt(self, new: Array, states: Array) -> Array:
        carried: Array = product(states, product(transposed(self._basis), new))
        self._basis = new
        return carried

    def adapt(self, states: Array) -> Array:
        return self._adopt(rank_one_update(self._basis, self._window), states)

    def adapt_by(self, update: Update, states: Array) -> Array:
        return self._adopt(update(self._basis, self._window), states)

    def checkpoint(self) -> Checkpoint:
        sparse = np.zeros((len(self._sparse), self.rows.size))
        sparse[:, self.mesh.owned] = self._sparse
        factors = self._dense.factors.copy()
        weights = product(self._frame, self._basis)
        weights[: factors.size] *= factors[:, np.newaxis]
        saved = Checkpoint(numbered("column", [*self._dense.stored(), *sparse]), {"weights": weights})
        return saved.with_controllers(Checkpoint().with_(factors=factors, **_KEYS.saved(self)))

    def restore(self, saved: Checkpoint, mesh: SampleMesh) -> None:
        assert saved.controllers is not None
        columns = saved.columns("column")
        factors = saved.controllers.small["factors"]
        self._dense.restore(columns[: len(factors)], factors)
        _KEYS.restore(self, saved.controllers.small)
        self.use_mesh(mesh)
        for column in columns[len(factors) :]:
            self._add_sparse(column[mesh.owned])
        self._on_sampled = stacked(self._on_sampled, picked(self._sparse_on_mesh, mesh.places))


class WideSubspace(DeferredSubspace):
    """For a window that keeps some directions `outside` V through a refresh."""

    def __init__(self, rows: Rows, size: int, width: int, outside: int) -> None:
        Subspace.__init__(self, rows, size, width, outside)
        self._dense = Dictionary(rows, size + width, False)

    def start(self, basis: Array, recent: Array) -> None:
        self._frame = np.eye(self.size)
        self._basis = np.eye(self.size)
        self._window = np.zeros((self.size, 0))
        columns = list(basis.T)
        for sample in recent.T:  # push it, and add to the columns what they lack of it
            new = sample.copy()
            inside = np.zeros(len(self._basis))
            for _ in range(2):
                part = self._products(columns, new) @ self._frame
                for weight, column in zip(self._frame @ part, columns, strict=True):
                    new -= weight * column
                inside += part
            columns.append(new)
            self._append(inside, self._products(columns, new))
        self._dense.assign(columns)

    def _products(self, columns: list[Array], vector: Array) -> Array:
        return summed(self.comm, np.array([column @ vector for column in columns]))

    def _kept_axes(self, window: Array) -> Array:
        def leading_outside() -> Array:
            others = np.linalg.qr(self._basis, "complete")[0][:, self.size :]
            return others @ np.linalg.svd(others.T @ window)[0][:, : self.outside]

        return np.hstack([self._basis, agreed(self.comm, leading_outside)])

    def _residual_weights(self, fits: Array) -> Array:
        weights: Array = dictionary.residual_weights(self._frame, self._window, fits, self.outside + 1)
        return weights
