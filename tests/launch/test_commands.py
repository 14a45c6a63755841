import csv
import json
import os
import pty
import re
import signal
import subprocess
import sys
import time

import pytest
from helpers import ROOT, SMALL, Job, as_flags, assert_same_result, command, run, thorough, wait_until

from parallel_adeim import open_result

QUICK = [*as_flags(SMALL), "--steps", 20]
ENDLESS = [*as_flags(SMALL), "--steps", "1e6", "--save-every", 500, "--set", "output.probe_every=1"]


@pytest.mark.thorough
def test_script_runs_from_anywhere_into_a_new_folder_each_time(tmp_path):
    for _ in range(2):
        output = run("-n", 3, *QUICK, prefix=[ROOT / "scripts/run"], cwd=tmp_path)
    results = [open_result(folder) for folder in (tmp_path / "results").iterdir()]
    assert [result.summary["ranks"] for result in results] == [3, 3] and "\r" not in output
    assert re.search(r"all frames( +0.00e\+00){3}", command("compare", *(result.folder for result in results)))


def test_petsc_options_reach_petsc_and_all_objects_are_freed(tmp_path):
    flags = [*QUICK, "--method", "full", "--steps", 2]
    output = run(*flags, "-snes_type", "newtonls", "-snes_view", "-log_view", cwd=tmp_path)
    assert "type: newtonls" in output
    counts = re.findall(r"^ *(SNES|Vector|Matrix|Distributed Mesh|Krylov Solver) +(\d+) +(\d+)", output, re.M)
    assert len(counts) == 5 and all(created == destroyed for _, created, destroyed in counts), counts
    assert "SNES Function norm" in run(*flags, env={"PETSC_OPTIONS": "-snes_monitor"}, cwd=tmp_path)


@pytest.mark.parametrize("given, expected", [({}, "1"), ({"OMP_NUM_THREADS": "3"}, "None")])
def test_one_blas_thread_unless_the_user_says_otherwise(given, expected):
    code = "import os, sys, parallel_adeim.run as r; assert 'numpy' not in sys.modules; r.limit_threads()"
    code += "; print(os.environ.get('OPENBLAS_NUM_THREADS'))"
    environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")} | given
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment, text=True, timeout=60).strip()
        == expected
    )


