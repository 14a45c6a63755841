"""``--tolerance`` finds sources that come and go, also from a zero state and in any units."""

import math

import numpy as np
import pytest

from parallel_adeim import Problem, RunError, simulate

SWITCH, BOX, RAMP, BELL, RELAY = range(5)


class Source(Problem):
    """Heats a ring evenly, by `amount` in all; a switch or a relay, by that much in a unit of time."""

    shape: int = SWITCH
    start: float = 0.5
    width: float = 1.0
    amount: float = 1.0
    level: float = 0.0
    diffusivity: float = 0.0

    variables, domain, periodic, grid, dt, end_time = ("u",), ((0.0, 1.0),), True, (12,), 1e-3, 1.0

    def initial(self, x):
        return self.level

    def rhs(self, q, x, h, t):
        s = (t - self.start) / self.width
        if self.shape == SWITCH:
            source = 1.0 if s > 0 else 0.0
        elif self.shape == BELL:
            source = math.exp(-s * s) / math.sqrt(math.pi)
        elif self.shape == RELAY:
            source = 1.0 if q[0, 0] < 0.3217 else -0.7139
        else:
            source = (1.0 if self.shape == BOX else 2 * s) if 0 < s < 1 else 0.0
        return self.amount * source / self.width + self.diffusivity * (q[0, -1] - 2 * q[0, 0] + q[0, 1]) / h[0] ** 2


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-8])
@pytest.mark.parametrize("start", [0.0, 0.3217, 0.5])
def test_a_source_that_switches_on_from_rest(tmp_path, start, tolerance):
    result = simulate(Source(start=start, diffusivity=0.1), {"run.tolerance": tolerance}, output=tmp_path)
    np.testing.assert_allclose(result.field("u", -1), 1 - start, rtol=tolerance)
    assert not result.summary["warnings"]


@pytest.mark.parametrize("level, diffusivity", [(0.0, 0.0), (1.0, 0.0), (0.0, 1e3)], ids=["zero", "rest", "stiff"])
@pytest.mark.parametrize("width", [1.2e-3, 0.02])
@pytest.mark.parametrize("shape", [BOX, RAMP, BELL], ids=["box", "ramp", "bell"])
def test_a_pulse_longer_than_a_tick_is_found(tmp_path, shape, width, level, diffusivity):
    pulse = Source(shape, 0.6137, width, level=level, diffusivity=diffusivity)
    result = simulate(pulse, {"run.tolerance": 1e-4, "output.estimate_error": False}, output=tmp_path)
    np.testing.assert_allclose(result.field("u", -1), level + 1, rtol=1e-4)
    if shape != BELL:  # explicit steps alone would take 300,000 where it is stiff
        assert result.summary["full_rhs_evaluations"] < 50_000


@pytest.mark.parametrize("settings", [{"run.method": "full"}, {"run.tolerance": 1e-3}], ids=["full", "tolerance"])
@pytest.mark.parametrize("amount", [1e-14, 1e14])
def test_the_answer_does_not_depend_on_its_units(tmp_path, amount, settings):
    result = simulate(Source(BELL, 0.5, 0.05, amount, diffusivity=10.0), settings, output=tmp_path)
    np.testing.assert_allclose(result.field("u", 10), amount / 2, rtol=1e-3)


def test_a_relay_that_chatters_ends_the_run_and_does_not_hang(tmp_path):
    with pytest.raises(RunError, match="time step has shrunk"):
        simulate(Source(RELAY), {"run.tolerance": 1e-6, "output.estimate_error": False}, output=tmp_path)


class Pulses(Problem):
    """Pulses shorter than a tick, which add 1 in all."""

    width: float = 1e-9
    level: float = 300.0
    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (4,), 1e-3, 1.0

    def initial(self, x):
        return self.level

    def rhs(self, q, x, h, t):
        return self.heat(x[0], t) / self.width


class Once(Pulses):
    def heat(self, x, t):
        return 1.0 if 0.61375 <= t < 0.61375 + self.width else 0.0


class AroundACentre(Pulses):
    def heat(self, x, t):
        return abs(t - 0.61375) < self.width / 2


class Periodic(Pulses):
    def heat(self, x, t):
        return 0.2 * (0.10035 < t % 0.2 < 0.10035 + self.width)


class Travelling(Pulses):
    def heat(self, x, t):
        return 1.0 if 0 < t - 0.7137 * x < self.width else 0.0


class Smooth(Pulses):
    def heat(self, x, t):
        return math.exp(-(((t - 0.61375) / self.width) ** 2)) / math.sqrt(math.pi)


@pytest.mark.parametrize("level", [0.0, 300.0])
@pytest.mark.parametrize("width", [1e-9, 1e-4])
@pytest.mark.parametrize("problem", [Once, AroundACentre, Periodic, Travelling, Smooth])
def test_a_pulse_is_found_however_short_it_is(tmp_path, problem, width, level):
    result = simulate(problem(width, level), output=tmp_path)
    np.testing.assert_allclose(result.field("u", -1) - level, 1, rtol=1e-3)
    assert not result.summary["warnings"]


class OneIgnition(Pulses):
    """One cell of many has a pulse, at a time that the data give."""

    never: float = 1e30
    grid, data_names = (200,), ("onset",)

    def data(self):
        return (np.where(np.arange(200) == 77, 0.61375, self.never),)

    def rhs(self, q, x, h, t):
        return 1 / self.width if q[1, 0] < t < q[1, 0] + self.width else 0.0


@pytest.mark.parametrize("never", [1e30, -1.0])
def test_a_short_pulse_in_a_single_cell_is_found(tmp_path, never):
    heat = simulate(OneIgnition(never=never), output=tmp_path).field("u", -1) - Pulses.level
    np.testing.assert_allclose(heat, np.arange(200) == 77, atol=1e-3)
