"""Run many parameter sets for the price of a few: all run on a coarse grid, and a few in full supply the detail.

Exit status: 0 finished, 2 bad input, 75 stopped early with a checkpoint, 1 a member or the job has failed.
"""

import argparse
from functools import partial
from pathlib import Path
from time import monotonic

from ..core.arrays import Comm
from ..core.collective import on_root
from ..core.errors import FAILED, FINISHED, STOPPED, InputError
from ..ensemble.given import from_ranges, read_members
from ..ensemble.job import execute_ensemble
from ..ensemble.plan import MemberSource
from .options import add_flag, add_folder_options, add_run_options, given_settings, refuse_both_folder_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_options(parser)
    parser.add_argument("--members", type=Path, metavar="TABLE.csv", help="a column a parameter, a row a member")
    parser.add_argument(
        "--vary",
        action="append",
        metavar="problem.NAME=LOW:HIGH",
        help="a range, or log:LOW:HIGH, normal:MEAN:SD or lognormal:MEDIAN:SIGMA (repeatable)",
    )
    parser.add_argument("--count", type=int, metavar="N", help="members to draw from the ranges")
    parser.add_argument("--seed", type=int, metavar="S", help="scrambles their Sobol sequence (default: 0)")
    add_flag(parser, "--full-runs", "run.full_runs", "N", "run at most N members on the full grid")
    add_folder_options(parser)


def _source(arguments: argparse.Namespace) -> MemberSource | None:
    drawn = arguments.vary or arguments.count is not None or arguments.seed is not None
    if arguments.members and drawn:
        raise InputError("--members lists the members, and --vary, --count and --seed draw them. Give one kind.")
    if drawn and (not arguments.vary or arguments.count is None):
        raise InputError("Drawing members needs both --vary problem.NAME=LOW:HIGH and --count N.")
    if drawn:
        return partial(from_ranges, arguments.vary, arguments.count, arguments.seed or 0)
    return partial(read_members, arguments.members) if arguments.members else None


def main(arguments: argparse.Namespace, comm: Comm) -> int:
    began = monotonic()
    source = _source(arguments)
    refuse_both_folder_options(arguments)
    given = on_root(comm, lambda: given_settings(arguments))
    _, summary = execute_ensemble(
        given, source, comm, began, None, arguments.restart, arguments.overwrite, trust=arguments.trust
    )
    return STOPPED if summary["status"] == "stopped" else FAILED if summary["members_failed"] else FINISHED
