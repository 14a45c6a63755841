"""Direct solves along one axis, against dense ones."""

import numpy as np
import pytest
from building import whole
from mpi4py import MPI
from peer_problems import Brusselator

from parallel_adeim.grid.model import GridModel
from parallel_adeim.linalg.banded import BandedMatrix

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("is_ring", [False, True])
@pytest.mark.parametrize("variables, width", [(3, 1), (2, 2)])
def test_a_banded_solve_equals_a_dense_one(comm, variables, width, is_ring):
    counts = [width + 3 * rank for rank in range(comm.size)][::-1]
    counts[0] += 2 * width
    cells, first, random = sum(counts), sum(counts[: comm.rank]), np.random.default_rng(1)
    bands = random.normal(size=(2 * width + 1, cells, variables, variables))
    bands[width] += 9 * np.roll(np.eye(variables), 1, axis=0)
    bands[width, :, 0, 0] = 0  # so it needs pivots
    dense = np.zeros((cells, variables, cells, variables))
    for band, cell in np.ndindex(bands.shape[:2]):
        bands[band, cell] *= is_ring or 0 <= cell + band - width < cells
        dense[cell, :, (cell + band - width) % cells] += bands[band, cell]
    right, own = random.normal(size=(cells, variables)), slice(first, first + counts[comm.rank])
    exact = np.linalg.solve(dense.reshape(right.size, -1), right.ravel()).reshape(right.shape)
    matrix, out = BandedMatrix(comm, counts[comm.rank], variables, width, is_ring), np.empty(right[own].size)
    matrix.bands[:] = bands[:, own]
    matrix.factor()
    matrix.solve(right[own].flatten(), out)
    np.testing.assert_allclose(out, exact[own].ravel(), atol=1e-12)


class Ring(Brusselator):
    periodic = True


@pytest.mark.parametrize("problem", [Brusselator(lag=1.0), Ring(lag=1.0)], ids=["closed", "ring"])
def test_the_bands_are_those_of_the_jacobian(comm, problem):
    model, serial = GridModel(problem, (14,), comm), GridModel(problem, (14,), MPI.COMM_SELF)
    matrix, out = BandedMatrix(comm, model.rows.size // 3, 3, 1, problem.periodic), model.vector()
    model.stage_bands().fill(matrix.bands, model.initial_state(), 0.3, 0.0)
    matrix.factor()
    matrix.solve(model.rows.noise(0), out)
    x, q = whole(model, out), serial.initial_state()
    product = x - 0.3 * (serial.rhs(q + 1e-6 * x, 0.0) - serial.rhs(q - 1e-6 * x, 0.0)) / 2e-6
    np.testing.assert_allclose(product, serial.rows.noise(0), atol=1e-5)
    model.close()
