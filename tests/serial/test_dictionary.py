"""The compiled products of a refresh, against NumPy's."""

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI

from parallel_adeim.adeim.fast import dictionary
from parallel_adeim.linalg.blocks import combinations
from parallel_adeim.linalg.points import qdeim
from parallel_adeim.linalg.rows import Rows, aligned_zeros


@pytest.mark.parametrize("single, noise", [(False, 1e-13), (True, 1e-6)])
@pytest.mark.parametrize("length, size", [(9, 1), (256, 6), (20_011, 8)])
def test_a_refresh_is_its_formulas(single, noise, length, size):
    random, rows = np.random.default_rng(length), Rows(MPI.COMM_SELF, np.arange(length))
    tall = np.linalg.qr(random.normal(size=(length, size + 1)))[0]
    weights = np.linalg.qr(np.eye(size + 1, size) + 1e-4 * random.normal(size=(size + 1, size)))[0]
    patched, patches = np.array([0, 5, length - 1]), 1e-4 * random.normal(size=(3, size))
    dense, state = dictionary.Dictionary(rows, size + 1, single), aligned_zeros(length)
    dense.assign(list(tall.T))

    def assert_close(ours, expected, share=1.0):
        np.testing.assert_allclose(ours, expected, rtol=0, atol=share * noise * np.abs(expected).max())

    basis, bounds, gram = dense.rewrite(weights, patched, patches, 7.0, state, size)
    expected, blocks = tall @ weights, np.arange(0, length, 128)
    expected[patched] += patches
    assert_close(state, 7 * expected[:, 0], 1e-3 if single else 1.0)
    assert_close(basis.array(), expected)
    assert_close(np.triu(gram), np.triu(expected.T @ expected))
    assert_close(bounds, np.maximum.reduceat(np.square(expected).sum(axis=1), blocks))
    np.testing.assert_array_equal(
        qdeim(basis, rows, bounds), scipy.linalg.qr(expected.T, pivoting=True, mode="r")[1][:size]
    )

    change, fit = 1e-2 * random.normal(size=length), 1e-2 * random.normal(size=size)
    overlaps, peaks = dense.append(scores := state + change, state, fit, np.empty((0, 0)))
    grown = np.column_stack([expected, change - expected @ fit])
    assert_close(dense.picked(np.arange(length)).T, grown)
    dense.combine(np.ones(size + 1), total := np.empty(length))
    assert_close(total, grown.sum(axis=1))
    assert_close(overlaps, grown[:, -1] @ grown, 10)
    assert_close(scores / scores.max(), grown[:, -1] ** 2 / (grown[:, -1] ** 2).max(), 10)
    np.testing.assert_array_equal(peaks, np.maximum.reduceat(scores, blocks))


@pytest.mark.parametrize("length", [0, 5, 32, 1001])
@pytest.mark.parametrize("count", [1, 6, 7])
def test_combinations_are_a_matrix_product(length, count):
    random = np.random.default_rng(count)
    weights, vectors = random.normal(size=(5, count)), random.normal(size=(5, length))
    np.testing.assert_allclose(combinations(weights, vectors[:3], vectors[3:]), weights.T @ vectors, atol=1e-14)


def test_doubles_stay_doubles_through_a_checkpoint():
    rows, columns = Rows(MPI.COMM_SELF, np.arange(9)), list(np.random.default_rng(0).normal(size=(3, 9)))
    doubles, singles = (dictionary.Dictionary(rows, 3, single) for single in (False, True))
    doubles.assign(columns)
    singles.restore(doubles.stored(), doubles.factors)
    np.testing.assert_array_equal(singles.picked(np.arange(9)), columns)
