"""A few chosen rows, the rows that f reads for them, and f on those."""

import numpy as np

from ..common.arrays import Array, Comm
from ..common.routes import Fetcher, Route
from ..compiled.cache import kernel
from ..compiled.row_function import RowFunction, evaluate
from ..linalg.products import picked


@kernel
def _served_rows(cells: Array, variables: int, owned: Array) -> tuple[Array, Array]:
    """The rows of these cells, and where each is among the ascending `owned`; −1 if it is not."""
    rows, places = np.empty(cells.size * variables, np.int64), np.empty(cells.size * variables, np.int64)
    low = 0
    for n in range(cells.size):
        first = cells[n] * variables
        if (low > 0 and owned[low - 1] >= first) or (low < owned.size and owned[low] < first):  # mostly they ascend
            low = np.searchsorted(owned, first)
        for v in range(variables):
            rows[n * variables + v] = row = cells[n] * variables + v
            is_owned = low < owned.size and owned[low] == row
            places[n * variables + v], low = low if is_owned else -1, low + is_owned
    return rows, places


@kernel
def _or_zero(values: Array, places: Array) -> Array:
    out = np.empty((1, places.size))
    for i in range(places.size):
        out[0, i] = values[places[i]] if places[i] >= 0 else 0.0
    return out


@kernel
def _swapped(values: Array) -> Array:
    """A copy with the first two of three axes exchanged. NumPy is slow at that when the last is short."""
    first, second, last = values.shape
    out = np.empty((second, first, last))
    for i in range(first):
        for j in range(second):
            for k in range(last):
                out[j, i, k] = values[i, j, k]
    return out


class SampleMesh:
    """Three lists of rows: `owned`, the chosen ones among this rank's rows; the *sampled* rows, for which this rank
    evaluates f; and the *mesh* rows, which f reads for those.

    `route` carries values from the owned to the sampled rows and back. `fetcher` brings the mesh rows, and `places`
    says where each sampled row is among them.
    """

    def __init__(self, comm: Comm, owned: Array, route: Route, fetcher: Fetcher, places: Array) -> None:
        self.comm, self.owned, self.route, self.places, self._fetcher = comm, owned, route, places, fetcher
        self.size = fetcher.order.size * fetcher.variables
        #: The local rows that ranks' meshes hold, with repeats.
        self.served, self._served_from = _served_rows(fetcher.served, fetcher.variables, owned)

    def send(self, served: Array) -> Array:
        """Mesh rows from the rows that this rank serves; both lie along the last axis."""
        if self.comm.size == 1:
            return served
        count, variables = len(served), self._fetcher.variables
        cells = self._fetcher.route.back(_swapped(served.reshape(count, -1, variables)))
        rows: Array = _swapped(cells).reshape(count, self.size)
        return rows

    def fetch(self, vectors: Array) -> Array:
        """The mesh rows of distributed vectors, one vector a row of `vectors` and of the result. Collective."""
        return self.send(picked(np.ascontiguousarray(vectors), self.served))

    def spread(self, owned_values: Array) -> Array:
        """The mesh rows of the vector that has these values on the `owned` rows and is zero elsewhere. Collective."""
        return self.send(_or_zero(owned_values, self._served_from))[0]


class SampledRhs:
    """f on a mesh's sampled rows, for one set of parameters. `owner` is whatever keeps `function` valid."""

    def __init__(self, mesh: SampleMesh, function: RowFunction, owner: object = None) -> None:
        self.mesh, self.function, self._owner = mesh, function, owner

    def __call__(self, state: Array, t: float) -> Array:
        """From the state on the mesh rows; NaN if that is invalid. It sends no message."""
        out = np.empty(self.mesh.places.size)
        if not evaluate(self.function, state, t, out):
            out[:] = np.nan
        return out
