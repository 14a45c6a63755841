"""Repeated messages between the few ranks that need something from each other."""

import numpy as np
from mpi4py import MPI

from ..common.arrays import Array, Comm
from .dmda import Grid


def _spans(counts: Array) -> list[tuple[int, slice]]:
    ends = np.cumsum(counts)
    return [(int(rank), slice(ends[rank] - counts[rank], ends[rank])) for rank in np.flatnonzero(counts)]


class Route:
    """Carries items, sorted by destination, to their ranks and back. Items lie along an array's first axis."""

    def __init__(self, comm: Comm, sent: Array, received: Array | None = None) -> None:
        """`sent` counts the items for each rank; `received` counts those from each, if that is known."""
        self._comm = comm
        if received is None:
            received = sent.copy()
            if comm.size > 1:
                comm.Alltoall(sent, received)
        self._near, self._far = (_spans(sent), int(sent.sum())), (_spans(received), int(received.sum()))

    def forward(self, items: Array) -> Array:
        return self._move(items, self._near[0], *self._far)

    def back(self, items: Array) -> Array:
        return self._move(items, self._far[0], *self._near)

    def _move(
        self, items: Array, sends: list[tuple[int, slice]], receives: list[tuple[int, slice]], count: int
    ) -> Array:
        comm = self._comm
        if comm.size == 1:
            return items
        items, arrived = np.ascontiguousarray(items), np.empty((count, *items.shape[1:]), items.dtype)
        requests = [comm.Irecv(arrived[span], rank) for rank, span in receives]
        requests += [comm.Isend(items[span], rank) for rank, span in sends]
        MPI.Request.Waitall(requests)
        return arrived


class CellFetcher:
    """Brings the rows of chosen cells from the ranks that own them.

    Cells arrive sorted by owner: arrival number `n` is ``cells[order[n]]``.
    """

    def __init__(self, grid: Grid, cells: Array) -> None:
        owner, place = grid.locate(cells)
        self.order = np.argsort(owner, kind="stable")
        self.route = Route(grid.comm, np.bincount(owner, minlength=grid.comm.size))
        #: The local cells that ranks ask for, with repeats.
        self.served = self.route.forward(place[self.order])
        self._variables = grid.variables

    def fetch(self, vector: Array) -> Array:
        """The cells' rows of a distributed vector."""
        return self.route.back(vector.reshape(-1, self._variables).take(self.served, axis=0)).ravel()
