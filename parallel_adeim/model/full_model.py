"""What our own full-model solvers ask beyond `Model`: SNES, error control and the error estimate."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from ..core.arrays import Array
from .base import Model
from .stages import Stages


class Bands(ABC):
    """The Jacobian of a model whose cells lie on a line, in the order of the ranks."""

    #: How many cells f reads on each side, and whether the first cell follows the last.
    width: int
    is_ring: bool

    @abstractmethod
    def fill(self, bands: Array, state: Array, weight: float, t: float) -> None:
        """Set the `bands` of a `BandedMatrix` to I − weight·∂f/∂q. Collective."""


class FullModel(Model):
    #: The names of a cell's variables, and what each is divided by in a state.
    variable_names: Sequence[str]
    scales: Array
    #: The shortest time in which f may change by itself: 0 if that is not known, and infinite if it never does.
    event_time = 0.0
    #: The axes of space. Linear solves are far cheaper with one.
    axes: int
    #: How many times dearer f is than plain arithmetic on as many rows.
    dearness = 1.0
    #: About the length of a run.
    time_scale: float
    #: The prefix of the PETSc options that reach our solvers.
    options_prefix = ""

    @abstractmethod
    def new_dm(self) -> Any:
        """A PETSc DM that makes vectors of these rows, and matrices with f's couplings. The caller destroys it."""

    def stage_bands(self) -> Bands | None:
        return None

    def own_jacobian(self) -> Callable[[Any, Array, float, float], None] | None:
        """Where PETSc is not to do so: what sets (matrix, state, weight, t) to I − weight·∂f/∂q."""
        return None

    def fast_stages(self, single: bool = False, lasting: bool = False) -> Stages | None:
        """A faster place for explicit stages than the states, if there is one. Collective.

        It is `lasting` if a state stays there from step to step.
        """
        return None

    def stated_step(self) -> float | None:
        """An explicit step that is known to be stable for the whole run."""
        return None
