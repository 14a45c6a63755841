"""Each scheme's longest stable step, and the scheme that covers a unit of time at the least cost.

Another scheme's accuracy is known only from a trial step, which is thrown away. The trial has the length at which that
scheme would begin to pay, and is repeated as `Work.next_due` allows.
"""

import math
from collections.abc import Callable, Sequence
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
_STABILITY_KEYS = Keys(due="_due", left_out="_left_out")
#: A scheme must be this many times cheaper to take over, or the choice would flip back and forth.
_GAIN = 1.2
#: A lower order is tried only where accuracy would allow steps that are so many times as long.
_HEADROOM = 2
#: What a change of scheme and back costs in steps, since each change begins the checks anew.
_ROUND_TRIP = 20
#: A scheme's first trial costs so many of its steps if it must set up a matrix.
_FIRST_MATRIX = 5
_KEYS = Keys(due="_due", chosen_at="_chosen_at")
#: From a scheme and a step's length, the accurate step that a trial finds; 0 if it cannot be used.
Trial = Callable[[Scheme, float], float]


class StabilityControl:
    """Sets `stable_step` of the schemes. `start` and `update` are collective."""

    def __init__(self, model: Model, schemes: Sequence[Scheme], work: Work, measure: ErrorMeasure) -> None:
        self._model = model
        self._measure = measure
        self._schemes = schemes
        self._work = work
        #: The work at which the next estimate is made.
        self._due = 0.0
        #: The variables that the last one left out, since they had no size yet.
        self._left_out: list[int] = []

    @property
    def _cost(self) -> float:
        return _ESTIMATE_COST * evaluation_cost(self._model)

    def start(self, state: Array, t: float, signal: Array | None = None) -> None:
        """A problem's stated step holds for the whole run. Later estimates hold for now, and so may go beyond it."""
        if (stated := self._model.stated_step()) is None:
            self._estimate(state, t, ROUGH, SAFE_SHARE, self._measure.signal if signal is None else signal)
        else:
            self._set([scheme.limit_by_euler(stated) for scheme in self._schemes])

    def start_like(self, other: "StabilityControl") -> None:
        """At the state at which another one has just started. That has at least these schemes."""
        limits = other.saved()["limits"]
        self._left_out = other._left_out
        self._set([limits[scheme.key] for scheme in self._schemes])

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

    def estimate_next(self) -> None:
        self._due = 0.0

    def estimate_soon(self) -> None:
        """After a step that has failed out of nowhere, since the problem may have become stiffer."""
        self._due = min(self._due, self._work.spent + self._cost)

    def saved(self) -> dict[str, Any]:
        return _STABILITY_KEYS.saved(self) | {"limits": {scheme.key: scheme.stable_step for scheme in self._schemes}}

    def restore(self, saved: dict[str, Any]) -> None:
        """A scheme that was not saved waits for the next estimate."""
        _STABILITY_KEYS.restore(self, saved)
        for scheme in self._schemes:
            scheme.stable_step = saved["limits"].get(scheme.key, 0.0)


class SchemeSelector:
    """The first scheme is the *default*, which needs no trial."""

    def __init__(self, schemes: Sequence[Scheme], work: Work, tick: float) -> None:
        """`tick` is the run's dt."""
        self._schemes = schemes
        self._work = work
        self._tick = tick
        self.scheme = schemes[0]
        #: The longest step that output leaves room for.
        self.room = math.inf
        #: The work at the last choice.
        self._chosen_at = 0.0
        #: By scheme, the work at which it may be tried.
        self._due: dict[str, float] = {}

    @property
    def is_due(self) -> bool:
        """Whether a trial has become due since the last choice."""
        return any(self._chosen_at < due <= self._work.spent for due in self._due.values())

    def _cost_rate(self, scheme: Scheme, accurate: float) -> float:
        h = min(accurate, scheme.stable_step, self.room)
        return scheme.cost(h) / h if h else math.inf

    def choose(self, accurate: float, time_left: float, trial: Trial) -> float | None:
        """From the present scheme's `accurate` step. If `scheme` changes, returns that of the new one."""
        default = self._schemes[0]
        self._chosen_at = self._work.spent
        if self.scheme is default and accurate <= default.stable_step:
            return None  # the others gain by their stability, not by their accuracy
        if self.scheme is not default and self._cost_rate(self.scheme, accurate) > self._cost_rate(default, math.inf):
            round_trip = _ROUND_TRIP * default.cost(min(default.stable_step, self.room))
            self._postpone(self.scheme, self._work.once_paid_for(round_trip))  # a brief event may have ended it
            self.scheme = default
            return math.inf
        before = self.scheme
        for other in self._schemes[1:]:
            if other is not self.scheme and self._work.spent >= self._due.get(other.key, 0.0):
                accurate = self._consider(other, accurate, time_left, trial)
        return None if self.scheme is before else accurate

    def _consider(self, other: Scheme, accurate: float, time_left: float, trial: Trial) -> float:
        """Let another scheme take over if it pays. Returns the accurate step of the scheme that is then in use."""
        present = min(accurate, self.scheme.stable_step)
        if other.order < self.scheme.order and accurate < _HEADROOM * min(self.scheme.stable_step, self.room):
            return accurate
        wanted_rate = self._cost_rate(self.scheme, accurate) / _GAIN
        if (h := self._break_even(other, wanted_rate, present, time_left)) is None:
            return accurate
        if other.has_matrix and other.key not in self._due and self._tick < h / 2:  # else its dt hints at stiffness
            self._postpone(other, self._work.next_due(_FIRST_MATRIX * other.cost(h)))
            return accurate
        spent = self._work.spent
        found = trial(other, h) if other.needs_trial else h
        self._postpone(other, self._work.next_due(max(self._work.spent - spent, other.cost(h))))
        if self._cost_rate(other, found) >= wanted_rate:
            return accurate
        self.scheme = other
        return found

    def _postpone(self, scheme: Scheme, due: float) -> None:
        """With it wait the other orders of its kind, whose trials would tell much the same."""
        for each in self._schemes:
            if each.kind == scheme.kind:
                self._due[each.key] = due

    def _break_even(self, scheme: Scheme, wanted_rate: float, present: float, time_left: float) -> float | None:
        """The shortest step, from the `present` one up, with which a scheme costs less than the wanted rate."""
        longest = min(scheme.stable_step, self.room, time_left)
        if self._cost_rate(scheme, longest) >= wanted_rate:
            return None
        h = present
        while h < longest and self._cost_rate(scheme, h) >= wanted_rate:
            h *= _GAIN
        return min(h, longest)

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self) | {"scheme": self.scheme.key}

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
        self.scheme = next(scheme for scheme in self._schemes if scheme.key == saved["scheme"])
