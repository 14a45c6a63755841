"""An exception in a problem's compiled methods.

The kernel that meets it keeps its arguments in an array: the time, or NaN if there are none, the state and the halo.
If the run then fails, they are tried again, in plain Python where that finds the cell and the line.
"""

import itertools
import math
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import inline
from ..problems.loader import failure
from ..problems.plain import Index, PlainCells
from .kernels.instantiate import CLEAR

#: The cells that are tried in plain Python. That is a few lines of a patch, and takes about a second.
_TRIED = 5000


def room_for_arguments(rows: int) -> Array:
    """For so many rows with the halo's. It takes no memory until it is written."""
    kept = np.empty(1 + rows)
    drop_arguments(kept)
    return kept


def drop_arguments(kept: Array) -> None:
    kept[0] = math.nan


def holds_arguments(kept: Array) -> bool:
    return not math.isnan(kept[0])


@inline
def keep_arguments(kept: Array, t: float, state: Array, halo: Array) -> None:
    """Later evaluations start from this one's invalid result, so only the first exception counts."""
    if not math.isnan(kept[0]):
        return
    kept[0] = t
    for i in range(kept.size - 1):
        kept[1 + i] = state[i] if i < state.size else halo[i - state.size]


class _Elsewhere(Exception):
    """A cell is another rank's."""


class _OwnCells(dict[Index, list[float]]):
    """The variables and the data of this rank's cells, by their index in the grid."""

    def __init__(self, model: Any, state: Array) -> None:
        self._model = model
        self._state = state.reshape(-1, model.rows.variables)

    def __missing__(self, index: Index) -> list[float]:
        model = self._model
        natural = np.array(index) @ model.geometry.strides[: model.axes]
        held, rows = model.rows.find(np.array([natural * model.rows.variables]))
        if not held[0]:
            raise _Elsewhere
        cell = rows[0] // model.rows.variables
        variables = self._state[cell] * model.scales * model.volume_factors[cell]
        self[index] = [*variables, *model.extras[cell, : model.kernels.spec.data]]
        return self[index]


def _in_python(model: Any, state: Array, t: float, cells: Array, wanted: type[Exception]) -> str | None:
    """The first exception of the `wanted` kind in these local cells, with its place."""
    geometry = model.geometry
    plain = PlainCells(model.problem, geometry.plain_axes(), _OwnCells(model, state), t)
    natural = model.rows.ids[cells * model.rows.variables] // model.rows.variables
    for index in map(tuple, geometry.index_of(natural)[:, : model.axes].tolist()):
        try:
            for offset in itertools.product((-1, 0, 1), repeat=model.axes):
                plain.values(tuple(np.add(index, offset).tolist()))
            plain.terms(index)
        except Exception as error:
            if isinstance(error, wanted) and not isinstance(error, _Elsewhere):
                return f"{failure(error)}, at t = {t:.6g} in cell {index}"
    return None


def described_exception(model: Any) -> str:
    """That of the arguments which a `GridModel` has kept. It is not collective."""
    t = float(model.raised[0])
    state, halo = np.split(model.raised[1:], [model.rows.size])
    unwritten = np.full(model.rows.size, np.inf)
    try:
        model.kernels.combine_rhs(state, state, unwritten, (0.0, 1.0, 0.0), t, halo, model.patches, model.constants)
    except Exception as error:
        cells = np.flatnonzero(np.isinf(unwritten[:: model.rows.variables]) & (model.kinds == CLEAR))[:_TRIED]
        return _in_python(model, state, t, cells, type(error)) or f"{type(error).__name__}: {error}, at t = {t:.6g}"
    return f"an exception at t = {t:.6g}"
