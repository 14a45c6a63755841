import numpy as np
import pytest
import scipy.linalg

from parallel_adeim.linalg.blocks import BLOCK
from parallel_adeim.linalg.largest import block_peaks, largest_entries
from parallel_adeim.linalg.points import odeim, qdeim
from parallel_adeim.linalg.rows import Rows
from parallel_adeim.linalg.tsqr import pod, streamed_pod, triangular_factor, tsqr, updated

pytestmark = pytest.mark.mpi
SIZE = 701


@pytest.fixture(params=["scattered", "starved"])
def rows(request, comm):
    return split(comm, SIZE, request.param)


def split(comm, size, how="scattered"):
    """Rows dealt at random; if starved, the first ranks get 0, 1 and 3 of them."""
    owner = np.random.default_rng(1).integers(comm.size, size=size)
    if how == "starved":
        owner[:] = comm.size - 1
        owner[[500, 2, 350, 700]] = np.minimum([1, 2, 2, 2], comm.size - 1)
    return Rows(comm, np.flatnonzero(owner == comm.rank))


def whole(rows, local):
    return rows.gather(local.reshape(len(rows.ids), *local.shape[1:] or (1,)), np.arange(SIZE))


def graded(columns, smallest, seed=0):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(n, columns)))[0] for n in (SIZE, columns))
    return left * np.geomspace(1, smallest, columns) @ right.T


def orthonormal(columns, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(SIZE, columns)))[0]


def test_tsqr_matches_scipy(rows):
    matrix = graded(7, 1e-5)
    q, r = scipy.linalg.qr(matrix, mode="economic")
    signs = np.sign(r.diagonal())
    ours, factor = tsqr(matrix[rows.ids], rows.comm)
    np.testing.assert_allclose(factor, signs[:, None] * r, atol=1e-14)
    np.testing.assert_allclose(whole(rows, ours), q * signs, atol=1e-10)
    np.testing.assert_allclose(whole(rows, ours).T @ whole(rows, ours), np.eye(7), atol=1e-14)


def test_pod_keeps_modes_that_a_gram_matrix_loses(rows):
    matrix = graded(12, 1e-11)
    left, values, _ = scipy.linalg.svd(matrix, full_matrices=False)
    modes, ours = pod(matrix[rows.ids], 10, rows)
    np.testing.assert_allclose(ours, values, rtol=1e-4)
    np.testing.assert_allclose(np.abs(whole(rows, modes).T @ left[:, :10]), np.eye(10), atol=1e-6)


def test_streamed_pod_matches_scipy(rows):
    matrix = graded(40, 1e-30)
    modes = whole(rows, streamed_pod(matrix[rows.ids].T, 4, rows, kept=12))
    np.testing.assert_allclose(np.abs(modes.T @ scipy.linalg.svd(matrix)[0][:, :4]), np.eye(4), atol=1e-8)


@pytest.mark.parametrize("kind", ["zero", "constant", "repeated"])
def test_degenerate_snapshots_give_an_orthonormal_basis_that_holds_them(rows, kind):
    matrix = {
        "zero": np.zeros((SIZE, 6)),
        "constant": np.ones((SIZE, 6)),
        "repeated": np.tile(orthonormal(2), 3),
    }[kind]
    factor = triangular_factor(matrix[rows.ids], rows.comm)
    np.testing.assert_allclose(factor.T @ factor, matrix.T @ matrix, atol=1e-10)
    local = pod(matrix[rows.ids], 4, rows)[0]
    for basis in (whole(rows, local), whole(rows, updated(local, matrix[rows.ids], rows.comm))):
        np.testing.assert_allclose(basis.T @ basis, np.eye(4), atol=1e-13)
        np.testing.assert_allclose(basis @ (basis.T @ matrix), matrix, atol=1e-12)
    assert len(set(qdeim(local, rows))) == 4


@pytest.mark.parametrize("seed", range(3))
def test_qdeim_matches_scipy(rows, seed):
    basis = orthonormal(8, seed)
    expected = scipy.linalg.qr(basis.T, pivoting=True)[2][:8]
    np.testing.assert_array_equal(qdeim(basis[rows.ids], rows), expected)


def test_qdeim_takes_the_lower_of_two_mirror_images(rows):
    half = orthonormal(5)[:350]
    basis = np.vstack([half, np.zeros((1, 5)), -half[::-1] * (1 + 4e-16)])
    expected = scipy.linalg.qr(half.T, pivoting=True)[2][:5]
    np.testing.assert_array_equal(qdeim(basis[rows.ids], rows), expected)


def test_odeim_matches_the_serial_formula(rows):
    basis = orthonormal(5)
    points = list(scipy.linalg.qr(basis.T, pivoting=True)[2][:5])
    while len(points) < 14:
        _, values, right = np.linalg.svd(basis[points])
        gap, turned = values[-2] ** 2 - values[-1] ** 2, basis @ right.T
        total = gap + np.square(turned).sum(axis=1)
        bound = total - np.sqrt(total**2 - 4 * gap * turned[:, -1] ** 2)
        points.append(next(row for row in np.argsort(-bound) if row not in points))
    np.testing.assert_array_equal(odeim(basis[rows.ids], 14, rows), points)


@pytest.mark.parametrize("count", [1, 37, 9000, 20000])
@pytest.mark.parametrize("kind", ["distinct", "ties", "zeros", "clustered"])
def test_largest_rows_match_a_stable_sort(comm, count, kind):
    rows, steps = split(comm, 20000), np.random.default_rng(2).permutation(20000)
    values = {
        "distinct": 1.001**steps,
        "ties": steps % 7 * 1.0,
        "zeros": 0.0 * steps,
        "clustered": 0.999 ** np.sort(steps),
    }[kind]
    local = values[rows.ids]
    for peaks in (np.full(-(-local.size // BLOCK), np.inf), block_peaks(local)):
        chosen = np.concatenate(comm.allgather(rows.ids[largest_entries(local, peaks, count, rows.ids, rows.handle)]))
        np.testing.assert_array_equal(np.sort(chosen), np.sort(np.argsort(-values, kind="stable")[:count]))


def test_largest_rows_with_starved_ranks(rows):
    values = np.arange(SIZE) % 100 * 1.0
    own = largest_entries(values[rows.ids], block_peaks(values[rows.ids]), 9, rows.ids, rows.handle)
    chosen = np.concatenate(rows.comm.allgather(rows.ids[own]))
    assert sorted(chosen) == [98, 99, 198, 199, 299, 399, 499, 599, 699]


@pytest.mark.parametrize("width", [3, 5, 9])
def test_update_solves_the_minimisation(rows, width):
    basis, window = orthonormal(4), np.random.default_rng(5).normal(size=(SIZE, width))
    coefficients = basis.T @ window
    residual = window - basis @ coefficients
    # Alternating least squares on ‖α βᵀC − R‖, which shares nothing with the closed form.
    beta = np.ones(4)
    for _ in range(4000):
        along = beta @ coefficients
        alpha = residual @ along / (along @ along)
        beta = np.linalg.lstsq(coefficients.T, alpha @ residual / (alpha @ alpha), rcond=None)[0]
    adapted = whole(rows, updated(basis[rows.ids], window[rows.ids], rows.comm))
    np.testing.assert_allclose(adapted.T @ adapted, np.eye(4), atol=1e-12)
    assert scipy.linalg.subspace_angles(adapted, basis + np.outer(alpha, beta)).max() < 1e-7
