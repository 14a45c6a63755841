"""Ensembles against SciPy, single runs and plain NumPy."""

import csv
import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from ensemble_problems import Channel, drawn
from helpers import ROOT, assert_same_ensemble, distance, stop_after

from parallel_adeim import InputError, RunError, open_ensemble, open_result, simulate, simulate_ensemble
from parallel_adeim.analysis.comparison import compare
from parallel_adeim.driver import ensemble_plan, resources
from parallel_adeim.ensemble import plan
from parallel_adeim.ensemble.following import Attempt
from parallel_adeim.storage import ensemble_file

SMOOTH = {"speed": (0.2, 0.4), "diffusivity": (0.002, 0.01), "growth": (-0.3, 0.1), "height": (0.5, 1.5)}
FEW_FRAMES = {"output.save_every": 125}


@pytest.fixture(autouse=True)
def dear_runs(monkeypatch):
    """Grids small enough for a test would not pay for following. Here a run alone counts as dear."""
    monkeypatch.setattr(plan, "_CALLS_A_STOP", 2000)


def errors_of(ensemble, members, problem=None):
    """Of the last state, against SciPy."""
    own = ({name: values[m] for name, values in ensemble.parameters.items()} for m in members)
    exact = (replace(problem or Channel(), **values).by_scipy([0, ensemble.time[-1]])[-1] for values in own)
    return np.array([distance(ensemble.member(m).field("u", -1), u) for m, u in zip(members, exact, strict=True)])


def telling(ensemble, count=5):
    """The first followers, and those with the worst estimates."""
    followers = np.flatnonzero(np.array(ensemble.roles) == "follower")
    return [*followers[:count], *followers[np.argsort(ensemble.errors[followers])[-2:]]]


@pytest.fixture(scope="module")
def smooth(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "_CALLS_A_STOP", 2000)
        members = drawn(80, **SMOOTH, price=(1, 3))
        return simulate_ensemble(Channel, members, FEW_FRAMES, output=tmp_path_factory.mktemp("smooth"))


@pytest.mark.parametrize(
    "ranges, tolerance",
    [
        (SMOOTH, 1e-2),
        (SMOOTH, 1e-3),
        ({"centre": (0.2, 0.4), "level": (0, 1), "speed": (0.25, 0.35)}, 1e-2),
        ({"diffusivity": (0.3, 1), "growth": (-1, 0.3), "height": (0, 2)}, 1e-2),
        ({"length": (0.8, 1.3), "diffusivity": (0.002, 0.01)}, 1e-2),
        ({"pulse": (0, 30), "speed": (0.2, 0.4)}, 1e-2),
    ],
    ids=["loose", "tight", "starting apart", "stiff", "own domains", "a short pulse"],
)
def test_followers_meet_the_tolerance_and_know_their_error(tmp_path, ranges, tolerance):
    ensemble = simulate_ensemble(
        Channel, drawn(96, **ranges), FEW_FRAMES | {"run.tolerance": tolerance}, output=tmp_path
    )
    summary, worst = ensemble.summary, errors_of(ensemble, telling(ensemble)).max()
    assert summary["status"] == "finished" and not summary["warnings"]
    assert summary["members"] == 96 and summary["leaders"] + summary["members_run_alone"] < 40
    assert worst < 2 * tolerance
    assert worst / 3 < summary["estimated_error"] < 3 * max(worst, *summary["witness_errors"].values())


def test_default_probes_lie_in_the_members_own_domains(tmp_path, monkeypatch):
    monkeypatch.setattr(Channel, "probes", ())
    ensemble = simulate_ensemble(Channel, {"length": [8, 10, 12]}, {"run.steps": 2}, output=tmp_path)
    np.testing.assert_allclose([ensemble.member(m).probe_positions[0, 0] for m in range(3)], [4, 5, 6], rtol=0.01)


def test_a_derived_with_no_formula_needs_the_problem(tmp_path, monkeypatch):
    monkeypatch.setattr("parallel_adeim.ensemble.members.trace_derived", lambda *_: None)
    member = simulate_ensemble(Channel, {"price": [1, 3]}, {"run.steps": 2}, output=tmp_path).member(1)
    np.testing.assert_allclose(member.field("cost", -1), 3 * member.field("u", -1) ** 2 + 1)
    with pytest.raises(InputError, match="Pass the problem too"):
        open_ensemble(tmp_path).member(1).field("cost", -1)


def test_a_pass_that_misses_the_tolerance_is_begun_again(tmp_path, monkeypatch):
    """The first pass is spoilt by aiming a hundred times too high."""
    monkeypatch.setattr(Attempt, "aim", lambda self, tolerance: tolerance * (1 if self.failed else 100))
    ensemble = simulate_ensemble(Channel, drawn(300, **SMOOTH), FEW_FRAMES | {"run.tolerance": 1e-3}, output=tmp_path)
    assert ensemble.summary["passes"] == 2 and errors_of(ensemble, telling(ensemble, 2)).max() < 1.5e-3
    assert (np.diff(ensemble.history()[0]) > 0).all()


