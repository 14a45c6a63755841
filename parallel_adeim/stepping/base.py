"""What the driver asks of every method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..grid.model import Model
from ..timing import Phases

#: The implicit schemes' constants. A TR-BDF2 stage solves x = b + STAGE·dt·f(x); the second stage has
#: b = (1 + CARRY)·x₁ − CARRY·q.
GAMMA = 2 - 2**0.5
STAGE = GAMMA / 2
CARRY = (1 - GAMMA) ** 2 / (GAMMA * (2 - GAMMA))


@dataclass
class Memory:
    """All that a stepper needs to go on: `tall` vectors split like the state, and `small` values on all ranks."""

    tall: Mapping[str, Array] = field(default_factory=dict)
    small: dict[str, Any] = field(default_factory=dict)

    def with_(self, tall: Mapping[str, Array] | None = None, **small: Any) -> "Memory":
        return Memory({**self.tall, **(tall or {})}, self.small | small)

    def inside(self, name: str) -> "Memory":
        """This memory under a name, so that it can join others by ``|``."""
        return Memory({f"{name}/{key}": vector for key, vector in self.tall.items()}, {name: self.small})

    def part(self, name: str) -> "Memory":
        """The inverse of `inside`."""
        prefix = f"{name}/"
        tall = {key.removeprefix(prefix): vector for key, vector in self.tall.items() if key.startswith(prefix)}
        return Memory(tall, self.small[name])

    def __or__(self, other: "Memory") -> "Memory":
        return self.with_(other.tall, **other.small)

    def columns(self, name: str) -> list[Array]:
        """The vectors stored by `numbered`."""
        count = sum(key.rpartition("_")[0] == name for key in self.tall)
        return [self.tall[f"{name}_{i}"] for i in range(count)]


def numbered(name: str, vectors: Any) -> dict[str, Array]:
    return {f"{name}_{i}": vector for i, vector in enumerate(vectors)}


class Stepper(ABC):
    """Advances a model on a clock that ticks every `dt`. All methods but `rows_of_state` are collective."""

    #: Steps that `seconds_per_step` leaves out as start-up.
    startup_steps = 0

    def __init__(self, model: Model, dt: float, phases: Phases | None = None) -> None:
        self.model, self.dt = model, dt
        self.phases = phases or Phases()
        self.step = 0
        #: Full-model steps that a reduced method took after its start-up.
        self.fallback_steps = 0
        #: The latest error indicator of a reduced method.
        self.indicator = np.nan

    @property
    def time(self) -> float:
        return self.step * self.dt

    @abstractmethod
    def start(self, state: Array, step: int = 0) -> None:
        """Begin from a copy of `state`."""

    @abstractmethod
    def advance(self, limit: int) -> None:
        """Move on by one step or more, but not past step `limit`. Raises StepError on failure."""

    @abstractmethod
    def state(self) -> Array:
        """The current state, valid until the next call. Asking for it does not change the run."""

    def checked_state(self) -> Array:
        """The current state, fit to be saved. Raises StepError if it is not finite or not physical."""
        state = self.state()
        self.model.check(state)
        return state

    def rows_of_state(self, rows: Array) -> Array:
        """A few local rows of the current state, cheaply."""
        return self.state()[rows]

    def sample_rows(self) -> Array | None:
        """The local rows that a reduced method samples now."""
        return None

    def pace(self) -> tuple[float, int]:
        """The length and the order of the present steps."""
        return self.dt, 2

    def outcome(self) -> str:
        """The run so far, in a few words for the closing line."""
        return f"{self.step} steps" + f", with {self.fallback_steps} fallback steps," * (self.fallback_steps > 0)

    def report(self) -> dict[str, Any]:
        """Entries for summary.json; those under "warnings" are also printed."""
        return {}

    def remember(self) -> Memory:
        return Memory({"state": self.state()}, {"step": self.step})

    def recall(self, memory: Memory) -> None:
        """Go on exactly where `remember` was called, on any number of ranks."""
        self.start(memory.tall["state"], int(memory.small["step"]))

    def close(self) -> None:  # noqa: B027
        """Free PETSc objects."""
