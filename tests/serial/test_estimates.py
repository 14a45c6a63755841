"""A run is right, or says that it is not."""

import functools

import numpy as np
import pytest
from building import stop_at
from helpers import SMALL, assert_same_result, distance, thorough
from mpi4py import MPI
from scipy.integrate import solve_ivp
from unseen_problems import Doping, Ignition

from parallel_adeim import Problem, RunError, simulate
from parallel_adeim.grid.model import GridModel

METHODS = {
    "adeim": {},
    "full": {"run.method": "full"},
    "explicit": {"run.method": "explicit"},
    "loose": {"run.tolerance": 1e-2},
    "tight": {"run.tolerance": 1e-3},
}


class Weather(Problem):
    """Lorenz's ring of 1996, which doubles an error in half a unit of time."""

    variables, domain, periodic, stencil_width = ("u",), ((0.0, 1.0),), True, 2
    grid, dt, end_time = (160,), 0.01, 5.0

    def initial(self, x):
        return 2 + 3 * np.sin(34 * np.pi * x[0]) + np.cos(6 * np.pi * x[0])

    def rhs(self, q, x, h, t):
        return (q[0, 1] - q[0, -2]) * q[0, -1] - q[0, 0] + 8


class StrongShock(Problem):
    """A pressure ratio of 1e5. The gas soon moves faster than any wave of the initial state."""

    variables, derived_names, positive = ("mass", "momentum", "energy"), ("speed", "pressure"), ("mass", "pressure")
    domain, grid, dt, end_time = ((0.0, 1.0),), (200,), 3e-5, 0.012

    def initial(self, x):
        return 1.0, 0.0, np.where(x[0] < 0.5, 2500.0, 0.025)

    def derived(self, q):
        return q[1] / q[0], 0.4 * q[2] - 0.2 * q[1] * q[1] / q[0]

    def flux(self, q, axis, x, h, t):
        u, v, p, r = q[3, 0], q[3, 1], q[4, 0], q[4, 1]
        fastest = max(abs(u) + np.sqrt(1.4 * p / q[0, 0]), abs(v) + np.sqrt(1.4 * r / q[0, 1]))
        return (
            (q[1, 0] + q[1, 1] + fastest * (q[0, 0] - q[0, 1])) / 2,
            (q[1, 0] * u + p + q[1, 1] * v + r + fastest * (q[1, 0] - q[1, 1])) / 2,
            ((q[2, 0] + p) * u + (q[2, 1] + r) * v + fastest * (q[2, 0] - q[2, 1])) / 2,
        )


@functools.cache
def by_scipy(problem, scales):
    """The last state, scaled, with a column a variable."""
    model, end = GridModel(problem(), problem.grid, MPI.COMM_SELF, scales), problem.end_time
    exact = solve_ivp(
        lambda t, q: model.rhs(q.copy(), t),
        (0, end),
        model.initial_state(),
        "DOP853",
        [end],
        rtol=1e-10,
        atol=1e-12,
        max_step=end / 200,
    )
    return exact.y[:, 0].reshape(-1, len(scales))


