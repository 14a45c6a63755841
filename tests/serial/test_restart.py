import errno
import fcntl
import json
import os
import shutil

import h5py
import numpy as np
import pytest
from helpers import EXAMPLES, ROOT, SMALL, assert_same_result, distance, thorough

from parallel_adeim import InputError, RunError, open_result, simulate
from parallel_adeim.core.lease import this_process
from parallel_adeim.io import safe_writes
from parallel_adeim.io.claim import FolderLock

CASES = {
    "default": (
        "mixing-layer",
        SMALL | {"output.track_error": True, "output.probe_every": 3},
        [5, 12, 13, 16, 17, 18, 19],
    ),
    "paper": ("mixing-layer", SMALL | {"run.preset": "paper"}, [5, 16, 18]),
    "plain": ("mixing-layer", SMALL | {"adeim.form": "plain"}, [18]),
    "rollbacks": ("mixing-layer", SMALL | {"adeim.alarm": 1e-9}, [13, 20]),
    "relaxed": (
        "detonation",
        {"run.grid": 64, "adeim.startup_steps": 12, "output.save_every": 8},
        [18, 19, 20],
    ),
    "newton": ("mixing-layer", SMALL | {"run.method": "full", "run.dt": 6e-6}, [7, 20]),
    "explicit": ("mixing-layer", SMALL | {"run.method": "explicit", "run.dt": 2e-7}, [7]),
}


@pytest.mark.parametrize("case", CASES)
def test_split_run_equals_unbroken_run(tmp_path, case):
    name, settings, stops = CASES[case]
    unbroken = simulate(name, settings | {"run.steps": 34}, output=tmp_path / "unbroken")
    for stop in stops:
        simulate(name, settings | {"run.steps": stop}, output=tmp_path / str(stop))
        split = simulate(None, {"run.steps": 34}, restart=tmp_path / str(stop))
        assert_same_result(split, unbroken)
        assert all(split.summary[key] == unbroken.summary[key] for key in ("fallback_steps", "full_rhs_evaluations"))


def test_single_columns_restart_to_the_bit(tmp_path):
    large = SMALL | {"run.grid": "182x182", "run.steps": 26, "output.save_every": 26}
    doubles = simulate("mixing-layer", large | {"solver.single_precision": False}, output=tmp_path / "doubles")
    singles = simulate("mixing-layer", large, output=tmp_path / "singles")
    assert 0 < distance(*(result.field(result.variables[0], -1) for result in (singles, doubles))) < 1e-6
    simulate("mixing-layer", large | {"run.steps": 18}, output=tmp_path / "split")
    assert_same_result(simulate(None, {"run.steps": 26}, restart=tmp_path / "split"), singles)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    settings = SMALL | {"run.steps": 30, "output.checkpoint_every": 9}
    return simulate("mixing-layer", settings, output=tmp_path_factory.mktemp("unbroken"))


@pytest.fixture
def copy(unbroken, tmp_path):
    return shutil.copytree(unbroken.folder, tmp_path / "copy")


def test_restart_without_a_checkpoint_is_the_same_run(unbroken, copy):
    for path in copy.glob("checkpoint*.h5"):
        path.unlink()
    assert_same_result(again := simulate(restart=copy), unbroken)
    assert again.summary["full_rhs_evaluations"] == unbroken.summary["full_rhs_evaluations"]


def test_restart_of_a_finished_run_changes_nothing(unbroken, copy):
    assert_same_result(simulate(restart=copy), unbroken)


def test_restart_to_a_later_end_time(unbroken, copy):
    result = simulate(None, {"run.end_time": 2 * unbroken.time[-1]}, restart=copy)
    assert list(result.step) == [0, 8, 16, 24, 32, 40, 48, 56, 60]


@pytest.mark.parametrize("damage", ["truncated", "flipped", "zeroed", "missing"])
def test_previous_checkpoint_is_used_when_the_newest_is_damaged(unbroken, copy, capsys, damage):
    path = copy / "checkpoint.h5"
    data, middle = path.read_bytes(), path.stat().st_size // 2
    flipped = data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]
    path.write_bytes({"truncated": data[:middle], "flipped": flipped}.get(damage, bytes(len(data))))
    if damage == "missing":
        path.unlink()
    assert_same_result(simulate(restart=copy, verbose=True), unbroken)
    assert "Continuing from step 27" in capsys.readouterr().out


@pytest.mark.parametrize("lost", [slice(None), slice(2000, 2512)], ids=["a whole chunk", "a sector"])
def test_a_frame_that_has_turned_to_zeros_is_refused_by_any_reader(unbroken, copy, lost):
    with h5py.File(copy / "solution.h5") as file:
        chunk = file["fields/pressure"].id.get_chunk_info_by_coord((2, 0, 0))
    data = np.memmap(copy / "solution.h5", np.uint8)
    data[chunk.byte_offset : chunk.byte_offset + chunk.size][lost] = 0
    data.flush()
    with pytest.raises(InputError, match="solution.h5: it is damaged"):
        open_result(copy).field("pressure", 2, 0, 0)
    with h5py.File(copy / "solution.h5") as file, pytest.raises(OSError):
        file["pressure"][2]
    np.testing.assert_array_equal(open_result(copy).field("pressure", 3), unbroken.field("pressure", 3))


def test_another_runs_checkpoint_is_refused_though_its_settings_are_the_same(unbroken, copy, tmp_path):
    other = simulate("mixing-layer", SMALL | {"run.steps": 9}, output=tmp_path / "copy-2")
    shutil.copy(other.folder / "checkpoint.h5", copy)
    with pytest.raises(InputError, match="checkpoint.h5 belongs to another run"):
        simulate(restart=copy)
    assert_same_result(copy, unbroken)
    (copy / "checkpoint.h5").unlink()
    assert_same_result(simulate(restart=copy), unbroken)