def test_pulses_at_times_of_their_own_are_not_lost(tmp_path):
    settings = {"run.steps": 100, "output.save_every": 50, "output.estimate_error": False}
    ensemble = simulate_ensemble(Channel(pulse=20.0), drawn(24, pulse_time=(0.02, 0.17)), settings, output=tmp_path)
    assert errors_of(ensemble, range(0, 24, 3), Channel(pulse=20.0)).max() < 3e-2


def test_members_that_start_from_zero(tmp_path):
    problem = Channel(level=0.0, height=0.0, pulse_time=0.0)
    members = drawn(64, pulse=(1, 30), sink=(-1, 0), speed=(0.2, 0.4))
    ensemble = simulate_ensemble(problem, members, FEW_FRAMES, output=tmp_path)
    assert (
        ensemble.summary["members_run_alone"] < 16 and errors_of(ensemble, telling(ensemble, 2), problem).max() < 1.5e-2
    )


def test_a_member_reads_like_a_result(smooth, tmp_path):
    number = telling(smooth)[0]
    member, problem = smooth.member(number), Channel(**{name: v[number] for name, v in smooth.parameters.items()})
    exact = problem.by_scipy(member.probe_time)
    cells = [np.abs(member.coordinates["x"] - x).argmin() for x in member.probe_positions[:, 0]]
    assert len(member.probe_time) > 5 * len(member.time)
    np.testing.assert_allclose(member.probe("u"), exact[:, cells], rtol=3e-2)
    np.testing.assert_allclose(member.probe("cost")[-1], member.field("cost", -1)[cells], rtol=1e-12)
    np.testing.assert_allclose(member.field("cost"), problem.price * member.field("u") ** 2 + 1, rtol=1e-13)
    np.testing.assert_array_equal(member.field("u", 2, slice(3, 9)), member.field("u")[2, 3:9])
    assert member.settings["problem"]["price"] == problem.price and member.summary["role"] == "follower"
    assert compare(member, simulate(problem, FEW_FRAMES | {"run.tolerance": 1e-4}, output=tmp_path))["e"] < 1e-4
    with pytest.raises(IndexError):
        smooth.member(80)


def assert_statistics(ensemble, names, frame=-1, precision=1e-10):
    members = [ensemble.member(number) for number in range(len(ensemble)) if number not in ensemble.failures]
    for name in names:
        fields = np.array([member.field(name, frame) for member in members])
        size = precision * np.abs(fields).max()
        np.testing.assert_allclose(ensemble.mean(name, frame), fields.mean(axis=0), rtol=0, atol=size)
        np.testing.assert_allclose(ensemble.std(name, frame), fields.std(axis=0), rtol=0, atol=size)


def test_mean_and_deviation_are_those_of_the_members(smooth):
    assert_statistics(smooth, ["u", "cost"], 2)


