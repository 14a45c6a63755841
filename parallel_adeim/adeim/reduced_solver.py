"""The compiled solver of a reduced step, and the weighted least-squares fit x = (W Pᵀ V)⁺ W values that it uses.

A step's stages are the rows of one matrix and are solved together, so that an iteration takes one sum for all.
Every rank runs the same iteration on the same sums, in arithmetic that is the same on every processor, so all take
the same branches. Only a rank's own part of g is reordered for speed.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..integrate.schemes.fixed_step import CARRY, GAMMA, STAGE
from ..kernels.cache import exact_helper, exact_kernel, helper, kernel
from ..kernels.mpi import RANK, RANKS, total_of
from ..kernels.pointers import RowFunction, evaluate, pointer, shifted
from ..linalg.blocks import add_combination, products
from ..linalg.small import (
    cholesky,
    copy_into,
    divided,
    dot,
    invert,
    mix,
    norm,
    product,
    resized,
    stacked,
    svd,
    times,
    transposed,
)
from ..linalg.tsqr import RANK_TOLERANCE

#: Up to this condition number the normal equations, which square it, keep eleven digits.
_WELL_CONDITIONED = 300.0
#: A forward difference is best at the root of the round-off.
_NUDGE = 1e-8
#: Broyden's correction divides by an overlap. Below this share of the move's square it would do more harm than good.
_LEAST_OVERLAP = 0.1
#: A Broyden step must shrink the residual to this, or a new Jacobian is the better buy.
_BROYDEN_GAIN = 0.5
#: Armijo's usual constant.
_ARMIJO = 1e-4
#: The share of a Newton step at which the line search gives up.
_SHORTEST = 1e-4
#: The last trial is not evaluated. It is taken to contract so many times less than the one before.
_CAUTION = 10.0
#: Trials in a step. Halving the residual that often would reach any tolerance.
_MOST_TRIALS = 100


class LeastSquares(NamedTuple):
    """x = `solver` · (the sum over ranks of `tests` · values).

    The first use finds `solver`, so that the Gram matrix travels in the same sum as the first values.
    """

    #: V on this rank's sampled rows, one vector a row, and those rows' weights.
    vectors: Array
    weights: Array
    tests: Array
    solver: Array
    #: One flag.
    is_factored: Array
    handle: Array


@helper
def _weighted(vectors: Array, weights: Array, is_squared: bool) -> Array:
    out = np.empty_like(vectors)
    each = pointer(weights)
    for k in range(len(vectors)):
        source = shifted(pointer(vectors), k * weights.size)
        target = shifted(pointer(out), k * weights.size)
        for i in range(weights.size):
            target[i] = source[i] * (each[i] * each[i] if is_squared else each[i])
    return out


@kernel
def new_fit(vectors: Array, weights: Array, handle: Array) -> LeastSquares:
    solver = np.empty((len(vectors), len(vectors)))
    return LeastSquares(vectors, weights, _weighted(vectors, weights, True), solver, np.zeros(1, np.bool_), handle)


@helper
def _sums(fit: LeastSquares, values: Array, with_gram: bool) -> Array:
    """A row of products with the tests for each row of `values`; below them, if asked, the Gram matrix's upper part."""
    size = len(fit.tests)
    own = np.zeros((len(values) + size * with_gram, size))
    for s in range(len(values)):
        copy_into(own[s], products(fit.tests, values[s]))
    for k in range(size * with_gram):
        copy_into(own[len(values) + k][k:], products(fit.tests[k:], fit.vectors[k]))
    total: Array = total_of(fit.handle, own)
    return total


@exact_helper
def _triangle(columns: Array) -> Array:
    """The R of A = QR by modified Gram–Schmidt. `columns` holds A's, one a row, and is overwritten."""
    count = len(columns)
    factor = np.zeros((count, count))
    for k in range(count):
        factor[k, k] = length = norm(columns[k])
        for j in range(k + 1, count if length > 0 else 0):
            factor[k, j] = dot(columns[k], columns[j]) / length
            for i in range(columns.shape[1]):
                columns[j, i] -= factor[k, j] / length * columns[k, i]
    return factor


