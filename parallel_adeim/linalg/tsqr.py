"""Tall-and-skinny QR (TSQR), and what rests on it: proper orthogonal decomposition and ADEIM's rank-one update."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..core.arrays import TINY, Array, Comm
from ..core.collective import agreed
from ..kernels.cache import exact_helper, exact_kernel, kernel
from ..kernels.pointers import pointer, shifted
from ..kernels.simd import NARROW, WIDE, fma, load_wide, splat_wide, store
from .blocks import BLOCK, STRIDE, block_dot, by_columns, copy_block
from .rows import Rows
from .small import divided, dot, identity, mix, norm, product, svd, times, transposed

_PIECE = 4096  # rows that are multiplied at a time, in place
#: Singular values below this share of the largest count as round-off.
RANK_TOLERANCE = 1e-13
#: While snapshots stream by, so many modes are kept for each one wanted, since later snapshots may promote a mode.
_KEPT_A_MODE = 2
#: And so many more, for a small basis.
_KEPT_EXTRA = 20
#: The update drops the directions in which the window is below this share of its norm: a few last bits.
WINDOW_TOLERANCE = 1e-15
#: Newton–Schulz squares the defect, so one below this leaves round-off.
_LAST_DEFECT = 1e-8
#: So many rounds get there from a defect of a tenth.
_MOST_ROUNDS = 4
#: From a basis V and a window F, an orthonormal basis of the new space.
Update = Callable[[Array, Array], Array]


@kernel
def _absorb(storage: Array, stride: int, size: int, factor: Array) -> None:
    """Replace `factor` by the triangular factor of itself stacked on `size` rows, a block at a time.

    `storage` is the first column; the others follow at `stride`.
    """
    count = len(factor)
    scratch = np.empty(len(factor) * STRIDE + NARROW)
    block = shifted(pointer(scratch), -(np.int64(scratch.ctypes.data) // 8) % NARROW)  # on a cache line
    for first in range(0, size, BLOCK):
        copy_block(shifted(pointer(storage), first), stride, count, min(BLOCK, size - first), block)
        for j in range(count):
            v = shifted(block, j * STRIDE)
            below = block_dot(v, v)
            diagonal = factor[j, j]
            if below < TINY:
                continue
            norm = -math.copysign(math.sqrt(diagonal * diagonal + below), diagonal)
            head = diagonal - norm  # the reflector is (head, v)
            weight = 1 / (norm * head)
            factor[j, j] = norm
            for k in range(j + 1, count):
                column = shifted(block, k * STRIDE)
                amount = weight * (head * factor[j, k] + block_dot(v, column))
                factor[j, k] += amount * head
                for i in range(0, BLOCK, WIDE):
                    store(column, i, fma(splat_wide(amount), load_wide(v, i), load_wide(column, i)))
    scratch[0] = 0.0  # a pointer does not keep it alive


def _stack(factor: Array, matrix: Array) -> None:
    columns = by_columns(matrix)
    if columns.size:
        _absorb(columns[0], columns.strides[0] // 8, columns.shape[1], factor)


def _factor_on_root(matrix: Array, comm: Comm) -> Array:
    factor = np.zeros((matrix.shape[1], matrix.shape[1]))
    _stack(factor, matrix)
    distance = 1
    while distance < comm.size:
        if comm.rank & distance:
            comm.Send(factor, comm.rank - distance)
            break
        if comm.rank + distance < comm.size:
            other = np.empty_like(factor)
            comm.Recv(other, comm.rank + distance)
            _stack(factor, other)
        distance *= 2
    return factor * np.copysign(1.0, factor.diagonal())[:, None]


def triangular_factor(matrix: Array, comm: Comm) -> Array:
    """The square R of matrix = QR, with a non-negative diagonal, the same on every rank."""
    factor = _factor_on_root(matrix, comm)
    if comm.size > 1:
        comm.Bcast(factor)
    return factor


def right_singular(matrix: Array, comm: Comm) -> tuple[Array, Array]:
    """The singular values of a tall matrix and its right singular vectors, one a row, the same on every rank."""
    factor = _factor_on_root(matrix, comm)
    values, right = agreed(comm, lambda: np.linalg.svd(factor)[1:])
    return values, right


def combine(matrix: Array, weights: Array) -> Array:
    """matrix · weights, stored by columns."""
    return (weights.T @ matrix.T).T


def orthonormalise(matrix: Array, comm: Comm) -> Array:
    """Replace a matrix of full numerical rank by its Q, with no second copy, and return it.

    Q is matrix · R⁻¹, repeated once so that it is orthonormal to round-off.
    """
    for _ in range(2):
        inverse = agreed(comm, partial(np.linalg.inv, triangular_factor(matrix, comm)))
        for first in range(0, len(matrix), _PIECE):
            matrix[first : first + _PIECE] = combine(matrix[first : first + _PIECE], inverse)
    return matrix


def tsqr(matrix: Array, comm: Comm) -> tuple[Array, Array]:
    """This rank's rows of Q, and R with a non-negative diagonal, for a matrix of any rank that is not wide.

    LAPACK factors each rank's rows and each pair of triangles on the way up the tree. On the way down, each rank
    gets the product of the small Qs above it.
    """
    local, factor = np.linalg.qr(matrix)
    distance = 1
    merges = []
    while distance < comm.size and not comm.rank & distance:
        if comm.rank + distance < comm.size:
            own = len(factor)
            mixing, factor = np.linalg.qr(np.vstack([factor, comm.recv(source=comm.rank + distance)]))
            merges.append((comm.rank + distance, mixing[:own], mixing[own:]))
        distance *= 2
    if comm.rank:
        comm.send(factor, comm.rank - distance)
        above = comm.recv(source=comm.rank - distance)
    else:
        above = np.diag(np.copysign(1.0, factor.diagonal()))
        factor = above @ factor
    for other, ours, theirs in reversed(merges):
        comm.send(theirs @ above, other)
        above = ours @ above
    return local @ above, comm.bcast(factor)


def numerical_rank(singular_values: Array) -> int:
    return int(np.count_nonzero(singular_values > RANK_TOLERANCE * singular_values[0]))


def pod(snapshots: Array, size: int, rows: Rows, support: Array | None = None) -> tuple[Array, Array]:
    """This rank's rows of `size` leading left singular vectors, and all singular values.

    Where the snapshots span fewer than `size` directions, fixed pseudo-random ones complete the basis. They are
    zero off the rows that `support` marks, if those are many enough.
    """
    values, right = right_singular(snapshots, rows.comm)
    rank = min(size, numerical_rank(values))
    modes = combine(snapshots, right[:rank].T / values[:rank])
    if rank < size:
        kept = True if support is None or rows.total(float(support.sum())) < 2 * size else support
        modes = np.vstack([modes.T, *(rows.noise(seed) * kept for seed in range(rank, size))]).T
    return orthonormalise(modes, rows.comm), values


def _kept(size: int) -> int:
    return _KEPT_A_MODE * size + _KEPT_EXTRA


def streamed_vectors(size: int, snapshots: int) -> int:
    """The most state-sized vectors that `streamed_pod` holds."""
    return snapshots + size if snapshots <= 2 * _kept(size) else 3 * _kept(size)


def streamed_pod(snapshots: Iterable[Array], size: int, rows: Rows, kept: int | None = None) -> Array:
    """The POD basis of any number of snapshots, holding at most 2·`kept` of them at a time.

    Whenever that many have come, they are replaced by their `kept` leading modes times the singular values.
    """
    kept = kept or _kept(size)
    buffer = np.zeros((2 * kept, rows.size))
    count = 0
    for snapshot in snapshots:
        if count == len(buffer):
            right = right_singular(buffer.T, rows.comm)[1]
            buffer[:kept] = right[:kept] @ buffer
            count = kept
        buffer[count] = snapshot
        count += 1
    return pod(buffer[:count].T, size, rows)[0]


@exact_helper
def _orthonormal(matrix: Array) -> Array:
    """The nearest orthonormal matrix to one that nearly is, by Newton–Schulz iteration."""
    size = matrix.shape[1]
    for _ in range(_MOST_ROUNDS):
        defect = mix(1.0, product(transposed(matrix), matrix), -1.0, identity(size, size))
        matrix = mix(1.0, matrix, -0.5, product(matrix, defect))
        largest = 0.0
        for i in range(size):
            largest = max(largest, norm(defect[i]))
        if largest < _LAST_DEFECT:
            break
    return matrix


@exact_helper
def _split(basis: Array, window: Array) -> tuple[Array, Array]:
    """C = VᵀF and R = F − VC. R is tiny beside F, so that one projection would leave too much."""
    across = transposed(basis)
    inside = product(across, window)
    residual = mix(1.0, window, -1.0, product(basis, inside))
    return inside, mix(1.0, residual, -1.0, product(basis, product(across, residual)))


@exact_kernel
def rank_one_update(basis: Array, window: Array) -> Array:
    """An orthonormal basis, as near to V as any, of the span of the V + αβᵀ that minimises ‖(V + αβᵀ)C − F‖.

    With Z an orthonormal basis of C's numerical row space, y is Z times the leading right singular vector of RZ.
    Then α = Ry and β = (Cᵀ)⁺y.
    """
    new = _orthonormal(basis)
    inside, residual = _split(new, window)
    left, values, row_space = svd(inside, WINDOW_TOLERANCE)
    residual = product(residual, transposed(row_space))
    leading = svd(residual, 0.5)[2]
    if len(leading):
        alpha = times(residual, leading[0])
        beta = times(transposed(divided(left, values)), leading[0])
        beta_squared = dot(beta, beta)
        stretch = math.sqrt(1 + dot(alpha, alpha) * beta_squared)
        move = mix(1 / stretch, alpha, (1 / stretch - 1) / beta_squared, times(new, beta))
        for i in range(move.size):
            for j in range(beta.size):
                new[i, j] += move[i] * beta[j]
    orthonormal: Array = _orthonormal(new)
    return orthonormal


def updated(basis: Array, window: Array, comm: Comm, update: Update = rank_one_update) -> Array:
    """This rank's rows of a tall basis after an update. A TSQR of V and F together gives the frame."""
    frame, coordinates = tsqr(np.hstack([basis, window]), comm)
    of_basis, of_window = map(np.ascontiguousarray, np.split(coordinates, [basis.shape[1]], axis=1))
    return frame @ update(of_basis, of_window)
