"""``python -m parallel_adeim.run``: one run, on all ranks that the launcher started."""

import sys
from time import monotonic
from typing import Any

from .commands.launch import limit_threads, run_on_ranks, split_petsc_options
from .commands.options import Parser, add_folder_options, add_run_options, given_settings, refuse_both_folder_options
from .core.errors import FINISHED, STOPPED


def run_parser() -> Parser:
    parser = Parser(
        prog="python -m parallel_adeim.run",
        description="Run a full or reduced model. With no arguments: lookahead ADEIM on the 500x500 mixing layer.",
        epilog="Options with one dash, such as -snes_monitor, go to PETSc. `parallel-adeim case` lists all settings. "
        "Exit status: 0 finished, 2 bad input, 75 stopped early with a checkpoint, 1 any other failure.",
    )
    add_run_options(parser)
    add_folder_options(parser)
    return parser


def main(argv: list[str] | None = None) -> int:
    began = monotonic()
    limit_threads()
    ours, petsc_options = split_petsc_options(sys.argv[1:] if argv is None else argv)

    def work(comm: Any) -> int:
        parser = run_parser()
        if {"-h", "--help"} & set(ours):
            if comm.rank == 0:
                parser.print_help()
            return FINISHED
        parser.refuse_single_dashes(petsc_options)
        arguments = parser.parse_args(ours)
        refuse_both_folder_options(arguments)

        from .core.collective import on_root
        from .simulation.execute import execute

        given = on_root(comm, lambda: given_settings(arguments))
        _, summary = execute(
            given, comm, began, restart=arguments.restart, overwrite=arguments.overwrite, trust=arguments.trust
        )
        return STOPPED if summary["status"] == "stopped" else FINISHED

    return run_on_ranks(work, petsc_options)


if __name__ == "__main__":
    sys.exit(main())
