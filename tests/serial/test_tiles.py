"""Runs on tiles keep to the tolerance against the user's own grid, also where coarse cells could miss something."""

import numpy as np
import pytest
from front_problems import DamBreak, Inflow, Traps
from helpers import assert_same_result, signal_error, stop_after, trajectory
from seeded_problems import seeded, true_error

from parallel_adeim import Problem, RunError, simulate, simulate_ensemble
from parallel_adeim.commands import field_figures
from parallel_adeim.grid.dmda import Geometry
from parallel_adeim.tiles.axes import FROM_PARENT, hierarchy
from parallel_adeim.tiles.model import TiledModel

FORCED = {"run.force_tiles": True}


def beside_the_grid(problem, settings, folder):
    """The run on tiles, and its true error."""
    exact = simulate(problem, settings | {"run.adapt": False, "run.tolerance": 1e-5}, output=folder / "exact")
    assert exact.summary["adapt"]["cell_share"] == 1
    assert not exact.levels(-1).any()
    result = simulate(problem, settings, output=folder / "tiles")
    return result, signal_error(trajectory(result), trajectory(exact))


@pytest.mark.parametrize("cells", [32, 499, 500, 641])
def test_a_prediction_is_exact_for_the_means_of_a_quartic(cells):
    tree, axes = hierarchy(Geometry(Traps(), [cells]))
    integral = np.polynomial.Polynomial([1, -2, 3, 5, -4]).integ()

    def means(row):
        starts = axes.starts[row]
        widths = np.round(axes.roots[row] ** 2)
        return (integral((starts + widths) / cells) - integral(starts / cells)) * cells / np.maximum(widths, 1)

    for level in range(len(tree.counts) - 1):
        for tile in range(tree.counts[level, 0]):
            row = tree.first_row[level, 0] + tile
            coarse = means(tree.first_row[level + 1, 0] + tile // 2)
            predicted = np.r_[coarse[0], coarse[1:] - coarse[0]] @ axes.matrices[row, FROM_PARENT]
            np.testing.assert_allclose(predicted, means(row), atol=1e-11)


@pytest.mark.parametrize(
    "trap",
    [
        {},
        {"late_source": 300.0},
        {"triggered_source": 300.0},
        {"slow_layer": 0.9},
        {"growth": 60.0},
        {"wall_slope": 30.0},
        {"wall_slope": 0.5},
        {"steepness": 20.0},
    ],
    ids=str,
)
def test_what_is_narrower_than_a_coarse_cell_is_found(tmp_path, trap):
    result, error = beside_the_grid(Traps(**trap), FORCED, tmp_path)
    assert result.summary["adapt"]["cell_share"] < 0.5
    assert error <= result.summary["estimated_error"] <= 1e-3
    assert not result.summary["warnings"]


@pytest.mark.thorough
@pytest.mark.thorough
def test_a_result_does_not_share_its_companions_coarse_cells():
    problem, exact, signals = seeded(94)
    assert true_error(simulate(problem, FORCED), problem, exact, signals) < 1e-3


def test_a_slot_that_opens_in_a_wall_is_found(tmp_path):
    result, error = beside_the_grid(Inflow(), FORCED, tmp_path)
    assert result.summary["adapt"]["cell_share"] < 0.5
    assert error <= 1e-3


@pytest.mark.thorough
def test_a_nonnegative_variable_stays_on_tiles_and_a_sink_still_ends_the_run():
    class Dye(Traps):
        sink: float = 0.0
        nonnegative = ("u",)

        def initial(self, x):
            return x[0] < 0.1

        def rhs(self, q, x, h, t):
            return 300.0 * (t > 0.3) * (abs(x[0] - 0.6137) < h[0]) - self.sink * (t > 0.2)

    result = simulate(Dye(), FORCED)
    assert result.summary["adapt"]["cell_share"] < 0.7
    assert signal_error(trajectory(result), trajectory(simulate(Dye(), {"run.adapt": False}))) < 1e-3
    with pytest.raises(RunError, match="drive u below zero"):
        simulate(Dye(sink=1.0), FORCED)


def test_a_restart_repeats_the_run_and_its_levels(tmp_path):
    problem = Traps(late_source=300.0)
    whole = simulate(problem, FORCED, output=tmp_path / "whole")
    with stop_after(60):
        simulate(problem, FORCED, output=tmp_path / "parts")
    with stop_after(101):
        assert simulate(problem, restart=tmp_path / "parts").summary["status"] == "stopped"
    parts = simulate(problem, restart=tmp_path / "parts")
    assert_same_result(parts, whole)
    assert parts.summary["adapt"] == whole.summary["adapt"]
    for frame in range(len(whole.time)):
        np.testing.assert_array_equal(parts.levels(frame), whole.levels(frame))


def test_levels_follow_the_front_and_are_drawn(tmp_path):
    probes = {"output.probes": [[0.3], [0.6]]}
    result = simulate(Traps(), FORCED | probes, output=tmp_path)
    x = result.coordinates["x"]
    for frame in (2, 18):
        levels = result.levels(frame)
        assert levels[x.searchsorted(0.1 + result.time[frame])] < levels[-1] - 1
    cells = x.searchsorted(result.probe_positions[:, 0])
    at_frames = np.isin(result.probe_time, result.time)
    np.testing.assert_allclose(result.probe("u")[at_frames], result.field("u")[:, cells], atol=1e-13)
    shaded = field_figures.levels([result], "u", result.time[18]).axes[0].collections[0]
    assert shaded.get_paths()[0].vertices[:, 1].max() == levels.max()


def test_a_small_or_rough_grid_is_left_as_it_is(tmp_path):
    class Noise(Traps):
        def initial(self, x):
            return np.sin(1e9 * x[0] ** 2)

    for problem, cells in ((Traps(), 1999), (Noise(), 20_000)):
        settings = {"run.grid": cells, "run.end_time": 0.01, "run.tolerance": 1e-2}
        result = simulate(problem, settings, output=tmp_path, overwrite=True)
        assert result.summary["adapt"]["cell_share"] > 0.99


def test_a_large_grid_adapts_by_default(tmp_path):
    result, error = beside_the_grid(Traps(), {"run.grid": 200_001, "run.end_time": 2e-3}, tmp_path)
    assert result.summary["adapt"]["cell_share"] < 0.3
    assert error <= 1e-3


def test_an_ensembles_leaders_adapt_and_keep_to_single_runs(tmp_path, monkeypatch):
    rows = []
    adapted = TiledModel.adapted
    monkeypatch.setattr(TiledModel, "adapted", lambda own, *given: rows.append(own.rows.size) or adapted(own, *given))
    settings = FORCED | {"run.grid": 20_000, "run.end_time": 0.02, "run.tolerance": 1e-2}
    ensemble = simulate_ensemble(Traps(), {"steepness": [300.0, 700.0]}, settings, output=tmp_path / "ensemble")
    assert min(rows) < 5000
    single = simulate(Traps(steepness=700.0), settings | {"run.adapt": False}, output=tmp_path / "single")
    assert signal_error(trajectory(ensemble.member(1)), trajectory(single)) < 1e-2


@pytest.mark.thorough
def test_a_dam_break_keeps_its_water_and_its_sign(tmp_path):
    settings = FORCED | {"run.grid": "299x300", "run.end_time": 0.1}
    result, error = beside_the_grid(DamBreak(depth=50.0), settings, tmp_path)
    assert result.summary["adapt"]["cell_share"] < 0.7
    assert error <= 1e-3
    assert result.field("depth").min() > 0
    assert result.summary["drift"]["depth"] < 1e-6


@pytest.mark.thorough
def test_a_failure_is_named_on_the_users_grid(tmp_path):
    class Drained(Problem):
        variables, positive, domain, grid, end_time = ("u",), ("u",), ((0.0, 1.0),), (400,), 3.0

        def initial(self, x):
            return 1.0

        def rhs(self, q, x, h, t):
            return -np.exp(-((x[0] - 0.50125) ** 2))

    with pytest.raises(RunError, match=r"u is not positive .* in cell \((19|20)\d,\)"):
        simulate(Drained(), FORCED, output=tmp_path)