def true_error(problem, result):
    ours = np.column_stack([result.field(name, -1) for name in result.variables]) / result.scales
    return distance(ours, by_scipy(problem, tuple(result.scales)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("problem", [Weather, thorough(StrongShock), Ignition, thorough(Doping)])
def test_the_stated_error_is_the_true_one_and_a_large_one_brings_a_warning(tmp_path, caplog, problem, method):
    result = simulate(problem, METHODS[method], output=tmp_path)
    true, summary = true_error(problem, result), result.summary
    assert true / 3 - 1e-5 < summary["estimated_error"] < 3 * true + 1e-5
    if true > 3 * METHODS[method].get("run.tolerance", 1 / 300):
        assert "estimated error" in summary["warnings"][0] and summary["warnings"][0] in caplog.text
    if problem is Weather and method in ("adeim", "loose"):
        assert true > 0.03  # so the lines above are put to the test
    if problem is StrongShock and method != "adeim":
        assert true < 3e-3 and not summary["warnings"]


class Robertson(Problem):
    """Robertson's kinetics. The middle species stays near 3e-5, and blows up if a step makes it negative."""

    variables, domain, grid, dt, end_time = ("a", "b", "c"), ((0.0, 1.0),), (12,), 0.2, 40.0

    def initial(self, x):
        return 1.0, 0.0, 0.0

    def rhs(self, q, x, h, t):
        first, second = 0.04 * q[0, 0] - 1e4 * q[1, 0] * q[2, 0], 3e7 * q[1, 0] ** 2
        return -first, first - second, second


@pytest.mark.parametrize("method", ["adeim", "full", "loose", "tight"])
def test_a_stiff_trace_species_derails_neither_the_run_nor_its_estimate(tmp_path, method):
    result = simulate(Robertson, METHODS[method], output=tmp_path)
    exact = solve_ivp(
        lambda t, y: Robertson().rhs(y[:, None], 0, 0, t), (0, 40), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-13
    )
    true = distance([result.field(name, -1) for name in "abc"], np.tile(exact.y[:, -1:], 12))
    assert true < 3e-3 and true / 3 - 1e-5 < result.summary["estimated_error"] < 3 * true + 1e-5


@pytest.mark.thorough
def test_a_variable_that_grows_from_zero_gets_a_scale_and_a_tiny_one_is_not_lost_unseen(tmp_path):
    result = simulate(Doping, output=tmp_path)
    assert 1e22 < result.scales[0] < 1e24 and result.scales[2] == 1
    exact = by_scipy(Doping, tuple(result.scales))[:, 1] * result.scales[1]
    assert distance(result.field("temperature", -1) - 300, exact - 300) < 1e-3
    assert "error of strain" in result.summary["warnings"][0] and "set `scales` to" in result.summary["warnings"][0]


@pytest.mark.parametrize("method", ["adeim", "explicit", "loose"])
def test_built_in_problems_estimate_on_request_and_run_the_same(tmp_path, capsys, method):
    settings = SMALL | METHODS[method] | {"run.steps": 60}
    plain = simulate("mixing-layer", settings, output=tmp_path / "plain", verbose=True)
    assert plain.summary["estimated_error"] is None and "error not estimated" in capsys.readouterr().out
    estimated = simulate(
        "mixing-layer", settings | {"output.estimate_error": True}, output=tmp_path / "b", verbose=True
    )
    assert f"estimated error of {estimated.summary['estimated_error']:.1e}" in capsys.readouterr().out.splitlines()[-1]
    assert_same_result(estimated, plain)
    assert estimated.summary["full_rhs_evaluations"] == plain.summary["full_rhs_evaluations"]


@pytest.mark.parametrize("method", ["adeim", "explicit", "loose"])
def test_the_estimate_outlasts_a_restart(tmp_path, monkeypatch, method):
    unbroken = simulate(Weather, METHODS[method], output=tmp_path / "unbroken")
    with monkeypatch.context() as patch:
        stop_at(patch, 0.37 * unbroken.step[-1])
        assert simulate(Weather, METHODS[method], output=tmp_path / "split").summary["status"] == "stopped"
    assert_same_result(split := simulate(restart=tmp_path / "split"), unbroken)
    assert split.summary["estimated_error"] == unbroken.summary["estimated_error"]


class Polynomial(Problem):
    """u_t = a u + c u² + (d + b t) u_xx."""

    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    d: float = 0.0

    variables, domain, periodic, grid, dt, end_time = ("u",), ((0.0, 1.0),), True, (40,), 0.01, 1.0

    def initial(self, x):
        return 1 + 0.5 * np.sin(2 * np.pi * x[0])

    def rhs(self, q, x, h, t):
        diffusion = (q[0, -1] - 2 * q[0, 0] + q[0, 1]) / h[0] ** 2
        return self.a * q[0, 0] + self.c * q[0, 0] ** 2 + (self.d + self.b * t) * diffusion


def test_a_step_that_jumps_over_a_blow_up_says_that_its_error_is_unknown(tmp_path):
    settings = {"run.method": "explicit", "run.dt": 0.25}
    summary = simulate(Polynomial(c=1.0), settings, output=tmp_path).summary  # u is infinite at t = 2/3
    assert summary["estimated_error"] is None and "error is unknown" in summary["warnings"][0]


def damped_wave(x, diffused):
    """`Polynomial`'s exact solution on its grid, once the integral of the diffusivity has come to `diffused`."""
    return 1 + 0.5 * np.sin(2 * np.pi * x) * np.exp(-diffused * (80 * np.sin(np.pi / 40)) ** 2)


def test_the_default_explicit_step_follows_a_falling_stability_limit(tmp_path):
    result = simulate(Polynomial(d=0.01, b=0.1), {"run.method": "explicit"}, output=tmp_path)
    assert distance(result.field("u", -1), damped_wave(result.coordinates["x"], 0.06)) < 1e-3
    assert 4 * result.step[-1] < result.summary["heun_steps"] < 12 * result.step[-1] and not result.summary["warnings"]


def test_the_default_explicit_step_is_split_for_accuracy(tmp_path):
    result = simulate(Polynomial(a=-6.0), {"run.method": "explicit"}, output=tmp_path)
    assert distance(result.field("u", -1), np.exp(-6) * result.field("u", 0)) < 0.01


def test_a_given_explicit_step_is_kept_and_named(tmp_path):
    given = {"run.method": "explicit", "run.dt": 0.02, "output.estimate_error": False}
    summary = simulate(Polynomial(d=0.01, b=0.01), given, output=tmp_path / "a").summary
    assert summary["heun_steps"] == 50 and "stability limit was" in summary["warnings"][0]
    assert "--dt 0.02 was kept" in summary["warnings"][0]
    assert "--dt 0.02 was kept" in simulate(Polynomial(a=15.0), given, output=tmp_path / "b").summary["warnings"][0]
    with pytest.raises(RunError, match="not finite.*--dt 0.02 was kept"):
        simulate(Polynomial(d=1.0, c=1.0), given, output=tmp_path / "c")


def test_adeim_leaves_a_hopelessly_stiff_problem_to_the_full_model_and_says_so(tmp_path):
    result = simulate(Polynomial(d=1e4, a=1.0), output=tmp_path)
    assert result.summary["fallback_steps"] == 85 and "predictor would need" in result.summary["advice"]
    np.testing.assert_allclose(result.field("u", -1), np.e, rtol=1e-4)
