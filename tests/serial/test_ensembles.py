"""Ensembles against SciPy, single runs and plain NumPy."""

import csv
import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from ensemble_problems import Channel, Layer, drawn
from helpers import ROOT, assert_same_ensemble, distance, hurry, signal_error, stop_after

from parallel_adeim import InputError, RunError, open_ensemble, open_result, simulate, simulate_ensemble
from parallel_adeim.io.comparison import compare
from parallel_adeim.simulation import resources

SMOOTH = {"speed": (0.2, 0.4), "diffusivity": (0.002, 0.01), "growth": (-0.3, 0.1), "height": (0.5, 1.5)}
FEW_FRAMES = {"output.save_every": 125}
FIXTURES = ROOT / "tests/fixtures"


def errors_of(ensemble, members, problem=None):
    """Of each member's worst frame, against SciPy."""
    errors = []
    for member in members:
        own = replace(problem or Channel(), **{name: values[member] for name, values in ensemble.parameters.items()})
        exact = own.by_scipy(ensemble.time, len(ensemble.coordinates["x"]))
        errors.append(signal_error(ensemble.member(member).field("u")[..., None], exact[..., None]))
    return np.array(errors)


def telling(ensemble, count=3):
    """The first followers, and as many of the most extreme."""
    followers = np.flatnonzero(np.array(ensemble.roles) == "follower")
    values = np.array(list(ensemble.parameters.values()))[:, followers]
    reach = np.square((values.T - values.mean(axis=1)) / values.std(axis=1)).sum(axis=1)
    return [*followers[:count], *followers[np.argsort(reach)[-count:]]]


@pytest.fixture(scope="module")
def smooth(tmp_path_factory):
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
    settings = FEW_FRAMES | {"run.tolerance": tolerance}
    ensemble = simulate_ensemble(Channel, drawn(96, **ranges), settings, output=tmp_path)
    summary = ensemble.summary
    assert summary["status"] == "finished" and not summary["warnings"]
    assert summary["members"] == 96 and summary["full_runs"] < 40 and summary["pilot"][0] <= 96
    checked = [*telling(ensemble), ensemble.roles.index("leader"), ensemble.roles.index("witness")]
    assert (errors_of(ensemble, checked) < 2 * ensemble.errors[checked]).all()
    assert max(summary["witness_errors"].values()) <= summary["estimated_error"] <= tolerance


