"""An ensemble's entries in summary.json."""

from operator import itemgetter
from typing import Any

import numpy as np

from ..ensemble.workspace import Workspace
from ..tolerance.budget import WARNING_FACTOR


def first_failure(work: Workspace) -> str:
    member, reason = min(work.ledger.failures, key=itemgetter(0))
    return f"The first is {work.members.table.title(member)}: {reason}."


def summarise(
    work: Workspace, of_group: dict[str, Any], of_alone: list[tuple[int, str]], why_alone: str | None, done: bool
) -> dict[str, Any]:
    """From the group's own entries, and the warnings of members that ran alone."""
    ledger, run, warnings = work.ledger, work.settings.run, of_group.get("warnings", [])
    failed = [member for member, _ in ledger.failures]
    errors, steps = np.delete(ledger.error, failed), int(np.delete(ledger.step, failed).clip(0).min(initial=run.steps))
    worst = float(errors.max()) if errors.size and np.isfinite(errors).all() else None
    if of_alone:
        member, text = min(of_alone, key=itemgetter(0))
        warnings.append(f"{len(of_alone)} checked member(s) that ran alone warn, as member {member} does: {text}")
    if not warnings and worst is not None and worst > WARNING_FACTOR * work.tolerance:
        warnings.append(f"The estimated error, {worst:.2g}, is over three times the tolerance.")
    if not warnings and worst is None and done:
        warnings.append("The error of some members is unknown, since those that were checked have failed.")
    if failed:
        warnings.insert(
            0, f"{len(failed)} member(s) have failed, and are left out of the statistics. {first_failure(work)}"
        )
    return {
        "steps": steps,
        "time": steps * run.dt,
        "members": len(work.members),
        "leaders": 0,
        "members_run_alone": int(ledger.alone.sum()),
        "why_alone": why_alone if ledger.alone.any() else None,
        "members_failed": len(failed),
        "estimated_error": worst,
        **of_group,
        "warnings": warnings,
    }
