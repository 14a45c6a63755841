"""Variables that may be zero but not negative. What a step leaves below zero is its error, and is cut off."""

import math

import numpy as np

from ..core.arrays import Array
from ..core.errors import StepError
from ..model.base import Model


def cut_off(model: Model, state: Array, *alike: Array) -> float:
    """Raise the state to zero in place, and the vectors `alike` by as much. Returns that change's norm. Collective."""
    change = 0.0
    for v in model.nonnegative:
        below = np.minimum(state[v :: model.rows.variables], 0.0)
        change += float(below @ below)
        for vector in (state, *alike):
            vector[v :: model.rows.variables] -= below
    return math.sqrt(model.rows.total(change)) if model.nonnegative else 0.0


def refuse_sinks(model: Model, state: Array, t: float, most_rate: float) -> None:
    """Raise StepError if f draws on a variable where it is zero, by more than this norm. No shorter step would help."""
    drawn = np.sqrt(model.rows.squares(np.minimum(model.rhs(state, t), 0.0) * (state == 0))[0])
    for v in model.nonnegative:
        if drawn[v] > most_rate:
            raise StepError(f"the equations drive {model.variable_names[v]} below zero, and it is declared nonnegative")
