"""Check a problem and its settings without running it, and print the settings as resolved."""

import argparse
import json
import math
from contextlib import ExitStack

import numpy as np

from ..core.arrays import Comm
from ..core.collective import on_root
from ..core.console import say
from ..core.errors import FINISHED, InputError
from .options import add_run_options, given_settings

#: The cells at which the problem's methods run in plain Python: a second's work.
_TRIALS = 200
#: The rows that are compared.
_CHECKED_ROWS = 2000
#: The round-off that differences of a disturbed state have.
_ROUND_OFF = 1e-8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_options(parser)


def main(arguments: argparse.Namespace, comm: Comm) -> int:
    from ..core.text import size_text
    from ..grid.trials import checked_reach, disturbed_state, problem_warnings, unlike_python
    from ..integrate.solvers.memory import krylov_bytes, matrix_bytes
    from ..integrate.spectrum import stable_step
    from ..simulation.prepare import build_model, choose_problem, drop_solid_middle
    from ..simulation.resolve import set_clock

    given = on_root(comm, lambda: given_settings(arguments))
    problem, settings = choose_problem(given, None, comm)
    with ExitStack() as cleanup:
        model = build_model(settings, problem, comm, cleanup)
        drop_solid_middle(model, settings, given)
        reach = checked_reach(model, _TRIALS)
        if unlike := unlike_python(model, _TRIALS, with_integrals=True):
            raise InputError(unlike)
        limit = stable_step(model)
        solver = krylov_bytes(model) + matrix_bytes(model, model.initial_state(), 0.0)
        set_clock(settings, problem, lambda: limit)
        warnings = problem_warnings(model, settings)
        state = disturbed_state(model)
        chosen = np.flatnonzero(model.rows.noise(1) > 1 - 2 * _CHECKED_ROWS / model.rows.count)
        sampled = model.restricted_rhs(state, 0.0, chosen)
        full = model.rhs(state, 0.0)[chosen]
        if not model.rows.norm(sampled - full) <= _ROUND_OFF * model.rows.norm(full):
            raise InputError(
                "The right-hand side differs between sampled rows and all rows: it reads outside its stencil."
            )
    if comm.rank == 0:
        for section, values in settings.as_dict().items():
            say(f"{section}: " + ", ".join(f"{key} = {json.dumps(value)}" for key, value in values.items()))
        say(
            "Shapes are right, the compiled methods agree with Python, and sampled rows equal the full right-hand side."
        )
        width = max(reach, 1)
        spare = f", so stencil_width could be {width}" if width < problem.stencil_width else ""
        say(f"The stencil reaches {reach} cell(s){spare}.")
        say(f"Scales: {', '.join(f'{n} {s:.3g}' for n, s in zip(problem.variables, model.scales, strict=True))}.")
        memory = size_text(comm.size * model.memory.most_counted)
        more = f", and {size_text(solver)} more if it proves stiff" if solver < math.inf else ""
        say(f"Largest safe explicit step: {limit:.3g}. Memory: about {memory}{more}.")
        for warning in warnings:
            say(f"Warning: {warning}")
    return FINISHED
