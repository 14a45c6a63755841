"""The implicit steps of error control, against exact solutions and SciPy."""

import numpy as np
import pytest
from building import FINE_PLATE, advanced, started, warm_plate
from ensemble_problems import Plate
from helpers import distance
from mpi4py import MPI
from peer_problems import Brusselator, Spinodal
from scipy.integrate import solve_ivp
from textbook_problems import Cookies

from parallel_adeim import Problem, simulate
from parallel_adeim.core.errors import StepError
from parallel_adeim.core.petsc import default_options
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.schemes.implicit import ImplicitFourthOrder, ImplicitSecondOrder
from parallel_adeim.integrate.solvers.chord import Allowance, ChordSolver
from parallel_adeim.integrate.solvers.dirk import DirkSolver
from parallel_adeim.integrate.solvers.snes import Linearisation
from parallel_adeim.problems.code import slow_calls

TABLEAUX = {2: ImplicitSecondOrder.tableau, 4: ImplicitFourthOrder.tableau}


class Relaxing(Problem):
    """u = 1 / (1 − sin t), to which any other state relaxes at the rate."""

    variables, domain, grid, dt, end_time = ("u",), ((0, 1),), (3,), 0.1, 1.0
    rate: float = 0.0

    def initial(self, x):
        return 1.0

    def rhs(self, q, x, h, t):
        return np.cos(t) * q[0, 0] ** 2 - self.rate * (q[0, 0] - 1 / (1 - np.sin(t)))


def stepped(model, scheme, state, h, count, precision=1e-12):
    dirk = DirkSolver(model)
    try:
        for number in range(count):
            state, error = map(np.copy, dirk.step(scheme, state, number * h, h, Allowance(precision)))
    finally:
        dirk.close()
    return state, error


@pytest.mark.parametrize("order, estimate", [(2, 3), (4, 4)])
def test_orders_of_the_schemes_and_of_their_estimates(order, estimate):
    model, scheme = GridModel(Relaxing(), (3,), MPI.COMM_SELF), TABLEAUX[order]
    runs = [stepped(model, scheme, np.ones(3), 0.5 / count, count) for count in (32, 64)]
    errors = [(abs(state[0] - 1 / (1 - np.sin(0.5))), abs(error[0])) for state, error in runs]
    of_scheme, of_estimate = np.log2(np.divide(*errors))
    assert of_scheme > order - 0.2 and of_estimate == pytest.approx(estimate, abs=0.2)


@pytest.mark.parametrize("order", TABLEAUX)
def test_one_step_damps_a_stiff_deviation(order):
    model = GridModel(Relaxing(1e8), (3,), MPI.COMM_SELF)
    state = stepped(model, TABLEAUX[order], np.full(3, 1.5), 0.3, 1)[0]
    assert state == pytest.approx(1 / (1 - np.sin(0.3)), rel=1e-6)


@pytest.mark.parametrize(
    "problem, tolerance, options",
    [
        (Brusselator(), 1e-2, {}),
        (Brusselator(), 1e-5, {}),
        (Brusselator(), 1e-3, {"snes_type": "newtonls", "pc_type": "ilu"}),
    ],
    ids=["loose", "tight", "the user's solver"],
)
def test_each_variable_against_scipy_in_few_steps(problem, tolerance, options):
    with default_options(options):
        stepper = started({"run.tolerance": tolerance, "run.grid": 40}, problem)
        advanced(stepper, round(problem.end_time / stepper.dt))
    model = stepper.model
    exact = solve_ivp(
        lambda t, q: model.rhs(q.copy(), t),
        (0, problem.end_time),
        model.initial_state(),
        "LSODA",
        rtol=1e-9,
        atol=1e-12,
    ).y[:, -1]
    assert max(distance(stepper.state()[v::3], exact[v::3]) for v in range(3)) < 3 * tolerance
    assert 0 < stepper.report()["tolerance"]["implicit_steps"] < 150


def test_long_steps_through_an_oscillation_keep_the_tolerance(tmp_path):
    given = {"run.grid": 300, "run.end_time": 30, "run.tolerance": 3e-4, "output.estimate_error": False}
    result = simulate(problem := Brusselator(diffusivity=0.003), given, output=tmp_path)
    model, options = GridModel(problem, (300,), MPI.COMM_SELF), {"rtol": 1e-8, "atol": 1e-10, "lband": 3, "uband": 3}
    exact = solve_ivp(
        lambda t, q: model.rhs(q.copy(), t),
        (0, result.time[-1]),
        model.initial_state(),
        "LSODA",
        result.time,
        **options,
    )
    ours = np.stack([result.field(name) for name in problem.variables], axis=-1) / model.scales
    assert max(map(distance, ours.reshape(len(ours), -1), exact.y.T)) < 2 * 3e-4


def test_multigrid_takes_over_a_fine_grid_agrees_with_a_direct_solve_and_restarts_to_the_bit():
    model, state = warm_plate(FINE_PLATE)
    with default_options({"pc_type": "lu"}):
        exact = stepped(model, TABLEAUX[2], state, 0.06, 1, 1e-8)[0]
    solver, restarted = DirkSolver(model), DirkSolver(model)
    state = solver.step(TABLEAUX[2], state, 0.0, 0.06, Allowance(1e-8))[0].copy()
    assert distance(state, exact) < 1e-6 and solver.checkpoint().small["preconditioner"] == "multigrid"
    restarted.restore(solver.checkpoint())
    np.testing.assert_array_equal(
        *(each.step(TABLEAUX[2], state, 0.06, 0.06, Allowance(1e-8))[0] for each in (solver, restarted))
    )
    solver.close()
    restarted.close()


