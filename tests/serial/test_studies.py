"""Outputs with their errors, intervals, predictions and added members, on a study with exact answers."""

import csv
import itertools
import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import distance, stop_after
from scipy import stats
from study_problems import Hotplate, exact_table, hotplates

from parallel_adeim import InputError, open_ensemble, simulate_ensemble
from parallel_adeim.commands import ensemble_figures

SETTINGS = {"output.save_every": 20}
#: What the exact extremes miss by being sampled in time.
SAMPLED = 3e-6
MEMBERS = hotplates(160)
FIRST = {name: values[:96] for name, values in MEMBERS.items()}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return simulate_ensemble(Hotplate, FIRST, SETTINGS, output=tmp_path_factory.mktemp("study"))


def exact_fields(members, number, stored):
    problem = Hotplate(**{name: values[number] for name, values in members.items()})
    return problem.exact(np.meshgrid(*stored.coordinates.values()), stored.time)


def assert_errors_are_honest(stored, members):
    exact = exact_table(Hotplate, members, stored)
    assert stored.outputs.keys() == stored.output_errors.keys() == exact.keys()
    true = np.array([np.abs(stored.outputs[name] - values).max() for name, values in exact.items()])
    stated = np.array([stored.output_errors[name] for name in exact])
    is_honest = (true <= stated + 1e-12) & (stated <= 10 * true + 1e-12)
    assert is_honest.mean() >= 0.85, dict(zip(exact, stated / true, strict=True))


def test_members_with_data_of_their_own_follow(study):
    assert study.summary["full_runs"] < 30 and not study.summary["warnings"]
    np.testing.assert_array_equal(study.parameters["xi"], FIRST["xi"])
    for number in (*range(4), study.roles.index("leader")):
        member, exact = study.member(number), exact_fields(FIRST, number, study)
        assert max(distance(member.field(name), exact[name]) for name in ("u", "work")) < study.errors[number]
        np.testing.assert_allclose(member.data("heating"), exact["work"][-1] / exact["u"][-1])


def test_such_data_need_the_problem(study):
    stored = open_ensemble(study.folder)
    for read, message in (
        (lambda: stored.data("heating"), "differ in their data"),
        (lambda: stored.field("work"), "Pass the problem"),
    ):
        with pytest.raises(InputError, match=message):
            read()


@pytest.mark.parametrize("name", ["u", "work"])
def test_many_fields_in_one_read_and_their_statistics(study, name):
    fields = study.field(name, 2)
    np.testing.assert_allclose(fields, [study.member(n).field(name, 2) for n in range(96)], atol=1e-6)
    np.testing.assert_allclose(study.field(name, slice(1, 3), [7, 2], 5)[1], fields[[7, 2], 5], atol=1e-6)
    np.testing.assert_allclose(study.quantile(name, [0.1, 0.5], 2), np.quantile(fields, [0.1, 0.5], axis=0))
    assert study.quantile(name, 0.9).shape == study.mean(name).shape
    np.testing.assert_allclose([study.mean(name, 2), study.std(name, 2)], [fields.mean(0), fields.std(0)], atol=1e-5)


