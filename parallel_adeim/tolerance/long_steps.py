"""A reduced model with a fixed basis and long implicit steps, and the trial that it must pass first."""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array, ratio
from ..common.collective import agreed
from ..common.errors import StepError
from ..linalg.rows import Rows, summed
from ..linalg.tsqr import triangular_factor
from ..protocol.model import Model
from ..reduction.reduced_model import ReducedModel
from .budget import SOLVER_SHARE, ErrorBudget, resized
from .costs import factor_cost, reduced_step_cost

#: Sampled cells for each basis vector.
CELLS_A_MODE = 16
#: Shares of the tolerance: for what the basis leaves out of its own snapshots, and for the error in the trial.
TRUNCATION, TRIAL = 0.005, 0.1
#: The share of the error budget for reduced steps: the phase errors of an oscillation add up, with no cancelling.
_STEP_SHARE = 0.2
#: Reduced steps must be this many times cheaper than the full model's, to make up for their checks and a new trial.
_GAIN = 2
#: Rounds of the search for the first step. Each may change it severalfold.
_ROUNDS = 3
#: In factors: building a basis and its mesh. In steps: a round of that search, and for each mode the first Jacobian.
_BUILD_COST, _ROUND_COST, _MODE_COST = 3, 3, 0.25


class LongSteps:
    """`basis` holds orthonormal vectors, one a row.

    Cells are sampled with chances that follow the basis' row norms, and weighted to make up for it, so that
    the fit on them estimates the Galerkin projection.
    """

    def __init__(self, model: Model, basis: Array, tolerance: float) -> None:
        self.model, self.basis = model, basis
        size, variables = len(basis), model.rows.variables
        leverage = np.einsum("kr,kr->r", basis, basis).reshape(-1, variables).sum(axis=1)
        chance = np.minimum(CELLS_A_MODE / 2 * (leverage + size / model.rows.cell_count), 1)
        draws = Rows(model.comm, model.rows.ids[::variables]).noise(1) / 2 + 0.5
        cells = np.flatnonzero(draws < chance)
        self.mesh = mesh = model.sample_mesh((cells[:, None] * variables + np.arange(variables)).ravel())
        weights = mesh.route.forward(np.repeat(chance[cells] ** -0.5, variables))
        self.reduced = ReducedModel(
            model, model.sampled_rhs(mesh), mesh.fetch(basis), weights, tolerance * SOLVER_SHARE
        )
        self.step_cost = reduced_step_cost(model.rows.total(mesh.size), size)

    def project(self, state: Array) -> Array:
        return summed(self.model.comm, self.basis @ state)

    def after(self, start: Array, t: float, span: float, steps: int) -> Array:
        """The coefficients after `span`, covered in `steps` equal steps."""
        q, rate, h = start.copy(), self.reduced.rate(start, t), span / steps
        for number in range(steps):
            q, rate = self.reduced.step(q, rate, t + number * h, h, "tr-bdf2")
        return q

    def accurate_step(self, q: Array, t: float, h: float, allowed: float) -> float:
        """The step that keeps to an `allowed` error per unit of time, from one of length `h` and its halves."""
        whole, halves = self.after(q, t, h, 1), self.after(q, t, h, 2)
        error = agreed(self.model.comm, lambda: float(ratio(np.linalg.norm(whole - halves), np.linalg.norm(halves))))
        error *= 4 / 3  # the halves of a second-order step keep a quarter of its error
        return resized(h, error / h, _STEP_SHARE * allowed, 2)

    def defect(self, q: Array, t: float) -> float:
        """The full model's residual: ‖f(Vq̃) − V g(q̃)‖ / ‖q̃‖, or NaN if the lifted state is not physical."""
        lifted, lifted_rate = np.array([q, self.reduced.rate(q, t)]) @ self.basis
        residual = self.model.vector()
        valid = self.model.sweep(lifted, t, residual, 1.0, 0.0, lifted_rate, -1.0)
        return float(ratio(math.sqrt(self.model.rows.total(0 * valid + float(residual @ residual))), math.hypot(*q)))


@dataclass
class Trial:
    """What a trial found. `steps` is None if it failed."""

    cost: float
    steps: LongSteps | None = None
    step: float = 0.0
    error: float = 0.0
    defect: float = 0.0
    span: float = 0.0


def _modes(factor: Array, tolerance: float) -> tuple[Array, Array]:
    """The leading modes of snapshots with this triangular factor: as combinations of them, and in its frame."""
    left, values, right = np.linalg.svd(factor, full_matrices=False)
    left_out = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    size = max(int(np.count_nonzero(left_out > TRUNCATION * tolerance * left_out[0])), 1)
    return right[:size] / values[:size, None], left[:, :size]


def try_reduction(
    model: Model, snapshots: Array, times: Array, held_out: int, budget: ErrorBudget, full_cost_rate: float
) -> Trial:
    """Train on all but the last `held_out` snapshots, and predict those. If that is accurate and at least twice
    as cheap as the full model, return a reduced model trained on all.

    `snapshots` has one state a row, in any order, and `times` their times.
    """
    tolerance, order = budget.tolerance, np.argsort(times)
    trained, tested = order[:-held_out], order[-held_out - 1 :]
    trial = Trial(factor_cost(model.rows.count, len(times)))
    factor = triangular_factor(snapshots.T, model.comm)
    norms = agreed(model.comm, lambda: np.linalg.norm(factor, axis=0))
    if not norms.min() > 0:
        return trial

    def train() -> tuple[Array, Array, Array]:
        combinations, modes = _modes(factor[:, trained], tolerance)
        truth = modes.T @ factor
        return combinations, truth, np.linalg.norm(factor - modes @ truth, axis=0) / norms

    combinations, truth, outside = agreed(model.comm, train)
    if outside[tested].max() > TRIAL * tolerance:
        return trial

    weights = np.zeros((len(combinations), len(times)))
    weights[:, trained] = combinations
    steps = LongSteps(model, weights @ snapshots, tolerance)
    trial.cost *= _BUILD_COST
    shortest = _GAIN * steps.step_cost / full_cost_rate
    q, h = truth[:, tested[0]], times[tested[1]] - times[tested[0]]
    try:
        for _ in range(_ROUNDS):
            h = steps.accurate_step(q, times[tested[0]], h, budget.rate(times[tested[0]]))
        trial.cost += (_ROUNDS * _ROUND_COST + len(q) * _MODE_COST) * steps.step_cost
        if h < shortest:
            return trial
        for start, end in zip(tested[:-1], tested[1:], strict=True):
            count = math.ceil((times[end] - times[start]) / h)
            trial.cost += count * steps.step_cost
            q = steps.after(q, times[start], times[end] - times[start], count)
            error = math.hypot(math.hypot(*(q - truth[:, end])) / norms[end], outside[end])
            trial.error = max(trial.error, error)
            if error > TRIAL * tolerance:
                return trial
    except StepError:
        return trial
    trial.step, trial.defect = h, steps.defect(q, times[tested[-1]])
    trial.span = float(times[tested[-1]] - times[tested[0]])
    if trial.defect < math.inf:
        del steps
        trial.steps = LongSteps(model, agreed(model.comm, lambda: _modes(factor, tolerance)[0]) @ snapshots, tolerance)
    return trial
