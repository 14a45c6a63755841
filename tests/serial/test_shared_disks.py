"""What clusters do differently: locks that stay on a node, readers beside a writer, quotas and control groups."""

import errno
import fcntl
import json
import shutil
import socket
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import SMALL

from parallel_adeim import InputError, RunError, open_result, simulate
from parallel_adeim.core import lease
from parallel_adeim.core.memory import node_memory
from parallel_adeim.io import claim, safe_writes
from parallel_adeim.kernels import cache
from parallel_adeim.simulation.recorder import Recorder

SHORT = SMALL | {"run.steps": 3}


@pytest.fixture
def elsewhere(monkeypatch):
    """Every file lock succeeds. Returns a function that takes a folder as a job on another node."""
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)

    def take(folder, alive, **environment):
        with monkeypatch.context() as patch:
            patch.setattr(socket, "gethostname", lambda: "another-node")
            for name, value in environment.items():
                patch.setenv(name, value)
            lock = claim.FolderLock(folder)
        if not alive:  # as a kill leaves it
            left = (folder / ".owner").read_bytes()
            lock.release()
            (folder / ".owner").write_bytes(left)
        return lock

    return take


def test_a_job_on_another_node_keeps_its_folder(tmp_path, elsewhere):
    lock = elsewhere(tmp_path, alive=True)
    with pytest.raises(InputError, match="Another job"):
        simulate(None, SHORT, output=tmp_path)
    lock.release()
    assert simulate(None, SHORT, output=tmp_path).summary["status"] == "finished" and not (tmp_path / ".owner").exists()


def test_a_dead_owner_is_outwaited(tmp_path, elsewhere, monkeypatch):
    elsewhere(tmp_path, alive=False)
    slept = []
    monkeypatch.setattr(lease, "time", SimpleNamespace(monotonic=lambda: sum(slept), sleep=slept.append))
    assert simulate(None, SHORT, output=tmp_path).summary["status"] == "finished"
    assert sum(slept) == pytest.approx(60, abs=1)


def test_a_requeued_job_does_not_wait_for_its_former_self(tmp_path, elsewhere, monkeypatch):
    elsewhere(tmp_path, alive=False, SLURM_JOB_ID="77")
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    monkeypatch.setattr(claim.time, "sleep", lambda _: pytest.fail("it waits"))
    assert simulate(None, SHORT, output=tmp_path).summary["status"] == "finished"


def test_a_job_that_lost_its_folder_writes_no_more(tmp_path, monkeypatch):
    def take_over(self, moment, see=Recorder.see):
        if not self._stepper.step:
            return see(self, moment)
        (tmp_path / ".owner").unlink(missing_ok=True)
        (tmp_path / ".owner").write_text(json.dumps({"host": "another-node"}))

    monkeypatch.setattr(Recorder, "see", take_over)
    with pytest.raises(RunError, match="taken over by another job"):
        simulate(None, SHORT, output=tmp_path)
    assert len(open_result(tmp_path).time) == 1 and open_result(tmp_path).summary["status"] == "running"
    assert (tmp_path / ".owner").exists() and not (tmp_path / "checkpoint.h5").exists()


def test_an_owner_that_has_just_come_is_never_moved_aside(tmp_path, elsewhere, monkeypatch):
    """While its file was aside, a third job could take the folder too."""
    owners, moves = [claim.FolderLock(tmp_path)], []

    def hand_over(*_):
        owners.pop().release()
        owners.append(claim.FolderLock(tmp_path))
        return True

    monkeypatch.setattr(claim, "_is_gone", hand_over)
    monkeypatch.setattr(type(tmp_path), "rename", lambda path, target: moves.append(target) or path)
    with pytest.raises(claim.FolderBusy):
        claim.FolderLock(tmp_path)
    assert not moves and not owners[0].is_lost()
    owners[0].release()


