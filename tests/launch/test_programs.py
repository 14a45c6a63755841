"""Programs that use the library, each in processes of its own."""

import re
import sys

import pytest
from helpers import ROOT, Job, run, thorough

#: Steps whose own error is far below ADEIM's.
EXACT = ["-ts_type", "rk", "-ts_rk_type", 4, "-ts_adapt_type", "none"]
EXAMPLES = {"petsc_ts": ["-cells", 72, "-steps", 300, *EXACT], "finite_elements": ["--nodes", 5000, "--steps", 200]}


def python(code, *arguments, ranks=0):
    launcher = ["mpiexec", "-n", ranks] if ranks else []
    with Job(prefix=[*launcher, sys.executable, "-c", code, *arguments], cwd=ROOT / "tests") as job:
        return job.finish()


@pytest.mark.parametrize(
    "name, ranks",
    [("petsc_ts", 2), thorough("finite_elements", 2)] + [thorough(name, n) for name in EXAMPLES for n in (1, 3)],
)
def test_the_examples_follow_their_own_solvers(name, ranks):
    output = run(*EXAMPLES[name], module=f"parallel_adeim.examples.{name}", ranks=ranks)
    figures = {key: float(value) for key, value in re.findall(r"^([a-z ]+): ([\d.e-]+)", output, re.MULTILINE)}
    assert figures["difference"] < 1e-2 and figures["fallback steps"] == 0
    assert (name == "petsc_ts") / 3 < figures["estimated error"] / figures["difference"] < 3


def test_the_algebra_needs_no_petsc():
    job = python(
        "import sys; sys.modules['petsc4py'] = None; import numpy as np; import parallel_adeim as p\n"
        "v = p.pod(p.tsqr(np.eye(9, 4))[0], 2)[0]; print(len(p.qdeim(v)), len(p.odeim(p.update_basis(v, v), 3)))"
    )
    assert job.output.split() == ["2", "3"]


def test_importing_leaves_the_start_of_petsc_to_the_program():
    job = python(
        "from parallel_adeim import AdaptiveModel, System; import petsc4py, sys; petsc4py.init(sys.argv)\n"
        "from petsc4py import PETSc; print(PETSc.Options().getInt('mine'))",
        *("-mine", 7),
    )
    assert job.output.split() == ["7"]


def test_a_system_on_some_ranks_alone():
    code = "from systems import *\nif MPI.COMM_WORLD.rank: print(reduced(Ring(), 3).steps)"
    job = python(code, ranks=2)
    assert (job.status, job.output.split()) == (0, ["3"])


def test_an_exception_on_one_rank_ends_all():
    job = python(
        "from systems import *\nring = Ring(MPI.COMM_WORLD)\n"
        "reduced(ring, 30, rhs=lambda q, t: 1 / 0 if ring.comm.rank and t > 0.01 else ring.rhs(q, t))",
        ranks=2,
    )
    assert job.status != 0 and "ZeroDivisionError" in job.output


@pytest.mark.thorough
def test_a_problem_that_exits_on_one_rank_ends_a_program(tmp_path):
    job = python(
        "import sys\nfrom mpi4py import MPI\nfrom parallel_adeim import simulate\n"
        "from parallel_adeim.problems.mixing_layer import MixingLayer\n"
        "class Leaves(MixingLayer):\n"
        "    def stable_step(self, h): return sys.exit(0) if MPI.COMM_WORLD.rank else super().stable_step(h)\n"
        "simulate(Leaves, {'run.grid': '26x19', 'run.steps': 20}, output=sys.argv[1])",
        tmp_path,
        ranks=2,
    )
    assert job.status == 1 and "Rank 1 of 2 failed" in job.output and "SystemExit" in job.output


@pytest.mark.thorough
@pytest.mark.parametrize("ranks", [0, 2])
def test_the_example_of_own_rules(tmp_path, ranks):
    output = run(module="parallel_adeim.examples.own_rules", ranks=ranks, cwd=tmp_path)
    errors = list(map(float, re.findall(r"sampling: error (\S+),", output)))
    assert len(errors) == 4 and len(set(errors)) > 2 and max(errors) < 1e-2 and not list(tmp_path.iterdir())


THREADS = """
import sys, numpy as np
from concurrent.futures import ThreadPoolExecutor
import parallel_adeim
sys.setswitchinterval(1e-5)

def work(n):
    if n % 2:
        return parallel_adeim.qdeim(parallel_adeim.pod(np.vander(np.linspace(0, 1, 50), 4), 3)[0]).tolist()
    settings = {"run.grid": 64, "run.steps": 20, "run.method": "full"}
    return parallel_adeim.simulate("detonation", settings, output=f"out{n}").field("intensity", -1).tolist()

with ThreadPoolExecutor(6) as pool:
    found = list(pool.map(work, range(6)))
assert found == [work(6), work(7)] * 3
"""


@pytest.mark.parametrize("is_cold", [False, thorough(True)])
def test_first_calls_from_several_threads(tmp_path, is_cold):
    cold = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), str(tmp_path))
    run(prefix=[sys.executable, "-c", THREADS], cwd=tmp_path, env=cold if is_cold else {})