def test_outputs_are_those_of_the_table_and_know_their_errors(study):
    with open(study.folder / "outputs.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["xi[2]"]) for row in rows] == FIRST["xi"][:, 2].tolist()
    assert all([float(row[name]) for row in rows] == values.tolist() for name, values in study.outputs.items())
    assert_errors_are_honest(study, FIRST)


def test_members_that_ran_alone_know_theirs(tmp_path):
    members = hotplates(8)
    assert_errors_are_honest(simulate_ensemble(Hotplate, members, SETTINGS, output=tmp_path), members)


def test_an_interval_is_students_widened_by_the_stated_error(study):
    values, error = study.outputs["heat_last"], study.output_errors["heat_last"]
    low, high = stats.t.interval(0.9, 95, values.mean(), stats.sem(values))
    assert study.interval("heat_last", 0.9) == pytest.approx((low - error, high + error))
    with pytest.raises(InputError, match="Did you mean heat_last"):
        study.interval("heat_lst")


def test_five_parameters_are_predicted_through_their_pilots(study):
    new = {name: 0.9 * values[:70] + 0.1 * values[1:71] for name, values in FIRST.items()}
    stored = open_ensemble(study.folder)
    prediction = stored.predict(new)
    assert stored._predictor._regression is None and not prediction.warnings
    true = {name: abs(prediction.outputs[name] - own).max() for name, own in exact_table(Hotplate, new, study).items()}
    assert np.mean([error <= prediction.output_errors[name] + 1e-12 for name, error in true.items()]) >= 0.9
    assert distance(prediction.member(3).field("u"), exact_fields(new, 3, study)["u"]) < 1e-2
    for number, field in zip([66, 2, 65], prediction.field("u", -1, [66, 2, 65]), strict=True):
        assert distance(field, exact_fields(new, number, study)["u"][-1]) < 1e-2
    assert len(pickle.loads(pickle.dumps(stored))) == 96


def test_without_its_problem_a_prediction_is_kriged_and_says_what_that_costs(study):
    stored = open_ensemble(study.folder, "gone.py:Hotplate")
    with pytest.warns(UserWarning, match="Pilots may do better.*gone.py does not exist"):
        prediction = stored.predict({name: values[:2] for name, values in FIRST.items()})
    for name, values in prediction.outputs.items():
        assert np.abs(values - study.outputs[name][:2]).max() <= prediction.output_errors[name] + 1e-12


def test_one_is_predicted_by_regression_and_runs_outside_its_range(tmp_path):
    ensemble = simulate_ensemble(Hotplate, {"decay": np.linspace(0.5, 2, 12)}, SETTINGS, output=tmp_path)
    prediction = ensemble.predict({"decay": 1.234})
    assert ensemble._predictor._regression and "leaders" not in vars(ensemble._predictor)
    exact = exact_fields({"decay": [1.234]}, 0, ensemble)
    assert distance(prediction.member(0).integral("heat"), exact["heat"]) < 1e-3
    assert distance(prediction.member(0).field("work"), exact["work"]) < 1e-2
    mixed = ensemble.predict({"decay": [9.0, 1.0]})
    for number, decay in enumerate([9.0, 1.0]):
        assert distance(mixed.member(number).field("u"), exact_fields({"decay": [decay]}, 0, ensemble)["u"]) < 1e-2
    with pytest.raises(InputError, match=r"cannot vouch for .*decay = 9.*gone.py does not exist"):
        open_ensemble(tmp_path, "gone.py:Hotplate").predict({"decay": 9.0})
    with pytest.raises(InputError, match="do not differ in diffusivity"):
        ensemble.predict({"decay": 1.0, "diffusivity": 0.1})


def designs(name, random):
    """96 members in the unit cube."""
    line, middle = np.linspace(0, 1, 32), np.full(32, 0.5)
    return {
        "Sobol": stats.qmc.Sobol(3, seed=random).random(128)[:96],
        "one at a time": np.vstack([np.roll([line, middle, middle], n, axis=0).T for n in range(3)]),
        "two levels": np.column_stack([np.arange(96) % 2, random.random((96, 2))]),
        "factorial": np.array(list(itertools.product([0, 1], [0, 0.5, 1], np.linspace(0, 1, 16)))),
        "correlated": (random.random((96, 1)) + random.normal(0, 0.02, (96, 3))).clip(0, 1),
    }[name]


def plates_at(points):
    xi = np.column_stack([points[:, 2] - 0.5, np.full((len(points), 2), 0.2)])
    return {"diffusivity": 0.01 * 4 ** points[:, 0], "decay": 0.5 + 1.5 * points[:, 1], "xi": xi}


@pytest.mark.parametrize("design", ["Sobol", "one at a time", "two levels", "factorial", "correlated"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(1, 4))])
def test_predictions_are_within_their_errors_wherever_they_are_asked(tmp_path, design, seed):
    random = np.random.default_rng(seed)
    points = designs(design, random)
    ensemble = simulate_ensemble(Hotplate, plates_at(points), SETTINGS | {"run.grid": "24x20"}, output=tmp_path)
    near = points[random.integers(96, size=4)] + random.normal(0, [[0.001], [0.001], [0.02], [0.02]], (4, 3))
    shares = []
    for point in (*near, *random.random((3, 3)), *random.uniform(-0.3, 1.5, (3, 3))):
        prediction = ensemble.predict(new := plates_at(point[np.newaxis]))
        for name, exact in exact_table(Hotplate, new, ensemble).items():
            shares.append(abs(prediction.outputs[name] - exact).max() / (prediction.output_errors[name] + SAMPLED))
    assert np.mean(np.array(shares) <= 1) >= 0.95 and max(shares) <= 3


def test_a_restart_adds_members_and_keeps_the_full_runs(study, tmp_path):
    folder = shutil.copytree(study.folder, tmp_path / "more")
    with pytest.raises(InputError, match="To add some, list them after its 96"):
        simulate_ensemble(members=hotplates(8, seed=1), restart=folder)
    with stop_after(2):
        assert len(simulate_ensemble(members=MEMBERS, restart=folder)) == 96
    more = simulate_ensemble(Hotplate, restart=folder)
    ran = np.flatnonzero(np.array(study.roles) != "follower")
    np.testing.assert_array_equal(more.field("u", -1, ran), study.field("u", -1, ran))
    assert len(more) == 160 and "witness" in more.roles[96:] and more.summary["full_runs"] < len(ran) + 16
    assert_errors_are_honest(more, MEMBERS)


def test_a_setting_that_the_members_override_is_named(tmp_path):
    ensemble = simulate_ensemble(Hotplate, {"decay": [1, 2]}, SETTINGS | {"problem.decay": 5}, output=tmp_path)
    assert "The setting problem.decay is not used" in ensemble.summary["warnings"][0]


def test_into_xarray(study):
    dataset = study.to_xarray()
    assert dataset["xi"].dims == ("member", "xi_entry") and dataset["u_probe0_max"].attrs["units"] == "K"
    np.testing.assert_array_equal(dataset["u_at_probes"].sel(member=5), study.member(5).probe("u"))
    for engine in ("h5netcdf", "netcdf4"):
        with xr.open_dataset(study.folder / "ensemble.h5", engine=engine) as opened:
            np.testing.assert_array_equal(opened["std_u"].transpose("time", "y", "x"), dataset["std_u"])
        with xr.open_dataset(study.folder / "ensemble.h5", engine=engine, group="probes/fields") as opened:
            assert opened["u"].dims == ("step", "member", "probe")


def test_the_chosen_output_is_drawn_against_each_entry(study):
    axes = ensemble_figures.outputs(study, ["u"], ["heat_max"]).axes
    assert [each.get_xlabel() for each in axes] == ["diffusivity", "decay", "xi[0]", "xi[1]", "xi[2]"]
    heights = np.concatenate([dots.get_offsets()[:, 1] for dots in axes[0].collections])
    np.testing.assert_array_equal(np.sort(heights), np.sort(study.outputs["heat_max"]))
