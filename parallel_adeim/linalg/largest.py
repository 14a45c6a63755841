"""The largest entries of a distributed vector, found without gathering it."""

import numpy as np
from mpi4py import MPI

from ..common.arrays import Array, Comm
from ..compiled.cache import kernel
from .blocks import BLOCK
from .rows import Rows, summed

#: Of a key's 64 bits, those for the row. The others hold a value's exponent and 20 bits of its digits.
INDEX_BITS = 33
_LAST_INDEX = (1 << INDEX_BITS) - 1
#: The bits that one sum settles: a histogram of 256 bins is still a short message.
_DIGIT_BITS = 8
#: The floor is taken from this many times the wanted rows, since the highest blocks also hold low ones.
_PROBED = 8
#: The floor is lowered by more than the keys' rounding, so that no tie is cut off.
_BELOW_TIES = 1 - 1e-5


@kernel
def _candidates(values: Array, ids: Array, peaks: Array, floor: float) -> tuple[Array, Array]:
    """The rows that reach `floor`, and distinct keys that order them by value rounded to 20 bits, then by lowest
    natural index. The rounding ties values that differ by round-off alone, so the choice does not depend on the split.
    """
    room, count, bits = 0, 0, values.view(np.uint64)
    for peak in peaks:
        room += BLOCK * (not peak < floor)
    local, keys = np.empty(room, np.int64), np.empty(room, np.uint64)
    for block in range(peaks.size):
        for row in range(block * BLOCK, 0 if peaks[block] < floor else min((block + 1) * BLOCK, values.size)):
            leading = (bits[row] + np.uint64(1 << 31)) >> np.uint64(32)
            local[count], keys[count] = row, leading << np.uint64(INDEX_BITS) | np.uint64(_LAST_INDEX - ids[row])
            count += not values[row] < floor
    return local[:count], keys[:count]


def _floor(values: Array, count: int, peaks: Array, comm: Comm) -> float:
    """A value below the `count` largest: the count-th largest of any rows is one."""
    probed, floor = _PROBED * count // BLOCK + 2, np.zeros(1)
    if 2 * probed < peaks.size:
        highest = values.take(np.argpartition(peaks[:-1], -probed)[-probed:, None] * BLOCK + np.arange(BLOCK)).ravel()
        floor[0] = np.partition(highest, -count)[-count] * _BELOW_TIES
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, floor, MPI.MAX)
    return float(floor[0])


def largest_rows(values: Array, count: int, rows: Rows, peaks: Array | None = None) -> Array:
    """This rank's share, as ascending local rows, of the `count` largest non-negative values.

    Ranks agree on the cut by a radix search: at most eight sums of a 256-bin histogram, whatever the size.
    `peaks`, if known, holds the largest value in each block of rows.
    """
    floor = 0.0 if peaks is None else _floor(values, count, peaks, rows.comm)
    peaks = np.zeros(-(-values.size // BLOCK)) if peaks is None else peaks
    local, keys = _candidates(np.ascontiguousarray(values, float), rows.ids, peaks, floor)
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
