"""Which scheme covers a unit of time at the least cost.

Another scheme's accuracy is known only from a trial step, which is thrown away. The trial has the length at which that
scheme would begin to pay, and is repeated as `Work.next_due` allows.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ...core.checkpoint import Keys
from ..costs import Work
from ..schemes.base import Scheme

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
