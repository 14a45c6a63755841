"""The compiled solver of a reduced step, for dq̃/dt = g(q̃) = projector · f(Vq̃) on the sampled rows.

Every rank runs the same iteration on the same sums, in arithmetic that is the same on every processor, so all take
the same branches. Only a rank's own part of g is reordered for speed.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pointer
from ..compiled.allreduce import sum_over_ranks
from ..compiled.cache import exact_kernel, inline_sum, kernel
from ..compiled.pointers import pointer, shifted
from ..compiled.row_function import RowFunction, evaluate
from ..stepping.schemes import CARRY, GAMMA, STAGE

#: Mesh rows that are lifted at a time, so that they stay in the first-level cache.
_PIECE = 1024
#: A forward difference is best at the root of the round-off.
_NUDGE = 1e-8
#: Broyden's correction divides by an overlap. Below this share of the move's square it would do more harm than good.
_LEAST_OVERLAP = 0.1
#: A Broyden step must shrink the residual to this, or a new Jacobian is the better buy.
_BROYDEN_GAIN = 0.5
#: Armijo's usual constant, and the share of a Newton step at which the line search gives up.
_ARMIJO, _SHORTEST = 1e-4, 1e-4
#: Trials in a stage. Halving the residual that often would reach any tolerance.
_MOST_TRIALS = 100


class Projection(NamedTuple):
    """All that g needs. It is flat, since numba takes a nested tuple far more slowly."""

    #: On the mesh rows, one vector a row.
    basis: Array
    projector: Array
    #: The fields of f's RowFunction.
    address: int
    integers: Array
    numbers: Array
    work: Array
    reduction_handle: Array
    #: Room for a state on the mesh rows, and for f on the sampled rows.
    state: Array
    rates: Array


@inline_sum
def _fast_dot(a: Pointer, b: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@exact_kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@exact_kernel
def _norm(x: Array) -> float:
    return math.sqrt(_dot(x, x))


@exact_kernel
def _times(matrix: Array, x: Array) -> Array:
    out = np.zeros(matrix.shape[0])
    for i in range(out.size):
        for j in range(x.size):
            out[i] += matrix[i, j] * x[j]
    return out


@exact_kernel
def _mix(a: float, x: Array, b: float, y: Array) -> Array:
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = a * x[i] + b * y[i]
    return out


@kernel
def reduced_rate(g: Projection, x: Array, t: float) -> Array:
    """g(x); NaN where the lifted state is not physical."""
    basis, projector, state, rates = g.basis, g.projector, g.state, g.rates
    lifted = pointer(state)
    for first in range(0, state.size, _PIECE):
        rows = range(first, min(first + _PIECE, state.size))
        for i in rows:
            lifted[i] = 0.0
        for k in range(x.size):
            column, weight = shifted(pointer(basis), k * state.size), x[k]
            for i in rows:
                lifted[i] += weight * column[i]
    physical = evaluate(RowFunction(g.address, g.integers, g.numbers, g.work), state, t, rates)
    local, total = np.empty(x.size), np.empty(x.size)
    for k in range(x.size):
        local[k] = _fast_dot(shifted(pointer(projector), k * rates.size), pointer(rates), rates.size)
    if not physical:
        local[0] = np.nan
    sum_over_ranks(g.reduction_handle, local, total)
    return total


@exact_kernel
def _residual(g: Projection, x: Array, base: Array, weight: float, t: float) -> Array:
    return _mix(1.0, _mix(1.0, x, -1.0, base), -weight, reduced_rate(g, x, t))


@exact_kernel
def _invert(matrix: Array) -> None:
    """In place, by Gauss–Jordan elimination with row pivoting (numba's own inverse would need SciPy)."""
    n = matrix.shape[0]
    pivots = np.empty(n, np.int64)
    for j in range(n):
        pivots[j] = j
        for i in range(j, n):
            if abs(matrix[i, j]) > abs(matrix[pivots[j], j]):
                pivots[j] = i
        for k in range(n):
            matrix[j, k], matrix[pivots[j], k] = matrix[pivots[j], k], matrix[j, k]
        scale, matrix[j, j] = 1 / matrix[j, j], 1.0
        for k in range(n):
            matrix[j, k] *= scale
        for i in range(n):
            if i != j:
                factor, matrix[i, j] = matrix[i, j], 0.0
                for k in range(n):
                    matrix[i, k] -= factor * matrix[j, k]
    for j in range(n - 1, -1, -1):
        for i in range(n):
            matrix[i, j], matrix[i, pivots[j]] = matrix[i, pivots[j]], matrix[i, j]


@exact_kernel
def _difference(g: Projection, x: Array, base: Array, weight: float, t: float, at_x: Array, inverse: Array) -> None:
    """Store the inverse of the residual's finite-difference Jacobian."""
    h = _NUDGE * (_norm(x) + _norm(at_x))
    for j in range(x.size):
        moved = _mix(1.0, x, 0.0, x)
        moved[j] += h
        column = _residual(g, moved, base, weight, t)
        for i in range(x.size):
            inverse[i, j] = (column[i] - at_x[i]) / h
    _invert(inverse)


@exact_kernel
def _broyden(inverse: Array, move: Array, change: Array) -> None:
    """The rank-one correction after which `inverse` maps the residual's `change` to `move`."""
    mapped = _times(inverse, change)
    scale = _dot(move, mapped)
    if scale > _LEAST_OVERLAP * _dot(move, move):
        for j in range(move.size):
            pull = 0.0
            for i in range(move.size):
                pull += move[i] * inverse[i, j] / scale
            for i in range(move.size):
                inverse[i, j] += (move[i] - mapped[i]) * pull


@exact_kernel
def _stage(
    g: Projection,
    guess: Array,
    safe: Array,
    base: Array,
    weight: float,
    t: float,
    inverse: Array,
    tolerance: float,
) -> Array:
    """Solve x = base + weight·g(x, t); NaN on failure. `safe` is the start if `guess` is not physical.

    Broyden's method runs while it halves the residual; otherwise Newton's method with a line search.
    """
    x, residual = guess, _residual(g, guess, base, weight, t)
    if not _norm(residual) < np.inf:
        x, residual = safe, _residual(g, safe, base, weight, t)
    exact, length = False, 1.0
    for _ in range(_MOST_TRIALS):
        size, step = _norm(residual), _times(inverse, residual)
        trial = _mix(1.0, x, -length, step)
        if size <= tolerance * _norm(x):
            return trial
        if not size < np.inf or length < _SHORTEST:
            break
        after = _residual(g, trial, base, weight, t)
        if _norm(after) < (1 - _ARMIJO * length if exact else _BROYDEN_GAIN) * size:
            _broyden(inverse, _mix(1.0, trial, -1.0, x), _mix(1.0, after, -1.0, residual))
            x, residual, exact, length = trial, after, False, 1.0
        elif exact:
            length /= 2
        else:
            _difference(g, x, base, weight, t, residual, inverse)
            exact = True
    return _mix(np.nan, x, 0.0, x)


@exact_kernel
def _implicit_euler_step(
    g: Projection, q: Array, rate: Array, t: float, dt: float, inverse: Array, tolerance: float
) -> tuple[Array, Array]:
    new = _stage(g, _mix(1.0, q, dt, rate), q, q, dt, t + dt, inverse, tolerance)
    return new, _mix(1 / dt, new, -1 / dt, q)


@exact_kernel
def _tr_bdf2_step(
    g: Projection, q: Array, rate: Array, t: float, dt: float, inverse: Array, tolerance: float
) -> tuple[Array, Array]:
    weight = STAGE * dt
    guess = _mix(1.0, q, 2 * weight, _times(inverse, rate))
    middle = _stage(g, guess, q, _mix(1.0, q, weight, rate), weight, t + GAMMA * dt, inverse, tolerance)
    guess = _mix(1.0, _mix(1 - 1 / GAMMA**2, q, 1 / GAMMA**2, middle), dt * (1 - 1 / GAMMA), rate)
    base = _mix(1 + CARRY, middle, -CARRY, q)
    new = _stage(g, guess, middle, base, weight, t + dt, inverse, tolerance)
    return new, _mix(1 / weight, new, -1 / weight, base)


#: By scheme, a step from q, where g is `rate`, that returns the new q and its g. `inverse` is a guess at the inverse
#: Jacobian of a stage, and is improved in place.
STEPS = {"implicit-euler": _implicit_euler_step, "tr-bdf2": _tr_bdf2_step}
