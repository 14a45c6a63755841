"""Each scheme's longest stable step, from estimates of the spectrum that are renewed now and then."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.checkpoint import Keys
from ...core.collective import agreed
from ...model.base import Model
from ..costs import Work, evaluation_cost
from ..measure import ErrorMeasure
from ..schemes.base import Scheme
from ..spectrum import ROUGH, SAFE_SHARE, arnoldi_vectors, balanced_sizes, outer_eigenvalues

#: What an estimate costs in evaluations of a small grid, with its search along the stability functions.
_ESTIMATE_COST = 600
#: The share of a limit that is used, if twice the rough number of Arnoldi steps has found it to a few percent.
_SAFE_IF_PRECISE = 0.925
_KEYS = Keys(due="_due", left_out="_left_out")


class StabilityControl:
    """Sets `stable_step` of the schemes. `start` and `update` are collective."""

    def __init__(self, model: Model, schemes: Sequence[Scheme], work: Work, measure: ErrorMeasure) -> None:
        self._model = model
        self._measure = measure
        self._schemes = schemes
        self._work = work
        self._cost = _ESTIMATE_COST * evaluation_cost(model)
        #: The work at which the next estimate is made.
        self._due = 0.0
        #: The variables that the last one left out, since they had no size yet.
        self._left_out: list[int] = []

    def start(self, state: Array, t: float, signal: Array | None = None) -> None:
        """A problem's stated step holds for the whole run. Later estimates hold for now, and so may go beyond it."""
        if (stated := self._model.stated_step()) is None:
            self._estimate(state, t, ROUGH, SAFE_SHARE, self._measure.signal if signal is None else signal)
        else:
            self._set([scheme.limit_by_euler(stated) for scheme in self._schemes])

    def lacks(self, sizes: Array) -> bool:
        """Whether the last estimate has left out a variable that has one of these."""
        return any(sizes[:, variable].all() for variable in self._left_out)

    def update(self, state: Array, t: float, expected: Array | None = None) -> bool:
        """Estimate the limits if that is due, and say whether it was. Short of memory, it does as at the start.

        A variable with no signal has the size that is `expected` of it.
        """
        signal = self._measure.signal
        if expected is not None:
            signal = np.where(signal > 0, signal, expected)
        if self._work.spent < self._due and not self.lacks(signal):
            return False
        model = self._model
        if model.memory.fits(8 * arnoldi_vectors(2 * ROUGH) * model.rows.count, model.comm):
            self._estimate(state, t, 2 * ROUGH, _SAFE_IF_PRECISE, signal)
        else:
            self.start(state, t, signal)
        return True

    def _estimate(self, state: Array, t: float, count: int, safety: float, signal: Array) -> None:
        sizes = balanced_sizes(self._model, state, t, signal)
        self._left_out = np.flatnonzero(~sizes.all(axis=0)).tolist()
        values = outer_eigenvalues(self._model, state, t, count, sizes)
        self._set(agreed(self._model.comm, lambda: [safety * each.stability_limit(values) for each in self._schemes]))

    def _set(self, limits: Sequence[float]) -> None:
        for scheme, limit in zip(self._schemes, limits, strict=True):
            scheme.stable_step = limit
        self._due = self._work.next_due(self._cost)

    def estimate_soon(self) -> None:
        """After a step that has failed out of nowhere, since the problem may have become stiffer."""
        self._due = min(self._due, self._work.spent + self._cost)

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self) | {"limits": {scheme.key: scheme.stable_step for scheme in self._schemes}}

    def restore(self, saved: dict[str, Any]) -> None:
        """A scheme that was not saved waits for the next estimate."""
        _KEYS.restore(self, saved)
        for scheme in self._schemes:
            scheme.stable_step = saved["limits"].get(scheme.key, 0.0)
