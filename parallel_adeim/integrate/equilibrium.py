"""A root of f by Newton's method, and its stability. All functions and methods are collective.

Newton's steps are those of implicit Euler with a very long h. So they keep every total that f conserves.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, ratio
from ..core.checkpoint import Checkpoint
from ..core.collective import agreed
from ..core.errors import NoMemory
from ..model.base import Model
from .costs import CALL, CALLS_AN_ITERATION, evaluation_cost
from .measure import LAST_BITS, ROUND_OFF_MARGIN, cut_off, distances, norms, products, round_off_response, times
from .solvers.chord import Allowance, ChordSolver
from .solvers.magnified import Frozen, Magnified
from .solvers.memory import SolverMemory
from .solvers.snes import Linearisation, Stage

#: h over the time that the flow has taken. A state that hardly moves in such a step has no residual to speak of.
_LONG = 1e3
#: Each step must halve the move, so these reach any target.
_MOST_STEPS = 30
#: A variable's size is its signal, and at least this share of its magnitude.
_LEAST_SIZE = 1e-6
#: Arnoldi's steps for each shift. They find the few eigenvalues that are nearest to it.
_ARNOLDI_STEPS = 8
#: The second shift lies so many times further out than the slowest mode that the first has found.
_FURTHER = 100
#: A mode counts as damped if its eigenvalue lies left of the imaginary axis by this share of its size.
_DAMPED = 0.01
#: State-sized vectors: Arnoldi's, the root, a base and a linearisation, and the chord method's three.
VECTORS = _ARNOLDI_STEPS + 7


def at_time(model: Model, t: float) -> Model:
    """The model whose f is always that of this time."""
    return model if model.event_time == math.inf else Frozen(model, t)


def is_linear(model: Model, state: Array) -> bool:
    """Whether f's second differences vanish around this state, for disturbances of all sizes."""
    rate = model.rhs(state, 0.0)
    noise = model.rows.noise(0)
    if model.nonnegative or not math.isfinite(model.rows.total(model.combine_rhs(1e3 * noise, 0.0, rate.copy(), 0.0))):
        noise = np.abs(noise)
    round_off = round_off_response(model, state, 0.0, 1.0, np.asarray)
    for size in (1.0, 1e3, 1e-3, 1e6, 1e-6):
        far = model.rhs(state + 2 * size * noise, 0.0)
        curved, whole = distances(model, (2 * model.rhs(state + size * noise, 0.0) - rate, far), (far, None))
        if not (curved <= ROUND_OFF_MARGIN * (round_off + LAST_BITS * whole)).all():
            return False
    return True


class Equilibrium(NamedTuple):
    """Distances and errors are those of the worst variable, over its signal."""

    state: Array
    #: From the state that Newton's method began at.
    distance: float
    error: float
    #: The share of the change since the start that no mode would undo. It is not zero where roots form a continuum.
    path_share: float
    #: An eigenvalue that is not clearly damped, or 0. Its real part is 0 unless it clearly grows.
    doubtful_rate: complex


