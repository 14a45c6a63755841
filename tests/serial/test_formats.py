"""What each release has stored opens and continues, and today's checkpoints keep their keys."""

import shutil

import h5py
import numpy as np
import pytest
from helpers import EXAMPLES, ROOT, assert_same_result, distance
from systems import DT, Ring

from parallel_adeim import AdaptiveModel, open_result, simulate, simulate_ensemble
from parallel_adeim.core.checkpoint import FORMAT_VERSION, from_bytes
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
        np.testing.assert_array_equal(old.field("pressure"), file["fields/pressure"])
    continued = simulate(restart=folder)
    defaults_then = {"adeim.predictor": "euler", "adeim.spread": False} if version == 1 else {}
    fresh = simulate(None, read_case(fixtures / f"{name}.toml") | defaults_then, output=tmp_path / "new")
    expected = None if version == 1 else pytest.approx(fresh.summary["estimated_error"], rel=0.01)
    assert continued.summary["estimated_error"] == expected
    assert old.step[-1] < continued.step[-1]
    assert_same_result(continued, fresh, 1e-4)


@pytest.mark.parametrize("version, name", [(2, "detonation"), (2, "paper"), (2, "full"), (2, "static"), (3, "tuned")])
def test_a_stored_run_ends_where_its_own_release_took_it(tmp_path, version, name):
    """NAME-end.npy is the first field at the end, after a restart by that release."""
    fixtures = ROOT / f"tests/fixtures/version{version}"
    old = open_result(fixtures / name)
    continued = simulate(restart=shutil.copytree(fixtures / name, tmp_path / "old"))
    assert distance(continued.field(old.fields[0], -1), np.load(fixtures / f"{name}-end.npy")) < 1e-7
    assert continued.settings["adeim"].items() >= old.settings["adeim"].items() and old.step[-1] < continued.step[-1]
    assert (old.choices()[0].size > 0) == (version > 2)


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
    assert before["reduced_steps"] > 0 and result.summary["tolerance"].keys() == before.keys()
    assert result.summary["tolerance"]["local_errors"] >= before["local_errors"]


@pytest.mark.parametrize("version", [4, 5, 6])
@pytest.mark.parametrize("name, closeness", [("tracked", 1e-7), ("explicit", 1e-7), ("stiff", 2e-3)])
def test_every_tracker_continues(tmp_path, version, name, closeness):
    stored = ROOT / f"tests/fixtures/version{version}" / name
    before = open_result(stored).summary
    result = simulate(restart=shutil.copytree(stored, tmp_path / "old"))
    after = result.summary
    assert distance(result.field(result.fields[0], -1), np.load(f"{stored}-end.npy")) < closeness
    assert after.keys() >= before.keys() and 0 < after["estimated_error"] < 1e-2
    assert after["full_rhs_evaluations"] > before["full_rhs_evaluations"]
    if name == "stiff":
        assert after["tolerance"]["implicit_steps"] > before["tolerance"]["implicit_steps"] > 0
    if name == "tracked":
        np.testing.assert_array_equal(result.tracked_error()[0], result.probe_time)


@pytest.mark.parametrize("version", [5, 6])
def test_newton_steps_go_on_with_the_stored_data_and_start(tmp_path, version):
    stored = ROOT / f"tests/fixtures/version{version}/inputs"
    result = simulate(restart=shutil.copytree(stored, tmp_path / "old"))
    assert distance(result.field("pressure", -1), np.load(f"{stored}-end.npy")) < 1e-7
    assert result.summary["newton_steps"] > open_result(stored).summary["newton_steps"] > 0


def test_a_steady_run_goes_on_with_its_multigrid_hierarchy(tmp_path):
    stored = ROOT / "tests/fixtures/version6/steady"
    result = simulate(restart=shutil.copytree(stored, tmp_path / "old"))
    assert distance(result.field("pressure", -1), np.load(f"{stored}-end.npy")) < 1e-7
    assert result.summary["steady"]["iterations"] > open_result(stored).summary["steady"]["iterations"] > 0


def keys(record, path=""):
    if isinstance(record, list):
        return set().union(*(keys(item, path) for item in record))
    if not isinstance(record, dict) or path.endswith(("/phases", "/due")):
        return {path}
    return set().union(*(keys(value, f"{path}/{key}") for key, value in record.items()))


def checkpoint_keys(folder):
    with h5py.File(folder / "checkpoint.h5") as file:
        record = from_bytes(file["record"][:])
    return keys(record["small"]) | {name.rstrip("0123456789") for name in record["tall"]}


@pytest.mark.parametrize("name", ["tracked", "explicit", "stiff", "steady"])
def test_no_key_is_new_without_a_new_format_version(tmp_path, name):
    """A key that is lost or renamed fails the restart itself."""
    result = simulate(restart=shutil.copytree(NEWEST / name, tmp_path / "old"))
    new = checkpoint_keys(result.folder) - checkpoint_keys(NEWEST / name)
    assert not {key for key in new if "anchor" not in key and "sparse" not in key}  # those come and go


def test_nor_in_an_ensemble_or_an_adaptive_model(tmp_path):
    ensemble = simulate_ensemble(restart=shutil.copytree(NEWEST / "stopped-ensemble", tmp_path / "old"))
    assert checkpoint_keys(ensemble.folder) == checkpoint_keys(NEWEST / "ensemble")
    with AdaptiveModel(Ring().system(), DT, check=False) as model:
        model.restore(stored := np.load(NEWEST / "adaptive_model.npz"))
        assert keys(from_bytes(model.checkpoint()["record"])) == keys(from_bytes(stored["record"]))
