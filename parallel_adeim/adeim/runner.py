"""Run `Adeim` as compiled code where it can be, and else as Python.

It is Python in the plain form, with points at every step, ODEIM, a wide window, LSPG or a user's rules, for
a `System`, and on so many rows that compiling would gain little.
"""

from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import exact_kernel
from ..kernels.objects import CompiledCopy, can_compile
from .algorithm import Adeim

#: Python adds 0.2 ms to a step. From so many rows on a rank that is a twentieth, and the first run saves 20 s.
_INTERPRETED_FROM_ROWS = 1 << 19


def _steps(adeim: Adeim, first: int, last: int, ends_in_refresh: bool) -> Any:
    """With no steps to take it looks ahead from the `last`. In a kernel of its own, that would be compiled again."""
    if first > last:
        return (last, adeim.look_ahead(last)), adeim.measures
    return adeim.steps(first, last, ends_in_refresh), adeim.measures


def _state(adeim: Adeim) -> Array:
    out = np.empty(adeim.rules.rows.size)
    adeim.space.lift_into(adeim.history[0], out)
    return out


def _state_rows(adeim: Adeim, rows: Array) -> Array:
    return adeim.space.lift_rows(adeim.history[0], rows)


_FUNCTIONS = _steps, Adeim.defect, _state, _state_rows
_COMPILED = {function: exact_kernel(function) for function in _FUNCTIONS}


class CycleRunner:
    """For an `Adeim` that has been started or restored. After a change to that from outside, make a new one."""

    def __init__(self, adeim: Adeim) -> None:
        self._adeim = adeim
        rows = adeim.rules.rows
        is_small = rows.count < _INTERPRETED_FROM_ROWS * rows.comm.size
        self._compiled = CompiledCopy(adeim) if is_small and can_compile(adeim) else None

        def bound(function: Any) -> Any:
            return (
                partial(_COMPILED[function], self._compiled.reference) if self._compiled else partial(function, adeim)
            )

        #: `Adeim`'s methods. `steps` also returns the fields of the latest `RefreshMeasures`.
        self.steps = self._steps = bound(_steps)
        self.defect = bound(Adeim.defect)
        self.state = bound(_state)
        self.state_rows = bound(_state_rows)
        self.caught_up()  # so that its kernels load now, and not in the middle of a timed run

    def look_ahead(self, step: int) -> int:
        (_, ending), _ = self._steps(step + 1, step, True)
        return int(ending)

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def caught_up(self) -> Adeim:
        """The Python object, brought up to date."""
        if self._compiled:
            self._compiled.pull()
        return self._adeim
