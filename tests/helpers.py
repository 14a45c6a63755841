"""Shared by all test folders. Importing this does not start MPI."""

import itertools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from parallel_adeim import open_result

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    "burgers": "parallel_adeim.examples.burgers:Burgers",
    "front": "parallel_adeim.examples.reaction_front:ReactionFront",
    "transport": "parallel_adeim.examples.transport_3d:Transport3D",
}
ADEIM = {"run.method": "adeim"}
SMALL = {"run.grid": "26x19", "adeim.startup_steps": 12, "adeim.samples": 60, "output.save_every": 8}


def thorough(*values):
    """A variant of a costly test that only ``scripts/test --slow`` runs."""
    return pytest.param(*values, marks=pytest.mark.thorough)


def as_flags(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def distance(a, b):
    return np.linalg.norm(np.subtract(a, b)) / np.linalg.norm(b)


def signal_error(ours, exact):
    """The error measure, for trajectories shaped (frames, cells, variables) that begin with the initial state."""
    ours, exact = np.asarray(ours), np.asarray(exact)
    differences, signals = (np.linalg.norm(each, axis=1).max(axis=0) for each in (ours - exact, exact - exact[0]))
    return max(differences[differences > 0] / signals[differences > 0], default=0.0)


def trajectory(result):
    """Its variables, shaped (frames, cells, variables)."""
    return np.stack([result.field(name).reshape(len(result.time), -1) for name in result.variables], axis=-1)


def assert_same_result(ours, theirs, tolerance=0.0):
    """The same frames and probes at the same times; bit for bit unless a tolerance is given."""
    ours, theirs = (open_result(getattr(result, "folder", result)) for result in (ours, theirs))
    np.testing.assert_array_equal(ours.time, theirs.time)
    np.testing.assert_array_equal(ours.probe_time, theirs.probe_time)
    for name in theirs.fields:
        size = np.abs(theirs.field(name)).max()
        np.testing.assert_allclose(ours.field(name), theirs.field(name), rtol=0, atol=tolerance * size)
        np.testing.assert_allclose(ours.probe(name), theirs.probe(name), rtol=0, atol=tolerance * size)
    if not tolerance:
        for read in ("indicator", "tracked_error"):
            np.testing.assert_equal(getattr(ours, read)(), getattr(theirs, read)())
        np.testing.assert_equal(ours.samples(-1), theirs.samples(-1))


def assert_same_ensemble(ours, theirs, tolerance):
    """The same statistics, probes and last members."""
    np.testing.assert_array_equal(ours.time, theirs.time)
    for name in theirs.fields:
        size = tolerance * np.abs(theirs.mean(name)).max()
        for read in ("mean", "std", "probe"):
            np.testing.assert_allclose(getattr(ours, read)(name), getattr(theirs, read)(name), rtol=0, atol=size)
        np.testing.assert_allclose(ours.member(-1).field(name), theirs.member(-1).field(name), rtol=0, atol=size)


def stop_after(calls):
    """Within this context, a job is told to stop after so many pieces of its work."""
    from parallel_adeim.simulation.stopping import Decisions, StopCheck

    count = itertools.count(1)
    return mock.patch.object(
        StopCheck, "poll", lambda _: Decisions("a test" if next(count) >= calls else None, flush=True)
    )


def hurry(patch):
    """Let an ensemble's clock run fast, so that each record of a full run is a piece of its work."""
    patch.setattr("parallel_adeim.ensemble.full_runs.monotonic", itertools.count(step=100).__next__)


class Job:
    """A command in a session of its own, which ends with the `with` block at the latest."""

    def __init__(self, *arguments, ranks=0, module="parallel_adeim.run", env=None, cwd=None, prefix=None):
        launcher = ["mpiexec", "-n", ranks] if ranks else []
        command = [*launcher, sys.executable, "-m", module] if prefix is None else prefix
        self.process = subprocess.Popen(
            [str(word) for word in (*command, *arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | (env or {}),
            cwd=cwd,
            start_new_session=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.process.stdout.close()

    def members(self):
        """The processes of the session, the launcher first."""
        found = []
        for entry in filter(str.isdigit, os.listdir("/proc")):
            try:
                if os.getsid(int(entry)) == self.process.pid:
                    found.append(int(entry))
            except ProcessLookupError:
                continue
        return sorted(found, key=lambda pid: (pid != self.process.pid, pid))

    def kill(self):
        for pid in self.members():
            try:
                os.kill(pid, signal.SIGKILL)
            except ProcessLookupError:
                continue
        self.process.wait()

    def finish(self, timeout=240):
        self.output = self.process.communicate(timeout=timeout)[0]
        self.status = self.process.returncode
        return self


def run(*arguments, status=0, timeout=240, **options):
    """Run to the end, check the exit status, and return the output."""
    with Job(*arguments, **options) as job:
        job.finish(timeout)
    assert job.status == status, job.output
    return job.output


def command(*arguments, **options):
    return run(*arguments, module="parallel_adeim", **options)


def wait_until(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
