"""The semi-discrete full model dq/dt = f(q, t) on a split grid, in scaled variables."""

import copy
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.collective import agreed, on_each, on_root
from ..core.errors import InputError
from ..core.parsing import by_variable
from ..kernels.cache import COMPILE_ERRORS, address_of, kernel
from ..kernels.objects import compilable
from ..kernels.pointers import RowFunction, call_kernel
from ..linalg.routes import Fetcher
from ..model.base import Model, ReducibleModel
from ..model.sample_mesh import SampledRhs, SampleMesh
from ..problems.base import Problem, defines, event_time, field_names, value_names
from ..problems.check import initial_values
from ..problems.code import slow_calls
from ..problems.series import Series
from ..problems.series_use import break_times, over_time
from ..problems.switches import short_pulses, switches_in
from ..problems.trials import TrialCell, operations
from .data import CellReader, Fetched, Given, on_boxes
from .dmda import Geometry, Grid
from .exceptions import described_exception, drop_arguments, holds_arguments, keep_arguments, room_for_arguments
from .jacobian import GridJacobian, StageBands
from .kernels.instantiate import CLEAR, SOLID, Kernels
from .patches import Patches, plan_patches
from .planes import Planes, suits_planes
from .sample_mesh import GridMesh

#: A method that cannot cut off a nonnegative variable may take it below zero by this share of its scale.
_UNDERSHOOT = 1e-2
#: The random cells of each rank that are searched for pulses of their own. If one has any, all cells are.
_SWITCH_CELLS = 8


@kernel
def _combine_rhs(address: int, arguments: Any, raised: Array) -> float:
    """A problem's patch kernel by its address, so that its callers are compiled once for all problems."""
    change, has_raised = call_kernel(address, arguments)
    if has_raised:
        state, _, out, _, t, halo, _, _ = arguments
        keep_arguments(raised, t, state, halo)
        out.fill(np.nan)
    return np.nan if has_raised else change


