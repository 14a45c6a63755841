"""A user's observer, and their own update, sampling and points."""

import numpy as np
import pytest
import scipy.linalg
from building import advanced, started
from helpers import SMALL, assert_same_result, distance
from systems import DT, SETTINGS, Ring, stepped

from parallel_adeim import AdaptiveModel, InputError, RunError, odeim, qdeim, simulate, update_basis

SHORT = SMALL | {"run.steps": 30, "run.dt": 5e-8, "adeim.basis_size": 5, "adeim.window": 5}


def dense_rank_one(basis, window):
    """ADEIM's update in plain NumPy. Its result is neither orthonormal nor near the old basis."""
    inside = basis.T @ window
    _, values, right = np.linalg.svd(inside, full_matrices=False)
    row_space, residual = right[values > 1e-12 * values[0]].T, window - basis @ inside
    residual -= basis @ (basis.T @ residual)
    leading = row_space @ np.linalg.svd(residual @ row_space, full_matrices=False)[2][0]
    return 3 * (basis + np.outer(residual @ leading, np.linalg.pinv(inside.T, 1e-12) @ leading))[:, ::-1]


def residual_norms(basis, residual, state):
    return np.square(residual).sum(axis=1)


def by_scipy(basis, comm):
    return scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]


ADEIMS_OWN = {"update": dense_rank_one, "score_rows": residual_norms, "points": qdeim}


@pytest.mark.parametrize(
    "given", [{}, {"adeim.form": "plain"}, {"run.preset": "paper"}], ids=["fast", "plain", "paper"]
)
@pytest.mark.parametrize(
    "name, rule", [*ADEIMS_OWN.items(), ("update", update_basis), ("points", lambda basis, comm: qdeim(basis).tolist())]
)
def test_adeims_own_rules_as_hooks_give_the_same_run(given, name, rule):
    given, calls = SHORT | {"adeim.basis_size": 4} | given, []
    hook = rule if rule is update_basis else lambda *arguments: calls.append(1) or rule(*arguments)
    start = advanced(started(given), 12).state()
    usual, own = advanced(started(given), 22), advanced(started(given, **{name: hook}), 22)
    assert (len(calls) > 2 or rule is update_basis) and own.fallback_steps == 0
    assert distance(own.state() - start, usual.state() - start) < 1e-6


def test_an_update_gets_coordinates_in_the_fast_form_and_rows_in_the_plain_one():
    for form, are_rows in (("fast", False), ("plain", True)):
        seen = []

        def keep(basis, window, seen=seen):
            seen.append((basis.shape, window.shape))
            np.testing.assert_allclose(basis.T @ basis, np.eye(5), atol=1e-10)
            return basis

        stepper = advanced(started(SHORT | {"adeim.form": form, "adeim.recover": False}, update=keep), 14)
        first = stepper.basis()
        assert scipy.linalg.subspace_angles(first, advanced(stepper, 20).basis()).max() < 1e-8
        assert len(seen) == 8 and all((v[0] == 26 * 19 * 4) == are_rows and f == (v[0], 5) for v, f in seen)


@pytest.mark.parametrize("shift", [0.0, -1e6])
def test_the_rows_with_the_highest_scores_are_sampled(shift):
    def score(basis, residual, state):
        assert basis.shape == residual.shape == (state.size, 5)
        basis[:] = residual[:] = state[:] = np.nan  # they are copies
        return shift - np.abs(np.arange(state.size) - 500.25)

    stepper = advanced(started(SHORT, score_rows=score), 20)
    np.testing.assert_array_equal(stepper.sample_rows(), np.arange(471, 531))
    assert stepper.fallback_steps == 0


@pytest.mark.parametrize("points", [by_scipy, lambda basis, comm: odeim(basis, 11, comm)])
def test_the_points_are_the_hooks(points):
    chosen = []
    stepper = advanced(started(SHORT, points=lambda *given: chosen.append(points(*given)) or chosen[-1]), 20)
    np.testing.assert_array_equal(stepper.adeim.sampler.points, chosen[-1])
    assert stepper.fallback_steps == 0


def test_an_observer_sees_each_record_with_the_basis_and_the_samples(tmp_path):
    seen = {}

    def observe(view):
        seen[view.step] = view.time, view.field("pressure"), view.state(), view.basis(), view.sample_rows
        view.state().fill(np.nan)
        np.testing.assert_array_equal(view.coordinates["y"], unobserved.coordinates["y"][view.box[0]])
        return len(seen)  # only True ends a run

    settings = SHORT | {"output.probe_every": 4}
    unobserved = simulate(None, settings, output=tmp_path / "plain")
    result = simulate(None, settings, output=tmp_path / "observed", observer=observe)
    assert_same_result(result, unobserved)
    assert list(seen) == [*range(0, 30, 4), 30] and [each[0] for each in seen.values()] == list(result.probe_time)
    assert seen[12][3] is None and seen[12][4] is None
    _, pressure, state, basis, sample_rows = seen[30]
    np.testing.assert_array_equal(pressure, result.field("pressure", -1))
    np.testing.assert_allclose(basis.T @ basis, np.eye(5), atol=1e-10)
    np.testing.assert_array_equal(sample_rows % 4, result.samples(-1)[1])
    assert distance(basis @ (basis.T @ state), state) < 1e-12 and sample_rows.size == 60