class EquilibriumSolver:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._magnified = Magnified(model)
        self._memory = SolverMemory(model)
        self._solver: ChordSolver | None = None
        #: The modelled cost so far.
        self.work = 0.0

    def solve(self, state: Array, time: float, target: float, furthest: float) -> Equilibrium | None:
        """From a state that the flow has taken this `time` to reach. None if no root is found within `furthest`."""
        model = self._model
        if self._solver is None:
            if not self._memory.for_implicit_steps(state, 0.0, VECTORS):
                raise NoMemory("a steady state needs a matrix, and memory has no room for it")
            self._solver = ChordSolver(self._magnified, may_factor=True)
        self._solver.restore(Checkpoint())
        self._solver.linear.work = 0.0
        self._magnified.restore({})
        self._magnified.follow(state, 0.0, _LONG * time)
        evaluations = model.evaluations
        found = self._root(self._solver, state, _LONG * time, target, furthest)
        self.work += (model.evaluations - evaluations) * (evaluation_cost(model) + CALLS_AN_ITERATION * CALL)
        self.work += self._solver.linear.work * model.rows.count
        return found

    def _linearise(self, solver: ChordSolver, state: Array, h: float) -> None:
        solver.linearise(Linearisation(times(self._model, state, self._magnified.factors), h, 0.0))

    def _root(self, solver: ChordSolver, state: Array, h: float, target: float, furthest: float) -> Equilibrium | None:
        model = self._model
        solver.allowance = Allowance(target / 10)
        root = state.copy()
        is_solved = False
        move = math.inf
        for _ in range(_MOST_STEPS):
            if not is_solved:
                self._linearise(solver, root, h)
            self._magnified.magnify(root)
            base = root.copy()
            is_solved = solver.solve(Stage(base, h, 0.0), root, model.rows.norm(base)) > 0
            self._magnified.shrink(root, base)
            cut_off(model, root)
            pairs = (root, base), (root, state), (root, model.origin), (state, model.origin), (root, None)
            moved, away, *changes, magnitude = distances(model, *pairs)
            sizes = np.maximum(np.max(changes, axis=0) + model.negligible() / target, _LEAST_SIZE * magnitude)
            before, move, distance = move, float(ratio(moved, sizes).max()), float(ratio(away, sizes).max())
            if not (distance <= furthest and target < move <= before / 2):
                break
        drift = ratio(round_off_response(model, root, 0.0, h, np.asarray) + LAST_BITS * magnitude, sizes).max()
        is_valid = math.isfinite(model.rows.total(model.combine_rhs(root, 0.0, base, 1.0)))
        if not (is_valid and distance <= furthest and move <= max(target, min(drift, math.sqrt(target)))):
            return None
        lasting = self._damped(solver, self._damped(solver, root - model.origin))
        share = float(ratio(norms(model, lasting), sizes).max())
        weights = ratio(sizes > 0, sizes) + (sizes == 0)
        start = (
            state
            - root
            + times(model, model.rows.noise(0), ratio(distance + target, weights * model.rows.cell_count**0.5))
        )
        rates = self._rates(solver, start, weights, h)
        if rates.size and not (doubtful := _least_damped(rates)):
            self._linearise(solver, root, h := 1 / (_FURTHER * np.abs(rates).min()))
            doubtful = _least_damped(self._rates(solver, start, weights, h))
        return Equilibrium(root, distance, move, min(share, 1.0), doubtful if rates.size else 0j)

    def _damped(self, solver: ChordSolver, vector: Array) -> Array:
        """(I − h ∂f/∂q)⁻¹ times it."""
        damped = solver.damped(times(self._model, vector, self._magnified.factors), is_rough=False)
        return times(self._model, damped, 1 / self._magnified.factors)

    def _rates(self, solver: ChordSolver, start: Array, weights: Array, h: float) -> Array:
        """The eigenvalues of f's Jacobian that Arnoldi's method finds near 1/h, for each of the model's systems."""
        model = self._model
        hessenberg = np.zeros((model.systems, _ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
        vectors: list[Array] = []
        new = start

        def product(first: Array, second: Array) -> Array:
            return np.sum(products(model, first, second) * weights * weights, axis=1, keepdims=True)

        length = np.sqrt(product(new, new))
        for j in range(_ARNOLDI_STEPS):
            vectors.append(times(model, new, ratio(length > 0, length)))
            new = self._damped(solver, vectors[j])
            for i, vector in enumerate(vectors):
                hessenberg[:, [i], j] = along = product(vector, new)
                new -= times(model, vector, along)
            hessenberg[:, [j + 1], j] = length = np.sqrt(product(new, new))
        return agreed(model.comm, lambda: _converged_rates(np.nan_to_num(hessenberg), h))

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        self._memory.release()


def _converged_rates(hessenberg: Array, h: float) -> Array:
    """Without those that cannot be told from zero. A Ritz value μ of (I − hJ)⁻¹ stands for (1 − 1/μ) / h."""
    values, vectors = np.linalg.eig(hessenberg[:, :-1])
    residuals = np.abs(hessenberg[:, -1:, -1] * vectors[:, -1])
    is_known = (residuals < _DAMPED * np.abs(values * (1 - values))) & (np.abs(1 - values) > 10 * _DAMPED)
    rates: Array = (1 - 1 / values[is_known].astype(complex)) / h
    return rates


def _least_damped(rates: Array) -> complex:
    doubtful = rates[rates.real > -_DAMPED * np.abs(rates)]
    if not doubtful.size:
        return 0j
    rate = complex(doubtful[doubtful.real.argmax()])
    return rate if rate.real > _DAMPED * abs(rate) else 1j * abs(rate)
