"""Explicit stages on planar arrays, which are in physical units and hold derived values and ghost cells too.

A problem's `rhs` reads these as they are, where a state has to be converted for every evaluation.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..kernels.cache import COMPILE_ERRORS
from ..linalg.rows import aligned_zeros
from ..model.base import Model
from ..model.stages import EulerStage, Stages
from .dmda import Grid
from .kernels.instantiate import Kernels
from .patches import cells_outside, sources

#: The singles in the widest SIMD register. A row has as many places before its first cell, for the ghosts.
LANES = 16
#: A slab of all the vectors of two stages should fit the second-level cache,
_SLAB_BYTES = 1 << 15
#: and so should a window of so many.
_WINDOW_SLABS = 6
#: On fewer cells, planes save too little to pay for their kernels.
_FEWEST_CELLS = 1 << 14
#: Shorter lines along x would be mostly padding.
SHORTEST_LINE = 32
#: What a stage costs here over one on states, by whether it is in single precision: rough fits to timings.
_COST = {False: 0.7, True: 0.45}


class Shape(NamedTuple):
    """The fields of a `Box`; the place of its first cell; and the strides of a value, of y and of z."""

    i: int
    j: int
    k: int
    nx: int
    ny: int
    nz: int
    origin: int
    row: int
    line: int
    plane: int


class Visit(NamedTuple):
    """One stage on some lines, after it has filled some ghosts. The fluxes into line `fresh` are not yet known.

    The vector between the two stages is held `shift` places early. Its places from `carried0` to before `carried1`
    are first brought there, from where the last visit held them.
    """

    stage: int
    j0: int
    j1: int
    k0: int
    k1: int
    ghost0: int
    ghost1: int
    fresh: int
    shift: int = 0
    carried0: int = 0
    carried1: int = 0


class PlaneLayout:
    """For each line along x, one row a value, with ghost cells all round. *Slabs* cut the last axis.

    `rounds` holds the visits of two stages, before and after the second one's halo arrives. The second follows the
    first through the inner slabs, while they are in the cache, and visits the outer two last. What passes between the
    two stages stays in a *window* of a few slabs.
    """

    def __init__(self, grid: Grid, values: int, item_bytes: int) -> None:
        """Collective."""
        self._grid = grid
        self._axis = grid.geometry.axes - 1
        widths = grid.geometry.widths
        row = (-(-grid.extent[0] // LANES) + 1 | 1) * LANES  # odd, so that rows fall into different cache sets
        line = values * row
        plane = line * (grid.extent[1] + 2 * widths[1])
        self._strides = np.array([1, line, plane])
        origin = LANES + widths[1:] @ self._strides[1:]
        self.shape = Shape._make([*grid.start, *grid.extent, origin, row, line, plane])
        self.size = plane * (grid.extent[2] + 2 * widths[2]) + LANES

        outside = cells_outside(grid, 0 * grid.extent, grid.extent)
        source, self.halo = sources(grid, outside)
        self._layers = outside[:, self._axis]
        remote = source < 0
        source[~remote] = self._places(source[~remote])
        ghosts = np.column_stack([outside @ self._strides + self.shape.origin, source, outside + grid.start])
        self.ghosts = np.ascontiguousarray(ghosts)
        #: The places of the variables that other ranks ask for.
        self.served = self._places(self.halo.served)[:, None] + row * np.arange(grid.variables)

        layers = grid.extent[self._axis]
        slabs = max(layers // max(_SLAB_BYTES // (self._strides[self._axis] * item_bytes), widths[0]), 1)
        self.whole = np.array(self._visits(0, [0, layers]))
        self.rounds = self.whole, np.array(self._visits(1, [0, layers]))
        if slabs > 3 and not (remote & (self._layers >= 0) & (self._layers < layers)).any():
            edges = np.arange(slabs + 1) * layers // slabs
            self.rounds = (
                np.array(self._wave(edges)),
                np.array(self._visits(1, edges[:2]) + self._visits(1, edges[-2:])),
            )

    def _wave(self, edges: Array) -> list[Visit]:
        first = self._visits(0, edges)
        second = self._visits(1, edges[1:-1])
        stride = self._strides[self._axis]
        width = self._grid.geometry.widths[0]
        last = len(first) - 1
        visits = first[:2]
        shift = 0
        for slab in range(2, last + 1):
            visit = first[slab]
            # The second round needs the outer two slabs of each end in their own places.
            if slab == last or (slab % _WINDOW_SLABS == 0 and slab < last):
                shift = 0 if slab == last else (edges[slab - 1] - width - edges[2]) * stride
                visit = visit._replace(
                    carried0=edges[slab - 1] * stride, carried1=(edges[slab] + width) * stride + LANES
                )
            visits += [visit._replace(shift=shift), second[slab - 2]._replace(shift=shift)]
        return visits

    def _places(self, cells: Array) -> Array:
        index = np.column_stack(np.unravel_index(cells, self._grid.extent[::-1])[::-1])
        return index @ self._strides + self.shape.origin

    def places_of_rows(self, rows: Array) -> Array:
        cells, variable = np.divmod(rows, self._grid.variables)
        return self._places(cells) + variable * self.shape.row

    def _visits(self, stage: int, edges: Array | list[int]) -> list[Visit]:
        """For adjacent slabs, one after the other."""
        width = self._grid.geometry.widths[0]
        is_flat = self._axis == 1
        filled = self._layers.searchsorted([edges[0] - width, *np.add(edges[1:], width)])
        visits = []
        for slab, (ghost0, ghost1) in zip(itertools.pairwise(edges), itertools.pairwise(filled), strict=True):
            (j0, j1), (k0, k1) = (slab, (0, 1)) if is_flat else ((0, self.shape.ny), slab)
            visits.append(Visit(stage, j0, j1, k0, k1, ghost0, ghost1, edges[0] if is_flat else 0))
        return visits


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
        self._kernels = kernels.for_stages("plane", single)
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
