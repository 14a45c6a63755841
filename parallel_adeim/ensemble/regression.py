"""The members' records as functions of their parameters, and where in those the members can vouch for a prediction."""

import math
from collections.abc import Mapping

import numpy as np

from ..core.arrays import TINY, Array
from .kriging import Kriging, fitted_lengths, kernel_of, squared_distances
from .table import Ranges, farthest_first

#: The most members that are kriged. The fit costs their cube, and about a second with so many.
MOST_KRIGED = 1024
#: The lengths are fitted on few members. With more, these shares of them are tried in turn while that helps.
_SHARES = (1.0, 0.5, 0.25, 0.125, 0.0625)
#: Followers err by about the tolerance, which some damping smooths out.
_DAMPINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
#: Each parameter must lie within this share of its range from some member's. Two levels do not show what lies between.
_GAP = 0.05
#: The most novelty. Errors grow with it, and beyond it no one knows how.
_MOST_NOVEL = 2.0
#: As little as round-off allows, so that a step off a line of members counts.
_DAMPING = 1e-5


class Regression:
    """Of `records`, which are shaped (records, members, probes), on the members' `places`.

    Errors are relative to each series' `typical` root mean square.
    """

    def __init__(self, places: Array, records: Mapping[str, Array], typical: Mapping[str, float]) -> None:
        self._shapes = {path: values.shape[::2] for path, values in records.items()}
        rows = [values.swapaxes(0, 1).reshape(len(places), -1) for values in records.values()]
        self._ends = np.cumsum([each.shape[1] for each in rows])[:-1]
        counts = [each.shape[1] for each in rows]
        self._sizes = np.repeat(np.maximum([typical[path] for path in records], TINY) * np.sqrt(counts), counts)
        values = np.hstack(rows) / self._sizes
        lengths = fitted_lengths(places, values)
        least = np.inf
        for share in _SHARES:
            scaled = places / (share * lengths)
            kriging = Kriging(kernel_of(squared_distances(scaled, scaled), 1.0))
            errors = {damping: kriging.left_out_errors(values, damping) for damping in _DAMPINGS}
            damping = min(errors, key=lambda each: np.square(errors[each]).sum())
            if not (total := np.square(errors[damping]).sum()) < least:
                break
            least = total
            self._lengths = share * lengths
            self._places = scaled
            self._predict = kriging.predictor(values, damping)
            missed = errors[damping]
        #: Each member's records as the others predict them, and the worst relative error of any series of them.
        self.left_out = self._as_records(values - missed)
        self.error = max(float(np.linalg.norm(each, axis=1).max()) for each in np.split(missed, self._ends, axis=1))

    def _as_records(self, values: Array) -> dict[str, Array]:
        parts = np.split(values * self._sizes, self._ends, axis=1)
        return {
            path: part.reshape(len(values), *shape).swapaxes(0, 1)
            for (path, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def __call__(self, places: Array) -> dict[str, Array]:
        parts = np.split(places / self._lengths, range(MOST_KRIGED, len(places), MOST_KRIGED))
        found = [self._predict(kernel_of(squared_distances(part, self._places), 1.0)) for part in parts]
        return self._as_records(np.concatenate(found))


class Design:
    """Errors are measured by leaving out one member at a time. That says something only of a point which lies among
    the members as each of them lies among the others.
    """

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
