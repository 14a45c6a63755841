"""Measure speed and memory, as ratios within one run. pyMOR, PyClaw and CVODE are compared if installed.

The exit status is 1 if a target is missed, unless the sizes are --quick.
"""

import argparse
import json
import sys
from pathlib import Path
from time import perf_counter
from typing import Any

from .against import against, defaults_against
from .report import SECTIONS, judge_estimates
from .rows import MISSED
from .tuning_report import judge_tuning


def draw(found: dict[str, Any], path: Path) -> None:
    from parallel_adeim.commands.figures import panels

    figure, grid = panels(2, 3, 3.5, 2.7)
    for axes, (name, points) in zip(grid.flat, found.items(), strict=False):
        for (method, point), marker in zip(points.items(), "s^ovD", strict=True):
            axes.loglog(point["seconds"], max(point["error"], 1e-8), marker, label=method)
        axes.set(title=name, xlabel="wall time [s]", ylabel="error", ylim=(3e-9, 2), xlim=(0.05, 100))
        axes.grid(alpha=0.3)
    grid[1, 2].axis("off")
    grid[1, 2].legend(*grid[0, 0].get_legend_handles_labels(), loc="center", title="errors below 1e-8 are drawn there")
    figure.savefig(path)
    print(f"  picture: {path}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to which the targets do not apply")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the raw figures")
    parser.add_argument("--only", action="append", choices=SECTIONS, help="run this section (repeatable)")
    parser.add_argument("--picture", type=Path, default=Path("results/error-time.png"), help="error against wall time")
    parser.add_argument(
        "--problem",
        action="append",
        metavar="NAME",
        help="judge this problem's error estimates; with --only tuning, ADEIM on it; with --against, its default run",
    )
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="compare results and times with that one's")
    arguments = parser.parse_args()
    if arguments.against and not (arguments.against / "parallel_adeim/__init__.py").is_file():
        parser.error(f"{arguments.against} is no checkout of parallel_adeim")
    run(arguments)
    if MISSED and not arguments.quick:
        sys.exit(f"{len(MISSED)} target(s) missed: " + "; ".join(MISSED))


def _absolute(name: str) -> str:
    file, _, attribute = name.rpartition(":")
    return f"{Path(file).absolute()}:{attribute}" if file.endswith(".py") else name


def run(arguments: argparse.Namespace) -> None:
    found = {}
    problems = [_absolute(name) for name in arguments.problem or ()]
    if arguments.against:
        defaults_against(arguments.against, problems) if problems else against(arguments.against)
        return
    if problems:
        for name in problems:
            if arguments.only == ["tuning"]:
                judge_tuning({name.rpartition(":")[2]: {"problem.name": name}})
            else:
                judge_estimates(name, {})
        return
    if arguments.quick:
        print("Quick sizes: the targets are set for the full ones.")
    for name in arguments.only or [name for name in SECTIONS if name != "large-tiles"]:
        print(name, flush=True)
        began = perf_counter()
        found[name] = SECTIONS[name](arguments.quick)
        print(f"  ({(perf_counter() - began) / 60:.1f} minutes)", flush=True)
        if arguments.json:
            arguments.json.write_text(json.dumps(found, indent=2) + "\n")
        if name == "errors":
            arguments.picture.parent.mkdir(parents=True, exist_ok=True)
            draw(found[name], arguments.picture)


main()
