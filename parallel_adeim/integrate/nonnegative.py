"""Variables that may be zero but not negative. What a step leaves below zero is its error, and is cut off.

Norms are by system and variable, as in `measure.py`. Both functions are collective.
"""

import numpy as np

from ..core.arrays import Array
from ..core.errors import StepError
from ..linalg.rows import summed
from ..model.base import Model
from .measure import by_system, norms


def cut_off(model: Model, state: Array, *alike: Array) -> Array:
    """Raise the state to zero in place, and the vectors `alike` by as much. Returns that change's norms."""
    squares = np.zeros((model.systems, model.rows.variables))
    if not model.nonnegative:
        return squares
    for v in model.nonnegative if state.min(initial=0) < 0 else ():
        below = np.minimum(by_system(model, state)[:, :, v], 0.0)
        squares[:, v] = np.einsum("sc,sc->s", below, below)
        for vector in (state, *alike):
            by_system(model, vector)[:, :, v] -= below
    return np.sqrt(summed(model.comm, squares))


def refuse_sinks(model: Model, state: Array, t: float, most_rate: Array | float) -> None:
    """Raise StepError if f draws on a variable where it is zero, by more than this norm. No shorter step would help."""
    is_drawn = norms(model, np.minimum(model.rhs(state, t), 0.0) * (state == 0)) > most_rate
    for v in model.nonnegative:
        if is_drawn[:, v].any():
            raise StepError(f"the equations drive {model.variable_names[v]} below zero, and it is declared nonnegative")
