"""``parallel-adeim COMMAND``."""

import sys
from importlib import import_module
from typing import Any

from . import __version__, run
from .commands.launch import limit_threads, run_on_ranks, split_petsc_options
from .commands.options import Parser
from .core.errors import BAD_INPUT, FAILED, FINISHED, InputError, RunError, suggestion

COMMANDS = {
    "run": "run a full or reduced model, as python -m parallel_adeim.run does",
    "ensemble": "run many parameter sets for the price of a few",
    "compare": "the error of one result against another",
    "plot": "draw results",
    "sweep": "run a setting over a list of values",
    "converge": "the order and the error of a grid, from two coarser ones",
    "case": "print a commented case file",
    "check": "check a problem and its settings without running",
    "doctor": "report the software stack and test a launch",
}
#: The commands that start MPI. The others also work where it cannot start, such as on a login node.
_ON_RANKS = ("ensemble", "sweep", "converge", "check")


def _module(name: str) -> Any:
    return import_module(f"{__package__}.commands.{name}")


def parser_of(name: str) -> Parser:
    if name == "run":
        return run.run_parser()
    module = _module(name)
    parser = Parser(prog=f"parallel-adeim {name}", description=module.__doc__)
    module.add_arguments(parser)
    return parser


def _call(name: str, argv: list[str], *comm: Any) -> int:
    parser = parser_of(name)
    if {"-h", "--help"} & set(argv):
        if not comm or comm[0].rank == 0:
            parser.print_help()
        return FINISHED
    ours, petsc_options = split_petsc_options(argv) if comm else (argv, [])
    parser.refuse_single_dashes(petsc_options)
    return int(_module(name).main(parser.parse_args(ours), *comm))


def main() -> int:
    limit_threads()
    name, *argv = sys.argv[1:] or ["--help"]
    if name in ("-h", "--help", "--version"):
        listing = "".join(f"\n  {command:<10}{text}" for command, text in COMMANDS.items())
        print(__version__ if name == "--version" else f"usage: parallel-adeim COMMAND [--help] ...\n{listing}")
        return FINISHED
    if name == "run":
        return run.main(argv)
    if name in _ON_RANKS:
        return run_on_ranks(lambda comm: _call(name, argv, comm), split_petsc_options(argv)[1])
    try:
        if name not in COMMANDS:
            raise InputError(f"Unknown command {name}. {suggestion(name, COMMANDS)}")
        return _call(name, argv)
    except (InputError, RunError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
