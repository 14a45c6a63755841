"""A run is right, or says that it is not."""

import functools

import numpy as np
import pytest
from building import stop_at
from helpers import ADEIM, SMALL, assert_same_result, distance, signal_error, thorough, trajectory
from mpi4py import MPI
from scipy.integrate import solve_ivp
from unseen_problems import Doping, Ignition

from parallel_adeim import Problem, RunError, simulate
from parallel_adeim.grid.model import GridModel

METHODS = {
    "adeim": ADEIM,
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
def by_scipy(problem):
    model, end = GridModel(problem(), problem.grid, MPI.COMM_SELF, [1.0] * len(problem.variables)), problem.end_time
    initial = model.initial_state()
    sizes = np.abs([initial, end * model.rhs(initial, 0.0)]).reshape(-1, len(problem.variables)).max(axis=0)
    return solve_ivp(
        lambda t, q: model.rhs(q.copy(), t),
        (0, end),
        initial,
        "DOP853",
        dense_output=True,
        rtol=1e-10,
        atol=1e-13 * np.resize(sizes.clip(1e-10), initial.size),
        max_step=end / 200,
    ).sol


def true_error(problem, result):
    ours = trajectory(result)
    return signal_error(ours, by_scipy(problem)(result.time).T.reshape(ours.shape))


def assert_honest(result, true):
    """Under error control the stated error is a bound, and else an estimate."""
    stated = result.summary["estimated_error"]
    tolerance = result.settings["run"]["tolerance"]
    assert true / 3 - 1e-5 < stated < (tolerance or 3 * true + 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("problem", [Weather, thorough(StrongShock), Ignition, thorough(Doping)])
def test_the_stated_error_is_the_true_one_and_a_large_one_is_corrected_or_named(tmp_path, caplog, problem, method):
    result = simulate(problem, METHODS[method], output=tmp_path)
    true, summary = true_error(problem, result), result.summary
    assert_honest(result, true)
    if tolerance := METHODS[method].get("run.tolerance"):
        assert true < tolerance and not summary["warnings"]
    elif true > 0.03:
        assert "estimated error" in summary["warnings"][0] and summary["warnings"][0] in caplog.text
    if problem is Weather and method == "adeim":
        assert true > 0.03  # so the lines above are put to the test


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
    accuracy = {"t_eval": result.time, "rtol": 1e-9, "atol": 1e-13}
    exact = solve_ivp(lambda t, y: Robertson().rhs(y[:, None], 0, 0, t), (0, 40), [1, 0, 0], "Radau", **accuracy).y
    assert distance(trajectory(result)[-1, 0], exact[:, -1]) < 3e-3
    assert_honest(result, signal_error(trajectory(result)[:, :1], exact.T[:, None]))


@pytest.mark.parametrize("method", ["adeim", "explicit", "loose"])
def test_built_in_problems_state_their_error_unless_asked_not_to(tmp_path, capsys, method):
    settings = {"run.grid": SMALL["run.grid"], "run.steps": 120} | METHODS[method]
    plain = simulate(None, settings | {"output.estimate_error": False}, output=tmp_path / "plain", verbose=True)
    assert plain.summary["estimated_error"] is None and "error not estimated" in capsys.readouterr().out
    estimated = simulate(None, settings, output=tmp_path / "estimated", verbose=True)
    assert f"estimated error of {estimated.summary['estimated_error']:.1e}" in capsys.readouterr().out.splitlines()[-1]
    if method != "loose":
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
    ours = trajectory(result)
    assert signal_error(ours, np.exp(-6 * result.time)[:, None, None] * ours[0]) < 0.01
    assert result.summary["heun_steps"] > 2 * result.step[-1]


def test_a_given_explicit_step_is_kept_and_named(tmp_path):
    given = {"run.method": "explicit", "run.dt": 0.02, "output.estimate_error": False}
    summary = simulate(Polynomial(d=0.01, b=0.01), given, output=tmp_path / "a").summary
    assert summary["heun_steps"] == 50 and "stability limit was" in summary["warnings"][0]
    assert "--dt 0.02 was kept" in summary["warnings"][0]
    assert "--dt 0.02 was kept" in simulate(Polynomial(a=15.0), given, output=tmp_path / "b").summary["warnings"][0]
    with pytest.raises(RunError, match="not finite.*--dt 0.02 was kept"):
        simulate(Polynomial(d=1.0, c=1.0), given, output=tmp_path / "c")


def test_adeim_leaves_a_hopelessly_stiff_problem_to_the_full_model(tmp_path):
    result = simulate(Polynomial(d=1e4, a=1.0), ADEIM, output=tmp_path)
    assert result.summary["fallback_steps"] == 85
    np.testing.assert_allclose(result.field("u", -1), np.e, rtol=1e-4)
