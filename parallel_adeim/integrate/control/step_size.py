"""The one controller of all schemes: from local errors, the next step and when to check again."""

import math
from dataclasses import dataclass, field

from ...core.errors import StepError
from ..schemes import chebyshev
from .budget import MOST_GROWTH, ErrorBudget, resized

SECOND, FOURTH, CHEBYSHEV, IMPLICIT = "second_order", "fourth_order", "chebyshev", "implicit"
#: With this many stages the second-order scheme has 97.5% of all that it can gain.
MOST_STAGES = 40
_EULER_STEPS = {SECOND: MOST_STAGES - 1, CHEBYSHEV: chebyshev.euler_steps(chebyshev.MOST_STAGES)}
#: How the error for a unit of time grows with the step. The second-order scheme's stages stay as long as they are.
_POWER = {SECOND: 1, FOURTH: 4, CHEBYSHEV: 2}
#: The most steps between two checks, each of which costs two more; and the gap's growth after each good check.
#: Chebyshev and implicit steps estimate their own errors.
_CHECK_EVERY, GAP_GROWTH = {SECOND: 128, FOURTH: 48, CHEBYSHEV: 1, IMPLICIT: 1}, 4
#: An implicit step has no limit of stability, and may grow by this factor.
_IMPLICIT_GROWTH = 10.0
#: A step stands with this many times its allowance, since redoing it costs more than the next steps need to make up.
LENIENCY = 2
#: A wish is no promise, so it gets more of that; and a step this near to the wish's shortest is not redone at all.
_WISH_LENIENCY, _NEAR_SHORTEST = 4, 1.25
#: A second derivative that has grown by this factor is a new event or an instability. Either calls for a check.
SUDDEN = 2
#: A step this far below the accurate one was cut short by a frame, and says little about longer ones.
_CUT_SHORT = 2
#: Shares of the run: the shortest step that its times can tell apart, and a step that must not become the rule.
_SHORTEST, _CRAWL = 1e-12, 1e-6
#: A crawl is also below this share of dt. So many crawling steps in a row are no passing event.
_CRAWL_OF_TICK, _MOST_CRAWLS = 1e-3, 20_000
#: At any tolerance the shortest step may err by this much. With more, the solution blows up.
_JUMP_ERROR = 1e-6


@dataclass
class Control:
    """The state of the controller and of the scheduler. Its fields are keys of checkpoints."""

    steps: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_CHECK_EVERY, 0))
    scheme: str = FOURTH
    implicit_order: int = 4
    #: What an implicit step of second order has lately cost, by its counted iterations; 0 before the first.
    implicit_cost: float = 0.0
    #: The longest step that output has lately left room for.
    room: float = 0.0
    #: The largest stable stage of the second-order scheme, and step of the fourth-order one.
    stable_stage: float = math.inf
    stable_step: float = math.inf
    #: Whether the spectrum is close enough to the real axis for Chebyshev steps.
    is_diffusive: bool = False
    #: The share of the estimated limits that is used, which starts below their usual error.
    safety: float = 0.925
    #: The largest step of the present scheme that is accurate.
    accurate: float = math.inf
    #: The latest local error per unit of time, and its integral.
    error_rate: float = 0.0
    error: float = 0.0
    #: Modelled cost so far, and its values at which stability and the other schemes are next looked at.
    work: float = 0.0
    stability_due: float = 0.0
    second_due: float = 0.0
    chebyshev_due: float = 0.0
    implicit_due: float = 0.0
    low_order_due: float = 0.0
    unchecked_steps: int = 0
    check_gap: int = 1
    #: At the last check, about ‖d²q/dt²‖.
    bend: float = math.inf
    #: The latest step, and how many in a row accuracy has held to a crawl.
    last_step: float = 0.0
    crawls: int = 0
    #: Until a state that starts from zero has outgrown this norm, its errors are relative to it.
    least_size: float = 0.0
    #: The relative error that single precision gave a step at the last comparison, and the work at the next.
    rounding: float = math.inf
    comparison_due: float = 0.0
    #: Whether the latest explicit step was in single precision, and how many were.
    is_single: bool = False
    single_steps: int = 0
    #: What its stages cost, over evaluations on states.
    stage_cost: float = 1.0

    @property
    def step_size(self) -> float:
        """The largest that is both stable and accurate."""
        if self.scheme in _EULER_STEPS:
            return min(self.accurate, _EULER_STEPS[self.scheme] * self.stable_stage)
        return min(self.accurate, self.stable_step if self.scheme == FOURTH else math.inf)

    @property
    def check_is_due(self) -> bool:
        return self.unchecked_steps >= self.check_gap

    def pace(self, tick: float) -> tuple[float, int]:
        """The length and the order of the present steps."""
        return self.last_step or tick, {FOURTH: 4, IMPLICIT: self.implicit_order}.get(self.scheme, 2)

    def switch(self, scheme: str, accurate: float = math.inf) -> None:
        self.scheme, self.accurate, self.check_gap = scheme, accurate, 1


