"""What the group writes as it goes: probes, frames with their statistics, and its history."""

import numpy as np

from ..common.arrays import Array
from ..storage.ensemble import ROLES
from ..storage.ensemble_file import Block, Records
from .fields import Moments, probe_values
from .group import Group
from .workspace import Workspace

#: Probe records wait until they have so many values.
_BUFFERED_VALUES = 1 << 20


class GroupRecorder:
    """All methods are collective."""

    def __init__(self, work: Workspace, group: Group) -> None:
        self._work, self._group = work, group
        #: The next record, and the first that is not written yet.
        self.record = self.written = 0
        self._probed: list[Array] = []
        self._history: list[tuple[float, ...]] = []

    @property
    def step(self) -> int:
        """That of the last record."""
        return int(self._work.schedule.records[self.record - 1])

    @property
    def is_full(self) -> bool:
        work = self._work
        return (self.record - self.written) * len(work.members) * work.probe_rows.size > _BUFFERED_VALUES

    def note(self, probed: list[Array]) -> None:
        """Call after each span, with the full runs' rows at the probes for the records that it has reached."""
        group, errors = self._group, self._group.judge.errors
        worst = errors.estimated[group.staying()].max(initial=0)
        self._history.append((group.time, len(group.leaders), worst, errors.measured.max()))
        for rows in probed:
            if self._work.members.model.comm.rank == 0:
                self._probed.append(group.coefficients(self._work.schedule.time(self.record)) @ rows)
            self.record += 1

    def _enter(self, staying: Array, time_error: float) -> None:
        """No follower is taken to be better than a middling witness, whatever its sample has shown."""
        group, ledger, errors = self._group, self._work.ledger, self._group.judge.errors
        reduced = np.maximum(errors.estimated, np.sort(errors.measured)[(len(errors.measured) - 1) // 2])
        reduced[group.leaders], reduced[group.witnesses] = errors.estimated[group.leaders], 0
        ledger.error[staying], ledger.step[staying] = np.hypot(reduced[staying], time_error), self.step
        for role, numbers in (("follower", staying), ("leader", group.leaders), ("witness", group.witnesses)):
            ledger.role[numbers] = ROLES.index(role)

    def _write_frame(self, file: object, frame: int, staying: Array) -> Array:
        group, writer, ledger = self._group, self._work.writer, self._work.ledger
        basis = group.full.before.astype(writer.basis_type, copy=False)
        block = Block(frame, staying, basis, group.coefficients(group.time)[staying])
        writer.put_split(file, block)
        with self._work.phases("statistics"):
            moments = Moments(self._work.members)
            unphysical = moments.add(block.members, block.basis, block.coefficients)
            writer.put_totals(file, frame, staying, self._work.totals.of(block, group.time))
        if ledger.statistics == frame:
            writer.put_statistics(file, frame, moments.result())
            ledger.statistics += 1
        return unphysical

    def flush(self, time_error: float, frame: int | None = None) -> list[int]:
        """Write what waits, and the present states as `frame`. Returns the members that are not physical in that."""
        work, writer, staying, unphysical = self._work, self._work.writer, self._group.staying(), []
        self._enter(staying, time_error)
        with work.phases("output"):
            with writer.changing(work.ledger) as file:
                if frame is not None:
                    unphysical = self._write_frame(file, frame, staying).tolist()
                if file and self._probed:
                    values = probe_values(
                        work.members, work.probe_extras, staying, np.stack(self._probed, axis=1)[staying]
                    )
                    writer.put_records(file, Records(self.written, staying, values))
                if file:
                    writer.put_history(file, self._history)
            work.ledger.spans += len(self._history)
            self._probed, self._history, self.written = [], [], self.record
            if frame is not None:
                writer.describe(work.ledger.statistics)
        return unphysical
