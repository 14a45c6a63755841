"""The group's pass through the schedule: what it records, who leaves it, and when it is given up."""

import math
from typing import Any

import numpy as np

from ..common.arrays import Array, ratio
from ..common.timing import Phases, timed
from ..protocol.checkpoint import Checkpoint
from ..settings.schema import RunSettings
from ..storage.ensemble import ROLES
from ..storage.ensemble_file import Block, EnsembleWriter, Ledger, Records
from ..tolerance.budget import WARNING_FACTOR, ErrorBudget
from .check import TimeCheck
from .fields import Moments, probe_values
from .group import Group
from .members import Members
from .plan import PAYS, Cast
from .schedule import Schedule

#: A follower whose estimated error in a frame is above this multiple of the tolerance leaves to run alone. The
#: estimate may be half the truth.
_LEAVES = WARNING_FACTOR / 2
#: The share of the cost of running all alone that may be spent before following has to pay.
_GRACE = 0.03
#: One variable's error may be far above the state's, if it is small beside its scale. This multiple gets a warning.
_ONE_VARIABLE = 30
#: A variable below this share of the state is round-off.
_ROUND_OFF = 1e-12
#: Probe records wait until they have so many values.
_BUFFERED_VALUES = 1 << 20


class Following:
    """All methods are collective."""

    def __init__(
        self,
        members: Members,
        run: RunSettings,
        schedule: Schedule,
        probe_rows: Array,
        writer: EnsembleWriter,
        ledger: Ledger,
        phases: Phases,
        most: int,
        one_run: float,
    ) -> None:
        """The group has at `most` so many full runs. `one_run` is a guess at the modelled cost of one."""
        self._members, self._run, self._schedule, self._writer, self._ledger = members, run, schedule, writer, ledger
        self._tolerance, self.phases, self._one_run, self._probe_rows = (
            run.tolerance or 0.0,
            phases,
            one_run,
            probe_rows,
        )
        self.group = Group(members, most, run.dt, ErrorBudget(self._tolerance, run.end_time), probe_rows, phases)
        #: The next record.
        self.record = 0
        self._probed: list[Array] = []
        self._history: list[tuple[float, ...]] = []
        #: By variable, the witnesses' largest squared error and norm in a frame.
        self._peaks = np.zeros((2, members.model.rows.variables))
        self._check: TimeCheck | None = None

    def _check_on(self, member: int) -> TimeCheck:
        model = self._members.spare_model()
        model.adopt(self._members.problem(member))
        self._checked, self._check = member, TimeCheck(model, self._run, self.phases)
        return self._check

    def start(self, cast: Cast) -> None:
        group = self.group
        group.start(cast)
        self._check_on(cast.witnesses[0]).companion.start(group.full.before[0])
        self._note([self._members.model.rows.gather(group.full.before.T, self._probe_rows).T])

    @property
    def is_done(self) -> bool:
        return self.record == len(self._schedule.records)

    @property
    def recorded_spans(self) -> int:
        return self.group.course.spans - len(self._history)

    def advance(self) -> str | None:
        """Take one span. Returns why following is given up, if it is."""
        group = self.group
        probed = group.advance(self._schedule.until_frame(self.record))
        if not (group.leaders and group.witnesses):
            return "the leaders or the witnesses have failed"
        worst = float(group.judge.relative()[group.staying()].max())
        self._history.append((group.time, len(group.leaders), worst, max(group.judge.measured)))
        self._note(probed)
        wrong = sum(error > _LEAVES * self._tolerance for error in group.judge.measured)
        if (
            probed
            and self._schedule.frame_at(self.record - 1) is not None
            and 2 * wrong >= max(len(group.witnesses), 3)
        ):
            return "the witnesses show that the followers miss the tolerance"
        return None if self._pays() else f"with {len(group.leaders)} leaders following no longer saves time"

    def _pays(self) -> bool:
        """Whether the rest of the pass, at its cost so far, is cheaper than running its members from the start."""
        group, accurate = self.group, self._check.companion.work if self._check else 0.0
        elapsed, witnesses = group.time / self._run.end_time, group.full.runs[: len(group.witnesses)]
        # Short spans make the witnesses dearer than they would be alone.
        one = min(
            math.fsum(run.control.work for run in witnesses if run.control) / len(witnesses),
            max(accurate, elapsed * self._one_run),
        )
        spent = group.full.work + group.course.work + accurate
        return spent * (1 - elapsed) <= len(group.staying()) * (PAYS * one + _GRACE * self._one_run)

    def _note(self, probed: list[Array]) -> None:
        """Take the full runs' rows at the probes for the next records, of which the last may be a frame."""
        if not probed:
            return
        group, schedule = self.group, self._schedule
        for rows in probed:
            if self._members.model.comm.rank == 0:
                self._probed.append(group.coefficients(schedule.time(self.record)) @ rows)
            self.record += 1
        frame, step = schedule.frame_at(self.record - 1), int(schedule.records[self.record - 1])
        if self._check and (control := group.full.runs[0].control) and group.witnesses[0] == self._checked:
            self._check.see(step, group.full.before[0], control.pace(schedule.dt), frame is not None)
        waiting = self.record - schedule.records.searchsorted(self._ledger.step.max(), "right")
        if frame is not None or waiting * len(self._members) * self._probe_rows.size > _BUFFERED_VALUES:
            self.flush(frame)

    def time_error(self) -> float:
        """Of the full runs' own steps: infinite if it is unknown."""
        if self._check and self.group.witnesses[0] == self._checked:
            error = self._check.companion.error
            return math.inf if error is None else error
        return max(run.control.error if run.control else 0.0 for run in self.group.full.runs)

    def _enter(self, staying: Array) -> None:
        group, ledger = self.group, self._ledger
        errors = np.maximum(group.judge.relative(), min(group.judge.measured, default=0.0) / 2)
        errors[group.leaders], errors[group.witnesses] = group.judge.relative()[group.leaders], 0
        ledger.error[staying] = np.hypot(errors[staying], self.time_error())
        ledger.step[staying] = self._schedule.records[self.record - 1]
        for role, numbers in (("follower", staying), ("leader", group.leaders), ("witness", group.witnesses)):
            ledger.role[numbers] = ROLES.index(role)

    @timed("statistics")
    def _inspect(self, block: Block) -> Array:
        """Dismiss the followers that are not good enough in this frame. Returns the mean and the deviation."""
        group, count, states = self.group, len(self.group.witnesses), self.group.full.before
        moments, rows = Moments(self._members), self._members.model.rows
        unphysical = moments.add(block.members, block.basis, block.coefficients)
        wrong = block.members[group.judge.relative()[block.members] > _LEAVES * self._tolerance]
        group.dismiss(np.setdiff1d(np.union1d(unphysical, wrong), group.witnesses).tolist())
        for member, state in zip(group.witnesses, states, strict=False):
            squares = rows.squares(group.history.now[member] @ states[count:] - state, state)
            self._peaks = np.maximum(self._peaks, squares)
        return moments.result()

    @timed("output")
    def flush(self, frame: int | None = None) -> None:
        """Write the records that wait, and the present states as this frame."""
        group, writer, ledger, staying = self.group, self._writer, self._ledger, self.group.staying()
        self._enter(staying)
        with writer.changing(ledger) as file:
            if frame is not None:
                basis = group.full.before.astype(writer.basis_type, copy=False)
                block = Block(frame, staying, basis, group.coefficients(group.time)[staying])
                writer.put_split(file, block)
                moments = self._inspect(block)
                if ledger.statistics == frame:
                    writer.put_statistics(file, frame, moments)
                    ledger.statistics += 1
            if file and self._probed:
                values = probe_values(self._members, staying, np.stack(self._probed, axis=1)[staying])
                writer.put_records(file, Records(self.record - len(self._probed), staying, values))
            if file:
                writer.put_history(file, self._history)
        self._probed, self._history = [], []
        if frame is not None:
            writer.describe(ledger.statistics)

    def report(self) -> dict[str, Any]:
        wrong, right = np.sqrt(self._peaks)
        errors = ratio(wrong, np.where(right > _ROUND_OFF * right.max(), right, right.max())).tolist()
        by_variable = dict(zip(self._members.model.problem.variables, errors, strict=True))
        warnings = [
            f"In a saved frame the followers' {name} is off by {error:.2g} of its largest norm. It counts for little "
            "beside the other variables: lower its entry in `scales`, or lower --tolerance."
            for name, error in by_variable.items()
            if error > _ONE_VARIABLE * self._tolerance
        ]
        if self._check and (warning := self._check.companion.warning()):
            warnings.append(f"Of the time steps of member {self._checked}, which stands for all: {warning}")
        measured = dict(zip(map(str, self.group.witnesses), self.group.judge.measured, strict=False))
        time_error = error if (error := self.time_error()) < math.inf else None
        return {
            "witness_errors": measured,
            "witness_errors_by_variable": by_variable,
            "time_error": time_error,
            "warnings": warnings,
        }

    def checkpoint(self) -> Checkpoint:
        """After a `flush`."""
        assert self._check is not None
        saved = self.group.checkpoint() | self._check.checkpoint()
        return saved.with_(record=self.record, peaks=self._peaks, checked=self._checked)

    def restore(self, saved: Checkpoint) -> None:
        self.group.restore(saved)
        self._check_on(saved.small["checked"]).restore(saved)
        self.record, self._peaks = saved.small["record"], saved.small["peaks"]

    def close(self) -> None:
        self.group.close()
        if self._check:
            self._check.companion.close()
