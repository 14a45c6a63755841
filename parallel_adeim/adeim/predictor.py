"""The samples that fill the window, by an explicit formula of `integrate/` or by a user's own predictor."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.hooks import call_hook, returned_array
from ..core.settings import AdeimSettings
from ..integrate.control.formula import Formula
from ..integrate.schemes.ssp import STATE, VECTORS, A, D, Table, euler
from ..kernels.cache import kernel
from ..kernels.objects import compilable
from ..linalg.blocks import add_combination, sum_of_three
from ..linalg.rows import aligned_vectors
from ..linalg.small import copy_into, mix
from ..model.base import Model, ReducibleModel
from .reduced_model import ReducedModel, extrapolated
from .reduced_solver import LeastSquares, fitted
from .subspace import Subspace

#: The states that a predictor may look back on: enough for a parabola.
HISTORY = 3
#: A `TableRow` begins with so many numbers of vectors.
_NAMED = 4
#: dq/dt on some rows, from the state on those rows and the time.
Rhs = Callable[[Array, float], Array]


class PackedTable(NamedTuple):
    """A `Table` for compiled code: a row of each array for each stage."""

    vectors: Array
    weights: Array
    #: Whether A must begin as a guess at the result.
    needs_guess: bool


def _packed(table: Table, needs_guess: bool = False) -> PackedTable:
    vectors = np.array([row[:_NAMED] for row in table], np.int64)
    return PackedTable(vectors, np.array([row[_NAMED:] for row in table]), needs_guess)


@kernel
def _move_into_basis(move: Array, fit: LeastSquares, used: Array, coefficients: Array, correction: Array) -> None:
    """Add `move` to the coefficients and take V·move from the correction, which is then dropped off the rows in use."""
    add_combination(mix(-1.0, move, 0.0, move), fit.vectors, correction)
    for i in range(correction.size):
        correction[i] *= used[i]
    for k in range(move.size):
        coefficients[k] += move[k]


@compilable
class Predictor:
    """`history` holds the coefficients of the last three states in the current basis, the newest first."""

    #: The share of the parabola's error that a sample brings to light.
    reach: float
    _model: Model
    _dt: float
    _extrapolates: bool
    _work: Array
    _size: int
    #: The stages on all rows, on the sampled rows, and of the more accurate step that checks a refresh.
    _full: PackedTable
    _sampled: PackedTable
    _accurate: PackedTable
    #: So many stages on the sampled rows stay in the basis.
    _projected: int

    def __init__(self, model: Model, dt: float, settings: AdeimSettings) -> None:
        self._model = model
        self._dt = dt
        self._settings = settings
        self._extrapolates = settings.fill == "extrapolate"
        self._size = model.rows.size
        self._work = aligned_vectors(VECTORS - 1, self._size)  # those never written take no memory

    def use(self, formula: Formula, accurate: Formula) -> None:
        self.reach = 1 - formula.error if formula.iterates else 1.0
        self._full = self._sampled = _packed(formula.table(), formula.iterates)
        self._accurate = _packed(accurate.table(), accurate.iterates)
        self._projected = 0
        if self._settings.strategy == "lookback":  # q − δt f(q)
            self._full = self._sampled = _packed(euler(1, -1.0))
        elif self._settings.predictor == "reduced":  # the paper's Remarks 2 and 3: one more stage leaves the basis
            self._projected = formula.parts
            self._sampled = _packed(euler(formula.parts + 1, 1 / formula.parts))

    def _tall(self, number: int, state: Array) -> Array:
        return state if number == STATE else self._work[number - 1][: self._size]

    def spare(self) -> Array:
        """A vector that may hold the state of `accurate`, and is free after it."""
        return self._work[D - 1][: self._size]

    def _on_all_rows(self, table: PackedTable, state: Array, t: float) -> Array:
        """The result, in a buffer that the next call reuses. It holds a NaN if a stage was invalid."""
        out = state
        check = 0.0
        for n in range(len(table.vectors)):
            names = table.vectors[n]
            same, of_base, of_other, rate, time = table.weights[n]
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

    def full(self, state: Array, history: Array, space: Subspace, t: float) -> Array:
        """The sample on all rows."""
        if self._full.needs_guess:
            space.lift_into(extrapolated(history), self._tall(A, state))
        return self._on_all_rows(self._full, state, t)

    def accurate(self, state: Array, guess: Array, t: float) -> Array:
        """The step from this state on all rows, with far less error than a sample."""
        if self._accurate.needs_guess:
            copy_into(self._tall(A, state), guess)
        return self._on_all_rows(self._accurate, state, t)

    def sampled(
        self, reduced: ReducedModel, fit: LeastSquares, used: Array, history: Array, known_rate: Array, t: float
    ) -> tuple[Array, Array]:
        """The sample as V·coefficients + correction, where the correction is zero off the sampled rows in use.

        Each stage's other rows follow the `fit` to those. `known_rate` is the fit of f at the state, or empty.
        """
        mesh = reduced.rhs.mesh
        table = self._sampled
        out = A
        within = np.zeros((VECTORS, history.shape[1]))  # for each vector, its coefficients
        rest = np.zeros((VECTORS, used.size))  # and its correction
        copy_into(within[STATE], history[0])
        copy_into(within[A], extrapolated(history))
        for n in range(len(table.vectors)):
            out, source, base, other = table.vectors[n]
            same, of_base, of_other, rate, time = table.weights[n]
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
            if self._extrapolates and not table.needs_guess:
                move = mix(rate, history[0], -rate, history[1])
            elif source == STATE and known_rate.size:
                move = mix(length, known_rate, 0.0, known_rate)
            else:
                move = fitted(fit, rest[out : out + 1])[0]
            _move_into_basis(move, fit, used, within[out], rest[out])
            if n < self._projected:
                rest[out].fill(0.0)
        return within[out], rest[out]


class OwnPredictor(Predictor):
    def __init__(self, model: ReducibleModel, dt: float, settings: AdeimSettings, hook: Callable[..., Any]) -> None:
        super().__init__(model, dt, settings)
        self._hook = hook
        self._scales = model.row_scales()

    def _predict(self, rhs: Rhs, state: Array, scales: Array, t: float) -> Array:
        """A result that is not finite fails the step, as it does for our own predictors."""
        start = self._model.start_time

        def own_rhs(q: Any, time: float) -> Array:
            rows = returned_array(q, state.shape, "the rows of `state`", verb="called `rhs` with")
            return rhs(rows / scales, float(time) - start) * scales

        def work(_: Any) -> Array:
            return returned_array(
                self._hook(own_rhs, state * scales, start + t, self._dt), state.shape, "the next state"
            )

        return call_hook("predictor", self._model.comm, work) / scales

    def full(self, state: Array, history: Array, space: Subspace, t: float) -> Array:
        def rhs(q: Array, time: float) -> Array:
            out = self._model.vector()
            return out if np.isfinite(self._model.combine_rhs(q, time, out, 1.0)) else out * np.nan

        sample = self.spare()
        sample[:] = self._predict(rhs, state, self._scales, t)
        return sample

    def sampled(
        self, reduced: ReducedModel, fit: LeastSquares, used: Array, history: Array, known_rate: Array, t: float
    ) -> tuple[Array, Array]:
        mesh = reduced.rhs.mesh
        state = history[0] @ fit.vectors

        def split(q: Array) -> tuple[Array, Array]:
            move = fitted(fit, (q - state)[np.newaxis])[0]
            return history[0] + move, (q - state - move @ fit.vectors) * used

        def rhs(q: Array, time: float) -> Array:
            coefficients, correction = split(q)
            return reduced.slopes(coefficients @ reduced.basis + mesh.spread(mesh.route.back(correction)), time)

        scales = mesh.route.forward(self._scales[mesh.owned])
        return split(self._predict(rhs, state, scales, t))
