"""Draw results. With several, differences and errors are taken from the first."""

import argparse
from pathlib import Path

from ..common.errors import InputError
from ..driver.console import say
from ..storage.result import Result
from .launch import FINISHED

KINDS = ("fields", "probes", "space-time", "error", "samples", "animation")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", type=Path, metavar="DIR", help="result folders, finished or running")
    parser.add_argument("--kind", action="append", choices=KINDS, help="draw only this (repeatable)")
    parser.add_argument("--field", action="append", help="field to draw (repeatable; default: the last two)")
    parser.add_argument("--time", type=float, help="time of the stills (default: the latest that all results have)")
    parser.add_argument(
        "--output", type=Path, metavar="DIR", help="where pictures go (default: plots/ in the last DIR)"
    )


def main(arguments: argparse.Namespace) -> int:
    from ..analysis import figures

    results = [Result(folder) for folder in arguments.results]
    names = arguments.field or results[0].fields[-2:]
    for result in results:
        if not result.time.size:
            raise InputError(f"{result.folder} has saved no frame yet.")
        if result.coordinates.keys() != results[0].coordinates.keys():
            raise InputError(f"{result.folder} and {results[0].folder} differ in their number of axes.")
        for name in names:
            result.field(name, slice(0))  # names a field that is missing
    latest = min(result.time[-1] for result in results)
    time = latest if arguments.time is None else arguments.time
    if not 0 <= time <= 1.001 * max(result.time[-1] for result in results):
        raise InputError(f"--time {time:g} lies outside the results, which all reach {latest:g}.")
    folder = arguments.output or results[-1].folder / "plots"
    folder.mkdir(parents=True, exist_ok=True)
    stills = {
        "fields": lambda: figures.fields(results, names, time),
        "probes": lambda: figures.probes(results, names),
        "space-time": lambda: figures.space_time(results, names),
        "error": lambda: figures.error(results),
        "samples": lambda: figures.samples(results, names[-1], time),
    }
    for kind in arguments.kind or KINDS:
        if kind == "animation":
            figures.animate(results, names[-1], path := folder / "animation.gif")
        elif figure := stills[kind]():
            figure.savefig(path := folder / f"{kind}.png")
        else:
            say(f"{kind}: these results hold nothing to draw")
            continue
        say(str(path))
    return FINISHED
