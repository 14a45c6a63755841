"""Explicit stages on planar arrays: in physical units, with derived values and ghost cells, one row a value.

A problem's `rhs` reads these as they are, where a state has to be converted for every evaluation.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numba.core.errors import NumbaError

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..linalg.rows import aligned_zeros
from ..model.stages import Stages, Sweep
from .plane_layout import PlaneLayout

if TYPE_CHECKING:
    from .model import GridModel

#: On fewer cells, or shorter lines along x, planes save too little to pay for their kernels and their padding.
_FEWEST_CELLS, SHORTEST_LINE = 1 << 14, 32
#: Rough fits to timings.
_DOUBLE_COST, _SINGLE_COST = 0.7, 0.45


def suits_planes(cells: Sequence[int]) -> bool:
    return len(cells) > 1 and cells[0] >= SHORTEST_LINE and math.prod(cells) >= _FEWEST_CELLS


class Planes(Stages):
    model: "GridModel"
    gains_in_place = True

    def __init__(self, model: "GridModel", single: bool) -> None:
        """Collective."""
        super().__init__(model)
        self.cost = _SINGLE_COST if single else _DOUBLE_COST
        self._kernels, self._type = model.kernels.on_planes(single), np.dtype(np.float32 if single else float)
        self._layout = layout = PlaneLayout(model.grid, model.kernels.spec.values, self._type.itemsize)
        self._sizes, self._ones = np.array(layout.shape), np.ones(model.grid.variables)
        self._carried = aligned_zeros(2, 1 + model.grid.variables, layout.shape.row, dtype=self._type)
        self._no_halo = np.zeros((0, model.grid.variables), self._type)

    def compiles(self) -> bool:
        """Single precision takes a problem's code through a pass of ours, which may not know all that numba does."""
        vector, layout = self.vector(), self._layout
        try:
            self.load(self.model.vector(), vector)
            self._kernels.sweep(layout.whole[:0], (vector,) * 6, (0.0,) * 6, self._no_halo, *self._context)
        except (NumbaError, AssertionError, TypeError):
            return False
        return True

    @property
    def _context(self) -> tuple[Array, ...]:
        return self._sizes, self._layout.ghosts, self._carried, self.model.constants

    @cached_property
    def _state(self) -> Array:
        return self.model.vector()

    def vector(self) -> Array:
        return aligned_zeros(self._layout.size, dtype=self._type)

    def load(self, state: Array, out: Array) -> None:
        self._kernels.load(state, self.model.scales, out, self._sizes, self.model.constants)

    def state_of(self, vector: Array, out: Array | None = None) -> Array:
        out = self._state if out is None else out
        self._kernels.unload(vector, 1 / self.model.scales, out, self._sizes)
        return out

    def rows_of(self, vector: Array, rows: Array) -> Array:
        scales = self.model.scales
        return vector[self._layout.places_of_rows(rows)] * (1 / scales)[rows % scales.size]

    def _halo(self, vector: Array) -> Array:
        if self.model.comm.size == 1:
            return self._no_halo
        return self._layout.halo.route.back(vector.take(self._layout.served))

    def sweeps(self, sweeps: Sequence[Sweep]) -> float:
        layout, changes, context = self._layout, self._carried[:, 0], self._context
        self.model.evaluations += len(sweeps)
        changes[:] = 0  # only the last sweep may have a base, so the others add NaN or nothing
        for first in range(0, len(sweeps), 2):
            pair = sweeps[first : first + 2]
            both = pair[0], pair[-1]
            vectors = tuple(v for s in both for v in (s.state, s.state if s.base is None else s.base, s.out))
            numbers = tuple(float(number) for s in both for number in (s.t, s.pull, s.rate))
            for sweep, jobs in zip(pair, layout.rounds if len(pair) == 2 else [layout.whole], strict=True):
                self._kernels.sweep(jobs, vectors, numbers, self._halo(sweep.state), *context)
        return float(changes[:, : layout.shape.nx].sum())

    def extend(self, vector: Array, away_from: Array, share: float, spare: Array) -> None:
        self._kernels.extend(vector, away_from, self._type.type(share), self._sizes)

    def checkpoint(self, vector: Array) -> Checkpoint:
        physical = self.model.vector()
        self._kernels.unload(vector, self._ones, physical, self._sizes)
        return Checkpoint({"physical": physical})

    def restore(self, saved: Checkpoint, out: Array) -> None:
        if "physical" in saved.tall:
            self._kernels.load(saved.tall["physical"], self._ones, out, self._sizes, self.model.constants)
