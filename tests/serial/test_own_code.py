"""A problem's code runs as it is written, or the user hears why not."""

import random

import numpy as np
import pytest
from helpers import EXAMPLES
from mpi4py import MPI
from real_problems import Everything

from parallel_adeim import InputError, Problem, simulate
from parallel_adeim.grid.model import GridModel
from parallel_adeim.grid.trials import unlike_python
from parallel_adeim.problems.check import near_misses
from parallel_adeim.problems.loader import load_problem

SHORT = {"run.method": "explicit", "run.dt": 1e-3, "run.steps": 2, "output.estimate_error": False}
ORDER = 2


class Rod(Problem):
    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (8,), 0.01, 1.0

    def initial(self, x):
        return 1 + x[0]

    def rhs(self, q, x, h, t):
        return -q[0, 0]


def with_(**attributes):
    return type("Odd", (Rod,), attributes)()


def model_of(problem):
    return GridModel(problem, problem.grid, MPI.COMM_SELF, [1.0] * len(problem.variables))


class Powers(Rod):
    orders = (1, -2)

    def halves(self):
        total = ORDER**-1 + pow(4, self.orders[1]) + 10 ** (10 * ORDER) / 1e20
        for k in range(3):
            total += 2**-k
        return total

    def rhs(self, q, x, h, t):  # here the power is an index
        return self.halves() * q[0, ORDER ** (self.orders[0] - 1) - 1]


def test_whole_numbers_to_negative_powers():
    model = model_of(Powers())
    state = model.initial_state()
    np.testing.assert_allclose(model.rhs(state, 0.0), (0.5 + 1 / 16 + 1 + 1.75) * state)


class Overflowing(Rod):
    def rhs(self, q, x, h, t):
        factorial = 1
        for k in range(1, 23):
            factorial *= k
        return -q[0, 0] * 1e21 / factorial


def test_what_still_differs_from_python_is_found(tmp_path):
    warning = simulate(Overflowing, SHORT, output=tmp_path).summary["warnings"][0]
    assert "Overflowing computes something else when it is compiled: on a trial state, du/dt in cell (0,)" in warning


class Unlike(Everything):
    """Its class is compiled, and its instance's integrands stand in for a fault of the compiler."""


@pytest.mark.thorough
def test_the_comparison_covers_ghosts_stretching_data_and_integrals():
    model = model_of(problem := Unlike())
    assert unlike_python(model, 300, with_integrals=True) is None
    for method, wrong, name in (
        ("integrands", lambda q, x, h, t: (1.0, 1.0), "mass is"),
        ("boundary", lambda q, *_: q, "da/dt"),
        ("derived", lambda q: 1.0, "conductance"),
    ):
        setattr(problem, method, wrong)
        assert name in unlike_python(model, 300, with_integrals=True)


@pytest.mark.parametrize("name", ["mixing-layer", "detonation", *EXAMPLES.values()])
def test_our_own_problems_agree_with_python_and_have_no_near_miss(name):
    problem = load_problem(name)
    assert not near_misses(problem)
    assert unlike_python(GridModel(problem, np.minimum(problem.grid, 30).tolist(), MPI.COMM_SELF), 30) is None


@pytest.mark.parametrize(
    "name, value, hint",
    [
        ("boundaries", lambda self, q, axis, side, x, t: -q[0], "Did you mean `boundary`?"),
        ("boundary_condition", lambda self, q, axis, side, x, t: -q[0], "Did you mean `boundary`?"),
        ("perodic", True, "Did you mean `periodic`?"),
        ("centering", 0.0, "Did you mean `centring`?"),
        ("endtime", 2.0, "Did you mean `end_time`?"),
        ("start_time", 5.0, "Every run starts at t = 0"),
    ],
)
def test_a_near_miss_gets_a_hint(name, value, hint):
    (found,) = near_misses(with_(**{name: value}))
    assert f"`{name}`, which nothing reads. {hint}" in found


def test_a_name_that_is_read_or_stands_beside_its_like_gets_none():
    assert not near_misses(with_(period=2.0, rhs=lambda self, q, x, h, t: self.period, exact=1, probes=(), probe=1))


def test_the_hint_reaches_a_run_and_a_refusal(tmp_path):
    assert "`perodic`" in simulate(with_(perodic=True), SHORT, output=tmp_path).summary["warnings"][0]
    described = {name: getattr(Rod, name) for name in ("variables", "domain", "grid", "dt", "end_time", "rhs")}
    with pytest.raises(InputError, match="`initial` is missing.*`intial`, which nothing reads"):
        simulate(type("Odd", (Problem,), described | {"intial": Rod.initial}), output=tmp_path / "other")


@pytest.mark.parametrize(
    "attributes, message",
    [
        ({"rhs": lambda self, q, x, h, t: 1j * q[0, 0]}, "rhs returns complex values"),
        ({"initial": lambda self, x: np.exp(1j * x[0])}, "initial returns complex values"),
        ({"rhs": lambda self, q, x, h, t: np.random.normal()}, "draws random numbers"),
        ({"rhs": lambda self, q, x, h, t: random.gauss(0, 1)}, "draws random numbers"),
        (
            {"rhs": lambda self, q, x, h, t: self.dice.normal(), "dice": np.random.default_rng(0)},
            "draws random numbers",
        ),
    ],
)
def test_complex_and_random_values_are_refused_by_name(tmp_path, attributes, message):
    with pytest.raises(InputError, match=message):
        simulate(with_(**attributes), SHORT, output=tmp_path)


def test_a_script_may_hold_anything_that_the_problem_does_not_reach(tmp_path):
    (tmp_path / "mine.py").write_text("""
from parallel_adeim import Problem

class Closed:
    def __getattr__(self, name):
        raise ValueError("it is closed")

file = Closed()

class Decay(Problem):
    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (8,), 0.1, 0.1

    def initial(self, x):
        return 1.0

    def rhs(self, q, x, h, t):
        return -q[0, 0]
""")
    assert simulate(f"{tmp_path}/mine.py:Decay", output=tmp_path / "out").field("u", -1) == pytest.approx(0.905, 1e-3)
