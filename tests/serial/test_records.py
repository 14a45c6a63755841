"""Under error control, records are right at every tick and do not shorten the steps."""

import math

import numpy as np
import pytest

from parallel_adeim import Problem, simulate


class Swing(Problem):
    """u = cos ωt."""

    frequency: float = 7.0

    variables, domain, grid, dt, end_time = ("u", "v"), ((0.0, 1.0),), (4,), 1e-3, 1.0
    integral_names = ("square",)

    def initial(self, x):
        return 1.0, 0.0

    def rhs(self, q, x, h, t):
        return self.frequency * q[1, 0], -self.frequency * q[0, 0]

    def integrands(self, q, x, h, t):
        return (q[0, 0] ** 2,)


class Relaxed(Swing):
    """The same, which a stiff term holds it to."""

    def rhs(self, q, x, h, t):
        phase = self.frequency * t
        return -self.frequency * math.sin(phase) - 1e7 * (q[0, 0] - math.cos(phase)), 0.0


@pytest.mark.parametrize("problem", [Swing, Relaxed])
def test_each_tick_has_its_record_and_the_steps_stay_long(tmp_path, problem):
    every, few = (simulate(problem, {"output.probe_every": gap}, output=tmp_path / str(gap)) for gap in (1, 500))
    np.testing.assert_array_equal(every.probe_time, np.arange(1001) * 1e-3)
    exact = np.cos(7 * every.probe_time)
    np.testing.assert_allclose(every.probe("u")[:, 0], exact, rtol=0, atol=1e-3)
    np.testing.assert_allclose(every.integral("square"), exact**2, rtol=0, atol=2e-3)
    np.testing.assert_array_equal(every.field("u"), few.field("u"))
    assert sum(count for key, count in every.summary["tolerance"].items() if key.endswith("_steps")) < 300


class Flash(Problem):
    """A heater is on for a moment between two ticks, and the heat is lost at once."""

    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (4,), 0.01, 1.0
    integral_names = ("heat",)

    def initial(self, x):
        return 0.0

    def rhs(self, q, x, h, t):
        return 1e4 * ((0.3021 <= t < 0.3022) - q[0, 0])

    def integrands(self, q, x, h, t):
        return (q[0, 0],)


def test_a_peak_between_two_ticks_becomes_a_record(tmp_path):
    result = simulate(Flash, output=tmp_path)
    for series in (result.probe("u")[:, 0], result.integral("heat")):
        assert series.max() == pytest.approx(1 - math.exp(-1), rel=1e-3)
        assert result.probe_time[series.argmax()] == pytest.approx(0.3022)
    assert len(result.probe_time) == 102


def test_an_observer_ends_a_run_inside_a_step(tmp_path):
    result = simulate(Swing, {"output.probe_every": 1}, output=tmp_path, observer=lambda view: view.step >= 123)
    assert result.step[-1] == 123 and result.probe_time[-1] == result.time[-1]
    np.testing.assert_allclose(result.field("u", -1), math.cos(7 * 0.123), atol=1e-4)
