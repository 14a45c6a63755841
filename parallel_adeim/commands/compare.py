"""Compare a result with a reference at the times that both have saved."""

import argparse
import json
from pathlib import Path
from typing import Any

from ..analysis.comparison import compare
from ..driver.console import say
from ..storage.result import Result
from .launch import FINISHED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="A", help="the result to judge")
    parser.add_argument("reference", type=Path, metavar="B", help="the reference, whose norms divide")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def main(arguments: argparse.Namespace) -> int:
    report = compare(Result(arguments.result), Result(arguments.reference))
    if arguments.json:
        say(json.dumps(report, indent=2))
        return FINISHED
    titles = ["time", "e", "e_scaled", *report["relative"]]

    def line(cells: list[Any]) -> None:
        texts = [cell if isinstance(cell, str) else "-" if cell is None else f"{cell:.2e}" for cell in cells]
        say("  ".join(text.rjust(max(len(title), 10)) for text, title in zip(texts, titles, strict=True)))

    line(titles)
    for time, row in [(f"{frame['time']:.5g}", frame) for frame in report["frames"]] + [("all frames", report)]:
        line([time, row["e"], row["e_scaled"], *row["relative"].values()])
    line(["probes", None, None, *map(report["probes"].get, report["relative"])])
    say("e is a ratio of squared norms. The other columns are plain relative errors; for probes, the largest.")
    return FINISHED
