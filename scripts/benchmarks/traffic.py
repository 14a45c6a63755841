"""Count what a step sends. The counts do not depend on timing, so ranks may be oversubscribed."""

from collections import Counter
from typing import Any

import numpy as np
from mpi4py import MPI

from parallel_adeim.kernels.mpi import BYTES, COLLECTIVES, MESSAGES

from .harness import WORLD, advance, developed, warmed

_COLLECTIVES = ("Allreduce", "Allgather", "Alltoall", "Bcast", "Barrier", "allreduce", "bcast", "gather", "scatter")
counts: Counter[str] = Counter()


class CountingComm(MPI.Intracomm):
    """Counts calls, and the bytes that this rank hands to each."""


def _count(name: str) -> None:
    def method(self: Any, *arguments: Any) -> Any:
        counts["collectives" if name in _COLLECTIVES else "messages"] += 1
        counts["bytes"] += next((item.nbytes for item in arguments if isinstance(item, np.ndarray)), 0)
        return getattr(MPI.Intracomm, name)(self, *arguments)

    setattr(CountingComm, name, method)


for _name in (*_COLLECTIVES, "Send", "Isend"):
    _count(_name)


def traffic(cells: int, samples: int) -> dict[str, float]:
    """For one default ADEIM step on the busiest rank, over five cycles of the flow at t = 1e-5."""
    comm = CountingComm(WORLD)
    steps = 20
    given = {"run.grid": (cells, cells), "adeim.samples": samples, "adeim.startup_steps": 12}
    stepper = warmed(given, developed(given, 1e-5, comm), comm)
    counts.clear()
    handle = stepper.model.rows.handle
    before = handle.copy()
    advance(stepper, steps)
    for name, entry in (("collectives", COLLECTIVES), ("messages", MESSAGES), ("bytes", BYTES)):
        counts[name] += int(handle[entry] - before[entry])  # compiled code counts its own
    found = {name: WORLD.allreduce(counts[name], MPI.MAX) / steps for name in ("collectives", "messages", "bytes")}
    mesh = stepper.adeim.space.mesh
    rows = stepper.model.rows
    cells = rows.ids[mesh.owned] // rows.variables
    for name, held in (("imbalance_owned", cells), ("imbalance_dealt", mesh.route.forward(cells))):
        count = len(set(held))
        found[name] = WORLD.allreduce(count, MPI.MAX) * WORLD.size / WORLD.allreduce(count)
    return found
