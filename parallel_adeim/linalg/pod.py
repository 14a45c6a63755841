"""Proper orthogonal decomposition through TSQR, which unlike the Gram matrix keeps the small modes."""

from collections.abc import Iterable

import numpy as np

from ..core.arrays import Array
from .rows import Rows
from .tsqr import combine, orthonormalise, right_singular

#: Singular values below this share of the largest count as round-off.
RANK_TOLERANCE = 1e-13
#: While snapshots stream by, so many modes are kept for each one wanted, since later snapshots may promote a mode.
_KEPT_A_MODE = 2
#: And so many more, for a small basis.
_KEPT_EXTRA = 20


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
