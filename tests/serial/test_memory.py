"""What a run does where its nodes have no room for a matrix, and where PETSc cannot number its rows."""

import numpy as np
import pytest
from ensemble_problems import Plate
from helpers import SMALL, distance
from peer_problems import Brusselator

from parallel_adeim import InputError, RunError, simulate
from parallel_adeim.core.petsc import PETSc
from parallel_adeim.simulation import resources

NEWTON = {"run.grid": "32x32", "run.method": "full", "run.steps": 5, "output.estimate_error": False}
STIFF = {"run.grid": 200, "run.tolerance": 1e-4, "run.end_time": 0.5, "output.estimate_error": False}
HALF_A_SOLVER = 8 * 400 * 22


@pytest.fixture
def run_within(monkeypatch, tmp_path_factory):
    """Runs on a node with so many bytes, beside an interpreter of constant size."""
    monkeypatch.setattr(resources, "memory_in_use", lambda comm: 0.0)

    def run(available, problem, settings, **options):
        monkeypatch.setattr(resources, "total_memory", lambda comm: available)
        return simulate(problem, settings, **options or {"output": tmp_path_factory.mktemp("run")})

    return run


def counted(result):
    return result.summary["memory"]["counted"]


def test_a_stiff_run_stays_explicit_where_its_matrix_does_not_fit(run_within, caplog):
    free = run_within(1e12, Brusselator, STIFF)
    tight = run_within(counted(free) - HALF_A_SOLVER, Brusselator, STIFF)
    assert free.summary["tolerance"]["implicit_steps"] > 0 == tight.summary["tolerance"]["implicit_steps"]
    assert caplog.text.count("Implicit steps would need about") == 1 and counted(tight) < counted(free)
    assert distance(*(result.field(free.variables[0], -1) for result in (tight, free))) < 3e-4


def test_implicit_steps_end_at_a_restart_with_less_memory(run_within):
    first = run_within(1e12, Brusselator, STIFF)
    before = first.summary
    after = run_within(counted(first) - HALF_A_SOLVER, None, {"run.end_time": 0.7}, restart=first.folder).summary
    assert after["tolerance"]["implicit_steps"] == before["tolerance"]["implicit_steps"] and after["time"] > 0.69


def test_newtons_method_does_without_a_matrix_or_says_that_it_cannot(run_within, caplog):
    free = run_within(1e12, Plate, NEWTON)
    tight = run_within(counted(free) - 8, Plate, NEWTON)
    assert "goes on without one" in caplog.text and tight.summary["newton_steps"] == 5
    assert distance(tight.field("temperature"), free.field("temperature")) < 1e-7
    with pytest.raises(RunError, match="needs Newton's method, and memory has no room"):
        run_within(counted(tight) - 8, Plate, NEWTON)


def test_a_solver_that_was_asked_for_is_refused_before_any_work(run_within, tmp_path):
    settings = SMALL | {"run.steps": 2, "solver.type": "newton"}
    needed = counted(run_within(1e12, None, settings))
    with pytest.raises(InputError, match="of memory.*another solver.type"):
        run_within(needed - 8, None, settings, output=tmp_path / "refused")
    assert not (tmp_path / "refused").exists()


@pytest.mark.skipif(np.iinfo(PETSc.IntType).bits == 64, reason="this PETSc has no such limit")
def test_a_grid_beyond_32_bit_indices_names_its_remedy(tmp_path):
    with pytest.raises(InputError, match="2,304,000,000 rows.*--with-64-bit-indices"):
        simulate(None, {"run.grid": "24000x24000"}, output=tmp_path)
