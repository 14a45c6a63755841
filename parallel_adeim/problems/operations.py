"""How much work a problem's f is in one cell, counted in plain Python. Unlike a time, that is the same in every run."""

import sys
from contextlib import suppress
from typing import Any

import numpy as np

from .base import Problem
from .trials import TrialCell, UniformStencil, stencil_uses

#: The count ends here, and with it a loop that does not end on such a cell.
_MOST = 10**6
#: Modules whose Python is no part of the compiled f.
_LEFT_OUT = ("numpy", "numba", UniformStencil.__module__, f"{__package__}.base")


class _Enough(BaseException):
    """The problem's own `except Exception` must not catch it."""


def operations(problem: Problem, cell: TrialCell) -> int:
    """The instructions that Python executes for `derived`, `rhs` and the fluxes, with their loops and helpers."""
    count = 0

    def trace(frame: Any, event: str, _: Any) -> Any:
        nonlocal count
        if frame.f_globals.get("__name__", "").startswith(_LEFT_OUT):
            return None
        frame.f_trace_opcodes = True
        count += event == "opcode"
        if count >= _MOST:
            raise _Enough
        return trace

    debugger = sys.gettrace()
    with suppress(Exception, _Enough), np.errstate(all="ignore"):  # the checks of the problem name its faults
        try:
            sys.settrace(trace)
            q = UniformStencil([*cell.q, *np.ravel(problem.derived(cell.q))])
            for method, face in stencil_uses(problem):
                if method != "integrands":
                    getattr(problem, method)(q, *([] if face is None else [face]), cell.x, cell.h, 0.0)
        finally:
            sys.settrace(debugger)
    return count
