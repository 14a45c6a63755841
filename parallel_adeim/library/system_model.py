"""A user's own functions behind the model protocol."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array, Comm
from ..core.errors import InputError, RunError, StepError
from ..core.hooks import call_together
from ..core.memory import MemoryBudget, memory_in_use, total_memory
from ..core.petsc import PETSc
from ..core.settings import SolverSettings
from ..integrate.implicit import ImplicitStepper
from ..integrate.stepper import Stepper
from ..kernels.pointers import PythonRowFunction
from ..linalg.rows import Rows, largest_by_variable
from ..model.base import ReducibleModel
from ..model.sample_mesh import SampledRhs, SampleMesh
from .inputs import real_array
from .pattern import Pattern, PatternMesh

#: State-sized vectors of ADEIM at its defaults, and of the error estimate.
_VECTORS = 50
Rhs = Callable[[Array, float], Any]
Restrict = Callable[[Array, Array], Rhs]
Step = Callable[[Array, float, float], Any]


@dataclass(frozen=True)
class Equations:
    """The checked arguments of a System. `scales` has one entry for each local row."""

    state: Array
    rhs: Rhs
    pattern: Pattern
    restrict: Restrict
    step: Step | None
    scheme: str
    time: float
    variables: int
    scales: Array
    absolute_tolerance: tuple[float, ...]
    shortest_event: float


def returned_rows(name: str, value: Any, size: int) -> Array:
    """What a user's function returned, which must have one value for each of `size` rows."""
    if value is None:
        raise InputError(f"{name} returned None. It must return an array.")
    if (values := real_array(f"The result of {name}", value)).shape != (size,):
        raise InputError(f"{name} returned the shape {values.shape}, where {(size,)} is needed.")
    return values


def called(name: str, function: Callable[..., Any], comm: Comm, state: Array, *times: float) -> Array:
    """The rows that a user's function returns. A failure on any rank is one on all. Collective."""
    return call_together(name, comm, lambda: returned_rows(name, function(state, *times), state.size))


