"""A run beyond its tolerance tightens its steps, and one that this does not help is called chaotic."""

import numpy as np
import pytest
from helpers import assert_same_result, signal_error, stop_after, trajectory
from test_estimates import Weather, by_scipy, true_error

from parallel_adeim import simulate

LONGER = {"run.end_time": 4.0, "run.tolerance": 1e-2, "output.probes": [[0.5]]}


@pytest.fixture(scope="module")
def repeated(tmp_path_factory):
    return simulate(Weather, LONGER, output=tmp_path_factory.mktemp("repeated"))


def test_a_miss_is_corrected_and_each_record_is_written_once(repeated, tmp_path):
    unverified = simulate(Weather, LONGER | {"output.estimate_error": False}, output=tmp_path)
    assert true_error(Weather, repeated) < 1e-2 < true_error(Weather, unverified)
    assert repeated.summary["tolerance"]["repetitions"] > 0 and not repeated.summary["warnings"]
    np.testing.assert_array_equal(repeated.time, unverified.time)
    assert np.diff(repeated.probe_time).min() > 0 and np.isin(np.arange(401) * 0.01, repeated.probe_time).all()
    cell = np.flatnonzero(repeated.coordinates["x"] == repeated.probe_positions[0, 0])
    assert np.abs(repeated.probe("u") - by_scipy(Weather)(repeated.probe_time)[cell].T).max() < 0.3


def test_restarts_inside_a_repetition_change_nothing(repeated, tmp_path):
    steps, status = [], "stopped"
    while status == "stopped":
        with stop_after(37):
            result = simulate(Weather, LONGER, **{"restart" if steps else "output": tmp_path})
        steps.append(result.summary["steps"])
        status = result.summary["status"]
    assert np.diff(steps).min() <= 0  # so a stop has met one
    assert_same_result(result, repeated)
    assert result.summary["estimated_error"] == repeated.summary["estimated_error"]


def test_chaos_is_named_with_the_time_up_to_which_the_result_is_right(tmp_path):
    result = simulate(Weather, {"run.end_time": 16.0, "run.tolerance": 1e-2}, output=tmp_path)
    until = result.summary["tolerance"]["right_until"]
    (warning,) = result.summary["warnings"]
    assert "chaotic" in warning and f"t = {until:g}" in warning and 5 <= until < 16
    assert result.summary["estimated_error"] > 0.1 and result.time[-1] == pytest.approx(16)
    known = result.time <= Weather.end_time
    ours = trajectory(result)[known]
    assert signal_error(ours, by_scipy(Weather)(result.time[known]).T.reshape(ours.shape)) < 1e-2
