"""Run settings over lists of values, and collect a table and a plot.

Under mpiexec the ranks split into groups that take the items in turn. Finished items are skipped, and
interrupted ones continue from their checkpoints.
"""

import argparse
import itertools
import json
import math
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from ..core.arrays import Comm
from ..core.collective import on_root
from ..core.console import say
from ..core.errors import FAILED, FINISHED, STOPPED, InputError, RunError
from ..core.limits import SWEEP_ITEMS, refuse_beyond
from ..io.claim import wait_for
from ..io.folder import not_ours
from ..io.result import SOLUTION, Result, read_json, sound_summary
from ..io.safe_writes import write_whole
from ..io.tables import NUMBER, is_edited, table_bytes, write_table
from ..simulation import stop_signals
from ..simulation.execute import execute
from ..simulation.prepare import choose_problem
from ..simulation.restart import CHANGEABLE, refuse_if_changed
from .options import add_run_options, given_settings, overridden

#: The value of each varied setting, as typed.
Item = dict[str, str]

_SUMMARY_COLUMNS = ("status", "steps", "ranks", "wall_seconds", "seconds_per_step", "fallback_steps")
#: The share of a run from which on it counts as settled, less round-off.
_LATE = 0.9 * (1 - 1e-9)


def item_folder(folder: Path, item: Item) -> Path:
    """A name that no other item shares, and that stays inside the folder."""
    parts = (re.sub(r"[^\w.=+-]", lambda match: f"%{ord(match[0]):02X}", "=".join(pair)) for pair in item.items())
    return folder / "@".join(parts)


def _row(folder: Path, item: Item) -> dict[str, Any]:
    row: dict[str, Any] = {**item, "status": "pending"}
    if (path := item_folder(folder, item) / SOLUTION).exists():
        result = Result(path)
        summary = result.summary
        row |= {name: summary[name] for name in _SUMMARY_COLUMNS if name in summary}
        row |= {"e": summary["error"]["e"]} if "error" in summary else {}
        if row["status"] == "finished":
            late = np.flatnonzero(result.time >= _LATE * result.time[-1])
            for name in result.fields:
                row[f"max_{name}"] = float(np.mean([result.field(name, int(frame)).max() for frame in late]))
            row |= {f"last_{name}": float(result.integral(name)[-1]) for name in result.integrals}
            row |= {f"drift_{name}": drift for name, drift in summary.get("drift", {}).items()}
            row |= {"estimated_error": summary.get("estimated_error"), "warnings": " ".join(summary["warnings"])}
    return row


def _row_or_damage(folder: Path, item: Item) -> dict[str, Any]:
    try:
        return _row(folder, item)
    except InputError as error:
        return {**item, "status": "damaged", "warnings": str(error)}


