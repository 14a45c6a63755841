"""Compare a result with a reference at the times that both have saved. Of two grids, the finer is averaged."""

import argparse
import json
from itertools import accumulate
from pathlib import Path
from typing import Any

from ..core.console import say
from ..core.errors import FINISHED
from ..io.comparison import compare
from ..io.result import Result

#: The characters of a line,
_COLUMNS = 80
#: and of its time.
_TIME = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="A", help="the result to judge")
    parser.add_argument("reference", type=Path, metavar="B", help="the reference, whose norms divide")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def _width(title: str) -> int:
    return max(len(title), len("1.00e-100")) + 2


def _table(titles: list[str], rows: list[tuple[str, dict[str, Any]]], last: bool = False) -> None:
    say("time".rjust(_TIME) + "".join(title.rjust(_width(title)) for title in titles))
    for time, values in rows:
        cells = (("-" if values.get(name) is None else f"{values[name]:.2e}").rjust(_width(name)) for name in titles)
        say(time.rjust(_TIME) + "".join(cells))
    if not last:
        say("")


def _tables(names: list[str], rows: list[tuple[str, dict[str, Any]]]) -> None:
    """As many as the names need."""
    while names:
        count = max(sum(width <= _COLUMNS for width in accumulate(map(_width, names), initial=_TIME)) - 1, 1)
        _table(names[:count], rows)
        names = names[count:]


def main(arguments: argparse.Namespace) -> int:
    report = compare(Result(arguments.result), Result(arguments.reference))
    if arguments.json:
        say(json.dumps(report, indent=2))
        return FINISHED
    frames = [(f"{frame['time']:.5g}", frame) for frame in report["frames"]] + [("all frames", report)]
    names = list(report["relative"])
    say("Errors: the norm of A - B over that of B's largest change since the start.")
    _tables(names, [(time, frame["errors"]) for time, frame in frames])
    say("Relative errors: the norm of A - B over that of B. For probes, the largest.")
    _tables(names, [*((time, frame["relative"]) for time, frame in frames), ("probes", report["probes"])])
    say("Squared errors of all variables together: in their units, and scaled.")
    _table(["e", "e_scaled"], frames, last=True)
    return FINISHED
