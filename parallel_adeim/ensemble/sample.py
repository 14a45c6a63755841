"""The cells on which all followers are fitted to the leaders, drawn anew for every span."""

import numpy as np

from ..common.arrays import Array
from ..common.collective import agreed
from ..compiled.cache import kernel
from ..compiled.pointers import call_address, pointer, shifted
from ..compiled.row_function import RowFunction
from ..grid.model import GridModel
from ..grid.sample_mesh import Stencils
from ..linalg.blocks import BLOCK, STRIDE, block_row_norms, copy_block, padded
from ..linalg.rows import aligned_zeros, summed
from ..tolerance.costs import CALL, ROW

#: The cells drawn for each leader, and the leaders that are drawn for at the least.
CELLS_A_LEADER, FEWEST_LEADERS = 7, 20
#: Shares of the draw that ignore the leaders: for all cells alike, and for those at a boundary, where parameters
#: often enter before any state shows them. The rest follows the leaders' leverage.
_EVERYWHERE, _AT_BOUNDARIES = 0.15, 0.1
#: Along x, y, z and from draw to draw: irrational steps whose multiples, modulo 1, spread evenly.
_DITHER, _SHIFT = (0.7548776662466927, 0.5698402909980532, 0.41421356237309503), 0.6180339887498949
#: Followers whose states on the mesh fit the second-level cache together.
_BATCH = 24
#: For the modelled cost: a row for each leader in a matrix product, and the interpreter's calls around a drift.
_LIFT, _CALLS = 0.06, 15


def sample_size(leaders: int) -> int:
    return CELLS_A_LEADER * max(leaders, FEWEST_LEADERS)


@kernel
def _row_norms(states: Array, weights: Array, block: Array, out: Array) -> None:
    """The squared norm of each row of statesᵀ · weights. `out` is padded to whole blocks."""
    count, size = states.shape
    for first in range(0, size, BLOCK):
        copy_block(shifted(pointer(states), first), size, count, min(BLOCK, size - first), pointer(block))
        head, norms = pointer(block), shifted(pointer(out), first)
        block_row_norms(head, shifted(head, STRIDE), STRIDE, count, pointer(weights), weights.shape[1], norms)


@kernel
def _evaluate_each(function: RowFunction, members: Array, states: Array, t: float, out: Array) -> None:
    """f for each row of `states`, with the row of `function.numbers` that `members` names; NaN if it is invalid."""
    for n in range(len(members)):
        constants = shifted(pointer(function.numbers), members[n] * function.numbers.shape[1])
        state, rate = shifted(pointer(states), n * states.shape[1]), shifted(pointer(out), n * out.shape[1])
        if call_address(
            function.address, (state, rate, t, pointer(function.integers), constants, pointer(function.work))
        ):
            rate[0] = np.nan


def directions(vectors: Array, damping: float) -> tuple[Array, Array, Array]:
    """U, σ and V with Uᵀ · vectors = σ Vᵀ, where V is orthonormal and each column of U sums to 0.

    So coefficients that change along U keep their sum of 1, and whatever all leaders share, such as a conserved mass
    or an undisturbed region, their followers share. Vectors count alike whatever their norms, so that σ is relative.
    """
    norms = np.linalg.norm(vectors, axis=1)
    unit = norms.max() or 1.0
    inverse = 1 / np.maximum(norms / unit, damping)
    scaled = vectors / unit * inverse[:, None]
    scaled -= np.outer(inverse / (inverse @ inverse), inverse @ scaled)
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    kept = values > damping / 10
    left = left[:, kept] - np.outer(inverse / (inverse @ inverse), inverse @ left[:, kept])
    return left * (inverse / unit)[:, None], values[kept], right[kept].T


