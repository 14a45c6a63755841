"""Run a grid and two coarser ones, and give the observed order and the grid's error.

The runs are under error control, with a time error well below their differences. A second call goes on from where the
first has stopped.
"""

import argparse
import json
import math
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from ..core.arrays import Comm
from ..core.collective import on_root
from ..core.console import say
from ..core.errors import FINISHED, InputError
from ..core.settings import FINEST_TOLERANCE
from ..io.comparison import compare
from ..io.convergence import Study, stated_error
from ..io.result import SUMMARY, Result
from ..io.safe_writes import write_whole
from ..io.transfer import of_means, of_points
from ..simulation.prepare import choose_problem
from ..simulation.resolve import set_clock
from .options import add_run_options, given_settings, overridden
from .series_of_runs import item_folder, keep_settings, refuse_stale, run_item

#: By these factors the three grids are coarser than the given one.
_COARSENINGS = (4, 2, 1)
#: The time error is kept below this share of the difference between two grids. That moves an order by less than 0.1.
_TIME_SHARE = 0.03
#: What the first runs try. It is enough where the grid's error is a few percent.
_FIRST_TOLERANCE = 1e-3
#: The finer pair of grids is expected to differ so many times less than the coarser, as with the order 2.
_NEXT_PAIR = 4
_PICTURE = "convergence.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_options(parser)


def _plan(given: dict[str, Any], comm: Comm) -> tuple[dict[str, Any], list[str], float]:
    """The settings that all runs share, their grids, and the first tolerance."""
    if given.get("run.method") not in (None, "tolerance", "steady") or given.get("output.estimate_error") is False:
        raise InputError("A grid study measures its time error, so leave out --method and --no-estimate-error.")
    problem, settings = choose_problem({"run.tolerance": _FIRST_TOLERANCE} | given, None, comm)
    run = settings.run
    grids = [[round(cells / factor) for cells in run.grid] for factor in _COARSENINGS]
    if min(grids[0]) < (least := 2 * problem.stencil_width + 1):
        raise InputError(f"A grid study needs at least {least * _COARSENINGS[0]} cells along each axis.")
    if not run.steady:  # the finest grid's clock gives all the same frames
        set_clock(settings, problem, lambda: math.inf)
        given = overridden(given, {"run.dt": run.dt, "run.steps": run.steps})
    return given, ["x".join(map(str, grid)) for grid in grids], run.tolerance or _FIRST_TOLERANCE


def _tighter(runs: list[Result], tolerance: float) -> float | None:
    """The tolerance that these runs need, if theirs is too loose for the difference between the last two."""
    time_error = max(map(stated_error, runs))
    if len(runs) < 2 or tolerance <= FINEST_TOLERANCE or time_error > tolerance:  # no tolerance helps against chaos
        return None
    errors = [compare(runs[-2], runs[-1], rule)["errors"] for rule in (of_points, of_means)]
    allowed = _TIME_SHARE * min(filter(None, (each[name] for each in errors for name in runs[0].variables)), default=0)
    if 2 * time_error <= allowed:
        return None
    if len(runs) < len(_COARSENINGS):
        allowed /= _NEXT_PAIR
    wanted = tolerance * allowed / (2 * time_error)
    return float(f"1e{math.floor(math.log10(max(wanted, FINEST_TOLERANCE)))}")


def _draw(study: Study, path: Path) -> None:
    from .figures import escaped, panels

    groups = {"fields, relative to their signals": study.fields}
    if others := {name: found for name, found in study.named().items() if name not in study.fields}:
        groups["probes and integrals, in their units"] = others
    cells = [run.settings["run"]["grid"][0] for run in study.runs]
    figure, grid = panels(1, len(groups), 5.5, 4)
    for axes, (title, estimates) in zip(grid.flat, groups.items(), strict=True):
        for name, found in estimates.items():
            if found.order and found.error:
                text = f"{escaped(name)}: order {found.order:.2f}"
                axes.plot(cells, found.error * study.spacings**found.order, "o-", label=text)
            elif min(found.differences) > 0:
                axes.plot(cells[:2], found.differences, "x:", label=f"{escaped(name)}: no order, so from the next grid")
        axes.set(title=title, xlabel="cells along x", ylabel="estimated error", xscale="log", yscale="log")
        axes.set_xticks(cells, map(str, cells))
        axes.set_xticks([], minor=True)
        if axes.lines:
            axes.legend(fontsize="x-small")
    figure.savefig(path)


def _report(runs: list[Result], folder: Path) -> None:
    study = Study(runs)
    summary: dict[str, Any] = {"status": "finished", **study.summary()}
    summary["warnings"] += [f"{run.folder.name}: {text}" for run in runs for text in run.summary["warnings"]]
    write_whole(folder / SUMMARY, json.dumps(summary, indent=2).encode())
    estimates = study.named()
    width = max(map(len, estimates))
    say(f"{'':{width}}  order  grid error (relative for fields)")
    for name, (_, order, error, remark) in estimates.items():
        said = (
            f"{order:5.2f}  {error:.1e}"
            if order
            else f"    -  {'' if error is None else f'below {error:.1e}: '}{remark}"
        )
        say(f"{name:{width}}  {said}")
    try:
        _draw(study, folder / _PICTURE)
    except InputError as error:
        summary["warnings"].append(f"No {_PICTURE}. {error}")
    for warning in summary["warnings"]:
        say(f"Warning: {warning}")
    say(str(folder / SUMMARY))


def main(arguments: argparse.Namespace, comm: Comm) -> int:
    began = monotonic()
    given = on_root(comm, lambda: given_settings(arguments))
    if "output.directory" not in given:
        raise InputError("A grid study needs --output DIR, which gets its runs and its summary.")
    folder = Path(given.pop("output.directory")).expanduser()
    shared, grids, tolerance = _plan(given, comm)
    on_root(comm, lambda: keep_settings(folder, "converge.json", given, (SUMMARY, _PICTURE)))
    runs: list[Result] = []
    while len(runs) < len(grids):
        item = {"run.grid": grids[len(runs)], "run.tolerance": f"{tolerance:g}"}
        place = item_folder(folder, item)
        refuse_stale(shared | item, place, comm)
        if (status := run_item(shared | item, place, comm, began)) != FINISHED:
            return status
        runs.append(on_root(comm, partial(Result, place)))
        if tighter := on_root(comm, partial(_tighter, runs, tolerance)):
            tolerance = tighter
            runs = []
    on_root(comm, lambda: _report(runs, folder))
    return FINISHED
