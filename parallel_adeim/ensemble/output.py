"""The last stages of an ensemble: statistics of each frame, the followers' records, and outputs.csv."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Keys
from ..core.collective import on_root
from ..core.timing import Phases
from ..grid.conservation import by_variable, means
from ..io.folder import refuse_foreign_table
from ..io.labels import ascii_path, describe
from ..io.result import OUTPUTS
from ..io.safe_writes import aside, reading
from ..io.tables import put_table_in_place, table_bytes, write_table
from .fit import Test
from .members import Members
from .outputs import REFERENCE, STATISTICS
from .records import SAMPLED, Linear, RecordAssembler, fit_errors, stated_errors, time_errors
from .result import StoredEnsemble, store_of
from .schedule import Schedule, StageProgress
from .statistics import Moments
from .store import MOMENTS, stored_lifting
from .surrogate import Surrogate
from .writer import EnsembleWriter

#: About a second's output, after which the job may stop: values of states on a rank,
_STATE_VALUES = 1 << 25
#: values of records,
_RECORD_VALUES = 1 << 23
#: and numbers in the table.
_TABLE_VALUES = 1 << 18


@dataclass
class Written:
    """What a checkpoint keeps, beside the status table."""

    KEYS = Keys(
        first_means="first_means",
        drift="drift",
        recorded="recorded",
        unphysical="unphysical",
        is_complete="is_complete",
        tabulated="tabulated",
        table_bytes="table_bytes",
    )

    #: Each member's scaled variables at t = 0 as means over the volume, and the largest change of any since.
    first_means: Array
    drift: Array
    #: The followers whose records are stored, and those that were found not to be physical.
    recorded: int = 0
    unphysical: list[int] = field(default_factory=list)
    is_complete: bool = False
    #: The members in the table so far, and its length.
    tabulated: int = 0
    table_bytes: int = 0


class Output:
    """All methods are collective."""

    def __init__(
        self,
        members: Members,
        writer: EnsembleWriter,
        schedule: Schedule,
        tolerance: float,
        phases: Phases,
        surrogate: Surrogate,
    ) -> None:
        self._members = members
        self._writer = writer
        self._status_table = writer.status_table
        self._schedule = schedule
        self._tolerance = tolerance
        self._phases = phases
        self._surrogate = surrogate
        self._comm = members.model.comm
        self._table = writer.path.with_name(OUTPUTS)
        self._covers: dict[Any, Any] = {}
        self.frames = len(schedule.frames)
        self.paths = surrogate.paths
        variables = members.model.rows.variables
        self._written = Written(np.zeros((len(members), variables)), np.zeros(variables))

    @property
    def is_complete(self) -> bool:
        return self._written.is_complete

    @property
    def unphysical(self) -> list[int]:
        return self._written.unphysical

    def take_unphysical(self) -> Array:
        """Once they have run alone, all output begins again."""
        numbers = np.unique(self.unphysical)
        self.begin_again()
        return numbers

    def begin_again(self) -> None:
        self._written = Written(self._written.first_means, 0 * self._written.drift)
        self._status_table.statistics = 0

    def describe(self, tests: Sequence[Test]) -> Iterator[StageProgress]:
        """Store the statistics, and what gives the followers by these tests' fits."""
        followers = self._status_table.having("follower")
        written = self._written
        while self._status_table.statistics < self.frames:
            yield from self._describe_frame(self._status_table.statistics, followers, tests)
        if not (self.paths and written.recorded < len(followers)):
            return
        with self._phases("records"):
            recorder = RecordAssembler(self._members, self._schedule)
            quantities = self._at_probes(followers, tests)
            count = max(_RECORD_VALUES // (len(self._schedule.records) * sum(self._members.series.values())), 1)
            while len(numbers := followers[written.recorded : written.recorded + count]):
                with self._writer.changing() as change:
                    faulty = np.zeros(0, np.int64)
                    if change.file:
                        records, faulty = recorder.records(numbers, quantities)
                        self._writer.put_records(change.file, records)
                written.unphysical += self._comm.bcast(faulty.tolist())
                written.recorded += len(numbers)
                yield StageProgress("followers recorded", written.recorded, len(followers))

    def _at_probes(self, followers: Array, tests: Sequence[Test]) -> list[Linear]:
        """On rank 0: each frame at the probes, and then each series."""
        surrogate = self._surrogate
        series = []
        for number in range(self.frames, len(tests)):
            lifting, unlike = surrogate.lifting(number, tests[number].fit, followers)
            series.append(Linear.of(lifting, *surrogate.known(number)))
            self._written.unphysical += unlike.tolist()
        frames: list[Linear] = []

        def read() -> None:
            with reading(self._writer.path) as file:
                for frame in range(self.frames):
                    lifting = stored_lifting(file, frame, slice(None))
                    frames.append(Linear.of(lifting, *surrogate.known(frame, at_probes=True)))

        on_root(self._comm, read)
        return frames + series

    def _note_means(self, frame: int, numbers: Array, found: Array) -> None:
        written = self._written
        if not frame:
            written.first_means[numbers] = found
        written.drift = np.maximum(written.drift, np.abs(found - written.first_means[numbers]).max(axis=0))

    def _states(self, rows: Array) -> Array:
        states = self._writer.states(rows)
        return np.nan_to_num(states, copy=False) if self._members.model.kernels.spec.has_solid else states

    def _describe_frame(self, frame: int, followers: Array, tests: Sequence[Test]) -> Iterator[StageProgress]:
        status_table = self._status_table
        writer = self._writer
        model = self._members.model
        with self._phases("statistics"):
            moments = Moments(self._members, self._tolerance, self._covers)
            rows = writer.rows(frame)
            lifting = None
            others = np.setdiff1d(status_table.having("leader", "witness", "alone"), status_table.failed)
            if len(followers):
                lifting, unlike = self._surrogate.lifting(frame, tests[frame].fit, followers)
                states = self._states(rows[lifting.leaders])
                self._note_means(frame, lifting.leaders, moments.add(lifting.leaders, states))
                found, faulty = moments.add_followers(
                    followers, lifting, states, self._surrogate.known(frame), self._surrogate.sizes.units
                )
                self._note_means(frame, followers, found)
                self._written.unphysical += [*faulty.tolist(), *unlike.tolist()]
                others = np.setdiff1d(others, lifting.leaders)
            others = others[np.argsort(rows[others])]
            count = max(_STATE_VALUES * self._comm.size // model.rows.count, 1)
            for first in range(0, len(others), count):
                if first:
                    yield StageProgress("frames described", frame + first / len(others), self.frames)
                numbers = others[first : first + count]
                self._note_means(frame, numbers, moments.add(numbers, self._states(rows[numbers])))
        status_table.statistics = frame + 1
        with self._phases("output"), writer.changing() as change:
            writer.put_statistics(change, frame, moments.result())
            if change.file and lifting:
                writer.put_lifting(change.file, frame, lifting)
        yield StageProgress("frames described", frame + 1, self.frames)

    def _output_errors(self, tests: Sequence[Test], measured: Array) -> dict[str, float | None]:
        if not self.paths:
            return {}
        writer = self._writer
        time = self._schedule.records * self._schedule.dt
        finished = np.setdiff1d(self._status_table.having("leader", "witness", "alone"), self._status_table.failed)
        checked = finished[np.argsort(-np.nan_to_num(measured[finished], nan=-1), kind="stable")[:SAMPLED]]
        references = writer.records(checked, [REFERENCE + path for path in self.paths])
        references = dict(zip(self.paths, references.values(), strict=True))
        parts = [time_errors(writer.records(checked, self.paths), references, time, np.fmax.reduce(measured))]
        if len(followers := self._status_table.having("follower")):
            sample = np.unique(followers[np.linspace(0, len(followers) - 1, SAMPLED).astype(int)])
            stored = writer.records(sample, self.paths)
            parts += fit_errors(
                self._surrogate, tests, RecordAssembler(self._members, self._schedule), sample, stored, time, self._comm
            )
        return stated_errors(parts)

    def complete(self, history: Array, tests: Sequence[Test], measured: Array) -> None:
        """From now on readers see the followers. `measured` has each member's time error, where it is known."""
        with self._phases("tests"):
            of_outputs = self._output_errors(tests, measured)
        self._status_table.step[self._status_table.having("follower")] = self._schedule.frames[-1]
        self._written.is_complete = True
        times = self._schedule.frames[: len(history)] * self._schedule.dt
        with self._writer.changing() as change:
            if file := change.file:
                self._writer.put_errors(file, np.column_stack([times, history]), of_outputs)

    @property
    def _rows_at_once(self) -> int:
        columns = len(STATISTICS) * (1 + sum(self._members.series.values())) + len(self._members.table.names)
        return max(_TABLE_VALUES // columns, 1)

    def tabulate(self) -> Iterator[StageProgress]:
        """Write outputs.csv aside."""
        written = self._written
        count = len(self._members)
        path = aside(self._table)
        store = cache(lambda: store_of(StoredEnsemble(self._writer.path)))

        def extend(part: slice) -> int:
            with open(path, "ab") as file:
                file.truncate(written.table_bytes)
                file.write(table_bytes(store().table_rows(part)))
                file.flush()
                os.fsync(file.fileno())
            return path.stat().st_size

        if on_root(self._comm, lambda: not path.exists() or path.stat().st_size < written.table_bytes):
            written.tabulated = written.table_bytes = 0
        while written.tabulated < count:
            part = slice(written.tabulated, min(written.tabulated + self._rows_at_once, count))
            with self._phases("output"):
                written.table_bytes = on_root(self._comm, partial(extend, part))
            written.tabulated = part.stop
            if part.stop < count:
                yield StageProgress(f"rows of {OUTPUTS}", part.stop, count)

    def close(self, is_done: bool) -> None:
        """Bring ensemble.xdmf and outputs.csv up to date. A stop has no time for a long table."""
        datasets = {f"{name}_{kind}": ascii_path(name, kind) for name in self._members.model.fields for kind in MOMENTS}

        def work() -> None:
            refuse_foreign_table(self._table.parent)
            ensemble = StoredEnsemble(self._writer.path)
            describe(self._writer.path, ensemble, self._status_table.statistics, datasets)
            if is_done:
                put_table_in_place(self._table)
            elif len(ensemble) <= self._rows_at_once:
                write_table(self._table, store_of(ensemble).table_rows(slice(0, len(ensemble))))

        on_root(self._comm, work)

    def report(self) -> dict[str, Any]:
        """Of a finished ensemble: the worst member's drift."""
        model = self._members.model
        conserved = self._members.conserved
        size = means(model, np.abs(model.initial_state())[np.newaxis])[0]
        return {"drift": by_variable(model, conserved, self._written.drift, size)} if conserved.any() else {}

    def saved(self) -> dict[str, Any]:
        return Written.KEYS.saved(self._written)

    def restore(self, saved: dict[str, Any]) -> None:
        Written.KEYS.restore(self._written, saved)
        if not self.is_complete:  # after a kill, the file may hold fewer frames than the checkpoint knew of
            self._status_table.statistics = min(self._status_table.statistics, self._writer.described_frames())
