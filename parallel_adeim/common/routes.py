"""Repeated messages between the few ranks that need something from each other."""

from itertools import accumulate

import numpy as np
from mpi4py import MPI

from .arrays import Array, Comm


def _spans(counts: list[int]) -> tuple[list[tuple[int, slice]], int]:
    """For each rank that has items, where they are; and how many there are in all."""
    ends = list(accumulate(counts))
    return [(rank, slice(ends[rank] - count, ends[rank])) for rank, count in enumerate(counts) if count], ends[-1]


def _overlaps(edges: Array, first: int, end: int) -> Array:
    inside = np.minimum(np.maximum(edges, first), end)
    return inside[1:] - inside[:-1]


class Route:
    """Carries items, sorted by destination, to their ranks and back. Items lie along an array's first axis."""

    def __init__(self, comm: Comm, sent: Array, received: Array | None = None) -> None:
        """`sent` counts the items for each rank; `received` counts those from each, if that is known."""
        self._comm = comm
        if comm.size == 1:
            return
        if received is None:
            comm.Alltoall(sent, received := np.empty_like(sent))
        self._near, self._far = _spans(sent.tolist()), _spans(received.tolist())

    @classmethod
    def evenly(cls, comm: Comm, count: int, work: int) -> "Route":
        """Deals this rank's `count` items and those of all others, kept in order, so that all get the same work.

        This rank's items share its `work` equally.
        """
        if comm.size == 1:
            return cls(comm, np.array([count]))
        each = np.zeros((comm.size + 1, 2), np.int64)
        comm.Allgather(np.array([count, work]), each[1:])
        held, done = each.cumsum(axis=0).T
        shares = done[-1] * np.arange(comm.size + 1) // comm.size
        holder = done.searchsorted(shares).clip(1)  # in whole numbers, so that all ranks agree
        dealt = held[holder] - (done[holder] - shares) * each[holder, 0] // each[holder, 1].clip(1)
        mine = slice(comm.rank, comm.rank + 2)
        return cls(comm, _overlaps(dealt, *held[mine]), _overlaps(held, *dealt[mine]))

    def forward(self, items: Array) -> Array:
        return items if self._comm.size == 1 else self._move(items, self._near[0], *self._far)

    def back(self, items: Array) -> Array:
        return items if self._comm.size == 1 else self._move(items, self._far[0], *self._near)

    def _move(
        self, items: Array, sends: list[tuple[int, slice]], receives: list[tuple[int, slice]], count: int
    ) -> Array:
        comm = self._comm
        items, arrived = np.ascontiguousarray(items), np.empty((count, *items.shape[1:]), items.dtype)
        requests = [comm.Irecv(arrived[span], rank) for rank, span in receives]
        requests += [comm.Isend(items[span], rank) for rank, span in sends]
        MPI.Request.Waitall(requests)
        return arrived


class Fetcher:
    """Brings chosen cells of distributed vectors from the ranks that own them. A cell is `variables` adjacent rows.

    Cells arrive sorted by owner: arrival number `n` is the chosen cell ``order[n]``.
    """

    def __init__(self, comm: Comm, owner: Array, place: Array, variables: int = 1) -> None:
        """For each chosen cell: the rank that has it, and its place there. Collective."""
        self.order = owner.astype(np.min_scalar_type(comm.size)).argsort(kind="stable")  # short keys get a radix sort
        self.route = Route(comm, np.bincount(owner, minlength=comm.size))
        #: The local cells that ranks ask for, with repeats.
        self.served = self.route.forward(place[self.order])
        self.variables = variables

    def fetch(self, vector: Array) -> Array:
        """The cells' rows of a distributed vector."""
        return self.route.back(vector.reshape(-1, self.variables).take(self.served, axis=0)).ravel()

    def fetch_cells(self, values: Array) -> Array:
        """Likewise of an array with a row a cell, which may have no columns."""
        return self.route.back(values.take(self.served, axis=0)) if values.shape[1] else np.zeros((self.order.size, 0))
