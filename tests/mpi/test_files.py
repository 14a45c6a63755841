"""Ranks write and read their own slabs. h5py alone, on one rank, is the judge of the files."""

import errno
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import EXAMPLES, assert_same_result
from mpi4py import MPI

from parallel_adeim import RunError, simulate
from parallel_adeim.grid.dmda import Geometry, Grid
from parallel_adeim.grid.slabs import Slabs
from parallel_adeim.io import shared_file
from parallel_adeim.io.chunks import growing
from parallel_adeim.io.shared_file import Region, changing, shared_reading, slab_chunks
from parallel_adeim.problems.loader import load_problem

#: Cells, values in a cell, and arrays.
SHAPES = [((9, 7, 5), 9000, 2), ((26, 19), 4000, 2), ((50,), 40_000, 3), ((26, 19), 400, 24)]


def numbered(comm, cells, tail, count):
    """A grid, this rank's part of some arrays that count their values, and the whole of them."""
    problem = load_problem({1: "detonation", 2: "mixing-layer", 3: EXAMPLES["transport"]}[len(cells)])
    grid = Grid(Geometry(problem, cells), 1, comm)
    whole = np.arange(count * grid.rows.count * tail, dtype=np.float32).reshape(count, -1, tail)
    return grid, np.ascontiguousarray(whole[:, grid.rows.ids]), whole.reshape(count, *cells[::-1], tail)


def bytes_written():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def write(comm, path, grid, own, shape, create=True):
    """Returns the bytes that this rank has written."""
    before = bytes_written()
    with changing(comm, path, create) as change:
        if change.file:
            dataset = change.file.get("a") or growing(change.file, "a", shape, own.dtype, (1, *slab_chunks(shape)))
            dataset.resize(0, axis=0)
            dataset.resize(len(own), axis=0)
        change.put(Region("a", 0, shape, len(own)), grid, lambda: own)
    return bytes_written() - before


def stored(path):
    with h5py.File(path, locking=False) as file:
        return file["a"][:]


@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.parametrize("cells, tail, count", SHAPES)
def test_slabs_that_cut_across_the_boxes_keep_the_grid_order(comm, cells, tail, count, spread):
    grid, own, whole = numbered(comm, cells, tail, count)
    slabs = Slabs(grid, (tail,), count, spread)
    handled = []
    slabs.write(own, lambda slab, values: handled.append(values.size * np.array_equal(values, whole[slab])))
    assert comm.allreduce(sum(handled)) == whole.size
    assert sum(handled) <= 2 * own.size if spread else bool(handled) == (comm.rank == 0)
    slabs.read(found := np.zeros_like(own), whole.__getitem__)
    np.testing.assert_array_equal(found, own)
    grid.close()


@pytest.mark.parametrize("cells, tail, count", SHAPES)
def test_each_rank_writes_about_its_share(comm, folder, cells, tail, count):
    grid, own, whole = numbered(comm, cells, tail, count)
    path = folder / f"12:30 {'long ' * 42}.h5"  # names that MPI libraries stumble over
    assert 0 < write(comm, path, grid, own, whole.shape[1:]) < 2 * whole.nbytes / comm.size
    np.testing.assert_array_equal(stored(path), whole)
    with shared_reading(comm, path) as reader:
        reader.fill(found := np.zeros_like(own), Region("a", 0, whole.shape[1:], count), grid)
    np.testing.assert_array_equal(found, own)
    grid.close()


def test_a_folder_on_the_first_ranks_own_disk_is_served_by_that_rank(comm, tmp_path):
    """Each rank has a file of that name, and they are not the same."""
    grid, own, whole = numbered(comm, *SHAPES[1])
    path = tmp_path / "local.h5"
    if comm.rank:
        path.write_bytes(b"an older file")
    written = write(comm, path, grid, own, whole.shape[1:])
    assert written >= whole.nbytes if comm.rank == 0 else path.read_bytes() == b"an older file"
    with shared_reading(comm, path) as reader:
        reader.fill(found := np.zeros_like(own), Region("a", 0, whole.shape[1:], len(own)), grid)
    np.testing.assert_array_equal(found, own)
    grid.close()