def linear_iterations(model, state, h):
    """The preconditioner, and the iterations of a solve with it."""
    solver = ChordSolver(model)
    solver.linearise(Linearisation(state, h, 0.0))
    solver.damped(model.rhs(state, 0.0))
    found = solver.linear.checkpoint().small["preconditioner"], solver.snes.getKSP().getIterationNumber()
    solver.close()
    return found


@pytest.mark.parametrize("side", [60, 240])
def test_jumps_of_a_hundredfold_take_a_few_cycles_on_any_grid_and_short_steps_none(side):
    model = GridModel(Cookies(disc_conductivity=0.01), (side, side), MPI.COMM_SELF)
    preconditioner, iterations = linear_iterations(model, model.vector(), 1.0)
    assert preconditioner == "multigrid" and iterations <= 8
    assert linear_iterations(model, model.vector(), 0.1 / side**2)[0] == "factors"


def test_a_hierarchy_serves_the_next_matrix_until_the_step_has_doubled():
    model, state = warm_plate(FINE_PLATE)
    solver = ChordSolver(model)
    weights = []
    for weight in (0.01, 0.015, 0.03):
        solver.linearise(Linearisation(state, weight, 0.0))
        assert np.isfinite(solver.damped(state)).all()
        weights.append(solver.linear.checkpoint().small["hierarchy_at"][0])
    solver.close()
    assert weights == [0.01, 0.01, 0.03]


def test_newtons_method_takes_multigrid_too_and_restarts_to_the_bit():
    stepper, restarted = (started({"run.method": "full", "run.grid": "100x100", "run.dt": 0.02}, Plate()) for _ in "ab")
    restarted.restore(saved := advanced(stepper, 2).checkpoint())
    assert saved.controllers.small["preconditioner"] == "multigrid"
    np.testing.assert_array_equal(advanced(stepper, 4).state(), advanced(restarted, 4).state())
    stepper.close()
    restarted.close()


def test_a_step_is_broken_off_at_the_cost_that_it_is_allowed():
    model, state = warm_plate((200, 40))
    whole, limited = DirkSolver(model), DirkSolver(model)
    whole.step(TABLEAUX[4], state, 0.0, 0.02, Allowance(1e-8))
    with pytest.raises(StepError):
        limited.step(TABLEAUX[4], state, 0.0, 0.02, Allowance(1e-8), whole.stage_cost)
    assert limited.stage_cost < whole.stage_cost / 2
    whole.close()
    limited.close()


class Bending(Problem):
    """u_t = −Δ²u, whose incomplete factors are unstable at long steps. The wave decays as exp(−λ²t)."""

    variables, domain, periodic, stencil_width = ("u",), ((0, 60), (0, 60)), True, 2
    grid, dt, end_time = (60, 60), 1.0, 100.0

    def initial(self, x):
        return np.sin(np.pi * x[0] / 30)

    def rhs(self, q, x, h, t):
        def curve(i, j):
            return q[0, i - 1, j] + q[0, i + 1, j] + q[0, i, j - 1] + q[0, i, j + 1] - 4 * q[0, i, j]

        return 4 * curve(0, 0) - curve(-1, 0) - curve(1, 0) - curve(0, -1) - curve(0, 1)


@pytest.mark.parametrize("h", [10.0, 400.0, 3000.0])
def test_a_step_with_unstable_factors_is_right_or_fails(h):
    model = GridModel(Bending(), (60, 60), MPI.COMM_SELF)
    try:
        state = stepped(model, TABLEAUX[4], model.initial_state(), h, 1, 1e-6)[0]
    except StepError:
        assert h > 10
    else:
        assert distance(state, model.initial_state() * np.exp(-h * (2 * np.sin(np.pi / 60)) ** 4)) < 1e-4


class Smouldering(Problem):
    """A front in a fuel whose rate is dear to evaluate."""

    variables, domain, grid, end_time = ("heat", "fuel"), ((0, 1),), (300,), 1.0

    def initial(self, x):
        return 1.0 * (x[0] < 0.1), 1.0

    def rhs(self, q, x, h, t):
        burning = 400 * q[1, 0] * np.exp(-3 / (q[0, 0] + 0.2)) * np.cos(np.tanh(np.sin(np.arctan(q[1, 0]))))
        return burning + 0.05 * (q[0, -1] - 2 * q[0, 0] + q[0, 1]) / h[0] ** 2, -burning


def test_a_dear_matrix_is_updated_in_its_middle_band_and_restarts_to_the_bit():
    model = GridModel(Smouldering(), (300,), MPI.COMM_SELF)
    state = model.initial_state()
    later = state + 0.3 * np.abs(model.rows.noise(0))
    updated, renewed = ChordSolver(model), ChordSolver(model)
    updated.linearise(Linearisation(state, 0.002, 0.0))
    before = model.evaluations
    updated.linearise(Linearisation(later, 0.003, 0.0), is_near_last=True)
    assert model.evaluations - before == 3
    renewed.linearise(Linearisation(later, 0.003, 0.0))
    assert distance(updated.damped(state), renewed.damped(state)) < 1e-5  # since the diffusion is linear
    solver, restarted = DirkSolver(model), DirkSolver(model)
    for number in range(12):
        restarted.restore(solver.checkpoint())
        h = 1e-3 * (1 + number % 3 // 2)
        ours, theirs = (
            each.step(TABLEAUX[4], state, 1e-2 * number, h, Allowance(1e-6))[0] for each in (solver, restarted)
        )
        np.testing.assert_array_equal(state := ours.copy(), theirs)
    for each in (updated, renewed, solver, restarted):
        each.close()


def test_transcendental_calls_count_unless_they_leave_the_loop():
    assert [slow_calls(problem.rhs) for problem in (Relaxing, Plate, Bending)] == [0, 0, 0]
    assert slow_calls(Spinodal.initial) == 1
