"""Results where people look at them: xarray, ParaView, tables and plots. And the drift of what is conserved."""

import csv

import numpy as np
import pytest
import xarray
from helpers import ROOT
from real_problems import Everything, InNumPy
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from parallel_adeim import Problem, open_result, simulate, simulate_ensemble
from parallel_adeim.commands import compare as compare_command
from parallel_adeim.commands import field_figures, figures, sweep
from parallel_adeim.io.comparison import compare


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    probes = [(x, y) for x in np.linspace(1, 2, 6) for y in np.linspace(0.1, 1.9, 5)]
    given, folder = {"run.steps": 80, "output.probes": probes}, tmp_path_factory.mktemp("runs")
    return [simulate(Everything, given | {"run.method": name}, output=folder / name) for name in ("full", "adeim")]


def test_xarray_finds_named_axes_in_the_file(runs):
    result = runs[0]
    with xarray.open_dataset(result.folder / "solution.h5", engine="h5netcdf") as dataset:
        assert dataset["b"].dims == ("time", "y", "x") and set(dataset.sizes) == {"time", "y", "x"}
        assert dataset["x"].attrs["units"] == "m"
        xarray.testing.assert_equal(dataset["b"], result.to_xarray()["b"].drop_vars("step"))
    with xarray.open_dataset(result.folder / "solution.h5", engine="h5netcdf", group="probes/fields") as dataset:
        assert dataset["a"].dims == ("step", "probe")


def test_to_xarray_has_everything_also_of_version_1(runs):
    dataset = runs[0].to_xarray(slice(-2, None))
    assert dataset["a"].shape == (2, 14, 18) and dataset["a_at_probes"].shape == (81, 30)
    np.testing.assert_allclose(dataset["porosity"], InNumPy(Everything()).porosity)
    assert dataset["mass"].attrs["units"] == "kg" and dataset["mass"].dims == ("integral_time",)
    old = open_result(ROOT / "tests/fixtures/version1/adeim")
    np.testing.assert_array_equal(old.to_xarray()[old.fields[0]].sel(time=old.time[-1]), old.field(old.fields[0], -1))


def test_paraview_gets_the_true_coordinates(runs):
    reader, result = vtkXdmfReader(), runs[0]
    reader.SetFileName(str(result.folder / "solution.xdmf"))
    reader.UpdateTimeStep(result.time[-1])
    mesh = reader.GetOutputDataObject(0)
    points = np.array([mesh.GetPoint(n)[:2] for n in range(mesh.GetNumberOfPoints())])
    np.testing.assert_allclose(points.T.reshape(2, 14, 18), InNumPy(Everything()).x)
    np.testing.assert_array_equal(vtk_to_numpy(mesh.GetPointData().GetArray("b")), result.field("b", -1).ravel())


def test_compare_weighs_by_volume_and_fits_80_columns(runs, capfd, monkeypatch):
    plain, (full, reduced) = InNumPy(Everything()), (result.field("a") for result in runs)
    exact = np.sqrt(np.sum((reduced - full) ** 2 * plain.wx * plain.wy) / np.sum(full**2 * plain.wx * plain.wy))
    report = compare(*runs[::-1])
    assert report["relative"]["a"] == pytest.approx(exact)
    for row in (report, *report["frames"]):
        row["relative"] |= {f"species_{n}": 0.5 for n in range(20)}
    monkeypatch.setattr(compare_command, "compare", lambda *_: report)
    compare_command.main(type("Arguments", (), {"result": runs[1].folder, "reference": runs[0].folder, "json": False}))
    plain_part, squared_part = capfd.readouterr().out.split("Squared")
    assert max(map(len, (plain_part + squared_part).splitlines())) <= 80
    assert "species_19" in plain_part and "e_scaled" not in plain_part and "e_scaled" in squared_part


