"""All that reduction knows of the equations. `grid/model.py` and `library/system_model.py` implement it."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Self

import numpy as np

from ..core.arrays import Array
from ..core.errors import StepError
from ..core.settings import SolverSettings
from ..core.timing import Phases
from ..linalg.rows import Rows, aligned_zeros
from .sample_mesh import SampledRhs, SampleMesh

if TYPE_CHECKING:
    from ..integrate.stepper import Stepper


class Model(ABC):
    """dq/dt = f(q, t) for one set of parameters. A state is this rank's `rows`, scaled to a size of about 1.

    `scheme` names the implicit scheme of reduced steps. The abstract methods are collective.
    """

    #: Whether f is known to be the divergence of a flux.
    conserves = False

    def __init__(self, rows: Rows, scheme: str) -> None:
        self.rows, self.comm, self.scheme = rows, rows.comm, scheme
        self._evaluations = np.zeros(1, np.int64)  # in an array, which compiled code shares

    def __copy__(self) -> Self:
        """A copy counts its own evaluations."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _evaluations=self._evaluations.copy())
        return other

    @property
    def evaluations(self) -> int:
        """Of f on all rows, so far."""
        return int(self._evaluations[0])

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self._evaluations[0] = count

    @abstractmethod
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
        """f on all rows: out = rate·f(state, t) + same·state + of_base·base. `out` must not be `state`.

        Returns this rank's part of ‖out − state‖², which is not finite if the state is invalid.
        """

    @abstractmethod
    def sample_mesh(self, chosen: Array) -> SampleMesh:
        """The rows that f reads for these ascending local rows, and their messages."""

    @abstractmethod
    def sampled_rhs(self, mesh: SampleMesh) -> SampledRhs:
        """f on the chosen rows."""

    def resampled(self, old: SampledRhs, chosen: Array) -> SampledRhs:
        """f on other chosen rows. It may take over `old` and its mesh."""
        return self.sampled_rhs(self.sample_mesh(chosen))

    @abstractmethod
    def full_stepper(self, dt: float, solver: SolverSettings, phases: Phases) -> "Stepper":
        """What takes full steps."""

    @abstractmethod
    def stable_step(self) -> float:
        """The largest safe step of Heun's method."""

    @abstractmethod
    def outer_eigenvalues(self, state: Array, t: float) -> Array:
        """Estimates of the outermost eigenvalues of f's Jacobian."""

    @abstractmethod
    def fault(self, state: Array) -> str | None:
        """What is wrong with a state, and where first; None if nothing is."""

    def vector(self) -> Array:
        return aligned_zeros(self.rows.size)

    def rhs(self, state: Array, t: float) -> Array:
        out = self.vector()
        self.sweep(state, float(t), out, 1.0)
        return out

    def restricted_rhs(self, state: Array, t: float, chosen: Array) -> Array:
        """``rhs(state, t)[chosen]`` by way of a sample mesh, for checking that the two agree."""
        mesh = self.sample_mesh(chosen)
        return mesh.route.back(self.sampled_rhs(mesh).rates(mesh.fetch(state[np.newaxis])[0], t))

    def worst_part(self, error: Array, state: Array, least_size: float) -> slice:
        """The rows by which a step is judged: all, unless they hold several systems that each have their own size."""
        return slice(None)

    def check(self, state: Array) -> None:
        if fault := self.fault(state):
            raise StepError(fault)


def invalid_state(model: Model, *states: Array, otherwise: str = "the right-hand side is not finite") -> StepError:
    """The error that names what is wrong with the first of these states that has a fault. Collective."""
    for state in states:
        if fault := model.fault(state):
            return StepError(fault)
    return StepError(otherwise)
