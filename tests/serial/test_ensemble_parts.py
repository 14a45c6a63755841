"""The parts of an ensemble, each against a dense formula, SciPy or single members."""

import numpy as np
import pytest
from ensemble_problems import Channel
from mpi4py import MPI
from scipy.interpolate import RBFInterpolator, RegularGridInterpolator

from parallel_adeim.ensemble.batch import Batch, BatchEntry
from parallel_adeim.ensemble.fit import Compressed
from parallel_adeim.ensemble.kriging import LINEAR, CrossValidation, Kernel, Kriging, kernel_of, squared_distances
from parallel_adeim.ensemble.lifting import Interpolation, Lifted, Lifting, between
from parallel_adeim.ensemble.statistics import representative
from parallel_adeim.grid.model import GridModel


def kriging_weights(leaders, members, damping):
    kriging = Kriging(kernel_of(squared_distances(leaders, leaders), 1.0))
    return kriging.weights(kernel_of(squared_distances(leaders, members), 1.0), damping)


def test_kriging_is_scipys_gaussian_interpolation():
    random = np.random.default_rng(0)
    leaders, members = random.uniform(-2, 2, (2, 12, 3))
    values = random.normal(size=12)
    expected = RBFInterpolator(leaders, values, kernel="gaussian", epsilon=0.5**0.5, degree=0)(members)
    np.testing.assert_allclose(values @ kriging_weights(leaders, members, 0.0), expected, atol=1e-9)


def test_a_witness_is_predicted_as_if_it_had_not_run():
    random = np.random.default_rng(1)
    leaders = random.uniform(-2, 2, (12, 3))
    values = random.normal(size=12)
    errors = Kriging(kernel_of(squared_distances(leaders, leaders), 1.0)).left_out(0.0)[-4:] @ values
    for witness, error in enumerate(errors, 8):
        weights = kriging_weights(np.delete(leaders, witness, 0), leaders[[witness]], 0.0)[:, 0]
        assert error == pytest.approx(values[witness] - np.delete(values, witness) @ weights)


def cross_validation(points, values, leaders):
    """With a hat for each row of `values`, and a short Gaussian and a linear fit to choose from."""
    metric = np.tile(np.eye(points.shape[1]), (len(values), 1, 1))
    products = np.einsum("hi,hj->hij", values[:, :leaders], values[:, :leaders])
    return CrossValidation([Kernel(metric, 0.5), Kernel(metric, LINEAR)], points, np.arange(leaders), products)


def test_each_hat_finds_the_fit_that_suits_it():
    random = np.random.default_rng(4)
    points = random.uniform(-1, 1, (400, 2))
    values = np.array([points @ [1, 2], np.sin(3 * points[:, 0]), random.normal(size=400)])
    weights = cross_validation(points, values, 40).weights()(np.arange(40, 400))
    plane, wave, noise = (np.einsum("hl,hlm->hm", values[:, :40], weights) - values[:, 40:]).std(axis=1)
    assert plane < 1e-8 and wave < 0.05 and noise < 1.2


def test_the_choice_among_many_fits_does_not_flatter_a_witness():
    """Nothing predicts noise better than its mean does."""
    random = np.random.default_rng(5)
    values = random.normal(size=(300, 12))
    weights = cross_validation(random.uniform(-1, 1, (12, 2)), values, 12).left_out(8)
    assert 1 < np.einsum("jhl,hl->jh", weights, values).std() < 2


