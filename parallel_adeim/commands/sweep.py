"""Run settings over lists of values, and collect a table and a plot.

Under mpiexec the ranks split into groups that take the items in turn. Finished items are skipped, and
interrupted ones continue from their checkpoints.
"""

import argparse
import itertools
import math
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from ..core.arrays import Comm
from ..core.collective import on_root
from ..core.console import say
from ..core.errors import STOPPED, InputError
from ..core.limits import SWEEP_ITEMS, refuse_beyond
from ..io.claim import wait_for
from ..io.folder import not_ours
from ..io.result import SOLUTION, Result
from ..io.tables import NUMBER, is_edited, table_bytes, write_table
from ..simulation import stop_signals
from ..simulation.prepare import choose_problem
from .options import add_run_options, given_settings, overridden
from .series_of_runs import Item, is_readable, item_folder, keep_settings, refuse_stale, run_item

_SUMMARY_COLUMNS = ("status", "steps", "ranks", "wall_seconds", "seconds_per_step", "fallback_steps")
#: The share of a run from which on it counts as settled, less round-off.
_LATE = 0.9 * (1 - 1e-9)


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
                row[f"max_{name}"] = float(np.mean([np.nanmax(result.field(name, int(frame))) for frame in late]))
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


def _keep_settings(folder: Path, given: dict[str, Any], varied: list[str]) -> None:
    shared = {name: value for name, value in given.items() if name not in varied}
    keep_settings(folder, "sweep.json", shared | {"varied setting": ", ".join(varied)}, ("sweep.csv", "sweep.png"))
    refuse_foreign_table(folder, varied)


def _items_to_check(folder: Path, items: list[Item], chosen: list[Item]) -> list[Item]:
    """Of those that have begun. A task of an array opens its own item, and one other to stand for the rest."""
    own = [item for item in chosen if is_readable(item_folder(folder, item))]
    first = next((item for item in items if is_readable(item_folder(folder, item))), None)
    return own if first is None or first in own else [first, *own]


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
    on_root(comm, lambda: _in_turn(folder, lambda: _keep_settings(folder, given, list(items[0]))))
    for item in on_root(comm, lambda: _items_to_check(folder, items, chosen)):
        refuse_stale(overridden(given, item), item_folder(folder, item), comm)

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
            statuses.append(STOPPED if stop else run_item(settings, place, group, began))
    statuses = comm.allreduce(statuses)
    on_root(comm, lambda: _in_turn(folder, lambda: collect(folder, items)))
    if comm.rank == 0:
        say(str(folder / "sweep.csv"))
    return STOPPED if STOPPED in statuses else max(statuses)
