"""What each release has stored opens and continues, and today's checkpoints keep their keys."""

import shutil
from unittest import mock

import h5py
import numpy as np
import pytest
from building import stop_at
from helpers import EXAMPLES, ROOT, distance
from systems import DT, Ring

from parallel_adeim import AdaptiveModel, open_ensemble, open_result, simulate, simulate_ensemble
from parallel_adeim.core import upgrades
from parallel_adeim.core.checkpoint import FORMAT_VERSION, Checkpoint, from_bytes, is_portable
from parallel_adeim.io.comparison import compare
from parallel_adeim.problems.loader import load_problem
from parallel_adeim.simulation.case_file import read_case

NEWEST = ROOT / f"tests/fixtures/version{FORMAT_VERSION}"


@pytest.mark.parametrize(
    "version, name", [(1, "adeim"), (1, "tolerance"), (2, "adeim"), (2, "tolerance"), (2, "explicit")]
)
def test_files_of_each_format_open_and_continue(tmp_path, version, name):
    fixtures = ROOT / f"tests/fixtures/version{version}"
    folder = shutil.copytree(fixtures / name, tmp_path / "old")
    old = open_result(folder)
    with h5py.File(folder / "solution.h5") as file:
        assert file.attrs["format_version"] == version
        np.testing.assert_array_equal(before := old.field("pressure"), file["fields/pressure"])
    continued = simulate(restart=folder)
    defaults_then = {"adeim.predictor": "euler", "adeim.spread": False} if version == 1 else {}
    fresh = simulate(None, read_case(fixtures / f"{name}.toml") | defaults_then, output=tmp_path / "new")
    assert (continued.summary["estimated_error"] is None) == (version == 1)
    assert old.step[-1] < continued.step[-1]
    np.testing.assert_array_equal(continued.time, fresh.time)
    np.testing.assert_array_equal(continued.field("pressure")[: len(before) - 1], before[:-1])
    assert compare(continued, fresh)["error"] < 1e-2


@pytest.mark.parametrize(
    "version, name, closeness",
    [
        (2, "detonation", 1e-7),
        (2, "paper", 1e-2),
        (2, "full", 1e-7),
        (2, "static", 1e-7),
        (3, "tuned", 1e-7),
        (6, "static", 1e-7),
        (6, "starting", 5e-4),
        (6, "plain", 1e-4),
        (6, "tolerance", 1e-4),
        (7, "checksums", 1e-7),
    ],
)
def test_a_stored_run_ends_where_its_own_release_took_it(tmp_path, version, name, closeness):
    """NAME-end.npy is the first field at the end, after a restart by that release.

    Fresh controllers take other steps, so the two may differ by the method's error.
    """
    fixtures = ROOT / f"tests/fixtures/version{version}"
    old = open_result(fixtures / name)
    continued = simulate(restart=shutil.copytree(fixtures / name, tmp_path / "old"))
    assert distance(continued.field(old.fields[0], -1), np.load(fixtures / f"{name}-end.npy")) < closeness
    assert continued.settings["adeim"].items() >= old.settings["adeim"].items() and old.step[-1] < continued.step[-1]
    assert (old.choices()[0].size > 0) == (name in ("tuned", "plain"))


@pytest.mark.parametrize("name", ["1/adeim", "2/detonation", "2/paper", "2/static", "6/plain", "6/static", "7/basis"])
def test_a_stored_run_gives_its_basis(name):
    result = open_result(ROOT / f"tests/fixtures/version{name}")
    basis = result.basis()
    state = np.array([result.field(variable, -1) for variable in result.variables]).ravel()
    vectors = basis.reshape(len(basis), -1).T
    assert distance(vectors @ np.linalg.lstsq(vectors, state, rcond=None)[0], state) < 1e-9


@pytest.mark.thorough
def test_a_run_on_tiles_around_a_solid_continues(tmp_path):
    stored = ROOT / "tests/fixtures/version7/tiles"
    result = simulate(restart=shutil.copytree(stored, tmp_path / "old"))
    np.testing.assert_allclose(result.field("u", -1), np.load(f"{stored}-end.npy"), rtol=0, atol=1e-3)


def test_levels_and_solid_cells_open():
    result = open_result(ROOT / "tests/fixtures/version7/tiles")
    x, y = np.meshgrid(*result.coordinates.values())
    np.testing.assert_array_equal(np.isnan(result.field("u", -1)), np.hypot(x - 0.5, y - 0.5) < 0.05)
    assert result.levels(-1).max() == 1


def test_an_ensemble_with_solids_opens():
    ensemble = open_ensemble(ROOT / "tests/fixtures/version7/ensemble-with-solids")
    read = np.load(ROOT / "tests/fixtures/version7/ensemble-with-solids-read.npz")
    np.testing.assert_allclose(ensemble.field("square"), read["field"], rtol=1e-12)
    np.testing.assert_array_equal(ensemble.mean("u"), read["mean"])


def test_an_ensemble_with_checksums_opens():
    ensemble = open_ensemble(ROOT / "tests/fixtures/version7/ensemble-with-checksums")
    read = np.load(ROOT / "tests/fixtures/version7/ensemble-with-checksums-read.npz")
    np.testing.assert_allclose(ensemble.field("intensity"), read["field"], rtol=1e-12)
    np.testing.assert_array_equal(ensemble.probe("intensity"), read["probe"])
    assert ensemble.summary["status"] == "finished"


