"""The time of a checkpoint, beside a plain write of as many bytes."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from mpi4py import MPI

from parallel_adeim.core.settings import Settings
from parallel_adeim.io.checkpoint import NEWEST, read_checkpoint, write_checkpoint

from .harness import WORLD, advance, interleaved, warmed


def _bytes_through() -> int:
    """That this process has written and read, as the kernel counts them."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counts["wchar"]) + int(counts["rchar"])


def _plain_write(path: Path, size: int) -> None:
    block = np.random.default_rng(0).bytes(1 << 22)
    with open(path, "wb", buffering=0) as file:
        for _ in range(size // len(block)):
            file.write(block)
        file.write(block[: size % len(block)])
        os.fsync(file.fileno())


def checkpoint(side: int, rounds: int) -> dict[str, float]:
    """ADEIM's, in the middle of a cycle. `share` is the most bytes that a rank writes and reads, over the mean."""
    stepper = warmed({"run.grid": (side, side), "adeim.startup_steps": 7})
    advance(stepper, 2)
    saved = stepper.checkpoint().inside("stepper")
    model = stepper.model
    with ExitStack() as stack:
        folder = Path(WORLD.bcast(WORLD.rank or stack.enter_context(tempfile.TemporaryDirectory())))

        def write() -> None:
            write_checkpoint(folder, model.grid, model.scales, Settings(), saved)

        def read() -> None:
            read_checkpoint(folder, model.grid, lambda *_: None)

        before = _bytes_through()
        write()
        read()
        own = _bytes_through() - before
        size = (folder / NEWEST).stat().st_size

        def write_plainly() -> None:
            if WORLD.rank == 0:
                _plain_write(folder / "plain", size)

        tasks = {"write": write, "plain": write_plainly, "read": read}
        seconds = interleaved({name: (task, 1) for name, task in tasks.items()}, rounds)
    return seconds | {"bytes": size, "share": WORLD.allreduce(own, MPI.MAX) * WORLD.size / WORLD.allreduce(own)}
