"""All that methods know of the equations. `grid/model.py` and `library/system_model.py` implement it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import StepError
from ..core.memory import MemoryBudget
from ..linalg.rows import Rows, aligned_zeros
from .sample_mesh import SampledRhs, SampleMesh
from .stages import Stages

_DESCRIPTION = (
    *("variable_names", "scales", "axes", "time_scale", "event_time", "conserves"),
    *("slow_calls", "operations", "options_prefix", "nonnegative", "has_mass", "memory"),
)


class Bands(ABC):
    """The Jacobian of a model whose cells lie on a line, in the order of the ranks."""

    #: How many cells f reads on each side, and whether the first cell follows the last.
    width: int
    is_ring: bool

    @abstractmethod
    def fill(self, bands: Array, state: Array, weight: float, t: float) -> None:
        """Set the `bands` of a `BandedMatrix` to I − weight·∂f/∂q. Collective."""

    @abstractmethod
    def fill_middle(self, bands: Array, state: Array, weight: float, t: float) -> None:
        """Set the middle band alone, so that the sum of all is right. That takes one colour. Collective."""


class StageMatrix(ABC):
    """A stage's Jacobian as a PETSc matrix. The methods are collective."""

    matrix: Any

    @abstractmethod
    def renew(self, state: Array, weight: float, t: float) -> None:
        """Make `matrix` I − weight·∂f/∂q. It may become another object."""

    @abstractmethod
    def close(self) -> None: ...


