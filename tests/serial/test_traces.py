"""Small variables that grow, and variables that may be zero, against SciPy's Radau."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse
from building import advanced, started
from helpers import assert_same_result, stop_after, thorough
from mpi4py import MPI
from scipy.integrate import solve_ivp
from steady_problems import Invasion
from stiff_problems import Branching, Robertson

from parallel_adeim import InputError, Problem, RunError, simulate, simulate_ensemble
from parallel_adeim.core.petsc import default_options
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.schemes.implicit import ImplicitFourthOrder
from parallel_adeim.integrate.solvers.chord import Allowance
from parallel_adeim.integrate.solvers.dirk import DirkSolver

KINETICS = {
    "Robertson": Robertson(),
    "a weak source": Branching(),
    "slow diffusion": Branching(diffusivity=1e-3),
    "a seed": Branching(initiation=0.0, seed=1e-20),
    "fast diffusion": Branching(initiation=1e-20, diffusivity=1e4),
}


def unscaled(problem):
    return GridModel(problem, problem.grid, MPI.COMM_SELF, [1.0] * len(problem.variables))


@cache
def by_radau(name):
    """At the default frames, shaped (frames, cells, variables)."""
    problem = KINETICS[name]
    model = unscaled(problem)
    count = len(problem.variables)
    near = scipy.sparse.diags([1.0] * (2 * count + 1), range(-count, count + 1), (model.rows.size,) * 2)
    times = np.linspace(0, problem.end_time, 21)
    options = {"rtol": 1e-7, "atol": 1e-14 if count == 3 else [1e-12, 1e-40] * 40, "first_step": 1e-9}
    found = solve_ivp(
        lambda t, q: model.rhs(q.copy(), t),
        times[[0, -1]],
        model.initial_state(),
        "Radau",
        times,
        jac_sparsity=near,
        **options,
    )
    return found.y.T.reshape(21, -1, count)


def errors_of(result, name):
    """For each frame after the first and each variable: the norms of the error, and of Radau's solution."""
    exact = by_radau(name)
    ours = np.stack([result.field(variable) for variable in KINETICS[name].variables], axis=-1)
    return np.linalg.norm([ours - exact, exact], axis=2)[:, 1:]


@pytest.mark.parametrize("tolerance", [1e-2, thorough(1e-4)])
@pytest.mark.parametrize("name", KINETICS)
def test_each_species_is_within_three_tolerances_and_the_trace_is_so_by_its_own_size(tmp_path, name, tolerance):
    result = simulate(KINETICS[name], {"run.tolerance": tolerance, "output.estimate_error": False}, output=tmp_path)
    wrong, right = errors_of(result, name)
    assert (wrong.max(axis=0) < 3 * tolerance * right.max(axis=0)).all()
    assert (wrong[:, 1] < 3 * tolerance * right[:, 1]).all()
    assert name != "fast diffusion" or result.summary["tolerance"]["implicit_steps"] > 20


@pytest.mark.parametrize("method", ["full", "adeim"])
@pytest.mark.parametrize("name", ["a weak source", "a seed"])
def test_fixed_steps_ignite_in_time(tmp_path, name, method):
    result = simulate(KINETICS[name], {"run.method": method}, output=tmp_path)
    wrong, right = errors_of(result, name)
    assert (wrong[:, 1] < 0.02 * right[:, 1]).all() and not result.summary["warnings"]
    assert result.summary["fallback_steps"] < 40


def test_krylov_solves_see_a_trace_too():
    with default_options({"ksp_type": "gmres", "pc_type": "jacobi"}):
        problem = KINETICS["a weak source"]
        model = unscaled(problem)
        exact = by_radau("a weak source")
        solver = DirkSolver(model)
        state = exact[2].ravel()
        for step in range(6):
            state = solver.step(ImplicitFourthOrder.tableau, state, 0.06 + step * 0.005, 0.005, Allowance(1e-6))[
                0
            ].copy()
        solver.close()
    assert exact[3, :, 1].max() < 1e-12 and state[1::2] == pytest.approx(exact[3, :, 1], rel=1e-3, abs=0)


@pytest.mark.parametrize("settings", [{"run.method": "full"}, {"run.tolerance": 1e-2}], ids=["full", "tolerance"])
def test_a_restart_before_ignition_is_exact(tmp_path, settings):
    problem = KINETICS["fast diffusion"]
    with stop_after(8):
        assert simulate(problem, settings, output=tmp_path / "parts").summary["status"] == "stopped"
    assert_same_result(
        simulate(problem, restart=tmp_path / "parts"), simulate(problem, settings, output=tmp_path / "a")
    )


def test_each_member_of_a_batch_is_followed_by_its_own_trace(tmp_path):
    members = {"initiation": [1e-4, 1e-16, 1e-8, 1e-2], "diffusivity": [1e-3] * 4}
    ensemble = simulate_ensemble(Branching, members, {"run.tolerance": 1e-2}, output=tmp_path)
    wrong, right = errors_of(ensemble.member(1), "slow diffusion")
    assert (wrong.max(axis=0) < 3e-2 * right.max(axis=0)).all()


def test_implicit_steps_do_not_damp_a_mode_that_grows_beneath_a_large_state():
    """u = 1e-9 above the unstable state of a variable whose size is 1, where long steps would be very accurate."""
    stepper = started({"run.tolerance": 1e-2, "run.dt": 0.05}, Invasion(level=1.0, seed=1e-9, diffusivity=1e5))
    assert advanced(stepper, 20).state() == pytest.approx(2.0, rel=1e-2)
    assert stepper.report()["tolerance"]["implicit_steps"] > 10
    stepper.close()


class Drained(Problem):
    """A step diffuses from zero. It may be drained even where it is zero."""

    drain: float = 0.0
    low: float = 0.0

    variables, nonnegative, periodic = ("c",), ("c",), True
    domain, grid, dt, end_time = ((0.0, 1.0),), (50,), 0.01, 1.0

    def initial(self, x):
        return np.where(abs(x[0] - 0.5) < 0.2, 1.0, self.low)

    def rhs(self, q, x, h, t):
        return 0.2 * (q[0, -1] - 2 * q[0, 0] + q[0, 1]) / h[0] ** 2 - self.drain


METHODS = [{"run.method": "full"}, {"run.method": "explicit"}, {"run.method": "adeim"}, {"run.tolerance": 1e-2}]


@pytest.mark.parametrize("settings", METHODS, ids=str)
def test_a_nonnegative_variable_may_be_zero_and_is_never_saved_below(tmp_path, settings):
    values = simulate(Drained, settings | {"output.save_every": 1, "run.end_time": 0.2}, output=tmp_path).field("c")
    assert values[0].min() == values.min() == 0 and values[-1].mean() == pytest.approx(0.4, rel=0.01)


@pytest.mark.parametrize("settings", METHODS, ids=str)
def test_equations_that_make_it_negative_end_the_run_by_name(tmp_path, settings):
    with pytest.raises(RunError, match="drive c below zero|c is negative"):
        simulate(Drained(drain=1.0), settings, output=tmp_path)


def test_a_negative_start_and_a_wrong_name_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"initial state is invalid: c is negative \(-1e-09\) in cell \(0,\)"):
        simulate(Drained(low=-1e-9), output=tmp_path)
    with pytest.raises(InputError, match="`nonnegative` takes variables, and cc is none"):
        simulate(type("Wrong", (Drained,), {"nonnegative": ("cc",)}), output=tmp_path)
