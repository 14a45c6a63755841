"""The errors that an ensemble states, and its entries in summary.json."""

import math
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.settings import Settings
from ..integrate.budget import WARNING_FACTOR
from .full_runs import FullRuns
from .members import Members
from .output import Output
from .search import Search
from .surrogate import LOST_SHARE
from .writer import Roster

#: The search ends at its first pass, which may be a lucky one. So the stated error lies halfway from the measured one
#: to the tolerance, on a logarithmic scale, and is at most this many times the measured one.
_MARGIN = 1.5


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def first_failure(members: Members, roster: Roster) -> str:
    member, reason = min(roster.failures, key=lambda failure: failure[0])
    return f"The first is {members.table.title(member)}: {reason}."


def state_errors(roster: Roster, search: Search, runs: FullRuns, tolerance: float, frames: int) -> Array:
    """Enter each member's error. Returns a row a frame: the leaders, the followers' stated error and the witnesses'.

    A follower's is the worst witness's in any frame, with what the time steps and the compression add. A full run's is
    measured, or else the largest that was; and it is at least the sum of its steps' own errors.
    """
    measured = np.array([test.errors.max() for test in search.progress.tests[:frames]])
    stated = np.hypot(measured, math.hypot(runs.time_error, LOST_SHARE * tolerance))
    stated = np.clip(np.sqrt(stated * tolerance), stated, _MARGIN * stated)
    most = stated.max() if len(stated) else tolerance
    unchecked = np.full(len(roster.error), most if len(stated) else runs.time_error)
    own = np.where(np.isnan(runs.totals.measured), unchecked, runs.totals.measured)
    roster.error[:] = np.maximum(own, np.minimum(np.nan_to_num(runs.totals.local), most))
    roster.error[roster.failed] = np.nan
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
    members: Members, roster: Roster, search: Search, runs: FullRuns, settings: Settings, output: Output
) -> dict[str, Any]:
    run = settings.run
    progress = search.progress
    alone = len(roster.having("alone"))
    steps = int(np.delete(roster.step, roster.failed).clip(0).min(initial=run.steps))
    errors = np.delete(roster.error, roster.failed)
    summary: dict[str, Any] = {
        "steps": steps,
        "time": steps * run.dt,
        "members": len(members),
        "full_runs": min(len(members) - len(roster.having("follower")), run.full_runs or len(members)),
        "leaders": len(roster.having("leader")),
        "members_run_alone": alone,
        "why_alone": (progress.why_alone or "their full runs or their pilots failed") if alone else None,
        "members_failed": len(roster.failures),
        "estimated_error": _number(errors.max()) if errors.size else None,
        "time_error": _number(runs.time_error),
        "pilot": search.pilot_plan and search.pilot_plan["cells"],
        "passes": progress.pilots or 1,
        **(_of_tests(members, search, output) if progress.tests else {}),
    }
    summary["warnings"] = _warnings(summary, settings) if output.is_complete else []
    if roster.failures:
        failed = f"{len(roster.failures)} member(s) have failed, and are left out of the statistics."
        summary["warnings"].insert(0, f"{failed} {first_failure(members, roster)}")
    return summary
