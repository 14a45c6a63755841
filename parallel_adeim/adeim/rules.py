"""The three rules that make ADEIM what it is: how the basis is updated, and how points and sample rows are chosen.

`own_rules.py` puts a user's functions in their place.
"""

import numpy as np

from ..core.arrays import Array
from ..core.settings import AdeimSettings
from ..kernels.objects import compilable
from ..linalg.blocks import Columns
from ..linalg.points import column_pivots, odeim
from ..linalg.rows import Rows
from .subspace import Subspace


@compilable
class Rules:
    """The paper's. All methods are collective."""

    rows: Rows
    _by_residual: bool

    def __init__(self, rows: Rows, settings: AdeimSettings) -> None:
        self.rows = rows
        self._by_residual = settings.sampling == "residual"
        self._odeim_points = settings.point_count if settings.points == "odeim" else None

    def update(self, space: Subspace, states: Array) -> Array:
        """Adapt the basis to the window. Returns the coefficients `states`, one a row, in the new basis."""
        return space.adapt(states)

    def points(self, basis: Columns, bounds: Array) -> Array:
        """By QDEIM, as natural indices; none if the basis is not finite or has lost its rank."""
        points = np.empty(1 + len(basis.others), np.int64)
        has_rank = column_pivots(basis, bounds, self.rows.ids, self.rows.handle, points)
        return points if has_rank else points[:0]

    def push_and_score(
        self, space: Subspace, sample: Array, coefficients: Array, lifted: Array, points: Array
    ) -> tuple[Array, Array]:
        """Add a sample to the window. Returns each row's score, and the largest in each block of rows."""
        return space.push_full(sample, coefficients, lifted, points, self._by_residual)


class RulesInPython(Rules):
    """With ODEIM's points, if the settings ask for them."""

    def points(self, basis: Columns, bounds: Array) -> Array:
        if self._odeim_points is None:
            return super().points(basis, bounds)
        return odeim(basis, self._odeim_points, self.rows, bounds)
