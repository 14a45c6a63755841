"""The rows on which ADEIM evaluates f between refreshes: the points, the sample rows, and a few spread cells."""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.timing import Phases, timed
from ..compiled.cache import kernel
from ..linalg.blocks import Columns
from ..linalg.largest import largest_rows
from ..linalg.points import odeim, qdeim
from ..linalg.rows import place_of, scramble
from ..protocol.checkpoint import Checkpoint
from ..protocol.model import Model
from ..protocol.sample_mesh import SampledRhs
from ..settings.schema import AdeimSettings, sample_count

#: Cells spread over the grid for each basis vector. Their share of the fit's error falls like the root of this.
SPREAD_CELLS_A_MODE = 8
_NO_ROW = 2**62


class Weights(NamedTuple):
    """Of a mesh's sampled rows: in the reduced solve's fit, and in the predictor's."""

    solve: Array
    predictor: Array


@kernel
def _held(points: Array, ids: Array) -> Array:
    """The ascending local rows of a few natural indices."""
    rows, count = np.empty(points.size, np.int64), 0
    for point in points:
        row, place = place_of(ids, point), count
        if row >= 0:
            while place and rows[place - 1] > row:
                rows[place], place = rows[place - 1], place - 1
            rows[place], count = row, count + 1
    return rows[:count]


@kernel
def _drawn(ids: Array, variables: int, cells: int, parts: int, seed: int) -> Array:
    """The local rows of one random cell in each of some equal parts of all cells."""
    rows, count = np.empty(parts * variables, np.int64), 0
    for part in range(parts):
        first, end = part * cells // parts, (part + 1) * cells // parts
        row = place_of(ids, (first + scramble(first, seed) % (end - first)) * variables)
        for v in range(variables if row >= 0 else 0):
            rows[count], count = row + v, count + 1
    return rows[:count]


@kernel
def _merged(points: Array, samples: Array, spread: Array, weight: float, both: float) -> tuple[Array, Array]:
    """The union of three ascending lists of rows, and the two `Weights` of each."""
    most = points.size + samples.size + spread.size
    rows, roles, count, p, s, c = np.empty(most, np.int64), np.empty((most, 2)), 0, 0, 0, 0
    while p + s + c < most:
        point, sample = points[p] if p < points.size else _NO_ROW, samples[s] if s < samples.size else _NO_ROW
        cell = spread[c] if c < spread.size else _NO_ROW
        rows[count] = row = min(point, sample, cell)
        roles[count, 0] = 1.0 if point == row else both if sample == row else weight
        roles[count, 1] = both if point == row != sample else 1.0
        count, p, s, c = count + 1, p + (point == row), s + (sample == row), c + (cell == row)
    return rows[:count], roles[:count]


class Sampler:
    """`points` holds natural indices and is the same on all ranks. `sample_rows` holds ascending local rows."""

    def __init__(self, model: Model, settings: AdeimSettings, phases: Phases) -> None:
        self._model, self._rows, self._settings, self.phases = model, model.rows, settings, phases

    def start(self, basis: Array) -> None:
        self.choose_points(basis, None)
        self.sample_rows, self._draw = np.zeros(0, np.int64), 0

    @timed("points")
    def choose_points(self, basis: Array | Columns, bounds: Array | None) -> None:
        if self._settings.points == "odeim":
            self.points = odeim(basis, self._settings.point_count, self._rows, bounds)
        else:
            self.points = qdeim(basis, self._rows, bounds)

    def choose_rows(self, scores: Array, peaks: Array | None, draw: int) -> None:
        """Take the rows with the largest scores. `draw` seeds the spread cells."""
        count = sample_count(self._settings.samples, self._rows.count)
        self.sample_rows, self._draw = largest_rows(scores, count, self._rows, peaks), draw

    def _spread_rows(self) -> tuple[Array, float]:
        """The local rows of a few random cells, evenly spread, and their weight in a fit.

        The sample rows are those that the basis serves worst. A fit on them alone takes what the basis lacks
        there for a change of the smooth modes everywhere, and the state drifts. With these cells standing for
        all other rows, the fit is an unbiased estimate of the Galerkin projection.
        """
        if not (self._settings.spread and self._settings.oversample):
            return np.zeros(0, np.int64), 0.0
        cells, variables = self._rows.cell_count, self._rows.variables
        count = min(SPREAD_CELLS_A_MODE * self._settings.basis_size, cells)
        return _drawn(self._rows.ids, variables, cells, count, self._draw), math.sqrt(cells / count)

    def build_mesh(self) -> tuple[SampledRhs, Weights]:
        """f on all three kinds of rows. Without `oversample` the solve fits on the points alone, and the predictor on
        the sample rows alone.
        """
        points, (spread, weight) = _held(self.points, self._rows.ids), self._spread_rows()
        owned, roles = _merged(points, self.sample_rows, spread, weight, float(self._settings.oversample))
        mesh = self._model.sample_mesh(owned)
        return self._model.sampled_rhs(mesh), Weights(*mesh.route.forward(roles).T.copy())

    def checkpoint(self) -> Checkpoint:
        sampled = np.zeros(self._rows.size, np.uint8)
        sampled[self.sample_rows] = 1
        return Checkpoint({"sampled": sampled}, {"points": self.points, "draw": self._draw})

    def restore(self, saved: Checkpoint) -> None:
        self.points, self.sample_rows = saved.small["points"], np.flatnonzero(saved.tall["sampled"])
        self._draw = saved.small.get("draw", 0)
