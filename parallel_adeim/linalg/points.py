"""Interpolation points: QDEIM (Drmač and Gugercin) and its oversampling by GappyPOD+E (ODEIM)."""

import math

import numpy as np

from ..common.arrays import TINY, Array, Pointer
from ..compiled.allreduce import RANK, RANKS, sum_over_ranks
from ..compiled.cache import inline, kernel
from ..compiled.pointers import pointer, shifted
from .blocks import BLOCK, STRIDE, block_row_norms, by_columns, copy_block
from .rows import Rows
from .small import dot, identity, norm, resized, times, transposed

#: Scores within this factor of the best are tied, so that round-off does not choose between mirror images.
_TIE = 1 - 1e-10


@inline
def _first_above(values: Pointer, count: int, least: float) -> int:
    """0 if there is none."""
    for i in range(count):
        if values[i] >= least:
            return i
    return 0


@kernel
def _best_row(
    storage: Array, stride: int, size: int, weights: Array, bounds: Array, scratch: Array
) -> tuple[float, int]:
    """The largest squared row norm of matrix · weights, and the first row that ties with it.

    `bounds` holds an upper bound for each block of rows. Blocks that cannot win are not read, and those that
    are read get a new bound.
    """
    count, width = weights.shape
    norms = pointer(scratch)
    spare = shifted(norms, BLOCK)
    best, blocks = 0.0, bounds.size
    for turn in range(-1, blocks + 1):
        if turn == -1:  # the most promising block first, to rule out many others
            b = _first_above(pointer(bounds), blocks, bounds.max())
        elif turn == blocks:  # the first block with a winner again, to find its row
            b = _first_above(pointer(bounds), blocks, best * _TIE)
        elif bounds[turn] >= best * _TIE:
            b = turn
        else:
            continue
        block, step = shifted(pointer(storage), b * BLOCK), stride
        if size - b * BLOCK < BLOCK:
            copy_block(block, stride, count, size - b * BLOCK, spare)
            block, step = spare, STRIDE
        bounds[b] = block_row_norms(block, step, count, pointer(weights), width, norms)
        best = max(best, bounds[b])
    return best, b * BLOCK + _first_above(norms, BLOCK, best * _TIE)


@kernel
def _elect(handle: Array, candidate: Array) -> Array:
    """The best of each rank's (score, natural index, row…), by one sum."""
    width, count = candidate.size, handle[RANKS]
    own, candidates = np.zeros(count * width), np.empty(count * width)
    for i in range(width):
        own[handle[RANK] * width + i] = candidate[i]
    sum_over_ranks(handle, own, candidates)
    best, winner = -1.0, -1
    for rank in range(count):
        best = max(best, candidates[rank * width])
    for at in range(0, count * width, width):
        if not candidates[at] < min(best, best * _TIE) and (winner < 0 or candidates[at + 1] < candidates[winner + 1]):
            winner = at
    return candidates[winner : winner + width]


@kernel
def _pivots(storage: Array, stride: int, ids: Array, bounds: Array, handle: Array, points: Array) -> bool:
    """Fill `points`; returns whether there are so many. `storage` is the first column, as in `_best_row`."""
    count = points.size
    complement, scratch = identity(count, count), np.empty(BLOCK + count * STRIDE)
    for n in range(count):
        candidate, left = np.full(2 + count, -1.0), count - n
        if ids.size:
            weights = resized(complement, count, left + left % 2, 0)
            candidate[0], row = _best_row(storage, stride, ids.size, weights, bounds, scratch)
            candidate[1] = ids[row]
            for k in range(count):
                candidate[2 + k] = pointer(storage)[k * stride + row]
        winner = _elect(handle, candidate)
        if not winner[0] > 0:
            return False
        points[n] = winner[1]
        mirror = times(transposed(complement), winner[2:])  # a reflection that turns this row into the first column
        mirror[0] += math.copysign(norm(mirror), mirror[0])
        along, weight = times(complement, mirror), 2 / dot(mirror, mirror)
        complement = resized(complement, count, left - 1, 1)
        for i in range(count):
            for j in range(left - 1):
                complement[i, j] -= weight * along[i] * mirror[j + 1]
    return True


def qdeim(basis: Array, rows: Rows, bounds: Array | None = None) -> Array:
    """The natural indices of the pivots of a column-pivoted QR of basisᵀ, on every rank.

    Each pivot is the row with the largest part outside the span of the earlier ones. `bounds`, if known,
    holds the largest squared row norm in each block of rows; it is overwritten.
    """
    columns, points = by_columns(basis), np.empty(basis.shape[1], np.int64)
    if bounds is None:
        bounds = np.full(-(-len(basis) // BLOCK), np.inf)
    if not _pivots(columns[0], columns.strides[0] // 8, rows.ids, bounds, rows.reduction_handle, points):
        raise np.linalg.LinAlgError("QDEIM needs a finite basis of full rank")
    return points


def odeim(basis: Array, count: int, rows: Rows, bounds: Array | None = None) -> Array:
    """`count` points: QDEIM's, then those that most raise a bound on the smallest singular value of basis[points].

    This is GappyPOD+E of Peherstorfer, Drmač and Gugercin.
    """
    points = list(qdeim(basis, rows, bounds))
    picked = rows.gather(basis, np.array(points))
    norms = np.einsum("ij,ij->i", basis, basis)
    while len(points) < count:
        _, values, right = np.linalg.svd(picked, full_matrices=False)
        scores = norms.copy()
        if len(values) > 1:
            gap = values[-2] ** 2 - values[-1] ** 2
            total, pull = gap + norms, 4 * gap * (basis @ right[-1]) ** 2
            # total − √(total² − pull), written without the cancellation
            scores = pull / np.maximum(total + np.sqrt(np.maximum(total**2 - pull, 0)), TINY)
        scores[rows.find(np.array(points))[1]] = -1
        best = scores.max(initial=-1)
        row = int(np.argmax(scores >= best * _TIE)) if best >= 0 else -1
        candidate = np.concatenate([(best, rows.ids[row]), basis[row]]) if row >= 0 else np.full(2 + len(right.T), -1.0)
        winner = _elect(rows.reduction_handle, candidate)
        points.append(int(winner[1]))
        picked = np.vstack([picked, winner[2:]])
    return np.array(points)
