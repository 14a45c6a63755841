"""Where in their parameters an ensemble's members can vouch for a prediction.

Errors are measured by leaving out one member at a time. That says something only of a point which lies among the
members as each of them lies among the others.
"""

import math

import numpy as np

from ..core.arrays import Array
from .kriging import Kriging, kernel_of, squared_distances
from .regression import MOST_KRIGED
from .table import Ranges, farthest_first

#: Each parameter must lie within this share of its range from some member's. Two levels do not show what lies between.
_GAP = 0.05
#: The most novelty. Errors grow with it, and beyond it no one knows how.
_MOST_NOVEL = 2.0
#: As little as round-off allows, so that a step off a line of members counts.
_DAMPING = 1e-5


class Design:
    def __init__(self, values: Array) -> None:
        """From a row of parameters for each member."""
        self.ranges = Ranges(values)
        places = self.ranges.places(values)
        self._levels = np.sort(places, axis=0)
        #: The members that are kriged, and their places.
        self.chosen = farthest_first(places, MOST_KRIGED)
        self.places = places[self.chosen]
        self._length = math.sqrt(2 * self.places.var(axis=0).sum()) or 1.0
        self._kriging = Kriging(self._kernel(self.places))

    def _kernel(self, places: Array) -> Array:
        return kernel_of(squared_distances(places, self.places) / self._length**2, 1.0)

    def novelty(self, values: Array) -> Array:
        """For each row of parameters, the factor on the measured errors: 1 or more, or infinite if they say nothing."""
        ranges = self.ranges
        places = ranges.places(values)
        is_near = (values == ranges.low)[:, ranges.low == ranges.high].all(axis=1)
        for levels, own in zip(self._levels.T, places.T, strict=True):
            is_near &= levels.searchsorted(own - 2 * _GAP) < levels.searchsorted(own + 2 * _GAP)
        parts = np.split(places, range(MOST_KRIGED, len(places), MOST_KRIGED))
        novelty = np.concatenate([self._kriging.novelty(self._kernel(part), _DAMPING) for part in parts])
        return np.where(is_near & (novelty <= _MOST_NOVEL), np.maximum(novelty, 1.0), np.inf)
