"""Run one setting over a list of values, and collect a table and a plot.

Under mpiexec the ranks split into groups that take the values in turn. Finished items are skipped, and
interrupted ones continue from their checkpoints.
"""

import argparse
import csv
import fcntl
import io
import json
import re
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from .. import stop_signals
from ..arrays import Comm
from ..collective import on_root
from ..errors import InputError, RunError
from ..settings.resolve import CHANGEABLE
from ..storage.files import write_whole
from ..storage.result import SOLUTION, Result
from .launch import FAILED, FINISHED, STOPPED
from .options import add_run_options, given_settings, overridden

_SUMMARY_COLUMNS = ("status", "steps", "ranks", "wall_seconds", "seconds_per_step", "fallback_steps")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_options(parser)
    parser.add_argument("--vary", required=True, metavar="SECTION.KEY=V1,V2,…", help="the setting and its values")
    parser.add_argument("--ranks-per-item", type=int, metavar="N", help="default: as few as keep all ranks busy")
    parser.add_argument(
        "--item", type=int, metavar="I", help="run only value number I, from 0: one task of a job array"
    )


def item_folder(folder: Path, key: str, value: str) -> Path:
    """A name that no other value shares, and that stays inside the folder."""
    return folder / re.sub(r"[^\w.=+-]", lambda match: f"%{ord(match[0]):02X}", f"{key}={value}")


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def _row(folder: Path, key: str, value: str) -> dict[str, Any]:
    row: dict[str, Any] = {key: value, "status": "pending"}
    if (item := item_folder(folder, key, value) / SOLUTION).exists():
        result = Result(item)
        summary = result.summary
        row |= {name: summary[name] for name in _SUMMARY_COLUMNS if name in summary}
        row |= {"e": summary["error"]["e"]} if "error" in summary else {}
        if row["status"] == "finished":
            late = np.flatnonzero(result.time >= 0.9 * result.time[-1] * (1 - 1e-9))
            for name in result.fields:
                row[f"max_{name}"] = float(np.mean([result.field(name, int(frame)).max() for frame in late]))
    return row


def _draw(rows: list[dict[str, Any]], key: str, path: Path) -> None:
    from ..figures import label, panels, plain

    columns = [name for name in rows[0] if name.startswith("max_") or name in ("e", "wall_seconds")]
    numeric = all(_NUMBER.fullmatch(row[key]) for row in rows)
    rows = sorted(rows, key=lambda row: float(row[key])) if numeric else rows
    result, across = Result(item_folder(path.parent, key, rows[0][key])), min(len(columns), 3)
    figure, grid = panels(-(-len(columns) // across), across, 4)
    for axes in grid.flat[len(columns) :]:
        axes.remove()
    for axes, name in zip(grid.flat, columns, strict=False):
        x = [float(row[key]) if numeric else plain(row[key]) for row in rows]
        y = np.array([row.get(name) for row in rows], float)
        axes.plot(x, y, "o-" if numeric else "o")
        text = f"late maximum of {label(result, name[4:])}" if name.startswith("max_") else name.replace("_", " ")
        axes.set(xlabel=plain(key), ylabel=text, yscale="log" if name == "e" and (y > 0).all() else "linear")
    figure.savefig(path)


def collect(folder: Path, key: str, values: list[str]) -> list[dict[str, Any]]:
    """Write sweep.csv and sweep.png from the items as they stand."""
    rows = [_row(folder, key, value) for value in values]
    text = io.StringIO()
    columns = list(dict.fromkeys(name for row in rows for name in row))
    csv.writer(text).writerows([map(_as_text, columns), *([_as_text(row.get(c)) for c in columns] for row in rows)])
    write_whole(folder / "sweep.csv", text.getvalue().encode())
    if finished := [row for row in rows if row["status"] == "finished"]:
        try:
            _draw(finished, key, folder / "sweep.png")
        except InputError as error:
            print(f"No sweep.png. {error}", file=sys.stderr)
    return rows


def _locked(folder: Path, work: Any) -> Any:
    """The tasks of a job array share the folder's own files, and take turns at them."""
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / ".lock", "w") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        return work()


def _keep_settings(folder: Path, shared: dict[str, Any]) -> None:
    """Finished items count only for the same settings."""
    path = folder / "sweep.json"
    if not path.exists():
        write_whole(path, json.dumps(shared, indent=2).encode())
    stored = json.loads(path.read_text())
    if changed := [key for key in stored | shared if stored.get(key) != shared.get(key)]:
        raise InputError(f"{folder} holds a sweep with another {changed[0]}. Choose another --output.")


def _run_item(given: dict[str, Any], item: Path, comm: Comm, began: float) -> int:
    from ..api import execute

    state = on_root(comm, lambda: Result(item).summary.get("status", "running") if (item / SOLUTION).exists() else None)
    if state == "finished":
        outcome, status = "already finished", FINISHED
    else:
        changes = {key: value for key, value in given.items() if key in CHANGEABLE}
        try:
            settings = changes if state else given | {"output.directory": item}
            outcome = execute(settings, comm, began, restart=item if state else None, verbose=False)[1]["status"]
            status = FINISHED if outcome == "finished" else STOPPED
        except (InputError, RunError) as error:
            outcome, status = f"failed: {error}", FAILED
    if comm.rank == 0:
        print(f"{item.name}: {outcome}", flush=True)
    return status


def main(arguments: argparse.Namespace, comm: Comm) -> int:
    from ..driver.prepare import choose_problem

    began = monotonic()
    given = on_root(comm, lambda: given_settings(arguments))
    key, _, listed = (part.strip() for part in arguments.vary.partition("="))
    values = [value.strip() for value in listed.split(",")]
    if not all(values) or len(set(values)) < len(values) or key == "output.directory":
        raise InputError("--vary takes a setting and distinct values, such as problem.injection=2,3.5,5.")
    if "output.directory" not in given:
        raise InputError("A sweep needs --output DIR, by which a later call finds the finished items.")
    if arguments.item is not None and not 0 <= arguments.item < len(values):
        raise InputError(f"--item {arguments.item} is not among the {len(values)} values, numbered from 0.")
    chosen = values if arguments.item is None else [values[arguments.item]]
    size = arguments.ranks_per_item
    if size is not None and (size < 1 or comm.size % size):
        raise InputError(f"--ranks-per-item {size} does not divide the {comm.size} ranks.")
    for value in chosen:
        choose_problem(overridden(given, {key: value}), None, comm)
    folder = Path(given.pop("output.directory"))
    free = (key, "run.max_wall_time", "output.checkpoint_every", "output.checkpoint_interval")
    shared = {name: str(value) for name, value in given.items() if name not in free} | {"varied setting": key}
    on_root(comm, lambda: _locked(folder, lambda: _keep_settings(folder, shared)))

    groups = comm.size // size if size else min(comm.size, len(chosen))
    number, statuses = comm.rank * groups // comm.size, []
    with ExitStack() as cleanup:
        group = comm.Split(number, comm.rank)
        cleanup.callback(group.Free)
        for value in chosen[number::groups]:
            stop = STOPPED in statuses or group.allreduce(stop_signals.received())
            item = item_folder(folder, key, value)
            statuses.append(STOPPED if stop else _run_item(overridden(given, {key: value}), item, group, began))
    statuses = comm.allreduce(statuses)
    on_root(comm, lambda: _locked(folder, lambda: collect(folder, key, values)))
    if comm.rank == 0:
        print(folder / "sweep.csv")
    return STOPPED if STOPPED in statuses else max(statuses)
