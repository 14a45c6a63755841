"""The sizes that an ensemble's errors are relative to. All are root mean squares of scaled values.

A variable's is its signal in the member's own frames. It is less where the members differ so little that their
standard deviation would drown in the tolerance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio
from ..core.checkpoint import Keys
from ..integrate.measure import LEAST_SHARE

#: The standard deviation may err by this share of its own norm.
_OF_DEVIATION = 0.1
#: A variable that no parameter affects still differs by the errors of the time steps. So no fit must be better than so
#: many times those, or than this share of the tolerance.
_OF_TIME_ERROR = 4
_FINEST = 0.04
#: Fewer runs do not show the members' deviation.
_FEWEST = 3
#: Pilots and fits are in single precision if its rounding is below this share of the tolerance.
_ROUNDING_SHARE = 5e-3


def _root_mean_square(values: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("...p,...p->...", values, values, dtype=float) / values.shape[-1]))


def signals(frames: Sequence[Array] | Array) -> Array:
    """From frames that are each shaped (members, variables, cells): (members, variables)."""
    changes = np.max([_root_mean_square(frame - frames[0]) for frame in frames], axis=0)
    return np.asarray(np.maximum(changes, LEAST_SHARE * _root_mean_square(frames[0])))


def series_signals(values: Array) -> Array:
    """From records shaped (members, probes, records), one for each member."""
    both = np.broadcast_arrays(values[..., :1], values)
    return signals([each.reshape(len(values), 1, values.shape[1] * values.shape[2]) for each in both])[:, 0]


@dataclass
class Sizes:
    KEYS = Keys(least="least", most="most", units="units", typical="typical", tolerance="tolerance", is_fine="is_fine")

    #: By variable: the limits of a size, and the largest of a leader.
    least: Array
    most: Array
    units: Array
    #: By series, the least size of the largest member. A probe may lie in a calm, and an integral may cancel.
    typical: list[float]
    #: What the time steps must meet for the standard deviation's sake. It is at most the ensemble's.
    tolerance: float
    #: Whether the signals are too small for single precision.
    is_fine: bool

    @classmethod
    def of_leaders(
        cls, frames: Array, typical: list[float], least: Array, tolerance: float, time_error: float
    ) -> "Sizes":
        """From their frames, shaped (frames, leaders, variables, cells)."""
        own = np.maximum(signals(frames), least)
        signal = own.max(axis=0)
        deviation = np.max([_root_mean_square(frame.std(axis=0, dtype=float)) for frame in frames], axis=0)
        allowed = _OF_DEVIATION * deviation if frames.shape[1] >= _FEWEST else np.full_like(signal, np.inf)
        needed = min(float(ratio(allowed, signal).max()) or tolerance, tolerance)
        noise = min(np.fmax(_OF_TIME_ERROR * time_error, _FINEST * needed), needed)
        most = np.maximum(np.maximum(allowed, noise * signal) / tolerance, least)
        units = np.where(signal > 0, np.minimum(signal, most), 1.0)
        rounding = np.finfo(np.float32).epsneg * _root_mean_square(frames[[0, -1]]).max(axis=0)
        is_fine = bool((rounding > _ROUNDING_SHARE * tolerance * np.minimum(own, most)).any())
        return cls(least, np.where(signal > 0, most, np.inf), units, typical, needed, is_fine)

    @property
    def dtype(self) -> Any:
        return np.dtype(float if self.is_fine else np.float32)

    def of_states(self, signal: Array) -> Array:
        return np.asarray(np.clip(signal, self.least, self.most))

    def of_members(self, signal: Array) -> Array:
        """Each one's size as a whole: the least in `units` of a variable that is not zero; or 0 if all are."""
        sizes = self.of_states(signal) / self.units
        return np.asarray(np.nan_to_num(np.where(sizes > 0, sizes, np.inf).min(axis=1), posinf=0.0))

    def of_series(self, number: int, values: Array, of_members: Array) -> Array:
        return np.asarray(np.maximum(series_signals(values), self.typical[number] * np.minimum(of_members, 1.0)))