def test_so_is_one_where_a_rank_cannot_lock(comm, folder, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    if comm.rank == comm.size - 1:
        monkeypatch.setattr(shared_file.fcntl, "lockf", no_locks)
    grid, own, whole = numbered(comm, *SHAPES[1])
    written = write(comm, folder / "nfs.h5", grid, own, whole.shape[1:])
    assert (written >= whole.nbytes) == (comm.rank == 0)
    np.testing.assert_array_equal(stored(folder / "nfs.h5"), whole)
    grid.close()


def test_committed_chunks_are_never_overwritten_past_the_journal(comm, folder):
    grid, own, whole = numbered(comm, *SHAPES[1])
    write(comm, folder / "file.h5", grid, own, whole.shape[1:])
    written = write(comm, folder / "file.h5", grid, -own, whole.shape[1:], create=False)
    assert (written > whole.nbytes / 10) == (comm.rank == 0)
    np.testing.assert_array_equal(stored(folder / "file.h5"), -whole)
    grid.close()


def test_a_full_disk_under_the_last_rank_is_one_error_and_changes_nothing(comm, folder, monkeypatch):
    class Failing(MPI.File):
        def Write_at(self, *_):
            raise MPI.Exception(MPI.ERR_IO)

        @classmethod
        def Open(cls, *arguments, real=MPI.File.Open):
            return cls(real(*arguments))

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    grid, own, whole = numbered(comm, *SHAPES[1])
    path = folder / "file.h5"
    write(comm, path, grid, own[:0], whole.shape[1:])
    before = path.read_bytes()
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(shared_file.MPI, "File", Failing)
        monkeypatch.setattr(shared_file.os, "pwrite", full)
    with pytest.raises(RunError, match="No space left on device: .*file.h5"):
        write(comm, path, grid, own, whole.shape[1:], create=False)
    comm.Barrier()
    assert path.read_bytes() == before
    grid.close()


def test_mpi_io_never_gets_the_same_name_twice(tmp_path, monkeypatch):
    """Open MPI names a semaphore after it, which a killed job may leave taken."""
    names = []

    class Noting(MPI.File):
        @classmethod
        def Open(cls, comm, path, mode, real=MPI.File.Open):
            names.append(os.path.basename(path))
            return real(comm, path, mode)

    monkeypatch.setattr(shared_file.MPI, "File", Noting)
    (path := tmp_path / "file").write_bytes(b"..")
    for place in range(2):
        with shared_file.writing_at(path) as write_at:
            write_at(place, b"x")
    assert path.read_bytes() == b"xx" and len(set(MPI.COMM_WORLD.allreduce(names))) == 2 * MPI.COMM_WORLD.size


@pytest.mark.thorough
def test_a_run_of_many_slabs_restarts_on_other_ranks(comm, folder, tmp_path):
    settings = {"run.grid": "740x720", "adeim.startup_steps": 5, "adeim.samples": 0.3, "output.estimate_error": False}
    settings |= {"output.save_every": 7, "adeim.refresh_every": 2, "adeim.basis_size": 4}
    split = simulate("mixing-layer", settings | {"run.steps": 7}, comm=comm, output=folder / "split")
    with h5py.File(split.folder / "solution.h5", locking=False) as file:
        rows = file["samples/rows"][:]
    assert rows.size == round(0.3 * 740 * 720 * 4) and (np.diff(rows) > 0).all()
    comm.Barrier()
    if comm.rank == 0:
        serial = simulate("mixing-layer", settings | {"run.steps": 7}, comm=MPI.COMM_SELF, output=tmp_path / "serial")
        assert_same_result(split, serial, 1e-6)
        simulate(None, {"run.steps": 8}, comm=MPI.COMM_SELF, restart=split.folder)
    comm.Barrier()
    assert list(simulate(None, {"run.steps": 9}, comm=comm, restart=split.folder).step) == [0, 7, 9]