def _draw(rows: list[dict[str, Any]], keys: list[str], path: Path) -> None:
    """Over the first setting, with a line for each combination of the others."""
    from .figures import escaped, label, panels

    key = keys[0]
    lines: dict[str, list[dict[str, Any]]] = {}
    columns = [name for name in rows[0] if name.startswith(("max_", "last_")) or name in ("e", "wall_seconds")]
    numeric = all(NUMBER.fullmatch(row[key]) for row in rows)
    for row in sorted(rows, key=lambda row: float(row[key])) if numeric else rows:
        lines.setdefault(", ".join(f"{other} = {row[other]}" for other in keys[1:]), []).append(row)
    result = Result(item_folder(path.parent, {name: rows[0][name] for name in keys}))
    across = min(len(columns), 3)
    figure, grid = panels(-(-len(columns) // across), across, 4)
    for axes in grid.flat[len(columns) :]:
        axes.remove()
    for axes, name in zip(grid.flat, columns, strict=False):
        for title, line in lines.items():
            x = [float(row[key]) if numeric else escaped(row[key]) for row in line]
            axes.plot(
                x, np.array([row.get(name) for row in line], float), "o-" if numeric else "o", label=escaped(title)
            )
        text = f"late maximum of {label(result, name[4:])}" if name.startswith("max_") else name.replace("_", " ")
        text = f"last {label(result, name[5:])}" if name.startswith("last_") else text
        logarithmic = name == "e" and all(row.get(name) for row in rows)
        axes.set(xlabel=escaped(key), ylabel=text, yscale="log" if logarithmic else "linear")
    if keys[1:]:
        grid[0, 0].legend(fontsize="x-small")
    figure.savefig(path)


def refuse_foreign_table(folder: Path, keys: list[str]) -> None:
    path = folder / "sweep.csv"
    header = table_bytes([[*keys, "status"]]).rstrip()
    if path.exists() and (is_edited(path) or not path.read_bytes().startswith(header)):
        raise not_ours(path)


def collect(folder: Path, items: list[Item]) -> None:
    """Write sweep.csv and sweep.png from the items as they stand."""
    rows = [_row_or_damage(folder, item) for item in items]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    write_table(folder / "sweep.csv", [columns, *([row.get(column) for column in columns] for row in rows)])
    if finished := [row for row in rows if row["status"] == "finished"]:
        try:
            _draw(finished, list(items[0]), folder / "sweep.png")
        except InputError as error:
            say(f"No sweep.png. {error}", stream=sys.stderr)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_options(parser)
    parser.add_argument(
        "--vary",
        required=True,
        action="append",
        metavar="SECTION.KEY=V1,V2,…",
        help="a setting and its values; repeat it to run all combinations",
    )
    parser.add_argument(
        "--ranks-per-item", type=int, metavar="N", help="ranks for each run (default: as few as keep all ranks busy)"
    )
    parser.add_argument("--item", type=int, metavar="I", help="run only item number I, from 0: one task of a job array")


def _items(varied: list[str]) -> list[Item]:
    """All combinations, with the last setting changing fastest. A setting that is named twice gets both lists."""
    lists: dict[str, list[str]] = {}
    for text in varied:
        key, _, listed = (part.strip() for part in text.partition("="))
        values = lists.setdefault(key, [])
        values += [value.strip() for value in re.split(r",(?![^\[(]*[\])])", listed)]  # not inside brackets
        if not all(values) or len(set(values)) < len(values) or key == "output.directory":
            raise InputError("--vary takes a setting and distinct values, such as problem.injection=2,3.5,5.")
    remedy = "For many values of a problem's parameters, use `parallel-adeim ensemble`."
    refuse_beyond(math.prod(map(len, lists.values())), SWEEP_ITEMS, "items", remedy)
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _in_turn(folder: Path, work: Callable[[], None]) -> None:
    """The tasks of a job array share the folder's own files, and take turns at them."""
    lock = wait_for(folder)
    try:
        work()
    finally:
        lock.release()


def _keep_settings(folder: Path, shared: dict[str, Any]) -> None:
    """Finished items count only for the same settings."""
    path = folder / "sweep.json"
    for own in (folder / "sweep.csv", folder / "sweep.png"):
        if own.exists() and not path.exists():
            raise not_ours(own)
    if not path.exists():
        write_whole(path, json.dumps(shared, indent=2).encode())
    stored = read_json(path, "Delete it, if this command has the settings that began the sweep.")
    if changed := [key for key in stored | shared if stored.get(key) != shared.get(key)]:
        raise InputError(f"{folder} holds a sweep with another {changed[0]}. Choose another --output.")
    refuse_foreign_table(folder, shared["varied setting"].split(", "))


def _is_readable(item: Path) -> bool:
    """One that is damaged fails when its turn comes, and stops no other."""
    try:
        Result(item)
    except InputError:
        return False
    return True


def _items_to_check(folder: Path, items: list[Item], chosen: list[Item]) -> list[Item]:
    """Of those that have begun. A task of an array opens its own item, and one other to stand for the rest."""
    own = [item for item in chosen if _is_readable(item_folder(folder, item))]
    first = next((item for item in items if _is_readable(item_folder(folder, item))), None)
    return own if first is None or first in own else [first, *own]


def _status(item: Path) -> str | None:
    """None if it has not begun. One that cannot be opened counts as running, so that its restart names the damage."""
    if not (item / SOLUTION).exists():
        return None
    with suppress(InputError):
        return str(sound_summary(Result(item)).get("status", "running"))
    return "running"


def _refuse_stale(given: dict[str, Any], item: Path, comm: Comm) -> None:
    problem = choose_problem(given, None, comm)[0]
    remedy = "Undo that, or choose another --output."
    on_root(comm, lambda: refuse_if_changed(Result(item), problem, remedy))


def _run_item(given: dict[str, Any], item: Path, comm: Comm, job_began: float) -> int:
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


def main(arguments: argparse.Namespace, comm: Comm) -> int:
    began = monotonic()
    given = on_root(comm, lambda: given_settings(arguments))
    items = _items(arguments.vary)
    if "output.directory" not in given:
        raise InputError("A sweep needs --output DIR, by which a later call finds the finished items.")
    if arguments.item is not None and not 0 <= arguments.item < len(items):
        raise InputError(f"--item {arguments.item} is not among the {len(items)} items, numbered from 0.")
    chosen = items if arguments.item is None else [items[arguments.item]]
    size = arguments.ranks_per_item
    if size is not None and (size < 1 or comm.size % size):
        raise InputError(f"--ranks-per-item {size} does not divide the {comm.size} ranks.")
    folder = Path(given.pop("output.directory")).expanduser()
    for item in chosen:
        choose_problem(overridden(given, item), None, comm)
    free = (*items[0], "run.max_wall_time", "output.checkpoint_every", "output.checkpoint_interval")
    shared = {name: str(value) for name, value in given.items() if name not in free}
    shared["varied setting"] = ", ".join(items[0])
    on_root(comm, lambda: _in_turn(folder, lambda: _keep_settings(folder, shared)))
    for item in on_root(comm, lambda: _items_to_check(folder, items, chosen)):
        _refuse_stale(overridden(given, item), item_folder(folder, item), comm)

    groups = comm.size // size if size else min(comm.size, len(chosen))
    number = comm.rank * groups // comm.size
    statuses = []
    with ExitStack() as cleanup:
        group = comm.Split(number, comm.rank)
        cleanup.callback(group.Free)
        for item in chosen[number::groups]:
            stop = STOPPED in statuses or group.allreduce(stop_signals.received())
            settings = overridden(given, item)
            place = item_folder(folder, item)
            statuses.append(STOPPED if stop else _run_item(settings, place, group, began))
    statuses = comm.allreduce(statuses)
    on_root(comm, lambda: _in_turn(folder, lambda: collect(folder, items)))
    if comm.rank == 0:
        say(str(folder / "sweep.csv"))
    return STOPPED if STOPPED in statuses else max(statuses)