@pytest.mark.parametrize("given", [{}, {"run.method": "full"}, {"run.method": "explicit"}, {"run.tolerance": 1e-4}])
@pytest.mark.parametrize("end", [0, 19])
def test_an_observer_ends_a_run_as_finished_and_a_restart_goes_on(tmp_path, given, end):
    settings = SHORT | given | {"output.estimate_error": True}
    ended = simulate(None, settings, output=tmp_path / "a", observer=lambda view: np.bool_(view.step >= end))
    summary = ended.summary
    assert (summary["status"], summary["reason"]) == ("finished", "the observer") and summary["estimated_error"] < 1e-2
    assert end <= summary["steps"] == ended.step[-1] < 30 and ended.probe_time[-1] == ended.time[-1]
    assert_same_result(simulate(restart=ended.folder), simulate(None, settings, output=tmp_path / "b"))


def test_a_view_that_was_kept_says_so(tmp_path):
    views = []
    simulate(None, SHORT, output=tmp_path, observer=views.append)
    assert views[3].step == 3
    with pytest.raises(InputError, match="has gone on"):
        views[3].field("pressure")


@pytest.mark.parametrize(
    "name, hook, message",
    [
        ("observer", lambda view: view.step == 20 and view.field("presure"), r"step 20 .*Did you mean pressure"),
        ("observer", lambda view: view.field("pressure") > 0, "array of truth values"),
        ("update", lambda v, f: 1 / 0, r"step 13 .*`update` raised ZeroDivisionError.*test_hooks.py, line"),
        ("update", lambda v, f: np.linalg.inv(0 * v.T @ v), "`update` raised LinAlgError"),
        ("update", lambda v, f: None, "returned None"),
        ("update", lambda v, f: (v, f[:1]), "returned tuple"),
        ("update", lambda v, f: v[:, 1:], r"returned the shape \(\d+, 4\)"),
        ("update", lambda v, f: v * np.nan, "returned nan"),
        ("update", lambda v, f: v + 0j, "array of complex128"),
        ("update", lambda v, f: v[:, [0, 1, 2, 3, 0]], "dependent columns"),
        ("score_rows", lambda v, r, q: r, r"a score for each row, shaped \(1976,\)"),
        ("score_rows", lambda v, r, q: 1.0, "returned float"),
        ("score_rows", lambda v, r: r, "raised TypeError"),
        ("points", lambda v, comm: np.arange(5.0), "array of float64"),
        ("points", lambda v, comm: [1, 2], "5 row numbers or more"),
        ("points", lambda v, comm: [1, 2, 3, 4, 1976], "from 0 to 1975"),
        ("points", lambda v, comm: [1, 2, 3, 4, 4], "twice"),
    ],
)
def test_a_hook_that_fails_ends_the_run_with_one_clear_error(tmp_path, name, hook, message):
    with pytest.raises(RunError, match=message) as caught:
        simulate(None, SHORT, output=tmp_path, **{name: hook})
    assert f"`{name}`" in str(caught.value) and (caught.value.__cause__ is None) != ("raised" in str(caught.value))
    assert '"status": "failed"' in (tmp_path / "summary.json").read_text()


@pytest.mark.parametrize(
    "given, hooks, message",
    [
        ({}, {"observer": 3}, "observer must be a function"),
        ({}, {"update": "svd"}, "update must be a function"),
        ({"run.method": "full"}, {"update": dense_rank_one}, "rule of ADEIM, and this run's method is full"),
        ({"run.tolerance": 1e-2}, {"points": qdeim}, "method is tolerance"),
        ({"adeim.points": "odeim"}, {"points": qdeim}, "both choose the points"),
        ({"adeim.sampling": "leverage"}, {"score_rows": residual_norms}, "both score the rows"),
    ],
)
def test_hooks_that_cannot_apply_are_refused_before_any_work(tmp_path, given, hooks, message):
    with pytest.raises(InputError, match=message):
        simulate(None, SHORT | given, output=tmp_path / "never", **hooks)
    assert not (tmp_path / "never").exists()


def test_a_restart_asks_for_the_hooks_that_the_run_had(tmp_path):
    split = simulate(None, SHORT | {"run.steps": 19}, output=tmp_path / "split", **ADEIMS_OWN).folder
    with pytest.raises(InputError, match="your own `update` and `score_rows`. Continue it from Python"):
        simulate(None, {"run.steps": 30}, restart=split, points=qdeim)
    continued = simulate(None, {"run.steps": 30}, restart=split, **ADEIMS_OWN)
    assert_same_result(continued, simulate(None, SHORT, output=tmp_path / "unbroken", **ADEIMS_OWN))
    assert continued.summary["hooks"] == list(ADEIMS_OWN)
    with pytest.raises(InputError, match="without `points`"):
        simulate(restart=simulate(None, SHORT, output=tmp_path / "usual").folder, points=qdeim)


def test_an_adaptive_model_takes_the_hooks_and_shows_its_basis():
    def model(**hooks):
        return AdaptiveModel(Ring().system(scales=1.0), DT, SETTINGS, check=False, **hooks)

    with model() as usual, model(**ADEIMS_OWN) as own, model(**ADEIMS_OWN) as restored:
        assert own.basis() is None and own.sample_rows is None
        saved = stepped(own, 20).checkpoint()
        with pytest.raises(InputError, match="Pass the same to `AdaptiveModel`"):
            usual.restore(saved)
        restored.restore(saved)
        np.testing.assert_array_equal(stepped(restored, 5).state(), state := stepped(own, 5).state())
        assert distance(state, stepped(usual, 25).state()) < 1e-6
        assert distance(own.basis() @ (own.basis().T @ state), state) < 1e-12 and own.sample_rows.size == 60
    with model(score_rows=lambda *_: {}["key"]) as failing:
        with pytest.raises(RunError, match="step 13 .*`score_rows` raised KeyError"):
            stepped(failing, 20)
        assert "KeyError" in failing.warnings[0]
