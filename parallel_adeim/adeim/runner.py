"""Run `Adeim` as compiled code where it can be, and else as Python.

It is Python in the plain form, with points at every step, ODEIM, a wide window, LSPG or a user's rules, and for
a `System`.
"""

from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import exact_kernel
from ..kernels.objects import CompiledCopy, can_compile
from .algorithm import Adeim


def _steps(adeim: Adeim, first: int, last: int, ends_in_refresh: bool) -> Any:
    return adeim.steps(first, last, ends_in_refresh), adeim.measures


def _state(adeim: Adeim) -> Array:
    out = np.empty(adeim.rules.rows.size)
    adeim.space.lift_into(adeim.history[0], out)
    return out


def _state_rows(adeim: Adeim, rows: Array) -> Array:
    return adeim.space.lift_rows(adeim.history[0], rows)


_FUNCTIONS = _steps, Adeim.look_ahead, Adeim.defect, _state, _state_rows
_COMPILED = {function: exact_kernel(function) for function in _FUNCTIONS}


class CycleRunner:
    """For an `Adeim` that has been started or restored. After a change to that from outside, make a new one."""

    def __init__(self, adeim: Adeim) -> None:
        self._adeim = adeim
        self._compiled = CompiledCopy(adeim) if can_compile(adeim) else None

        def bound(function: Any) -> Any:
            return (
                partial(_COMPILED[function], self._compiled.reference) if self._compiled else partial(function, adeim)
            )

        #: `Adeim`'s methods. `steps` also returns the fields of the latest `RefreshMeasures`.
        self.steps = bound(_steps)
        self.look_ahead = bound(Adeim.look_ahead)
        self.defect = bound(Adeim.defect)
        self.state = bound(_state)
        self.state_rows = bound(_state_rows)
        self.caught_up()  # so that its kernels load now, and not in the middle of a timed run

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def caught_up(self) -> Adeim:
        """The Python object, brought up to date."""
        if self._compiled:
            self._compiled.pull()
        return self._adeim