@exact_helper
def _factor_by_tsqr(fit: LeastSquares) -> None:
    """With a W for which the columns of A Wᵀ are orthonormal and span A's numerical range, A⁺ = Wᵀ (W Aᵀ)."""
    size = len(fit.vectors)
    rank = fit.handle[RANK]
    own = _triangle(_weighted(fit.vectors, fit.weights, False))
    triangles = np.zeros((fit.handle[RANKS] * size, size))
    copy_into(triangles[rank * size :], own)
    _, values, right = svd(_triangle(transposed(total_of(fit.handle, triangles))), RANK_TOLERANCE)
    whitening = resized(divided(right, values), size, size, 0)
    copy_into(fit.tests, product(whitening, fit.tests))
    copy_into(fit.solver, transposed(whitening))


@exact_kernel
def fitted(fit: LeastSquares, values: Array) -> Array:
    """The coefficients of each row of `values`. Collective; it takes one sum unless the fit is ill-conditioned."""
    sums = _sums(fit, values, not fit.is_factored[0])
    if not fit.is_factored[0]:
        fit.is_factored[0] = True
        factor = cholesky(sums[len(values) :])
        size = norm(factor.ravel())
        invert(factor)
        if size * norm(factor.ravel()) < _WELL_CONDITIONED:
            copy_into(fit.solver, product(factor, transposed(factor)))
        else:
            _factor_by_tsqr(fit)
            sums = _sums(fit, values, False)
    return product(sums[: len(values)], transposed(fit.solver))


@kernel
def reduced_rates(f: RowFunction, basis: Array, fit: LeastSquares, x: Array, at: Array) -> Array:
    """g at each row of x and its time in `at`; NaN where the lifted state is not physical.

    `basis` holds V on the mesh rows, one vector a row.
    """
    state = np.empty(basis.shape[1])
    rates = np.empty((len(x), fit.weights.size))
    for s in range(len(x)):
        state.fill(0.0)
        add_combination(x[s], basis, state)
        if not evaluate(f, state, at[s], rates[s]):
            rates[s].fill(np.nan)
    found: Array = fitted(fit, rates)
    return found


@exact_helper
def _residual(x: Array, base: Array, weight: float, rates: Array) -> Array:
    """Of x = base + weight·g(x), where TR-BDF2's second stage also carries the first."""
    residual = mix(1.0, mix(1.0, x, -1.0, base), -weight, rates)
    for i in range(x.shape[1] if len(x) > 1 else 0):
        residual[1, i] -= (1 + CARRY) * x[0, i]
    return residual


@exact_helper
def _newton_step(inverses: Array, residual: Array) -> Array:
    """By forward substitution through the stages, each with its own inverse Jacobian."""
    step = np.empty_like(residual)
    for s in range(len(step)):
        own = mix(1.0, residual[s], 1 + CARRY, step[0]) if s else residual[s]
        copy_into(step[s], times(inverses[s], own))
    return step


@exact_helper
def _broyden(inverse: Array, move: Array, change: Array) -> None:
    """The rank-one correction after which `inverse` maps a stage's `change` of residual to its `move`."""
    mapped = times(inverse, change)
    scale = dot(move, mapped)
    if scale > _LEAST_OVERLAP * dot(move, move):
        for j in range(move.size):
            pull = 0.0
            for i in range(move.size):
                pull += move[i] * inverse[i, j] / scale
            for i in range(move.size):
                inverse[i, j] += (move[i] - mapped[i]) * pull


@exact_helper
def _difference(
    f: RowFunction, basis: Array, fit: LeastSquares, x: Array, at: Array, weight: float, rates: Array, h: float
) -> Array:
    """For each stage, the inverse of I − weight·∂g/∂x, by differences of the length h from g(x) = `rates`."""
    stages, size = x.shape
    inverses = np.empty((stages, size, size))
    for j in range(size):
        moved = mix(1.0, x, 0.0, x)
        for s in range(stages):
            moved[s, j] += h
        after = reduced_rates(f, basis, fit, moved, at)
        for s in range(stages):
            for i in range(size):
                inverses[s, i, j] = (i == j) - weight * (after[s, i] - rates[s, i]) / h
    for s in range(stages):
        invert(inverses[s])
    return inverses


@exact_helper
def _repeated(values: Array, count: int) -> Array:
    out = np.empty((count, values.size))
    for s in range(count):
        copy_into(out[s], values)
    return out


