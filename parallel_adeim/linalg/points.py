"""Interpolation points: QDEIM (Drmač and Gugercin) and its oversampling by GappyPOD+E (ODEIM)."""

import numpy as np

from ..common.arrays import TINY, Array, Comm
from ..compiled.cache import kernel
from ..compiled.pointers import pointer, shifted
from .blocks import BLOCK, STRIDE, block_row_norms, by_columns, copy_block, padded
from .rows import Rows

#: Scores within this factor of the best are tied, so that round-off does not choose between mirror images.
_TIE = 1 - 1e-10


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
            b = int(np.argmax(bounds))
        elif turn == blocks:  # the first block with a winner again, to find its row
            b = int(np.argmax(bounds >= best * _TIE))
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
    return best, b * BLOCK + int(np.argmax(scratch[:BLOCK] >= best * _TIE))


def _elect(comm: Comm, candidate: Array) -> Array:
    """The best of each rank's (score, natural index, row…), by one collective."""
    if comm.size == 1:
        return candidate
    candidates = np.empty((comm.size, candidate.size))
    comm.Allgather(candidate, candidates)
    scores = candidates[:, 0]
    return candidates[np.argmin(np.where(scores >= scores.max() * _TIE, candidates[:, 1], np.inf))]


def _candidate(basis: Array, rows: Rows, score: float, row: int) -> Array:
    if row < 0:
        return np.full(2 + basis.shape[1], -1.0)
    return np.concatenate([(score, rows.ids[row]), basis[row]])


def qdeim(basis: Array, rows: Rows, bounds: Array | None = None) -> Array:
    """The natural indices of the pivots of a column-pivoted QR of basisᵀ, on every rank.

    Each pivot is the row with the largest part outside the span of the earlier ones. `bounds`, if known,
    holds the largest squared row norm in each block of rows; it is overwritten.
    """
    size, count = basis.shape
    columns, scratch = by_columns(basis), np.empty(BLOCK + count * STRIDE)
    if bounds is None:
        bounds = np.full(-(-size // BLOCK), np.inf)
    complement, points = np.eye(count), np.empty(count, np.int64)
    for n in range(count):
        score, row = 0.0, -1
        if size:
            score, row = _best_row(columns[0], columns.strides[0] // 8, size, padded(complement), bounds, scratch)
        winner = _elect(rows.comm, _candidate(basis, rows, score, row))
        if not winner[0] > 0:
            raise np.linalg.LinAlgError("QDEIM needs a finite basis of full rank")
        points[n] = winner[1]
        mirror = winner[2:] @ complement  # a reflection that turns this row into the first column
        mirror[0] += np.copysign(np.sqrt(mirror @ mirror), mirror[0])
        complement = (complement - np.outer(complement @ mirror, mirror * (2 / (mirror @ mirror))))[:, 1:]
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
        winner = _elect(rows.comm, _candidate(basis, rows, best, row))
        points.append(int(winner[1]))
        picked = np.vstack([picked, winner[2:]])
    return np.array(points)
