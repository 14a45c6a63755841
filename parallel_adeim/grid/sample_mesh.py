"""The right-hand side on a few rows, touching only their cells' stencils."""

import itertools
from functools import cache
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..compiled.cache import kernel
from ..compiled.pointers import call_address, pointer
from .exchange import CellFetcher, Route
from .model import Model


@kernel
def sampled_rates(plan: Any, state: Array, t: float, out: Array) -> bool:
    """f at a mesh's sampled rows, from the state on its mesh rows; False if that state is not physical."""
    address, layout, constants, work, rates, picks = plan
    arguments = (pointer(state), pointer(rates), t, pointer(layout), pointer(constants), pointer(work))
    faults = call_address(address, arguments)
    for i in range(picks.size):
        out[i] = rates[picks[i]]
    return faults == 0


@cache
def _offsets(width: int, strides: tuple[int, ...]) -> Array:
    """A stencil's cells relative to its centre, x fastest."""
    return np.array(
        [np.dot(d[::-1], strides) for d in itertools.product(range(-width, width + 1), repeat=len(strides))]
    )


def _even_route(model: Model, count: int) -> Route:
    """Deal the items of all ranks, kept in order, evenly among the ranks."""
    comm, counts = model.comm, np.array([count])
    if comm.size > 1:
        counts = np.empty(comm.size, np.int64)
        comm.Allgather(np.array([count]), counts)
    held = np.concatenate([[0], counts.cumsum()])
    dealt = held[-1] * np.arange(comm.size + 1) // comm.size
    mine = slice(comm.rank, comm.rank + 2)
    return Route(comm, np.diff(dealt.clip(*held[mine])), np.diff(held.clip(*dealt[mine])))


class SampleMesh:
    """Evaluates f on chosen rows. Samples cluster at fronts, so they are dealt evenly among all ranks.

    Three lists of rows appear: `owned`, the chosen rows of this rank's part of the grid; the *sampled* rows
    that this rank was dealt; and the *mesh* rows, all variables of all cells in those rows' stencils.
    """

    def __init__(self, model: Model, owned: Array) -> None:
        """`owned` holds ascending local rows."""
        self.model, self.owned = model, owned
        geometry, variables = model.geometry, model.grid.variables
        self.route = _even_route(model, owned.size)
        cell, variable = np.divmod(self.route.forward(model.rows.ids[owned]), variables)
        is_new = np.diff(cell, prepend=-1) != 0
        which = is_new.cumsum() - 1

        # A slot is a cell of the grid with its ghost layers; mirror images get slots of their own.
        padded = geometry.cells + 2 * geometry.widths
        strides = np.array([1, padded[0], padded[0] * padded[1]])
        centres = (geometry.index_of(cell[is_new]) + geometry.widths) @ strides
        offsets = _offsets(int(geometry.widths[0]), tuple(map(int, strides[: geometry.axes])))
        # Offset by offset the numbers form sorted runs, and asking for the index selects a sort that merges runs.
        slots, _, table = np.unique((offsets[:, None] + centres).ravel(), return_index=True, return_inverse=True)
        table = table.reshape(offsets.size, -1).T.ravel()
        index = slots[:, None] // strides % padded - geometry.widths
        self._fetcher = fetcher = CellFetcher(model.grid, geometry.source_of(index))
        if model.comm.size > 1:
            index, table = index[fetcher.order], np.argsort(fetcher.order)[table]
        ghosts = np.flatnonzero((((index < 0) | (index >= geometry.cells)) & ~geometry.periodic).any(axis=1))

        #: Where each sampled row is among the mesh rows.
        self.places = table[offsets.size // 2 :: offsets.size][which] * variables + variable
        self.size = slots.size * variables
        values = model.kernels.spec.values
        layout = np.concatenate([(slots.size, ghosts.size, centres.size), index.ravel(), ghosts, table * values])
        work, rates = np.empty(slots.size * values), np.empty(centres.size * variables)
        #: The first argument of `sampled_rates`.
        self.plan = (
            model.kernels.mesh_rhs_address,
            layout,
            model.constants,
            work,
            rates,
            which * variables + variable,
        )

        self._served = (fetcher.served[:, None] * variables + np.arange(variables)).ravel()
        self._served_from = owned.searchsorted(self._served)
        self._served_from[np.append(owned, -1)[self._served_from] != self._served] = owned.size

    def _send(self, served: Array) -> Array:
        """Mesh rows from the rows that this rank serves; both lie along the last axis."""
        if self.model.comm.size == 1:
            return served
        count, variables = len(served), self.model.grid.variables
        cells = self._fetcher.route.back(served.reshape(count, -1, variables).swapaxes(0, 1))
        return np.ascontiguousarray(cells.swapaxes(0, 1)).reshape(count, self.size)

    def fetch(self, vectors: Array) -> Array:
        """The mesh rows of distributed vectors, one vector a row of `vectors` and of the result."""
        return self._send(vectors.take(self._served, axis=1))

    def spread(self, owned_values: Array) -> Array:
        """The mesh rows of the vector that has these values on the `owned` rows and is zero elsewhere."""
        return self._send(np.append(owned_values, 0.0).take(self._served_from)[None])[0]

    def rates(self, state: Array, t: float) -> Array:
        """f on the sampled rows, from the state on the mesh rows; NaN if that is not physical."""
        out = np.empty(self.places.size)
        if not sampled_rates(self.plan, state, t, out):
            out[:] = np.nan
        return out
