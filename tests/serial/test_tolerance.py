import numpy as np
import pytest
from building import advanced, started, stop_at
from helpers import EXAMPLES, assert_same_result, distance
from mpi4py import MPI
from scipy.integrate import solve_ivp

from parallel_adeim import Problem, simulate
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.schemes import ssp as schemes
from parallel_adeim.io.comparison import compare
from parallel_adeim.problems.loader import load_problem


class Forced(Problem):
    variables, domain, grid, dt, end_time = ("u",), ((0, 1),), (3,), 0.1, 1.0
    rate: float = 0.0

    def initial(self, x):
        return 1.0

    def rhs(self, q, x, h, t):
        return self.rate * q[0, 0] if self.rate else np.cos(t) * q[0, 0] ** 2


def step(model, scheme, state, t, h):
    work, out = [model.vector() for _ in range(3)], model.vector()
    scheme.step(model.plain_stages(), state, t, h, work, out)
    return out


@pytest.mark.parametrize(
    "scheme, order, units", [(schemes.HEUN, 2, 1), (schemes.SecondOrderSsp(40), 2, 39), (schemes.FOURTH_ORDER, 4, 1)]
)
def test_schemes_have_their_order_and_stability_function(scheme, order, units):
    model, errors = GridModel(Forced(), (3,), MPI.COMM_SELF), []
    for count in (8, 16):
        state = model.initial_state()
        for number in range(count):
            state = step(model, scheme, state, 0.5 * number / count, 0.5 / count)
        errors.append(abs(state[0] - 1 / (1 - np.sin(0.5))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)
    linear = GridModel(Forced(-3.0), (3,), MPI.COMM_SELF)
    assert step(linear, scheme, linear.initial_state(), 0.0, 1.0)[0] == pytest.approx(scheme.growth(-3 / units))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
@pytest.mark.parametrize(
    "name, grid, end",
    [
        ("mixing-layer", (24, 16), 4e-4),
        ("detonation", (256,), 6.0),
        (EXAMPLES["burgers"], (200,), 1.0),
        (EXAMPLES["front"], (200,), 2.0),
        (EXAMPLES["transport"], (16, 12, 10), 2.0),
    ],
    ids=["mixing", "detonation", "burgers", "front", "transport"],
)
def test_error_against_scipy_is_within_three_tolerances(name, grid, end, tolerance):
    stepper = started({"problem.name": name, "run.grid": grid, "run.end_time": end, "run.tolerance": tolerance})
    advanced(stepper, round(end / stepper.dt))
    model = GridModel(load_problem(name), grid, MPI.COMM_SELF)
    exact = solve_ivp(
        lambda t, q: model.rhs(q.copy(), t),
        (0, end),
        model.initial_state(),
        t_eval=[end],
        rtol=1e-7,
        atol=1e-9,
    )
    assert distance(stepper.state(), exact.y[:, 0]) < 3 * tolerance


def test_a_stiff_problem_gets_implicit_steps(tmp_path):
    result = simulate(EXAMPLES["front"], {"run.tolerance": 1e-3}, output=tmp_path)
    assert 0 < result.summary["tolerance"]["implicit_steps"] < 500 and not result.summary["warnings"]
    exact = load_problem(EXAMPLES["front"]).exact([result.coordinates["x"]], 2.0)
    assert distance(result.field("u", -1), exact) < 3e-3


class Interrupted(Problem):
    """Heat driven by a slow oscillation, until a new source appears at t = 8."""

    variables, domain, grid, dt, end_time = ("u",), ((0, 1), (0, 1)), (45, 40), 0.002, 10.0

    def initial(self, x):
        return 1.0

    def rhs(self, q, x, h, t):
        source = np.sin(2 * t) * x[0] + (5.0 * (t - 8) if t > 8 and x[1] > 0.7 else 0.0)
        across = (q[0, -1, 0] - 2 * q[0, 0, 0] + q[0, 1, 0]) / h[0] ** 2 + (
            q[0, 0, -1] - 2 * q[0, 0, 0] + q[0, 0, 1]
        ) / h[1] ** 2
        return 0.05 * across + source + 2 * (1 - q[0, 0, 0])


@pytest.mark.thorough
def test_steps_shrink_again_when_something_new_happens(tmp_path):
    ours = simulate(Interrupted, {"run.tolerance": 1e-2}, output=tmp_path / "tolerance")
    report = compare(ours, simulate(Interrupted, {"run.method": "explicit"}, output=tmp_path / "explicit"))
    assert max(frame["relative"]["u"] for frame in report["frames"]) < 3e-2


@pytest.mark.parametrize(
    "name, given",
    [("mixing-layer", {"run.grid": "24x16", "run.end_time": 2e-3}), (EXAMPLES["front"], {"run.grid": 3000})],
    ids=["explicit", "implicit"],
)
def test_a_checkpoint_continues_bit_for_bit(tmp_path, monkeypatch, name, given):
    given = given | {"run.tolerance": 1e-2}
    unbroken = simulate(name, given, output=tmp_path / "unbroken")
    with monkeypatch.context() as patch:
        stop_at(patch, 0.83 * unbroken.step[-1])
        assert simulate(name, given, output=tmp_path / "split").summary["status"] == "stopped"
    assert_same_result(simulate(restart=tmp_path / "split"), unbroken)