class Model(ABC):
    """dq/dt = f(q, t) for one set of parameters. A state is this rank's `rows`, scaled to a size of about 1.

    `scheme` names the implicit scheme of fixed steps. The abstract methods are collective.
    """

    #: The names of a cell's variables, and what each is divided by in a state.
    variable_names: Sequence[str]
    scales: Array
    #: The axes of space. Linear solves are far cheaper with one.
    axes: int
    #: About the length of a run.
    time_scale: float
    #: The shortest time in which f may change by itself: 0 if that is not known, and infinite if it never does.
    event_time = 0.0
    #: Whether f is known to be the divergence of a flux.
    conserves = False
    #: The calls of transcendental functions in a row of f.
    slow_calls = 0.0
    #: The instructions that a row of f takes in plain Python; 0 if that is not known.
    operations = 0.0
    #: What a row costs, over one of the `full` model.
    row_price = 1.0
    #: The longest step for which its present rows will do.
    longest_step = math.inf
    #: The prefix of the PETSc options that reach our solvers.
    options_prefix = ""
    #: The numbers of the variables that may be zero but not negative.
    nonnegative: Sequence[int] = ()
    #: Whether f is M⁻¹ times the equations' own right-hand side, and so takes a solve. See `apply_mass`.
    has_mass = False
    #: A state holds so many independent systems, one after the other. With several it has one rank.
    systems = 1
    #: The user's time at the model's t = 0.
    start_time = 0.0
    #: The state at t = 0, from which signals are measured. An `ErrorMeasure` sets it, or whoever restores a run.
    origin: Array

    def __init__(self, rows: Rows, scheme: str) -> None:
        self.rows = rows
        self.comm = rows.comm
        self.scheme = scheme
        #: What solvers ask before they allocate a matrix. It has no limit, unless the model's owner sets one.
        self.memory = MemoryBudget()
        self._evaluations = np.zeros(1, np.int64)  # in an array, which compiled code shares

    def describe_as(self, other: "Model") -> None:
        """For a model that is built on another: take over what is known of its equations, and its memory."""
        for name in _DESCRIPTION:
            setattr(self, name, getattr(other, name))

    @property
    def full(self) -> "Model":
        """The model on whose rows results are given. It is another one only where this chooses its own rows."""
        return self

    def lifted(self, state: Array, rows: Array | None = None) -> Array:
        """A state on the rows of the `full` model, or on a few local ones of those. Collective."""
        return state if rows is None else state[rows]

    def levels(self) -> Array | None:
        """For each finest tile, the level of the leaf that holds it; None on the rows of the `full` model."""
        return None

    @property
    def evaluations(self) -> int:
        """Of f on all rows, by all callers so far. A caller finds its own as a difference."""
        return int(self._evaluations[0])

    def count_evaluations(self, count: int) -> None:
        self._evaluations[0] += count

    @abstractmethod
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
        """f on all rows: out = rate·f(state, t) + same·state + of_base·base. `out` must not be `state`.

        Returns this rank's part of ‖out − state‖², which is not finite if the state is invalid.
        """

    def stage_residual(self, x: Array, t: float, out: Array, weight: float, base: Array, share: float) -> float:
        """out = share·M (x − base − weight·f(x, t)), with the M of `apply_mass`. Not finite if x is invalid."""
        return self.combine_rhs(x, t, out, -share * weight, share, base, -share)

    def apply_mass(self, vector: Array) -> None:  # noqa: B027
        """Multiply in place by M, where the equations are sparse only as M dq/dt = M f. Collective."""

    @abstractmethod
    def fault(self, state: Array) -> str | None:
        """What is wrong with a state, and where first; None if nothing is."""

    @abstractmethod
    def new_dm(self) -> Any:
        """A PETSc DM that makes vectors of these rows, and matrices with f's couplings. The caller destroys it."""

    def has_raised(self) -> bool:
        """Whether the equations have raised an exception since `forget_exception`. Collective.

        Ranks cannot leave an evaluation alone, so the state then counts as invalid, and the exception waits.
        """
        return False

    def exception(self) -> str | None:
        """That exception in words, if there is one. Collective."""
        return None

    def forget_exception(self) -> None:  # noqa: B027
        """Call before a step, since one at a state that was only tried is no fault."""

    def break_times(self, tick: float, end: float) -> Array:
        """Ascending times at which steps should end, since f may switch there or change within a `tick`. Collective."""
        return np.zeros(0)

    def stage_bands(self, of: "Model | None" = None) -> Bands | None:
        """Of this model's f, or of that `of` another with the same couplings."""
        return None

    def stage_matrix(self, of: "Model | None" = None) -> StageMatrix | None:
        """Likewise; None if PETSc is to colour the DM's matrix."""
        return None

    def jacobian_entries(self, state: Array, t: float) -> float:
        """About how many a row of that matrix has. Collective."""
        return float(self.rows.variables * 3**self.axes)

    def plain_stages(self) -> Stages:
        """Explicit stages on the states themselves."""
        return Stages(self.combine_rhs, self.rows.size)

    def fast_stages(self, single: bool = False, lasting: bool = False) -> Stages | None:
        """A faster place for explicit stages than the states, if there is one. Collective.

        It is `lasting` if a state stays there from step to step.
        """
        return None

    def stated_step(self) -> float | None:
        """An explicit step that is known to be stable for the whole run."""
        return None

    def cell_weights(self) -> Array:
        """Those of one system's cells in a variable's total."""
        return np.ones(self.rows.size // (self.systems * self.rows.variables))

    def negligible(self) -> Array:
        """By system and variable, the norm of a difference that the user does not care about. Collective."""
        return np.zeros((self.systems, self.rows.variables))

    def saved_origin(self) -> dict[str, Array]:
        """For a checkpoint; empty if the run measures no error."""
        return {"origin": self.origin} if hasattr(self, "origin") else {}

    def vector(self) -> Array:
        return aligned_zeros(self.rows.size)

    def rhs(self, state: Array, t: float) -> Array:
        out = self.vector()
        self.combine_rhs(state, float(t), out, 1.0)
        return out

    def check(self, state: Array) -> None:
        if fault := self.fault(state):
            raise StepError(fault)


class ReducibleModel(Model):
    """A model whose f can also be evaluated on a few chosen rows."""

    @abstractmethod
    def initial_state(self) -> Array: ...

    @abstractmethod
    def row_scales(self) -> Array:
        """What each of this rank's rows of a state is multiplied by to give its physical value."""

    @abstractmethod
    def rescaled(self, factors: Array) -> "ReducibleModel":
        """The model whose scales are these factors times larger. It shares all else, and needs no `close`."""

    @abstractmethod
    def sample_mesh(self, chosen: Array) -> SampleMesh:
        """The rows that f reads for these ascending local rows, and their messages."""

    @abstractmethod
    def sampled_rhs(self, mesh: SampleMesh) -> SampledRhs:
        """f on the chosen rows; with a mass matrix, M f."""

    def sampled_mass(self, mesh: SampleMesh) -> Any:
        """If it `has_mass`: the sampled rows of M, as a SciPy matrix with a column for each mesh row."""
        raise NotImplementedError

    def resampled(self, old: SampledRhs, chosen: Array) -> SampledRhs:
        """f on other chosen rows. It may take over `old` and its mesh."""
        return self.sampled_rhs(self.sample_mesh(chosen))

    def restricted_rhs(self, state: Array, t: float, chosen: Array) -> Array:
        """``rhs(state, t)[chosen]`` by way of a sample mesh, for checking that the two agree."""
        mesh = self.sample_mesh(chosen)
        return mesh.route.back(self.sampled_rhs(mesh).rates(mesh.fetch(state[np.newaxis])[0], t))


def evaluate_ahead(model: Model, state: Array, t: float, times: Sequence[float]) -> None:
    """Evaluate f on all rows at the end of Euler steps to these times, so as to meet an exception of sampled rows."""
    rate = model.rhs(state, t)
    for later in times:
        if not model.has_raised():
            model.rhs(state + (later - t) * rate, later)


def invalid_state(model: Model, *states: Array, otherwise: str = "the right-hand side is not finite") -> StepError:
    """The error that names what is wrong with the first of these states that has a fault. Collective."""
    for state in states:
        if fault := model.fault(state):
            return StepError(fault)
    return StepError(otherwise)
