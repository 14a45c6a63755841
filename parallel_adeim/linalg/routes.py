"""Repeated messages between the few ranks that need something from each other.

A `handle` is that of `kernels/mpi.py`.
"""

import math

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import kernel
from ..kernels.mpi import RANK, RANKS, count_collective, exchanged, hop
from ..kernels.objects import compilable
from ..kernels.pointers import pointer
from .small import copy_into

#: A group has so many ranks for each binary digit of their number. Sending a sample's stencil costs about a tenth of
#: evaluating it, so beyond some twenty helpers a front's owner would gain little.
_GROUP_A_DIGIT = 2
#: A notice is (target, source, count).
_NOTICE = 3


@kernel
def _counts_received(handle: Array, sent: Array) -> Array:
    """From this rank's count for each rank, each rank's count for this one.

    It is Bruck's all-to-all without the zeros: in hop k, a notice moves on by 2ᵏ ranks if its way has that digit.
    """
    rank = handle[RANK]
    ranks = handle[RANKS]
    held = np.empty((ranks, _NOTICE))  # at most one for each length of way
    count = 0
    for target in range(ranks):
        if sent[target]:
            held[count, 0] = target
            held[count, 1] = rank
            held[count, 2] = sent[target]
            count += 1
    count_collective(handle, 8 * (1 + _NOTICE * count))
    leaving = np.empty((1 + ranks, _NOTICE))  # the first row counts the others
    arriving = np.empty((1 + ranks, _NOTICE))
    distance = 1
    while distance < ranks:
        kept = 0
        moved = 0
        for n in range(count):
            if (int(held[n, 0]) - rank) % ranks & distance:
                moved += 1
                copy_into(leaving[moved], held[n])
            else:
                copy_into(held[kept], held[n])
                kept += 1
        leaving[0].fill(moved)
        hop(handle, leaving[: 1 + moved], (rank + distance) % ranks, arriving, (rank - distance) % ranks)
        count = kept + int(arriving[0, 0])
        for n in range(kept, count):
            copy_into(held[n], arriving[1 + n - kept])
        distance *= 2
    received = np.zeros(ranks, np.int64)
    for n in range(count):
        received[int(held[n, 1])] = int(held[n, 2])
    return received


@kernel
def group_count(ranks: int) -> int:
    """Ranks share their work in so many groups, of O(log ranks) each. A rank's group is its number modulo this.

    It has no factor in common with the ranks, so that the boxes along any line of the grid fall into different groups.
    """
    digits = 0
    while ranks >> digits:
        digits += 1
    groups = -(-ranks // (_GROUP_A_DIGIT * digits))
    while math.gcd(groups, ranks) > 1:
        groups += 1
    return groups


@kernel
def _even_shares(handle: Array, count: int, work: int) -> tuple[Array, Array]:
    """The items that this rank sends to each rank, and receives from each. All is in whole numbers, so all agree.

    A rank keeps its items up to its group's mean work. The rest fill up the members that have less, in order.
    """
    rank = handle[RANK]
    groups = group_count(handle[RANKS])
    members = np.arange(rank % groups, handle[RANKS], groups)
    is_member = np.zeros(handle[RANKS], np.int64)
    own = np.empty((members.size, 2), np.int64)
    for n in range(members.size):
        is_member[members[n]] = 1
        own[n, 0] = count
        own[n, 1] = work
    loads = exchanged(handle, own, is_member, is_member)
    total = 0
    for n in range(members.size):
        total += loads[n, 1]
    surplus = np.empty(members.size, np.int64)
    for n in range(members.size):
        surplus[n] = loads[n, 1] - (total + n) // members.size  # these shares add up to the total
    sent = np.zeros(handle[RANKS], np.int64)
    received = np.zeros(handle[RANKS], np.int64)
    taker = 0
    kept = count
    for giver in range(members.size):
        items, left = loads[giver]
        while surplus[giver] > 0:
            while surplus[taker] >= 0:
                taker += 1
            given = min(surplus[giver], -surplus[taker])
            moved = items * given // left
            if members[giver] == rank:
                sent[members[taker]] = moved
                kept -= moved
            if members[taker] == rank:
                received[members[giver]] = moved
            items -= moved
            left -= given
            surplus[giver] -= given
            surplus[taker] += given
    sent[rank] = received[rank] = kept
    return sent, received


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
        self._received = _counts_received(self._handle, sent) if sent.size > 1 else sent

    def deal(self, count: int, work: int) -> None:
        """From now on the ranks of each group get the same work. This rank's `count` items share its `work` equally."""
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
