"""Each follower's error, and what follows from it: the length of the next span, and who joins the leaders.

What the leaders cannot follow of a member's drift adds to its error, and the flow may damp or amplify that. So after
each span all sums are scaled by one factor, which makes them agree with the errors measured on the witnesses.
More leaders help only against an error that lies outside their span, and the witnesses tell how much does.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import TINY, Array
from ..protocol.checkpoint import Checkpoint
from ..tolerance.budget import ErrorBudget

#: The error that the worst member may have at the start and at the end of the run, as shares of the tolerance.
_AT_START, _AT_END = 0.3, 0.75
#: Joining mends no past. So a member above that joins only if it loses accuracy at the first share of the rate that
#: would use up the tolerance, and at the second of the mean rate at which its error has grown.
_OF_TOLERANCE, _OF_ERROR = 0.5, 0.15
#: Errors below this share of the tolerance say nothing about the factor.
_NEGLIGIBLE = 1e-3
#: A span loses at most this multiple of what lies outside the leaders' span. Any more drift is stiff, and decays.
_OVER_OUTSIDE = 5
#: A member joins only if the part of its error that lies outside is above this share of its target.
_LEAST_OUTSIDE = 0.1
#: For this share of the followers a span's time step may err by a share of the budget's rate, or by a multiple of
#: what they have lately lost anyway, since a new sample or leader looks like such an error. That memory fades.
_MOST, _OF_BUDGET, _OF_LOSS, _FADING = 0.9, 0.5, 1.5, 0.7
#: Or by this share of the room below their target; by more where errors decay.
_OF_ROOM = 0.03
#: The share of the tolerance that any one member may lose in a span, as at a switch of its own.
_AT_ONCE = 0.2
#: A span is redone above this multiple of what it may err. BDF2 is stable while spans at most double.
_LENIENCY, _AIM, _MOST_SHRINK, _MOST_GROWTH = 4, 0.9, 0.25, 2.0
#: If the solves of more than this share of the followers fail, the span is to blame.
_MANY_FAIL = 0.05
#: A member's size counts as at least the first share of the typical one, so that a state of zero has an error too.
#: While the states are below the second share of their peak, errors are relative to about that.
_LEAST_SIZE, _OF_PEAK = 1e-6, 0.25


@dataclass
class Trial:
    start: float
    end: float
    followers: Array
    witnesses: list[int]
    #: Of all members: at the end, and the error of the time step in them.
    coefficients: Array
    stepping: Array
    #: The norm of each member's drift outside the leaders; infinite if its solve has failed.
    rates: Array
    #: The triangular factor of the witnesses' and the leaders' states.
    factor: Array


@dataclass
class Errors:
    """Relative to `sizes`. Its fields are keys of checkpoints."""

    sizes: Array
    #: Of each member: its estimated error, and the most that it has lately lost in a span.
    estimated: Array
    recent: Array
    #: Of each witness as a follower.
    measured: Array


@dataclass
class Verdict:
    errors: Errors
    #: The length for the next span, and whether this one must be redone with it.
    span: float
    too_long: bool
    joins: int | None
    #: Followers whose solve has failed.
    failed: list[int]
    #: About the factor by which most followers' coefficients add up the errors of the leaders.
    amplification: float


def _norms(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=1)  # type: ignore[no-any-return]


class Judge:
    errors: Errors
    #: The largest norm that a typical member reaches, where the members start from about zero.
    peak = 0.0

    def __init__(self, budget: ErrorBudget) -> None:
        self._budget = budget

    def _sizes(self, norms: Array) -> Array:
        typical = float(np.median(norms))
        return np.maximum(norms, max(_LEAST_SIZE * typical, _OF_PEAK * self.peak - typical, TINY))

    def start(self, missed: Array, norms: Array, witnesses: list[int], peak: float) -> None:
        self.peak = peak
        sizes = self._sizes(norms)
        self.errors = Errors(sizes, missed / sizes, np.zeros(len(sizes)), (missed / sizes)[witnesses])

    def weigh(self, trial: Trial, may_join: bool) -> Verdict:
        """The same on all ranks only if one rank calls it for all."""
        tolerance, witnesses, h = self._budget.tolerance, trial.witnesses, trial.end - trial.start
        truths, leaders = np.split(trial.factor.T, [len(witnesses)])
        states, failed = trial.coefficients @ leaders, ~(trial.rates < np.inf)
        sizes, old = self._sizes(_norms(states)), self.errors
        before = old.estimated * old.sizes / sizes
        measured = _norms(truths - states[witnesses]) / sizes[witnesses]
        outside = _norms(truths - np.linalg.lstsq(leaders.T, truths.T, rcond=None)[0].T @ leaders) / sizes[witnesses]

        loss, stepping = np.where(failed, 0.0, h * trial.rates) / sizes, _norms(trial.stepping @ leaders) / sizes
        most = _OVER_OUTSIDE * math.hypot(*outside) / max(math.hypot(*loss[witnesses]), TINY)
        sums = before + np.hypot(loss * min(most, 1), stepping)
        factor = math.hypot(*measured, _NEGLIGIBLE * tolerance) / math.hypot(*sums[witnesses], _NEGLIGIBLE * tolerance)
        loss *= min(factor * min(most, 1), most)
        errors = Errors(sizes, factor * sums, np.maximum(_FADING * old.recent, loss), measured)

        # A witness's error that has jumped, and that the leaders could have held, is the time step's too.
        jump = measured - old.measured * (old.sizes / sizes)[witnesses] - _OVER_OUTSIDE * outside.max()
        target = tolerance * (_AT_START + (_AT_END - _AT_START) * trial.end / self._budget.end_time)
        allowed = np.maximum(_OF_BUDGET * h * self._budget.rate(trial.end), _OF_LOSS * errors.recent)
        allowed = np.maximum(allowed, max(_OF_ROOM, (1 - factor) / 2) * (target - errors.estimated))
        excess = max(
            np.quantile((stepping / allowed)[trial.followers], _MOST),
            max(stepping.max(), _LENIENCY * jump.max()) / (_AT_ONCE * tolerance),
            np.inf if failed[trial.followers].mean() > _MANY_FAIL else TINY,
        )
        span = h * min(max(_AIM / float(np.sqrt(excess)), _MOST_SHRINK), _MOST_GROWTH)

        worth = h * np.maximum(
            _OF_TOLERANCE * tolerance / self._budget.end_time, _OF_ERROR * errors.estimated / trial.end
        )
        need = loss * ((errors.estimated > target) & (loss > worth))
        need *= errors.estimated * outside.max() > _LEAST_OUTSIDE * target * measured.max()
        need[witnesses] = 0
        joins = int(need.argmax()) if may_join and need.max() > 0 else None
        too_long = bool(excess > _LENIENCY and (joins is None or outside.max() <= target))
        amplification = float(np.quantile(_norms(trial.coefficients[trial.followers]), _MOST))
        return Verdict(
            errors, span, too_long, joins, np.setdiff1d(np.flatnonzero(failed), witnesses).tolist(), amplification
        )

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(small={"errors": vars(self.errors), "peak": self.peak})

    def restore(self, saved: Checkpoint) -> None:
        self.errors, self.peak = Errors(**saved.small["errors"]), saved.small["peak"]