def test_the_table_has_a_row_a_member(smooth):
    with open(smooth.folder / "outputs.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["speed"]) for row in rows] == smooth.parameters["speed"].tolist()
    assert [float(row["estimated_error"]) for row in rows] == smooth.errors.tolist()
    signal, time = smooth.member(7).probe("cost")[:, 1], smooth.probe_time
    found = [float(rows[7][f"cost_probe1_{name}"]) for name in ("last", "min", "max", "mean")]
    mean = np.diff(time) @ (signal[1:] + signal[:-1]) / 2
    np.testing.assert_allclose(found, [signal[-1], signal.min(), signal.max(), mean])
    assert sum(row["role"] == "leader" for row in rows) == smooth.summary["leaders"]


def test_the_file_holds_no_state_for_each_member(smooth):
    with h5py.File(smooth.folder / "ensemble.h5") as file:
        assert len(file["basis"]) <= len(smooth.time) * (smooth.summary["leaders"] + 3) < len(smooth.time) * 30
        first, size = file["basis_rows"][3, 11]
        state = file["coefficients"][3, 11, :size] @ file["basis"][first : first + size, :, 0]
        np.testing.assert_allclose(state * file.attrs["scales"], smooth.member(11).field("u", 3))


def test_the_mixing_layer_in_single_precision(tmp_path, monkeypatch):
    """Its far end is undisturbed, so there all members agree exactly."""
    monkeypatch.setattr(ensemble_file, "_LARGE", 0)
    ranges = {"inlet_temperature": (700, 1200), "cold_speed": (70, 130), "pulse_amplitude": (0, 0.1)}
    settings = {"run.grid": "60x12", "run.end_time": 3e-5, "output.save_every": 50}
    ensemble = simulate_ensemble("mixing-layer", drawn(40, **ranges), settings, output=tmp_path / "all")
    number = telling(ensemble)[-1]
    own = {f"problem.{name}": values[number] for name, values in ensemble.parameters.items()}
    single = simulate("mixing-layer", settings | own | {"run.tolerance": 1e-4}, output=tmp_path / "one")
    assert compare(ensemble.member(number), single)["frames"][-1]["e_scaled"] ** 0.5 < 1e-2
    assert_statistics(ensemble, ["temperature", "energy"], precision=1e-6)
    assert ensemble.std("pressure", -1)[:, -1].max() == 0 < ensemble.std("pressure", -1)[:, 0].min()


@pytest.mark.parametrize(
    "count, settings, reason",
    [(1, {}, "too few"), (5, {}, "too few"), (300, {"run.grid": 24, "run.end_time": 0.1}, "so small a grid")],
)
def test_where_following_cannot_pay_members_run_alone(tmp_path, count, settings, reason):
    settings = FEW_FRAMES | {"output.estimate_error": False} | settings
    ensemble = simulate_ensemble(Channel, drawn(count, **SMOOTH), settings, output=tmp_path)
    summary, member = ensemble.summary, ensemble.member(-1)
    assert (summary["members_run_alone"], summary["leaders"]) == (count, 0) and reason in summary["why_alone"]
    problem = Channel(**{name: values[-1] for name, values in ensemble.parameters.items()})
    exact = problem.by_scipy(member.time, len(member.coordinates["x"]))
    assert distance(member.field("u"), exact) < 1e-2 and 0 < summary["estimated_error"] < 1e-2
    assert_statistics(ensemble, ["cost"])
    with h5py.File(tmp_path / "ensemble.h5") as file:
        assert len(file["basis"]) <= len(member.time) * min(count, 40)


def test_fronts_that_drift_apart_end_right(tmp_path):
    settings = {"run.grid": 256, "run.end_time": 8, "output.save_every": 2000}
    ensemble = simulate_ensemble("detonation", drawn(16, injection=(1.75, 5)), settings, output=tmp_path / "all")
    assert ensemble.summary["members_run_alone"] > 0 and ensemble.history()[0].size
    for number in (0, 9):
        own = {"problem.injection": ensemble.parameters["injection"][number], "run.tolerance": 1e-5}
        single = simulate("detonation", settings | own, output=tmp_path / str(number))
        assert compare(ensemble.member(number), single)["frames"][-1]["e_scaled"] ** 0.5 < 3e-2


@pytest.mark.parametrize("name, value, reason", [("growth", 3.0, "t = 0.1"), ("sink", 2.5, "cost is not positive")])
def test_a_member_that_goes_unphysical_is_marked_and_the_rest_finish(tmp_path, name, value, reason):
    members = drawn(48, **SMOOTH, sink=(0, 0.1))
    members[name][17] = value
    ensemble = simulate_ensemble(Channel, members, FEW_FRAMES, output=tmp_path)
    summary, failed = ensemble.summary, ensemble.member(17)
    assert list(ensemble.failures) == [17] and reason in ensemble.failures[17]
    assert (summary["status"], summary["members_failed"]) == ("finished", 1) and "member 17" in summary["warnings"][0]
    assert failed.summary["status"] == "failed" and failed.time[-1] < 1 and np.isfinite(failed.field("u")).all()
    assert summary["members_run_alone"] < 10 and errors_of(ensemble, telling(ensemble, 2)).max() < 1.5e-2
    assert np.isnan(ensemble.probe("u")[-1, 17]).all()
    assert_statistics(ensemble, ["u"], 0)


def test_an_ensemble_whose_members_all_fail_has_failed(tmp_path):
    with pytest.raises(RunError, match="All members have failed"):
        simulate_ensemble(Channel, {"sink": [3, 4]}, output=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"


@pytest.mark.parametrize(
    "members, settings, message",
    [
        ({"speed": [1, 2], "growth": [1]}, {}, "speed has 2 values and growth has 1"),
        ({"sped": [1]}, {}, "Did you mean speed"),
        ({"speed": [1, np.nan]}, {}, "member 1: speed"),
        ({"speed": 1.0}, {}, "must be a sequence"),
        ({"speed": []}, {}, "no members"),
        ({"humps": [1, 1.5]}, {}, "member 1: humps.*whole number"),
        ({"label": ["a", "b"]}, {}, "label is not a number"),
        ({"diffusivity": [0.1] * 30 + [-1]}, {}, r"member 30 \(diffusivity = -1\): diffusivity must not"),
        ({"level": [1] * 9 + [-2] + [3, 0] * 9}, {}, "member 9 .*initial state is invalid: cost is not positive"),
        ({"growth": [0] * 5 + [1e299], "level": [1e9] * 6}, {}, "member 5 .*right-hand side of its initial state"),
        ({"speed": [1, 2]}, {"run.method": "full"}, "leave out --method"),
        (None, {}, "needs members"),
    ],
)
def test_bad_members_are_refused_before_any_work(tmp_path, members, settings, message):
    with pytest.raises(InputError, match=message):
        simulate_ensemble(Channel, members, settings, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_job_beyond_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "total_memory", lambda comm: 1e6)
    with pytest.raises(InputError, match="memory.*fewer members"):
        simulate_ensemble(Channel, drawn(5000, **SMOOTH), output=tmp_path)


def test_with_little_memory_members_run_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(ensemble_plan, "total_memory", lambda comm: 8 * 192 * 70)
    summary = simulate_ensemble(Channel, drawn(20, **SMOOTH), {"run.steps": 10}, output=tmp_path).summary
    assert summary["members_run_alone"] == 20 and "memory" in summary["why_alone"]


def test_a_folder_is_not_mistaken_or_overwritten(smooth, tmp_path):
    with pytest.raises(InputError, match="already holds a result"):
        simulate(Channel, output=smooth.folder)
    with pytest.raises(InputError, match="holds an ensemble"):
        open_result(smooth.folder)
    with pytest.raises(InputError, match="other members"):
        simulate_ensemble(None, drawn(80, 1, **SMOOTH, price=(1, 3)), restart=smooth.folder)
    stale = open_ensemble(shutil.copytree(smooth.folder, tmp_path / "copy"))
    simulate_ensemble(Channel, {"speed": [1]}, {"run.steps": 2}, output=stale.folder, overwrite=True)
    with pytest.raises(InputError, match="overwritten"):
        stale.member(0).field("u", 0)


@pytest.mark.parametrize("count, stops", [(48, (1, 4, 3)), (3, (1, 4, 2))], ids=["following", "alone"])
def test_a_stopped_ensemble_goes_on_as_if_unbroken(tmp_path, monkeypatch, count, stops):
    monkeypatch.setattr("parallel_adeim.ensemble.queue._AT_A_TIME", 1e8)
    members, arguments = drawn(count, **SMOOTH), {"output": tmp_path / "split"}
    unbroken = simulate_ensemble(Channel, members, FEW_FRAMES, output=tmp_path / "unbroken")
    for calls in stops:
        with stop_after(calls):
            stopped = simulate_ensemble(Channel, members, FEW_FRAMES, **arguments)
        assert stopped.summary["status"] == "stopped" and stopped.member(-1).summary["status"] == "pending"
        arguments = {"restart": stopped.folder}
    if count == 3:
        with pytest.raises(InputError, match="no mean of that frame yet"):
            stopped.mean("u", 0)
    assert_same_ensemble(simulate_ensemble(**arguments), unbroken, 1e-14 if count == 3 else 0)


@pytest.mark.parametrize("count", [48, 3], ids=["following", "alone"])
def test_an_ensemble_can_be_extended(tmp_path, count):
    simulate_ensemble(Channel, drawn(count, **SMOOTH), FEW_FRAMES | {"run.steps": 200}, output=tmp_path)
    ensemble = simulate_ensemble(settings={"run.steps": 400}, restart=tmp_path)
    assert ensemble.step.tolist() == [0, 125, 200, 250, 375, 400] and errors_of(ensemble, range(3)).max() < 1.5e-2
    assert_statistics(ensemble, ["u"])


def test_a_stored_ensemble_opens_and_goes_on(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/version2/ensemble", tmp_path / "ensemble")
    stored = open_ensemble(folder)
    before = stored.member(5).field("pressure", -1)
    ensemble = simulate_ensemble(settings={"run.steps": 24}, restart=folder)
    np.testing.assert_array_equal(ensemble.member(5).field("pressure", len(stored.time) - 1), before)
    own = {f"problem.{name}": values[5] for name, values in stored.parameters.items()}
    settings = {"run.grid": "12x8", "run.steps": 24, "run.tolerance": 1e-4}
    single = simulate("mixing-layer", settings | own, output=tmp_path / "one")
    assert compare(ensemble.member(5), single)["frames"][-1]["e_scaled"] ** 0.5 < 1.5e-2


def test_paraview_reads_the_mean_and_the_deviation(smooth):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(smooth.folder / "ensemble.xdmf"))
    reader.UpdateTimeStep(smooth.time[-1])
    values = reader.GetOutputDataObject(0).GetPointData()
    np.testing.assert_array_equal(vtk_to_numpy(values.GetArray("u_mean")), smooth.mean("u", -1))
    np.testing.assert_array_equal(vtk_to_numpy(values.GetArray("cost_std")), smooth.std("cost", -1))
