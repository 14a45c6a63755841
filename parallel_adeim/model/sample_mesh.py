"""A few chosen rows, the rows that f reads for them, and f on those."""

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import kernel
from ..kernels.objects import compilable
from ..kernels.pointers import RowFunction, evaluate, pointer
from ..linalg.blocks import picked
from ..linalg.routes import Fetcher, Route
from ..linalg.rows import first_not_below


@kernel
def _rows_of(cells: Array, variables: int) -> Array:
    rows = np.empty(cells.size * variables, np.int64)
    for n in range(cells.size):
        for v in range(variables):
            pointer(rows)[n * variables + v] = pointer(cells)[n] * variables + v
    return rows


@kernel
def _places_among(owned: Array, cells: Array, variables: int) -> Array:
    """Where each row of these cells is among the ascending `owned`; −1 if it is not."""
    places = np.empty(cells.size * variables, np.int64)
    low = 0
    for n in range(cells.size):
        first = cells[n] * variables
        if (low > 0 and owned[low - 1] >= first) or (low < owned.size and owned[low] < first):  # mostly they ascend
            low = first_not_below(owned, first)
        for v in range(variables):
            is_owned = low < owned.size and owned[low] == first + v
            places[n * variables + v] = low if is_owned else -1
            low += is_owned
    return places


@kernel
def _or_zero(values: Array, places: Array, variables: int) -> Array:
    """The values at these places, or zero at −1, with a row for each cell."""
    out = np.empty(places.size)
    for i in range(places.size):
        out[i] = values[places[i]] if places[i] >= 0 else 0.0
    return out.reshape(places.size // variables, variables)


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


@compilable
class SampleMesh:
    """Three lists of rows: `owned`, the chosen ones among this rank's rows; the *sampled* rows, for which this rank
    evaluates f; and the *mesh* rows, which f reads for those.
    """

    owned: Array
    #: Carries values from the owned to the sampled rows, and back.
    route: Route
    #: Brings the mesh rows, of which there are `size`.
    fetcher: Fetcher
    size: int
    #: Where each sampled row is among the mesh rows.
    places: Array
    #: The local rows that ranks' meshes hold, with repeats.
    served: Array
    #: Where each of them is among the owned, once that has been needed.
    _served_from: Array

    def __init__(self, handle: Array, variables: int) -> None:
        """A subclass then sets the route and the fetcher, and calls `_list_rows`."""
        self.route = Route(handle)
        self.fetcher = Fetcher(handle, variables)

    def _list_rows(self, owned: Array, places: Array) -> None:
        fetcher = self.fetcher
        self.owned = owned
        self.places = places
        self.size = fetcher.order.size * fetcher.variables
        self.served = _rows_of(fetcher.served, fetcher.variables)
        self._served_from = self.served[:0]

    def send(self, served: Array) -> Array:
        """Mesh rows from the rows that this rank serves; both lie along the last axis."""
        if self.fetcher.ranks == 1:
            return served
        count = len(served)
        variables = self.fetcher.variables
        cells = self.fetcher.route.back(_swapped(served.reshape(count, served.shape[1] // variables, variables)))
        rows: Array = _swapped(cells).reshape(count, self.size)
        return rows

    def fetch(self, vectors: Array) -> Array:
        """The mesh rows of distributed vectors, one vector a row of `vectors` and of the result. Collective."""
        return self.send(picked(np.ascontiguousarray(vectors), self.served))

    def spread(self, owned_values: Array) -> Array:
        """The mesh rows of the vector that has these values on the `owned` rows and is zero elsewhere. Collective."""
        if self._served_from.size < self.served.size:
            self._served_from = _places_among(self.owned, self.fetcher.served, self.fetcher.variables)
        cells = self.fetcher.route.back(_or_zero(owned_values, self._served_from, self.fetcher.variables))
        return cells.reshape(self.size)


@compilable
class SampledRhs:
    """f on a mesh's sampled rows, for one set of parameters. `owner` is whatever keeps `function` valid."""

    mesh: SampleMesh
    function: RowFunction

    def __init__(self, mesh: SampleMesh, function: RowFunction, owner: object = None) -> None:
        self.mesh = mesh
        self.function = function
        self._owner = owner

    def rates(self, state: Array, t: float) -> Array:
        """From the state on the mesh rows; NaN if that is invalid. It sends no message."""
        out = np.empty(self.mesh.places.size)
        if not evaluate(self.function, state, t, out):
            out.fill(np.nan)
        return out
