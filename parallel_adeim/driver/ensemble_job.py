"""An ensemble as a `Job`: first the group, then the members that run alone, then the statistics that those change."""

import json
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Comm
from ..common.collective import on_root
from ..common.errors import InputError, RunError
from ..ensemble.fields import Moments
from ..ensemble.following import Attempt, Following
from ..ensemble.members import positions
from ..ensemble.plan import find_cast
from ..ensemble.queue import AloneQueue
from ..ensemble.totals import Totals
from ..ensemble.workspace import Workspace
from ..problems.base import Problem
from ..protocol.checkpoint import Checkpoint
from ..storage.ensemble import Ensemble
from ..storage.ensemble_file import EnsembleWriter, Ledger
from ..storage.ensemble_table import write_outputs
from .ensemble_plan import EnsemblePlan, MemberSource, plan_ensemble, plan_ensemble_restart
from .ensemble_summary import first_failure, summarise
from .execute import carry_out, named
from .job import Job
from .recorder import probe_cells

#: With fewer parameters, interpolation between a few full runs is usually more accurate.
_FEW_PARAMETERS = 3


class EnsembleJob(Job):
    def __init__(self, plan: EnsemblePlan, began: float, verbose: bool, cleanup: ExitStack) -> None:
        super().__init__(plan, began, began, verbose)
        self._ensemble, self._members, self._schedule = plan, plan.members, plan.schedule
        count, variables = len(plan.members), plan.model.rows.variables
        self._cells = probe_cells(plan.model, plan.settings)
        self._writer = EnsembleWriter(plan.folder, plan.model, plan.settings.run.tolerance or 0.0)
        self._ledger = Ledger(np.zeros(count, np.int8), np.full(count, np.nan), np.full(count, -1))
        probe_rows = (self._cells[:, None] * variables + np.arange(variables)).ravel()
        self._work = Workspace(
            plan.members,
            plan.settings,
            plan.schedule,
            probe_rows,
            plan.model.extras_at(self._cells),
            self._writer,
            self._ledger,
            self._phases,
            Totals(plan.members),
        )
        self._queue = AloneQueue(self._work)
        self._following: Following | None = None
        self._why_alone, self._stage = plan.why_alone, ""
        cleanup.callback(self._queue.close)
        cleanup.callback(self._disband)

    def _disband(self) -> None:
        if self._following is not None:
            self._following.close()
        self._following = None

    def _follow(self, attempt: Attempt) -> Following:
        self._following = Following(self._work, attempt)
        return self._following

    @property
    def _running_pass(self) -> Following | None:
        return self._following if self._following is not None and not self._following.is_done else None

    @property
    def _step(self) -> int:
        """The group's steps, and then the mean of those that run alone."""
        alone = self._ledger.step[self._ledger.alone]
        steps = self._following.recorder.step if self._following else 0
        return steps + (int(alone.clip(0).mean()) if alone.size else 0)

    @property
    def _is_done(self) -> bool:
        return not (self._running_pass or self._queue.waiting or self._ledger.statistics < len(self._schedule.frames))

    def _title(self) -> str:
        return f"{len(self._members)} members, tolerance {self._settings.run.tolerance:g}"

    def _set_schedule(self) -> None:
        with self._writer.changing(self._ledger) as file:
            if file:
                self._writer.set_schedule(
                    file, self._settings, self._schedule.frames, self._schedule.records, self._ledger.spans
                )

    def _start(self) -> None:
        members, model, table = self._members, self._model, self._members.table
        names = (*model.names, *model.problem.integral_names, *"xyz"[: model.axes], "time")
        description = {
            **{"names": table.names, "kinds": table.kinds, "ids": list(table.ids), "formula": members.formula},
            "units": {name: model.problem.units.get(name, "") for name in names},
            "derived_names": list(model.problem.derived_names),
        }
        texts = self._plan.origin.texts() | {"description": json.dumps(description).encode()}
        self._writer.create(
            self._settings,
            self._cells,
            {"parameters": table.values, **members.own_values()},
            texts,
            self._work.totals.conserves,
        )
        self._set_schedule()
        if (cast := self._ensemble.cast) is None:
            self._run_alone(list(range(len(members))))
            return
        if positions(table).shape[1] < _FEW_PARAMETERS:
            self._progress.say(
                "Note: with one or two parameters and a smooth response, interpolating a sweep of some 30 values is "
                "often more accurate than an ensemble."
            )
        self._follow(Attempt(self._ensemble.most, self._ensemble.one_run)).start(cast)

    def _run_alone(self, numbers: list[int]) -> None:
        failed = {member for member, _ in self._ledger.failures}
        self._queue.fill(sorted(set(numbers) - failed))
        if self._queue.waiting:
            self._ledger.statistics = 0
            self._progress.say(f"Note: {len(self._queue.waiting)} member(s) run alone: {self._why_alone}.")

    def _advance(self) -> None:
        if self._running_pass:
            self._advance_group(self._running_pass)
        elif self._queue.waiting:
            self._queue.advance()
        else:
            self._describe_frame(self._ledger.statistics)

    def _advance_group(self, following: Following) -> None:
        setback, group = following.advance(), following.group
        if setback is None:
            if following.is_done and group.course.left:
                self._why_alone = "as followers they missed the tolerance, or were not physical"
                self._run_alone(group.course.left)
            return
        self._why_alone, leaders, cast = f"at t = {group.time:.4g} {setback.reason}", group.leaders, None
        del following, group  # their states make room for the next
        self._disband()
        if again := setback.again:
            cast = find_cast(self._members, again.aim(self._work.tolerance), again.most, leaders)
        if again and cast:
            self._progress.say(f"Note: {self._why_alone}. Beginning again with smaller errors.")
            self._ledger.step[:], self._ledger.statistics, self._ledger.spans, self._stage = -1, 0, 0, ""
            self._set_schedule()
            self._follow(again).start(cast)
        else:
            self._run_alone(list(range(len(self._members))))

    def _describe_frame(self, frame: int) -> None:
        ledger = self._ledger
        if len(ledger.failures) == len(self._members):
            self._close()
            raise RunError(f"All members have failed. {first_failure(self._work)}")
        with self._phases("statistics"):
            moments, totals, t = Moments(self._members), [], float(self._schedule.frames[frame] * self._settings.run.dt)
            for block in self._writer.blocks(frame, np.flatnonzero(ledger.step == self._settings.run.steps)):
                moments.add(block.members, block.basis, block.coefficients)
                totals.append((block.members, self._work.totals.of(block, t)))
        ledger.statistics = frame + 1
        with self._phases("output"), self._writer.changing(ledger) as file:
            self._writer.put_statistics(file, frame, moments.result())
            for members, found in totals:
                self._writer.put_totals(file, frame, members, found)

    def _show(self) -> None:
        run, ledger, error = self._settings.run, self._ledger, np.fmax.reduce(self._ledger.error)
        if following := self._running_pass:
            stage, group, done, total = "group", following.group, self._step, run.steps
            place = f"step {done}/{total}  t = {group.time:.4g}  {len(group.leaders)} leaders"
            error = group.judge.errors.estimated[group.staying()].max(initial=0)
        elif self._queue.waiting:
            stage, total = "alone", int(ledger.alone.sum()) * run.steps
            done = total - self._queue.steps_left()
            place = f"{done // run.steps}/{total // run.steps} members alone"
        else:
            stage, done, total = "statistics", ledger.statistics, len(self._schedule.frames)
            place = f"statistics of frame {done}/{total}"
        if stage != self._stage:
            self._stage = stage
            self._progress.begin(done, total)
        self._progress.show(done, place, "error", float(error))

    def _flush(self) -> None:
        if following := self._running_pass:
            following.flush()
        self._queue.flush()

    def _close(self) -> None:
        self._writer.describe(self._ledger.statistics)
        on_root(self._comm, lambda: write_outputs(Ensemble(self._plan.folder)))

    def _checkpoint_bytes(self) -> float:
        return 8.0 * self._model.rows.count * min(self._ensemble.most + 3, 40)

    def _saved(self) -> Checkpoint:
        self._flush()
        saved = self._queue.checkpoint().inside("alone")
        if self._following:
            saved |= self._following.checkpoint().inside("group")
        frames = self._schedule.frames.tolist()
        return saved.with_(ledger=asdict(self._ledger), why_alone=self._why_alone, frames=frames)

    def _restore(self, saved: Checkpoint) -> None:
        small, ledger = saved.small, self._ledger
        vars(ledger).update(small["ledger"])
        ledger.statistics = min(ledger.statistics, self._writer.stored_statistics())
        self._why_alone = small["why_alone"]
        if "group" in small:
            attempt = Attempt(**small["group"]["attempt"])
            attempt.most = max(self._ensemble.most, len(small["group"]["full"]["runs"]))  # memory may differ now
            self._follow(attempt).restore(saved.part("group"))
        if small["frames"][-1] == self._settings.run.steps:
            self._queue.restore(saved.part("alone"))
        elif self._following is None:  # extended: those that run alone keep no state, and begin again
            self._run_alone(list(range(len(self._members))))
        self._set_schedule()

    def _report(self, status: str) -> dict[str, Any]:
        following = self._following
        of_group = following.report() if following and following.recorder.record and following.group.witnesses else {}
        summary = summarise(self._work, of_group, self._queue.warnings, self._why_alone, self._is_done)
        finished = self._ledger.step == self._settings.run.steps
        if status == "finished" and finished.any() and (means := self._writer.stored_means()) is not None:
            summary["drift"] = self._work.totals.drift(means[:, finished])
        return summary

    def _outcome(self, seconds: str) -> str:
        summary = self._report("finished")
        error, count = summary["estimated_error"], summary["members"] - summary["members_failed"]
        verdict = "error unknown" if error is None else f"the worst with an estimated error of {error:.1e}"
        cast = f"{summary['leaders']} leaders, {summary['members_run_alone']} alone"
        return f"{count} members ({cast}) in {seconds}, {verdict}"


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
            return plan_ensemble_restart(restart, given, problem, source, comm, cleanup, claims)
        if source is None:
            raise InputError("An ensemble needs members: --members TABLE.csv, or --vary NAME=LOW:HIGH with --count N.")
        return plan_ensemble(*named(given, problem), source, overwrite, comm, cleanup, claims)

    return carry_out(plan, lambda made, cleanup: EnsembleJob(made, began, verbose, cleanup), comm)
