"""The largest entries of a distributed vector, found without gathering it."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import helper, kernel
from ..kernels.mpi import RANKS, highest_of, sum_over_ranks
from ..kernels.pointers import pointer, shifted
from .blocks import BLOCK, ask_for_block, next_block

#: Of a key's 64 bits, those for the row. The others hold a value's exponent and 20 bits of its digits.
INDEX_BITS = 33
_LAST_INDEX = (1 << INDEX_BITS) - 1
#: The bits that one sum settles. The first then finds the exponent, and the second mostly the cut.
_DIGIT_BITS = 11
#: The floor is taken from this many times the wanted rows, since the highest blocks also hold low ones.
_PROBED = 8
#: The floor is lowered by more than the keys' rounding, so that no tie is cut off.
_BELOW_TIES = 1 - 1e-5


@helper
def _candidates(values: Array, ids: Array, peaks: Array, floor: float) -> tuple[Array, Array]:
    """The rows that reach `floor`, and distinct keys that order them by value rounded to 20 bits, then by lowest
    natural index. The rounding ties values that differ by round-off alone, so the choice does not depend on the split.
    """
    room = 0
    count = 0
    bits = values.view(np.uint64)
    for peak in peaks:
        room += BLOCK * (not peak < floor)
    local = np.empty(room, np.int64)
    block = next_block(peaks, 0, floor)
    while block < peaks.size:
        following = next_block(peaks, block + 1, floor)
        first = block * BLOCK
        ask_for_block(shifted(pointer(values), following * BLOCK), 0, 1)
        for i in range(min(BLOCK, values.size - first)):
            local[count] = first + i
            count += not pointer(values)[first + i] < floor
        block = following
    keys = np.empty(count, np.uint64)
    for n in range(count):
        leading = (bits[local[n]] + np.uint64(1 << 31)) >> np.uint64(32)
        keys[n] = leading << np.uint64(INDEX_BITS) | np.uint64(_LAST_INDEX - ids[local[n]])
    return local[:count], keys


@helper
def _select(values: Array, rank: int) -> Any:
    """The value that has `rank` others at or above it. This shuffles them, as in Hoare's quickselect."""
    first = 0
    last = values.size - 1
    while first < last:
        pivot = values[rank]
        low = first
        high = last
        while low <= high:
            while values[low] > pivot:
                low += 1
            while values[high] < pivot:
                high -= 1
            if low <= high:
                values[low], values[high] = values[high], values[low]
                low += 1
                high -= 1
        first = low if high < rank else first
        last = high if rank < low else last
    return values[rank]


@helper
def _floor(values: Array, count: int, peaks: Array) -> float:
    """A value below the `count` largest: the count-th largest of any rows is one."""
    probed = _PROBED * count // BLOCK + 2
    if 2 * probed >= peaks.size:
        return 0.0
    least = _select(peaks[:-1].copy(), probed - 1)
    highest = np.empty(probed * BLOCK)
    filled = 0
    for block in range(peaks.size - 1):
        for row in range(BLOCK if peaks[block] >= least and filled < highest.size else 0):
            highest[filled] = values[block * BLOCK + row]
            filled += 1
    return float(_select(highest[:filled], count - 1) * _BELOW_TIES) if filled >= count else 0.0


@helper
def _cut(keys: Array, wanted: int, handle: Array) -> np.uint64:
    """A key that just so many of all ranks' keys reach."""
    cut = np.uint64(0)
    own = np.empty(1 << _DIGIT_BITS)
    histogram = np.empty(1 << _DIGIT_BITS)
    for unsettled in range(64, 0, -_DIGIT_BITS):
        bits = min(unsettled, _DIGIT_BITS)
        shift = np.uint64(unsettled - bits)
        digit = (1 << bits) - 1
        own[:] = 0.0
        for key in keys:
            if key >= cut and (key - cut) >> shift <= digit:
                own[(key - cut) >> shift] += 1
        sum_over_ranks(handle, own, histogram)
        while digit and histogram[digit] < wanted:
            wanted -= int(histogram[digit])
            digit -= 1
        cut |= np.uint64(digit) << shift
        if wanted >= histogram[digit]:
            break
    return cut


@helper
def _keep(local: Array, keys: Array, cut: np.uint64) -> int:
    """Move the rows whose keys reach the cut to the front, and count them."""
    kept = 0
    for n in range(keys.size):
        key = keys[n]
        local[kept] = local[n]
        keys[kept] = key
        kept += key >= cut
    return kept


@kernel
def largest_entries(values: Array, peaks: Array, count: int, ids: Array, handle: Array) -> Array:
    """This rank's share, as ascending local rows, of the `count` largest non-negative values.

    Ranks agree on the cut by a radix search: at most six sums of a 2048-bin histogram, whatever the size.
    `peaks` holds the largest value in each block of rows, and `ids` the rows' natural indices.
    """
    # By its own floor, a rank whose values are all tied would have to sort through them all.
    local, keys = _candidates(values, ids, peaks, highest_of(handle, _floor(values, count, peaks)))
    kept = _keep(local, keys, _select(keys.copy(), count - 1)) if keys.size > count else keys.size
    if handle[RANKS] > 1:
        kept = _keep(local, keys[:kept], _cut(keys[:kept], count, handle))
    return local[:kept].copy()


def block_peaks(values: Array) -> Array:
    """The largest value in each block of rows."""
    return np.maximum.reduceat(values, np.arange(0, values.size, BLOCK))
