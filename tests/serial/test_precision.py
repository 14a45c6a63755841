"""Runs on grids that are large enough for planar arrays and single precision."""

import numba
import numpy as np
import pytest
from building import advanced, started
from helpers import assert_same_result, distance, stop_after

from parallel_adeim import Problem, RunError, simulate
from parallel_adeim.kernels.exponential import exp


class Fading(Problem):
    """One Fourier mode above a level, whose exact decay on the grid is known."""

    level: float = 2.0
    size: float = 1.0

    variables, domain, periodic, positive = ("heat",), ((0.0, 1.0),) * 2, True, ("heat",)
    grid, dt, end_time = (130, 128), 1e-5, 4e-3

    def initial(self, x):
        return self.size * (self.level + np.sin(2 * np.pi * x[0]))

    def rhs(self, q, x, h, t):
        twice = 2 * q[0, 0, 0]
        return (q[0, -1, 0] + q[0, 1, 0] - twice) / h[0] ** 2 + (q[0, 0, -1] + q[0, 0, 1] - twice) / h[1] ** 2

    def stable_step(self, h):
        return 0.45 / (h[0] ** -2 + h[1] ** -2)


def error_of(result, problem):
    rate, x = (2 * 130 * np.sin(np.pi / 130)) ** 2, (np.arange(130) + 0.5) / 130
    exact = problem.level + np.exp(-rate * problem.end_time) * np.sin(2 * np.pi * x)
    return distance(result.field("heat")[-1] / problem.size, np.broadcast_to(exact, (128, 130)))


@pytest.mark.parametrize(
    "size, settings, rounds",
    [
        (1.0, {"run.tolerance": 1e-3}, True),
        (1.0, {"run.tolerance": 1e-3, "solver.single_precision": False}, False),
        (1.0, {"run.tolerance": 1e-7}, False),
        (1e-50, {"run.tolerance": 1e-3}, False),
        (1e50, {"run.tolerance": 1e-3}, False),
    ],
)
def test_single_precision_is_used_only_where_it_is_harmless(tmp_path, size, settings, rounds):
    result = simulate(problem := Fading(size=size), settings | {"output.estimate_error": False}, output=tmp_path)
    assert (result.summary["tolerance"]["single_precision_steps"] > 0) == rounds
    assert error_of(result, problem) < settings["run.tolerance"]


@pytest.mark.parametrize("settings, calls", [({"run.method": "explicit"}, 170), ({"run.tolerance": 1e-3}, 9)])
def test_a_restart_repeats_the_bits(tmp_path, settings, calls):
    straight = simulate(problem := Fading(size=0.7), settings, output=tmp_path / "a")
    assert error_of(straight, problem) < 1e-4
    with stop_after(calls):
        assert simulate(problem, settings, output=tmp_path / "b").summary["status"] == "stopped"
    assert_same_result(simulate(problem, restart=tmp_path / "b"), straight)


class Chilled(Fading):
    """A sink opens between two checks, and is too strong for the step."""

    def rhs(self, q, x, h, t):
        spread = q[0, -1, 0] + q[0, 1, 0] + q[0, 0, -1] + q[0, 0, 1] - 4 * q[0, 0, 0]
        return spread / h[0] ** 2 - (1.5e5 * (q[0, 0, 0] - 1) if t > 1.003e-3 else 0.0)


@pytest.mark.thorough
def test_steps_in_place_are_replayed_after_a_surprise():
    runs = []
    for in_place in (True, False):
        stepper = started({"run.method": "explicit"}, Chilled())
        stepper._stages.gains_in_place &= in_place
        runs.append(advanced(stepper, 130))
    np.testing.assert_array_equal(runs[0].state(), runs[1].state())
    assert runs[0].report() == runs[1].report() and runs[0].report()["heun_steps"] > 130
    assert 0 < runs[0].model.evaluations - runs[1].model.evaluations < 2 * 130


def test_a_failure_is_named(tmp_path):
    with pytest.raises(RunError, match="heat is not positive"):
        simulate(Fading(), {"run.method": "explicit", "run.dt": 4e-5}, output=tmp_path)


@pytest.mark.parametrize("kind, reach", [(np.float64, 760), (np.float32, 110)])
def test_the_compiled_exponential_is_numpys_to_the_last_digits(kind, reach):
    random = np.random.default_rng(0)
    x = np.concatenate([random.uniform(-reach, reach, 20000), random.normal(size=20000), [0, np.inf, -np.inf, np.nan]])
    x = x.astype(kind)
    with np.errstate(over="ignore"):
        exact = np.exp(x.astype(np.longdouble)).astype(kind)
    ours = numba.njit(lambda x: np.array([exp(value) for value in x]))(x)
    np.testing.assert_allclose(ours, exact, rtol=1.5 * np.finfo(kind).eps, atol=np.finfo(kind).smallest_subnormal)
    assert ours[-4] == 1 and ours.dtype == kind
