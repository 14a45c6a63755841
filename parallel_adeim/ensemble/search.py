"""The search for leaders: run a few members in full, test the fits on them, and go on until the tests pass.

The first pilot is a cheap one. After each test that fails, finer ones are tried on the leaders alone. Errors fall about
as the leaders grow, which gives each pilot a price in further full runs. If the cheapest passes the test, all members
run it. Otherwise the leaders grow, and double in two such rounds.
Costs are those of `integrate/costs.py`, and never timed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Keys
from ..core.errors import InputError
from ..core.settings import RunSettings
from .fit import Fit, Test
from .full_runs import FullRuns
from .members import Members
from .pilot import Pilot, pilot_grids
from .schedule import StageProgress
from .sizes import Sizes
from .surrogate import LOST_SHARE, Surrogate
from .table import farthest_first
from .writer import StatusTable

#: The first leaders, which are chosen by their parameters. Later ones are better chosen by their pilots.
_FIRST = 4
#: The leaders before the first test: the fewest witnesses, and a few that no test has seen.
_FEWEST = 12
#: The fewest witnesses. The worst of fewer says too little about the worst follower.
_WITNESSES = 8
#: Of many leaders, one in so many is a witness, since tests that are repeated often could pass by luck.
_WITNESS_ONE_IN = 4
#: The most leaders. The fits' algebra grows as their cube.
_MOST = 512
#: A frame's test and statistics cost about this times the leaders squared.
_TEST_COST = 4e5
#: Pilots may always cost this, about a fifth of a second.
_CHEAP = 2e8
#: The leaders' growth in a round.
_GROWTH = math.sqrt(2)
#: The share of running all members alone that a pilot may cost. Its modelled cost is about half of the true one.
_DEAREST_PILOT = 1 / 4
#: The first pilot and all trials may cost this share of running all members alone. It is lost if nothing reduces.
_MOST_SPENT = 1 / 16
#: A pilot whose cells need less than this share of what it may cost is passed over for a finer one.
_WORTH_A_TRIAL = 1 / 16
#: The share of the tolerance that the leaders' time steps may err by.
_TIME_SHARE = 0.5
#: The most that their own tolerance falls for that. A flow that needs more is chaotic.
_TIGHTEST = 1e-3


@dataclass
class SearchProgress:
    """All that a checkpoint keeps of the search."""

    KEYS = Keys(
        run_tolerance="run_tolerance",
        leaders="leaders",
        latest="latest",
        pilots="pilots",
        spent="spent",
        is_over="is_over",
        why_alone="why_alone",
    )

    #: The tolerance of the leaders' own steps.
    run_tolerance: float
    #: In the order in which they were begun, with those that have failed; and where the latest round begins.
    leaders: list[int] = field(default_factory=list)
    latest: int = 0
    #: The pilots that were run, or None before the first was sought; and the cost of that and all trials.
    pilots: int | None = None
    spent: float = 0.0
    is_over: bool = False
    why_alone: str | None = None
    #: Once it is over and members follow: each quantity's test.
    tests: list[Test] = field(default_factory=list)


class Search:
    """All methods are collective."""

    def __init__(
        self,
        members: Members,
        run: RunSettings,
        status_table: StatusTable,
        runs: FullRuns,
        surrogate: Surrogate,
        make_pilot: Callable[[Sequence[int], Sizes], Pilot],
        room: int,
    ) -> None:
        """Memory has `room` for so many leaders."""
        self._members = members
        self._status_table = status_table
        self._runs = runs
        self._surrogate = surrogate
        self._make_pilot = make_pilot
        self._room = room
        self._tolerance = run.tolerance or 0.0
        self._cap = min(run.full_runs or len(members), len(members))
        self.progress = SearchProgress(self._tolerance)
        self.pilot: Pilot | None = None
        self._wanted: dict[str, Any] | None = None
        #: At the latest test, the worst error over what it may be.
        self.excess = math.nan

    @property
    def pilot_plan(self) -> dict[str, Any] | None:
        """The `cells` and the `cost` of the pilot, also of one that has yet to be made."""
        return {"cells": self.pilot.cells, "cost": self.pilot.cost} if self.pilot else self._wanted

    @property
    def _is_capped(self) -> bool:
        return self._cap < len(self._members)

    @property
    def _without_pilot(self) -> Array:
        return self.pilot.failed if self.pilot else np.zeros(len(self._members), bool)

    @property
    def _runs_left(self) -> int:
        """Leaders that may still be added."""
        free = self._without_pilot[self._status_table.having("follower")]
        most = self._cap - min(free.sum(), self._cap // 2) if self._is_capped else self._most_that_pay
        return int(min(min(most, self._room, _MOST) - len(self.progress.leaders), np.sum(~free)))

    @property
    def _most_that_pay(self) -> int:
        """With half of all members as leaders little is left to gain, and their tests must not cost more than that."""
        half = len(self._members) // 2
        return min(
            half, max(math.isqrt(int(half * self._runs.cost / _TEST_COST / self._surrogate.frames)), 4 * _FEWEST)
        )

    @property
    def _lasted(self) -> list[int]:
        failed = set(self._status_table.failed)
        return [member for member in self.progress.leaders if member not in failed]

    @property
    def leaders(self) -> list[int]:
        """Those that followers can be made of."""
        return [member for member in self._lasted if not self._without_pilot[member]]

    @property
    def witnesses(self) -> list[int]:
        leaders = self.leaders
        return leaders[-max(_WITNESSES, len(leaders) // _WITNESS_ONE_IN) :]

    def stages(self) -> Iterator[StageProgress]:
        while not self.progress.is_over:
            yield from self._runs.finish()
            if self.pilot:
                yield from self.pilot.finish()
            self._decide()

    def _decide(self) -> None:
        progress = self.progress
        count = len(self._members)
        is_few = count < 2 * _FEWEST and not self._is_capped
        self.learn()
        if self._room < _FEWEST:
            self._give_up("memory is too short for the leaders")
        elif not progress.leaders and is_few:
            self._start(self._runs.far_apart_first(self._status_table.having("follower")))
        elif not progress.leaders:
            self._start(farthest_first(self._members.places, self._round(_FIRST)))
        elif self.leaders and self._runs.time_error > _TIME_SHARE * self._step_tolerance and self._may_repeat():
            self._surrogate.forget()
            self._repeat(self._lasted)
        elif is_few:
            self._give_up(f"{count} member(s) are too few to pay for leaders and witnesses")
        elif not self._members.found.solid_alike:
            self._give_up("they differ in their solid cells")
        elif self._wanted and self.leaders:
            self._make_wanted_pilot(self._wanted, self._surrogate.sizes)
        elif progress.pilots is None and self.leaders:
            self._choose_first_pilot()
        elif len(self.leaders) < _FEWEST and self._runs_left > 0:
            self._add(_FEWEST - len(self.leaders))
        elif self.leaders:
            self._test()
        else:
            self._give_up("no full run that could lead has reached its end")

    def _make_wanted_pilot(self, wanted: dict[str, Any], sizes: Sizes) -> Pilot:
        self.pilot = self._make_pilot(wanted["cells"], sizes)
        self.pilot.cost = wanted["cost"]
        self._wanted = None
        return self.pilot

    def take_over(self, earlier: dict[str, Any], count: int) -> None:
        """From the search that was `saved` for the first `count` members. The new ones get their share of witnesses."""
        progress = self.progress
        total = len(self._members)
        if total < 2 * _FEWEST and not self._is_capped:
            return
        progress.run_tolerance = earlier["standing"]["run_tolerance"]
        progress.leaders = list(earlier["standing"]["leaders"]) or list(range(count))
        self._status_table.assign(progress.leaders, "leader")
        if pilot := earlier["pilot"]:
            self._wanted = {"cells": pilot["cells"], "cost": pilot["cost"] * total / count}
            progress.pilots = 1
        if (wanted := self._round(math.ceil(_WITNESSES * (1 - count / total)))) > 0:
            self._start([count + new for new in farthest_first(self._members.places[count:], wanted)])

    def _round(self, wanted: int) -> int:
        """So many leaders or a few more, so that all teams have as many."""
        teams = self._runs.teams_for(wanted)
        return min(math.ceil(wanted / teams) * teams, self._runs_left)

    def _start(self, numbers: list[int]) -> None:
        progress = self.progress
        progress.latest = len(progress.leaders)
        progress.leaders += numbers
        self._status_table.assign(numbers, "leader")
        self._runs.start(numbers, progress.run_tolerance)

    def _add(self, wanted: int) -> None:
        barred = self._without_pilot.copy()
        barred[self._status_table.having("leader", "alone")] = True
        self._start(self._surrogate.next_leaders(self._round(wanted), barred, self.leaders))

    @property
    def _step_tolerance(self) -> float:
        return self._surrogate.sizes.tolerance

    def _may_repeat(self) -> bool:
        is_loose = self.progress.run_tolerance > _TIGHTEST * self._tolerance
        return is_loose and math.isfinite(self._runs.time_error) and not self._is_capped

    def repeats_those_alone(self) -> bool:
        """Whether the members that ran alone begin again, since a reference has found one beyond the tolerance."""
        alone = np.setdiff1d(self._status_table.having("alone"), self._status_table.failed)
        if is_due := bool((self._runs.totals.measured[alone] > self._tolerance).any() and self._may_repeat()):
            self._repeat(alone.tolist())
        return is_due

    def _repeat(self, members: list[int]) -> None:
        """Run these again with shorter steps, and first the one whose steps have erred most."""
        progress = self.progress
        runs = self._runs
        wanted = min(progress.run_tolerance * _TIME_SHARE**2 / runs.time_error, 1) * self._step_tolerance
        progress.run_tolerance = max(wanted, _TIGHTEST * self._tolerance)
        errors = np.nan_to_num(runs.totals.measured)
        numbers = sorted(members, key=lambda member: -errors[member])
        runs.forget()
        runs.start(numbers, progress.run_tolerance)

    @cached_property
    def _grids(self) -> list[list[int]]:
        surrogate = self._surrogate
        curvatures = self._members.model.comm.bcast(surrogate.curvatures(self._lasted[:_FIRST]))
        return pilot_grids(self._members, surrogate.frames, surrogate.sizes.dtype.itemsize, curvatures)

    def _finer_pilots(self, runs: Callable[[], float]) -> Iterator[Pilot]:
        """Ever finer ones that have lasted a trial on the leaders, for as long as they cost at most so many `runs`."""
        progress = self.progress
        count = len(self._members)
        tried = self._lasted
        last = self.pilot
        for cells in self._grids:
            spare = (_MOST_SPENT * count * self._runs.cost - progress.spent) * count / len(tried)
            most = min(max(runs() * self._runs.cost, _CHEAP), _DEAREST_PILOT * count * self._runs.cost, spare)
            growth = math.prod(cells) / math.prod(last.cells) if last else math.inf
            work = count * self._runs.cost * math.prod(cells) / self._members.model.geometry.cell_count
            if growth <= 1 or (work < _WORTH_A_TRIAL * most and cells != self._grids[-1]):
                continue
            if most <= (growth * last.cost if last else 0):
                return
            try:
                pilot = self._make_pilot(cells, self._surrogate.sizes)
            except InputError:
                continue
            has_lasted = pilot.trial(tried, most)
            progress.spent += pilot.cost * len(tried) / count
            if has_lasted:
                yield (last := pilot)
            pilot.close()
            if pilot.cost > most:
                return

    def _adopt(self, pilot: Pilot) -> None:
        """All members will run it."""
        self.close()
        self._make_wanted_pilot({"cells": pilot.cells, "cost": pilot.cost}, pilot.sizes)
        self.progress.pilots = (self.progress.pilots or 0) + 1

    def _choose_first_pilot(self) -> None:
        """The finest that costs no more than the leaders have."""
        self.progress.pilots = 0
        runs = min(len(self._lasted), _MOST_SPENT * len(self._members))
        if tried := list(self._finer_pilots(lambda: runs)):
            self._adopt(tried[-1])
            self.progress.spent += tried[-1].cost

    def _price(self, excess: float, without_pilot: float) -> float:
        """The further full runs that a pilot needs, if its test has this excess and so many members are without it."""
        leaders = len(self.leaders)
        if excess > 1 and self._runs_left <= 0 and not self._is_capped:
            return len(self._members) - leaders
        return leaders * max(excess - 1, 0) + without_pilot

    def _refine(self, target: float) -> bool:
        """Adopt the pilot of the least price, if that is a finer one and needs no further leaders."""
        prices = [self._price(self.excess, self._without_pilot.sum())]
        best = None
        for pilot in self._finer_pilots(lambda: prices[-1]) if prices[-1] else ():
            excess = self._surrogate.excess_with(pilot, target)
            without_pilot = pilot.failed.sum() * len(self._members) / len(self._lasted)
            if (price := pilot.cost / self._runs.cost + self._price(excess, without_pilot)) < prices[-1]:
                prices.append(price)
                best = pilot if excess <= 1 or (self._runs_left <= 0 and self._is_capped) else None
        if best:
            self._adopt(best)
        return best is not None

    def _test(self) -> None:
        progress = self.progress
        leaders = self.leaders
        time_share = min(np.nan_to_num(self._runs.time_error) / self._tolerance, _TIME_SHARE)
        is_last = self._runs_left <= 0
        target = self._tolerance * math.sqrt(1 - time_share**2 - LOST_SHARE**2)
        tests, self.excess = self._surrogate.test(target, whole=is_last and self._is_capped)
        if self._refine(target):
            return
        # Near a member that has failed, followers may be wrong in a way that no test shows.
        has_failures = bool(set(progress.leaders[progress.latest :]) & set(self._status_table.failed))
        if not is_last and (self.excess > 1 or has_failures):
            self._add(math.ceil((_GROWTH - 1) * len(leaders)))
        elif self.excess <= 1 or self._is_capped:
            self._follow([tests[number] for number in sorted(tests)])
        else:
            worst = max(test.errors.max() for number, test in tests.items() if self._surrogate.is_held(number))
            self._give_up(f"{len(leaders)} full runs predicted the others with an error of {worst:.1e}")

    def learn(self) -> None:
        """Bring the surrogate up to date."""
        self._surrogate.pilot = self.pilot
        if leaders := self.leaders:
            self._surrogate.learn(leaders, len(self.witnesses), self._runs.time_error)

    def _follow(self, tests: list[Test]) -> None:
        progress = self.progress
        progress.tests = tests
        progress.is_over = True
        self._status_table.assign(progress.leaders, "alone")
        self._status_table.assign(self.leaders, "leader")
        self._status_table.assign(self.witnesses, "witness")
        self.run_alone(np.flatnonzero(self._without_pilot), "their pilots failed")

    def _give_up(self, reason: str) -> None:
        self.progress.is_over = True
        self.close()
        self._wanted = None
        self._status_table.assign(self.progress.leaders, "alone")
        self.run_alone(np.arange(len(self._members)), reason)

    def run_alone(self, numbers: Array, reason: str) -> None:
        """Those of these that have had no full run yet. Where the cap allows none, they have failed."""
        status_table = self._status_table
        progress = self.progress
        if len(numbers) and reason not in (progress.why_alone or ""):
            progress.why_alone = f"{progress.why_alone}, or {reason}" if progress.why_alone else reason
        followers = status_table.having("follower")
        left = self._cap - (len(self._members) - len(followers))
        numbers = np.intersect1d(numbers, followers)
        status_table.assign(numbers, "alone")
        status_table.fail(
            numbers[max(left, 0) :].tolist(), f"it needs a full run, and --full-runs leaves none: {reason}"
        )
        if len(numbers := numbers[: max(left, 0)]):
            has_helped = self._runs.time_error <= self._tolerance
            tolerance = progress.run_tolerance if has_helped else self._tolerance
            self._runs.start(self._runs.far_apart_first(numbers), tolerance)

    def saved(self) -> dict[str, Any]:
        tests = [[[*test.fit], test.errors, test.by_variable] for test in self.progress.tests]
        standing = SearchProgress.KEYS.saved(self.progress) | {"tests": tests}
        return {"standing": standing, "pilot": self.pilot_plan}

    def restore(self, saved: dict[str, Any], of_pilot: dict[str, Any] | None) -> None:
        """Without what the pilot has `saved` itself, that runs again."""
        SearchProgress.KEYS.restore(self.progress, saved["standing"])
        self.progress.tests = [
            Test(Fit(kind, tuple(lattice)), errors, by_variable)
            for (kind, lattice), errors, by_variable in saved["standing"]["tests"]
        ]
        self._wanted = saved["pilot"]
        if of_pilot and self._wanted:
            sizes = Sizes(**Sizes.KEYS.arguments(of_pilot["sizes"]))
            self._make_wanted_pilot(self._wanted, sizes).restore(of_pilot)

    def reopen(self) -> None:
        """The tests count no more."""
        self.progress.is_over = False
        self.progress.tests = []

    def close(self) -> None:
        if self.pilot:
            self.pilot.close()
        self.pilot = None
