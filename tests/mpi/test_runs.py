import pytest
from building import FINE_PLATE, advanced, final_state, started, warm_plate, whole
from ensemble_problems import Plate
from helpers import EXAMPLES, SMALL, assert_same_result, distance
from mpi4py import MPI
from peer_problems import Brusselator

from parallel_adeim import InputError, RunError, simulate
from parallel_adeim.integrate.schemes.implicit import ImplicitSecondOrder
from parallel_adeim.integrate.solvers.chord import Allowance
from parallel_adeim.integrate.solvers.dirk import DirkSolver

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    "name, settings",
    [
        ("mixing-layer", SMALL | {"output.probes": [[0.001, 0.001], [0.099, 0.039]]}),
        ("detonation", {"run.grid": 50, "run.method": "full"}),
        (EXAMPLES["transport"], {"run.grid": "9x7x5", "run.tolerance": 1e-3}),
    ],
    ids=["2-d", "1-d", "3-d"],
)
def test_results_are_in_grid_order_whatever_the_ranks(comm, folder, tmp_path, name, settings):
    settings = settings | {"run.steps": 20, "output.save_every": 8}
    serial = simulate(name, settings, comm=MPI.COMM_SELF, output=tmp_path / "serial")
    assert_same_result(simulate(name, settings, comm=comm, output=folder / "split"), serial, 1e-6)


@pytest.mark.parametrize("problem, grid, scheme", [(Brusselator(), "60", "implicit"), (Plate(), "64x64", "chebyshev")])
def test_stiff_runs_agree_on_any_ranks(comm, problem, grid, scheme):
    serial = final_state({"run.grid": grid, "run.tolerance": 1e-4}, 150, problem)
    stepper = advanced(started({"run.grid": grid, "run.tolerance": 1e-3}, problem, comm), 150)
    assert stepper.report()["tolerance"][f"{scheme}_steps"] > 2
    assert distance(whole(stepper.model, stepper.state()), serial) < 3e-3
    stepper.close()
    stepper.model.close()


def test_multigrid_agrees_on_any_ranks(comm):
    found = []
    for ranks in (MPI.COMM_SELF, comm):
        model, state = warm_plate(FINE_PLATE, ranks)
        solver = DirkSolver(model)
        found.append(whole(model, solver.step(ImplicitSecondOrder.tableau, state, 0.0, 0.06, Allowance(1e-6))[0]))
        assert solver.checkpoint().small["preconditioner"] == "multigrid"
        solver.close()
        model.close()
    assert distance(*found) < 1e-5


@pytest.mark.parametrize("stop", [5, 18])
def test_split_run_is_bit_for_bit(comm, folder, stop):
    unbroken = simulate("mixing-layer", SMALL | {"run.steps": 27}, comm=comm, output=folder / "unbroken")
    simulate("mixing-layer", SMALL | {"run.steps": stop}, comm=comm, output=folder / "split")
    assert_same_result(simulate(None, {"run.steps": 27}, comm=comm, restart=folder / "split"), unbroken)


def test_restart_from_four_ranks_to_three_to_one(tmp_path):
    world, settings = MPI.COMM_WORLD, SMALL | {"adeim.basis_size": 4, "run.dt": 5e-7}
    folder = world.bcast(tmp_path) / "split"
    simulate("mixing-layer", settings | {"run.steps": 18}, output=folder)
    for ranks, steps in ((3, 23), (1, 30)):
        part = world.Split(world.rank < ranks)
        if world.rank < ranks:
            assert simulate(None, {"run.steps": steps}, comm=part, restart=folder).summary["ranks"] == ranks
        world.Barrier()
        part.Free()
    unbroken = simulate("mixing-layer", settings | {"run.steps": 30}, comm=MPI.COMM_SELF, output=tmp_path / "whole")
    assert_same_result(folder, unbroken, 1e-8)


@pytest.mark.parametrize("projection", ["galerkin", "odeim"])
def test_static_model_does_not_depend_on_the_ranks(comm, folder, tmp_path, projection):
    shared = {"run.grid": "14x10", "run.steps": 12, "output.save_every": 1}
    simulate("mixing-layer", shared | {"run.method": "full"}, comm=comm, output=folder / "training")
    static = shared | {
        "run.method": "static",
        "static.training": [folder / "training"],
        "static.basis_size": 5,
    }
    static["static.projection"] = projection
    serial = simulate("mixing-layer", static, comm=MPI.COMM_SELF, output=tmp_path / "serial")
    assert_same_result(simulate("mixing-layer", static, comm=comm, output=folder / "static"), serial, 1e-7)


def test_all_ranks_raise_together(comm, folder):
    with pytest.raises(RunError, match=r"step 1 .*density is not positive"):
        simulate(
            "mixing-layer",
            {"run.grid": "20x20", "run.method": "explicit", "run.dt": 4e-5},
            comm=comm,
            output=folder,
        )
    with pytest.raises(InputError, match="already holds a result"):
        simulate("mixing-layer", SMALL, comm=comm, output=folder)


def test_more_ranks_than_the_grid_allows(tmp_path):
    with pytest.raises(InputError, match="4 ranks cannot share a 3 grid"):
        simulate("detonation", {"run.grid": 3, "run.method": "full"}, output=tmp_path / "none")
    assert not (tmp_path / "none").exists()