@exact_helper
def _bases(q: Array, rate: Array, weight: float, stages: int) -> Array:
    base = _repeated(q, stages)
    for i in range(q.size if stages > 1 else 0):
        base[0, i] += weight * rate[i]
        base[1, i] *= -CARRY
    return base


@exact_kernel
def implicit_step(
    f: RowFunction,
    basis: Array,
    fit: LeastSquares,
    q: Array,
    rate: Array,
    guess: Array,
    t: float,
    dt: float,
    inverse: Array,
    tolerance: float,
) -> tuple[Array, Array]:
    """From q at t, the new q and its g; NaN on failure. `rate` is g at q, or empty if that is not known.

    `guess` has one row for implicit Euler, and two for TR-BDF2. `inverse` is a guess at a stage's inverse Jacobian,
    and is improved in place. Broyden's method runs while it halves the residual; else Newton's with a line search.
    """
    stages, size = guess.shape
    weight = STAGE * dt if stages > 1 else dt
    at = np.array([t, t + GAMMA * dt, t + dt])
    if stages > 1 and not rate.size:  # it travels in the same sum
        rates = reduced_rates(f, basis, fit, stacked(q.reshape(1, size), guess), at)
        rate = rates[0]
        rates = rates[1:]
        at = at[1:]
    else:
        at = at[-stages:]
        rates = reduced_rates(f, basis, fit, guess, at)
    x = guess
    base = _bases(q, rate, weight, stages)
    inverses = _repeated(inverse.ravel(), stages).reshape(stages, size, size)
    if not norm(rates.ravel()) < np.inf:
        x = _repeated(q, stages)
        rates = reduced_rates(f, basis, fit, x, at)
    residual = _residual(x, base, weight, rates)
    is_exact = False
    length = 1.0
    doubt = 1.0  # the share of the residual that the next trial may leave
    for _ in range(_MOST_TRIALS):
        left = norm(residual.ravel())
        trial = mix(1.0, x, -length, _newton_step(inverses, residual))
        if doubt * left <= tolerance * norm(x.ravel()):
            copy_into(inverse, inverses[-1])
            return trial[-1], mix(1 / weight, _residual(trial, base, 0.0, rates)[-1], 0.0, q)
        if not left < np.inf or length < _SHORTEST:
            break
        new_rates = reduced_rates(f, basis, fit, trial, at)
        after = _residual(trial, base, weight, new_rates)
        if norm(after.ravel()) < (1 - _ARMIJO * length if is_exact else _BROYDEN_GAIN) * left:
            for s in range(stages):
                move = mix(1.0, trial[s], -1.0, x[s])
                _broyden(inverses[s], move, mix(1.0, move, -weight, mix(1.0, new_rates[s], -1.0, rates[s])))
            doubt = min(_CAUTION * norm(after.ravel()) / left, 1.0)
            x = trial
            rates = new_rates
            residual = after
            is_exact = False
            length = 1.0
        elif is_exact:
            length /= 2
        else:
            inverses = _difference(f, basis, fit, x, at, weight, rates, _NUDGE * (norm(x[-1]) + left))
            is_exact = True
    return mix(np.nan, q, 0.0, q), rate


@exact_kernel
def linear_guess(q: Array, rate: Array, dt: float, inverse: Array, stages: int) -> Array:
    """The stages after one Newton step from q."""
    weight = STAGE * dt if stages > 1 else dt
    x = _repeated(q, stages)
    residual = _residual(x, _bases(q, rate, weight, stages), weight, _repeated(rate, stages))
    inverses = _repeated(inverse.ravel(), stages).reshape(stages, q.size, q.size)
    return mix(1.0, x, -1.0, _newton_step(inverses, residual))


@exact_kernel
def parabolic_guess(history: Array, stages: int) -> Array:
    """The stages on the parabola through the last three states, of which the newest comes first."""
    guess = np.empty((stages, history.shape[1]))
    for s in range(stages):
        share = 1.0 if s == stages - 1 else GAMMA
        for i in range(history.shape[1]):
            newer = history[0, i] - history[1, i]
            older = history[1, i] - history[2, i]
            guess[s, i] = history[0, i] + share * (newer + (1 + share) / 2 * (newer - older))
    return guess
