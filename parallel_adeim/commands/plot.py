"""Draw results, or one ensemble. With several results, differences and errors are taken from the first."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..core.console import say
from ..core.errors import FINISHED, InputError, suggestion
from ..ensemble.study import Ensemble
from ..io.result import ENSEMBLE, Result, Stored, require_field
from .field_figures import Plane, named_planes

KINDS = ("fields", "probes", "integrals", "space-time", "error", "choices", "samples", "levels", "animation", "outputs")
#: By kind, what makes its figure.
Stills = dict[str, Callable[[], Any]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", type=Path, metavar="DIR", help="result folders, finished or running")
    parser.add_argument("--kind", action="append", choices=KINDS, help="draw only this (repeatable)")
    parser.add_argument("--field", action="append", help="field to draw (repeatable; default: the last two)")
    parser.add_argument("--time", type=float, help="time of the stills (default: the latest that all results have)")
    parser.add_argument(
        "--slice",
        action="append",
        metavar="z=0.3",
        help="plane of a 3-D result (repeatable; default: through its feature)",
    )
    parser.add_argument(
        "--column", action="append", metavar="NAME", help="an ensemble's output to draw, as in outputs.csv (repeatable)"
    )
    parser.add_argument(
        "--output", type=Path, metavar="DIR", help="where pictures go (default: plots/ in the last DIR)"
    )


def _choose(results: Sequence[Stored], arguments: argparse.Namespace) -> tuple[list[str], float]:
    """The fields and the time to draw."""
    names = arguments.field or results[0].fields[-2:]
    for result in results:
        if not result.time.size:
            raise InputError(f"{result.folder} has saved no frame yet.")
        if result.coordinates.keys() != results[0].coordinates.keys():
            raise InputError(f"{result.folder} and {results[0].folder} differ in their number of axes.")
        for name in names:
            require_field(result, name)
    latest = min(result.time[-1] for result in results)
    time = latest if arguments.time is None else arguments.time
    if not 0 <= time <= 1.001 * max(result.time[-1] for result in results):
        raise InputError(f"--time {time:g} lies outside the results, which all reach {latest:g}.")
    return names, time


def _of_results(results: Sequence[Result], names: list[str], time: float, cuts: list[Plane]) -> Stills:
    from . import field_figures, figures

    return {
        "fields": partial(field_figures.fields, results, names, time, cuts),
        "probes": partial(figures.probes, results, names),
        "integrals": partial(figures.integrals, results),
        "space-time": partial(field_figures.space_time, results, names, time, cuts),
        "error": partial(figures.error, results),
        "choices": partial(figures.choices, results),
        "samples": partial(field_figures.samples, results, names[-1], time, cuts),
        "levels": partial(field_figures.levels, results, names[-1], time, cuts),
    }


def _of_ensemble(ensemble: Ensemble, names: list[str], time: float, cuts: list[Plane], columns: list[str]) -> Stills:
    from . import ensemble_figures as figures

    for name in columns:
        if name not in ensemble.outputs:
            raise InputError(f"--column {name} is no output of {ensemble.folder}. {suggestion(name, ensemble.outputs)}")
    return {
        "fields": partial(figures.fields, ensemble, names, time, cuts),
        "probes": partial(figures.probes, ensemble, names),
        "integrals": partial(figures.integrals, ensemble),
        "outputs": partial(figures.outputs, ensemble, names, columns),
        "error": partial(figures.error, ensemble),
    }


def main(arguments: argparse.Namespace) -> int:
    from .field_figures import animate

    first = arguments.results[0]
    results = []
    if len(arguments.results) == 1 and ENSEMBLE in (first.name, *(path.name for path in first.glob(ENSEMBLE))):
        ensemble = Ensemble(first)
        names, time = _choose([ensemble], arguments)
        cuts = named_planes(arguments.slice or [], ensemble)
        stills = _of_ensemble(ensemble, names, time, cuts, arguments.column or [])
        last = ensemble.folder
    else:
        results = [Result(folder) for folder in arguments.results]
        if arguments.column:
            raise InputError("--column chooses among an ensemble's outputs. For a single run, use --field.")
        names, time = _choose(results, arguments)
        cuts = named_planes(arguments.slice or [], results[0])
        stills = _of_results(results, names, time, cuts)
        last = results[-1].folder
    folder = arguments.output or last / "plots"
    folder.mkdir(parents=True, exist_ok=True)
    if not (arguments.kind or (results[0] if results else ensemble).integrals):
        del stills["integrals"]
    if results and not (arguments.kind or any(result.levels(-1).any() for result in results)):
        del stills["levels"]
    all_kinds = [*stills, "animation"] if results else list(stills)
    for kind in arguments.kind or all_kinds:
        if kind == "animation" and results:
            animate(results, names[-1], path := folder / "animation.gif", cuts)
        elif kind in stills and (figure := stills[kind]()):
            figure.savefig(path := folder / f"{kind}.png")
        else:
            say(f"{kind}: these results hold nothing to draw")
            continue
        say(str(path))
    return FINISHED
