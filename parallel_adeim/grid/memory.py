"""How much memory a job may use."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from ..core.arrays import Comm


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
