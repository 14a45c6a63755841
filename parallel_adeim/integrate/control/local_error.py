"""How much error a step may add, and how much it has added, in the measure of `measure.py`.

The signals of the whole run are not known yet, so those so far stand in for them. That is stricter, and it holds a
small variable that multiplies, such as a radical before ignition, to the tolerance by its own size.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array, ratio
from ...core.checkpoint import Keys
from ...model.base import Model
from ..measure import LAST_BITS, ROUND_OFF_MARGIN, ErrorMeasure, distances, products, round_off_response

#: The error that an ensemble is held to by default, and above which a run with fixed steps warns.
DEFAULT_TOLERANCE = 1e-2
#: The sum of the steps' own errors is no bound. A run that has nothing better warns at so many times its tolerance.
WARNING_FACTOR = 3
#: The share of the run from which on time is counted in decades. Faster transients share one allowance.
_EARLY = 1e-4
#: −ln of that, written out so that it has the same bits on every rank.
_LOG_SPAN = 9.21
#: The error of a step over a jump shrinks no faster than the step. So any step may add this share of the tolerance.
_ANY_STEP = 1e-6
#: An error that the model damps counts for so many of its decay times.
_DECAY_TIMES = 100
#: This share of it counts for ever: a part of any error at a front is a shift, which never decays.
_FOR_EVER = 0.1
#: Conservation puts a front back in its place, so there both are this many times less.
_CONSERVED = 3
#: The response to round-off is measured again after the step has grown by this factor.
_LONGER = 2.0
#: A step may err by this share of the tolerance times what it adds to a signal. These errors sum to that share.
_OF_GROWTH = 0.05
#: A variable whose signal grows by this factor in a step is *young*. From rest it may grow like a high power of t, and
#: then has the same relative error however short the step is.
_YOUNG = 2.0
_KEYS = Keys(response="_response", measured_for="_measured_for", round_off="round_off")


@dataclass
class ErrorBudget:
    """Shares the tolerance out over the run: once evenly, and once evenly in log time for early transients.

    Steps aim below their allowance and local errors partly cancel, so the sum stays near the tolerance.
    """

    tolerance: float
    end_time: float
    #: Whether some of it may go to single precision.
    may_round: bool = False

    def rate(self, t: float) -> float:
        """The relative error that a unit of time at `t` may add."""
        early = _EARLY * self.end_time
        return self.tolerance * (1 / self.end_time + 1 / ((t + early) * _LOG_SPAN))

    def allowed(self, t: float, h: float) -> float:
        """`rate` for a step of length `h`."""
        return max(self.rate(t), _ANY_STEP * self.tolerance / h)

    def lasting_share(self, damping: Array, is_conserved: bool) -> Array:
        """The share of a local error that is counted, if the model damps it at this rate."""
        less = _CONSERVED if is_conserved else 1
        decay_times = less * np.maximum(damping, 0.0) * self.end_time
        return np.maximum(1 / (1 + decay_times / _DECAY_TIMES), _FOR_EVER / less)


class Results(NamedTuple):
    """Of the step from `old` at the time `t` to `t + h`: the one that is used, and another."""

    old: Array
    new: Array
    other: Array
    t: float
    h: float


def _undamped(change: Array) -> Array:
    return change


class LocalError:
    """All methods are collective."""

    def __init__(self, model: Model, budget: ErrorBudget) -> None:
        self._model = model
        self._budget = budget
        self.measure = ErrorMeasure(model)
        self.reset()

    def reset(self) -> None:
        #: What sources will soon add to each variable. It stands in for a smaller signal.
        self.expected = np.zeros_like(self.measure.signal)
        #: What a step loses to round-off, as of the last one that was measured.
        self.round_off = np.zeros_like(self.expected)
        #: The part of that which comes through f, and the length of the step that it was measured for.
        self._response = np.zeros_like(self.expected)
        self._measured_for = 0.0
        #: Whether the last step that was measured had a young variable.
        self.has_young = True

    def sizes(self, signal: Array | None = None) -> Array:
        """What each variable's errors are relative to, with this signal or with that so far."""
        signal = self.measure.signal if signal is None else signal
        sizes: Array = np.maximum(signal, self.expected) + self.measure.negligible / self._budget.tolerance
        return sizes

    def distrust_round_off(self) -> None:
        """Measure it again at the next step."""
        self._measured_for = 0.0

    def of(
        self,
        results: Results,
        order: int,
        work: list[Array],
        counts_young: bool = True,
        hidden: Array | float = 0.0,
        damp: Callable[[Array], Array] = _undamped,
    ) -> float:
        """The error of `new` in its worst variable, discounted by how fast the model damps it.

        `hidden` is an error that the two results do not show. `damp` is as in `round_off_response`.
        """
        model = self._model
        measure = self.measure
        old, new, other, t, h = results
        pairs = (new, other), (old, model.origin), (other, model.origin), (old, None)
        difference, before, after, magnitude = distances(model, *pairs)
        if not np.isfinite(difference).all():
            return math.inf
        measure.signal = np.maximum(measure.signal, before)
        if h > _LONGER * self._measured_for:
            self._response = round_off_response(model, old, t, h, damp)
            self._measured_for = h
        self.round_off = LAST_BITS * magnitude + self._response * min(h / self._measured_for, 1.0)
        counted, hidden = (np.maximum(each - ROUND_OFF_MARGIN * self.round_off, 0.0) for each in (difference, hidden))
        signal = np.maximum(measure.signal, after)
        is_young = (signal > _YOUNG * measure.signal) & (signal > ROUND_OFF_MARGIN * self.round_off)
        self.has_young = bool(is_young.any())
        growth = _OF_GROWTH * self._budget.tolerance * (signal - measure.signal) / (h * self._budget.allowed(t, h))
        weights = ratio(counts_young | ~is_young, self.sizes(signal) + growth)
        weights[weights == math.inf] = 0.0  # such a variable has not moved
        errors = counted * weights
        if errors.any():
            errors *= self._lasting_share(results, order, weights * (counted > 0), work) / (1 - 1 / 2**order)
        error = float((errors + hidden * weights).max())
        return error if error < math.inf else math.inf

    def of_cut(self, cut: Array, new: Array, counts_young: bool) -> Array:
        """Each variable's error, if cutting off its negative values has changed the state by these norms, to `new`."""
        signal = np.maximum(self.measure.signal, distances(self._model, (new, self._model.origin))[0])
        counts = counts_young | (signal <= _YOUNG * self.measure.signal) | (signal == 0)
        return ratio(counts * np.maximum(cut - ROUND_OFF_MARGIN * self.round_off, 0.0), self.sizes(signal))

    def _lasting_share(self, results: Results, order: int, weights: Array, work: list[Array]) -> Array:
        """For each system, from the Rayleigh quotient of f's Jacobian for the weighted difference."""
        model = self._model
        _, new, other, t, h = results
        difference, change = work[:2]
        model.combine_rhs(other, t + h, change, 1.0)
        model.combine_rhs(new, t + h, change, 1.0, 0.0, change, -1.0)
        np.subtract(new, other, out=difference)
        along, square = (
            (products(model, difference, each) * weights * weights).sum(axis=1) for each in (change, difference)
        )
        # Second-order steps are held back by smooth errors, which conservation does not undo.
        shares: Array = self._budget.lasting_share(-ratio(along, square), model.conserves and order == 4)
        return shares[:, np.newaxis]

    def note_step(self) -> None:
        """Call for each step that is accepted, measured or not."""
        self.measure.round_off = self.measure.round_off + self.round_off

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self) | {"expected": self.expected}

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
        self.expected = saved["expected"]
