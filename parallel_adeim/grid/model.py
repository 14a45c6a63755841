"""The semi-discrete full model dq/dt = f(q, t) on a split grid, in scaled variables."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ..common.arrays import Array, Comm
from ..common.collective import agreed, on_each
from ..common.errors import InputError
from ..common.timing import Phases
from ..compiled.row_function import RowFunction
from ..problems.base import Problem, defines, event_time
from ..problems.check import check_methods
from ..problems.translate import slow_calls
from ..protocol.full_model import FullModel
from ..protocol.sample_mesh import SampledRhs, SampleMesh
from ..settings.schema import SolverSettings
from ..stepping.implicit import ImplicitStepper
from ..stepping.stability import safe_step
from .colouring import StageBands, fill_stage_jacobian
from .dmda import Grid
from .geometry import Geometry
from .initial import initial_variables
from .kernels import Kernels
from .planes import Planes, suits_planes
from .sample_mesh import GridMesh
from .tiling import plan_tiles

#: A call of a transcendental function costs as much as so many rows of a plain right-hand side.
_SLOW_CALL = 4


class GridModel(FullModel):
    """A problem on a grid."""

    def __init__(
        self, problem: Problem, cells: Sequence[int], comm: Comm, scales: Sequence[float] | None = None
    ) -> None:
        self.problem = problem
        self.geometry = geometry = Geometry(problem, cells)
        self.names = [*problem.variables, *problem.derived_names]
        self.kernels = Kernels(problem, geometry)
        self.grid = Grid(geometry, len(problem.variables), comm)
        super().__init__(self.grid.rows, problem.scheme)
        self.variable_names, self.time_scale = problem.variables, problem.end_time
        self.axes, self.conserves = geometry.axes, not defines(problem, "rhs")
        for name, uses in (("rhs", 1), ("flux", self.axes)):
            calls = uses * slow_calls(getattr(type(problem), name)) if defines(problem, name) else 0
            self.dearness += _SLOW_CALL * calls / len(problem.variables)
        self.event_time = comm.bcast(event_time(problem)) if self.kernels.reads_time else math.inf
        try:
            self._initial = initial_variables(problem, self.grid, geometry)
        except InputError:
            self.close()
            raise
        scales = problem.scales() if scales is None else scales
        if scales is None:
            scales = [size if 0 < size < math.inf else 1.0 for size in self.initial_sizes()]
        self.rescale(comm.bcast(scales))
        self._tiling, self._halo = plan_tiles(self.grid, self.kernels.spec)

    def rescale(self, scales: Sequence[float] | Array) -> None:
        """Use other scales for all states from now on."""
        self.scales = np.array(scales, float)
        self.constants = self.kernels.constants(self.problem, self.geometry, self.scales)

    def adopt(self, problem: Problem) -> None:
        """Evaluate f with other values of the problem's parameters from now on."""
        self.problem, self.geometry = problem, Geometry(problem, self.geometry.shape[::-1])
        self.rescale(self.scales)
        self.__dict__.pop("_initial", None)

    @cached_property
    def _initial(self) -> list[Array]:
        return initial_variables(self.problem, self.grid, self.geometry)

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
        self.evaluations += 1
        halo = self._halo.fetch(state) if self.comm.size > 1 else state
        if base is None:
            base, of_base = state, 0.0
        weights = (of_base, same, rate)
        return float(self.kernels.sweep(state, base, out, weights, t, halo, self._tiling, self.constants))

    def sample_mesh(self, chosen: Array) -> GridMesh:
        return GridMesh(self.grid, chosen, self.kernels.spec.values)

    def sampled_rhs(self, mesh: SampleMesh) -> SampledRhs:
        assert isinstance(mesh, GridMesh)
        work = np.empty(mesh.work_size)
        return SampledRhs(mesh, RowFunction(self.kernels.mesh_rhs_address, mesh.layout, self.constants, work))

    def full_stepper(self, dt: float, solver: SolverSettings, phases: Phases) -> ImplicitStepper:
        return ImplicitStepper(self, dt, solver.type, solver.tolerance, phases)

    def fast_stages(self, single: bool = False, lasting: bool = False) -> Planes | None:
        """With derived values in double precision, planes are so large that they gain only what converting costs."""
        pays = single or lasting or not self.problem.derived_names
        planes = Planes(self, single) if pays and suits_planes(self.geometry.shape[::-1]) else None
        return planes if planes and (not single or planes.compiles()) else None

    def stated_step(self) -> float | None:
        stated = self.problem.stable_step(tuple(map(float, self.geometry.spacing[: self.axes])))
        return agreed(self.comm, lambda: None if stated is None else float(stated))

    def stable_step(self) -> float:
        """The problem's own, or an estimate at t = 0."""
        return self.stated_step() or safe_step(self, self.initial_state())

    def new_dm(self) -> Any:
        return self.grid.dmda.clone()

    def stage_bands(self) -> StageBands | None:
        return StageBands(self, self.grid) if self.axes == 1 else None

    def own_jacobian(self) -> Callable[[Any, Array, float, float], None] | None:
        """The DMDA colours a periodic axis only if the stencil's span divides it."""
        geometry = self.geometry
        uneven = np.any(geometry.periodic & (geometry.cells % (2 * geometry.widths + 1) > 0))
        return partial(fill_stage_jacobian, self, self.grid) if uneven else None

    def values(self, state: Array, name: str) -> Array:
        """A variable or derived value in physical units, for each cell of `state`."""
        out = np.empty(state.size // self.grid.variables)
        self.kernels.cell_values(state, self.names.index(name), self.constants, out)
        return out

    def fault(self, state: Array, physical: bool = True) -> str | None:
        """Values must be finite, and if `physical` those that the problem names must be positive."""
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

    def close(self) -> None:
        self.grid.close()
