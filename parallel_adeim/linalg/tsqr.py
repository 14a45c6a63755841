"""Tall-and-skinny QR: Householder reflections on each rank, then a binary tree over ranks."""

import math
from functools import partial

import numpy as np

from ..core.arrays import TINY, Array, Comm
from ..core.collective import agreed
from ..kernels.cache import kernel
from ..kernels.pointers import pointer, shifted
from ..kernels.simd import NARROW, WIDE, fma, load_wide, splat_wide, store
from .blocks import BLOCK, STRIDE, block_dot, by_columns, copy_block

_PIECE = 4096  # rows that are multiplied at a time, in place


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
