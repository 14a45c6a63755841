"""Solid cells: against the plain box, against a dense matrix, and through results, restarts and ensembles."""

import numpy as np
import pytest
from front_problems import DamBreak
from helpers import signal_error, stop_after, thorough, trajectory
from mpi4py import MPI
from scipy.linalg import expm
from solid_problems import FramedRoom, Pillar, Room, inside_frame

from parallel_adeim import InputError, Problem, Series, simulate, simulate_ensemble
from parallel_adeim.commands import field_figures
from parallel_adeim.grid.model import GridModel
from parallel_adeim.io.comparison import compare


def open_cells(result):
    states = trajectory(result)
    return states[:, ~np.isnan(states[0, :, 0])]


def exact_pillar(problem, result):
    """By the exponential of the five-point matrix, shaped like `open_cells`."""
    x = np.meshgrid(*result.coordinates.values())
    cells = {tuple(index): n for n, index in enumerate(np.argwhere(~problem.solid(x)))}
    ny, nx = x[0].shape
    matrix = np.zeros((len(cells) + 1,) * 2)
    for (j, i), n in cells.items():
        for other, count in (((j, (i + 1) % nx), nx), ((j, (i - 1) % nx), nx), ((j + 1, i), ny), ((j - 1, i), ny)):
            weight = problem.diffusivity * count**2
            if other in cells:
                matrix[n, [n, cells[other]]] += -weight, weight
            elif problem.cold and 0 <= other[0] < ny:
                matrix[n, [n, -1]] += -2 * weight, 2 * weight * problem.cold
    states = [np.r_[problem.initial(x)[~problem.solid(x)], 1.0]]
    step = expm(matrix * result.time[1])
    for _ in result.time[1:]:
        states.append(step @ states[-1])
    return np.array(states)[:, :-1, None]


@pytest.mark.parametrize(("method", "stretch"), [("explicit", 0.5), thorough("explicit", 0.0), thorough("full", 0.5)])
def test_a_box_in_a_frame_of_solid_cells_repeats_the_plain_box(method, stretch):
    settings = {"run.method": method, "run.dt": 2e-3, "output.estimate_error": False}
    plain, framed = (simulate(kind(stretch=stretch), settings) for kind in (Room, FramedRoom))
    allowed = 1e-13 if method == "explicit" else 1e-7
    for name in plain.fields:
        np.testing.assert_allclose(inside_frame(framed.field(name)), plain.field(name), rtol=allowed)
        assert np.isfinite(framed.field(name)).sum() == plain.field(name).size
    np.testing.assert_allclose(framed.integral("slope"), plain.integral("slope"), rtol=100 * allowed)
    assert not framed.summary["warnings"]


@pytest.mark.thorough
@pytest.mark.parametrize("axes", [1, 3])
def test_a_frame_repeats_the_plain_box_in_other_dimensions(axes):
    near, far = (1, 0, -1)[:axes], (-3, 3, 3)[:axes]

    class Box(Problem):
        variables, domain, grid, stencil_width, end_time = ("u",), ((0.0, 1.0),) * axes, (8,) * axes, 3, 1.0

        def initial(self, x):
            return np.sin(3 * x[0] + x[-1])

        def boundary(self, q, axis, side, x, t):
            return (1 + axis) * q[0] ** 2 + side + x[0] * x[-1]

        def rhs(self, q, x, h, t):
            return q[(0, *near)] * q[(0, *far)]

    class Framed(Box):
        domain, grid, wall = ((-0.125, 1.0),) * axes, (9,) * axes, Box.boundary

        def solid(self, x):
            return np.min(x, axis=0) < 0

    plain, framed = (GridModel(kind(), kind.grid, MPI.COMM_SELF, [1.0]) for kind in (Box, Framed))
    rates = framed.rhs(framed.initial_state(), 0.0)
    np.testing.assert_allclose(rates[~framed.is_solid], plain.rhs(plain.initial_state(), 0.0), rtol=1e-12)
    assert not rates[framed.is_solid].any()


