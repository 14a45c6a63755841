import argparse
import json

import h5py
import numpy as np
import pytest
from helpers import EXAMPLES, SMALL, thorough
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from parallel_adeim import InputError, simulate
from parallel_adeim.commands import field_figures, plot
from parallel_adeim.commands.field_figures import named_planes
from parallel_adeim.io.comparison import compare
from parallel_adeim.problems.detonation import Detonation

CASES = {
    "1-d": ("detonation", {"run.grid": 40, "adeim.startup_steps": 12}),
    "2-d": ("mixing-layer", SMALL),
    "3-d": (EXAMPLES["transport"], {"run.grid": "9x7x5", "adeim.startup_steps": 12}),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A full and a reduced result of each dimension, in folders whose names XML and matplotlib would misread."""
    folder, found = tmp_path_factory.mktemp("runs"), {}
    for case, (name, settings) in CASES.items():
        settings = settings | {
            "run.steps": 30,
            "output.save_every": 1 if case == "2-d" else 8,
            "output.track_error": True,
        }
        found[case] = [
            simulate(name, settings | {"run.method": method}, output=folder / case / f"{method} <a&b> $x^$")
            for method in ("full", "adeim")
        ]
    return found


def test_layout_of_the_result_folder(runs):
    result = runs["2-d"][1]
    with h5py.File(result.folder / "solution.h5") as file:
        assert json.loads(file.attrs["settings"])["adeim"]["basis_size"] == 6
        assert set(file["fields"]) == {"density", "velocity_x", "velocity_y", "pressure", "temperature"}
        assert file["fields/pressure"].shape == (31, 19, 26) and file["time"].shape == (31,)
        np.testing.assert_allclose(file["fields/temperature"][0], 300)
    expected = {
        "status",
        "steps",
        "ranks",
        "wall_seconds",
        "seconds_per_step",
        "full_rhs_evaluations",
        "fallback_steps",
    }
    assert expected | {"seconds_by_phase", "versions"} <= set(result.summary) and result.units["pressure"] == "Pa"
    assert list(runs["1-d"][1].step) == [0, 8, 16, 24, 30]


def test_probes_equal_the_field_in_their_cell(runs):
    result = runs["2-d"][1]
    np.testing.assert_allclose(result.probe_positions, [[result.coordinates["x"][6], result.coordinates["y"][9]]])
    np.testing.assert_allclose(result.probe("pressure")[:, 0], result.field("pressure")[:, 9, 6], rtol=1e-13)


def test_samples_lie_where_the_flow_changes(runs):
    where, variable = runs["2-d"][1].samples(-1)
    assert len(variable) == 60 and where[:, 0].max() < 0.04


def test_compare_and_tracking_match_the_formula(runs):
    full, reduced = runs["2-d"]
    ours, theirs = (np.array([result.field(name) for name in full.variables]) for result in (reduced, full))
    report = compare(reduced, full)
    for found in (report, reduced.summary["error"]):
        assert found["e"] == pytest.approx(np.square(ours - theirs).sum() / np.square(theirs).sum(), rel=1e-6, abs=0)
        expected = np.linalg.norm(ours[2] - theirs[2]) / np.linalg.norm(theirs[2])
        assert found["relative"]["momentum_y"] == pytest.approx(expected, rel=1e-6)
    assert report["frames"][12]["e"] == 0 < report["frames"][-1]["e"]
    assert report["probes"]["pressure"] == pytest.approx(
        np.abs(reduced.probe("pressure") / full.probe("pressure") - 1).max(), abs=1e-15
    )


def test_compare_refuses_what_it_cannot_compare(runs, tmp_path):
    other = simulate("mixing-layer", SMALL | {"run.steps": 2, "run.dt": 1.2345e-7}, output=tmp_path)
    with pytest.raises(InputError, match="share no saved time"):
        compare(other, runs["2-d"][0])


@pytest.mark.parametrize("case", CASES)
def test_vtk_reads_the_time_series_back(runs, case):
    result, reader = runs[case][1], vtkXdmfReader()
    reader.SetFileName(str(result.folder / "solution.xdmf"))
    reader.UpdateInformation()
    np.testing.assert_allclose(reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()), result.time)
    reader.UpdateTimeStep(result.time[3])
    grid = reader.GetOutputDataObject(0)
    points = np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])
    for axis, expected in enumerate(np.meshgrid(*list(result.coordinates.values())[::-1], indexing="ij")[::-1]):
        np.testing.assert_allclose(points[:, axis], expected.ravel(), atol=1e-12)
    for name in result.fields:
        np.testing.assert_array_equal(vtk_to_numpy(grid.GetPointData().GetArray(name)), result.field(name, 3).ravel())


def test_vtk_reads_a_greek_name(tmp_path):
    greek = type("Greek", (Detonation,), {"variables": ("θ", "λ")})
    result, reader = simulate(greek, {"run.grid": 9, "run.steps": 2}, output=tmp_path), vtkXdmfReader()
    assert simulate(greek, {"run.steps": 4}, restart=tmp_path).field("θ").shape == (5, 9)
    reader.SetFileName(str(tmp_path / "solution.xdmf"))
    reader.Update()
    values = vtk_to_numpy(reader.GetOutputDataObject(0).GetPointData().GetArray("θ"))
    np.testing.assert_array_equal(values, result.field("θ", 0))


@pytest.mark.parametrize("case", ["1-d", thorough("3-d")])
def test_plot_draws_every_kind(runs, tmp_path, case):
    plot.add_arguments(parser := argparse.ArgumentParser())
    assert (
        plot.main(parser.parse_args([*(str(result.folder) for result in runs[case]), "--output", str(tmp_path)])) == 0
    )
    assert {path.stem for path in tmp_path.iterdir()} == set(plot.KINDS) - {"outputs", "integrals", "levels"}
    with Image.open(tmp_path / "animation.gif") as animation:
        assert animation.n_frames == 5


def test_field_panels_have_units_true_shape_and_the_difference(runs):
    full, reduced = runs["2-d"]
    axes = field_figures.fields([full, reduced], ["pressure"], full.time[-1]).axes[2]
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_aspect()) == ("x [m]", "y [m]", 1)
    np.testing.assert_allclose(axes.images[0].get_extent(), [0, 0.1, 0, 0.04], atol=1e-15)
    np.testing.assert_array_equal(
        axes.images[0].get_array(), reduced.field("pressure", -1) - full.field("pressure", -1)
    )


def test_a_3d_field_is_drawn_through_its_feature_or_where_it_is_asked_for(runs):
    result = runs["3-d"][1]
    name, time = result.fields[0], result.time[-1]
    values = result.field(name, -1)
    deviation = np.abs(values - np.median(values))
    panels = field_figures.fields([result], [name], time).axes
    assert [axes.get_xlabel()[0] + axes.get_ylabel()[0] for axes in panels] == ["xy", "xz", "yz"]
    assert all(np.abs(axes.images[0].get_array() - np.median(values)).max() > 0.9 * deviation.max() for axes in panels)
    where, _ = result.samples(-1)
    cuts = named_planes([f"y={where[0, 1]}"], result)
    (axes,) = field_figures.fields([result], [name], time, cuts).axes
    np.testing.assert_array_equal(axes.images[0].get_array(), values[:, cuts[0].layer(result)])
    assert axes.images[0].get_clim() == (values.min(), values.max())
    marks = field_figures.samples([result], name, time, cuts).axes[0].collections[0].get_offsets()
    np.testing.assert_array_equal(marks, where[where[:, 1] == where[0, 1]][:, ::2])
    with pytest.raises(InputError, match="outside the domain"):
        named_planes(["z=99"], result)