class Sampler:
    """A cell is drawn if its dither is below its probability. That spreads the cells evenly, on any ranks."""

    def __init__(self, model: GridModel, damping: float) -> None:
        self._model, self._damping = model, damping
        geometry, indices = model.geometry, model.grid.indices()
        self._dither = np.ravel(sum(index * step for index, step in zip(indices, _DITHER, strict=True))) % 1
        edge = np.zeros(model.grid.extent[::-1], bool)
        for index, cells, periodic in zip(indices, geometry.cells, geometry.periodic, strict=True):
            edge |= ~periodic & ((index == 0) | (index == cells - 1))
        edges = model.comm.allreduce(int(edge.sum()))
        self._floor = _EVERYWHERE / geometry.cell_count + edge.ravel() * (_AT_BOUNDARIES / max(edges, 1))

    def _leverage(self, leaders: Array, factor: Array) -> Array:
        """Each cell's share of the leaders' span, given their triangular factor."""
        model, size = self._model, self._model.rows.size

        def orthonormalising() -> Array:
            left, values, _ = directions(factor.T, self._damping)
            return padded(left / np.hypot(values, self._damping))

        norms = np.empty(size + BLOCK)
        _row_norms(leaders, agreed(model.comm, orthonormalising), aligned_zeros(len(leaders) * STRIDE), norms)
        scores: Array = norms[:size].reshape(-1, model.rows.variables) @ np.ones(model.rows.variables)
        total = model.rows.total(float(scores.sum()))
        return scores / total if total else scores + 1 / model.geometry.cell_count

    def draw(self, leaders: Array, factor: Array, number: int) -> tuple[Array, Array]:
        """The natural numbers of the cells of this draw, and the probability of each. Collective."""
        model, variables = self._model, self._model.rows.variables
        chances = (1 - _EVERYWHERE - _AT_BOUNDARIES) * self._leverage(leaders, factor) + self._floor
        chances *= sample_size(len(leaders))
        dither = self._dither - number * _SHIFT % 1
        drawn = np.flatnonzero(dither + (dither < 0) < chances)
        parts = model.comm.allgather((model.rows.ids[drawn * variables] // variables, chances[drawn]))
        cells, chances = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(cells)
        return cells[order], np.minimum(chances[order], 1.0)


class Sample:
    """The leaders at time `t` on the drawn cells' stencils. Every rank holds all of it, for its own followers.

    Rows are weighted by 1/√probability, so that norms over them estimate those over the grid.
    """

    def __init__(
        self, model: GridModel, constants: Array, cells: Array, chances: Array, leaders: Array, ids: Array, t: float
    ) -> None:
        """`constants` has a row for every member, and `ids` says which of them the `leaders` are. Collective."""
        variables, self._t = model.rows.variables, t
        within = np.arange(variables)
        stencils = Stencils(model.geometry, variables)
        stencils.choose((cells[:, None] * variables + within).ravel())
        sources = stencils.sources()
        layout, work = stencils.layout(model.kernels.spec.values, model.extras_at(sources))
        self._function = RowFunction(model.kernels.mesh_rhs_address, layout, constants, work)
        held, places = model.rows.find((sources[:, None] * variables + within).ravel())
        self._on_mesh = np.zeros((len(leaders), held.size))
        self._on_mesh[:, held] = leaders.take(places, axis=1)
        summed(model.comm, self._on_mesh)
        self._weights = np.repeat(chances**-0.5, variables)
        #: The leaders on the sampled rows, weighted.
        self.leaders = self._on_mesh[:, stencils.places()] * self._weights
        self._rates = np.empty(self.leaders.shape)
        _evaluate_each(self._function, ids, self._on_mesh, t, self._rates)
        self._lifted = np.empty((_BATCH, held.size))
        #: The modelled cost of one follower's drift, with the algebra around it, and that of all so far.
        self._each = held.size * (ROW / 2 + _LIFT * len(leaders)) + self._weights.size * (
            4 * ROW + 3 * _LIFT * len(leaders)
        )
        self.cost = 0.0

    def drift(self, members: Array, coefficients: Array) -> Array:
        """f(c L) − c f(L), weighted: how fast each member leaves the combination c of the leaders L."""
        out = np.empty((len(members), self._weights.size))
        for first in range(0, len(members), _BATCH):
            batch = slice(first, first + _BATCH)
            lifted = np.matmul(coefficients[batch], self._on_mesh, out=self._lifted[: len(members[batch])])
            _evaluate_each(self._function, members[batch], lifted, self._t, out[batch])
        out -= coefficients @ self._rates
        out *= self._weights
        self.cost += len(members) * self._each + _CALLS * CALL
        return out
