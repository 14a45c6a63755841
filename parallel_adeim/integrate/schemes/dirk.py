"""The implicit steps of error control: diagonally implicit Runge–Kutta schemes that estimate their own error."""

import math
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Array
from ...core.checkpoint import Checkpoint
from ...core.errors import StepError
from ...linalg.rows import aligned_zeros
from ...model.full_model import FullModel
from ..solvers.chord import ChordSolver
from ..solvers.snes import Stage
from .ssp import STAGE

#: A matrix serves steps that are up to this factor longer or shorter than its own, while updates shrink by the second.
_OTHER_STEPS, _GOOD_CONTRACTION = 1.2, 0.1
#: A stage's guess is the polynomial through so many of the nearest earlier ones.
_GUESS_POINTS = 3


class Tableau:
    """A scheme whose first stage is explicit, whose others share one weight, and whose last stage is the result.

    Bases, guesses and the error are combinations of the rows (h·f(q), q, x₁, x₂, …), and of no later value of f:
    that would multiply a solve's error by the stiffness.
    """

    def __init__(
        self, order: int, weight: float, below: Sequence[Sequence[float]], embedded: Sequence[float], caution: float = 1
    ) -> None:
        """`below` holds Butcher's matrix left of the diagonal, and `embedded` the weights of another order.

        The error is taken to be `caution` times the distance between the two results.
        """
        self.order, self.weight, count = order, weight, len(embedded)
        self.times = [0.0, *(math.fsum([*row, weight]) for row in below)]
        unit = np.eye(count + 1)
        slopes, self.bases, self.guesses = [unit[0]], [], []
        for stage, row in enumerate(below, 1):
            base = unit[1] + sum(share * slope for share, slope in zip(row, slopes, strict=True))
            slopes.append((unit[stage + 1] - base) / weight)
            self.bases.append(base[: stage + 1])
            self.guesses.append(self._extrapolation(stage))
        other = unit[1] + sum(share * slope for share, slope in zip(embedded, slopes, strict=True))
        self.error = caution * (unit[-1] - other)

    def _extrapolation(self, stage: int) -> Array:
        times, weights = self.times, np.zeros(stage + 1)
        near = sorted(range(stage), key=lambda other: abs(times[other] - times[stage]))[:_GUESS_POINTS]
        for own in near:
            others = (times[other] for other in near if other != own)
            weights[own + 1] = math.prod((times[stage] - other) / (times[own] - other) for other in others)
        return weights


_OUTER = (1 - STAGE) / 2
#: TR-BDF2, with the third-order weights of Hosea and Shampine (1996).
SECOND_ORDER_DIRK = Tableau(2, STAGE, [[STAGE], [_OUTER, _OUTER]], [(1 - _OUTER) / 3, (3 * _OUTER + 1) / 3, STAGE / 3])
#: The implicit half of ARK4(3)6L[2]SA, by Kennedy and Carpenter (2003). Its two results are so close that at long
#: steps both err by several times their distance.
FOURTH_ORDER_DIRK = Tableau(
    4,
    1 / 4,
    [
        [1 / 4],
        [8611 / 62500, -1743 / 31250],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
        [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
    ],
    [
        *(4586570599 / 29645900160, 0, 178811875 / 945068544),
        *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
    ],
    caution=6,
)
DIRK_SCHEMES = {scheme.order: scheme for scheme in (SECOND_ORDER_DIRK, FOURTH_ORDER_DIRK)}


class Dirk:
    """Between steps it keeps only its matrix. All methods are collective."""

    def __init__(self, model: FullModel) -> None:
        self._model, self._solver = model, ChordSolver(model)
        self._rows = aligned_zeros(len(FOURTH_ORDER_DIRK.error), model.rows.size)
        self._base = model.vector()
        #: The state, weight and time of the matrix, if that may serve again.
        self._anchor: tuple[Array, float, float] | None = None

    @property
    def algebra(self) -> float:
        """The modelled cost of the last step's matrices and linear solves, in about nanoseconds a row."""
        return self._solver.linear.work

    def forget(self) -> None:
        """The next step makes a new matrix."""
        self._anchor = None

    def _linearise(self, state: Array, weight: float, t: float) -> None:
        self._anchor = state.copy(), weight, t
        self._solver.linearise(*self._anchor)

    def _stages(self, scheme: Tableau, t: float, h: float, size: float) -> bool:
        rows, self._solver.contraction = self._rows, 0.0
        for row, (base, guess) in enumerate(zip(scheme.bases, scheme.guesses, strict=True), 2):
            np.matmul(base, rows[:row], out=self._base)
            np.matmul(guess[1:], rows[1:row], out=rows[row])
            stage = Stage(self._base, scheme.weight * h, t + scheme.times[row - 1] * h)
            if self._solver.solve(stage, rows[row], size) <= 0:
                return False
        return True

    def step(
        self,
        scheme: Tableau,
        state: Array,
        t: float,
        h: float,
        precision: float,
        least_size: float,
        most_algebra: float = math.inf,
    ) -> tuple[Array, Array]:
        """The new state and its error, valid until the next call. Raises StepError if a stage fails.

        Stages are solved to the share `precision` of the state's norm, or of `least_size`. They fail once
        `algebra` reaches its most.
        """
        model, solver, rows, weight = self._model, self._solver, self._rows, scheme.weight * h
        solver.precision, solver.least_size, size = precision, least_size, model.rows.norm(state)
        rows[1], solver.linear.work, solver.linear.most_work = state, 0.0, most_algebra
        model.sweep(state, t, rows[0], h)
        may_serve = self._anchor is not None and 1 / _OTHER_STEPS < weight / self._anchor[1] < _OTHER_STEPS
        solved = may_serve and self._stages(scheme, t, h, size)
        if not solved:
            self._linearise(state, weight, t)
            solved = self._stages(scheme, t, h, size)
        if not solved or solver.contraction > _GOOD_CONTRACTION:
            self.forget()
        new = rows[len(scheme.error) - 1]
        if not (solved and math.isfinite(model.rows.total(model.sweep(new, t + h, self._base, 0.0)))):
            raise StepError("an implicit stage has failed")
        # The embedded scheme does not damp stiff modes, so the matrix has to.
        np.matmul(scheme.error, rows[: len(scheme.error)], out=solver.residual.array_w)
        return new, solver.divide()

    def checkpoint(self) -> Checkpoint:
        saved = Checkpoint(small={"preconditioner": self._solver.linear.choice})
        if self._anchor is None:
            return saved
        return saved.with_({"anchor": self._anchor[0]}, anchor_at=np.array(self._anchor[1:]))

    def restore(self, saved: Checkpoint) -> None:
        self._solver.linear.choice = saved.small.get("preconditioner", self._solver.linear.choice)
        self.forget()
        if "anchor" in saved.tall:
            self._linearise(saved.tall["anchor"], *map(float, saved.small["anchor_at"]))

    def close(self) -> None:
        self._solver.close()
