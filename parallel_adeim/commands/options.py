"""The options that describe a run, shared by the commands that take them."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from ..core.errors import InputError, suggestion

#: Flag, setting, placeholder, help.
FLAGS = (
    ("--problem", "problem.name", "NAME", "mixing-layer (default), detonation, module:Name or file.py:Name"),
    ("--method", "run.method", "METHOD", "adeim, full (implicit), explicit or static; by default error control"),
    ("--strategy", "adeim.strategy", "STRATEGY", "how ADEIM gathers its samples: lookahead (default) or lookback"),
    ("--preset", "run.preset", "paper", "run the paper's Algorithm 1 as printed, with no safeguards"),
    ("--grid", "run.grid", "CELLS", "cells along each axis, such as 500x500 or 1024"),
    ("--initial", "run.initial", "DIR", "start from the last frame of this result, which may be on another grid"),
    ("--dt", "run.dt", "DT", "time step; under error control, the tick of the output"),
    ("--steps", "run.steps", "N", "steps to take, start-up included"),
    ("--end-time", "run.end_time", "T", "time to reach"),
    ("--tolerance", "run.tolerance", "TOL", "relative error to keep to, by error control (default: 1e-3)"),
    ("--absolute-tolerance", "run.absolute_tolerance", "A", "a difference that is no error; one, or one a variable"),
    ("--output", "output.directory", "DIR", "result folder (default: a new one under results/)"),
    ("--save-every", "output.save_every", "STEPS", "steps between saved fields"),
    ("--checkpoint-every", "output.checkpoint_every", "STEPS", "steps between checkpoints"),
    ("--max-wall-time", "run.max_wall_time", "HH:MM:SS", "stop with a checkpoint before this time is up"),
)
#: Flag, setting, value, help.
_SWITCHES = (
    ("--steady", "run.steady", True, "solve for the steady state, from the initial one"),
    ("--no-adapt", "run.adapt", False, "under error control, evaluate every cell of the grid at every step"),
    ("--track-error", "output.track_error", True, "advance the full model alongside, and record the error every step"),
    (
        "--estimate-error",
        "output.estimate_error",
        True,
        "estimate the error by a second run alongside (default for single runs)",
    ),
    ("--no-estimate-error", "output.estimate_error", False, "neither estimate nor correct the error, which saves time"),
)


class Parser(argparse.ArgumentParser):
    """Raises InputError, so that under MPI one rank reports it."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: --"):
            flag = message.split()[2].partition("=")[0]
            raise InputError(f"Unknown option {flag}. {suggestion(flag, self._option_string_actions)}")
        raise InputError(f"{message}. See --help.")

    def refuse_single_dashes(self, petsc_options: list[str]) -> None:
        """PETSc would take ``-steps 10`` for its own and ignore it."""
        for word in petsc_options:
            if word != "-help" and f"-{word}" in self._option_string_actions:
                raise InputError(f"Unknown option {word}. Did you mean -{word}?")


def _pair(key: str, value: str) -> tuple[str, str]:
    return key, value


def _assignment(text: str) -> tuple[str, str]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise argparse.ArgumentTypeError(f"expected section.key=value, not {text!r}")
    return key, value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "\"'" else value


def add_flag(parser: argparse.ArgumentParser, flag: str, key: str, placeholder: str, text: str) -> None:
    """An option that stands for the setting `key`."""
    parser.add_argument(flag, dest="set", action="append", type=partial(_pair, key), metavar=placeholder, help=text)


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """All options add (setting, value) to one list, so the last one given wins."""
    parser.add_argument("case", nargs="?", type=Path, metavar="CASE.toml", help="case file; options override it")
    for option in FLAGS:
        add_flag(parser, *option)
    parser.add_argument(
        "--set",
        action="append",
        type=_assignment,
        metavar="SECTION.KEY=VALUE",
        help="any setting of the case file (repeatable)",
    )
    for flag, key, value, text in _SWITCHES:
        parser.add_argument(flag, dest="set", action="append_const", const=(key, value), help=text)


def add_folder_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--restart", type=Path, metavar="DIR", help="continue the run in DIR")
    parser.add_argument("--trust", action="store_true", help="let a restart run the Python that DIR holds")
    parser.add_argument("--overwrite", action="store_true", help="replace the result in the output folder")


def refuse_both_folder_options(arguments: argparse.Namespace) -> None:
    if arguments.restart and arguments.overwrite:
        raise InputError("--restart and --overwrite exclude each other.")


def overridden(settings: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`changes` laid over `settings`. One way of stating the end replaces the other."""
    ends = {"run.steps", "run.end_time"}
    return {key: value for key, value in settings.items() if not (key in ends and ends & set(changes))} | changes


def given_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The case file's settings under those of the command line, by ``section.key``."""
    from ..simulation.case_file import read_case

    return overridden(read_case(arguments.case) if arguments.case else {}, dict(arguments.set or ()))
