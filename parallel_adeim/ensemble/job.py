"""An ensemble as a `Job`. `_stages` is the method; it can be entered again at any point where it yields."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.checkpoint import Checkpoint
from ..core.errors import InputError, RunError
from ..core.settings import Settings
from ..integrate.control.local_error import WARNING_FACTOR
from ..io.result import ENSEMBLE
from ..problems.base import Problem
from ..simulation.execute import carry_out, named
from ..simulation.job import Job
from ..simulation.stopping import Ending
from .full_runs import FullRuns
from .members import CheckedMembers, Members, check_members
from .output import Output
from .pilot import Pilot
from .plan import EnsemblePlan, MemberSource, plan_ensemble, plan_ensemble_restart
from .schedule import StageProgress
from .search import Search
from .sizes import Sizes
from .surrogate import LOST_SHARE, Surrogate
from .writer import EnsembleWriter, StatusTable

#: The search ends at its first pass, which may be a lucky one. So the stated error lies halfway from the measured one
#: to the tolerance, on a logarithmic scale, and is at most this many times the measured one.
_MARGIN = 1.5


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def first_failure(members: Members, status_table: StatusTable) -> str:
    member, reason = min(status_table.failures, key=lambda failure: failure[0])
    return f"The first is {members.table.title(member)}: {reason}."


def state_errors(status_table: StatusTable, search: Search, runs: FullRuns, tolerance: float, frames: int) -> Array:
    """Enter each member's error. Returns a row a frame: the leaders, the followers' stated error and the witnesses'.

    A follower's is the worst witness's in any frame, with what the time steps and the compression add. A full run's is
    measured, or else the largest that was; and it is at least the sum of its steps' own errors.
    """
    measured = np.array([test.errors.max() for test in search.progress.tests[:frames]])
    stated = np.hypot(measured, math.hypot(runs.time_error, LOST_SHARE * tolerance))
    stated = np.clip(np.sqrt(stated * tolerance), stated, _MARGIN * stated)
    most = stated.max() if len(stated) else tolerance
    unchecked = np.full(len(status_table.error), most if len(stated) else runs.time_error)
    own = np.where(np.isnan(runs.totals.measured), unchecked, runs.totals.measured)
    status_table.error[:] = np.maximum(own, np.minimum(np.nan_to_num(runs.totals.local), most))
    status_table.error[status_table.failed] = np.nan
    return np.column_stack([np.full(len(stated), len(search.leaders)), stated, measured])


def _of_tests(members: Members, search: Search, output: Output) -> dict[str, Any]:
    frames = search.progress.tests[: output.frames]
    series = search.progress.tests[output.frames :]
    by_witness = np.max([test.errors for test in frames], axis=0)
    by_variable = np.max([test.by_variable for test in frames], axis=0)
    names = [path.split("/", 2)[2] for path in output.paths]
    return {
        "witness_errors": {str(member): _number(e) for member, e in zip(search.witnesses, by_witness, strict=True)},
        "witness_errors_by_variable": dict(zip(members.model.variable_names, map(_number, by_variable), strict=True)),
        "record_errors": {name: _number(test.errors.max()) for name, test in zip(names, series, strict=True)},
        "fit": str(max(frames, key=lambda test: test.errors.max()).fit),
    }


def _warnings(summary: dict[str, Any], settings: Settings) -> list[str]:
    """Of a finished ensemble's errors."""
    tolerance = settings.run.tolerance or 0.0
    error = summary["estimated_error"]
    time_error = summary["time_error"]
    more = "Raise --full-runs." if settings.run.full_runs else "Lower --tolerance."
    warnings = []
    if error is None:
        warnings.append("The error is unknown and may be large: no full run or reference could measure it.")
    elif error > tolerance:
        chaos = "Lower --tolerance. If the error does not fall with it, the flow is chaotic."
        cause = f"The time steps alone err by {time_error:.2g}. {chaos}" if 2 * time_error > error else more
        warnings.append(f"The estimated error, {error:.2g}, is above the tolerance. {cause}")
    for name, missed in summary.get("record_errors", {}).items():
        if error is not None and (missed is None or missed > WARNING_FACTOR * max(tolerance, error)):
            size = "an unknown share" if missed is None else f"up to {missed:.2g}"
            warnings.append(f"The followers' records of {name} err by {size} of their size. {more}")
    return warnings


