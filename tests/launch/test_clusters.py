"""Mixed processors, SLURM's answers, and environments that pip has broken."""

import os
import platform
import sys
import time

import pytest
from helpers import ROOT, command, distance, run

from parallel_adeim import open_result
from parallel_adeim.core.stack import srun_advice


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 kernels of OpenBLAS")
@pytest.mark.thorough
def test_ranks_with_different_blas_kernels(tmp_path):
    job = [sys.executable, "-m", "parallel_adeim.run", "--grid", "32x32", "--steps", 400, "--output"]
    first, second = (["-n", 1, "env", f"OPENBLAS_CORETYPE={core}", *job, "mixed"] for core in ("Haswell", "Nehalem"))
    run(*first, ":", *second, prefix=["mpiexec"], cwd=tmp_path)
    run("full", "--method", "full", prefix=job, cwd=tmp_path)
    mixed, full = (open_result(tmp_path / name) for name in ("mixed", "full"))
    assert mixed.summary["fallback_steps"] == 0 and distance(mixed.field("density"), full.field("density")) < 1e-4


@pytest.mark.thorough
def test_a_periodic_jacobian_is_coloured_without_gathering_its_pattern(tmp_path):
    flags = ["--problem", "detonation", "--grid", 101, "--steps", 2, "--method", "full", "--set", "solver.type=newton"]
    output = run(*flags, "-log_view", ranks=2, cwd=tmp_path)
    assert "PCSetUp" in output and "MatColoringApply" not in output and "MatGetSeqNZ" not in output


JOB = {"SLURM_JOB_ID": "70", "PARALLEL_ADEIM_VENV": sys.prefix}
ARRAY = {"SLURM_ARRAY_JOB_ID": "70", "SLURM_ARRAY_TASK_ID": "3"}


@pytest.mark.parametrize(
    "squeue, environment, budget",
    [
        ("echo 1-02:00:09", {}, 93609 - 120),
        ("echo 08:20", {}, 450),
        ("echo UNLIMITED", {}, "365d"),
        ("exit 1", {}, "365d"),
        ("true", {}, "365d"),
        ("exit 1", {"SLURM_JOB_END_TIME": 5000}, 4880),
        ("[[ $3 == 70_3 ]] || echo 0:05; echo 1:00:00", ARRAY, 3480),
    ],
)
def test_the_time_budget_whatever_squeue_says(tmp_path, squeue, environment, budget):
    (tmp_path / "squeue").write_text(f"#!/usr/bin/env bash\n{squeue}\n")
    (tmp_path / "squeue").chmod(0o755)
    environment = {key: str(v + int(time.time()) if key.endswith("TIME") else v) for key, v in environment.items()}
    environment |= {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_MPI_TYPE": "pmix"} | JOB
    found = run('source "$0"; time_budget', ROOT / "slurm/common.sh", prefix=["bash", "-c"], env=environment).split()[
        -1
    ]
    assert found == budget if budget == "365d" else budget - 10 < int(found) <= budget


@pytest.mark.parametrize(
    "environment, expected",
    [
        ({}, "srun --kill-on-bad-exit=0 --wait=60 --mpi=pmi"),
        ({"SLURM_MPI_TYPE": "cray_shasta"}, "--wait=60 --mpi=cray_shasta"),
        ({"PARALLEL_ADEIM_LAUNCHER": "/opt/srun --wait=0"}, "/opt/srun --kill-on-bad-exit=0 --wait=60 --wait=0"),
        ({"PARALLEL_ADEIM_LAUNCHER": "mpiexec -q"}, "mpiexec -q"),
    ],
)
def test_the_job_scripts_launcher(environment, expected):
    script = 'source "$0"; echo "${launcher[*]}"'
    assert expected in run(script, ROOT / "slurm/common.sh", prefix=["bash", "-c"], env=JOB | environment)


@pytest.mark.parametrize(
    "library, advice",
    [
        ("Open MPI v4.1.4, package: Debian OpenMPI", "pmix"),
        ("MPICH Version:\t4.0.2\nMPICH configure:\t--with-slurm=/usr", "pmi2"),
        ("MPICH Version:\t4.2.0\nMPICH configure:\t--with-pmi=pmix", "pmix"),
        ("MPI VERSION    : CRAY MPICH version 8.1.25.17 (ANL base 3.4a2)", "cray_shasta"),
        ("Intel(R) MPI Library 2021.9 for Linux* OS", "pmi2, with I_MPI_PMI_LIBRARY set to SLURM's libpmi2.so"),
    ],
)
def test_each_library_gets_the_plugin_of_slurms_guide(library, advice):
    assert srun_advice(library) == f"srun --mpi={advice}"


def test_a_numpy_that_is_too_new_for_petsc4py_is_named(tmp_path):
    (tmp_path / "petsc4py.py").write_text(
        'raise ValueError("numpy.dtype size changed, may indicate binary incompatibility")'
    )
    for arguments in (["doctor"], ["run"]):
        output = command(*arguments, env={"PYTHONPATH": str(tmp_path)}, cwd=tmp_path, status=1)
        assert "was built for NumPy 1" in output and '"numpy<2"' in output


@pytest.mark.thorough
def test_our_own_collectives_on_many_ranks():
    launcher = ["mpiexec", "-n", 11, sys.executable, "-m", "mpi4py"]
    assert run(ROOT / "tests/launch/many_ranks.py", prefix=launcher).count("agreed") == 11
