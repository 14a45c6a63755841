"""The search for leaders: run a few members in full, test the fits on them, and go on until the tests pass.

After each test that fails, the pilot is refined if a finer one costs little beside the leaders. Otherwise the leaders
grow, and double in two such rounds. Where that has hardly helped, the pilot may cost as much as they have.
Costs are those of `integrate/costs.py`, and never timed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Keys
from ..core.settings import RunSettings
from .fit import Fit, Test
from .full_runs import FullRuns
from .members import Members
from .pilot import Pilot
from .pilot_grids import PilotGrids
from .schedule import StageProgress
from .sizes import Sizes
from .surrogate import LOST_SHARE, Surrogate
from .table import farthest_first
from .writer import Roster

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
#: A pilot may cost this share of the leaders while those still help.
_PILOT_SHARE = 1 / 3
#: The leaders' growth in a round. They help if the error falls by its root, as a random sample's does.
_GROWTH = math.sqrt(2)
#: The share of running all members alone that the pilots may cost. It is lost if nothing reduces.
_MOST_SPENT = 1 / 8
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
        excess="excess",
        is_over="is_over",
        why_alone="why_alone",
    )

    #: The tolerance of the leaders' own steps.
    run_tolerance: float
    #: In the order in which they were begun, with those that have failed; and where the latest round begins.
    leaders: list[int] = field(default_factory=list)
    latest: int = 0
    #: The pilots that were run, or None before the first was sought; and their cost.
    pilots: int | None = None
    spent: float = 0.0
    #: That of the last test with this pilot.
    excess: float = math.inf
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
        roster: Roster,
        runs: FullRuns,
        surrogate: Surrogate,
        make_pilot: Callable[[Sequence[int], Sizes], Pilot],
        room: int,
    ) -> None:
        """Memory has `room` for so many leaders."""
        self._members = members
        self._roster = roster
        self._runs = runs
        self._surrogate = surrogate
        self._make_pilot = make_pilot
        self._room = room
        self._tolerance = run.tolerance or 0.0
        self._cap = min(run.full_runs or len(members), len(members))
        self.progress = SearchProgress(self._tolerance)
        self.pilot: Pilot | None = None
        self._wanted: dict[str, Any] | None = None
        self._grids = PilotGrids(members, surrogate, make_pilot)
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
        free = self._without_pilot[self._roster.having("follower")]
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
    def _spare(self) -> float:
        return _MOST_SPENT * len(self._members) * self._runs.cost - self.progress.spent

    @property
    def leaders(self) -> list[int]:
        """Those that followers can be made of."""
        failed = set(self._roster.failed)
        return [member for member in self.progress.leaders if member not in failed and not self._without_pilot[member]]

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
        if self._room < _FEWEST:
            self._give_up("memory is too short for the leaders")
        elif not progress.leaders and is_few:
            self._start(self._runs.far_apart_first(self._roster.having("follower")))
        elif not progress.leaders:
            self._start(farthest_first(self._members.places, self._round(_FIRST)))
        elif self.learn() and self._runs.time_error > _TIME_SHARE * self._step_tolerance and self._may_repeat():
            self._repeat()
        elif is_few:
            self._give_up(f"{count} member(s) are too few to pay for leaders and witnesses")
        elif self._wanted and self.leaders:
            self._make_wanted_pilot(self._wanted, self._surrogate.sizes)
        elif progress.pilots is None and self.leaders:
            progress.pilots = 0
            self._refine(len(progress.leaders))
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
        self._roster.assign(progress.leaders, "leader")
        if pilot := earlier["pilot"]:
            progress.spent = pilot["cost"] * total / count
            self._wanted = {"cells": pilot["cells"], "cost": progress.spent}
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
        self._roster.assign(numbers, "leader")
        self._runs.start(numbers, progress.run_tolerance)

    def _add(self, wanted: int) -> None:
        barred = self._without_pilot.copy()
        barred[self._roster.having("leader", "alone")] = True
        self._start(self._surrogate.next_leaders(self._round(wanted), barred, self.leaders))

    @property
    def _step_tolerance(self) -> float:
        return self._surrogate.sizes.tolerance

    def _may_repeat(self) -> bool:
        is_loose = self.progress.run_tolerance > _TIGHTEST * self._tolerance
        return is_loose and math.isfinite(self._runs.time_error) and not self._is_capped

    def _repeat(self) -> None:
        """Run all leaders again with shorter steps, and first the one whose steps have erred most."""
        progress = self.progress
        runs = self._runs
        wanted = min(progress.run_tolerance * _TIME_SHARE**2 / runs.time_error, 1) * self._step_tolerance
        progress.run_tolerance = max(wanted, _TIGHTEST * self._tolerance)
        errors = np.nan_to_num(runs.totals.measured)
        numbers = sorted(set(progress.leaders) - set(self._roster.failed), key=lambda member: -errors[member])
        self._surrogate.forget()
        runs.forget()
        runs.start(numbers, progress.run_tolerance)

    def _refine(self, runs: float) -> bool:
        """Take the finest pilot that costs at most so many full runs, if there is one finer than the present."""
        most = min(max(runs * self._runs.cost, _CHEAP), self._spare)
        best = self.pilot
        tried = [member for member in self.progress.leaders if member not in self._roster.failed]
        for pilot in self._grids.finer_pilots(self.pilot, tried, most):
            if best is not None:
                best.close()
            best = pilot
        if best is None or best is self.pilot:
            return False
        self.pilot = best
        self.progress.pilots = (self.progress.pilots or 0) + 1
        self.progress.spent += best.cost
        return True

    def _test(self) -> None:
        progress = self.progress
        leaders = self.leaders
        time_share = min(np.nan_to_num(self._runs.time_error) / self._tolerance, _TIME_SHARE)
        is_last = self._runs_left <= 0
        target = self._tolerance * math.sqrt(1 - time_share**2 - LOST_SHARE**2)
        tests, self.excess = self._surrogate.test(target, whole=is_last and self._is_capped)
        share = 1 if math.sqrt(_GROWTH) * self.excess > progress.excess else _PILOT_SHARE
        worth = self._without_pilot.sum() + share * len(leaders) * (self.excess > 1)
        progress.excess = self.excess
        if worth and self._refine(worth):
            progress.excess = math.inf
            return
        # Near a member that has failed, followers may be wrong in a way that no test shows.
        has_failures = bool(set(progress.leaders[progress.latest :]) & set(self._roster.failed))
        if not is_last and (self.excess > 1 or has_failures):
            self._add(math.ceil((_GROWTH - 1) * len(leaders)))
        elif self.excess <= 1 or self._is_capped:
            self._follow([tests[number] for number in sorted(tests)])
        else:
            worst = max(test.errors.max() for number, test in tests.items() if self._surrogate.is_held(number))
            self._give_up(f"{len(leaders)} full runs predicted the others with an error of {worst:.1e}")

    def learn(self) -> bool:
        """Bring the surrogate up to date. Returns whether there are leaders."""
        self._surrogate.pilot = self.pilot
        if leaders := self.leaders:
            self._surrogate.learn(leaders, len(self.witnesses), self._runs.time_error)
        return bool(leaders)

    def _follow(self, tests: list[Test]) -> None:
        progress = self.progress
        progress.tests = tests
        progress.is_over = True
        self._roster.assign(progress.leaders, "alone")
        self._roster.assign(self.leaders, "leader")
        self._roster.assign(self.witnesses, "witness")
        self.run_alone(np.flatnonzero(self._without_pilot), "their pilots failed")

    def _give_up(self, reason: str) -> None:
        self.progress.is_over = True
        self.close()
        self._wanted = None
        self._roster.assign(self.progress.leaders, "alone")
        self.run_alone(np.arange(len(self._members)), reason)

    def run_alone(self, numbers: Array, reason: str) -> None:
        """Those of these that have had no full run yet. Where the cap allows none, they have failed."""
        roster = self._roster
        progress = self.progress
        if len(numbers) and reason not in (progress.why_alone or ""):
            progress.why_alone = f"{progress.why_alone}, or {reason}" if progress.why_alone else reason
        followers = roster.having("follower")
        left = self._cap - (len(self._members) - len(followers))
        numbers = np.intersect1d(numbers, followers)
        roster.assign(numbers, "alone")
        roster.fail(numbers[max(left, 0) :].tolist(), f"it needs a full run, and --full-runs leaves none: {reason}")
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
        SearchProgress.KEYS.restore(self.progress, {"excess": math.inf} | saved["standing"])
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
