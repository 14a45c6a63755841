"""A stage's matrix against differences of f along a random direction, and against the equations' own entries."""

import numpy as np
import pytest
from helpers import EXAMPLES
from peer_problems import GrayScott, Spinodal

from parallel_adeim.grid.model import GridModel
from parallel_adeim.problems.loader import load_problem

WEIGHT = 1e-3


def assert_is_the_jacobian(model, matrix, state, weight):
    direction, product = matrix.createVecs()
    direction.array[:] = move = model.rows.noise(5)
    matrix.mult(direction, product)
    change = weight * (model.rhs(state + 1e-6 * move, 0.0) - model.rhs(state - 1e-6 * move, 0.0)) / 2e-6
    assert model.rows.norm(product.array - move + change) < 1e-4 * model.rows.norm(change)
    direction.destroy()
    product.destroy()


@pytest.mark.parametrize(
    "problem, cells, entries, box",
    [
        (load_problem(EXAMPLES["transport"]), (11, 7, 6), 13, 125),  # two cells upwind and one down, with their mirrors
        (GrayScott(), (13, 10), 6, 18),
        (Spinodal(), (17, 12), 13, 25),
    ],
    ids=["3-d", "two-variables", "fourth-order"],
)
def test_only_the_couplings_that_exist_are_stored(comm, problem, cells, entries, box):
    model = GridModel(problem, cells, comm)
    state = model.initial_state() + 0.01 * (2 + model.rows.noise(0))
    jacobian = model.stage_matrix()
    jacobian.renew(state, WEIGHT, 0.0)
    assert_is_the_jacobian(model, jacobian.matrix, state, WEIGHT)
    info = jacobian.matrix.getInfo()
    assert info["nz_allocated"] == info["nz_used"] <= entries * model.rows.count < box * model.rows.count
    assert model.jacobian_entries(model.initial_state(), 0.0) == entries
    jacobian.close()
    model.close()


def test_couplings_that_come_with_the_flow_are_added(comm):
    model = GridModel(load_problem("mixing-layer"), (14, 11), comm)
    jacobian = model.stage_matrix()
    still = np.tile([1.0, 0.0, 0.0, 1.0], model.grid.cell_count)
    stored = []
    for state in (still, still + 0.01 * (2 + model.rows.noise(0)), still):
        jacobian.renew(state, 1e-7, 0.0)
        stored.append(jacobian.matrix.getInfo()["nz_used"])
        if state is not still:  # at rest, f has a kink
            assert_is_the_jacobian(model, jacobian.matrix, state, 1e-7)
    assert stored[0] == stored[2] < stored[1]
    jacobian.close()
    model.close()
