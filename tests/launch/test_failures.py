import json
import os
import sys
from pathlib import Path

import pytest
from helpers import SMALL, as_flags, command, run, thorough

FAULTY = f"{Path(__file__).with_name('problems.py')}:FailsOnOneRank"
QUICK = [*as_flags(SMALL), "--steps", 20]


@pytest.mark.parametrize("rank", [thorough(0), 2, thorough(-1)], ids=["first", "last", "all"])
def test_a_failure_on_any_rank_prints_once_and_ends_the_job(tmp_path, rank):
    output = run(
        "--problem",
        FAULTY,
        "--set",
        f"problem.rank={rank}",
        *QUICK,
        ranks=3,
        cwd=tmp_path,
        status=1,
        timeout=90,
    )
    assert output.count("ZeroDivisionError: a fault") == 1


@pytest.mark.thorough
def test_an_exception_on_one_rank_reaches_the_summary(tmp_path):
    script = """
import sys
from mpi4py import MPI
from parallel_adeim import run
from parallel_adeim.simulation.recorder import Recorder
if MPI.COMM_WORLD.rank:
    Recorder.see = lambda self, moment: 1 / 0
sys.exit(run.main())
"""
    run(*QUICK, "--output", tmp_path, prefix=["mpiexec", "-n", 2, sys.executable, "-c", script], status=1, timeout=90)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == "failed" and "ZeroDivisionError" in summary["reason"]


@pytest.mark.thorough
@pytest.mark.parametrize("launcher", [[], ["mpiexec", "-n", 2]], ids=["serial", "mpiexec"])
def test_a_closed_output_does_not_end_the_run(tmp_path, launcher):
    """Each item prints a line, and Open MPI gives up after ten that it cannot pass on."""
    speeds = ",".join(map(str, range(300, 314)))
    for number, arguments in enumerate((["run"], ["sweep", "--vary", f"problem.inlet_speed={speeds}"])):
        piped = [
            "bash",
            "-c",
            'set -o pipefail; "$@" | true',
            "bash",
            *launcher,
            sys.executable,
            "-m",
            "parallel_adeim",
        ]
        assert not run(*arguments, *QUICK, "--output", tmp_path / str(number), prefix=piped)
    assert [json.loads(path.read_text())["status"] for path in tmp_path.rglob("summary.json")] == ["finished"] * 15


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--stepz", 5], "Did you mean --steps?"),
        (["-steps", 5], "Did you mean --steps?"),
        (["missing.toml"], "Cannot read the case file"),
        (["--restart", "nowhere"], "holds no result"),
    ],
)
def test_bad_input_prints_once_and_writes_nothing(tmp_path, arguments, message):
    output = run(*arguments, ranks=2, cwd=tmp_path, status=2)
    assert output.count(message) == 1 and "Traceback" not in output and not os.listdir(tmp_path)


def test_snes_not_converging_names_the_step_and_the_reason(tmp_path):
    output = run(*QUICK, "--method", "full", "--output", tmp_path, "-snes_max_it", 1, ranks=2, status=1)
    assert output.count("step 1 (t = ") == 1 and "DIVERGED_MAX_IT" in output
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"


def test_a_launcher_of_another_mpi_is_refused(tmp_path):
    """MPICH's launcher sets these variables, which Open MPI ignores."""
    outputs = [run(*QUICK, env={"PMI_SIZE": "2", "PMI_RANK": rank}, cwd=tmp_path, status=2) for rank in "01"]
    assert "each believes that it is rank 0" in outputs[0] and not outputs[1] and not os.listdir(tmp_path)


def test_a_serial_command_inside_an_allocation_runs(tmp_path):
    assert "Finished 20 steps" in run(*QUICK, env={"SLURM_NTASKS": "64", "SLURM_PROCID": "0"}, cwd=tmp_path)


@pytest.mark.thorough
def test_doctor_passes_and_fails(tmp_path):
    output = command("doctor", cwd=tmp_path)
    assert "petsc" in output and "OK: 2 rank(s)" in output and not os.listdir(tmp_path)
    assert "FAILED" in command("doctor", "--launcher", "false", cwd=tmp_path, status=1)


@pytest.mark.thorough
def test_a_hook_that_fails_while_other_ranks_communicate_in_it_ends_the_job(tmp_path):
    script = """
import sys
from parallel_adeim import simulate
def observe(view):
    view.comm.allreduce(1 / view.comm.rank)
simulate(None, {"run.grid": "26x19", "run.method": "full"}, output=sys.argv[1], observer=observe)
"""
    output = run(tmp_path, prefix=["mpiexec", "-n", 2, sys.executable, "-c", script], status=1, timeout=200)
    assert output.count("`observer` on rank 0 raised ZeroDivisionError") == 1
