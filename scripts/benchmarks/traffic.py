"""Count what the ranks send and load. The counts do not depend on timing, so ranks may be oversubscribed."""

import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parallel_adeim.api import simulate
from parallel_adeim.core.arrays import Array
from parallel_adeim.grid.model import GridModel
from parallel_adeim.kernels.mpi import BYTES, COLLECTIVE_BYTES, COLLECTIVES, MESSAGES
from parallel_adeim.problems.mixing_layer import MixingLayer

from .harness import WORLD, advance, developed, interleaved, stepping, warmed

_COLLECTIVES = (
    *("Allreduce", "Allgather", "Alltoall", "Bcast", "Barrier"),
    *("allreduce", "allgather", "bcast", "gather", "scatter", "scan"),
)
_IN_KERNELS = {"collectives": COLLECTIVES, "hop_bytes": COLLECTIVE_BYTES, "messages": MESSAGES, "bytes": BYTES}
#: The flow is taken at this time, when the first waves have left the inlet,
_TIME = 1e-5
#: and counted over five cycles.
_STEPS = 20
#: The phases of a step that pass over the whole grid.
_PASSES = ("rewrite", "full predictor", "residual norms", "points")
counts: Counter[str] = Counter()


class CountingComm(MPI.Intracomm):
    """Counts calls, and the bytes of the arrays that this rank hands to each."""


def _count(name: str) -> None:
    def method(self: Any, *arguments: Any) -> Any:
        calls, size = ("collectives", "hop_bytes") if name in _COLLECTIVES else ("messages", "bytes")
        counts[calls] += 1
        counts[size] += next((item.nbytes for item in arguments if isinstance(item, np.ndarray)), 0)
        return getattr(MPI.Intracomm, name)(self, *arguments)

    setattr(CountingComm, name, method)


for _name in (*_COLLECTIVES, "Send", "Isend", "send"):
    _count(_name)


def _settings(side: int) -> dict[str, Any]:
    return {"run.grid": (side, side), "adeim.startup_steps": 12}


def store_flow(side: int, path: str) -> None:
    """On one rank, since many that share two cores would take long over it."""
    np.save(path, developed(_settings(side), _TIME))


def _own_rows(side: int, path: str) -> Array:
    model = GridModel(MixingLayer(), (side, side), WORLD)
    return np.array(np.load(path, mmap_mode="r")[model.rows.ids])


def _most(own: float) -> float:
    return float(WORLD.allreduce(own, MPI.MAX))


def _counted_steps(stepper: Any) -> dict[str, float]:
    """For one step, on the rank with the most of each."""
    counts.clear()
    handle = stepper.model.rows.handle
    before = handle.copy()
    evaluations = stepper.model.evaluations
    advance(stepper, _STEPS)
    found = {name: _most(counts[name] + handle[at] - before[at]) / _STEPS for name, at in _IN_KERNELS.items()}
    return found | {"evaluations": (stepper.model.evaluations - evaluations) / _STEPS}


def _start_up(folder: str) -> dict[str, float]:
    """Up to a run's first step and its checkpoint, for a problem whose own kernels are not in the cache."""
    files: Counter[str] = Counter()

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event in ("open", "os.rename") and isinstance(arguments[0], str | Path):
            files["compiled"] += event == "os.rename" and str(arguments[1]).endswith(".nbc")
            files["loaded"] += event == "open" and str(arguments[0]).endswith(".nbc")

    source = Path(folder, "fresh.py")
    if WORLD.rank == 0:
        source.write_text(
            "from parallel_adeim.examples.burgers import Burgers\n"
            f"class Fresh(Burgers):\n    def rhs(self, q, x, h, t):\n        return {np.random.random()!r}\n"
        )
    WORLD.Barrier()
    sys.addaudithook(note)
    counts.clear()
    settings = {"run.grid": 640, "run.steps": 1, "run.method": "full", "output.estimate_error": False}
    simulate(f"{source}:Fresh", settings, comm=CountingComm(WORLD), output=Path(folder, "run"), overwrite=True)
    found = {name: _most(counts[name]) for name in ("collectives", "messages")}
    return found | {"compiled": WORLD.allreduce(files["compiled"]), "loaded": _most(files["loaded"])}


def traffic(side: int, flow: str) -> dict[str, dict[str, float]]:
    """Of a start-up, a full step and a default ADEIM step. `sampled` is the busiest rank's share of the samples."""
    comm = CountingComm(WORLD)
    state = _own_rows(side, flow)
    full = _counted_steps(warmed(_settings(side) | {"run.method": "full"}, state, comm))
    stepper = warmed(_settings(side), state, comm)
    adeim = _counted_steps(stepper)
    mesh = stepper.adeim.space.mesh
    rows = stepper.model.rows
    cells = rows.ids[mesh.owned] // rows.variables
    for name, held in (("owned", cells), ("sampled", mesh.route.forward(cells))):
        count = len(set(held))
        adeim[name] = _most(count) / WORLD.allreduce(count)
    return {"adeim": adeim, "full": full, "start": _start_up(str(Path(flow).parent))}


def step_times(side: int, flow: str, rounds: int) -> dict[str, float]:
    """On one rank: seconds for a cell in a full step and in ADEIM's passes, for a sample, and for all else."""
    state = _own_rows(side, flow)
    few, many = (round(share * 4 * side**2) for share in (0.001, 0.004))
    steppers = {str(count): warmed(_settings(side) | {"adeim.samples": count}, state) for count in (few, many)}
    steppers["full"] = warmed(_settings(side) | {"run.method": "full"}, state)
    seconds = interleaved({name: stepping(stepper, 4) for name, stepper in steppers.items()}, rounds)
    passes = {}
    for count in (few, many):
        phases = steppers[str(count)].phases.seconds
        passes[count] = seconds[str(count)] * sum(phases[name] for name in _PASSES) / _own_seconds(phases)
    rest = {count: seconds[str(count)] - passes[count] for count in passes}
    sample = (rest[many] - rest[few]) / (many - few)
    fixed = max(rest[few] - few * sample, 0.0)
    return {"full": seconds["full"] / side**2, "passes": passes[few] / side**2, "sample": sample, "fixed": fixed}


def _own_seconds(phases: dict[str, float]) -> float:
    """Its "other" holds the time in which the other steppers ran."""
    return sum(seconds for name, seconds in phases.items() if name != "other")
