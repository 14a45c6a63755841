"""Explicit stages on planar arrays: in physical units, with derived values and ghost cells, one row a value.

A problem's `rhs` reads these as they are, where a state has to be converted for every evaluation.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..kernels.cache import COMPILE_ERRORS
from ..linalg.rows import aligned_zeros
from ..model.base import Model
from ..model.stages import EulerStage, Stages
from .dmda import Grid
from .kernels.instantiate import Kernels
from .plane_layout import PlaneLayout

#: On fewer cells, planes save too little to pay for their kernels.
_FEWEST_CELLS = 1 << 14
#: Shorter lines along x would be mostly padding.
SHORTEST_LINE = 32
#: What a stage costs here over one on states, by whether it is in single precision: rough fits to timings.
_COST = {False: 0.7, True: 0.45}


def suits_planes(cells: Sequence[int]) -> bool:
    return len(cells) > 1 and cells[0] >= SHORTEST_LINE and math.prod(cells) >= _FEWEST_CELLS


class Planes(Stages):
    gains_in_place = True

    def __init__(
        self, model: Model, grid: Grid, kernels: Kernels, constants: Callable[[], Array], single: bool
    ) -> None:
        """`constants` gives the kernels' present ones. Collective."""
        self.model = model
        self._constants = constants
        self.cost = _COST[single]
        self._kernels = kernels.on_planes(single)
        self._weighted = kernels.weighted
        self._type = np.dtype(np.float32 if single else float)
        self._layout = layout = PlaneLayout(grid, kernels.spec.values, self._type.itemsize)
        self._sizes = np.array(layout.shape)
        self._ones = np.ones(grid.variables)
        self._carried = aligned_zeros(2, 1 + grid.variables, layout.shape.row, dtype=self._type)
        self._no_halo = np.zeros((0, grid.variables), self._type)

    def compiles(self) -> bool:
        """Single precision takes a problem's code through a pass of ours, which may not know all that numba does."""
        vector = self.vector()
        layout = self._layout
        try:
            self.load(self.model.vector(), vector)
            self._kernels.combine_rhs(layout.whole[:0], (vector,) * 6, (0.0,) * 6, self._no_halo, *self._context)
        except COMPILE_ERRORS:
            return False
        return True

    @property
    def _context(self) -> tuple[Array, ...]:
        return self._sizes, self._layout.ghosts, self._carried, self._constants()

    @cached_property
    def _state(self) -> Array:
        return self.model.vector()

    def vector(self) -> Array:
        return aligned_zeros(self._layout.size, dtype=self._type)

    def load(self, state: Array, out: Array) -> None:
        try:
            self._kernels.load(state, self.model.scales, out, self._sizes, self._constants())
        except COMPILE_ERRORS:
            raise
        except Exception:  # in the problem's `derived`; the same stages on states then find it again, and name it
            out.fill(np.nan)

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

    def take(self, stages: Sequence[EulerStage]) -> float:
        layout = self._layout
        changes = self._carried[:, 0]
        *context, constants = self._context
        context.append(constants if self.weights is None else self._weighted(constants, self.weights[0]))
        self.model.count_evaluations(len(stages))
        changes[:] = 0  # only the last stage may have a base, so the others add NaN or nothing
        for first in range(0, len(stages), 2):
            pair = stages[first : first + 2]
            both = pair[0], pair[-1]
            vectors = tuple(v for s in both for v in (s.state, s.state if s.base is None else s.base, s.out))
            numbers = tuple(float(number) for s in both for number in (s.t, s.pull, s.rate))
            for stage, visits in zip(pair, layout.rounds if len(pair) == 2 else [layout.whole], strict=True):
                self._kernels.combine_rhs(visits, vectors, numbers, self._halo(stage.state), *context)
        return float(changes[:, : layout.shape.nx].sum())

    def extend(self, vector: Array, away_from: Array, share: float, spare: Array) -> None:
        self._kernels.extend(vector, away_from, self._type.type(share), self._sizes)

    def checkpoint(self, vector: Array) -> Checkpoint:
        physical = self.model.vector()
        self._kernels.unload(vector, self._ones, physical, self._sizes)
        return Checkpoint({"physical": physical})

    def restore(self, saved: Checkpoint, out: Array) -> None:
        if "physical" in saved.tall:
            self._kernels.load(saved.tall["physical"], self._ones, out, self._sizes, self._constants())
