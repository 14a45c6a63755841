"""The grids that a pilot may have, and the finest of them that a given cost pays for."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..core.arrays import TINY, Array
from ..core.errors import InputError
from ..core.memory import total_memory
from .members import Members
from .pilot import Pilot
from .sizes import Sizes
from .surrogate import Surrogate

#: So many cells along an axis hold any stencil.
_FEWEST_CELLS = 8
#: The most rows of a pilot, which has one rank.
_MOST_ROWS = 1 << 21
#: Bases of so many vectors
_USUAL_VECTORS = 100
#: may take this share of a rank's memory.
_MEMORY_SHARE = 0.25
#: The first leaders show along which axes the solution is curved. So many of them are read.
_CURVATURE_LEADERS = 4


def pilot_grids(members: Members, frames: int, itemsize: int, curvatures: Array) -> list[list[int]]:
    """The coarsest first, each √2 finer than the last, up to about half the cells along each axis. Collective.

    A pilot errs by a spacing squared times the curvature along it. So an axis is one such step finer or coarser than
    the others, where that evens out their errors.
    """
    model = members.model
    cells = model.geometry.cells[: model.axes]
    room = _MEMORY_SHARE * total_memory(model.comm) / model.comm.size / (frames * _USUAL_VECTORS)
    most = min(room / itemsize, _MOST_ROWS) / model.rows.variables
    factors = 2 ** (np.arange(2 * math.log2(cells.max()), 1.5, -1).round() / 2)
    logarithms = np.log2(np.maximum(curvatures, TINY))
    aspect = 2 ** (np.trunc(logarithms - logarithms.mean()).clip(-1, 1) / 2)
    wanted = np.round(cells * aspect / factors[:, None])
    grids = np.unique(np.clip(wanted, np.minimum(cells, _FEWEST_CELLS), None), axis=0)
    return [grid.astype(int).tolist() for grid in grids if grid.prod() <= min(most, cells.prod() / 2)]


class PilotGrids:
    def __init__(
        self, members: Members, surrogate: Surrogate, make_pilot: Callable[[Sequence[int], Sizes], Pilot]
    ) -> None:
        self._members = members
        self._surrogate = surrogate
        self._make_pilot = make_pilot
        self._grids: list[list[int]] | None = None

    def finer_pilots(self, last: Pilot | None, leaders: Sequence[int], most: float) -> Iterator[Pilot]:
        """Ever finer ones whose trial on the leaders has lasted, and shows a cost of at most this. Collective."""
        if not leaders:
            return
        if self._grids is None:
            surrogate = self._surrogate
            curvatures = self._members.model.comm.bcast(surrogate.curvatures(leaders[:_CURVATURE_LEADERS]))
            self._grids = pilot_grids(self._members, surrogate.frames, surrogate.sizes.dtype.itemsize, curvatures)
        for cells in self._grids:
            growth = math.prod(cells) / math.prod(last.cells) if last else math.inf
            if growth <= 1:
                continue
            if last and growth * last.cost > most:
                return
            try:
                pilot = self._make_pilot(cells, self._surrogate.sizes)
            except InputError:
                continue
            if pilot.trial(leaders, most) and pilot.cost <= most:
                last = pilot
                yield pilot
                continue
            pilot.close()
            if pilot.cost > most:
                return
