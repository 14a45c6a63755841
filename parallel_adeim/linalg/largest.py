"""The largest entries of a distributed vector, found without gathering it."""

import numpy as np
from mpi4py import MPI

from ..common.arrays import Array, Comm
from .blocks import BLOCK
from .rows import Rows, summed

#: Of a key's 64 bits, those for the row. The others hold a value's exponent and 20 bits of its digits.
INDEX_BITS = 33
#: The bits that one sum settles: a histogram of 256 bins is still a short message.
_DIGIT_BITS = 8
#: The floor is taken from this many times the wanted rows, since the highest blocks also hold low ones.
_PROBED = 8
#: The floor is lowered by more than the keys' rounding, so that no tie is cut off.
_BELOW_TIES = 1 - 1e-5


def _keys(values: Array, ids: Array) -> Array:
    """Distinct integers that order rows by value rounded to 20 bits, then by lowest natural index.

    The rounding ties values that differ by round-off alone, so the choice does not depend on the split.
    """
    leading = (np.abs(values).view(np.uint64) + np.uint64(1 << 31)) >> np.uint64(32)
    return leading << np.uint64(INDEX_BITS) | ((1 << INDEX_BITS) - 1 - ids).astype(np.uint64)


def _candidates(values: Array, count: int, peaks: Array | None, comm: Comm) -> Array:
    """Local rows that include this rank's share of the `count` largest, from the blocks with high peaks."""
    if peaks is None:
        return np.arange(values.size)

    def rows_of(blocks: Array) -> Array:
        rows = (blocks[:, None] * BLOCK + np.arange(BLOCK)).ravel()
        return rows[rows < values.size]

    # The count-th largest of any rows is a floor for the count-th largest of all.
    probed, floor = _PROBED * count // BLOCK + 2, np.zeros(1)
    if 2 * probed < peaks.size:
        highest = values[rows_of(np.argpartition(peaks, -probed)[-probed:])]
        floor[0] = np.partition(highest, -count)[-count] * _BELOW_TIES
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, floor, MPI.MAX)
    rows = rows_of(np.flatnonzero(peaks >= floor))
    return rows[values[rows] >= floor]


def largest_rows(values: Array, count: int, rows: Rows, peaks: Array | None = None) -> Array:
    """This rank's share, as ascending local rows, of the `count` largest non-negative values.

    Ranks agree on the cut by a radix search: at most eight sums of a 256-bin histogram, whatever the size.
    `peaks`, if known, holds the largest value in each block of rows.
    """
    local = _candidates(values, count, peaks, rows.comm)
    keys = _keys(values[local], rows.ids[local])
    if keys.size > count:
        best = keys >= np.partition(keys, keys.size - count)[keys.size - count]
        local, keys = local[best], keys[best]
    if rows.comm.size == 1:
        return local
    cut, wanted, undecided = 0, count, keys
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        digits = (undecided >> np.uint64(shift)).astype(np.uint8)
        histogram = summed(rows.comm, np.bincount(digits, minlength=1 << _DIGIT_BITS))
        from_top = histogram[::-1].cumsum()
        digit = max(len(histogram) - 1 - int(from_top.searchsorted(wanted)), 0)
        wanted -= from_top[-1 - digit] - histogram[digit]
        cut |= digit << shift
        if wanted >= histogram[digit]:
            break
        undecided = undecided[digits == digit]
    return local[keys >= np.uint64(cut)]
