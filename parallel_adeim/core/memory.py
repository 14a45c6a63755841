"""How much memory a job may use, and how much of it has been promised."""

import math
import os
import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from .arrays import Comm
from .errors import InputError
from .text import size_text


def node_memory(root: Path = Path("/")) -> float:
    """Bytes that this node allows, or this job's control group of version 1 or 2, or any group above it."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    lines = []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (inner := Path(group.lstrip("/")), *inner.parents):
            with suppress(OSError, ValueError):
                limits.append(int((root / "sys/fs/cgroup" / controllers / folder / name).read_text()))
    return min(limits)


def total_memory(comm: Comm) -> float:
    """The memory that all ranks together may use if each takes an equal share. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = node_memory() / node.size
    node.Free()
    return float(comm.allreduce(share, MPI.MIN) * comm.size)


def memory_in_use(comm: Comm) -> float:
    """By all ranks, without the libraries' code, which they share; 0 where the system does not tell. Collective."""
    own = 0
    with suppress(OSError, IndexError):
        own = 1024 * int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])
    return float(comm.allreduce(own))


def peak_memory(comm: Comm) -> float:
    """The sum of the ranks' largest resident sizes since they started. Collective."""
    unit = 1 if sys.platform == "darwin" else 1024
    return float(comm.allreduce(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))


class MemoryBudget:
    """Bytes on one rank: those `available`, those that are `held`, and those kept free for `passing` needs.

    A run's own vectors are counted from the start. What it can do without asks when its time comes. Sizes that the
    methods take are over all ranks of their communicator.
    """

    def __init__(self, available: float = math.inf, held: float = 0.0, passing: float = 0.0) -> None:
        self.available = available
        self.held = held
        self.passing = passing
        #: The most that has been counted at one time.
        self.most_counted = held + passing
        #: Tells the user what is done for want of memory.
        self.tell: Callable[[str], None] = lambda _: None
        self._told: set[str] = set()

    def require(self, size: float, comm: Comm, other: str = "") -> None:
        """Raise InputError unless so many bytes fit for a moment. `other` is a further remedy. Collective."""
        if not self.fits(size, comm):
            raise InputError(
                f"This run needs about {size_text(comm.size * self.held + size)} of memory and its nodes have "
                f"{size_text(comm.size * self.available)}. Use more nodes{other} or a coarser grid."
            )

    def fits(self, size: float, comm: Comm) -> bool:
        """Whether so many bytes fit for a moment, which then count. Collective."""
        needed = self.held + size / comm.size
        if self.available < math.inf and comm.allreduce(needed > self.available):
            return False
        self.most_counted = max(self.most_counted, needed)
        return True

    def tell_once(self, what: str, message: str) -> None:
        if what not in self._told:
            self._told.add(what)
            self.tell(f"{what} {message}")


class Reservation:
    """What one solver holds of a budget."""

    def __init__(self, budget: MemoryBudget, comm: Comm) -> None:
        self._budget = budget
        self._comm = comm
        self._held = 0.0

    def add(self, size: float, what: str, instead: str) -> bool:
        """Whether so many more bytes fit, over all ranks. If not, the user hears what is done `instead`. Collective."""
        budget = self._budget
        ranks = self._comm.size
        if size == math.inf:
            budget.tell_once(what, f"would need more entries on a rank than this PETSc can number. {instead}")
            return False
        if not budget.fits(size + ranks * budget.passing, self._comm):
            left = size_text(ranks * (budget.available - budget.held - budget.passing))
            budget.tell_once(what, f"would need about {size_text(size)} of memory, with {left} left. {instead}")
            return False
        self._held += size / ranks
        budget.held += size / ranks
        return True

    def release(self) -> None:
        self._budget.held -= self._held
        self._held = 0.0