def test_a_terminal_gets_a_bar_with_the_time_left(tmp_path):
    screen, terminal = pty.openpty()
    arguments = [sys.executable, "-m", "parallel_adeim.run", *map(str, ENDLESS), "--max-wall-time", "60"]
    with subprocess.Popen(arguments, stdout=terminal, cwd=tmp_path) as process:
        os.close(terminal)
        seen = b""
        while not re.search(rb"\r.*\[#* *\] step \d+/1000000 .* left  indicator", seen):
            seen += os.read(screen, 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 75
    os.close(screen)


@pytest.mark.parametrize("cause", [thorough("SIGUSR1"), thorough("SIGTERM"), "wall-time"])
def test_a_stop_leaves_a_checkpoint_that_continues_exactly(tmp_path, cause):
    folder, limit = tmp_path / "stopped", ["--max-wall-time", "00:00:04"] * (cause == "wall-time")
    with Job(*ENDLESS, *limit, "--output", folder, ranks=2) as job:
        if not limit:
            wait_until(lambda: (folder / "summary.json").exists() and len(open_result(folder).time) > 1)
            # The launcher passes SIGUSR1 on. SIGTERM goes to the last rank alone, which must stop the other.
            os.kill(job.members()[0 if cause == "SIGUSR1" else -1], getattr(signal, cause))
        job.finish()
    summary = open_result(folder).summary
    assert (job.status, summary["status"]) == (75, "stopped") and cause in summary["reason"], job.output
    end = ["--steps", summary["steps"] + 30]
    run("--restart", folder, *end, ranks=2)
    run(*ENDLESS, *end, "--output", tmp_path / "unbroken", ranks=2)
    assert_same_result(folder, tmp_path / "unbroken")


@pytest.mark.thorough
def test_a_running_job_can_be_plotted_and_keeps_a_second_job_out(tmp_path):
    with Job(*ENDLESS, "--output", tmp_path) as job:
        wait_until(lambda: (tmp_path / "summary.json").exists())
        command("plot", tmp_path, "--kind", "fields", "--kind", "probes")
        assert "Another job" in run("--restart", tmp_path, status=2)
        assert job.process.poll() is None
    assert (tmp_path / "plots/fields.png").exists()


SWEEP = ["sweep", *QUICK, "--vary", "problem.inlet_temperature=700,900,1200"]


def table(folder):
    with open(folder / "sweep.csv") as file:
        return list(csv.DictReader(file))


@pytest.mark.thorough
def test_sweep_as_an_array_task_and_on_split_communicators(tmp_path):
    command(*SWEEP, "--output", tmp_path, "--item", 1)
    assert [row["status"] for row in table(tmp_path)] == ["pending", "finished", "pending"]
    output = command(*SWEEP, "--output", tmp_path, "--ranks-per-item", 2, ranks=4)
    assert "900: already finished" in output and (tmp_path / "sweep.png").exists()
    rows = table(tmp_path)
    assert [row["ranks"] for row in rows] == ["2", "1", "2"]
    assert float(rows[0]["max_temperature"]) < float(rows[1]["max_temperature"]) < float(rows[2]["max_temperature"])
    assert "another run.steps" in command(*SWEEP, "--output", tmp_path, "--steps", 30, status=2)


@pytest.mark.thorough
def test_a_damaged_item_ends_no_sweep(tmp_path):
    command(*SWEEP, "--output", tmp_path)
    first, second, _ = (tmp_path / f"problem.inlet_temperature={value}" for value in (700, 900, 1200))
    (first / "solution.h5.journal").write_bytes(b"cut")
    (second / "summary.json").write_text('{"status": "fini')
    output = command(*SWEEP, "--output", tmp_path, status=1)
    assert "journal is cut short" in output and "Traceback" not in output
    assert [row["status"] for row in table(tmp_path)] == ["damaged", "finished", "finished"]


def test_sweep_goes_on_after_a_failed_item_and_keeps_text_as_text(tmp_path):
    command(
        "sweep",
        *QUICK,
        "--method",
        "explicit",
        "--vary",
        "run.dt=1e-3,1e-7",
        "--output",
        tmp_path / "a",
        status=1,
    )
    assert [row["status"] for row in table(tmp_path / "a")] == ["failed", "finished"]
    command("sweep", *QUICK, "--vary", "static.training==1+2/../x", "--output", tmp_path / "b")
    assert table(tmp_path / "b")[0]["static.training"] == "'=1+2/../x"
    assert sorted(os.listdir(tmp_path)) == ["a", "b"]


@pytest.mark.thorough
def test_sweep_combines_its_lists_times_each_item_alone_and_refuses_a_changed_problem(tmp_path):
    source = (ROOT / "parallel_adeim/examples/burgers.py").read_text()
    (tmp_path / "mine.py").write_text(source)
    sweep = ["sweep", "--problem", "mine.py:Burgers", "--method", "explicit", "--steps", 5, "--output", "out"]
    sweep += ["--vary", "problem.viscosity=0.01,0.02", "--vary", "run.grid=20,30", "--vary", "problem.viscosity=0.03"]
    began = time.monotonic()
    command(*sweep, cwd=tmp_path)
    elapsed, rows = time.monotonic() - began, table(tmp_path / "out")
    expected = [(viscosity, grid) for viscosity in ("0.01", "0.02", "0.03") for grid in ("20", "30")]
    assert [(row["problem.viscosity"], row["run.grid"]) for row in rows] == expected
    last = open_result(tmp_path / "out/problem.viscosity=0.03@run.grid=30")
    assert (last.settings["problem"]["viscosity"], last.settings["run"]["grid"]) == (0.03, [30])
    assert float(rows[-1]["estimated_error"]) == last.summary["estimated_error"]
    seconds = [float(row["wall_seconds"]) for row in rows]
    assert sum(seconds) < elapsed and seconds != sorted(seconds)  # the first one loads the kernels
    (tmp_path / "mine.py").write_text(source.replace("x - 0.25", "x - 0.35"))
    assert "The problem has changed" in command(*sweep, cwd=tmp_path, status=2)


def test_case_and_check(tmp_path):
    (tmp_path / "case.toml").write_text(command("case", "--problem", "detonation"))
    output = command("check", "case.toml", "--grid", 64, cwd=tmp_path)
    assert f"grid = {json.dumps([64])}" in output and "sampled rows equal" in output