def test_tasks_of_an_array_take_turns_without_file_locks(tmp_path, elsewhere):
    count = tmp_path / "count"
    count.write_text("0")

    def add():
        for _ in range(10):
            lock = claim.wait_for(tmp_path)
            count.write_text(str(int(count.read_text()) + 1))
            lock.release()

    for task in (tasks := [threading.Thread(target=add) for _ in range(4)]):
        task.start()
    for task in tasks:
        task.join(60)
    assert count.read_text() == "40"


def test_changes_that_wait_for_a_commit_are_read_as_from_a_plain_file(tmp_path):
    random = np.random.default_rng(0)
    expected = bytearray(random.bytes(50_000))
    (tmp_path / "file").write_bytes(expected)
    with safe_writes.JournalledFile(tmp_path / "file", writable=True) as file:
        for written, read, size in random.integers(1, [40_000, 40_000, 10_000], (200, 3)).tolist():
            expected[written : written + size] = data = random.bytes(size)
            file.seek(written)
            file.write(data)
            file.seek(read)
            assert file.read(size) == expected[read : read + size]
        assert (tmp_path / "file").read_bytes() != expected
        file.commit()
    assert (tmp_path / "file").read_bytes() == expected


def test_a_read_that_any_commit_overtakes_is_right(tmp_path, monkeypatch):
    """The 122nd frame splits a node of HDF5's chunk index, which moves the entries of earlier frames."""
    settings = {"run.grid": "5x5", "run.method": "explicit", "run.steps": 120, "output.save_every": 1}
    expected = simulate(None, settings, output=tmp_path / "run").field("pressure")
    read, countdown = safe_writes.JournalledFile.readinto, [0]

    def overtaken(self, buffer):
        countdown[0] -= 1
        if countdown[0] == 0:
            with safe_writes.transaction(tmp_path / "copy/solution.h5") as file:
                file["fields/pressure"].resize(122, axis=0)
                file["fields/pressure"][121] = 1.0
        return read(self, buffer)

    monkeypatch.setattr(safe_writes.JournalledFile, "readinto", overtaken)
    for moment in range(1, 40):
        result = open_result(shutil.copytree(tmp_path / "run", tmp_path / "copy", dirs_exist_ok=True))
        countdown[0] = moment
        np.testing.assert_array_equal(result.field("pressure"), expected)
        assert countdown[0] <= 0


def fresh_kernel():
    """The same kernel, as a new process would find it."""

    def doubled(x):
        return 2 * x

    return cache.kernel(doubled)


@pytest.mark.parametrize("full", [["first"], ["first", "second", "parallel_adeim-"]], ids=["one", "all"])
def test_a_full_cache_disk_falls_back(tmp_path, monkeypatch, full):
    write = Path.write_bytes

    def quota(path, data):
        if any(f"/{name}" in str(path) for name in full):
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        return write(path, data)

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "first"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "second"))
    monkeypatch.setattr(Path, "write_bytes", quota)
    assert fresh_kernel()(2.0) == 4
    assert len(list(tmp_path.rglob("*.nbc"))) == (len(full) == 1)
    again = fresh_kernel()
    assert again(3.0) == 6 and bool(again.stats.cache_hits) == (len(full) == 1)


def test_cache_entries_need_no_lock_and_a_cut_one_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert (fresh_kernel()(1), fresh_kernel()(1j)) == (2, 2j)
    assert len(entries := [path for path in tmp_path.rglob("doubled*") if path.suffix != ".turn"]) == 2
    entries[0].write_bytes(entries[0].read_bytes()[:100])
    assert (fresh_kernel()(1), fresh_kernel()(1j)) == (2, 2j)


@pytest.mark.parametrize(
    "groups, limits",
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 5000}),
        (
            "9:cpu,cpuacct:/other\n4:memory:/job/step\n0::/",
            {"memory/job/step/memory.limit_in_bytes": 2**63 - 4096, "memory/job/memory.limit_in_bytes": 5000},
        ),
        ("4:memory:/seen/from/outside", {"memory/memory.limit_in_bytes": 5000}),
    ],
    ids=["version-2", "version-1", "container"],
)
def test_memory_limits_of_control_groups(tmp_path, groups, limits):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{key}": v for key, v in limits.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert node_memory(tmp_path) == 5000