def test_implicit_steps_of_version_1_continue(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/version1/stiff", tmp_path / "old")
    assert open_result(folder).summary["tolerance"]["implicit_steps"]
    result = simulate(None, {"run.end_time": 0.5}, restart=folder)
    exact = load_problem(EXAMPLES["front"]).exact([result.coordinates["x"]], result.time[-1])
    assert distance(result.field("u", -1), exact) < 1e-2


def test_a_run_that_stopped_in_reduced_steps_of_version_3_goes_on_in_full(tmp_path):
    stored = ROOT / "tests/fixtures/version3/long-steps"
    before = open_result(stored).summary["tolerance"]
    result = simulate(restart=shutil.copytree(stored, tmp_path / "old"))
    assert distance(result.field("pressure", -1), np.load(f"{stored}-end.npy")) < 1e-3
    assert before["reduced_steps"] > 0
    assert result.summary["tolerance"]["local_errors"] >= before["local_errors"]


@pytest.mark.parametrize("version", [4, 5, 6, 7])
@pytest.mark.parametrize("name, closeness", [("tracked", 1e-7), ("explicit", 1e-4), ("stiff", 2e-3)])
def test_every_tracker_continues(tmp_path, version, name, closeness):
    stored = ROOT / f"tests/fixtures/version{version}" / name
    before = open_result(stored).summary
    result = simulate(restart=shutil.copytree(stored, tmp_path / "old"))
    after = result.summary
    assert distance(result.field(result.fields[0], -1), np.load(f"{stored}-end.npy")) < closeness
    assert after.keys() >= before.keys() - {"advice"} and 0 < after["estimated_error"] < 1e-2
    assert after["full_rhs_evaluations"] > before["full_rhs_evaluations"]
    if name == "stiff":
        assert after["tolerance"]["implicit_steps"] > before["tolerance"]["implicit_steps"] > 0
    if name == "tracked":
        np.testing.assert_array_equal(result.tracked_error()[0], result.probe_time)


@pytest.mark.parametrize("version", [5, 6, 7])
def test_newton_steps_go_on_with_the_stored_data_and_start(tmp_path, version):
    stored = ROOT / f"tests/fixtures/version{version}/inputs"
    result = simulate(restart=shutil.copytree(stored, tmp_path / "old"))
    assert distance(result.field("pressure", -1), np.load(f"{stored}-end.npy")) < 1e-7
    assert result.summary["newton_steps"] > open_result(stored).summary["newton_steps"] > 0


@pytest.mark.parametrize("version", [6, 7])
def test_a_steady_run_goes_on(tmp_path, version):
    stored = ROOT / f"tests/fixtures/version{version}/steady"
    result = simulate(restart=shutil.copytree(stored, tmp_path / "old"))
    assert distance(result.field("pressure", -1), np.load(f"{stored}-end.npy")) < 1e-7
    assert result.summary["steady"]["iterations"] > open_result(stored).summary["steady"]["iterations"] > 0


def keys(record, path=""):
    if isinstance(record, list):
        return set().union(*(keys(item, path) for item in record))
    if not isinstance(record, dict) or path.endswith(("/phases", "/due")):
        return {path}
    return set().union(*(keys(value, f"{path}/{key}") for key, value in record.items() if is_portable(key)))


def checkpoint_keys(folder):
    """Those of the portable part."""
    with h5py.File(folder / "checkpoint.h5") as file:
        record = from_bytes(file["record"][:])
    return keys(record["small"]) | {name.rstrip("0123456789") for name in record["tall"] if is_portable(name)}


@pytest.mark.parametrize("name", ["tracked", "explicit", "stiff", "steady"])
def test_no_key_is_new_without_a_new_format_version(tmp_path, name):
    """A key that is lost or renamed fails the restart itself."""
    result = simulate(restart=shutil.copytree(NEWEST / name, tmp_path / "old"))
    assert checkpoint_keys(result.folder) <= checkpoint_keys(NEWEST / name) | checkpoint_keys(NEWEST / "basis")


@pytest.mark.parametrize("method", ["adeim", "full", "explicit", "tolerance"])
def test_another_release_takes_the_portable_part_alone(tmp_path, monkeypatch, method):
    given = {"run.method": method, "run.grid": 200, "run.steps": 200}
    unbroken = simulate("detonation", given, output=tmp_path / "unbroken")
    with monkeypatch.context() as patch:
        stop_at(patch, 0.55 * 200)
        simulate("detonation", given, output=tmp_path / "split")
    monkeypatch.setattr(upgrades, "release", lambda: "a later one")
    with mock.patch.object(Checkpoint, "portable", autospec=True, side_effect=Checkpoint.portable) as portable:
        split = simulate(restart=tmp_path / "split")
    assert portable.called
    np.testing.assert_array_equal(split.probe_time, unbroken.probe_time)
    assert compare(split, unbroken)["error"] < unbroken.summary["estimated_error"]
    assert 1 / 4 < split.summary["estimated_error"] / unbroken.summary["estimated_error"] < 4


def test_nor_in_an_ensemble_or_an_adaptive_model(tmp_path):
    ensemble = simulate_ensemble(restart=shutil.copytree(NEWEST / "stopped-ensemble", tmp_path / "old"))
    known = checkpoint_keys(NEWEST / "ensemble-with-peaks") | checkpoint_keys(NEWEST / "ensemble-with-solids")
    assert checkpoint_keys(ensemble.folder) <= known | {"/search/pilot"}
    with AdaptiveModel(Ring().system(), DT, check=False) as model:
        model.restore(stored := np.load(NEWEST / "adaptive_model_with_basis.npz"))
        assert keys(from_bytes(model.checkpoint()["record"])) == keys(from_bytes(stored["record"]))