@compilable
class GridModel(ReducibleModel):
    """A problem on a grid. `combine_rhs` and `resampled` also run compiled."""

    constants: Array
    _evaluations: Array
    patches: Patches
    _halo: Fetcher
    kernel_address: int
    #: See `exceptions.py`.
    raised: Array

    def __init__(
        self,
        problem: Problem,
        cells: Sequence[int],
        comm: Comm,
        scales: Sequence[float] | None = None,
        given: Given | None = None,
    ) -> None:
        self.problem = problem
        given = given or Given()
        self.geometry = geometry = on_each(comm, lambda: Geometry(problem, cells))
        self.names = value_names(problem)
        self.fields = field_names(problem)
        self.kernels = Kernels(problem, geometry)
        self.grid = Grid(geometry, len(problem.variables), comm)
        super().__init__(self.grid.rows, problem.scheme)
        self.variable_names = problem.variables
        self.nonnegative = [problem.variables.index(name) for name in problem.nonnegative]
        #: For each variable, in its units.
        self.absolute_tolerance: Sequence[float] = by_variable(
            "absolute_tolerance", problem.absolute_tolerance, len(problem.variables)
        )
        self.time_scale = problem.end_time
        self.axes = geometry.axes
        self.conserves = not defines(problem, "rhs")
        for name, uses in (("rhs", 1), ("flux", self.axes)):
            calls = uses * slow_calls(getattr(type(problem), name)) if defines(problem, name) else 0
            self.slow_calls += calls / len(problem.variables)
        #: Whether explicit stages may be taken on `Planes`.
        self.has_planes = suits_planes(cells)
        self.event_time = comm.bcast(event_time(problem)) if self.kernels.reads_time else math.inf
        try:
            reader = CellReader(problem, self.grid, geometry, given.solid)
            extras = reader.extras(given.data)
            #: A row for each of this rank's cells. See `CellReader.extras`.
            self.extras = extras
            self._count_open_cells()
            #: Each variable in this rank's cells, if the run does not start from the problem's `initial`.
            self.start = given.start and reader.arrays(given.start, problem.variables, "The start")
            self.initial = self._initial_variables()
        except InputError:
            self.close()
            raise
        scales = problem.scales() if scales is None else scales
        if scales is None:
            scales = [size if 0 < size < math.inf else 1.0 for size in self.initial_sizes()]
        self._set_scales(comm.bcast(scales))
        self.patches, self._halo = plan_patches(self.grid, self.kernels.spec, extras)
        self.extras = self.patches.extras[: self.grid.cell_count]
        first = comm.allreduce(self.trial_cells(1))[0]
        self.operations = agreed(comm, lambda: operations(problem, first)) / len(problem.variables)
        self.raised = room_for_arguments(len(self.patches.extras) * self.rows.variables)
        self._caught: list[Exception] = []

    @property
    def volume_factors(self) -> Array:
        """Of this rank's cells. A physical value is the state's, times its variable's scale and its cell's factor."""
        return self.extras[:, -1] if self.geometry.edges else np.broadcast_to(1.0, self.grid.cell_count)

    @property
    def kinds(self) -> Array:
        """Those of this rank's cells: `CLEAR`, `NEAR_WALL` or `SOLID`."""
        spec = self.kernels.spec
        return self.extras[:, spec.data] if spec.has_solid else np.broadcast_to(CLEAR, self.grid.cell_count)

    @property
    def is_solid(self) -> Array:
        """For each of this rank's cells. A state is zero in solid ones, so they add nothing to any norm or total."""
        is_solid: Array = self.kinds == SOLID
        return is_solid

    def _count_open_cells(self) -> None:
        """Those that are not solid."""
        self._open_cells = self.geometry.cell_count - self.comm.allreduce(int(self.is_solid.sum()))
        if not self._open_cells:
            raise InputError(f"{type(self.problem).__name__}.solid is true in every cell. It marks those left out.")

    def solid_at(self, cells: Array) -> Array:
        """For a few naturally numbered cells, on every rank. Collective."""
        return self.grid.values_at(self.is_solid[:, np.newaxis], cells)[:, 0] > 0

    def cell_weights(self) -> Array:
        return 1 / self.volume_factors

    def negligible(self) -> Array:
        return np.array([self.absolute_tolerance / self.scales]) * math.sqrt(self._open_cells)

    def extras_at(self, cells: Array) -> Array:
        """Of a few naturally numbered cells, on every rank. Collective."""
        return self.grid.values_at(self.extras, cells)

    def _set_scales(self, scales: Sequence[float] | Array) -> None:
        self.scales = np.array(scales, float)
        self.constants = self.kernels.constants(self.problem, self.geometry, self.scales)

    def _set_problem(self, problem: Problem) -> None:
        self.problem = problem
        self.geometry = Geometry(problem, self.geometry.shape[::-1])
        self._set_scales(self.scales)
        vars(self).pop("initial", None)

    def _read_data(self, sources: Sequence[Any] | None = None) -> None:
        """The problem's own, or those of these `sources` with the same solid cells, into new arrays. Collective."""
        solid = None if sources is None else Fetched(lambda _: self.is_solid)
        extras = CellReader(self.problem, self.grid, self.geometry, solid).extras(sources)
        self.patches = self.patches._replace(extras=np.concatenate([extras, self._halo.fetch_cells(extras)]))
        self.extras = self.patches.extras[: self.grid.cell_count]
        self._count_open_cells()

    def with_scales(self, scales: Sequence[float] | Array) -> Self:
        """The model with other scales. It shares this one's grid, and needs no `close` of its own."""
        other = copy.copy(self)
        other._set_scales(scales)
        return other

    def rescaled(self, factors: Array) -> Self:
        return self.with_scales(self.scales * factors)

    def row_scales(self) -> Array:
        return np.outer(self.volume_factors, self.scales).ravel()

    def with_parameters_of(self, problem: Problem, own_data: bool = False) -> Self:
        """Likewise with other numbers in the problem's parameters. With its `own_data` this is collective."""
        other = copy.copy(self)
        other._set_problem(problem)
        if own_data:
            other._read_data()
        return other

    @cached_property
    def initial(self) -> list[Array]:
        """Each variable in this rank's cells, in physical units. Collective."""
        return self._initial_variables()

    def _initial_variables(self) -> list[Array]:
        problem = self.problem
        title = f"{type(problem).__name__}.initial"
        evaluate = partial(initial_values, problem)
        return list(self.start or on_boxes(evaluate, len(problem.variables), title, self.grid, self.geometry))

    def initial_sizes(self) -> Array:
        """Each variable's largest magnitude at the start. Collective."""
        is_open = ~self.is_solid
        sizes = np.array([np.abs(values).ravel().max(initial=0, where=is_open) for values in self.initial], float)
        self.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def state_of(self, variables: Iterable[Array]) -> Array:
        """From each variable in this rank's cells, in physical units."""
        state = self.vector()
        for v, values in enumerate(variables):
            state[v :: self.grid.variables] = values.ravel() / self.scales[v] / self.volume_factors
        state.reshape(-1, self.grid.variables)[self.is_solid] = 0.0
        return state

    def initial_state(self) -> Array:
        return self.state_of(self.initial)

    def integrals(self, state: Array, t: float) -> Array:
        """This rank's part of the problem's integrals. Collective."""
        out = np.zeros(self.kernels.spec.integrals)
        halo = self._halo.fetch(state) if self.comm.size > 1 else state
        with self._catching(out):
            self.kernels.integrate(state, t, halo, self.patches, self.constants, out)
        return out

    def combine_rhs(
        self,
        state: Array,
        t: float,
        out: Array,
        rate: float,
        same: float = 0.0,
        base: Array | None = None,
        of_base: float = 1.0,
    ) -> float:
        self._evaluations[0] += 1
        halo = self._halo.fetch(state) if self._halo.ranks > 1 else state
        other = state if base is None else base
        weights = (0.0 if base is None else float(of_base), float(same), float(rate))
        arguments = (state, other, out, weights, float(t), halo, self.patches, self.constants)
        change: float = _combine_rhs(self.kernel_address, arguments, self.raised)
        return change

    @contextmanager
    def _catching(self, out: Array) -> Iterator[None]:
        """For a kernel that Python calls. If the problem raises in it, `out` is NaN and the exception waits."""
        try:
            yield
        except COMPILE_ERRORS:
            raise
        except Exception as error:
            self._caught[:] = [error]
            out.fill(np.nan)

    def has_raised(self) -> bool:
        return self.rows.total(float(bool(self._caught) or holds_arguments(self.raised))) > 0

    def exception(self) -> str | None:
        found = [f"{type(error).__name__}: {error}" for error in self._caught]
        if holds_arguments(self.raised):
            found = [described_exception(self)]
        found = self.comm.allreduce(found)
        return f"{type(self.problem).__name__} raised {found[0]}" if found else None

    def forget_exception(self) -> None:
        drop_arguments(self.raised)
        self._caught.clear()

    @cached_property  # type: ignore[no-redef]
    def kernel_address(self) -> int:
        vector = np.zeros(1)
        weights = (0.0, 0.0, 0.0)
        return address_of(self.kernels.combine_rhs, vector, vector, vector, weights, 0.0, vector, self.patches, vector)

    def sample_mesh(self, chosen: Array) -> GridMesh:
        return GridMesh(self.grid, chosen, self.kernels.spec.values, self.extras)

    def sampled_rhs(self, mesh: SampleMesh) -> SampledRhs:
        assert isinstance(mesh, GridMesh)
        return SampledRhs(mesh, RowFunction(self.kernels.mesh_rhs_address, mesh.layout, self.constants, mesh.work))

    def resampled(self, old: Any, chosen: Array) -> SampledRhs:
        mesh = old.mesh
        mesh.choose(chosen)
        old.function = RowFunction(old.function.address, mesh.layout, self.constants, mesh.work)
        return old  # type: ignore[no-any-return]

    def planes(self, single: bool) -> Planes:
        return Planes(self, self.grid, self.kernels, lambda: self.constants, single)

    def fast_stages(self, single: bool = False, lasting: bool = False) -> Planes | None:
        """With derived values in double precision, planes are so large that they gain only what converting costs."""
        pays = (single or lasting or not self.problem.derived_names) and not self.kernels.spec.extras
        planes = self.planes(single) if pays and self.has_planes else None
        return planes if planes and (not single or planes.compiles()) else None

    def stated_step(self) -> float | None:
        stated = self.problem.stable_step(tuple(float(self.geometry.sizes(axis).min()) for axis in range(self.axes)))
        return agreed(self.comm, lambda: None if stated is None else float(stated))

    def timed_series(self) -> list[Series]:
        """Those that f follows, over the run's own time."""
        return over_time(self.problem, self.kernels.series if self.kernels.reads_time else ())

    def break_times(self, tick: float, end: float) -> Array:
        switches = self.switch_times(tick, end)
        if not self.kernels.series:
            return switches
        return np.union1d(switches, agreed(self.comm, lambda: break_times(self.timed_series(), tick)))

    def switch_times(self, tick: float, end: float) -> Array:
        """Those at which the code's comparisons of t change, and the ends of short pulses in single cells."""
        methods = self.kernels.timed_methods
        if self.event_time > tick or not methods:
            return np.zeros(0)
        some = self.trial_cells(_SWITCH_CELLS, with_extremes=True)
        first = self.comm.allreduce(some[:1])[0]
        shared = on_root(self.comm, lambda: switches_in(self.problem, methods, first, end))
        if not shared.depend_on_cell:
            return np.array(shared.times)

        def pulses(cells: Iterable[TrialCell]) -> set[float]:
            found = on_each(self.comm, lambda: short_pulses(self.problem, methods, cells, end, tick))
            return set(self.comm.allreduce(found, operator.or_))

        return np.union1d(shared.times, list(pulses(some) and pulses(self.trial_cells())))

    def trial_cells(self, count: int | None = None, with_extremes: bool = False) -> list[TrialCell]:
        """So many of this rank's open cells at the start: its first, and others at random. By default all. Collective.

        The extremes are its last cell, and those where a datum is least or largest. They may differ from all others.
        """
        geometry = self.geometry
        variables = self.rows.variables
        picked = own = np.flatnonzero(~self.is_solid)
        if count is not None and own.size:
            picked = np.r_[own[0], np.random.default_rng(0).choice(own, count)[1:]]
        if with_extremes and own.size:
            data = self.extras[own, : self.kernels.spec.data]
            picked = np.r_[picked, own[-1], own[data.argmin(axis=0)], own[data.argmax(axis=0)]]
        cells = self.rows.ids[picked * variables] // variables
        widths = np.transpose([geometry.sizes(axis)[geometry.index_of(cells)[:, axis]] for axis in range(self.axes)])
        values = [*(each.flat[picked] for each in self.initial), *self.extras[picked, : self.kernels.spec.data].T]
        parts = geometry.position_of(cells).tolist(), widths.tolist(), np.array(values, float).T
        return [TrialCell(tuple(x), tuple(h), tuple(q)) for x, h, q in zip(*parts, strict=True)]

    def new_dm(self) -> Any:
        return self.grid.dmda.clone()

    def stage_bands(self, of: Model | None = None) -> StageBands | None:
        return StageBands(of or self, self.grid) if self.axes == 1 else None

    def stage_matrix(self, of: Model | None = None) -> GridJacobian:
        return GridJacobian(of or self, self.grid)

    def jacobian_entries(self, state: Array, t: float) -> float:
        """Its evaluations are not counted, since a restart repeats them."""
        before = self.evaluations
        with closing(self.stage_matrix()) as jacobian:
            entries = jacobian.entries(state, t)
        self.count_evaluations(before - self.evaluations)
        return entries

    def values(self, state: Array, name: str, extras: Array | None = None) -> Array:
        """One of `names` in physical units, for this rank's cells or for others with these `extras`."""
        values = self._raw_values(state, name, extras)
        return np.maximum(values, 0.0, out=values) if name in self.problem.nonnegative else values

    def _raw_values(self, state: Array, name: str, extras: Array | None = None) -> Array:
        out = np.empty(state.size // self.grid.variables)
        extras = self.extras if extras is None else extras
        with self._catching(out):
            self.kernels.cell_values(state, extras, self.names.index(name), self.constants, out)
        return out

    def fault(self, state: Array, physical: bool = True, undershoot: float = _UNDERSHOOT) -> str | None:
        """Values must be finite, and if `physical` have the signs that the problem declares."""
        checks: list[tuple[str, str, float | None]] = [(name, "not finite", None) for name in self.variable_names]
        if physical:
            checks += [(name, "not positive", math.ulp(0.0)) for name in self.problem.positive]
            checks += [(self.names[v], "negative", -undershoot * self.scales[v]) for v in self.nonnegative]
        for name, wrong, least in checks:
            values = self._raw_values(state, name)
            is_right = np.isfinite(values) if least is None else values >= least
            bad = np.flatnonzero(~(is_right | self.is_solid))[:1]
            variables = self.grid.variables
            found = [(int(self.rows.ids[c * variables]) // variables, float(values[c])) for c in bad]
            if found := self.comm.allreduce(found):
                cell, value = min(found)
                index = tuple(map(int, self.geometry.index_of(np.array(cell))[: self.geometry.axes]))
                return f"{name} is {wrong} ({value:.3g}) in cell {index}"
        return None

    def close(self) -> None:
        self.grid.close()
