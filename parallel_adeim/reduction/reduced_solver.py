"""The compiled solver of a reduced step, for dq̃/dt = g(q̃) = projector · f(Vq̃) on the sampled rows.

Every rank runs the same iteration on the same sums, in arithmetic that is the same on every processor, so all take
the same branches. Only a rank's own part of g is reordered for speed.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.allreduce import sum_over_ranks
from ..compiled.cache import exact_kernel, kernel
from ..compiled.row_function import RowFunction, evaluate
from ..linalg.products import add_combination, products
from ..linalg.small import dot, invert, mix, norm, times
from ..stepping.schemes import CARRY, GAMMA, STAGE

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


@kernel
def reduced_rate(g: Projection, x: Array, t: float) -> Array:
    """g(x); NaN where the lifted state is not physical."""
    g.state.fill(0.0)
    add_combination(x, g.basis, g.state)
    physical = evaluate(RowFunction(g.address, g.integers, g.numbers, g.work), g.state, t, g.rates)
    local, total = products(g.projector, g.rates), np.empty(x.size)
    if not physical:
        local[0] = np.nan
    sum_over_ranks(g.reduction_handle, local, total)
    return total


@exact_kernel
def _residual(g: Projection, x: Array, base: Array, weight: float, t: float) -> Array:
    return mix(1.0, mix(1.0, x, -1.0, base), -weight, reduced_rate(g, x, t))


@exact_kernel
def _difference(g: Projection, x: Array, base: Array, weight: float, t: float, at_x: Array, inverse: Array) -> None:
    """Store the inverse of the residual's finite-difference Jacobian."""
    h = _NUDGE * (norm(x) + norm(at_x))
    for j in range(x.size):
        moved = mix(1.0, x, 0.0, x)
        moved[j] += h
        column = _residual(g, moved, base, weight, t)
        for i in range(x.size):
            inverse[i, j] = (column[i] - at_x[i]) / h
    invert(inverse)


@exact_kernel
def _broyden(inverse: Array, move: Array, change: Array) -> None:
    """The rank-one correction after which `inverse` maps the residual's `change` to `move`."""
    mapped = times(inverse, change)
    scale = dot(move, mapped)
    if scale > _LEAST_OVERLAP * dot(move, move):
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
    if not norm(residual) < np.inf:
        x, residual = safe, _residual(g, safe, base, weight, t)
    exact, length = False, 1.0
    for _ in range(_MOST_TRIALS):
        size, step = norm(residual), times(inverse, residual)
        trial = mix(1.0, x, -length, step)
        if size <= tolerance * norm(x):
            return trial
        if not size < np.inf or length < _SHORTEST:
            break
        after = _residual(g, trial, base, weight, t)
        if norm(after) < (1 - _ARMIJO * length if exact else _BROYDEN_GAIN) * size:
            _broyden(inverse, mix(1.0, trial, -1.0, x), mix(1.0, after, -1.0, residual))
            x, residual, exact, length = trial, after, False, 1.0
        elif exact:
            length /= 2
        else:
            _difference(g, x, base, weight, t, residual, inverse)
            exact = True
    return mix(np.nan, x, 0.0, x)


@exact_kernel
def _implicit_euler_step(
    g: Projection, q: Array, rate: Array, t: float, dt: float, inverse: Array, tolerance: float
) -> tuple[Array, Array]:
    new = _stage(g, mix(1.0, q, dt, rate), q, q, dt, t + dt, inverse, tolerance)
    return new, mix(1 / dt, new, -1 / dt, q)


@exact_kernel
def _tr_bdf2_step(
    g: Projection, q: Array, rate: Array, t: float, dt: float, inverse: Array, tolerance: float
) -> tuple[Array, Array]:
    weight = STAGE * dt
    guess = mix(1.0, q, 2 * weight, times(inverse, rate))
    middle = _stage(g, guess, q, mix(1.0, q, weight, rate), weight, t + GAMMA * dt, inverse, tolerance)
    guess = mix(1.0, mix(1 - 1 / GAMMA**2, q, 1 / GAMMA**2, middle), dt * (1 - 1 / GAMMA), rate)
    base = mix(1 + CARRY, middle, -CARRY, q)
    new = _stage(g, guess, middle, base, weight, t + dt, inverse, tolerance)
    return new, mix(1 / weight, new, -1 / weight, base)


#: By scheme, a step from q, where g is `rate`, that returns the new q and its g. `inverse` is a guess at the inverse
#: Jacobian of a stage, and is improved in place.
STEPS = {"implicit-euler": _implicit_euler_step, "tr-bdf2": _tr_bdf2_step}
