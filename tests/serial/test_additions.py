"""A new scheme, method or tracker takes one file, in tests/additions, and one line in its registry."""

from contextlib import contextmanager

import numpy as np
import pytest
from additions.exponential import Exponential
from additions.forward_euler import ForwardEuler
from additions.largest_norm import LargestNorm
from building import stop_at
from helpers import assert_same_result

from parallel_adeim import InputError, Problem, simulate
from parallel_adeim.integrate.integrator import SCHEMES
from parallel_adeim.simulation.methods import METHODS
from parallel_adeim.simulation.trackers import TRACKERS


class Decay(Problem):
    """Rows decay by themselves, at rates from 1 up to `stiffness`."""

    stiffness: float = 1.0
    variables, domain, grid, dt, end_time = ("u",), ((0, 1),), (9,), 0.01, 1.0

    def initial(self, x):
        return 1.0

    def rhs(self, q, x, h, t):
        return -(self.stiffness ** (x[0] * x[0])) * q[0, 0]


@contextmanager
def registered(registry, entry):
    registry.insert(1, entry)
    try:
        yield
    finally:
        registry.remove(entry)


def unbroken_and_split(problem, settings, folder, monkeypatch):
    unbroken = simulate(problem, settings, output=folder / "unbroken")
    with monkeypatch.context() as patch:
        stop_at(patch, 40)
        assert simulate(problem, settings, output=folder / "split").summary["status"] == "stopped"
    assert_same_result(split := simulate(problem, restart=folder / "split"), unbroken)
    return split


def test_a_new_scheme_is_chosen_counted_and_restarted(tmp_path, monkeypatch):
    with registered(SCHEMES, Exponential):
        result = unbroken_and_split(Decay(1e5), {"run.tolerance": 1e-3}, tmp_path, monkeypatch)
    steps = result.summary["tolerance"]
    assert steps["exponential_steps"] >= 20 and steps["implicit_steps"] == 0
    np.testing.assert_allclose(result.field("u", -1), np.exp(-(1e5 ** result.coordinates["x"] ** 2)), atol=1e-6)


def test_a_new_method_runs_with_output_an_estimate_and_restarts(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="not a choice"):
        simulate(Decay, {"run.method": "forward-euler"}, output=tmp_path)
    with registered(METHODS, ForwardEuler):
        result = unbroken_and_split(Decay, {"run.method": "Forward_Euler"}, tmp_path, monkeypatch)
    np.testing.assert_allclose(result.field("u", -1), 0.99**100, rtol=1e-12)
    assert result.summary["estimated_error"] == pytest.approx((1 - 0.99**100 * np.e) / (np.e - 1), rel=0.05)


def test_a_new_tracker_sees_the_frames_reports_and_restarts(tmp_path, monkeypatch):
    with registered(TRACKERS, LargestNorm):
        assert unbroken_and_split(Decay, {}, tmp_path, monkeypatch).summary["largest_norm"] == 3.0
