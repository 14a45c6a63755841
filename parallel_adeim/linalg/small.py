"""Algebra on the small matrices that every rank keeps.

It uses +, −, ×, ÷ and √ in a fixed order, so that ranks agree on every bit with no message. At these sizes it is also
faster than a call of LAPACK. Matrices are contiguous by rows.
"""

import math

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import exact_helper, exact_kernel
from ..kernels.pointers import pointer, shifted

#: Two rows are orthogonal if their cosine is below this.
_ORTHOGONAL = 1e-15
#: A row below this share of the longest is round-off.
_NEGLIGIBLE = 1e-17
#: Jacobi's method converges quadratically, in about five passes.
_MOST_PASSES = 30


@exact_kernel
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@exact_kernel
def norm(x: Array) -> float:
    return math.sqrt(dot(x, x))


@exact_kernel
def mix(a: float, x: Array, b: float, y: Array) -> Array:
    """a·x + b·y, for vectors or matrices."""
    out = np.empty_like(x)
    first = pointer(x)
    second = pointer(y)
    result = pointer(out)
    for i in range(x.size):
        result[i] = a * first[i] + b * second[i]
    return out


@exact_kernel
def copy_into(target: Array, source: Array) -> None:
    """Store a contiguous array at the start of another. numba's own assignment takes seconds to compile."""
    for i in range(source.size):
        pointer(target)[i] = pointer(source)[i]


@exact_kernel
def stacked(upper: Array, lower: Array) -> Array:
    """One matrix below another."""
    out = np.empty((len(upper) + len(lower), lower.shape[1]))
    copy_into(out, upper)
    copy_into(out[len(upper) :], lower)
    return out


@exact_kernel
def times(matrix: Array, x: Array) -> Array:
    out = np.empty(matrix.shape[0])
    for i in range(out.size):
        out[i] = dot(matrix[i], x)
    return out


@exact_kernel
def product(a: Array, b: Array) -> Array:
    width = b.shape[1]
    out = np.zeros((a.shape[0], width))
    for i in range(a.shape[0]):
        row = shifted(pointer(out), i * width)
        for k in range(a.shape[1]):
            weight = a[i, k]
            other = shifted(pointer(b), k * width)
            for j in range(width):
                row[j] += weight * other[j]
    return out


@exact_kernel
def transposed(matrix: Array) -> Array:
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]
    return out


@exact_kernel
def resized(matrix: Array, rows: int, columns: int, skipped: int) -> Array:
    """The matrix from column `skipped` on, cut or filled up with zeros to this shape."""
    out = np.zeros((rows, columns))
    for i in range(min(rows, matrix.shape[0])):
        for j in range(min(columns, matrix.shape[1] - skipped)):
            out[i, j] = matrix[i, j + skipped]
    return out


@exact_kernel
def identity(rows: int, columns: int) -> Array:
    out = np.zeros((rows, columns))
    for i in range(min(rows, columns)):
        out[i, i] = 1.0
    return out


@exact_kernel
def cholesky(upper: Array) -> Array:
    """The triangular R for which RᵀR has this upper triangle. It holds NaN if there is none."""
    size = len(upper)
    out = np.zeros((size, size))
    for i in range(size):
        for j in range(i, size):
            rest = upper[i, j]
            for k in range(i):
                rest -= out[k, i] * out[k, j]
            out[i, j] = rest / out[i, i] if j > i else math.sqrt(rest) if rest > 0 else math.nan
    return out


@exact_helper
def invert(matrix: Array) -> None:
    """In place, by Gauss–Jordan elimination with row pivoting."""
    n = matrix.shape[0]
    pivots = np.empty(n, np.int64)
    for j in range(n):
        pivots[j] = j
        for i in range(j, n):
            if abs(matrix[i, j]) > abs(matrix[pivots[j], j]):
                pivots[j] = i
        for k in range(n):
            matrix[j, k], matrix[pivots[j], k] = matrix[pivots[j], k], matrix[j, k]
        scale = 1 / matrix[j, j]
        matrix[j, j] = 1.0
        for k in range(n):
            matrix[j, k] *= scale
        for i in range(n):
            if i != j:
                factor = matrix[i, j]
                matrix[i, j] = 0.0
                for k in range(n):
                    matrix[i, k] -= factor * matrix[j, k]
    for j in range(n - 1, -1, -1):
        for i in range(n):
            matrix[i, j], matrix[i, pivots[j]] = matrix[i, pivots[j]], matrix[i, j]


@exact_helper
def _rotate(matrix: Array, i: int, j: int, cosine: float, sine: float) -> None:
    a = shifted(pointer(matrix), i * matrix.shape[1])
    b = shifted(pointer(matrix), j * matrix.shape[1])
    for k in range(matrix.shape[1]):
        a[k], b[k] = cosine * a[k] - sine * b[k], sine * a[k] + cosine * b[k]


@exact_helper
def _orthogonalise(rows: Array, turns: Array, squares: Array) -> None:
    """Rotate pairs of `rows` until all are orthogonal, and `turns` alike. `squares` follows the rows' norms."""
    count = len(rows)
    floor = 0.0
    for i in range(count):
        squares[i] = dot(rows[i], rows[i])
        floor = max(floor, _NEGLIGIBLE * _NEGLIGIBLE * squares[i])
    for _ in range(_MOST_PASSES):
        has_turned = False
        for i in range(count):
            for j in range(i + 1, count):
                overlap = dot(rows[i], rows[j]) if min(squares[i], squares[j]) > floor else 0.0
                if abs(overlap) > _ORTHOGONAL * math.sqrt(squares[i]) * math.sqrt(squares[j]):
                    gap = (squares[j] - squares[i]) / (2 * overlap)
                    tangent = math.copysign(1.0, gap) / (abs(gap) + math.sqrt(1 + gap * gap))
                    cosine = 1 / math.sqrt(1 + tangent * tangent)
                    has_turned = True
                    _rotate(rows, i, j, cosine, cosine * tangent)
                    _rotate(turns, i, j, cosine, cosine * tangent)
                    squares[i] = dot(rows[i], rows[i])
                    squares[j] = dot(rows[j], rows[j])
        if not has_turned:
            break


@exact_kernel
def svd(matrix: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """The left singular vectors, the falling values and the right vectors, by one-sided Jacobi rotations.

    Vectors are rows. Values of at most the share `tolerance` of the largest are left out, and NaN is kept.
    """
    count, width = matrix.shape
    rows = resized(matrix, count, width, 0)
    turns = identity(count, count)
    squares = np.empty(count)
    _orthogonalise(rows, turns, squares)
    left = np.empty((count, count))
    values = np.empty(count)
    right = np.empty((count, width))
    rank = 0
    while rank < min(count, width):
        best = 0
        for i in range(count):
            best = i if squares[i] > squares[best] or math.isnan(squares[i]) else best
        values[rank] = math.sqrt(squares[best])
        squares[best] = -1.0
        if values[rank] <= tolerance * values[0] < math.inf:
            break
        for k in range(count):
            left[rank, k] = turns[best, k]
        for k in range(width):
            right[rank, k] = rows[best, k] / values[rank]
        rank += 1
    return left[:rank], values[:rank], right[:rank]


@exact_kernel
def divided(rows: Array, values: Array) -> Array:
    """Each row over its value."""
    out = np.empty_like(rows)
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            out[i, j] = rows[i, j] / values[i]
    return out
