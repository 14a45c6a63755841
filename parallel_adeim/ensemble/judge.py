"""Each follower's error, and what follows from it: the length of the next span, and who joins the leaders.

What the leaders cannot follow of a member's drift adds to its error, and the flow may damp or amplify that. So after
each span all sums are scaled by one factor, which makes them agree with the errors measured on the witnesses.
"""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import TINY, Array
from ..protocol.checkpoint import Checkpoint
from ..tolerance.budget import ErrorBudget

#: The error that the worst member may have at the start and at the end of the run, as shares of the tolerance.
_AT_START, _AT_END = 0.25, 0.7
#: A member above that joins only if it loses accuracy at this share of tolerance / end time: joining mends no past.
_WORTH_JOINING = 0.5
#: Errors below this share of the tolerance say nothing about the factor.
_NEGLIGIBLE = 1e-3
#: The coefficients' time steps may err by the first share of the budget's rate for most members, or by the second of
#: what they lose anyway. Any one member, as at a switch of its own, may lose the third share of the tolerance.
_STEP_SHARE, _OF_LOSS, _AT_ONCE = 0.2, 0.7, 0.2
_MOST = 0.9
#: A span is redone above this multiple of what it may err. BDF2 is stable while spans at most double.
_LENIENCY, _AIM, _MOST_SHRINK, _MOST_GROWTH = 4, 0.9, 0.25, 2.0
#: If the solves of more than this share of the followers fail, the span is to blame.
_MANY_FAIL = 0.05
#: The shortest span, as a share of the run.
_SHORTEST = 1e-6
#: A member's size counts as at least this share of the typical one, so that a state of zero has an error too.
_LEAST_SIZE = 1e-6


@dataclass
class Trial:
    start: float
    end: float
    followers: Array
    witnesses: list[int]
    #: Of all members: at the end, and as extrapolated. `error_share` of their distance is the time step's error.
    coefficients: Array
    guess: Array
    error_share: float
    #: The norm of each member's drift outside the leaders; infinite if its solve has failed.
    rates: Array
    #: The triangular factor of the witnesses' and the leaders' states.
    factor: Array


@dataclass
class Verdict:
    span: float
    too_long: bool
    joins: int | None
    #: Followers whose solve has failed, and that cannot lead.
    lost: list[int]
    errors: Array
    sizes: Array
    measured: list[float]


class Judge:
    def __init__(self, members: int, budget: ErrorBudget) -> None:
        self._budget = budget
        #: The norms of each member's error, and of its state.
        self.errors, self._sizes = np.zeros(members), np.ones(members)
        #: The relative error of each witness as a follower.
        self.measured: list[float] = []

    def start(self, errors: Array, norms: Array) -> None:
        self.errors, self._sizes = errors, np.maximum(norms, max(_LEAST_SIZE * float(np.median(norms)), TINY))

    def relative(self) -> Array:
        relative: Array = self.errors / self._sizes
        return relative

    def weigh(self, trial: Trial, may_join: bool) -> Verdict:
        tolerance, end_time = self._budget.tolerance, self._budget.end_time
        h, witnesses, followers = trial.end - trial.start, trial.witnesses, trial.followers
        leaders, failed = trial.factor[:, len(witnesses) :].T, ~(trial.rates < np.inf)
        states = trial.coefficients @ leaders
        sizes = np.linalg.norm(states, axis=1)
        sizes = np.maximum(sizes, max(_LEAST_SIZE * float(np.median(sizes)), TINY))
        stepping = trial.error_share * np.linalg.norm((trial.coefficients - trial.guess) @ leaders, axis=1) / sizes
        loss = np.where(failed, 0.0, h * trial.rates) / sizes
        sums = self.errors / sizes + np.hypot(loss, stepping)
        measured = np.linalg.norm(trial.factor[:, : len(witnesses)].T - states[witnesses], axis=1) / sizes[witnesses]
        factor = np.hypot(np.linalg.norm(measured), _NEGLIGIBLE * tolerance)
        factor /= np.hypot(np.linalg.norm(sums[witnesses]), _NEGLIGIBLE * tolerance)
        errors, loss = factor * sums, factor * loss

        allowed = np.maximum(_STEP_SHARE * h * self._budget.rate(trial.end), _OF_LOSS * loss)
        excess = max(np.quantile((stepping / allowed)[followers], _MOST), stepping.max() / (_AT_ONCE * tolerance))
        if failed[followers].mean() > _MANY_FAIL:
            excess = np.inf
        span = h * min(max(_AIM / np.sqrt(max(excess, TINY)), _MOST_SHRINK), _MOST_GROWTH)

        target = tolerance * (_AT_START + (_AT_END - _AT_START) * trial.end / end_time)
        need = np.where(failed, np.inf, loss * (errors > target) * (loss > _WORTH_JOINING * tolerance * h / end_time))
        need[witnesses] = 0
        joins = int(need.argmax()) if may_join and need.max() > 0 else None
        lost = np.setdiff1d(np.flatnonzero(failed), witnesses).tolist()
        span = max(float(span), _SHORTEST * end_time)
        self.debug = (factor, excess, np.median(stepping), np.median(loss), int(failed.sum()))
        return Verdict(span, bool(excess > _LENIENCY), joins, lost, errors * sizes, sizes, measured.tolist())

    def accept(self, verdict: Verdict) -> None:
        self.errors, self._sizes, self.measured = verdict.errors, verdict.sizes, verdict.measured

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(small={"errors": self.errors, "sizes": self._sizes, "measured": self.measured})

    def restore(self, saved: Checkpoint) -> None:
        self.errors, self._sizes, self.measured = (saved.small[key] for key in ("errors", "sizes", "measured"))
