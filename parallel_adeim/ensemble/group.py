"""Leaders, followers and witnesses, advanced together a span at a time. docs/ensembles.md has the method."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial

import numpy as np

from ..common.arrays import Array
from ..common.collective import agreed
from ..common.errors import StepError
from ..common.timing import Phases, timed
from ..linalg.rows import summed
from ..linalg.tsqr import triangular_factor
from ..protocol.checkpoint import Checkpoint
from ..tolerance.budget import ErrorBudget
from ..tolerance.controller import SECOND
from ..tolerance.costs import evaluation_cost
from ..tolerance.scheduler import parts
from .fit import Fit
from .full_runs import FullRuns
from .history import History
from .judge import Judge, Trial, Verdict
from .members import Members, joined, share
from .plan import Cast, span_cost
from .sample import Sample, Sampler
from .start import initial_state

#: Shares of the tolerance: for a follower's solve, and below which a direction of the leaders is mostly the errors
#: of their time steps, and is damped.
_SOLVE_SHARE, _DAMPING = 1e-3, 1e-2
#: A solve need not be far more precise than what its follower loses in a span anyway.
_OF_LOSS = 0.3
#: The fewest followers that are tried before all are, if all are so many times more.
_SCOUTS, _MANY = 64, 6
#: Full runs keep to the tolerance as single runs do, unless followers amplify their errors by more than the first
#: factor. Then they make up for that, down to the second share of it.
_HARMLESS, _LEAST_SHARE = 2.0, 0.01
#: The many-stage scheme leaves errors in stiff modes. They decay, but make the coefficients of members with another
#: stiffness rough. Each sign of that cuts the full runs' tolerance by the first factor; a span gives back the second.
_MORE_CARE, _LESS_CARE = 0.5, 1.1
#: A signal waits for the end of a span. So one takes at most this modelled time, or so many evaluations of each run.
_LONGEST_WORK, _LONGEST_EVALUATIONS = 1e10, 150
#: The first span, in ticks; and how far a span may be stretched to reach a record.
_FIRST_SPAN, _STRETCH = 4, 1.2
#: Coefficients are seldom much rougher than states, so spans stay above this share of the full runs' steps.
_OF_STEP = 0.02
#: The shortest span in any case, as a share of the run.
_OF_RUN = 1e-8
#: Initial states below this root mean square start from about zero.
_ABOUT_ZERO = 0.01


@dataclass
class Course:
    """Its fields are keys of checkpoints."""

    #: The length of the next span.
    span: float
    #: The first full runs are the witnesses.
    witnesses: int
    spans: int = 0
    #: The multiple of their tolerance that the full runs may take, since their error control overstates.
    leeway: float = 1.0
    #: The share of it that they may take, since their noise disturbs the followers.
    care: float = 1.0
    #: The modelled cost of all but the full runs.
    work: float = 0.0
    #: Members that have left to run alone.
    left: list[int] = field(default_factory=list)


class Group:
    """All ranks hold their rows of the full runs, and the coefficients of all members. All methods are collective."""

    history: History

    def __init__(
        self, members: Members, most: int, tick: float, budget: ErrorBudget, probe_rows: Array, phases: Phases
    ) -> None:
        """It has at `most` so many full runs."""
        self._members, self._most, self._budget, self.phases = members, most, budget, phases
        self._model, self._comm, self._damping = members.model, members.model.comm, _DAMPING * budget.tolerance
        self._probes_held, rows = self._model.rows.find(probe_rows)
        self.full = FullRuns(members, most + 1, tick, replace(budget), rows)
        self._sampler, self.judge = Sampler(self._model, self._damping), Judge(budget)
        self.course = Course(_FIRST_SPAN * tick, 0)

    def start(self, cast: Cast) -> None:
        for member in (*cast.witnesses, *cast.leaders):
            self.full.add(member, initial_state(self._members, self.full.model, member))
        self.course.witnesses, self.history = (
            len(cast.witnesses),
            History([0.0], [cast.coefficients], cast.free, cast.coefficients),
        )
        peak = 0.0
        if np.median(cast.norms) < _ABOUT_ZERO * math.sqrt(self._model.rows.count):
            with self.phases("full runs"):
                pilot = self.full.pilot(cast.leaders[0], self._budget.tolerance, self._budget.end_time)
            peak = pilot.largest_norm if pilot else 0.0
        self.judge.start(cast.missed, cast.norms, cast.witnesses, peak)

    @property
    def time(self) -> float:
        return self.history.times[0]

    @property
    def witnesses(self) -> list[int]:
        return [run.member for run in self.full.runs[: self.course.witnesses]]

    @property
    def leaders(self) -> list[int]:
        return [run.member for run in self.full.runs[self.course.witnesses :]]

    @property
    def is_broken(self) -> bool:
        return not (self.leaders and self.witnesses and self.staying().size)

    def staying(self) -> Array:
        """The members that have not left."""
        return np.setdiff1d(np.arange(len(self._members)), self.course.left)

    def coefficients(self, t: float) -> Array:
        """Every member as a combination of all full runs, at a time in the last span."""
        count = self.course.witnesses
        combined = np.pad(self.history.now if t == self.time else self.history.at(t), ((0, 0), (count, 0)))
        combined[[run.member for run in self.full.runs]] = np.eye(len(self.full))
        return combined

    def advance(self, records: Sequence[float]) -> list[Array]:
        """Take one span, which ends at the last of these times or before.

        Returns the full runs' rows at the probes, for each of the times that it reached.
        """
        stops = self._stops(records)
        while True:
            if self.is_broken:
                return []
            if not self._cover(stops):
                continue
            sample, factor = self._sample(stops[-1])
            for followers in self._tried():
                trial = self._follow(followers, stops[-1], sample, factor)
                verdict = agreed(self._comm, partial(self.judge.weigh, trial, len(self.full) < self._most))
                if verdict.joins is not None:
                    break
            if verdict.noisy and self.full.uses(SECOND):
                self.course.care = max(_MORE_CARE * self.course.care, _LEAST_SHARE)
            shortest = max(_OF_STEP * min(self.full.shortest_step(), records[-1]), _OF_RUN * self._budget.end_time)
            self.course.span = max(verdict.span, shortest)
            if verdict.too_long and (shorter := self._stops(records))[-1] < stops[-1]:
                stops = shorter
                self.full.reject()
            elif verdict.joins is not None:
                self._join(verdict.joins)
            else:
                return self._accept(trial, verdict, sum(record <= trial.end for record in records))

    def _tried(self) -> list[Array]:
        """All followers; but where they are many, first only those that are likely to call for another leader."""
        followers = np.setdiff1d(np.union1d(self.staying(), self.witnesses), self.leaders)
        if followers.size < _MANY * _SCOUTS or not self.course.spans:
            return [followers]
        worst = followers[
            np.argsort(-self.judge.errors.recent[followers], kind="stable")[: max(_SCOUTS, followers.size // 20)]
        ]
        return [np.union1d(worst, self.witnesses), followers]

    def _accept(self, trial: Trial, verdict: Verdict, records: int) -> list[Array]:
        affordable = max(_LONGEST_WORK, _LONGEST_EVALUATIONS * len(self.full) * evaluation_cost(self._model))
        longest = (trial.end - trial.start) * affordable / self.full.span_work()
        self.course.span = min(self.course.span, max(longest, self.full.shortest_step()))
        self.full.accept()
        self.history.push(trial.end, trial.coefficients)
        self.judge.errors, self.course.spans = verdict.errors, self.course.spans + 1
        self.dismiss(verdict.failed)
        self.course.care = min(_LESS_CARE * self.course.care, 1.0)
        share = max(min(_HARMLESS / verdict.amplification, self.course.care), _LEAST_SHARE)
        self.full.budget.tolerance = self._budget.tolerance * share * self.course.leeway
        probed = np.zeros((records, len(self.full), self._probes_held.size))
        for record, rows in enumerate(probed):
            rows[:, self._probes_held] = [run.probed[record] for run in self.full.runs]
        return list(summed(self._comm, probed))

    def _stops(self, records: Sequence[float]) -> list[float]:
        """The start of the next span, the records inside it, and its end."""
        t, span = self.time, _STRETCH * self.course.span
        if (count := parts(records[0] - t, span)) > 1:
            return [t, t + (records[0] - t) / count]
        within = max(sum(record - t <= span for record in records), 1)
        return [t, *records[: math.ceil(len(records) / math.ceil(len(records) / within))]]

    @timed("full runs")
    def _cover(self, stops: Sequence[float]) -> bool:
        """Bring the full runs to the end of the span. Returns False after one has failed, and left."""
        for index, run in enumerate(self.full.runs):
            try:
                if run.ahead is None:
                    self.full.cover(index, stops)
            except StepError:
                self._drop(index)
                return False
        return True

    def _drop(self, index: int) -> None:
        """A leader hands its part to the follower that has the most of it, which leaves the span as it is."""
        self.dismiss([self.full.runs[index].member])
        followers = np.setdiff1d(self.staying(), self.leaders + self.witnesses)
        if (column := index - self.course.witnesses) < 0:
            self.course.witnesses -= 1
            self.judge.errors.measured = np.delete(self.judge.errors.measured, index)
        elif followers.size:
            heir = int(followers[np.abs(self.history.now[followers, column]).argmax()])
            self.full.add(heir, self.history.now[heir] @ self.full.before[self.course.witnesses :])
            self.history.replace_leader(column, heir)
        else:
            self.dismiss(self.staying().tolist())
        self.full.remove(index)

    @timed("full runs")
    def audit(self, member: int, tolerance: float) -> None:
        """Measure the error of the follower with the worst estimate, and bring all above the witnesses' into line."""
        errors, rows = self.judge.errors, self._model.rows
        if (pilot := self.full.pilot(member, tolerance, self.time)) is None:
            self.dismiss([member])
            return
        followed = self.history.now[member] @ self.full.before[self.course.witnesses :]
        true, known = rows.norm(followed - pilot.state) / errors.sizes[member], errors.measured.max()
        beyond = np.maximum(errors.estimated - known, 0)
        errors.estimated = errors.estimated + beyond * (max(true - known, 0) / beyond[member] - 1)

    def dismiss(self, members: list[int]) -> None:
        """They leave to run alone. A leader among them goes on serving the others."""
        self.course.left = sorted({*self.course.left, *members})

    def _join(self, member: int) -> None:
        """It leads from the start of the span, and from its state as a follower."""
        self.full.add(member, self.history.now[member] @ self.full.before[self.course.witnesses :])
        self.history.add_leader(member)

    @timed("basis and samples")
    def _sample(self, t: float) -> tuple[Sample, Array]:
        """The sample at the end of the span, and the full runs' triangular factor."""
        count, states = self.course.witnesses, self.full.after
        factor = triangular_factor(states.T, self._comm)
        cells, chances = self._sampler.draw(states[count:], factor[:, count:], self.course.spans)
        leaders = np.array(self.leaders)
        self.course.work += span_cost(self._model.rows.count, len(self.full))
        return Sample(self._model, self._members.constants, cells, chances, states[count:], leaders, t), factor

    @timed("followers")
    def _follow(self, followers: Array, t: float, sample: Sample, factor: Array) -> Trial:
        """Step these members' coefficients to `t`. The ranks share them."""
        history, cost = self.history, sample.cost
        (base, weight), guess = history.stage(t), history.at(t)
        ours = np.append(self.witnesses[0], followers[share(len(followers), self._comm)])
        fit = Fit(sample, weight, history.free, self._damping)
        precision = np.maximum(_SOLVE_SHARE * self._budget.tolerance, _OF_LOSS * self.judge.errors.recent[ours])
        solved, lost = fit.solve(ours, fit.relaxed(base[ours], history.first[ours]), guess[ours], precision)
        found = joined(np.column_stack([solved, lost])[1:], self._comm)
        coefficients, rates, stepping = history.now.copy(), np.zeros(len(guess)), np.zeros_like(guess)
        coefficients[followers], rates[followers] = found[:, :-1], found[:, -1]
        surprise = found[:, :-1] - guess[followers]
        stepping[followers] = history.error_share(t) * (surprise - surprise @ history.free)
        self.course.work += self._comm.allreduce(sample.cost - cost)
        return Trial(self.time, t, followers, self.witnesses, coefficients, stepping, rates, factor)

    def checkpoint(self) -> Checkpoint:
        saved = self.full.checkpoint().inside("full") | self.judge.checkpoint().inside("judge")
        return saved.with_(course=asdict(self.course), history=vars(self.history))

    def restore(self, saved: Checkpoint) -> None:
        self.full.restore(saved.part("full"))
        self.judge.restore(saved.part("judge"))
        self.course = Course(**saved.small["course"])
        self.history = History(**saved.small["history"])

    def close(self) -> None:
        self.full.close()
