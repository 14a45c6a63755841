"""An ensemble as a `Job`. `_stages` is the method; it can be entered again at any point where it yields."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..core.arrays import Comm
from ..core.checkpoint import Checkpoint
from ..core.collective import on_root
from ..core.errors import InputError, RunError
from ..io.result import ENSEMBLE
from ..io.safe_writes import journal_of, put_in_place
from ..problems.base import Problem
from ..simulation.execute import carry_out, named
from ..simulation.job import Job
from ..simulation.stopping import Ending
from .checks import check_members
from .full_runs import FullRuns
from .members import CheckedMembers
from .output import Output
from .pilot import Pilot
from .plan import EnsemblePlan, MemberSource, plan_ensemble, plan_ensemble_restart
from .schedule import StageProgress
from .search import Search
from .sizes import Sizes
from .summary import first_failure, state_errors, summarise
from .surrogate import Surrogate
from .writer import EnsembleWriter, Roster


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
        self._writer = writer = EnsembleWriter(plan.folder / plan.file, members)
        self._roster = writer.roster
        self._runs = FullRuns(members, writer, schedule, settings, self._phases)
        surrogate = Surrogate(members, writer, schedule, tolerance)

        def make_pilot(cells: Sequence[int], sizes: Sizes) -> Pilot:
            return Pilot(cells, members, sizes, schedule, settings, self._phases)

        self._search = Search(members, settings.run, writer.roster, self._runs, surrogate, make_pilot, plan.room)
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
                self._progress.say(f"Note: {len(self._roster.having('alone'))} member(s) run alone: {why}.")
            yield from self._runs.finish()
            if len(self._roster.failures) == len(self._members):
                self._close()
                raise RunError(f"All members have failed. {first_failure(self._members, self._roster)}")
            if search.progress.tests:
                search.learn()
            yield from output.describe(search.progress.tests)
            if output.unphysical:
                search.run_alone(output.take_unphysical(), "as followers they were not physical, or unlike all others")
            else:
                history = state_errors(self._roster, search, self._runs, self._tolerance, output.frames)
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
        old = Roster(**Roster.KEYS.arguments(saved["ledger"]))
        ran = old.having("leader", "witness", "alone")
        self._roster.assign(ran, "alone")
        self._roster.step[ran] = old.step[ran]
        self._roster.failures = old.failures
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
        folder = self._plan.folder
        path = self._writer.path
        if self._is_done and path.name != ENSEMBLE:
            on_root(self._comm, lambda: journal_of(folder / ENSEMBLE).unlink(missing_ok=True))
            on_root(self._comm, lambda: put_in_place(path, folder / ENSEMBLE))
            self._writer.path = folder / ENSEMBLE
        if self._writer.path.name == ENSEMBLE:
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
                runs=self._runs.saved(),  # first, since it brings the roster up to date
                run=self._writer.run_name(),
                found=CheckedMembers.KEYS.saved(self._members.found),
                ledger=Roster.KEYS.saved(self._roster),
                search=self._search.saved(),
                output=self._output.saved(),
            )
            .with_controllers(controllers)
        )

    def _restore(self, saved: Checkpoint) -> None:
        small = saved.small
        found = self._members.found
        CheckedMembers.KEYS.restore(found, {"probe_cells": found.probe_cells} | small["found"])
        Roster.KEYS.restore(self._roster, small["ledger"])
        self._output.restore(small["output"])
        self._search.restore(small["search"], saved.controllers.small["pilot"] if saved.controllers else None)
        if not (saved.controllers or self._output.is_complete) and self._search.progress.tests:
            self._search.reopen()
            self._output.begin_again()
        self._writer.put_members(self._settings)
        self._runs.restore(small["runs"])

    def _report(self, status: str) -> dict[str, Any]:
        summary = summarise(self._members, self._roster, self._search, self._runs, self._settings, self._output)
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
) -> tuple[Path, dict[str, Any]]:
    """Run the members that `source` reads, or those of `restart`. Returns the folder and the summary."""

    def plan(comm: Comm, cleanup: ExitStack, claims: ExitStack) -> EnsemblePlan:
        if restart is not None:
            return plan_ensemble_restart(restart, given, problem, source, comm, cleanup, claims, began, verbose)
        if source is None:
            raise InputError("An ensemble needs members: --members TABLE.csv, or --vary NAME=LOW:HIGH with --count N.")
        return plan_ensemble(*named(given, problem), source, overwrite, comm, cleanup, claims, began, verbose)

    def job(made: EnsemblePlan, cleanup: ExitStack) -> EnsembleJob:
        return (_Finished if made.finished else EnsembleJob)(made, began, verbose, cleanup)

    return carry_out(plan, job, comm)
