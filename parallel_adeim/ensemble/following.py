"""One pass of the group through the run: who leaves it, and when it is begun again or given up."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..common.arrays import TINY, Array, ratio
from ..protocol.checkpoint import Checkpoint
from ..tolerance.budget import WARNING_FACTOR, ErrorBudget
from ..tolerance.controller import SECOND
from .check import TimeCheck
from .group import Group
from .plan import PAYS, Cast, stop_cost
from .recording import GroupRecorder
from .workspace import Workspace

#: A follower whose estimated error in a frame is above this multiple of the tolerance leaves to run alone. The
#: estimate may be half the truth.
_LEAVES = WARNING_FACTOR / 2
#: With witnesses off by this multiple, the pass does not wait for the next frame.
_HOPELESS = 5
#: An estimate is far beyond a witness's error at this multiple, unless it is below the share of the tolerance.
_BEYOND, _TRIFLING = 1.6, 0.01
#: The run that checks it keeps to the first share of the tolerance, and to the second of the estimate.
_AUDITED, _OF_ESTIMATE = 0.1, 0.3
#: The many-stage scheme errs far less than its control allows. While the true error is below the first share of the
#: tolerance, full runs get leeway, up to the second factor.
_TIME_SHARE, _MOST_LEEWAY = 0.2, 4.0
_MISSED = "the followers miss the tolerance"
#: Shares of the cost of running all alone: what may be spent before following has to pay, and on passes that fail.
_GRACE, _ON_FAILED_PASSES = 0.03, 0.12
#: Below this share of what it may cost by the first guess, following pays however poor that guess is.
_SURELY = 0.2
#: An accurate run spends most on the first transient. Over a whole run it multiplies the cost by at most about this.
_DEAREST_ESTIMATE = 4.0
#: A flow that amplifies errors needs them smaller from the start. Another pass aims so many times lower, takes about
#: so many times the full runs, and there are at most so many.
_STRICTER, _DEARER, _MOST_PASSES = 10, 2, 3
#: One variable's error may be far above the state's, if it is small beside its scale. This multiple gets a warning.
_ONE_VARIABLE = 30
#: A variable below this share of the state is round-off.
_ROUND_OFF = 1e-12


@dataclass
class Attempt:
    #: The most full runs, and the modelled cost of one that runs alone: a guess until it is `measured`.
    most: int
    one_run: float
    measured: bool = False
    #: The passes before this one, and their modelled cost.
    failed: int = 0
    spent: float = 0.0

    def aim(self, tolerance: float) -> float:
        return float(tolerance / _STRICTER**self.failed)


@dataclass
class Setback:
    reason: str
    #: Another pass, if one promises to pay.
    again: Attempt | None = None


class Following:
    """All methods are collective."""

    def __init__(self, work: Workspace, attempt: Attempt) -> None:
        self._work, self.attempt, run = work, attempt, work.settings.run
        budget = ErrorBudget(attempt.aim(work.tolerance), run.end_time, work.settings.solver.single_precision)
        self.group = Group(work.members, attempt.most, run.dt, budget, work.probe_rows, work.phases)
        self.recorder = GroupRecorder(work, self.group)
        #: By variable, the witnesses' largest squared error and norm in a frame.
        self._peaks = np.zeros((2, work.members.model.rows.variables))
        self._check: TimeCheck | None = None

    def _check_on(self, member: int) -> TimeCheck:
        model = self._work.members.spare_model()
        model.adopt(self._work.members.problem(member))
        self._checked, self._check = member, TimeCheck(model, self._work.settings.run, self._work.phases)
        return self._check

    def start(self, cast: Cast) -> None:
        group = self.group
        group.start(cast)
        self._check_on(cast.witnesses[0]).companion.start(group.full.before[0])
        self.recorder.note([self._work.members.model.rows.gather(group.full.before.T, self._work.probe_rows).T])
        group.dismiss(self.recorder.flush(0.0, 0))

    @property
    def is_done(self) -> bool:
        return self.recorder.record == len(self._work.schedule.records)

    def advance(self) -> Setback | None:
        """Take one span. After a setback the pass is over."""
        group, recorder, schedule = self.group, self.recorder, self._work.schedule
        probed = group.advance(schedule.until_frame(recorder.record))
        if group.is_broken:
            return Setback("the leaders or the witnesses have failed")
        recorder.note(probed)
        frame = schedule.frame_at(recorder.record - 1) if probed else None
        if probed:
            self._check_time_steps(frame is not None)
        if frame is not None and (setback := self._at_frame(frame)):
            return setback
        if recorder.step >= schedule.frames[1] and self._is_doubted(_HOPELESS):
            return Setback(_MISSED, self._another_pass(len(self._work.members)))
        if recorder.is_full:
            self.flush()
        return None if self._pays() else Setback(f"with {len(group.leaders)} leaders following no longer saves time")

    def _check_time_steps(self, saved: bool) -> None:
        """Against the accurate run. Where error control proves far too cautious, a first pass loosens it."""
        if self._check and self._is_checked and (control := self.group.full.runs[0].control):
            self._check.see(self.recorder.step, self.group.full.before[0], control.pace(self._work.schedule.dt), saved)
            loose = control.scheme == SECOND and not self.attempt.failed
            room = loose * _TIME_SHARE * self._work.tolerance / max(self._time_error(), TINY)
            self.group.course.leeway = min(max(room, 1.0), _MOST_LEEWAY)

    def _spent(self) -> float:
        return self.group.full.work + self.group.course.work + (self._check.companion.work if self._check else 0.0)

    @property
    def _elapsed(self) -> float:
        return self.group.time / self._work.settings.run.end_time

    def _one_run(self, measure: bool) -> float:
        """The modelled cost of a member that runs alone. To `measure` it costs as much, and is done only once."""
        attempt = self.attempt
        if measure and not attempt.measured:
            with self._work.phases("full runs"):
                pilot = self.group.full.pilot(
                    self.group.witnesses[0], self._work.tolerance, self._work.settings.run.end_time
                )
            attempt.one_run = pilot.work + stop_cost(len(self._work.schedule.records)) if pilot else attempt.one_run
            attempt.measured = True
        return attempt.one_run * self._with_estimate()

    def _with_estimate(self) -> float:
        """By what factor its accurate run makes such a member dearer, going by the witness that has one."""
        control = self.group.full.runs[0].control
        if not (self._work.settings.output.estimate_error and self._check and self._is_checked and control):
            return 1.0
        return min(1 + self._check.companion.work / max(control.work, TINY), _DEAREST_ESTIMATE)

    def _pays(self) -> bool:
        """Whether the rest of the pass, at its cost so far, is cheaper than running its members from the start.

        A pass after a failed one may well fail too, so it must promise more.
        """
        elapsed, spent = self._elapsed, self._spent()
        share = len(self.group.staying()) * (PAYS / (1 + self.attempt.failed) * elapsed + _GRACE)
        in_doubt = spent * (1 - elapsed) > _SURELY * share * self._one_run(False)
        return spent * (1 - elapsed) <= share * self._one_run(in_doubt)

    def _another_pass(self, leaving: int) -> Attempt | None:
        """One that is cheaper than running so many alone, and leaves the whole within bounds should it fail too."""
        attempt, spent = self.attempt, self.attempt.spent + self._spent()
        cost = _DEARER * self._spent() / self._elapsed
        if attempt.failed + 1 == _MOST_PASSES or _DEARER * len(self.group.full) > min(attempt.most, leaving):
            return None
        one, count = self._one_run(True), len(self._work.members)
        if spent <= _ON_FAILED_PASSES * count * one and cost < min(leaving, PAYS * count) * one:
            return replace(attempt, failed=attempt.failed + 1, spent=spent)
        return None

    def _is_doubted(self, multiple: float) -> bool:
        """Whether half the witnesses, and not just one, are off by this multiple of the tolerance."""
        measured = self.group.judge.errors.measured
        return bool(2 * np.count_nonzero(measured > multiple * self._work.tolerance) >= max(len(measured), 3))

    def _audit(self) -> None:
        """Where the stated error or several members' fate rests on an estimate far beyond any witness, measure it."""
        group, errors, tolerance = self.group, self.group.judge.errors, self._work.tolerance
        followers = np.setdiff1d(group.staying(), group.witnesses)
        estimates = errors.estimated[followers]
        matters = self.is_done or np.count_nonzero(estimates > _LEAVES * tolerance) > 1
        if matters and (worst := estimates.max(initial=0)) > max(
            _BEYOND * errors.measured.max(), _TRIFLING * tolerance
        ):
            group.audit(int(followers[estimates.argmax()]), min(_AUDITED * tolerance, _OF_ESTIMATE * worst))

    def _at_frame(self, frame: int) -> Setback | None:
        self._audit()
        group, errors, limit = self.group, self.group.judge.errors, _LEAVES * self._work.tolerance
        wrong = np.setdiff1d(np.intersect1d(np.flatnonzero(errors.estimated > limit), group.staying()), group.witnesses)
        doubted = self._is_doubted(_LEAVES) or limit < self._time_error() < math.inf
        leaving = len(self._work.members) if doubted else wrong.size + len(group.course.left)
        again = self._another_pass(leaving) if doubted or wrong.size else None
        if again or doubted:
            return Setback(_MISSED, again)
        self._measure_variables()
        group.dismiss(self.recorder.flush(self._time_error(), frame) + wrong.tolist())
        return None

    def _measure_variables(self) -> None:
        group, rows = self.group, self._work.members.model.rows
        witnesses, leaders = np.split(group.full.before, [len(group.witnesses)])
        followed: Array = group.history.now[group.witnesses] @ leaders
        for ours, state in zip(followed, witnesses, strict=True):
            self._peaks = np.maximum(self._peaks, rows.squares(np.subtract(ours, state, out=ours), state))

    @property
    def _is_checked(self) -> bool:
        return self.group.witnesses[:1] == [self._checked]

    def _time_error(self) -> float:
        """Of the full runs' own steps; infinite if it is unknown. If the checked member has failed, their own sums."""
        if self._check and self._is_checked:
            error = self._check.companion.error
            return math.inf if error is None else error
        return max(run.control.error if run.control else 0.0 for run in self.group.full.runs)

    def flush(self) -> None:
        self.recorder.flush(self._time_error())

    def report(self) -> dict[str, Any]:
        group, (wrong, right), time_error = self.group, np.sqrt(self._peaks), self._time_error()
        errors = ratio(wrong, np.where(right > _ROUND_OFF * right.max(), right, right.max())).tolist()
        by_variable = dict(zip(self._work.members.model.problem.variables, errors, strict=True))
        warnings = [
            f"In a saved frame the followers' {name} is off by {error:.2g} of its largest norm. It counts for little "
            "beside the other variables: lower its entry in `scales`, or lower --tolerance."
            for name, error in by_variable.items()
            if error > _ONE_VARIABLE * self._work.tolerance
        ]
        if self._check and self._is_checked and (warning := self._check.companion.warning()):
            warnings.append(f"Of the time steps of member {self._checked}, which stands for all: {warning}")
        return {
            "leaders": len(group.leaders),
            "passes": self.attempt.failed + 1,
            "witness_errors": dict(zip(map(str, group.witnesses), group.judge.errors.measured.tolist(), strict=True)),
            "witness_errors_by_variable": by_variable,
            "time_error": time_error if time_error < math.inf else None,
            "warnings": warnings,
        }

    def checkpoint(self) -> Checkpoint:
        """After a `flush`."""
        assert self._check is not None
        saved = self.group.checkpoint() | self._check.checkpoint()
        return saved.with_(
            attempt=asdict(self.attempt), record=self.recorder.record, peaks=self._peaks, checked=self._checked
        )

    def restore(self, saved: Checkpoint) -> None:
        self.group.restore(saved)
        self._check_on(saved.small["checked"]).restore(saved)
        self.recorder.record = self.recorder.written = saved.small["record"]
        self._peaks = saved.small["peaks"]

    def close(self) -> None:
        self.group.close()
        if self._check:
            self._check.companion.close()