def summarise(
    members: Members, status_table: StatusTable, search: Search, runs: FullRuns, settings: Settings, output: Output
) -> dict[str, Any]:
    run = settings.run
    progress = search.progress
    alone = len(status_table.having("alone"))
    steps = int(np.delete(status_table.step, status_table.failed).clip(0).min(initial=run.steps))
    errors = np.delete(status_table.error, status_table.failed)
    summary: dict[str, Any] = {
        "steps": steps,
        "time": steps * run.dt,
        "members": len(members),
        "full_runs": min(len(members) - len(status_table.having("follower")), run.full_runs or len(members)),
        "leaders": len(status_table.having("leader")),
        "members_run_alone": alone,
        "why_alone": (progress.why_alone or "their full runs or their pilots failed") if alone else None,
        "members_failed": len(status_table.failures),
        "estimated_error": _number(errors.max()) if errors.size else None,
        "time_error": _number(runs.time_error),
        "pilot": search.pilot_plan and search.pilot_plan["cells"],
        "pilots": progress.pilots or 0,
        **(_of_tests(members, search, output) if progress.tests else {}),
    }
    summary["warnings"] = _warnings(summary, settings) if output.is_complete else []
    if status_table.failures:
        failed = f"{len(status_table.failures)} member(s) have failed, and are left out of the statistics."
        summary["warnings"].insert(0, f"{failed} {first_failure(members, status_table)}")
    return summary


class EnsembleJob(Job):
    _LONGEST_STRIDE = 1

    def __init__(self, plan: EnsemblePlan, began: float, verbose: bool, cleanup: ExitStack) -> None:
        super().__init__(plan, began, began, verbose)
        members = plan.members
        schedule = plan.schedule
        settings = plan.settings
        tolerance = settings.run.tolerance or 0.0
        self._tolerance = tolerance
        self._ensemble = plan
        self._members = members
        self._writer = writer = EnsembleWriter(plan.destination.file, members)
        self._status_table = writer.status_table
        self._runs = FullRuns(members, writer, schedule, settings, self._phases)
        surrogate = Surrogate(members, writer, schedule, tolerance)

        def make_pilot(cells: Sequence[int], sizes: Sizes) -> Pilot:
            return Pilot(cells, members, sizes, schedule, settings, self._phases)

        self._search = Search(members, settings.run, writer.status_table, self._runs, surrogate, make_pilot, plan.room)
        self._output = Output(members, writer, schedule, tolerance, self._phases, surrogate)
        cleanup.callback(self._runs.close)
        cleanup.callback(self._search.close)
        self._work = self._stages()
        self._stage: StageProgress | None = StageProgress("", 0, 1)
        self._shown = ""

    def _stages(self) -> Iterator[StageProgress]:
        search = self._search
        output = self._output
        if self._members.found.checked < len(self._members):
            yield from check_members(self._members)
            self._writer.put_members(self._settings)
        with self._phases("tests"):
            yield from search.stages()
        while not output.is_complete:
            if why := search.progress.why_alone:
                self._progress.say(f"Note: {len(self._status_table.having('alone'))} member(s) run alone: {why}.")
            yield from self._runs.finish()
            if len(self._status_table.failures) == len(self._members):
                self._close()
                raise RunError(f"All members have failed. {first_failure(self._members, self._status_table)}")
            if search.repeats_those_alone():
                output.begin_again()
                continue
            if search.progress.tests:
                search.learn()
            yield from output.describe(search.progress.tests)
            if output.unphysical:
                search.run_alone(output.take_unphysical(), "as followers they were not physical, or unlike all others")
            else:
                history = state_errors(self._status_table, search, self._runs, self._tolerance, output.frames)
                output.complete(history, search.progress.tests, self._runs.totals.measured)
        yield from output.tabulate()

    @property
    def _step(self) -> int:
        """Of all full runs that have ended."""
        return self._runs.totals.ended * self._settings.run.steps

    @property
    def _is_done(self) -> bool:
        return self._stage is None

    def _title(self) -> str:
        return f"{len(self._members)} members, tolerance {self._settings.run.tolerance:g}"

    def _progress_made(self) -> str:
        return f"{self._runs.totals.ended} full runs"

    def _start(self) -> None:
        self._writer.create(self._settings, self._ensemble.schedule, self._plan.origin.texts())
        if earlier := self._ensemble.earlier:
            self._take_over(earlier.small)

    def _take_over(self, saved: dict[str, Any]) -> None:
        """The full runs of the finished ensemble of the first members."""
        old = StatusTable(**StatusTable.KEYS.arguments(saved["ledger"]))
        ran = old.having("leader", "witness", "alone")
        self._status_table.assign(ran, "alone")
        self._status_table.step[ran] = old.step[ran]
        self._status_table.failures = old.failures
        source = EnsembleWriter(self._plan.folder / ENSEMBLE, self._members)
        with self._phases("output"):
            self._writer.copy_runs(source, ran)
        self._runs.take_over(saved["runs"])
        self._search.take_over(saved["search"], len(old.role))

    def _advance(self) -> None:
        self._stage = next(self._work, None)

    def _show(self) -> None:
        if self._stage is None:
            return
        title, done, total = self._stage
        if (stage := f"{total} {title}") != self._shown:
            self._shown = stage
            self._progress.begin(done, total)
        error = math.nan if self._search.progress.is_over else self._search.excess * self._tolerance
        self._progress.show(done, f"{int(done)}/{stage}", "error", error)

    def _flush(self) -> None:
        self._runs.flush()

    def _close(self) -> None:
        destination = self._plan.destination
        if self._is_done and destination.is_aside:
            destination.replace_old(self._comm)
            self._writer.path = destination.file
        if not destination.is_aside:
            self._output.close(self._is_done)

    def _position(self) -> str:
        title, done, total = self._stage or StageProgress("", 0, 0)
        return f"{self._progress_made()}, {done:.12g}/{total} {title}"

    def _ending(self) -> Ending:
        return Ending(self._checkpoint_bytes, self._checkpoint_bytes)

    def _written_bytes(self, saved: Checkpoint) -> float:
        return self._checkpoint_bytes()

    def _checkpoint_bytes(self) -> float:
        pilot = self._search.pilot
        own = 2.0 * (self._members.found.constants.nbytes + (pilot.nbytes if pilot else 0)) + self._runs.nbytes
        return float(self._comm.allreduce(own, MPI.MAX))

    def _saved(self) -> Checkpoint:
        """The pilot's values are a controller."""
        pilot = None if self._output.is_complete else self._search.pilot
        controllers = Checkpoint().with_(pilot=pilot and pilot.saved())
        return (
            Checkpoint()
            .with_(
                runs=self._runs.saved(),  # first, since it brings the status table up to date
                run=self._writer.run_name(),
                found=CheckedMembers.KEYS.saved(self._members.found),
                ledger=StatusTable.KEYS.saved(self._status_table),
                search=self._search.saved(),
                output=self._output.saved(),
            )
            .with_controllers(controllers)
        )

    def _restore(self, saved: Checkpoint) -> None:
        small = saved.small
        found = self._members.found
        CheckedMembers.KEYS.restore(found, {"probe_cells": found.probe_cells, "solid_alike": True} | small["found"])
        StatusTable.KEYS.restore(self._status_table, small["ledger"])
        self._output.restore(small["output"])
        self._search.restore(small["search"], saved.controllers.small["pilot"] if saved.controllers else None)
        if not (saved.controllers or self._output.is_complete) and self._search.progress.tests:
            self._search.reopen()
            self._output.begin_again()
        self._writer.put_members(self._settings)
        self._runs.restore(small["runs"])

    def _report(self, status: str) -> dict[str, Any]:
        summary = summarise(self._members, self._status_table, self._search, self._runs, self._settings, self._output)
        return summary | self._output.report() if status == "finished" else summary

    def _outcome(self, seconds: str) -> str:
        summary = self._report("finished")
        error = summary["estimated_error"]
        count = summary["members"] - summary["members_failed"]
        stated = "error unknown" if error is None else f"the worst with an estimated error of {error:.1e}"
        return f"{count} members ({summary['full_runs']} full runs) in {seconds}, {stated}"


