"""The times at which a problem's code *switches*: a test of t, or a whole part of it, changes its outcome.

The methods are called in plain Python on the numbers of `timed_numbers.py`, from each predicted change to the next.
A switch may stand behind a test of the position or the state, so each call is repeated with such tests reversed.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..core.limits import SWITCHES, refuse_beyond
from .base import Problem
from .timed_numbers import Call, Site, Source, TimeTest
from .tracing import TracedSelf
from .trials import TrialCell, UniformStencil, all_values, stencil_uses, wall_sides

#: A test is reversed in its first so many executions of one call, which leaves out the later turns of loops.
_REVERSED = 4
#: A switch lies at most so many spacings of the doubles before the time that is given for it.
BRACKET = 4


class Switches(NamedTuple):
    #: The ascending times of those that are the same in all cells.
    times: list[float]
    #: Whether there are others.
    depend_on_cell: bool


class _Search:
    """In one cell, for the tests of the time that depend on `source`."""

    def __init__(self, problem: Problem, methods: Sequence[str], cell: TrialCell, source: Source) -> None:
        self._self = TracedSelf(problem)
        self._cell = cell
        self._source = source
        self._values = all_values(problem, cell.q)
        count = len(problem.variables)
        is_data = (count <= n < len(cell.q) for n in range(len(self._values)))
        self._sources = [Source.CELL if each else Source.STATE for each in is_data]
        uses: list[tuple[str, Any]] = [*stencil_uses(problem), *(("boundary", wall) for wall in wall_sides(problem))]
        self._uses = [use for use in uses if use[0] in methods]
        self.has_met_others = False

    def _call(self, method: str, where: Any, call: Call) -> None:
        cell = self._cell
        x = tuple(call.number(position, Source.CELL) for position in cell.x)
        q = tuple(map(call.number, self._values, self._sources))
        if method == "boundary":
            arguments = q[: len(cell.q)], *where, x
        else:
            arguments = UniformStencil(q), *([] if where is None else [where]), x, cell.h
        with suppress(Exception):  # a reversed test may lead anywhere
            getattr(self._self, method)(*arguments, call.number(call.t, Source.NOTHING, 1.0))

    def _tests(self, t: float) -> list[TimeTest]:
        """On enough ways through the methods for each other test to have both outcomes."""
        found = []
        for method, where in self._uses:
            waiting: list[dict[Site, bool]] = [{}]
            known = set()
            while waiting:
                self._call(method, where, call := Call(t, waiting.pop()))
                found += call.time_tests
                before: dict[Site, bool] = {}
                for site, outcome in call.other_tests.items():
                    if site[-1] > _REVERSED:
                        continue
                    if site not in known:
                        known.add(site)
                        waiting.append(before | {site: not outcome})
                    before[site] = outcome
        self.has_met_others |= any(test.source != self._source for test in found)
        return [test for test in found if test.source == self._source]

    def _look(self, t: float) -> tuple[set[Any], float]:
        """The outcomes at this time, and when one of them may change."""
        with np.errstate(all="ignore"):
            tests = self._tests(t)
        return {(test.site, test.outcome) for test in tests}, min((test.due for test in tests), default=math.inf)

    def times(self, end: float) -> list[float]:
        found: list[float] = []
        t = 0.0
        outcomes, due = self._look(t)
        least_move = 0.0
        while t < end and due < math.inf:
            half = BRACKET / 2 * math.ulp(due)
            is_near = due - half <= t
            later = min(max(due + half, t + least_move) if is_near else due - half, end)
            then = self._look(later)
            while then[0] != outcomes and later - t > BRACKET * math.ulp(later):
                middle = (t + later) / 2
                if (there := self._look(middle))[0] == outcomes:
                    t = middle
                else:
                    later, then = middle, there
            if then[0] != outcomes:
                found.append(later)
                refuse_beyond(len(found), SWITCHES, "switches in time or more", "Define `shortest_event`.")
            # Round-off in the code's own arithmetic may delay a change that is due.
            least_move = 2 * (later - t) if is_near and then[0] == outcomes else 0.0
            t = later
            outcomes, due = then
        return found


def switches_in(problem: Problem, methods: Sequence[str], cell: TrialCell, end: float) -> Switches:
    """Those of these methods, up to the time `end`."""
    search = _Search(problem, methods, cell, Source.NOTHING)
    return Switches(search.times(end), search.has_met_others)


def short_pulses(
    problem: Problem, methods: Sequence[str], cells: Iterable[TrialCell], end: float, tick: float
) -> set[float]:
    """The switches that depend on the cell, where two in one cell are less than a `tick` apart."""
    found: set[float] = set()
    for cell in cells:
        times = np.array(_Search(problem, methods, cell, Source.CELL).times(end))
        close = np.flatnonzero(np.diff(times) < tick)
        found.update(times[close].tolist(), times[close + 1].tolist())
    return found
