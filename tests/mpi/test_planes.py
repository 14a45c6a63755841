"""Stages on planar arrays agree with those on states, whose kernel is tested against formulas."""

import math

import numpy as np
import pytest
from helpers import thorough

from parallel_adeim import Problem
from parallel_adeim.grid.model import GridModel
from parallel_adeim.grid.planes import Visit
from parallel_adeim.integrate.schemes.ssp import FOURTH_ORDER, HEUN, SecondOrderSsp
from parallel_adeim.problems.mixing_layer import MixingLayer

pytestmark = pytest.mark.mpi


class Corners(Problem):
    """It reads far corners, the place and the time, across closed and periodic ends."""

    variables, domain, periodic, stencil_width = ("a", "b"), ((0.0, 1.0),) * 3, (True, False, True), 2
    grid, dt, end_time = (8, 8, 8), 1e-2, 1.0

    def initial(self, x):
        return 1.0, 30.0

    def boundary(self, q, axis, side, x, t):
        return q[0] + t * x[0], side - q[1]

    def rhs(self, q, x, h, t):
        return q[0, 2, -2, 2] - q[0, -2, 1, -2] + x[0] * t - x[2], q[1, -1, 2, 2] * q[0, 0, -2, 0] + x[1]


def stepped(rows, stages, scheme, state, h):
    """Two steps, of which the second is in place."""
    first, second, *work = (stages.vector() for _ in range(5))
    stages.load(state, first)
    scheme.step(stages, first, 0.3 * h, h, work, second)
    change = scheme.step(stages, second, 1.3 * h, h, work, second)
    np.testing.assert_array_equal(stages.rows_of(second, np.arange(3, 40)), stages.state_of(second)[3:40])
    return stages.state_of(second), rows.total(change)


@pytest.mark.parametrize(
    "problem, single, grids",
    [
        (MixingLayer(pulse_amplitude=0.3), True, [(16, 1500), (150, 9)]),
        thorough(Corners(), False, [(5, 4, 400), (33, 5, 4)]),
        thorough(MixingLayer(pulse_amplitude=0.3), False, [(17, 1500), (150, 9)]),
        thorough(Corners(), True, [(5, 4, 400), (4, 40, 4)]),
    ],
)
def test_planes_give_the_same_steps(comm, problem, single, grids):
    for cells in grids:
        model = GridModel(problem, cells, comm)
        state, h = (
            model.initial_state() * (1 + 0.05 * model.rows.noise(3)),
            problem.time_step(cells) / (10 if problem.positive else 3),
        )
        planes = model.planes(single)
        shifts = [Visit(*visit).shift for visits in planes._layout.rounds for visit in visits]
        assert any(shifts) == (cells[-1] >= 400)  # whether the window moves
        for scheme in (HEUN, SecondOrderSsp(5), FOURTH_ORDER):
            (ours, change), (theirs, expected) = (
                stepped(model.rows, s, scheme, state, h) for s in (planes, model.plain_stages())
            )
            assert np.abs(theirs - state).max() > 1e-4
            noise = 2e-6 if single else 1e-13
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=noise)
            assert change**0.5 == pytest.approx(expected**0.5, abs=noise / 20 * model.rows.count**0.5)
        if problem.positive:
            state[3] *= -1 if comm.rank == comm.size - 1 else 1
            assert math.isnan(stepped(model.rows, planes, HEUN, state, 1e-9 * h)[1])
        model.close()
