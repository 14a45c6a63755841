"""The same answer on any ranks: whatever `initial` does, however the grid divides, and however a rank rounds."""

import numpy as np
import pytest
from building import advanced, started, whole
from helpers import EXAMPLES, distance, thorough
from manual_pages import blocks
from mpi4py import MPI

from parallel_adeim import InputError
from parallel_adeim.core.checkpoint import to_bytes
from parallel_adeim.grid import data
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.solvers.newton import NewtonSolver
from parallel_adeim.problems.loader import load_problem
from parallel_adeim.problems.mixing_layer import MixingLayer

pytestmark = pytest.mark.mpi
CELLS = (14, 9)
TABLE = np.arange(126.0).reshape(9, 14) + 1


def at_the_inlet(x):
    """Noise from a generator with a state, and only in a corner of rank 0's box."""
    return 1 + np.random.random(x[0].shape) * (x[0] < 0.01) * (x[1] < 0.008)


DENSITIES = {
    "seeded": lambda x: 1 + np.random.default_rng(1).random(x[0].shape),
    "global-seed": at_the_inlet,
    "mean": lambda x: 1 + x[0] - x[0].mean(),
    "largest": lambda x: x[1] / x[1].max(),
    "array": lambda x: TABLE,
    "times-array": lambda x: TABLE * (1 + x[0]),
    "pointwise": lambda x: 2 + np.sin(50 * x[0]) * x[1],
}


def with_density(density, shapes):
    def starting(self, x):
        shapes.append(x[0].shape)
        return density(x), 0.0, 0.0, 1e6

    return type("Mine", (MixingLayer,), {"initial": starting})()


@pytest.mark.parametrize("kind", DENSITIES)
def test_the_initial_state_is_that_of_one_call_on_the_whole_grid(comm, kind):
    np.random.seed(3)
    model = GridModel(with_density(DENSITIES[kind], shapes := []), CELLS, comm)
    np.random.seed(3)
    expected = DENSITIES[kind](np.meshgrid(*map(model.geometry.coordinates, (0, 1))))
    np.testing.assert_allclose(whole(model, model.initial_state())[::4] * model.scales[0], expected.ravel(), rtol=1e-14)
    assert (CELLS[::-1] in shapes) == (comm.rank == 0 and (comm.size == 1 or kind != "pointwise"))
    model.close()


def test_the_manuals_noise_is_white_and_needs_no_whole_grid(comm):
    recipe = {}
    exec(blocks("own-equations.md", "python")[-1], recipe)
    noise = recipe["noise"]
    model = GridModel(with_density(lambda x: 1 + noise(x, 7), shapes := []), (120, 80), comm)
    found = whole(model, model.initial_state())[::4] * model.scales[0] - 1
    x = np.meshgrid(*map(model.geometry.coordinates, (0, 1)))
    np.testing.assert_allclose(found, noise(x, 7).ravel(), atol=1e-14)
    assert comm.size == 1 or (80, 120) not in shapes
    others = [np.roll(found, 1), np.roll(found, 120), noise(x, 8).ravel()]
    assert np.abs(np.corrcoef([found, *others])[0, 1:]).max() < 0.04 and abs(12 * found.var() - 1) < 0.04
    model.close()


def test_an_initial_state_that_needs_the_whole_grid_is_refused_beyond_memory(monkeypatch):
    monkeypatch.setattr(data, "node_memory", lambda: 1000)
    GridModel(with_density(DENSITIES["pointwise"], []), CELLS, MPI.COMM_WORLD).close()
    with pytest.raises(InputError, match="initial is not pointwise"):
        GridModel(with_density(DENSITIES["mean"], []), CELLS, MPI.COMM_WORLD)


class Ring(MixingLayer):
    periodic = (True, False)


@pytest.mark.parametrize(
    "problem, cells",
    [(load_problem("detonation"), (23,)), thorough(Ring(), (8, 5)), (load_problem(EXAMPLES["transport"]), (9, 5, 6))],
    ids=["1-d", "2-d", "3-d"],
)
def test_the_coloured_jacobian_of_an_uneven_periodic_grid(comm, problem, cells):
    model, weight = GridModel(problem, cells, comm), 10 * problem.time_step(cells)
    state, direction = model.initial_state() + 0.1 + 0.02 * model.rows.noise(1), model.rows.noise(2)
    solver = NewtonSolver(model, 1e-10, preconditioned=True)
    solver.jacobian.renew(state, weight, 0.0)
    solver.unknown.array[:] = direction
    solver.jacobian.matrix.mult(solver.unknown, solver.residual)
    slope = (model.rhs(state + 1e-7 * direction, 0) - model.rhs(state - 1e-7 * direction, 0)) / 2e-7
    assert distance(whole(model, direction - solver.residual.array), whole(model, weight * slope)) < 1e-5
    solver.close()
    model.close()


@pytest.fixture
def another_processor(monkeypatch):
    """On odd ranks, LAPACK's results differ in their last digits, and singular vectors in sign."""

    def rounded(function):
        return lambda *values, **named: function(*values, **named) * (1 + 3e-15)

    def svd(matrix, full_matrices=True, real=np.linalg.svd, **named):
        left, values, right = real(matrix * (1 + 1e-15 * np.cos(np.arange(matrix.shape[1]))), full_matrices, **named)
        return -left, values, -right

    def switch_on():
        if MPI.COMM_WORLD.rank % 2:
            monkeypatch.setattr(np.linalg, "svd", svd)
            for name in ("inv", "pinv", "cholesky", "solve", "norm", "eigvals"):
                monkeypatch.setattr(np.linalg, name, rounded(getattr(np.linalg, name)))

    return switch_on


@pytest.mark.parametrize(
    "given",
    [{}, {"adeim.form": "plain"}, {"run.preset": "paper"}, {"adeim.window_rank": 8, "adeim.points": "odeim"}],
    ids=["default", "plain", "paper", "odeim"],
)
def test_ranks_that_round_differently_keep_the_same_small_matrices(another_processor, given):
    world, given = MPI.COMM_WORLD, given | {"run.grid": "20x16", "adeim.startup_steps": 20, "adeim.samples": 60}
    full = advanced(started(given | {"run.method": "full"}), 80)
    another_processor()
    stepper = advanced(started(given, comm=world), 80)
    kept = [stepper.adeim.history, stepper.health, stepper.tuning.saved(), stepper.adeim.limiter.gap]
    kept += [getattr(stepper.adeim.space, name, None) for name in ("_frame", "_basis", "_window")]
    np.testing.assert_equal(kept, world.bcast(kept))
    assert distance(whole(stepper.model, stepper.state()), full.state()) < (1e-2 if "run.preset" in given else 1e-4)
    for item in (stepper, stepper.model, full):
        item.close()


def test_ranks_that_round_differently_take_the_same_controlled_steps(another_processor):
    another_processor()
    given = {"problem.name": EXAMPLES["burgers"], "run.grid": 100, "run.tolerance": 1e-4}
    stepper = advanced(started(given, comm=MPI.COMM_WORLD), 100)
    assert (control := to_bytes(stepper.checkpoint().small).tobytes()) == MPI.COMM_WORLD.bcast(control)
    stepper.close()
    stepper.model.close()