def test_an_older_checkpoint_is_known_by_its_settings(tmp_path):
    fixtures = ROOT / "tests/fixtures/version5"
    folder = shutil.copytree(fixtures / "tracked", tmp_path / "old")
    shutil.copy(fixtures / "explicit/checkpoint.h5", folder)
    with pytest.raises(InputError, match="belongs to another run"):
        simulate(restart=folder)


def test_a_cut_summary_is_named_and_written_anew(unbroken, copy):
    (copy / "summary.json").write_bytes((copy / "summary.json").read_bytes()[:100])
    with pytest.raises(InputError, match="summary.json is cut short.*--restart"):
        _ = open_result(copy).summary
    assert simulate(restart=copy).summary["steps"] == unbroken.summary["steps"]


@pytest.mark.parametrize("length", [5, 20], ids=["in a header", "in its bytes"])
def test_a_cut_journal_is_named_and_not_applied(copy, length):
    before = (copy / "solution.h5").read_bytes()
    (copy / "solution.h5.journal").write_bytes((np.array([0, 8], "<u8").tobytes() + bytes(8))[:length])
    with pytest.raises(InputError, match="journal is cut short"):
        simulate(restart=copy)
    assert (copy / "solution.h5").read_bytes() == before


def test_with_all_checkpoints_damaged_nothing_is_touched(unbroken, copy):
    for path in copy.glob("checkpoint*.h5"):
        path.write_bytes(b"junk")
    with pytest.raises(InputError, match="No checkpoint can be read"):
        simulate(restart=copy)
    assert_same_result(copy, unbroken)


@pytest.mark.parametrize(
    "change, message", [({"run.dt": 1e-9}, "cannot change run.dt"), ({"run.steps": 10}, "already at step 30")]
)
def test_restart_refuses_what_would_make_another_run(unbroken, copy, change, message):
    with pytest.raises(InputError, match=message):
        simulate(None, change, restart=copy)
    assert_same_result(copy, unbroken)


def test_restart_takes_the_settings_that_began_the_run(unbroken, copy):
    assert_same_result(simulate(None, SMALL | {"problem.inlet_temperature": "1200"}, restart=copy), unbroken)


def test_restart_needs_only_the_folder(tmp_path):
    source = shutil.copy(ROOT / "parallel_adeim/examples/burgers.py", tmp_path / "mine.py")
    settings = {"run.grid": 100, "run.method": "explicit", "output.save_every": 5, "problem.viscosity": 0.02}
    simulate(f"{source}:Burgers", settings | {"run.steps": 7}, output=tmp_path / "before")
    source.unlink()
    moved = simulate(None, {"run.steps": 20}, restart=(tmp_path / "before").rename(tmp_path / "after"), trust=True)
    assert_same_result(moved, simulate(EXAMPLES["burgers"], settings | {"run.steps": 20}, output=tmp_path / "whole"))


@pytest.mark.parametrize("kills", [7, thorough(14)])
def test_a_kill_or_a_full_disk_inside_any_write_loses_nothing(unbroken, tmp_path, monkeypatch, kills):
    settings, real_write, count = (
        SMALL | {"run.steps": 30, "output.checkpoint_every": 9},
        os.pwrite,
        [0, np.inf],
    )

    def write(descriptor, data, offset):
        count[0] += 1
        if count[0] < count[1]:
            return real_write(descriptor, data, offset)
        if count[0] == count[1]:  # this write is torn, and the disk as it is now is what a kill leaves
            real_write(descriptor, data[: len(data) // 2], offset)
            shutil.copytree(folder, folder.with_suffix(".killed"))
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(safe_writes.os, "pwrite", write)
    simulate("mixing-layer", settings, output=tmp_path / "counted")
    for moment in np.random.default_rng(0).choice(np.arange(count[0] // 6, count[0]), kills, replace=False):
        folder, count[:] = tmp_path / str(moment), (0, moment)
        with pytest.raises(RunError, match="No space left"):
            simulate("mixing-layer", settings, output=folder)
        count[1] = np.inf
        for left in map(open_result, (folder, folder.with_suffix(".killed"))):
            np.testing.assert_array_equal(left.field("pressure"), unbroken.field("pressure")[: len(left.time)])
            assert_same_result(simulate(restart=left.folder), unbroken)


def test_two_jobs_cannot_share_a_folder(unbroken, copy):
    lock = FolderLock(copy)
    for options in ({"restart": copy}, {"output": copy, "overwrite": True, "settings": SMALL}):
        with pytest.raises(InputError, match="Another job"):
            simulate(**options)
    lock.release()
    assert_same_result(copy, unbroken)


def test_a_file_system_without_locks(unbroken, tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    lock = FolderLock(tmp_path)
    with pytest.raises(InputError, match="Another job.*delete"):
        simulate("mixing-layer", SMALL, output=tmp_path)
    lock.release()
    (tmp_path / ".owner").write_text(json.dumps(this_process() | {"pid": 2**22 + 1}))  # no such process
    assert_same_result(simulate("mixing-layer", SMALL | {"run.steps": 30}, output=tmp_path), unbroken)


def test_hdf5_locks_are_not_used(unbroken, copy):
    """HDF5's own driver would refuse a file that another reader has locked."""
    with open(copy / "solution.h5") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert simulate(None, {"run.steps": 33}, restart=copy).step[-1] == 33


def test_a_newer_format_is_refused(copy):
    with h5py.File(copy / "solution.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format 99"):
        open_result(copy)
