"""The public algebra, on uneven splits, against dense serial formulas."""

import numpy as np
import pytest
import scipy.linalg

from parallel_adeim import InputError, odeim, pod, qdeim, tsqr, update_basis

pytestmark = pytest.mark.mpi
MATRIX = np.random.default_rng(0).standard_normal((90, 5))
BASIS = np.linalg.qr(MATRIX)[0]


def mine(matrix, comm):
    """The first ranks get 0, 2 and 38 rows."""
    starts = [*[0, 0, 2, 40][: comm.size], len(matrix)]
    part = matrix[starts[comm.rank] : starts[comm.rank + 1]]
    part.flags.writeable = False
    return part


def joined(part, comm):
    return np.vstack(comm.allgather(part))


@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e200])
@pytest.mark.parametrize("columns", [[0, 1, 2, 3, 4], [0, 1, 1, 0]])
def test_tsqr(comm, scale, columns):
    q, r = tsqr(mine(scale * MATRIX[:, columns], comm), comm)
    q = joined(q, comm)
    np.testing.assert_allclose(q @ (r / scale), MATRIX[:, columns], atol=1e-13)
    np.testing.assert_allclose(q.T @ q, np.eye(len(columns)), atol=1e-14)
    assert (r == np.triu(r)).all() and (r.diagonal() >= 0).all() and (r == comm.bcast(r)).all()


@pytest.mark.parametrize("matrix", [MATRIX, MATRIX[::-1, ::-1], 1e-170 * MATRIX, (9 * MATRIX).astype(int), MATRIX[:4]])
def test_pod(comm, matrix):
    basis, values = pod(mine(matrix, comm), 3, comm)
    left, expected = scipy.linalg.svd(matrix, full_matrices=False)[:2]
    np.testing.assert_allclose(values, expected, rtol=1e-12)
    np.testing.assert_allclose(np.abs(joined(basis, comm).T @ left[:, :3]), np.eye(3), atol=1e-12)


@pytest.mark.parametrize("matrix", [BASIS, MATRIX, 1e250 * MATRIX, BASIS.astype(np.float32)])
def test_points(comm, matrix):
    pivots = scipy.linalg.qr(matrix.T, pivoting=True)[2][:5]
    np.testing.assert_array_equal(qdeim(mine(matrix, comm), comm), pivots)
    more = odeim(mine(matrix, comm), 12, comm)
    assert len(set(more)) == 12 and list(more[:5]) == list(pivots)
    assert scipy.linalg.svdvals(matrix[more])[-1] > 1.3 * scipy.linalg.svdvals(matrix[pivots])[-1]


def test_update_basis_is_the_best_rank_one_update(comm):
    window = BASIS @ MATRIX[:7].T + 0.05 * np.random.default_rng(1).standard_normal((90, 7))
    coefficients = BASIS.T @ window
    inverse = np.linalg.pinv(coefficients)
    left, values, right = np.linalg.svd((window - BASIS @ coefficients) @ inverse @ coefficients)
    expected = BASIS + values[0] * np.outer(left[:, 0], right[0] @ inverse)
    new = joined(update_basis(mine(BASIS, comm), mine(window, comm), comm), comm)
    np.testing.assert_allclose(new.T @ new, np.eye(5), atol=1e-14)
    assert (
        scipy.linalg.subspace_angles(new, expected).max() < 1e-12 < 1e-3 < scipy.linalg.subspace_angles(new, BASIS)[0]
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda part, last, comm: tsqr(part[:, 0] if last else part, comm), r"shape \(rows, columns\)"),
        (lambda part, last, comm: tsqr(part * (1j if last else 1), comm), "complex"),
        (lambda part, last, comm: tsqr(None if last else part, comm), "NoneType"),
        (lambda part, last, comm: tsqr(part[:1], comm), "transposed"),
        (lambda part, last, comm: pod(part * (np.nan if last else 1), 2, comm), r"snapshots\[0, 0\] on rank . is nan"),
        (lambda part, last, comm: pod(part, 6, comm), "size is 6.*5 columns"),
        (lambda part, last, comm: pod(part, 2.5 if last else 2, comm), "whole number"),
        (lambda part, last, comm: qdeim(part[:, [0, 1, 1]], comm), "dependent"),
        (lambda part, last, comm: qdeim(0 * part, comm), "dependent"),
        (lambda part, last, comm: odeim(part, 4, comm), "between the 5 columns"),
        (lambda part, last, comm: odeim(part, 91, comm), "90 rows"),
        (lambda part, last, comm: update_basis(part, part[int(last) :], comm), "rows and window"),
        (lambda part, last, comm: update_basis(2 * part, part, comm), "orthonormal"),
    ],
)
def test_one_ranks_bad_input_is_raised_on_all(comm, call, message):
    with pytest.raises(InputError, match=message):
        call(mine(BASIS, comm), comm.rank == comm.size - 1, comm)


def test_ranks_must_agree(comm):
    if comm.size > 1:
        with pytest.raises(InputError, match="columns of matrix differs between ranks: 5 on rank 0, 4 on rank 1"):
            tsqr(mine(MATRIX, comm)[:, : 5 - comm.rank], comm)
        with pytest.raises(InputError, match="size differs"):
            pod(mine(MATRIX, comm), 1 + comm.rank, comm)
