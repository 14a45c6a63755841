"""What a sweep and a grid study share: runs in one folder, which a later call skips or continues."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

from ..core.arrays import Comm
from ..core.collective import on_root
from ..core.console import say
from ..core.errors import FAILED, FINISHED, STOPPED, InputError, RunError
from ..io.folder import not_ours
from ..io.result import SOLUTION, Result, read_json, sound_summary
from ..io.safe_writes import write_whole
from ..simulation.execute import execute
from ..simulation.prepare import choose_problem
from ..simulation.restart import CHANGEABLE, refuse_if_changed

#: The value of each varied setting, as typed.
Item = dict[str, str]
#: The settings that may differ from call to call.
_FREE = ("run.max_wall_time", "output.checkpoint_every", "output.checkpoint_interval")


def item_folder(folder: Path, item: Item) -> Path:
    """A name that no other item shares, and that stays inside the folder."""
    parts = (re.sub(r"[^\w.=+-]", lambda match: f"%{ord(match[0]):02X}", "=".join(pair)) for pair in item.items())
    return folder / "@".join(parts)


def keep_settings(folder: Path, record: str, given: dict[str, Any], outputs: Sequence[str]) -> None:
    """Finished items count only for the same settings. Files named like our `outputs` are ours only with a `record`."""
    path = folder / record
    shared = {name: str(value) for name, value in given.items() if name not in _FREE}
    for name in outputs:
        if (folder / name).exists() and not path.exists():
            raise not_ours(folder / name)
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(path, json.dumps(shared, indent=2).encode())
    stored = read_json(path, "Delete it, if this command has the settings of the first.")
    if changed := [key for key in stored | shared if stored.get(key) != shared.get(key)]:
        raise InputError(f"{folder} holds runs with another {changed[0]}. Choose another --output.")


def is_readable(item: Path) -> bool:
    """One that is damaged fails when its turn comes, and stops no other."""
    try:
        Result(item)
    except InputError:
        return False
    return True


def _status(item: Path) -> str | None:
    """None if it has not begun. One that cannot be opened counts as running, so that its restart names the damage."""
    if not (item / SOLUTION).exists():
        return None
    with suppress(InputError):
        return str(sound_summary(Result(item)).get("status", "running"))
    return "running"


def refuse_stale(given: dict[str, Any], item: Path, comm: Comm) -> None:
    if not on_root(comm, lambda: is_readable(item)):
        return
    problem = choose_problem(given, None, comm)[0]
    remedy = "Undo that, or choose another --output."
    on_root(comm, lambda: refuse_if_changed(Result(item), problem, remedy))


def run_item(given: dict[str, Any], item: Path, comm: Comm, job_began: float) -> int:
    state = on_root(comm, lambda: _status(item))
    if state == "finished":
        outcome = "already finished"
        status = FINISHED
    else:
        changes = {key: value for key, value in given.items() if key in CHANGEABLE}
        try:
            settings = changes if state else given | {"output.directory": item}
            restart = item if state else None
            problem = choose_problem(given, None, comm)[0] if state else None
            _, summary = execute(settings, comm, monotonic(), problem, restart, verbose=False, job_began=job_began)
            outcome = summary["status"]
            status = FINISHED if outcome == "finished" else STOPPED
        except (InputError, RunError) as error:
            outcome = f"failed: {error}"
            status = FAILED
    if comm.rank == 0:
        say(f"{item.name}: {outcome}")
    return status
