"""The stabilised explicit scheme, against exact solutions."""

import numpy as np
import pytest
from building import advanced, started, stop_at
from helpers import assert_same_result, distance
from mpi4py import MPI
from test_stiff import Relaxing

from parallel_adeim import Problem, simulate
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.control.local_error import ErrorBudget
from parallel_adeim.integrate.schemes import chebyshev
from parallel_adeim.integrate.schemes.base import Step, Workspace


@pytest.mark.parametrize("stages", [2, 5, 12])
def test_second_order_and_an_estimate_above_the_error(stages):
    scheme = chebyshev.Chebyshev(Workspace(GridModel(Relaxing(), (3,), MPI.COMM_SELF), ErrorBudget(1, 1)))
    errors = []
    for h in (0.02, 0.01):
        scheme.stable_step = 1.001 * h * chebyshev.euler_steps(chebyshev.MOST_STAGES) / chebyshev.euler_steps(stages)
        state, (out, redone), before = np.full(3, 1 / (1 - np.sin(0.3))), np.zeros((2, 3)), scheme.model.evaluations
        assert scheme.attempt(state, Step(0.3, h), out) == 0 and scheme.model.evaluations - before == stages + 1
        scheme.redo(state, Step(0.3, h), out, redone)
        errors.append(abs(out[0] - 1 / (1 - np.sin(0.3 + h))))
        assert 3 * errors[-1] < abs(redone[0] - out[0]) < 40 * errors[-1]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("stages", [2, 3, 10, 57, chebyshev.MOST_STAGES])
def test_the_stated_reach_is_stable_and_nearly_all(stages):
    assert np.abs(chebyshev.growth(np.linspace(-2, 0, 4000), stages)).max() <= 1
    assert stages < 10 or abs(chebyshev.growth(np.array([-2.05]), stages)[0]) > 1


class Drifting(Problem):
    """One wave diffuses and drifts on a torus, and keeps its shape."""

    speed: float = 0.0
    variables, domain, periodic = ("u",), ((0.0, 2 * np.pi),) * 2, True
    grid, dt, end_time = (120, 30), 0.05, 2.0

    def initial(self, x):
        return 2 + np.sin(x[0])

    def rhs(self, q, x, h, t):
        return (q[0, -1, 0] - 2 * q[0, 0, 0] + q[0, 1, 0]) / h[0] ** 2 - self.speed * (q[0, 1, 0] - q[0, -1, 0]) / h[0]


@pytest.mark.parametrize("speed", [0.0, 40.0])
def test_diffusion_gets_chebyshev_steps_and_a_fast_drift_does_not(speed):
    stepper = advanced(started({"run.tolerance": 1e-2, "output.save_every": 8}, Drifting(speed)), 40)
    x, h = stepper.model.geometry.coordinates(0), 2 * np.pi / 120
    exact = 2 + np.exp(-2 * (2 * np.sin(h / 2) / h) ** 2) * np.sin(x - 4 * speed * np.sin(h) / h)
    assert distance(stepper.state() * stepper.model.scales[0], np.tile(exact, 30)) < 1e-2
    assert (stepper.report()["tolerance"]["chebyshev_steps"] > 5) == (speed == 0)


def test_a_restart_among_chebyshev_steps_continues_bit_for_bit(tmp_path, monkeypatch):
    given = {"run.tolerance": 1e-2, "output.save_every": 8}
    unbroken = simulate(Drifting, given, output=tmp_path / "unbroken")
    assert unbroken.summary["tolerance"]["chebyshev_steps"] > 5
    with monkeypatch.context() as patch:
        stop_at(patch, 20)
        assert simulate(Drifting, given, output=tmp_path / "split").summary["status"] == "stopped"
    assert_same_result(simulate(Drifting, restart=tmp_path / "split"), unbroken)
