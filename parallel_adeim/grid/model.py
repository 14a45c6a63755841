"""The semi-discrete full model dq/dt = f(q, t) on a split grid, in scaled variables."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..common.arrays import Array, Comm
from ..common.collective import on_each
from ..common.errors import InputError, StepError
from ..compiled.allreduce import reduction_handle
from ..linalg.rows import aligned_zeros, summed
from ..problems.base import Problem
from ..problems.check import check_methods
from .dmda import Grid
from .exchange import CellFetcher
from .geometry import Geometry
from .initial import initial_variables
from .kernels import Kernels


class Model:
    """A problem on a grid. A state is this rank's rows, each variable divided by its entry in `scales`."""

    def __init__(
        self, problem: Problem, cells: Sequence[int], comm: Comm, scales: Sequence[float] | None = None
    ) -> None:
        self.problem, self.comm = problem, comm
        self.geometry = geometry = Geometry(problem, cells)
        self.names = [*problem.variables, *problem.derived_names]
        self.kernels = Kernels(problem, geometry)
        self.grid = Grid(geometry, len(problem.variables), comm)
        self.rows = self.grid.rows
        self.evaluations = 0
        self.reduction_handle = reduction_handle(comm)
        try:
            self._initial = initial_variables(problem, self.grid)
        except InputError:
            self.close()
            raise
        scales = problem.scales() if scales is None else scales
        if scales is None:
            scales = [size if 0 < size < math.inf else 1.0 for size in self.initial_sizes()]
        self.rescale(comm.bcast(scales))

        self._plan_tiles()

    def rescale(self, scales: Sequence[float] | Array) -> None:
        """Use other scales for all states from now on."""
        geometry, self.scales = self.geometry, np.array(scales, float)
        self.constants = np.concatenate(
            [geometry.first, geometry.spacing, geometry.cells, self.scales, 1 / self.scales, self.kernels.numbers]
        )

    def vector(self) -> Array:
        return aligned_zeros(self.grid.size)

    def initial_sizes(self) -> Array:
        """Each variable's largest magnitude at the start. Collective."""
        sizes = np.array([np.abs(values).max() for values in self._initial], float)
        self.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def initial_state(self) -> Array:
        state = self.vector()
        for v, values in enumerate(self._initial):
            state[v :: self.grid.variables] = values.ravel() / self.scales[v]
        return state

    def check_methods(self, trials: int) -> int:
        """Try the problem's methods in plain Python at random cells. Returns how many cells away they read."""
        geometry, variables, axes = self.geometry, self.grid.variables, self.geometry.axes
        picked = np.random.default_rng(0).integers(self.grid.cell_count, size=trials)
        where = geometry.first + geometry.index_of(self.rows.ids[picked * variables] // variables) * geometry.spacing
        values = np.array([initial.flat[picked] for initial in self._initial], float).T
        cells = [(tuple(x[:axes]), tuple(q)) for x, q in zip(where, values, strict=True)]
        reach = on_each(self.comm, lambda: check_methods(self.problem, tuple(geometry.spacing[:axes].tolist()), cells))
        return int(self.comm.allreduce(reach, MPI.MAX))

    def _plan_tiles(self) -> None:
        """Cut the box into tiles, and list for each the cells outside the box that its stencils read."""
        grid, spec, widths = self.grid, self.kernels.spec, self.geometry.widths
        corners = itertools.product(*(range(0, grid.extent[axis], spec.tile[axis]) for axis in (2, 1, 0)))
        tiles, frames, count = [], [], 0
        for corner in corners:
            first = np.array(corner[::-1])
            last = np.minimum(first + spec.tile, grid.extent)
            ranges = [np.arange(a, b) for a, b in zip(first - widths, last + widths, strict=True)]
            x, y, z = ((r < 0) | (r >= size) for r, size in zip(ranges, grid.extent, strict=True))
            frames.append(np.argwhere(z[:, None, None] | y[:, None] | x)[:, ::-1] + first - widths)
            tiles.append([*first, *last, count, count := count + len(frames[-1])])
        outside = np.concatenate(frames)
        cells = self.geometry.source_of(outside + grid.start)
        owner, source = grid.locate(cells)
        remote = owner != self.comm.rank
        needed, which = np.unique(cells[remote], return_inverse=True)
        self._halo = CellFetcher(grid, needed)
        source[remote] = ~np.argsort(self._halo.order)[which]
        frame = np.column_stack([outside @ (1, *spec.tile_strides[:2]), source, outside + grid.start])
        self._scratch = aligned_zeros(spec.values * spec.tile_strides[2])
        box = np.concatenate([grid.start, grid.extent])
        self._plan = (box, np.array(tiles), np.ascontiguousarray(frame))

    def sweep(
        self,
        state: Array,
        t: float,
        out: Array,
        rate: float,
        same: float = 0.0,
        base: Array | None = None,
        of_base: float = 1.0,
    ) -> float:
        """out = rate·f(state, t) + same·state + of_base·base, in one pass. `out` must not be `state`.

        Returns this rank's part of ‖out − state‖², which is not finite if the state is invalid.
        """
        self.evaluations += 1
        halo = self._halo.fetch(state) if self.comm.size > 1 else state
        if base is None:
            base, of_base = state, 0.0
        return float(
            self.kernels.sweep(
                state, base, out, (of_base, same, rate), t, halo, *self._plan, self.constants, self._scratch
            )
        )

    def rhs(self, state: Array, t: float) -> Array:
        out = self.vector()
        self.sweep(state, float(t), out, 1.0)
        return out

    def values(self, state: Array, name: str) -> Array:
        """A variable or derived value in physical units, for each cell of `state`."""
        out = np.empty(state.size // self.grid.variables)
        self.kernels.cell_values(state, self.names.index(name), self.constants, out)
        return out

    def squares(self, *states: Array) -> Array:
        """The squared norm of each variable, one row a state. Collective."""
        cells = (state.reshape(-1, self.grid.variables) for state in states)
        return summed(self.comm, np.array([np.einsum("cv,cv->v", values, values) for values in cells]))

    def fault(self, state: Array, physical: bool = True) -> str | None:
        """What is wrong with a state, and in which cell first; None if nothing is. Collective."""
        checks = [(name, False) for name in self.problem.variables]
        for name, positive in checks + [(name, True) for name in self.problem.positive if physical]:
            values = self.values(state, name)
            bad = np.flatnonzero(~(values > 0) if positive else ~np.isfinite(values))[:1]
            variables = self.grid.variables
            found = [(int(self.rows.ids[c * variables]) // variables, float(values[c])) for c in bad]
            if found := self.comm.allreduce(found):
                cell, value = min(found)
                index = tuple(map(int, self.geometry.index_of(np.array(cell))[: self.geometry.axes]))
                return f"{name} is {'not positive' if positive else 'not finite'} ({value:.3g}) in cell {index}"
        return None

    def check(self, state: Array) -> None:
        if fault := self.fault(state):
            raise StepError(fault)

    def close(self) -> None:
        self.grid.close()
