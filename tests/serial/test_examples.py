"""The examples of a stretched grid, a wide stencil and data, and PFHub's free energy."""

import runpy

import numpy as np
import pytest
import scipy.sparse
from helpers import distance
from mpi4py import MPI
from peer_problems import ShockTube, Spinodal
from scipy.integrate import solve_ivp

from parallel_adeim import simulate, simulate_ensemble
from parallel_adeim.examples import boundary_layer, porous_flow, shock_entropy
from parallel_adeim.grid.model import GridModel

QUIET = {"output.estimate_error": False}


@pytest.mark.thorough
def test_a_stretched_boundary_layer_is_of_second_order_and_needs_under_a_quarter_of_the_cells(tmp_path):
    def error(cells, stretching):
        given = QUIET | {"run.grid": cells, "run.tolerance": 1e-4, "problem.stretching": stretching}
        result = simulate(boundary_layer.BoundaryLayer, given, output=tmp_path / str(cells))
        return np.abs(result.field("u", -1) - boundary_layer.steady(result.coordinates["x"], 0.01)).max()

    coarse, middle, fine = (error(cells, 4) for cells in (64, 128, 256))
    assert np.log2([coarse / middle, middle / fine]) == pytest.approx(2, abs=0.1)
    assert coarse < error(4 * 64 + 1, 0) / 2


class EntropyWave(shock_entropy.ShockEntropy):
    """At the supersonic speed 3, so that the ends leave the middle alone."""

    def initial(self, x):
        return shock_entropy.conserved(2 + np.sin(x[0]), 3.0, 1.0)


@pytest.mark.thorough
def test_weno_is_of_fifth_order_on_a_smooth_wave(tmp_path):
    errors = []
    for cells in (80, 160):
        given = QUIET | {"run.grid": cells, "run.end_time": 0.3, "run.tolerance": 1e-8}
        result = simulate(EntropyWave, given, output=tmp_path / str(cells))
        x = result.coordinates["x"]
        errors.append(np.abs(result.field("density", -1) - 2 - np.sin(x - 0.9))[np.abs(x - 1) < 2].mean())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)


class SecondOrder(ShockTube):
    domain, end_time, dt, initial = ((-5.0, 5.0),), 1.8, 5e-4, shock_entropy.ShockEntropy.initial


@pytest.mark.thorough
def test_shu_and_osher_against_another_scheme_on_a_fine_grid(tmp_path):
    def density(problem, cells):
        given = QUIET | {"run.grid": cells, "run.tolerance": 1e-2}
        result = simulate(problem, given, output=tmp_path / f"{problem.__name__}{cells}")
        return result.field("density", -1).reshape(400, -1).mean(axis=1)

    reference, ours = density(SecondOrder, 8000), density(shock_entropy.ShockEntropy, 400)
    assert -5 + (np.diff(ours).argmin() + 1) / 40 == pytest.approx(2.39, abs=0.03)  # the shock
    assert distance(ours, reference) < 0.7 * distance(density(SecondOrder, 400), reference)
    assert distance(density(shock_entropy.ShockEntropy, 1600), reference) < 0.012


def darcy(rock, contrast, inlet_pressure, leakage, t):
    n, k = len(rock), np.exp(contrast * rock)
    step = scipy.sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n))
    matrix, walls = -leakage * scipy.sparse.identity(n * n), 2 * n * n * k * np.isin(np.arange(n), (0, n - 1))
    for slope in (scipy.sparse.kron(np.eye(n), step), scipy.sparse.kron(step, np.eye(n))):
        matrix -= slope.T @ scipy.sparse.diags(2 * n * n / (abs(slope) @ (1 / k).ravel())) @ slope
    matrix, inflow = matrix - scipy.sparse.diags(walls.ravel()), inlet_pressure * walls * (np.arange(n) == 0)
    start = np.tile(inlet_pressure * np.exp(-20 * (np.arange(n) + 0.5) / n), n)
    found = solve_ivp(lambda _, p: matrix @ p + inflow.ravel(), (0, t), start, "BDF", jac=matrix, rtol=1e-6, atol=1e-8)
    return found.y[:, -1].reshape(n, n)


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_an_ensemble_through_random_rock_against_scipy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_module(porous_flow.__name__, run_name="__main__")
    np.save("part.npy", rock := np.load("rock.npy")[::2, ::2])
    random, ranges = np.random.default_rng(0), {"contrast": (0.5, 1.5), "inlet_pressure": (0.8, 1.2), "leakage": (0, 2)}
    members = {name: random.uniform(*ends, 500) for name, ends in ranges.items()}
    given = {"problem.rock_file": "part.npy", "run.grid": "48x48", "run.end_time": 0.05}
    ensemble = simulate_ensemble(porous_flow.PorousFlow, members, given, output="flow")
    assert ensemble.summary["members_run_alone"] == 0 and not ensemble.summary["warnings"]
    number = ensemble.roles.index("follower")
    exact = darcy(rock, *(values[number] for values in members.values()), 0.05)
    assert distance(ensemble.member(number).field("pressure", -1), exact) < 1e-2
    table = np.genfromtxt("flow/outputs.csv", delimiter=",", names=True)
    assert table["stored_fluid_last"][number] == pytest.approx(exact.mean(), rel=1e-2)


class Separating(Spinodal):
    integral_names = ("free_energy",)


@pytest.mark.thorough
def test_the_free_energy_of_pfhub_and_the_drift_of_its_mass(tmp_path):
    result = simulate(Separating, QUIET | {"run.end_time": 5, "run.tolerance": 1e-4}, output=tmp_path)
    energy = result.integral("free_energy")
    assert energy[[0, -1]] == pytest.approx([319.1, 316.4], abs=0.06) and (np.diff(energy) < 0).all()
    assert result.summary["drift"]["c"] < 1e-12


@pytest.mark.thorough
def test_clustering_resolves_the_shear_layer_and_keeps_a_uniform_stream(tmp_path):
    from parallel_adeim.problems.mixing_layer import MixingLayer

    model = GridModel(MixingLayer(300.0, 100.0, clustering=8), (10, 40), MPI.COMM_SELF)
    heights = model.geometry.sizes(1)
    assert heights.argmin() in (19, 20) and heights.max() / heights.min() == pytest.approx(8, rel=0.1)
    assert np.abs(model.rhs(model.initial_state(), 0.0)).max() < 1e-6
