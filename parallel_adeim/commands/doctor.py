"""Report the software stack, and test a launch on two ranks."""

import argparse
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from ..core.console import say
from ..core.errors import FAILED, FINISHED
from ..core.stack import import_trouble

# Run in a child: a process that has started MPI cannot launch mpiexec.
_REPORT = """
import h5py, numpy
from mpi4py import MPI
from parallel_adeim.core.stack import srun_advice
from parallel_adeim.kernels.cache import cache_folder
from parallel_adeim.simulation.job import PETSc, library_versions
for name, version in library_versions().items():
    print(f"{name:<16}{version}")
print(f"{'parallel HDF5':<16}{'yes' if h5py.get_config().mpi else 'no'} (not needed)")
print(f"{'PETSc types':<16}{numpy.dtype(PETSc.ScalarType)}, {numpy.dtype(PETSc.IntType)}")
print(f"{'under SLURM':<16}{srun_advice(MPI.Get_library_version())}")
print(f"{'kernel cache':<16}{cache_folder() or 'none is writable: every run compiles; set NUMBA_CACHE_DIR'}")
"""
#: Seconds for a trial, which may have to compile the kernels.
_TIME_OUT = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--launcher",
        default="mpiexec -n 2",
        metavar="COMMAND",
        help='what starts the ranks, such as "srun -n 2 --mpi=pmix"',
    )


def _succeeds(command: list[str], title: str) -> bool:
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as child:
        try:
            output = child.communicate(timeout=_TIME_OUT)[0]
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, signal.SIGTERM)
            output = child.communicate()[0] + f"No answer in {_TIME_OUT} s.\n"
    say(output, end="")
    if child.returncode:
        say(f"FAILED: {title}. {import_trouble(output) or ''}".rstrip())
    return child.returncode == 0


def main(arguments: argparse.Namespace) -> int:
    launcher = shlex.split(arguments.launcher)
    if not _succeeds([sys.executable, "-c", _REPORT], "the libraries do not load"):
        return FAILED
    if not launcher or not (path := shutil.which(launcher[0])):
        say(f"FAILED: the launcher {arguments.launcher!r} is not on PATH.")
        return FAILED
    say(f"{'launcher':<16}{path}\nTest run (the first one compiles the kernels):")
    # In the working directory, since other nodes may not see this one's temporary folder.
    with tempfile.TemporaryDirectory(prefix="doctor-", dir="." if os.access(".", os.W_OK) else None) as folder:
        run = ["-m", "parallel_adeim.run", "--grid", "40x30", "--steps", "120", "--output", folder]
        if not _succeeds([*launcher, sys.executable, *run], f"the test run under {arguments.launcher}"):
            return FAILED
        say(f"OK: {json.loads((Path(folder) / 'summary.json').read_text())['ranks']} rank(s) ran together.")
    return FINISHED
