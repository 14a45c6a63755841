"""Repeated messages between the few ranks that need something from each other.

A `handle` is that of `kernels/mpi.py`.
"""

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import kernel
from ..kernels.mpi import RANK, RANKS, counts_received, exchanged, total_of
from ..kernels.objects import compilable
from ..kernels.pointers import pointer


@kernel
def _overlaps(edges: Array, first: int, end: int) -> Array:
    """How much of the range from `first` to `end` lies between each two edges."""
    out = np.empty(edges.size - 1, np.int64)
    for n in range(out.size):
        out[n] = max(min(edges[n + 1], end) - max(edges[n], first), 0)
    return out


@kernel
def _even_shares(handle: Array, count: int, work: int) -> tuple[Array, Array]:
    """The items that this rank sends to each rank, and receives from each. All is in whole numbers, so all agree."""
    rank = handle[RANK]
    ranks = handle[RANKS]
    own = np.zeros(2 * ranks)
    own[rank] = count
    own[ranks + rank] = work
    each = total_of(handle, own)
    held = np.zeros(ranks + 1, np.int64)
    done = np.zeros(ranks + 1, np.int64)
    dealt = np.zeros(ranks + 1, np.int64)
    for n in range(ranks):
        held[n + 1] = held[n] + int(each[n])
        done[n + 1] = done[n] + int(each[ranks + n])
    holder = 1
    for n in range(1, ranks + 1):
        share = done[ranks] * n // ranks
        while done[holder] < share:
            holder += 1
        items = held[holder] - held[holder - 1]
        their_work = max(done[holder] - done[holder - 1], 1)
        dealt[n] = held[holder] - (done[holder] - share) * items // their_work
    return _overlaps(dealt, held[rank], held[rank + 1]), _overlaps(held, dealt[rank], dealt[rank + 1])


@kernel
def _by_owner(owner: Array, ranks: int) -> tuple[Array, Array]:
    """A stable order of items by their owners, and how many each rank owns."""
    counts = np.zeros(ranks, np.int64)
    starts = np.zeros(ranks, np.int64)
    order = np.empty(owner.size, np.int64)
    for rank in owner:
        counts[rank] += 1
    for rank in range(1, ranks):
        starts[rank] = starts[rank - 1] + counts[rank - 1]
    for n in range(owner.size):
        order[starts[owner[n]]] = n
        starts[owner[n]] += 1
    return order, counts


@kernel
def taken(items: Array, places: Array) -> Array:
    """items[places], along the first axis of a contiguous array."""
    out = np.empty((places.size,) + items.shape[1:], items.dtype)
    width = 1
    for length in items.shape[1:] + (1,):
        width *= length
    for n in range(places.size):
        for i in range(width):
            pointer(out)[n * width + i] = pointer(items)[places[n] * width + i]
    return out


@compilable
class Route:
    """Carries items, sorted by destination, to their ranks and back. They lie along a contiguous array's first axis.

    At first it carries none. All methods are collective.
    """

    _handle: Array
    _sent: Array
    _received: Array

    def __init__(self, handle: Array) -> None:
        self._handle = handle
        self.keep(0)

    def keep(self, count: int) -> None:
        """From now on so many items stay on this rank."""
        self._sent = self._received = np.zeros(self._handle[RANKS], np.int64)
        self._sent[self._handle[RANK]] = count

    def address(self, sent: Array) -> None:
        """From now on each rank gets so many of this rank's items."""
        self._sent = sent
        self._received = counts_received(self._handle, sent)

    def deal(self, count: int, work: int) -> None:
        """From now on this rank's `count` items and those of all others are dealt in order, so that all ranks get the
        same work. This rank's items share its `work` equally.
        """
        if self._handle[RANKS] > 1:
            self._sent, self._received = _even_shares(self._handle, count, work)

    def forward(self, items: Array) -> Array:
        return items if self._handle[RANKS] == 1 else exchanged(self._handle, items, self._sent, self._received)

    def back(self, items: Array) -> Array:
        return items if self._handle[RANKS] == 1 else exchanged(self._handle, items, self._received, self._sent)


@compilable
class Fetcher:
    """Brings chosen cells of distributed vectors from the ranks that own them. A cell is `variables` adjacent rows."""

    variables: int
    ranks: int
    route: Route
    #: Cells arrive sorted by owner: arrival number `n` is the chosen cell ``order[n]``.
    order: Array
    #: The local cells that ranks ask for, with repeats.
    served: Array

    def __init__(self, handle: Array, variables: int = 1) -> None:
        self.variables = variables
        self.ranks = int(handle[RANKS])
        self.route = Route(handle)
        self.order = self.served = np.zeros(0, np.int64)

    def choose(self, owner: Array, place: Array) -> None:
        """For each chosen cell: the rank that has it, and its place there. Collective."""
        self.order, counts = _by_owner(owner, self.ranks)
        self.route.address(counts)
        self.served = self.route.forward(taken(place, self.order))

    def fetch(self, vector: Array) -> Array:
        """The cells' rows of a distributed vector."""
        cells = self.fetch_cells(vector.reshape(vector.size // self.variables, self.variables))
        return cells.reshape(cells.size)

    def fetch_cells(self, values: Array) -> Array:
        """Likewise of an array with a row a cell, which may have no columns."""
        if values.shape[1] == 0:
            return np.empty((self.order.size, 0))
        return self.route.back(taken(values, self.served))
