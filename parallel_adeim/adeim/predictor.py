"""The samples that fill the window: a scheme of `predictor_schemes.py`, run on all rows or on the sampled rows."""

import math

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import kernel
from ..kernels.objects import compilable
from ..linalg.products import add_combination, sum_of_three
from ..linalg.rows import aligned_vectors
from ..linalg.small import copy_into, mix
from ..model.base import Model
from .fit import Fit, fitted
from .predictor_schemes import STATE, VECTORS, A, PredictorScheme, PredictorStage, euler_stages
from .reduced_model import ReducedModel, extrapolated
from .subspace import Subspace

#: The states that a predictor may look back on: enough for a parabola.
HISTORY = 3
#: A `PredictorStage` begins with so many numbers of vectors.
_NAMED = 4


@kernel
def _move_into_basis(move: Array, fit: Fit, used: Array, coefficients: Array, correction: Array) -> None:
    """Add `move` to the coefficients and take V·move from the correction, which is then dropped off the rows in use."""
    add_combination(mix(-1.0, move, 0.0, move), fit.vectors, correction)
    for i in range(correction.size):
        correction[i] *= used[i]
    for k in range(move.size):
        coefficients[k] += move[k]


def _tables(stages: list[PredictorStage]) -> tuple[Array, Array]:
    """A row for each stage: the numbers of its vectors, and its weights."""
    return np.array([stage[:_NAMED] for stage in stages], np.int64), np.array([stage[_NAMED:] for stage in stages])


@compilable
class Predictor:
    """`history` holds the coefficients of the last three states in the current basis, the newest first."""

    reach: float
    _model: Model
    _dt: float
    _extrapolates: bool
    _work: Array
    _size: int
    _starts_ahead: bool
    #: The stages. The first `_full_stages` run on all rows, and all of them on the sampled rows.
    _vectors: Array
    _weights: Array
    _full_stages: int
    #: So many of them stay in the basis there.
    _projected: int

    def __init__(self, model: Model, dt: float, extrapolates: bool) -> None:
        """Says whether an explicit scheme fills unsampled rows from the last two states, in place of a fit."""
        self._model = model
        self._dt = dt
        self._extrapolates = extrapolates
        self._size = model.rows.size
        self._work = aligned_vectors(VECTORS - 1, self._size)  # those never written take no memory

    def use(self, scheme: PredictorScheme) -> None:
        stages = scheme.stages
        self.reach = scheme.reach
        self._starts_ahead = scheme.starts_ahead
        self._full_stages = len(stages)
        self._projected = len(stages) * scheme.is_projected
        if scheme.is_projected:
            stages = euler_stages(len(stages) + 1, stages[0].rate)
        self._vectors, self._weights = _tables(stages)

    def _tall(self, number: int, state: Array) -> Array:
        return state if number == STATE else self._work[number - 1][: self._size]

    def full(self, state: Array, history: Array, space: Subspace, t: float) -> Array:
        """The sample on all rows, in a buffer that the next call reuses. It holds a NaN if a stage was invalid."""
        out = self._tall(A, state)
        check = 0.0
        if self._starts_ahead:
            space.lift_into(extrapolated(history), out)
        for n in range(self._full_stages):
            names = self._vectors[n]
            same, of_base, of_other, rate, time = self._weights[n]
            out = self._tall(names[0], state)
            source = self._tall(names[1], state)
            base = self._tall(names[2], state)
            if rate == 0:
                sum_of_three(out, same, source, of_base, base, of_other, self._tall(names[3], state))
            else:
                check += self._model.combine_rhs(source, t + time * self._dt, out, rate * self._dt, same, base, of_base)
        if not math.isfinite(check):  # the next sum tells all ranks
            out[:1].fill(np.nan)
        return out

    def sampled(
        self, reduced: ReducedModel, fit: Fit, used: Array, history: Array, known_rate: Array, t: float
    ) -> tuple[Array, Array]:
        """The sample as V·coefficients + correction, where the correction is zero off the sampled rows in use.

        Each stage's other rows follow the `fit` to those. `known_rate` is the fit of f at the state, or empty.
        """
        mesh = reduced.rhs.mesh
        out = A
        within = np.zeros((VECTORS, history.shape[1]))  # for each vector, its coefficients
        rest = np.zeros((VECTORS, used.size))  # and its correction
        copy_into(within[STATE], history[0])
        copy_into(within[A], extrapolated(history))
        for n in range(len(self._vectors)):
            out, source, base, other = self._vectors[n]
            same, of_base, of_other, rate, time = self._weights[n]
            length = rate * self._dt
            third = rest[other]
            if rate != 0:
                is_in_basis = n <= self._projected
                state = np.zeros(mesh.size) if is_in_basis else mesh.spread(mesh.route.back(rest[source]))
                add_combination(within[source], reduced.basis, state)
                third = reduced.slopes(state, t + time * self._dt)
            sum_of_three(rest[out], same, rest[source], of_base, rest[base], of_other + length, third)
            sum_of_three(within[out], same, within[source], of_base, within[base], of_other, within[other])
            if rate == 0:
                continue
            if self._extrapolates and not self._starts_ahead:
                move = mix(rate, history[0], -rate, history[1])
            elif source == STATE and known_rate.size:
                move = mix(length, known_rate, 0.0, known_rate)
            else:
                move = fitted(fit, rest[out : out + 1])[0]
            _move_into_basis(move, fit, used, within[out], rest[out])
            if n < self._projected:
                rest[out].fill(0.0)
        return within[out], rest[out]
