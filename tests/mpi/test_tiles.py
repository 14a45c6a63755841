"""f on tiles against the user's grid, whose kernel is tested against formulas; and whole runs on several ranks."""

import numpy as np
import pytest
from front_problems import DamBreak, Mixed, SteepeningBall
from helpers import assert_same_result, signal_error, stop_after, thorough, trajectory
from mpi4py import MPI

from parallel_adeim import simulate
from parallel_adeim.grid.model import GridModel
from parallel_adeim.tiles.leaves import Hierarchy, Leaves
from parallel_adeim.tiles.tree import adapted_split

pytestmark = pytest.mark.mpi


def finest_leaves(model, state):
    hierarchy = Hierarchy(model)
    leaves = Leaves(hierarchy, hierarchy.unsplit_finest())
    own, data = leaves.picked(state.reshape(model.grid.cell_count, -1), model.extras[:, : model.kernels.spec.data])
    leaves.set_data(data)
    return leaves, own.ravel()


def coarsened(leaves, state, ceilings):
    verdicts = np.zeros(leaves.split.size, np.uint8)
    other = Leaves(leaves.hierarchy, adapted_split(leaves.hierarchy.tree, leaves.all, verdicts, ceilings.ravel(), 1))
    return other, leaves.hand_over(other, [state])[0]


def rate_of(leaves, state):
    return leaves.lifted(leaves.unload(leaves.rates(state, 0.03)))


def totals(model, vector):
    return model.comm.allreduce(model.cell_weights() @ vector.reshape(model.grid.cell_count, -1))


@pytest.mark.parametrize("problem, cells", [(Mixed(), (131, 100)), thorough(SteepeningBall(), (67, 33, 40))])
def test_the_finest_tiles_give_the_grids_own_rates_and_any_others_keep_its_totals(comm, problem, cells):
    model = GridModel(problem, cells, comm)
    state = model.initial_state() + 0.01 * model.rows.noise(1)
    leaves, own = finest_leaves(model, state)
    rate = model.rhs(state, 0.03)
    np.testing.assert_allclose(leaves.lifted(own), state, rtol=1e-14, atol=1e-16)
    np.testing.assert_allclose(rate_of(leaves, own), rate, rtol=0, atol=1e-11 * np.abs(rate).max())

    random = np.random.default_rng(0)
    for _ in range(4):  # leaves merge and split, by several levels
        ceilings = np.where(random.random(leaves.hierarchy.shape) < 0.01, 0, 9)
        leaves, own = coarsened(leaves, own, ceilings)
        assert leaves.levels().max() > 0 and leaves.levels().min() == 0
        np.testing.assert_allclose(totals(model, leaves.lifted(own)), totals(model, state), rtol=1e-12)
        rate = rate_of(leaves, own)
        assert abs(totals(model, rate)[0]) < 1e-13 * totals(model, np.abs(rate))[0]
        rows = np.arange(0, model.rows.size, 97)
        np.testing.assert_allclose(leaves.lifted(own, rows), leaves.lifted(own)[rows], rtol=1e-13, atol=1e-16)
    model.close()


def test_coarse_cells_converge_to_the_fine_grids_rates_and_not_to_the_equations(comm):
    """The upwind flux's own error is fifty times larger."""
    model = GridModel(Mixed(), (500, 331), comm)
    state = model.initial_state()
    rate = model.rhs(state, 0.03).reshape(-1, 2)
    leaves, own = finest_leaves(model, state)
    ceilings = np.full(leaves.hierarchy.shape, 9)
    ceilings[[0, -1]] = ceilings[26:40, 38:52] = 0  # the walls and the label
    errors = []
    for _ in range(2):
        leaves, own = coarsened(leaves, own, ceilings)
        difference = rate_of(leaves, own).reshape(-1, 2) - rate
        errors.append(np.sqrt(comm.allreduce((difference**2).sum(axis=0)) / comm.allreduce((rate**2).sum(axis=0))))
    assert (errors[0] < errors[1]).all()
    assert (errors[1] < 4e-4).all()
    model.close()


def test_a_run_agrees_with_one_rank_and_a_restart_repeats_it(comm, folder):
    settings = {"run.grid": (131, 100), "run.force_tiles": True, "run.tolerance": 1e-2, "solver.single_precision": 0}
    whole = simulate(Mixed(), settings, comm=comm, output=folder / "whole")
    assert whole.summary["adapt"]["cell_share"] < 0.9
    with stop_after(9):
        assert simulate(Mixed(), settings, comm=comm, output=folder / "parts").summary["status"] == "stopped"
    assert_same_result(simulate(Mixed(), comm=comm, restart=folder / "parts"), whole)

    with stop_after(9):
        simulate(Mixed(), settings, comm=comm, output=folder / "moved")
    if comm.rank == 0:
        moved = simulate(Mixed(), comm=MPI.COMM_SELF, restart=folder / "moved")
        assert signal_error(trajectory(moved), trajectory(whole)) < 1e-3
    comm.Barrier()


@pytest.mark.thorough
def test_ranks_share_the_work_of_a_front(comm):
    model = GridModel(DamBreak(), (400, 400), comm)
    leaves, own = finest_leaves(model, model.initial_state())
    ceilings = np.full(leaves.hierarchy.shape, 9)
    ceilings[:3] = 0
    for _ in range(3):
        leaves, own = coarsened(leaves, own, ceilings)
    work = comm.allgather(leaves.work)
    assert max(work) <= 1.02 * np.mean(work)
    model.close()