class _Finished(EnsembleJob):
    """A restart that has nothing to do leaves the folder as it is, whichever release has written it."""

    def run(self) -> dict[str, Any]:
        self._progress.say(f"Finished {len(self._members)} members already: {self._plan.folder}")
        return self._ensemble.finished or {}


def execute_ensemble(
    given: Mapping[str, Any],
    source: MemberSource | None,
    comm: Comm,
    began: float,
    problem: Problem | str | None = None,
    restart: Path | None = None,
    overwrite: bool = False,
    verbose: bool = True,
    trust: bool = False,
) -> tuple[Path, dict[str, Any]]:
    """Run the members that `source` reads, or those of `restart`. Returns the folder and the summary."""

    def plan(comm: Comm, cleanup: ExitStack, claims: ExitStack) -> EnsemblePlan:
        if restart is not None:
            return plan_ensemble_restart(restart, given, problem, trust, source, comm, cleanup, claims, began, verbose)
        if source is None:
            raise InputError("An ensemble needs members: --members TABLE.csv, or --vary NAME=LOW:HIGH with --count N.")
        return plan_ensemble(*named(given, problem), source, overwrite, comm, cleanup, claims, began, verbose)

    def job(made: EnsemblePlan, cleanup: ExitStack) -> EnsembleJob:
        return (_Finished if made.finished else EnsembleJob)(made, began, verbose, cleanup)

    return carry_out(plan, job, comm, verbose)
