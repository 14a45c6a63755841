import subprocess
import time
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from helpers import ROOT, SMALL, Job, as_flags, assert_same_result, run, wait_until

from parallel_adeim import open_result

BUSY = [*as_flags(SMALL), "--grid", "60x40", "--save-every", 5, "--checkpoint-every", 7]
#: Its frames and checkpoints are over a slab, so each rank writes its own.
LARGE = [*BUSY, "--grid", "340x330"]


def changed_at(path):
    with suppress(FileNotFoundError):
        return path.stat().st_mtime_ns


def has_changed(path, before):
    return changed_at(path) not in (before, None)


@pytest.mark.parametrize("options, kills", [(BUSY, 50), (LARGE, 200)], ids=["through rank 0", "on all ranks"])
def test_kills_at_random_moments(tmp_path, options, kills):
    """Most of this run's time goes into writing. A quarter of the kills come as a job begins, and the others once it
    has loaded its kernels and replaced a checkpoint, so that they land inside writes.
    """
    folder, random, frames = tmp_path / "killed", np.random.default_rng(0), 0
    summary = folder / "summary.json"
    for kill in range(kills):
        summary.unlink(missing_ok=True)
        before = changed_at(folder / "checkpoint.h5")
        with Job(
            *(
                ["--restart", folder]
                if kill
                else [*options, "--steps", 20000, "--set", "output.probe_every=1", "--output", folder]
            ),
            ranks=2,
        ) as job:
            wait_until(lambda: summary.exists() or job.process.poll() is not None)
            if kill % 4 != 3:
                wait_until(partial(has_changed, folder / "checkpoint.h5", before), timeout=300)
            time.sleep(random.uniform(0, 0.15))
            assert job.process.poll() is None, job.finish().output
        left = open_result(folder)
        assert len(left.time) >= frames - 2  # only frames after the last checkpoint may go
        frames = len(left.time)
    assert frames > kills / 2
    end = ["--steps", left.step[-1] + 50]
    run("--restart", folder, *end, ranks=2)
    run(*options, *end, "--output", tmp_path / "unbroken", ranks=2)
    assert_same_result(folder, tmp_path / "unbroken")


@pytest.mark.parametrize(
    "options, size, other",
    [([*BUSY, "--steps", 900], 40, 25), ([*LARGE, "--steps", 200], 600, 420)],
    ids=["through rank 0", "on all ranks"],
)
def test_a_disk_that_fills_up_during_the_run(tmp_path, options, size, other):
    (disk := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}m", "none", disk], check=True)
    try:
        with Job(*options, "--output", disk / "run", ranks=2) as job:
            wait_until((disk / "run/checkpoint.h5").exists)
            (disk / "other").write_bytes(bytes(other * 10**6))
            job.finish()
        assert job.status == 1 and job.output.count("No space left on device") == 1, job.output
        (disk / "other").unlink()
        assert "Continuing from step" in run("--restart", disk / "run", ranks=2)
        run(*options, "--output", tmp_path / "unbroken", ranks=2)
        assert_same_result(disk / "run", tmp_path / "unbroken")
    finally:
        subprocess.run(["umount", disk], check=True)


def test_a_read_only_install_and_home(tmp_path):
    script = (
        'for d in "$1" "$HOME"; do mount --bind "$d" "$d" && mount -o remount,ro,bind "$d" || exit 9; done; shift; "$@"'
    )
    inside = ["unshare", "--mount", "sh", "-c", script, "sh", ROOT, ROOT / "scripts/run"]
    output = run("-n", 2, *as_flags(SMALL), "--steps", 20, prefix=inside, cwd=tmp_path, env={"TMPDIR": str(tmp_path)})
    assert "Finished 20 steps" in output
