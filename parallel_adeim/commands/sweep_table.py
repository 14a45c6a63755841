"""A sweep's folders, table and plot."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..core.console import say
from ..core.errors import InputError
from ..io.folder import not_ours
from ..io.result import SOLUTION, Result
from ..io.tables import NUMBER, table_bytes, write_table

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
    if path.exists() and not path.read_bytes().startswith(table_bytes([[*keys, "status"]]).rstrip()):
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
