"""Compiled methods do what Python would: an exception ends the run with its text, and indices are checked."""

import json
import math

import numpy as np
import pytest
from helpers import distance, thorough
from mpi4py import MPI
from raising_problems import Guarded, Oven, WideGuarded

from parallel_adeim import InputError, Problem, RunError, simulate, simulate_ensemble
from parallel_adeim.grid.model import GridModel

METHODS = [
    {},
    {"run.method": "full"},
    {"run.method": "explicit"},
    {"run.method": "adeim"},
    {"run.method": "adeim", "output.estimate_error": False, "adeim.recover": False, "adeim.samples": 1},
]


@pytest.mark.parametrize("settings", METHODS, ids=str)
@pytest.mark.parametrize("problem", [Guarded(start=0.2999, stop=0.3001), Guarded(least=0.5)], ids=["time", "state"])
def test_an_exception_ends_the_run_with_its_text(tmp_path, problem, settings):
    with pytest.raises(RunError, match=r"Guarded raised ValueError: outside the table \(.*raising_problems.py, line"):
        simulate(problem, settings, output=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == "failed"
    assert "outside the table" in summary["reason"]


def test_a_static_model_names_it_too(tmp_path):
    simulate(Guarded, {"run.method": "full"}, output=tmp_path / "training")
    static = {"run.method": "static", "static.training": str(tmp_path / "training"), "static.basis_size": 1}
    with pytest.raises(RunError, match="outside the table"):
        simulate(Guarded(least=0.5), static | {"output.estimate_error": False}, output=tmp_path / "static")


def test_an_exception_at_the_initial_state_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="outside the table"):
        simulate(Guarded(least=2.0), output=tmp_path)


def test_a_state_that_only_a_trial_reaches_ends_nothing(tmp_path):
    result = simulate(Guarded(least=0.0, rate=30.0), {"output.save_every": 100}, output=tmp_path)
    assert result.field("u", -1) == pytest.approx(0, abs=1e-3)


def test_only_the_member_that_raises_fails(tmp_path):
    ensemble = simulate_ensemble(Guarded, {"least": [0.0, 0.1, 0.5, 0.2, 0.3]}, output=tmp_path)
    assert list(ensemble.failures) == [2]
    assert "outside the table" in ensemble.failures[2]
    assert ensemble.member(4).field("u", -1) == pytest.approx(math.exp(-1), rel=1e-2)


@pytest.mark.parametrize("settings", [thorough({"run.method": "explicit"}), thorough({})], ids=str)
def test_an_exception_on_planes_is_named_and_leaves_small_numbers_alone(tmp_path, settings):
    with pytest.raises(RunError, match="outside the table"):
        simulate(WideGuarded, settings, output=tmp_path)
    assert np.float64(1e-308) / 10 > 0


@pytest.mark.parametrize("settings", METHODS[:2], ids=str)
def test_an_index_beyond_a_table_is_named(tmp_path, settings):
    with pytest.raises(RunError, match="IndexError: index 11 is out of bounds .* in cell"):
        simulate(Oven, settings, output=tmp_path)


def test_a_table_that_is_read_to_its_last_entry_is_no_fault(tmp_path):
    assert simulate(Oven(power=109.0), output=tmp_path).field("T", -1) == pytest.approx(109, rel=1e-2)


class Reaching(Guarded):
    def rhs(self, q, x, h, t):
        return 1.0 + 0 * q[0, int(q[0, 0] / 1.2)]


def test_an_offset_that_grows_beyond_the_stencil_is_named(tmp_path):
    with pytest.raises(RunError, match="an index of q is beyond"):
        simulate(Reaching, {"run.end_time": 2.0}, output=tmp_path)


class Puddle(Problem):
    """Fourth-order differences undershoot beside the water's edge."""

    variables = ("depth",)
    nonnegative = ("depth",)
    derived_names = ("speed",)
    integral_names = ("mean_speed",)
    domain = ((0.0, 1.0),)
    periodic = True
    stencil_width = 2
    grid = (100,)
    dt = 1e-3
    end_time = 0.1

    def initial(self, x):
        return np.where(abs(x[0] - 0.5) < 0.25, np.cos(2 * np.pi * (x[0] - 0.5)) ** 6, 0.0)

    def derived(self, q):
        return math.sqrt(q[0])

    def flux(self, q, axis, x, h, t):
        return (7 * (q[0, 0] + q[0, 1]) - q[0, -1] - q[0, 2]) / 12

    def integrands(self, q, x, h, t):
        return q[1, 0]