def test_plots_tell_30_probes_and_all_variables_apart(runs):
    figure = figures.probes(runs, ["a"])
    figure.draw_without_rendering()
    axes, legend = figure.axes[0], figure.legends[0].get_window_extent()
    assert len({tuple(line.get_color()) for line in axes.lines}) == 30
    assert axes.bbox.width > 5 * figure.dpi and axes.bbox.x1 < legend.x0 and legend.y0 > 0
    assert len({line.get_color() for line in figures.error(runs).axes[0].lines}) == 2
    np.testing.assert_array_equal(figures.integrals(runs).axes[1].lines[1].get_ydata(), runs[1].integral("roughness"))
    difference = field_figures.fields(runs, ["a"], 0.08).axes[-1]
    assert difference.child_axes[0].get_ylabel() == "difference in\na"
    np.testing.assert_array_equal(difference.collections[0].get_coordinates()[0, :, 0], runs[0].edges["x"])


def test_a_sweeps_table_has_the_integrals(runs, tmp_path):
    sweep.item_folder(tmp_path, item := {"run.method": "full"}).symlink_to(runs[0].folder)
    sweep.collect(tmp_path, [item])
    (row,) = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    last = [runs[0].field(name, -1) for name in "ab"]
    assert float(row["last_mass"]) == pytest.approx(InNumPy(Everything()).integrals(np.array(last), 0.08)[0])


class Channel(Problem):
    """Burgers' equation between walls, of which the right one may leak."""

    viscosity: float = 0.02
    leak: float = 0.0
    variables, domain, grid, dt, end_time = ("u",), ((0.0, 1.0),), (120,), 5e-4, 0.2

    def edges(self, axis, cells):
        return np.linspace(0, 1, cells + 1) * np.linspace(0.5, 1, cells + 1)

    def initial(self, x):
        return np.exp(-100 * (x[0] - 0.3) ** 2)

    def flux(self, q, axis, x, h, t):
        if not 1e-9 < x[0] < 1 - 1e-9:
            return self.leak * x[0] * q[0, 0]
        return q[0, 0] ** 2 / 2 + self.viscosity * (q[0, 0] - q[0, 1]) / h[0]


@pytest.mark.thorough
def test_a_reduced_run_reports_its_drift_only_on_a_closed_domain(tmp_path):
    given = {"output.estimate_error": False, "adeim.basis_size": 4}
    simulate(Channel, given | {"run.steps": 200, "output.save_every": 20}, output=tmp_path / "closed")
    result = simulate(Channel, {"run.steps": 400}, restart=tmp_path / "closed")
    widths, u = np.diff(result.edges["x"]), result.field("u")
    exact = np.abs(u @ widths - u[0] @ widths).max() / (np.abs(u) @ widths).max()
    assert exact > 1e-9 and result.summary["drift"] == {"u": pytest.approx(exact)}
    assert "drift" not in simulate(Channel(leak=0.1), given | {"run.steps": 60}, output=tmp_path / "open").summary


@pytest.mark.thorough
def test_an_ensemble_reports_its_drift_only_if_all_members_are_closed(tmp_path):
    given = {"run.end_time": 0.02}
    closed = simulate_ensemble(Channel, {"viscosity": [0.02, 0.03]}, given, output=tmp_path / "closed")
    assert 0 <= closed.summary["drift"]["u"] < 1e-5
    assert "drift" not in simulate_ensemble(Channel, {"leak": [0.0, 0.0, 0.1]}, given, output=tmp_path / "open").summary


def test_the_plot_of_choices_shows_the_mean_cycle(tmp_path):
    settings = {"run.method": "adeim", "run.grid": 64, "run.dt": 2e-4, "run.steps": 400}
    result = simulate("detonation", settings, output=tmp_path / "tuned")
    figure = figures.choices([result])
    drawn, mean = figure.axes[0].patches[0].get_data().values, result.summary["adeim"]["mean_refresh_every"]
    assert drawn.min() >= 1 and drawn.mean() == pytest.approx(mean, rel=0.3) and mean > 1.5
    assert f"mean z = {mean:.1f}" in figure.legends[0].get_texts()[0].get_text()
    assert (
        figures.choices([simulate("detonation", settings | {"run.method": "full"}, output=tmp_path / "full")]) is None
    )
