"""The cheapest explicit formula for a step of a fixed length that is stable for f's spectrum, and accurate enough.

Errors are in units of the solution's third difference in time, h³ d³q/dt³.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...model.base import Model
from ..costs import CALL, row_cost
from ..schemes import chebyshev, ssp
from ..schemes.fixed_step import IMPLICIT_SCHEMES
from ..schemes.ssp import FOURTH_ORDER, HEUN, SecondOrder, SecondOrderSsp, Table
from ..solvers.dirk import guessed_stage_cost
from ..spectrum import SAFE_SHARE, largest_stable

#: Those that tend to the exact flow. Of two with as many evaluations, the first is taken.
EXPLICIT = ("fourth-order", "third-order", "second-order", "chebyshev")
#: Those that tend to implicit Euler's step.
ITERATIONS = ("relaxed", "relaxed-chebyshev")
#: The stages of a part, where they are fixed.
STAGES = {"third-order": 3, "fourth-order": FOURTH_ORDER.stages, "euler": 1}
#: The search ends at so many evaluations, which cost hundreds of implicit steps.
MOST_EVALUATIONS = 2000
#: The numbers of parts or of iterations that are tried, 5% apart.
_COUNTS = np.unique(np.geomspace(1, MOST_EVALUATIONS, 160).round().astype(int))
#: Formulas of different orders are compared on a mode whose eigenvalue times the step has this size.
_RESOLVED = 0.3
#: Iterations leave at most this share of their first guess's error.
_MOST_LEFT = 0.1
#: They are tested at so many points between each eigenvalue and zero.
_INNER_POINTS = 8
#: The calls from Python that come with each evaluation of an implicit step.
_CALLS_AN_EVALUATION = 3
#: What a formula's evaluation costs with its sums of vectors and its share of the checks, over a plain one.
_OVERHEAD = 2
#: So many are always worth it. An implicit step that is cheaper still has had little to do.
_ALWAYS_AFFORDED = 10


def affordable_evaluations(model: Model, steps: int, evaluations: int, newton_steps: int) -> float:
    """Those of a formula that costs as much as a fixed implicit step, after some `steps` with this work in all.

    Steps with no evaluations are those of the user's own solver, which is taken to use Newton's method.
    """
    evaluation = row_cost(model) * model.rows.count + CALL * (not model.operations)
    iterations = evaluations * (evaluation + _CALLS_AN_EVALUATION * CALL)
    stages = IMPLICIT_SCHEMES[model.scheme].stages * (newton_steps if evaluations else steps)
    cost = (iterations + stages * guessed_stage_cost(model)) / steps
    return max(cost / (_OVERHEAD * evaluation), _ALWAYS_AFFORDED)


class Formula(NamedTuple):
    """A step in equal `parts`, each with so many `stages` of the named kind."""

    name: str
    stages: int
    parts: int = 1
    #: For iterations: the step over the stable one of Heun's method.
    stiffness: float = 0.0

    @property
    def evaluations(self) -> int:
        return self.stages * self.parts

    @property
    def iterates(self) -> bool:
        return self.name in ITERATIONS

    def _iterations(self) -> tuple[Table, float]:
        return (ssp.relaxed if self.name == "relaxed" else ssp.relaxed_chebyshev)(self.stages, self.stiffness)

    def table(self) -> Table:
        if self.iterates:
            return self._iterations()[0]
        if self.name == "euler":
            return ssp.euler(self.parts, 1 / self.parts)
        if self.name in STAGES:
            part = ssp.third_order() if self.name == "third-order" else ssp.fourth_order()
        else:
            part = (ssp.second_order if self.name == "second-order" else chebyshev.table)(self.stages)
        return ssp.in_parts(part, self.parts)

    @property
    def error(self) -> float:
        """The leading term of a step's. For iterations, the share that they leave of a parabola's."""
        if self.iterates:
            return self._iterations()[1]
        mode = _RESOLVED / self.parts
        squared = self.stages * self.stages
        if self.name == "second-order":
            of_part = 1 / (6 * (self.stages - 1))
        elif self.name == "chebyshev":
            of_part = 1 / 6 - (squared - 4) / (10 * (squared - 1))
        else:
            of_part = {"euler": 1 / (2 * mode), "third-order": mode / 24, "fourth-order": mode * mode / 2160}[self.name]
        return of_part / (self.parts * self.parts)


def _third_order_growth(z: Array) -> Array:
    return 1 + z * (1 + z / 2 * (1 + z / 3))


#: The stability functions: of a whole part, or where its stages vary, of one of the Euler steps that it reaches.
_GROWTH: dict[str, Callable[[Array], Array]] = {
    "euler": HEUN.growth,
    "second-order": SecondOrderSsp(SecondOrder.euler_steps + 1).growth,
    "third-order": _third_order_growth,
    "fourth-order": FOURTH_ORDER.growth,
    "chebyshev": chebyshev.growth,
}


class Formulas:
    """Those for a step `h`, where f's Jacobian has these outer eigenvalues."""

    def __init__(self, eigenvalues: Array, h: float) -> None:
        self._eigenvalues = eigenvalues
        self._h = h
        self._steps: dict[str, float] = {}
        #: The step over the stable one of Heun's method.
        self.stiffness = self._stable_steps("euler")

    def _stable_steps(self, name: str) -> float:
        """How many of them the step holds."""
        if name not in self._steps:
            self._steps[name] = self._h / (SAFE_SHARE * largest_stable(self._eigenvalues, _GROWTH[name]))
        return self._steps[name]

    def with_evaluations(self, name: str, evaluations: int) -> Formula:
        """It may be unstable. `evaluations` must be a multiple of the formula's `STAGES`, if those are fixed."""
        stages = STAGES.get(name, evaluations)
        return Formula(name, stages, evaluations // stages, self.stiffness * (name in ITERATIONS))

    def _stable(self, name: str) -> Iterator[Formula]:
        """In ever more parts, each with the fewest stages that are stable."""
        steps = self._stable_steps(name)
        for parts in _COUNTS.tolist():
            if name == "second-order":
                yield Formula(name, 2 if self.stiffness <= parts else math.ceil(steps / parts) + 1, parts)
            elif name == "chebyshev":
                if (stages := chebyshev.stages_for(steps / parts)) <= chebyshev.MOST_STAGES:
                    yield Formula(name, stages, parts)
            elif steps <= parts:
                yield Formula(name, STAGES[name], parts)

    def _converging(self, name: str, most_left: float) -> Iterator[Formula]:
        """The inner eigenvalues are not known, so each outer one stands for a few points between it and zero."""
        damped = np.minimum(self._eigenvalues.real, 0) + 1j * self._eigenvalues.imag
        z = np.outer(np.linspace(0, self._h / SAFE_SHARE, _INNER_POINTS), damped).ravel()
        stiffness = max(self.stiffness, float(np.abs(z).max()) / 2)
        counts = _COUNTS[1:, np.newaxis]
        with np.errstate(all="ignore"):
            if name == "relaxed":
                left = np.abs((stiffness + z) / (stiffness + 1)) ** counts
            else:  # T(1 + z / stiffness) / T(1 + 1 / stiffness), with Chebyshev's polynomial T
                left = np.abs(np.cosh(counts * np.arccosh(1 + z / stiffness)))
                left /= np.cosh(counts * np.arccosh(1 + np.reciprocal(stiffness)))
        for count in _COUNTS[1:][left.max(axis=1) <= most_left].tolist():
            yield Formula(name, count, 1, stiffness)

    def cheapest(self, names: Sequence[str], most_error: float = math.inf) -> Formula | None:
        """Of these kinds; None if none does with `MOST_EVALUATIONS`."""
        best = None
        for name in names:
            iterates = name in ITERATIONS
            for formula in self._converging(name, min(most_error, _MOST_LEFT)) if iterates else self._stable(name):
                if formula.evaluations >= (best.evaluations if best else MOST_EVALUATIONS + 1):
                    break
                if formula.error <= most_error:
                    best = formula
        return best