@pytest.mark.parametrize("method", ["full", "explicit", "adeim"])
def test_no_derived_field_of_a_nonnegative_variable_is_nan(tmp_path, method):
    result = simulate(Puddle, {"run.method": method, "output.estimate_error": False}, output=tmp_path)
    np.testing.assert_allclose(result.field("speed"), np.sqrt(result.field("depth")))
    assert np.isfinite(result.integral("mean_speed")).all()


class Absorbing(Puddle):
    periodic = False
    stencil_width = 1

    def derived(self, q):
        return 2 * q[0]

    def boundary(self, q, axis, side, x, t):
        return -q[0]

    def flux(self, q, axis, x, h, t):
        return q[1, 0] - q[1, 1]


def test_a_ghost_cell_that_is_meant_to_be_negative_stays_so():
    assert GridModel(Absorbing(), (4,), MPI.COMM_SELF, [1.0]).rhs(np.ones(4), 0.0).tolist() == [-16, 0, 0, -16]


STEEPNESS = 2.0


class Rod(Problem):
    """Conduction on cells whose widths grow geometrically."""

    velocity: float = 0.0

    variables = ("u",)
    domain = ((0.0, 1.0),)
    grid = (60,)
    dt = 0.001
    end_time = 0.1

    def edges(self, axis, cells):
        return np.expm1(STEEPNESS * np.linspace(0, 1, cells + 1)) / np.expm1(STEEPNESS)

    def initial(self, x):
        return np.cos(np.pi * x[0])

    def advection(self, q, h):
        return -self.velocity * (q[0, 1] - q[0, -1]) / (2 * h[0])

    def rhs(self, q, x, h, t):
        return (q[0, -1] - 2 * q[0, 0] + q[0, 1]) / h[0] ** 2 + self.advection(q, h)


class RodWithDistances(Rod):
    def rhs(self, q, x, h, t):
        ratio = math.exp(STEEPNESS / 60)
        slopes = (q[0, 1] - q[0, 0]) / (1 + ratio) - (q[0, 0] - q[0, -1]) / (1 + 1 / ratio)
        return 2 * slopes / h[0] ** 2 + self.advection(q, h)


class RodWithMetric(Rod):
    def rhs(self, q, x, h, t):
        correction = (q[0, 1] - q[0, -1]) / (2 * h[0]) / (x[0] + 1 / math.expm1(STEEPNESS))
        return Rod.rhs(self, q, x, h, t) - correction


class RodWithSlopes(Rod):
    def rhs(self, q, x, h, t):
        return ((q[0, 1] - q[0, -1]) / h[0]) ** 2 / 100 + (q[0, 1] - q[0, 0]) / h[0]


class EvenRod(Rod):
    def edges(self, axis, cells):
        return np.linspace(0, 1, cells + 1)


@pytest.mark.parametrize("velocity", [0.0, 3.0, -30.0])
def test_a_second_difference_along_a_stretched_axis_is_refused(tmp_path, velocity):
    with pytest.raises(InputError, match=r"`rhs` divides a difference by h\[0\] twice"):
        simulate(Rod(velocity), output=tmp_path)


@pytest.mark.parametrize("problem", [RodWithDistances, RodWithMetric, thorough(EvenRod)])
def test_a_right_one_is_not(tmp_path, problem):
    result = simulate(problem, output=tmp_path / "still")
    assert distance(result.field("u", -1), np.cos(np.pi * result.coordinates["x"]) * np.exp(-0.1 * np.pi**2)) < 3e-3
    assert not result.summary["warnings"]
    assert not simulate(problem(3.0), {"run.steps": 1}, output=tmp_path / "moving").summary["warnings"]


def test_nor_is_the_square_of_a_slope(tmp_path):
    assert not simulate(RodWithSlopes, {"run.steps": 1}, output=tmp_path).summary["warnings"]
