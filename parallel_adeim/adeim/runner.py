"""Run `Adeim` as compiled code where it can be, and else as Python.

It is Python in the plain form, with points at every step, ODEIM, a wide window, LSPG or a user's rules, and for
a `System`.
"""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import exact_kernel
from ..kernels.objects import CompiledCopy, can_compile
from .algorithm import Adeim


def _steps(adeim: Adeim, first: int, last: int, ends_in_refresh: bool) -> Any:
    return adeim.steps(first, last, ends_in_refresh), adeim.measures


def _look_ahead(adeim: Adeim, step: int) -> int:
    return adeim.look_ahead(step)


def _defect(adeim: Adeim, step: int, length: int) -> Array:
    return adeim.defect(step, length)


def _state(adeim: Adeim, out: Array) -> None:
    adeim.space.lift_into(adeim.history[0], out)


def _state_rows(adeim: Adeim, rows: Array) -> Array:
    return adeim.space.lift_rows(adeim.history[0], rows)


_PYTHON: tuple[Any, ...] = _steps, _look_ahead, _defect, _state, _state_rows
_COMPILED = tuple(map(exact_kernel, _PYTHON))


class Runner:
    """For an `Adeim` that has been started or restored. After a change to that from outside, make a new one."""

    def __init__(self, adeim: Adeim) -> None:
        self._adeim = adeim
        self._compiled = CompiledCopy(adeim) if can_compile(adeim) else None
        self._running: Any = self._compiled.reference if self._compiled else adeim
        functions = _COMPILED if self._compiled else _PYTHON
        self._steps, self._look_ahead, self._defect, self._state, self._state_rows = functions
        self.caught_up()  # so that its kernels load now, and not in the middle of a timed run

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def steps(self, first: int, last: int, ends_in_refresh: bool) -> Any:
        """What `Adeim.steps` returns, and the fields of the latest `RefreshMeasures`."""
        return self._steps(self._running, first, last, ends_in_refresh)

    def look_ahead(self, step: int) -> int:
        return int(self._look_ahead(self._running, step))

    def defect(self, step: int, length: int) -> Array:
        return self._defect(self._running, step, length)

    def state(self) -> Array:
        self._state(self._running, out := np.empty(self._adeim.space.rows.size))
        return out

    def state_rows(self, rows: Array) -> Array:
        return self._state_rows(self._running, rows)

    def caught_up(self) -> Adeim:
        """The Python object, brought up to date."""
        if self._compiled:
            self._compiled.pull()
        return self._adeim