class SystemModel(ReducibleModel):
    """Its time starts at 0, and its states are scaled. The user's functions see their own time and units."""

    options_prefix = "adeim_"
    axes = 2

    def __init__(self, equations: Equations, comm: Comm, time_scale: float = 1.0) -> None:
        """Collective."""
        super().__init__(Rows.consecutive(comm, equations.state.size, equations.variables), equations.scheme)
        self.equations = equations
        self.time_scale = time_scale
        self.start_time = equations.time
        self.event_time = equations.shortest_event
        self.variable_names = [f"variable {number}" for number in range(equations.variables)]
        self.scales = largest_by_variable(comm, equations.scales, equations.variables)
        #: What the function for chosen rows has raised, in a list that `rescaled` models share.
        self._failures: list[BaseException] = []
        in_use = memory_in_use(comm) + 8 * _VECTORS * self.rows.count
        self.memory = MemoryBudget(total_memory(comm) / comm.size, in_use / comm.size)

    def initial_state(self) -> Array:
        return self.equations.state / self.equations.scales

    def row_scales(self) -> Array:
        return self.equations.scales

    def rescaled(self, factors: Array) -> "SystemModel":
        other = copy.copy(self)
        other.scales = self.scales * factors
        other.equations = replace(self.equations, scales=self.equations.scales * np.resize(factors, self.rows.size))
        return other

    def negligible(self) -> Array:
        equations = self.equations
        negligible: Array = np.sqrt(self.rows.squares(1 / equations.scales)) * equations.absolute_tolerance
        return negligible

    @property
    def _couplings(self) -> Pattern:
        """Of a stage's equations."""
        return self.equations.pattern

    def _divisors(self, rows: Array) -> Array:
        """What the user's f is divided by in these local rows."""
        divisors: Array = self.equations.scales[rows]
        return divisors

    def _own_rhs(self, state: Array, t: float) -> Array:
        self.count_evaluations(1)
        equations = self.equations
        return called("rhs", equations.rhs, self.comm, state * equations.scales, equations.time + t)

    def _slopes(self, state: Array, t: float) -> Array:
        """dq/dt in the user's units."""
        return self._own_rhs(state, t)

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
        new: Array = self._slopes(state, t) / self.equations.scales
        new *= rate
        if same:
            new += same * state
        if base is not None:
            new += of_base * base
        out[:] = new
        new -= state
        return float(new @ new)

    def sample_mesh(self, chosen: Array) -> PatternMesh:
        return PatternMesh(self._couplings, chosen, self.rows.handle)

    def sampled_rhs(self, mesh: SampleMesh) -> SampledRhs:
        """An exception cannot pass through a kernel, nor leave one rank alone. So it makes every state invalid from
        then on, which fails the step on all ranks, and waits for `raise_failure`.
        """
        assert isinstance(mesh, PatternMesh)
        equations = self.equations
        rows = mesh.rows
        columns = mesh.columns
        read: Any = slice(None)
        if self._couplings is not equations.pattern:
            read = columns.searchsorted(columns := equations.pattern.read_by(mesh.owned))
        scales = mesh.fetch(equations.scales[np.newaxis])[0][read]
        function: Any = None
        divisors = self._divisors(mesh.owned)

        def work(state: Array, t: float, out: Array) -> bool:
            nonlocal function
            if self._failures:
                return False
            try:
                if function is None and not callable(function := equations.restrict(rows.copy(), columns.copy())):
                    raise InputError(f"restrict returned {type(function).__name__}. It must return f(values, t).")
                rates = function(state[read] * scales, equations.time + t)
                np.divide(returned_rows("restrict's function", rates, out.size), divisors, out=out)
            except BaseException as error:
                self._failures.append(error)
            return not self._failures

        callback = PythonRowFunction(work, mesh.size, mesh.places.size)
        return SampledRhs(mesh, callback.function, callback)

    def raise_failure(self, kind: type[Exception] = RunError) -> None:
        """If the function for chosen rows has raised on any rank, raise `kind` on all. Collective."""
        failure = self._failures.pop() if self._failures else None
        if isinstance(failure, KeyboardInterrupt) or (isinstance(failure, SystemExit) and self.comm.size == 1):
            raise failure
        found = [] if failure is None else [f"on rank {self.comm.rank}: {type(failure).__name__}: {failure}"]
        if found := self.comm.allreduce(found):
            raise kind(f"The function for chosen rows failed {found[0]}") from failure

    def fault(self, state: Array) -> str | None:
        bad = np.flatnonzero(~np.isfinite(state))[:1]
        found = self.comm.allreduce([f"row {self.rows.ids[row]} is not finite ({state[row]})" for row in bad])
        return str(found[0]) if found else None

    def jacobian_entries(self, state: Array, t: float) -> float:
        return self.rows.total(self._couplings.columns.size) / self.rows.count

    def new_dm(self) -> Any:
        comm = MPI.Intracomm(self.comm)  # petsc4py refuses subclasses
        dm = PETSc.DMShell().create(comm)
        vector = PETSc.Vec().createMPI((self.rows.size, self.rows.count), comm=comm)
        dm.setGlobalVector(vector)
        dm.setCreateMatrix(lambda _: self._couplings.symmetric_matrix(self.comm))
        vector.destroy()
        return dm


def full_stepper(model: SystemModel, dt: float, solver: SolverSettings) -> Stepper:
    """The system's own solver, or else ours."""
    step = model.equations.step
    return ImplicitStepper(model, dt, solver) if step is None else OwnStepper(model, step, dt)


class OwnStepper(Stepper):
    """Full steps by the user's own solver."""

    model: SystemModel

    def __init__(self, model: SystemModel, step: Step, dt: float) -> None:
        super().__init__(model, dt)
        self._take = step

    def start(self, state: Array, step: int = 0) -> None:
        self._state = state.copy()
        self.step = step

    def advance(self, limit: int) -> None:
        equations = self.model.equations
        with self.phases("full model"):
            state = self._state * equations.scales
            new = called("step", self._take, self.model.comm, state, equations.time + self.time, self.dt)
        new = new / equations.scales
        if fault := self.model.fault(new):
            raise StepError(f"after the system's own step, {fault}")
        self._state = new
        self.step = self.step + 1

    def state(self) -> Array:
        return self._state
