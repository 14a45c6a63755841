"""Interpolation points: QDEIM (Drmač and Gugercin) and its oversampling by GappyPOD+E (ODEIM)."""

import math

import numpy as np

from ..core.arrays import TINY, Array, Pointer
from ..kernels.cache import helper, inline, kernel
from ..kernels.mpi import NO_RANK, RANK, RANKS, count_collective, hop
from ..kernels.pointers import pointer, shifted
from .blocks import BLOCK, STRIDE, Columns, ask_for_block, block_row_norms, by_columns, copy_block, next_block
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


@helper
def _read_block(head: Array, second: Array, stride: int, b: int, weights: Array, scratch: Array) -> float:
    """Store a block's squared row norms of matrix · weights at the start of `scratch`, and return the largest."""
    count, width = weights.shape
    norms = pointer(scratch)
    left = head.size - b * BLOCK
    top = shifted(pointer(head), b * BLOCK)
    others = shifted(pointer(second), b * BLOCK)
    spare = shifted(norms, BLOCK)
    if left >= BLOCK:
        return block_row_norms(top, others, stride, count, pointer(weights), width, norms)
    copy_block(top, 0, 1, left, spare)
    copy_block(others, stride, count - 1, left, shifted(spare, STRIDE))
    return block_row_norms(spare, shifted(spare, STRIDE), STRIDE, count, pointer(weights), width, norms)


@helper
def _best_row(
    head: Array, second: Array, stride: int, weights: Array, bounds: Array, scratch: Array
) -> tuple[float, int]:
    """The largest squared row norm of matrix · weights, and the first row that ties with it.

    The matrix has the columns `head` and `second`, and more that follow that at `stride`. `bounds` holds an upper
    bound for each block of rows. Blocks that cannot win are not read, and those that are read get a new bound.
    """
    b = 0
    highest = 0.0
    for n in range(bounds.size):  # the most promising block first, to rule out many others
        if bounds[n] > highest:
            b = n
            highest = bounds[n]
    best = bounds[b] = _read_block(head, second, stride, b, weights, scratch)
    b = next_block(bounds, 0, best * _TIE)
    while b < bounds.size:
        following = next_block(bounds, b + 1, best * _TIE)
        ask_for_block(shifted(pointer(head), following * BLOCK), 0, 1)
        ask_for_block(shifted(pointer(second), following * BLOCK), stride, len(weights) - 1)
        bounds[b] = _read_block(head, second, stride, b, weights, scratch)
        best = max(best, bounds[b])
        b = following
    b = _first_above(pointer(bounds), bounds.size, best * _TIE)
    _read_block(head, second, stride, b, weights, scratch)
    return best, b * BLOCK + _first_above(pointer(scratch), BLOCK, best * _TIE)


@helper
def _better(first: Array, second: Array) -> Array:
    """Of two candidates, each (score, natural index, row…). A tie goes to the lower index."""
    best = max(first[0], second[0])
    least = min(best, best * _TIE)
    if first[0] < least or (not second[0] < least and second[1] < first[1]):
        return second
    return first


@kernel
def _elect(handle: Array, candidate: Array) -> Array:
    """The best of all ranks' candidates, by recursive doubling: one candidate a hop, however many ranks there are.

    Both ranks of a pair compare the same two in the same order, so all end with the same. Those beyond a power of two
    take part through another.
    """
    rank = handle[RANK]
    count_collective(handle, 8 * candidate.size)
    paired = 1
    while 2 * paired <= handle[RANKS]:
        paired *= 2
    other = np.empty_like(candidate)
    if rank >= paired:
        hop(handle, candidate, rank - paired, other, rank - paired)
        return other
    guest = rank + paired if rank + paired < handle[RANKS] else NO_RANK
    if guest != NO_RANK:
        hop(handle, candidate, NO_RANK, other, guest)
        candidate = _better(candidate, other)
    distance = 1
    while distance < paired:
        other = np.empty_like(candidate)
        hop(handle, candidate, rank ^ distance, other, rank ^ distance)
        candidate = _better(other, candidate) if rank & distance else _better(candidate, other)
        distance *= 2
    if guest != NO_RANK:
        hop(handle, candidate, guest, other, NO_RANK)
    return candidate