@dataclass(frozen=True)
class Wish:
    """A lower error for a unit of time than the budget's, pursued as long as steps stay this long."""

    rate: float = math.inf
    shortest_explicit: float = 0.0
    #: Also of Chebyshev steps.
    shortest_implicit: float = 0.0


class Controller:
    def __init__(self, control: Control, budget: ErrorBudget, tick: float) -> None:
        self._control, self._budget, self._tick = control, budget, tick
        self.wish = Wish()

    @property
    def shortest(self) -> float:
        return _SHORTEST * self._budget.end_time

    def next_step(self, scheme: str, h: float, rate: float, allowed: float) -> tuple[float, bool]:
        """The step to follow one of length `h` with this error `rate`, and whether that one was good enough."""
        power, wish = _POWER.get(scheme, self._control.implicit_order), self.wish
        growth = _IMPLICIT_GROWTH if scheme == IMPLICIT else MOST_GROWTH
        step, stands = resized(h, rate, allowed, power, growth), rate <= LENIENCY * allowed
        if wish.rate < allowed:
            shortest = wish.shortest_explicit if scheme in (SECOND, FOURTH) else wish.shortest_implicit
            step = min(step, max(resized(h, rate, wish.rate, power, growth), shortest))
            stands &= rate <= _WISH_LENIENCY * wish.rate or h <= _NEAR_SHORTEST * shortest
        return step, stands

    def judge(self, t: float, h: float, error: float, rough: bool) -> bool:
        """Set the next step from this one's error, over a source that may be `rough`. Returns whether it stands."""
        control, budget, before = self._control, self._budget, self._control.accurate
        gap = min(GAP_GROWTH * control.check_gap, _CHECK_EVERY[control.scheme])
        allowed = budget.allowed(t + gap * h / 2, h)  # midway to the next check
        control.accurate, stands = self.next_step(control.scheme, h, error / h, allowed)
        if h <= self.shortest:  # over a jump, and no step could do better
            stands = error < (math.inf if rough else max(budget.tolerance, _JUMP_ERROR))
        if control.accurate > _CUT_SHORT * h and before < math.inf:
            control.accurate = max(control.accurate, before)
        control.unchecked_steps = 0
        control.check_gap = gap if stands and error / h <= LENIENCY * budget.rate(t) else 1
        if stands:
            control.error_rate = error / h
        return stands

    def refuse_to_crawl(self) -> None:
        """Call after every attempt."""
        control = self._control
        crawl = min(control.step_size, _CRAWL * self._budget.end_time, _CRAWL_OF_TICK * self._tick)
        control.crawls = control.crawls + 1 if control.accurate <= crawl else 0
        if control.crawls > _MOST_CRAWLS:
            raise StepError(
                f"the time step has shrunk to {control.accurate:.1e} and stays there: the right-hand side keeps "
                "jumping, or dt is far above the solution's time scale"
            )