class Porous(DamBreak):
    """Random solids leave plates, gaps and pockets of a single cell."""

    seed: int = 0
    mirrored: bool = False
    grid, wall = (24, 20), DamBreak.boundary

    def solid(self, x):
        return np.random.default_rng(self.seed).random(x[0].shape)[:, :: -1 if self.mirrored else 1] < 0.35


@pytest.mark.parametrize("seed", range(3))
def test_random_solids_keep_totals_and_symmetry_and_a_lake_at_rest(seed):
    model, mirror = (GridModel(Porous(seed=seed, mirrored=flag), Porous.grid, MPI.COMM_SELF) for flag in (False, True))
    values = np.random.default_rng(seed).uniform(1, 2, (3, 20, 24))
    signs = np.array([1, -1, 1])
    rates = model.rhs(model.state_of(values), 0.0).reshape(20, 24, 3)
    mirrored = mirror.rhs(mirror.state_of(signs[:, None, None] * values[..., ::-1]), 0.0).reshape(20, 24, 3)
    assert abs(rates[..., 0].sum()) < 1e-13 * np.abs(rates[..., 0]).sum()
    np.testing.assert_allclose(mirrored[:, ::-1] * signs, rates, atol=1e-12)
    assert np.abs(model.rhs(model.state_of([np.ones(480), np.zeros(480), np.zeros(480)]), 0.0)).max() < 1e-14


@pytest.mark.parametrize(
    ("settings", "allowed"),
    [({}, 1e-3), ({"run.method": "full"}, 1e-2), ({"run.method": "adeim"}, 1e-2), ({"run.method": "explicit"}, 1e-2)],
)
def test_every_method_agrees_with_a_dense_matrix(settings, allowed):
    problem = Pillar(cold=292.0, diffusivity=0.02)
    result = simulate(problem, settings)
    error = signal_error(open_cells(result), exact_pillar(problem, result))
    assert error < min(allowed, 3 * result.summary["estimated_error"])


def test_solid_cells_are_left_out_of_totals_and_integrals_and_are_nan():
    result = simulate(Pillar(), {"run.method": "adeim"})
    is_solid = Pillar().solid(np.meshgrid(*result.coordinates.values()))
    np.testing.assert_array_equal(np.isnan(result.field("square")), np.broadcast_to(is_solid, (21, 20, 24)))
    np.testing.assert_allclose(result.integral("area"), 1 - is_solid.mean())
    np.testing.assert_allclose(result.integral("heat"), np.nansum(result.field("u", 0)) / 480, rtol=1e-6)
    assert result.summary["drift"]["u"] < 1e-6
    assert not result.probe_positions.size  # the middle is solid
    assert compare(result, simulate(Pillar()))["error"] < 1e-2
    (axes, *_) = field_figures.fields([result], ["u"], 0.5).axes
    assert axes.patch.get_hatch()
    assert 293 < axes.images[0].get_clim()[1] < 294


@pytest.mark.parametrize("cold", [0.0, 292.0])
def test_a_steady_state_has_the_walls_temperature_or_the_mean_one(cold):
    result = simulate(Pillar(cold=cold), {"run.steady": True})
    first, last = open_cells(result)[[0, -1]]
    np.testing.assert_allclose(last, cold or first.mean(), atol=1e-4)


@pytest.mark.thorough
def test_a_static_model_trains_on_a_result_with_solids():
    full = simulate(Pillar(), {"run.method": "full", "output.save_every": 2})
    reduced = simulate(Pillar(), {"run.method": "static", "static.training": [str(full.folder)]})
    assert compare(reduced, full)["error"] < 1e-2


@pytest.mark.parametrize("framed", [thorough(False), thorough(True)])
def test_tiles_stay_fine_at_walls_and_agree_with_the_users_grid(framed):
    problem = FramedRoom(stretch=0.5, cells=(150, 140)) if framed else Pillar(cold=292.0, diffusivity=2e-3, radius=0.3)
    settings = {"run.force_tiles": True} | ({"run.end_time": 2e-2} if framed else {"run.grid": (150, 140)})
    tiled, uniform = (simulate(problem, settings | {"run.adapt": adapts}) for adapts in (True, False))
    assert tiled.summary["adapt"]["cell_share"] < 0.95
    assert signal_error(open_cells(tiled), open_cells(uniform)) < 1e-3
    is_solid = np.isnan(tiled.field(tiled.variables[0], -1))
    assert not tiled.levels(-1)[is_solid != np.roll(is_solid, 1, axis=1)].any()


