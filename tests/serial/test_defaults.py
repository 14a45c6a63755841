"""A run with no settings is right, whatever its units and its zeros."""

import numpy as np
import pytest
from helpers import thorough, trajectory
from seeded_problems import KINDS, seeded, true_error

from parallel_adeim import InputError, Problem, simulate


@pytest.mark.parametrize(
    "seed", [2, 4, 6, *(thorough(seed) for seed in range(2 * len(KINDS)) if seed not in (2, 4, 6))]
)
def test_a_seeded_problem_meets_the_tolerance_and_states_its_error(tmp_path, seed):
    problem, exact, signals = seeded(seed)
    result = simulate(problem, output=tmp_path)
    true = true_error(result, problem, exact, signals)
    assert true < 1e-3 and true / 3 < result.summary["estimated_error"] <= 1e-3
    assert not result.summary["warnings"]


class Patch(Problem):
    """A warm patch spreads and is blown along a ring, and leaves a deposit. It has no dt."""

    zero: float = 0.0
    unit: float = 1.0

    variables, domain, periodic, grid, end_time = ("warmth", "deposit"), ((0.0, 1.0),), True, (60,), 1.0

    def initial(self, x):
        return self.zero + self.unit * np.exp(-(((x[0] - 0.3) / 0.07) ** 2)), 0.0

    def rhs(self, q, x, h, t):
        blown = (q[0, -1] - q[0, 1]) / (2 * h[0])
        spread = 2e-3 * (q[0, -1] - 2 * q[0, 0] + q[0, 1]) / h[0] ** 2
        return blown + spread, (q[0, 0] - self.zero) / self.unit


def plain_warmth(result, problem):
    return (result.field("warmth") - problem.zero) / problem.unit


@pytest.mark.parametrize("zero, unit", [(293.0, 5.0), (-1e5, 1.0), (0.0, 1e-12), (1e14, 1e12)])
@pytest.mark.parametrize("settings", [{}, {"run.method": "full"}], ids=["default", "full"])
def test_neither_a_zero_nor_a_unit_changes_the_result_or_its_error(tmp_path, settings, zero, unit):
    plain, other = Patch(), Patch(zero, unit)
    ours, theirs = (simulate(each, settings, output=tmp_path / str(id(each))) for each in (plain, other))
    np.testing.assert_allclose(plain_warmth(theirs, other), plain_warmth(ours, plain), rtol=0, atol=1e-5)
    assert theirs.summary["estimated_error"] == pytest.approx(ours.summary["estimated_error"], rel=0.1)


@pytest.mark.parametrize(
    "problem, settings, method",
    [
        (Patch, {}, "tolerance"),
        ("detonation", {}, "tolerance"),
        ("mixing-layer", {"run.grid": "20x12"}, "adeim"),
        ("mixing-layer", {"run.grid": "20x12", "run.tolerance": 1e-3}, "tolerance"),
        ("mixing-layer", {"run.grid": "20x12", "run.method": "tolerance"}, "tolerance"),
        ("detonation", {"run.method": "adeim"}, "adeim"),
        ("detonation", {"adeim.basis_size": 5}, "adeim"),
        ("detonation", {"run.preset": "paper"}, "adeim"),
    ],
)
def test_adeim_runs_where_it_is_asked_for_and_on_the_mixing_layer(tmp_path, problem, settings, method):
    run = simulate(problem, settings | {"run.steps": 3}, output=tmp_path).settings["run"]
    assert (run["method"], run["tolerance"]) == (method, 1e-3 if method == "tolerance" else None)


def test_without_dt_a_run_has_a_thousand_ticks(tmp_path):
    result = simulate(Patch, {"run.end_time": 3.0}, output=tmp_path)
    assert result.settings["run"]["dt"] == pytest.approx(3e-3) and result.time[-1] == pytest.approx(3)


class Hum(Problem):
    """A decay, beside a variable that only hums at 1e-9."""

    variables, domain, grid, end_time = ("u", "hum"), ((0.0, 1.0),), (4,), 1.0

    def initial(self, x):
        return 1.0, 0.0

    def rhs(self, q, x, h, t):
        return -q[0, 0], 1e-6 * np.cos(1e3 * t)


def test_an_absolute_tolerance_frees_the_steps_from_a_variable_that_does_not_matter(tmp_path):
    strict = simulate(Hum, output=tmp_path / "strict")
    loose = simulate(Hum, {"run.absolute_tolerance": (0, 1e-5)}, output=tmp_path / "loose")
    np.testing.assert_allclose(strict.field("hum")[:, 0], 1e-9 * np.sin(1e3 * strict.time), rtol=0, atol=1e-12)
    np.testing.assert_allclose(trajectory(loose)[:, 0, 0], np.exp(-loose.time), rtol=1e-3)
    steps = [run.summary["tolerance"]["fourth_order_steps"] for run in (loose, strict)]
    assert 5 * steps[0] < steps[1]


@pytest.mark.parametrize("levels", [-1.0, (1, 2, 3), float("nan")])
def test_a_bad_absolute_tolerance_is_refused(tmp_path, levels):
    with pytest.raises(InputError, match="absolute.tolerance"):
        simulate(Hum, {"run.absolute_tolerance": levels}, output=tmp_path / "none")
    assert not (tmp_path / "none").exists()
