"""The distributed algebra on plain NumPy arrays. It needs no PETSc.

Each rank passes its own rows as a (rows, columns) array, which may have none. Row numbers run through the ranks in
order. `comm` is by default the world. All functions are collective, leave their arguments as they are, and raise
InputError on all ranks together.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm, ratio
from ..core.collective import agreed, on_each
from ..core.errors import InputError
from ..linalg import points
from ..linalg import tsqr as factors
from ..linalg.rows import Rows, summed
from ..linalg.tsqr import updated
from .inputs import private, real_array, same_on_all_ranks, whole_number

#: Entries up to this power of two, and down to its inverse, can be squared twice with room to spare.
_SAFE_EXPONENT = 100
#: A basis counts as orthonormal if it is so in single precision.
_ORTHONORMAL = 1e-5
_DEPENDENT = "basis has dependent columns, so no rows determine a vector in it. pod gives an independent basis."


class _Tall(NamedTuple):
    """A checked argument: 2^`exponent` times `matrix`."""

    matrix: Array
    exponent: int
    rows: Rows


def _tall(name: str, value: Any, comm: Comm, may_be_wide: bool = False) -> _Tall:
    def read() -> tuple[Array, float]:
        matrix = real_array(name, value)
        if matrix.ndim != 2 or not matrix.shape[1]:
            raise InputError(f"{name} must have the shape (rows, columns), not {matrix.shape} as on rank {comm.rank}.")
        if not math.isfinite(peak := max(matrix.max(initial=0), -matrix.min(initial=0))):
            row, column = np.argwhere(~np.isfinite(matrix))[0]
            raise InputError(f"{name}[{row}, {column}] on rank {comm.rank} is {matrix[row, column]}.")
        return matrix, float(peak)

    matrix, peak = on_each(comm, read)
    same_on_all_ranks(f"The number of columns of {name}", matrix.shape[1], comm)
    rows = Rows.consecutive(comm, len(matrix))
    if rows.count < matrix.shape[1] and not may_be_wide:
        raise InputError(f"{name} has {matrix.shape[1]} columns and only {rows.count} rows in all. Is it transposed?")
    if abs(exponent := math.frexp(comm.allreduce(peak, MPI.MAX))[1]) < _SAFE_EXPONENT:
        return _Tall(matrix, 0, rows)
    return _Tall(np.ldexp(matrix, -exponent), exponent, rows)


def _count(name: str, value: Any, comm: Comm) -> int:
    count = on_each(comm, lambda: whole_number(name, value))
    same_on_all_ranks(name, count, comm)
    return count


def tsqr(matrix: Array, comm: Comm = None) -> tuple[Array, Array]:
    """Factor matrix = QR. Returns this rank's rows of the orthonormal Q, and the square R.

    R is upper triangular with a non-negative diagonal, and the same on every rank. The columns may be dependent.

    Args:
        matrix: this rank's rows, shaped (rows, columns). All ranks together have no fewer rows than columns.
        comm: the ranks; by default the world.

    >>> q, r = tsqr(np.array([[3.0], [4.0]]))
    >>> q.round(2).tolist(), r.tolist()
    ([[0.6], [0.8]], [[5.0]])
    """
    with private(comm) as comm:
        tall = _tall("matrix", matrix, comm)
        orthonormal, triangle = factors.tsqr(tall.matrix, comm)
    return orthonormal, np.ldexp(triangle, tall.exponent)


def pod(snapshots: Array, size: int, comm: Comm = None) -> tuple[Array, Array]:
    """This rank's rows of the `size` leading left singular vectors, and all singular values. A column is a snapshot.

    The basis is always orthonormal: where singular values are round-off, fixed pseudo-random vectors complete it.

    Args:
        snapshots: this rank's rows, shaped (rows, snapshots).
        size: the number of vectors. The basis is shaped (rows, size).
        comm: the ranks; by default the world.

    >>> basis, values = pod(np.diag([1.0, 3.0, 2.0]), 2)
    >>> basis.shape, values.round(9).tolist()
    ((3, 2), [3.0, 2.0, 1.0])
    """
    with private(comm) as comm:
        tall = _tall("snapshots", snapshots, comm, may_be_wide=True)
        size = _count("size", size, comm)
        if size > (most := min(shape := (tall.rows.count, tall.matrix.shape[1]))):
            raise InputError(f"size is {size}, but snapshots has {shape[0]} rows in all and {shape[1]} columns.")
        basis, values = factors.pod(tall.matrix, size, tall.rows)
    return basis, np.ldexp(values[:most], tall.exponent)


def _points(basis: _Tall, count: int) -> Array:
    matrix = basis.matrix
    rows = basis.rows
    try:
        found = points.qdeim(matrix, rows) if count == matrix.shape[1] else points.odeim(matrix, count, rows)
    except np.linalg.LinAlgError:
        raise InputError(_DEPENDENT) from None
    picked = rows.gather(matrix, found[: matrix.shape[1]])
    values = agreed(rows.comm, lambda: np.linalg.svd(ratio(picked, np.abs(picked).max(axis=0)), compute_uv=False))
    if factors.numerical_rank(values) < values.size:
        raise InputError(_DEPENDENT)
    return found


def qdeim(basis: Array, comm: Comm = None) -> Array:
    """One row number for each column, the same on every rank: the pivots of a column-pivoted QR of basisᵀ.

    This is QDEIM of Drmač and Gugercin. Ties go to the lowest row. Row numbers run through the ranks in order.

    Args:
        basis: this rank's rows, shaped (rows, columns), with independent columns.
        comm: the ranks; by default the world.

    >>> qdeim(np.array([[0.1, 0.0], [0.9, 0.1], [0.1, 0.5]])).tolist()
    [1, 2]
    """
    with private(comm) as comm:
        tall = _tall("basis", basis, comm)
        return _points(tall, tall.matrix.shape[1])


def odeim(basis: Array, count: int, comm: Comm = None) -> Array:
    """`count` row numbers for a least-squares fit, the same on every rank: those of `qdeim`, and then those that
    most raise a bound on the smallest singular value of basis[rows].

    This is GappyPOD+E of Peherstorfer, Drmač and Gugercin.

    Args:
        basis: this rank's rows, shaped (rows, columns), with independent columns.
        count: at least the number of columns.
        comm: the ranks; by default the world.

    >>> odeim(np.array([[0.1], [0.9], [0.4]]), 2).tolist()
    [1, 2]
    """
    with private(comm) as comm:
        tall = _tall("basis", basis, comm)
        count = _count("count", count, comm)
        if not (columns := tall.matrix.shape[1]) <= count <= tall.rows.count:
            raise InputError(
                f"count ({count}) must lie between the {columns} columns of basis and its {tall.rows.count} rows."
            )
        return _points(tall, count)


def update_basis(basis: Array, window: Array, comm: Comm = None) -> Array:
    """This rank's rows of the orthonormal basis after ADEIM's update. A column of `window` is a sample.

    For the orthonormal basis V and the window F, it spans the V + αβᵀ that minimises ‖(V + αβᵀ)VᵀF − F‖.

    Args:
        basis: this rank's rows of V, shaped (rows, n), as the result is.
        window: those of F, shaped (rows, w).
        comm: the ranks; by default the world.

    >>> update_basis(np.array([[1.0], [0.0]]), np.array([[3.0], [4.0]])).round(2).tolist()
    [[0.6], [0.8]]
    """
    with private(comm) as comm:
        old = _tall("basis", basis, comm)
        samples = _tall("window", window, comm, may_be_wide=True)
        sizes = (comm.rank, old.rows.size, samples.rows.size)
        if odd := comm.allreduce([sizes] if old.rows.size != samples.rows.size else []):
            raise InputError("On rank {}, basis has {} rows and window {}.".format(*odd[0]))
        gram = summed(comm, old.matrix.T @ old.matrix)
        if old.exponent or np.abs(gram - np.eye(len(gram))).max() > _ORTHONORMAL:
            raise InputError("basis must have orthonormal columns. tsqr(basis)[0] has, and spans the same space.")
        orthonormal = factors.orthonormalise(old.matrix.copy(), comm)
        return updated(orthonormal, samples.matrix, comm)