@kernel
def _pivots(
    head: Array, factor: float, second: Array, stride: int, ids: Array, bounds: Array, handle: Array, points: Array
) -> bool:
    """Fill `points`; returns whether there are so many. The matrix is as in `_best_row`, with `head` · `factor`."""
    count = points.size
    complement = identity(count, count)
    scratch = np.empty(BLOCK + count * STRIDE)
    complement[0, 0] = factor
    for n in range(count):
        candidate = np.full(2 + count, -1.0)
        left = count - n
        if ids.size:
            weights = resized(complement, count, left + left % 2, 0)
            candidate[0], row = _best_row(head, second, stride, weights, bounds, scratch)
            candidate[1] = ids[row]
            candidate[2] = head[row]
            for k in range(1, count):
                candidate[2 + k] = pointer(second)[(k - 1) * stride + row]
        winner = _elect(handle, candidate)
        if not winner[0] > 0:
            return False
        points[n] = winner[1]
        mirror = times(transposed(complement), winner[2:])  # a reflection that turns this row into the first column
        mirror[0] += math.copysign(norm(mirror), mirror[0])
        along = times(complement, mirror)
        weight = 2 / dot(mirror, mirror)
        complement = resized(complement, count, left - 1, 1)
        for i in range(count):
            for j in range(left - 1):
                complement[i, j] -= weight * along[i] * mirror[j + 1]
    return True


@kernel
def column_pivots(basis: Columns, bounds: Array, ids: Array, handle: Array, points: Array) -> bool:
    """`qdeim` into `points`, for contiguous columns. Returns whether the basis is finite and of full rank."""
    head, factor, others = basis
    found: bool = _pivots(head, factor, others.reshape(others.size), others.shape[1], ids, bounds, handle, points)
    return found


def qdeim(basis: Array | Columns, rows: Rows, bounds: Array | None = None) -> Array:
    """The natural indices of the pivots of a column-pivoted QR of basisᵀ, on every rank.

    Each pivot is the row with the largest part outside the span of the earlier ones. `bounds`, if known,
    holds the largest squared row norm in each block of rows; it is overwritten.
    """
    if not isinstance(basis, Columns):
        columns = by_columns(basis)
        basis = Columns(columns[0], 1.0, columns[1:])
    head, factor, others = basis
    points = np.empty(1 + len(basis.others), np.int64)
    if bounds is None:
        bounds = np.full(-(-head.size // BLOCK), np.inf)
    second = others[0] if len(others) else head
    stride = others.strides[0] // others.itemsize
    if not _pivots(head, factor, second, stride, rows.ids, bounds, rows.handle, points):
        raise np.linalg.LinAlgError("QDEIM needs a finite basis of full rank")
    return points


def odeim(basis: Array | Columns, count: int, rows: Rows, bounds: Array | None = None) -> Array:
    """`count` points: QDEIM's, then those that most raise a bound on the smallest singular value of basis[points].

    This is GappyPOD+E of Peherstorfer, Drmač and Gugercin.
    """
    points = list(qdeim(basis, rows, bounds))
    basis = basis.array() if isinstance(basis, Columns) else basis
    picked = rows.gather(basis, np.array(points))
    norms = np.einsum("ij,ij->i", basis, basis)
    while len(points) < count:
        _, values, right = np.linalg.svd(picked, full_matrices=False)
        scores = norms.copy()
        if len(values) > 1:
            gap = values[-2] ** 2 - values[-1] ** 2
            total = gap + norms
            pull = 4 * gap * (basis @ right[-1]) ** 2
            # total − √(total² − pull), written without the cancellation
            scores = pull / np.maximum(total + np.sqrt(np.maximum(total**2 - pull, 0)), TINY)
        scores[rows.find(np.array(points))[1]] = -1
        best = scores.max(initial=-1)
        row = int(np.argmax(scores >= best * _TIE)) if best >= 0 else -1
        candidate = np.concatenate([(best, rows.ids[row]), basis[row]]) if row >= 0 else np.full(2 + len(right.T), -1.0)
        winner = _elect(rows.handle, candidate)
        points.append(int(winner[1]))
        picked = np.vstack([picked, winner[2:]])
    return np.array(points)
