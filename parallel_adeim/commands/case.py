"""Print a case file with every setting in a comment."""

import argparse

from ..core.console import say
from ..core.errors import FINISHED
from ..problems.check import check_description
from ..problems.loader import DEFAULT, load_problem
from ..simulation.case_file import commented_case


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--problem", default=DEFAULT, metavar="NAME", help="show this problem's parameters and defaults"
    )


def main(arguments: argparse.Namespace) -> int:
    problem = load_problem(arguments.problem)
    check_description(problem)
    say(commented_case(arguments.problem, problem), end="")
    return FINISHED
