"""The rows on which ADEIM evaluates f between refreshes: the points, the sample rows, and a few spread cells."""

import math

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..core.settings import AdeimSettings, sample_count
from ..kernels.cache import kernel
from ..kernels.objects import compilable
from ..linalg.largest import largest_entries
from ..linalg.rows import Rows, place_of, scramble
from ..linalg.small import transposed
from ..model.base import ReducibleModel
from ..model.sample_mesh import SampledRhs

#: Cells spread over the grid for each basis vector. Their share of the fit's error falls like the root of this.
SPREAD_CELLS_A_MODE = 8
_NO_ROW = 2**62


@kernel
def _held(points: Array, ids: Array) -> Array:
    """The ascending local rows of a few natural indices."""
    rows = np.empty(points.size, np.int64)
    count = 0
    for point in points:
        row = place_of(ids, point)
        place = count
        if row >= 0:
            while place and rows[place - 1] > row:
                rows[place] = rows[place - 1]
                place = place - 1
            rows[place] = row
            count = count + 1
    return rows[:count]


@kernel
def _drawn(ids: Array, variables: int, cells: int, parts: int, seed: int) -> Array:
    """The local rows of one random cell in each of some equal parts of all cells."""
    rows = np.empty(parts * variables, np.int64)
    count = 0
    for part in range(parts):
        first = part * cells // parts
        end = (part + 1) * cells // parts
        row = place_of(ids, (first + scramble(first, seed) % (end - first)) * variables)
        for v in range(variables if row >= 0 else 0):
            rows[count] = row + v
            count = count + 1
    return rows[:count]


@kernel
def _merged(points: Array, samples: Array, spread: Array, weight: float, both: float) -> tuple[Array, Array]:
    """The union of three ascending lists of rows, and each one's weights in the solve and in the predictor."""
    most = points.size + samples.size + spread.size
    rows = np.empty(most, np.int64)
    roles = np.empty((most, 2))
    count = 0
    p = 0
    s = 0
    c = 0
    while p + s + c < most:
        point = points[p] if p < points.size else _NO_ROW
        sample = samples[s] if s < samples.size else _NO_ROW
        cell = spread[c] if c < spread.size else _NO_ROW
        rows[count] = row = min(point, sample, cell)
        roles[count, 0] = 1.0 if point == row else both if sample == row else weight
        roles[count, 1] = both if point == row != sample else 1.0
        count = count + 1
        p = p + (point == row)
        s = s + (sample == row)
        c = c + (cell == row)
    return rows[:count], roles[:count]


@compilable
class Sampler:
    """All methods are collective."""

    #: Natural indices, the same on all ranks.
    points: Array
    #: Ascending local rows.
    sample_rows: Array
    #: The step at which they were chosen, which also seeds the spread cells.
    chosen_at: int
    #: f on all three kinds of rows, and their weights in the reduced solve's fit and in the predictor's.
    rhs: SampledRhs
    solve_weights: Array
    predictor_weights: Array
    _model: ReducibleModel
    _rows: Rows
    _count: int
    _oversamples: bool
    _spread_cells: int

    def __init__(self, model: ReducibleModel, settings: AdeimSettings) -> None:
        self._model = model
        self._rows = rows = model.rows
        self._count = sample_count(settings.samples, rows.count)
        self._oversamples = settings.oversample
        spreads = settings.spread and settings.oversample
        self._spread_cells = min(SPREAD_CELLS_A_MODE * settings.basis_size * spreads, rows.cell_count)
        self.rhs = model.sampled_rhs(model.sample_mesh(np.zeros(0, np.int64)))

    def start(self, points: Array) -> None:
        """With no sample rows yet."""
        self.points = points
        self.sample_rows = np.zeros(0, np.int64)
        self.chosen_at = 0

    def choose_rows(self, scores: Array, peaks: Array, step: int) -> None:
        """Take the rows with the largest scores. `peaks` holds the largest of each block."""
        self.sample_rows = largest_entries(scores, peaks, self._count, self._rows.ids, self._rows.handle)
        self.chosen_at = step

    def renew_mesh(self) -> None:
        """Without `oversample` the solve fits on the points alone, and the predictor on the sample rows alone.

        The sample rows are those that the basis serves worst. A fit on them alone takes what the basis lacks
        there for a change of the smooth modes everywhere, and the state wanders off. With a few random cells standing
        for all other rows, the fit is an unbiased estimate of the Galerkin projection.
        """
        rows = self._rows
        spread = _drawn(rows.ids, rows.variables, rows.cell_count, self._spread_cells, self.chosen_at)
        weight = math.sqrt(rows.cell_count / max(self._spread_cells, 1))
        points = _held(self.points, rows.ids)
        owned, roles = _merged(points, self.sample_rows, spread, weight, 1.0 * self._oversamples)
        self.rhs = self._model.resampled(self.rhs, owned)
        weights = transposed(self.rhs.mesh.route.forward(roles))
        self.solve_weights = weights[0]
        self.predictor_weights = weights[1]

    def checkpoint(self) -> Checkpoint:
        sampled = np.zeros(self._rows.size, np.uint8)
        sampled[self.sample_rows] = 1
        return Checkpoint({"sampled": sampled}, {"points": self.points, "draw": self.chosen_at})

    def restore(self, saved: Checkpoint) -> None:
        self.points = saved.small["points"]
        self.sample_rows = np.flatnonzero(saved.tall["sampled"])
        self.chosen_at = saved.small["draw"]
        self.renew_mesh()