def linear_matrix(nodes, shape):
    """From values at the crossings of these nodes to the centres of the unit square's cells."""
    centres = np.stack(np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij"), -1).reshape(-1, 2)
    units = np.eye(len(nodes[0]) * len(nodes[1])).reshape(len(nodes[0]), len(nodes[1]), -1)
    return RegularGridInterpolator(nodes, units, bounds_error=False, fill_value=None)(centres)


def test_a_lifted_follower_is_its_pilot_plus_the_blended_details():
    random, shape = np.random.default_rng(2), (13, 10)
    coarse = [(np.arange(n) + 0.5) / n for n in (5, 4)]
    axes = [between(nodes, (np.arange(n) + 0.5) / n) for nodes, n in zip(coarse, shape, strict=True)]
    weights, coordinates = random.normal(size=(3, 3, 2, 6)), random.normal(size=(3 + 6, 7))
    basis, leaders = random.normal(size=(7, 2, 20)), random.normal(size=(6, 2, 130))
    interpolation = Interpolation((5, 4), *zip(*axes, strict=True))
    lifting = Lifting(np.arange(6), np.eye(3), np.ones(3), weights, coordinates, basis, interpolation)

    pilots = np.tensordot(coordinates, basis, 1) @ linear_matrix(coarse, shape).T
    hats = linear_matrix([np.linspace(0, 1, 3), np.linspace(0, 1, 2)], shape)
    expected = pilots[:3] + np.einsum("xp,jpi,ivx->jvx", hats, weights.reshape(3, 6, 6), leaders - pilots[3:])
    np.testing.assert_allclose(Lifted(lifting, np.eye(3)).at(leaders, np.arange(130)), expected, atol=1e-12)


def test_compression_loses_no_more_of_a_small_member_than_of_a_large_one():
    x, centres = np.linspace(0, 1, 300), np.linspace(0.2, 0.8, 200)[:, None]
    rows = np.logspace(-6, 6, 200)[:, None] * np.exp(-50 * (x - centres) ** 2)
    compressed = Compressed.empty(200, np.zeros((0, 300)))
    for numbers in np.split(np.arange(200), 2):
        assert not len(
            compressed.add(numbers, rows[numbers], np.linalg.norm(rows[numbers], axis=1), 1e-4, MPI.COMM_SELF)
        )
    kept = compressed.sizes[:, None] * compressed.coordinates @ compressed.basis
    assert (np.linalg.norm(kept - rows, axis=1) <= 1e-4 * np.linalg.norm(rows, axis=1)).all()
    assert len(compressed.basis) < 30


def test_a_member_that_misses_the_basis_by_a_rounding_extends_it():
    compressed = Compressed(np.eye(1, 2, dtype=np.float32), np.zeros((1, 1), np.float32), np.zeros(1))
    unfit = compressed.add(np.arange(1), np.float32([[1, 2**-14]]), np.ones(1), 2**-14 * (1 - 1e-9), MPI.COMM_SELF)
    assert len(compressed.basis) == 2 and not len(unfit)


def test_a_small_sample_has_the_mean_and_the_deviation_of_all():
    points = np.random.default_rng(3).uniform(size=(5000, 4)) ** 2
    points -= points.mean(axis=0)
    sample = points[representative(points, 0.02)]
    assert len(sample) < 100 and np.linalg.norm(sample.mean(axis=0)) < 0.02
    assert np.linalg.norm(sample.std(axis=0) - points.std(axis=0)) < 0.02


def test_a_batch_has_the_right_hand_side_of_each_member():
    problems = [Channel(speed=0.1 * n, level=10.0**n, height=10.0**n) for n in range(4)]
    models = [GridModel(problem, (24,), MPI.COMM_SELF, [1.0]) for problem in problems]
    states = np.array([model.initial_state() for model in models])
    batch = Batch(models[0], 4)
    state = batch.adopt([BatchEntry.of(model, 1e-3, 1.0) for model in models], states, 0.0, 1e-3)
    assert np.ptp(np.linalg.norm(state.reshape(4, -1), axis=1)) < 0.1 * np.linalg.norm(state)
    expected = [model.rhs(own, 0.0) for model, own in zip(models, states, strict=True)]
    np.testing.assert_allclose(batch.states(batch.rhs(state, 0.0)), expected, rtol=1e-9, atol=1e-12)
