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
_AT_START, _AT_END = 0.3, 0.8
#: Where little of a loss lasts, a member may wait for this multiple of its target; where all does, for half of it.
_PATIENCE = 1.6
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
#: Shares of the tolerance: what any span may err, since solves and the damping do, however short it is; and what any
#: one member may lose in a span, as at a switch of its own.
_ANY_SPAN, _AT_ONCE = 6e-3, 0.2
#: A span is redone above this multiple of what it may err. BDF2 is stable while spans at most double.
_LENIENCY, _AIM, _MOST_SHRINK, _MOST_GROWTH = 4, 0.9, 0.25, 2.0
#: Witnesses' errors of this multiple of their part outside the leaders' span come from time steps, not from the span.
_INSIDE = 20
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

    @property
    def failed(self) -> Array:
        return ~(self.rates < np.inf)


@dataclass
class Errors:
    """Relative to `sizes`. Its fields are keys of checkpoints."""

    sizes: Array
    #: Of each member: its estimated error, and the most that it has lately lost in a span.
    estimated: Array
    recent: Array
    #: All that it has lost so far, had nothing decayed or grown.
    lost: Array
    #: Of each witness as a follower.
    measured: Array


@dataclass
class Findings:
    errors: Errors
    #: What each member has lost in this span: for want of leaders, and by the time step.
    loss: Array
    stepping: Array
    #: What all sums were scaled by.
    factor: float
    #: Of the witnesses' errors: the largest part outside the leaders' span, and the largest rise that this does not
    #: explain, as when a span steps over a pulse.
    outside: float
    jump: float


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
    #: Whether the span is held back by what looks like noise of the leaders' own steps.
    noisy: bool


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
        self.errors = Errors(sizes, missed / sizes, np.zeros(len(sizes)), missed / sizes, (missed / sizes)[witnesses])

    def _estimate(self, trial: Trial) -> Findings:
        tolerance, witnesses, old = self._budget.tolerance, trial.witnesses, self.errors
        truths, leaders = np.split(trial.factor.T, [len(witnesses)])
        states = trial.coefficients @ leaders
        sizes = self._sizes(_norms(states))
        measured = _norms(truths - states[witnesses]) / sizes[witnesses]
        outside = _norms(truths - np.linalg.lstsq(leaders.T, truths.T, rcond=None)[0].T @ leaders) / sizes[witnesses]

        drifted = np.where(trial.failed, 0.0, (trial.end - trial.start) * trial.rates) / sizes
        seen = math.hypot(*outside) / max(math.hypot(*drifted[witnesses]), TINY)
        stepping, lasting = _norms(trial.stepping @ leaders) / sizes, min(_OVER_OUTSIDE * seen, 1)
        sums = old.estimated * old.sizes / sizes + np.hypot(lasting * drifted, stepping)
        factor = math.hypot(*measured, _NEGLIGIBLE * tolerance) / math.hypot(*sums[witnesses], _NEGLIGIBLE * tolerance)

        recent = np.maximum(_FADING * old.recent, min(factor, seen, 1) * drifted)
        jump = (measured - old.measured * (old.sizes / sizes)[witnesses]).max() - _OVER_OUTSIDE * outside.max()
        loss = min(factor * lasting, _OVER_OUTSIDE * seen) * drifted
        return Findings(
            Errors(sizes, factor * sums, recent, old.lost * old.sizes / sizes + np.hypot(loss, stepping), measured),
            loss,
            stepping,
            factor,
            outside.max(),
            jump,
        )

    def _excess(self, trial: Trial, found: Findings, target: float) -> float:
        """The error of the time step over what it may be."""
        budget, errors = self._budget, found.errors
        if trial.failed[trial.followers].mean() > _MANY_FAIL:
            return math.inf
        room = max(_OF_ROOM, (1 - found.factor) / 2) * (target - errors.estimated)
        least = max(_OF_BUDGET * (trial.end - trial.start) * budget.rate(trial.end), _ANY_SPAN * budget.tolerance)
        allowed = np.maximum(np.maximum(room, _OF_LOSS * errors.recent), least)
        at_once = max(float(found.stepping.max()), _LENIENCY * found.jump) / (_AT_ONCE * budget.tolerance)
        return max(float(np.quantile((found.stepping / allowed)[trial.followers], _MOST)), at_once, TINY)

    def _neediest(self, trial: Trial, found: Findings, target: float) -> int | None:
        """The follower that loses most for want of a leader, if always losing so fast would miss its target.

        To wait until it is there would be too late: a leader keeps the error that it joins with.
        """
        errors, witnesses = found.errors, trial.witnesses
        lasting = math.hypot(*errors.measured) / max(math.hypot(*errors.lost[witnesses]), TINY)
        need = found.loss * lasting * trial.end / (trial.end - trial.start)
        need *= errors.estimated * found.outside > _LEAST_OUTSIDE * target * errors.measured.max()
        need[witnesses] = 0
        return int(need.argmax()) if need.max() > max(_PATIENCE - lasting, _PATIENCE / 2) * target else None

    def weigh(self, trial: Trial, may_join: bool) -> Verdict:
        """The same on all ranks only if one rank calls it for all."""
        found, budget = self._estimate(trial), self._budget
        target = budget.tolerance * (_AT_START + (_AT_END - _AT_START) * trial.end / budget.end_time)
        excess, joins = self._excess(trial, found, target), self._neediest(trial, found, target) if may_join else None
        too_long = excess > _LENIENCY and (joins is None or found.outside <= target)
        return Verdict(
            found.errors,
            (trial.end - trial.start) * min(max(_AIM / math.sqrt(excess), _MOST_SHRINK), _MOST_GROWTH),
            too_long,
            joins,
            np.setdiff1d(np.flatnonzero(trial.failed), trial.witnesses).tolist(),
            float(np.quantile(_norms(trial.coefficients[trial.followers]), _MOST)),
            bool(excess > 1 and found.errors.measured.max() > _INSIDE * found.outside),
        )

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(small={"errors": vars(self.errors), "peak": self.peak})

    def restore(self, saved: Checkpoint) -> None:
        self.errors, self.peak = Errors(**saved.small["errors"]), saved.small["peak"]