@pytest.mark.parametrize("count", [128, 20], ids=["following", "alone in one batch"])
def test_errors_hold_for_members_of_very_different_size(tmp_path, count):
    sizes = np.logspace(-3, 2, count)
    members = drawn(count, speed=(0.2, 0.4)) | {"level": sizes, "height": sizes, "pulse": 10 * sizes}
    ensemble = simulate_ensemble(Channel, members, FEW_FRAMES, output=tmp_path)
    checked = [1, 2, count // 2, count - 2]
    assert ensemble.roles.count("follower") > 90 or count == 20
    assert (errors_of(ensemble, checked) < 2 * ensemble.errors[checked]).all() and ensemble.errors.max() <= 1e-2


class OneGrid(Channel):
    """Its cells are known for its own grid alone."""

    def edges(self, axis, cells):
        return np.linspace(0, 1, 193)


def test_a_problem_that_cannot_be_coarsened_is_kriged(tmp_path):
    ensemble = simulate_ensemble(OneGrid, drawn(64, speed=(0.25, 0.35), height=(0.5, 1)), FEW_FRAMES, output=tmp_path)
    summary = ensemble.summary
    assert (summary["pilot"], summary["fit"]) == (None, "kriging") and summary["full_runs"] < 24
    assert errors_of(ensemble, telling(ensemble)).max() < 2 * summary["estimated_error"] <= 2e-2


@pytest.mark.thorough
def test_a_pilot_that_is_too_coarse_is_refined(tmp_path):
    members = drawn(200, **SMOOTH, centre=(0, 1))
    settings = FEW_FRAMES | {"run.grid": 1024, "run.tolerance": 1e-3, "run.end_time": 0.25}
    ensemble = simulate_ensemble(Channel(humps=4), members, settings, output=tmp_path)
    summary = ensemble.summary
    assert summary["pilots"] > 1 and summary["members_run_alone"] == 0 and summary["estimated_error"] <= 1e-3


def test_leaders_run_again_if_the_flow_amplifies_their_time_error(tmp_path):
    """u′ = g u² from u = 2 ends at 2 / (1 − 2g), just before it blows up."""
    problem, members = Channel(level=2.0, height=0.0, speed=0.0, diffusivity=0.0), drawn(256, growth=(0.49, 0.497))
    settings = {"run.grid": 16, "run.tolerance": 1e-3, "output.save_every": 250, "output.probe_every": 250}
    ensemble = simulate_ensemble(problem, members, settings, output=tmp_path)
    with h5py.File(tmp_path / "ensemble.h5") as file:
        assert len(file["states"]) > len(ensemble.time) * ensemble.summary["full_runs"]
    errors = np.abs(ensemble.probe("u")[-1, :, 0] * (1 - 2 * members["growth"]) / 2 - 1)
    assert ensemble.roles.count("follower") > 200 and errors.max() < 2 * ensemble.summary["estimated_error"] <= 2e-3


@pytest.mark.thorough
def test_a_supersensitive_layer_against_scipy(tmp_path):
    ensemble = simulate_ensemble(Layer, drawn(128, excess=(0, 0.1)), {"output.save_every": 250}, output=tmp_path)
    assert ensemble.roles.count("follower") > 80 and ensemble.summary["estimated_error"] <= 1e-2
    for member in (ensemble.parameters["excess"].argmin(), ensemble.roles.index("leader"), *telling(ensemble, 2)):
        exact = Layer(ensemble.parameters["excess"][member]).by_scipy(ensemble.time)
        assert max(map(distance, ensemble.member(member).field("u"), exact)) < 2 * ensemble.errors[member]


@pytest.mark.parametrize("cap", [1, 5])
def test_the_full_runs_can_be_capped(tmp_path, cap):
    settings = FEW_FRAMES | {"run.full_runs": cap, "run.tolerance": 1e-5}
    ensemble = simulate_ensemble(Channel, drawn(40, **SMOOTH), settings, output=tmp_path)
    summary = ensemble.summary
    assert summary["full_runs"] == cap == 40 - ensemble.roles.count("follower")
    assert "Raise --full-runs" in summary["warnings"][0]
    assert cap == 1 or errors_of(ensemble, telling(ensemble)).max() < 3 * summary["estimated_error"]
    with pytest.raises(InputError, match="this is a single run"):
        simulate(Channel, settings, output=tmp_path / "one")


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


def test_pulses_at_times_of_their_own_are_not_lost(tmp_path):
    settings = {"run.steps": 100, "output.save_every": 50, "output.estimate_error": False}
    ensemble = simulate_ensemble(Channel(pulse=20.0), drawn(24, pulse_time=(0.02, 0.17)), settings, output=tmp_path)
    assert errors_of(ensemble, range(0, 24, 3), Channel(pulse=20.0)).max() < 3e-2


def test_members_that_start_from_zero(tmp_path):
    problem = Channel(level=0.0, height=0.0, pulse_time=0.0)
    members = drawn(64, pulse=(1, 30), sink=(-1, 0), speed=(0.2, 0.4))
    ensemble = simulate_ensemble(problem, members, FEW_FRAMES, output=tmp_path)
    assert (
        ensemble.summary["members_run_alone"] < 16 and errors_of(ensemble, telling(ensemble, 2), problem).max() < 2e-2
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


def test_the_same_job_gives_the_same_members(smooth, tmp_path):
    again = simulate_ensemble(Channel, smooth.parameters, FEW_FRAMES, output=tmp_path)
    assert again.roles == smooth.roles
    np.testing.assert_array_equal(again.probe("u"), smooth.probe("u"))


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
    np.testing.assert_allclose(found[::3], [signal[-1], mean])
    assert 0 <= signal.min() - found[1] < 0.1 * np.ptp(signal) > found[2] - signal.max() >= 0
    assert sum(row["role"] == "leader" for row in rows) == smooth.summary["leaders"]


def test_the_file_holds_no_state_for_a_follower(smooth):
    leader = smooth.roles.index("leader")
    with h5py.File(smooth.folder / "ensemble.h5") as file:
        assert len(file["states"]) == len(smooth.time) * smooth.summary["full_runs"] < len(smooth.time) * 20
        state = file["states"][file["state_rows"][3, leader], :, 0]
        np.testing.assert_array_equal(state * file.attrs["scales"], smooth.member(leader).field("u", 3))


@pytest.mark.thorough
def test_the_mixing_layer_with_derived_fields_from_a_sample(tmp_path):
    """Its states are stored in single precision, and there are too many for all followers to be lifted."""
    ranges = {"inlet_temperature": (700, 1200), "cold_speed": (70, 130), "pulse_amplitude": (0, 0.1)}
    settings = {"run.grid": "1000x26", "run.end_time": 1e-5, "output.save_every": 10**6}
    ensemble = simulate_ensemble("mixing-layer", drawn(120, **ranges), settings, output=tmp_path / "all")
    number = telling(ensemble)[-1]
    own = {f"problem.{name}": values[number] for name, values in ensemble.parameters.items()}
    single = simulate("mixing-layer", settings | own | {"run.tolerance": 1e-4}, output=tmp_path / "one")
    assert compare(ensemble.member(number), single)["frames"][-1]["e_scaled"] ** 0.5 < 2 * ensemble.errors[number]
    assert_statistics(ensemble, ["energy"], precision=1e-5)
    fields = np.array([ensemble.member(n).field("temperature", -1) for n in range(120)])
    for ours, theirs in ((ensemble.mean, fields.mean(axis=0)), (ensemble.std, fields.std(axis=0))):
        assert 0 < np.linalg.norm(ours("temperature", -1) - theirs) < 1e-2 * np.linalg.norm(fields[0])


@pytest.mark.parametrize("count", [1, 5])
def test_a_few_members_run_alone(tmp_path, count):
    ensemble = simulate_ensemble(Channel, drawn(count, **SMOOTH), FEW_FRAMES, output=tmp_path)
    summary = ensemble.summary
    assert (summary["members_run_alone"], summary["leaders"]) == (count, 0) and "too few" in summary["why_alone"]
    assert errors_of(ensemble, [count - 1])[0] < 2 * ensemble.errors[-1] <= 2e-2
    assert_statistics(ensemble, ["cost"])


@pytest.mark.thorough
def test_fronts_that_drift_apart_end_right(tmp_path):
    settings = {"run.grid": 256, "run.end_time": 8, "output.save_every": 2000}
    ensemble = simulate_ensemble("detonation", drawn(24, injection=(1.75, 5)), settings, output=tmp_path / "all")
    assert ensemble.summary["members_run_alone"] == 24 and "12 full runs predicted" in ensemble.summary["why_alone"]
    with h5py.File(ensemble.folder / "ensemble.h5") as file:
        assert len(file["states"]) <= 28 * len(ensemble.time)  # the first four alone may be repeated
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


class Spot(Channel):
    """A sharp hump on next to nothing, which must stay positive. No combination of other humps does."""

    positive = ("u",)

    def initial(self, x):
        return 1e-6 + np.exp(30 * np.cos(2 * np.pi * (x[0] - self.centre)) - 30)


@pytest.mark.thorough
def test_followers_that_are_not_physical_run_in_full(tmp_path):
    ensemble = simulate_ensemble(
        Spot(speed=0.0), drawn(48, centre=(0.3, 0.5)), {"run.steps": 20, "run.tolerance": 0.1}, output=tmp_path
    )
    assert "not physical" in ensemble.summary["why_alone"] and not ensemble.failures
    assert min(ensemble.member(number).field("u").min() for number in range(48)) > 0
    assert_statistics(ensemble, ["u"])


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
    monkeypatch.setattr(resources, "memory_in_use", lambda comm: -resources._RUNTIME)  # the interpreter is left out
    monkeypatch.setattr(resources, "total_memory", lambda comm: 2.5e5)
    summary = simulate_ensemble(Channel, drawn(30, **SMOOTH), {"run.steps": 10}, output=tmp_path).summary
    assert summary["members_run_alone"] == 30 and "memory" in summary["why_alone"]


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


@pytest.mark.parametrize("count", [48, 3], ids=["following", "alone"])
def test_an_ensemble_can_stop_after_every_piece_of_its_work(tmp_path, monkeypatch, count):
    members, settings = drawn(count, **SMOOTH), {"run.steps": 60, "output.save_every": 30, "output.probe_every": 20}
    unbroken = simulate_ensemble(Channel, members, settings, output=tmp_path / "unbroken")
    hurry(monkeypatch)
    arguments, stops = {"output": tmp_path / "split"}, 0
    while True:
        with stop_after(1):
            ensemble = simulate_ensemble(Channel, members, settings, **arguments)
        if ensemble.summary["status"] != "stopped":
            break
        if not stops:
            assert ensemble.member(-1).summary["status"] == "pending"
        arguments, stops = {"restart": ensemble.folder}, stops + 1
    assert stops > 6 and ensemble.roles.count("follower") == unbroken.roles.count("follower")
    assert_same_ensemble(ensemble, unbroken, 5e-3)
    assert len((ensemble.folder / "outputs.csv").read_text().splitlines()) == count + 1


def test_a_stop_while_members_are_checked_is_continued(tmp_path):
    members, settings = drawn(1100, **SMOOTH), {"run.steps": 20, "output.save_every": 20}
    with stop_after(1):
        assert simulate_ensemble(Channel, members, settings, output=tmp_path).summary["full_runs"] == 0
    assert simulate_ensemble(Channel, members, restart=tmp_path).roles.count("follower") > 1000


def test_an_extended_ensemble_keeps_its_members_until_the_new_ones_are_complete(tmp_path):
    before = simulate_ensemble(Channel, drawn(48, **SMOOTH), FEW_FRAMES | {"run.steps": 200}, output=tmp_path)
    last = before.member(7).field("u", -1)
    with stop_after(2):
        stopped = simulate_ensemble(settings={"run.steps": 400}, restart=tmp_path)
    assert stopped.summary["status"] == "stopped"
    np.testing.assert_array_equal(stopped.member(7).field("u", -1), last)
    ensemble = simulate_ensemble(restart=tmp_path)
    assert ensemble.step.tolist() == [0, 125, 200, 250, 375, 400] and errors_of(ensemble, range(3)).max() < 1.5e-2
    assert not (tmp_path / "ensemble.next.h5").exists()
    assert_statistics(ensemble, ["u"])


def test_an_ensemble_of_version_2_opens_and_is_extended(tmp_path):
    folder = shutil.copytree(FIXTURES / "version2/ensemble", tmp_path / "ensemble")
    stored, content = open_ensemble(folder), (folder / "ensemble.h5").read_bytes()
    before = stored.member(5).field("pressure", -1)
    assert simulate_ensemble(restart=folder).summary["leaders"] and (folder / "ensemble.h5").read_bytes() == content
    ensemble = simulate_ensemble(settings={"run.steps": 24}, restart=folder)
    assert distance(ensemble.member(5).field("pressure", len(stored.time) - 1), before) < 2e-2
    own = {f"problem.{name}": values[5] for name, values in stored.parameters.items()}
    settings = {"run.grid": "12x8", "run.steps": 24, "run.tolerance": 1e-4}
    single = simulate("mixing-layer", settings | own, output=tmp_path / "one")
    assert compare(ensemble.member(5), single)["frames"][-1]["e_scaled"] ** 0.5 < 1.5e-2


@pytest.mark.parametrize(
    "name", ["version3/stopped-ensemble", *(f"version{number}/ensemble" for number in (3, 4, 5, 6, 7))]
)
def test_a_stored_ensemble_reads_as_its_release_read_it(name):
    stored, expected = open_ensemble(FIXTURES / name), np.load(FIXTURES / f"{name}-read.npz")
    np.testing.assert_allclose(stored.member(5).field("pressure"), expected["field"], rtol=0, atol=1e-12)
    np.testing.assert_array_equal(stored.probe("pressure"), expected["probe"])
    np.testing.assert_array_equal(stored.integral("stored_fluid"), expected["integral"])
    np.testing.assert_array_equal(stored.mean("pressure", stored.described_frames - 1), expected["mean"])


def test_so_do_its_peaks_and_the_members_own_probes():
    folder = FIXTURES / "version7/ensemble-with-peaks"
    stored, expected = open_ensemble(folder), np.load(f"{folder}-read.npz")
    np.testing.assert_array_equal([stored.member(m).probe_positions for m in range(32)], expected["positions"])
    np.testing.assert_array_equal(stored.outputs["u_probe0_max"], expected["peaks"])
    np.testing.assert_allclose(stored.field("u", -1), expected["field"], rtol=0, atol=1e-12)


@pytest.mark.parametrize("version", [3, 4, 5, 6, 7])
def test_a_stopped_ensemble_of_any_version_is_finished(tmp_path, capfd, version):
    folder = shutil.copytree(FIXTURES / f"version{version}/stopped-ensemble", tmp_path / "ensemble")
    ensemble = simulate_ensemble(restart=folder, verbose=True)
    assert ("computed anew" in capfd.readouterr().out) == (version == 3)
    finished = np.load(FIXTURES / f"version{version}/ensemble-read.npz")
    assert (
        ensemble.summary["status"] == "finished"
        and distance(ensemble.member(5).field("pressure"), finished["field"]) < 2e-2
    )


@pytest.mark.parametrize("version", [4, 5, 6, 7])
def test_a_cut_summary_is_written_anew_from_the_stored_fits(tmp_path, version):
    folder = shutil.copytree(FIXTURES / f"version{version}/ensemble", tmp_path / "ensemble")
    before = open_ensemble(folder).summary
    (folder / "summary.json").write_text(json.dumps(before)[:100])
    after = simulate_ensemble(restart=folder).summary
    assert after["wall_seconds"] != before["wall_seconds"]
    assert all(after[key] == before[key] for key in ("status", "fit", "witness_errors", "estimated_error"))


def test_paraview_reads_the_mean_and_the_deviation(smooth):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(smooth.folder / "ensemble.xdmf"))
    reader.UpdateTimeStep(smooth.time[-1])
    values = reader.GetOutputDataObject(0).GetPointData()
    np.testing.assert_array_equal(vtk_to_numpy(values.GetArray("u_mean")), smooth.mean("u", -1))
    np.testing.assert_array_equal(vtk_to_numpy(values.GetArray("cost_std")), smooth.std("cost", -1))
