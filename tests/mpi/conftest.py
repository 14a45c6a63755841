"""These tests run under ``mpiexec -n 4 python -m pytest --with-mpi``. No failure may leave a rank waiting."""

import faulthandler
import os
import sys
import time
from pathlib import Path

import pytest
from mpi4py import MPI

WORLD, TIMEOUT = MPI.COMM_WORLD, 180
passed, stderr = [], []


def pytest_configure(config):
    if WORLD.size != 4:
        raise pytest.UsageError("the MPI tests need mpiexec -n 4")
    stderr.append(os.fdopen(os.dup(2), "w"))  # only now is it the real one, and not pytest's capture


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """By default a test gets three ranks, which split unevenly, beside one. Cheap ones also get two or four."""
    for item in items:
        ranks = getattr(item, "callspec", None) and item.callspec.params.get("comm")
        is_algebra = item.path.stem in ("test_algebra", "test_bands", "test_linalg")
        is_square = ranks == 4 and item.path.stem in ("test_any_ranks", "test_files", "test_models", "test_planes")
        if ranks == 1 or (ranks in (2, 4) and not (is_algebra or is_square)):
            item.add_marker(pytest.mark.thorough)


@pytest.hookimpl(trylast=True)
def pytest_sessionstart(session):
    if WORLD.rank:  # one report is enough; a failure is printed by the rank that has it
        session.config.get_terminal_writer()._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_runtest_logstart(nodeid):
    faulthandler.dump_traceback_later(TIMEOUT, exit=True, file=stderr[0])


def pytest_runtest_logreport(report):
    if report.failed:
        print(f"\nrank {WORLD.rank}: {report.nodeid} failed\n{report.longreprtext}", file=stderr[0], flush=True)
        time.sleep(0.3)  # lets the launcher pass the report on
        WORLD.Abort(1)
    if report.passed and report.when == "call":
        passed.append(report.nodeid)


def pytest_sessionfinish(session):
    faulthandler.cancel_dump_traceback_later()
    if not passed:
        print("no MPI test ran", file=sys.stderr)
        session.exitstatus = 1


@pytest.fixture(params=[1, 2, 3, 4], ids=lambda size: f"{size}-ranks")
def comm(request):
    """The last ranks of the world, in reverse order. The others form a communicator of their own."""
    part = WORLD.Split(WORLD.rank >= WORLD.size - request.param, -WORLD.rank)
    yield part
    part.Free()


@pytest.fixture
def folder(comm, tmp_path):
    """A folder that the ranks of `comm` share."""
    return Path(comm.bcast(tmp_path))