def test_a_restart_repeats_the_run_and_another_grid_can_start_from_it():
    whole = simulate(Pillar(cold=292.0))
    with stop_after(5):
        stopped = simulate(Pillar(cold=292.0))
    np.testing.assert_array_equal(simulate(Pillar(cold=292.0), restart=stopped.folder).field("u"), whole.field("u"))
    finer = simulate(Pillar(), {"run.initial": str(whole.folder), "run.grid": (50, 45), "run.steps": 1})
    assert np.nanmin(finer.field("u", 0)) >= np.nanmin(whole.field("u", -1))
    with pytest.raises(InputError, match="start's u is not finite in cell"):
        simulate(Pillar(radius=0.01), {"run.initial": str(whole.folder)})


def test_mistakes_are_named():
    class Fraction(Pillar):
        def solid(self, x):
            return x[0]

    with pytest.raises(InputError, match="neither true nor false in cell"):
        simulate(Fraction())
    with pytest.raises(InputError, match="true in every cell"):
        simulate(Pillar(radius=2.0))
    buried = simulate(Pillar(), {"output.probes": [[0.5, 0.5]], "run.steps": 2})
    assert "lies in a solid cell" in buried.summary["warnings"][0]
    assert np.isnan(buried.probe("u")).all()


def test_a_series_and_a_number_may_still_be_called_wall_and_solid():
    class Rod(Problem):
        solid: float = 2.0
        wall = Series([0.0, 1.0], [1.0, 1.0])
        variables, domain, grid, end_time = ("u",), ((0.0, 1.0),), (8,), 1.0

        def initial(self, x):
            return 0.0

        def rhs(self, q, x, h, t):
            return self.solid * self.wall(t)

    np.testing.assert_allclose(simulate(Rod).field("u", -1), 2.0)


def test_members_that_differ_in_their_obstacle_are_those_of_single_runs():
    radii = np.linspace(0.1, 0.3, 40)
    ensemble = simulate_ensemble(Pillar(cold=292.0), {"radius": radii}, {"output.probes": [[0.77, 0.5]]})
    for number in (0, 17, 39):
        member = ensemble.member(number)
        assert signal_error(open_cells(member), exact_pillar(Pillar(cold=292.0, radius=radii[number]), member)) < 1e-2
    fields = np.ma.masked_invalid(ensemble.field("square", -1))
    np.testing.assert_allclose(ensemble.mean("square", -1), fields.mean(axis=0).filled(np.nan), rtol=1e-9)
    np.testing.assert_allclose(ensemble.std("square", -1), fields.std(axis=0).filled(np.nan), atol=1e-6)
    assert np.isnan(ensemble.outputs["u_last"][[0, -1]]).tolist() == [False, True]
    predicted = ensemble.predict({"radius": [0.213]}).member(0)
    assert signal_error(open_cells(predicted), exact_pillar(Pillar(cold=292.0, radius=0.213), predicted)) < 1e-2


def test_members_that_share_their_obstacle_follow_leaders():
    values = np.linspace(0.01, 0.05, 200)
    ensemble = simulate_ensemble(Pillar(), {"diffusivity": values}, {"output.probes": [[0.1, 0.1]]})
    number = ensemble.roles.index("follower")
    for member, value in (
        (ensemble.member(number), values[number]),
        (ensemble.predict({"diffusivity": 0.03}).member(0), 0.03),
    ):
        assert signal_error(open_cells(member), exact_pillar(Pillar(diffusivity=value), member)) < 1e-2
    np.testing.assert_allclose(ensemble.mean("u", -1), ensemble.field("u", -1).mean(axis=0), rtol=1e-6)
    assert ensemble.summary["drift"]["u"] < 1e-4
