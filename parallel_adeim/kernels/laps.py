"""Wall time by phase, from inside compiled code."""

import time

import numpy as np
from numba import types

from ..core.arrays import Array
from .cache import kernel
from .objects import compilable

_MONOTONIC = time.CLOCK_MONOTONIC
_clock_gettime = types.ExternalFunction("clock_gettime", types.int32(types.int32, types.uintp))


@kernel
def _now(room: Array) -> float:
    _clock_gettime(_MONOTONIC, room.ctypes.data)
    return float(room[0] + 1e-9 * room[1])


@compilable
class Laps:
    """A stopwatch that adds each lap to one entry of `seconds`."""

    seconds: Array
    _room: Array
    _since: float

    def __init__(self, count: int) -> None:
        self.seconds = np.zeros(count)
        self._room = np.zeros(2, np.int64)
        self.start()

    def start(self) -> None:
        self._since = _now(self._room)

    def end(self, phase: int) -> None:
        """End a lap, and start the next."""
        began = self._since
        self.start()
        self.seconds[phase] += self._since - began
