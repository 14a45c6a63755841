"""f on a sample mesh as a C function, so that the reduced solver is compiled once for all equations."""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from ..core.arrays import Array
from .cache import kernel
from .pointers import call_address, pointer

_DOUBLES = types.CPointer(types.float64)
#: (state on the mesh rows, f on the sampled rows, t, integers, numbers, work) → 0 if the state is valid.
SIGNATURE = types.int32(_DOUBLES, _DOUBLES, types.float64, types.CPointer(types.int64), _DOUBLES, _DOUBLES)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 2, ctypes.c_double, *[ctypes.c_void_p] * 3)


class RowFunction(NamedTuple):
    """A C function with `SIGNATURE`, and its last three arguments, which mean something to it alone."""

    address: int
    integers: Array
    numbers: Array
    work: Array


@kernel
def evaluate(function: RowFunction, state: Array, t: float, out: Array) -> bool:
    """Write f into `out`. Returns whether the state is valid."""
    context = (pointer(function.integers), pointer(function.numbers), pointer(function.work))
    return call_address(function.address, (pointer(state), pointer(out), t) + context) == 0


class PythonRowFunction:
    """Lets kernels call ``work(state, t, out)``, which returns whether the state is valid and must not raise.

    `function` is valid for as long as this object lives. The arrays are valid during the call alone.
    """

    def __init__(self, work: Callable[[Array, float, Array], bool], mesh_rows: int, sampled_rows: int) -> None:
        state_type: Any = ctypes.c_double * mesh_rows
        out_type: Any = ctypes.c_double * sampled_rows

        def call(state: int, out: int, t: float, *_: Any) -> int:
            if not sampled_rows:
                return 0
            return not work(np.frombuffer(state_type.from_address(state)), t, np.frombuffer(out_type.from_address(out)))

        self._callback = _CALLBACK(call)
        address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.function = RowFunction(address, np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
