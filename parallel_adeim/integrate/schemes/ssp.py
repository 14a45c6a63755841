"""Explicit Runge–Kutta schemes that preserve strong stability (SSP), as steps and as tables of stages.

A formula's `step` writes into `out`, which may be `state`. It returns this rank's squared distance from the last
stage, a first-order result at the same time, or NaN after a failure. For each evaluation of f, Heun's method advances
by half of forward Euler's stable step, the fourth-order scheme by 0.6 of it, and the second-order scheme of s stages by
(s − 1)/s.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...core.arrays import Array, parts
from ...model.stages import EulerStage, Stages
from ..costs import evaluation_cost
from ..spectrum import largest_stable
from .base import Scheme, Step, Workspace, two_parts

#: The state, which no stage changes; three vectors for work; and the start of each later part of a step.
STATE, A, B, C, D = range(5)
VECTORS = 5


@dataclass(frozen=True)
class SecondOrderSsp:
    """s Euler steps of h / (s − 1), averaged with the start. It needs two `work` vectors, or for s = 2 one."""

    stages: int
    order = 2

    @property
    def euler_steps(self) -> int:
        """How many times a stage fits into the step."""
        return self.stages - 1

    def step(self, stages: Stages, state: Array, t: float, h: float, work: Sequence[Array], out: Array) -> float:
        euler = h / self.euler_steps
        path = []
        current = state
        for stage in range(self.euler_steps):
            path.append(EulerStage(current, t + stage * euler, work[stage % 2], euler))
            current = work[stage % 2]
        return stages.take([*path, EulerStage(current, t + h, out, h / self.stages, state, 1 / self.stages)])

    def growth(self, z: Array) -> Array:
        """The stability function, where z is an eigenvalue times one stage's step."""
        return (1 + (self.stages - 1) * (1 + z) ** self.stages) / self.stages


class FourthOrderSsp:
    """Ketcheson's scheme of ten stages. It needs three `work` vectors."""

    stages = 10
    order = 4
    euler_steps = 6

    def step(self, stages: Stages, state: Array, t: float, h: float, work: Sequence[Array], out: Array) -> float:
        a, b, middle = work
        euler = h / 6

        def euler_steps(start: Array, first: int) -> list[EulerStage]:
            path = (start, a, b, a, b)
            return [EulerStage(path[n], t + (first + n) * euler, path[n + 1], euler) for n in range(4)]

        fifth = EulerStage(b, t + 4 * euler, middle, h / 15, state, 0.6)
        check = stages.take([*euler_steps(state, 0), fifth]) + stages.take(euler_steps(middle, 2))
        stages.extend(middle, state, 1.25, a)
        return 0 * check + stages.take([EulerStage(b, t + h, out, h / 10, middle, 0.4)])

    def growth(self, z: Array) -> Array:
        """The stability function, where z is an eigenvalue times the whole step."""
        five = (1 + z / 6) ** 5
        return 0.04 + 0.72 * five + 0.24 * five**2


HEUN = SecondOrderSsp(2)
FOURTH_ORDER = FourthOrderSsp()


class _SspScheme(Scheme):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._layouts = workspace.layouts

    @abstractmethod
    def _formula(self, h: float) -> SecondOrderSsp | FourthOrderSsp: ...

    def limit_by_euler(self, stable_euler_step: float) -> float:
        return self.euler_steps * stable_euler_step

    def cost(self, h: float) -> float:
        return self._formula(h).stages * evaluation_cost(self.model) * self._layouts.precision.stage_cost

    def attempt(self, state: Array, step: Step, out: Array) -> float:
        formula = self._formula(step.h)
        change = self._layouts.cheapest(formula, state, step.t, step.h, out)
        return math.sqrt(change) * formula.euler_steps / (step.h * step.h)

    def redo(self, state: Array, step: Step, new: Array, out: Array) -> None:
        """With as many stages in each part, and in double precision, so that the error includes the rounding."""
        formula = self._formula(step.h)
        first, second = two_parts(step)
        self._layouts.in_double(formula, state, first.t, first.h, out)
        self._layouts.in_double(formula, out, second.t, second.h, out)
        self.workspace.work.spent += 2 * self.cost(step.h)

    def after_check(self, state: Array, step: Step, new: Array, spare: Array, is_accepted: bool) -> None:
        if is_accepted:
            self._layouts.compare_precisions(self._formula(step.h), state, step.t, step.h, new, spare)
        else:
            self._layouts.precision.distrust()


class FourthOrder(_SspScheme):
    """For steps that accuracy limits, and for a spectrum near the imaginary axis."""

    key = "fourth_order"
    order = FOURTH_ORDER.order
    euler_steps = FOURTH_ORDER.euler_steps

    def _formula(self, h: float) -> FourthOrderSsp:
        return FOURTH_ORDER

    def growth(self, z: Array) -> Array:
        return FOURTH_ORDER.growth(z)


class SecondOrder(_SspScheme):
    """With as many stages as the step needs: for steps that stability alone limits."""

    key = "second_order"
    order = SecondOrderSsp.order
    #: With so many the scheme has 97.5% of all that it can gain.
    euler_steps = 39
    #: Its steps may have few stages, beside which the rest of a check is dear.
    longest_check_gap = 128
    needs_trial = False

    @property
    def error_power(self) -> int:
        """The stages stay as long as they are."""
        return 1

    def _formula(self, h: float) -> SecondOrderSsp:
        return SecondOrderSsp(parts(h, self.stable_step / self.euler_steps) + 1)

    def growth(self, z: Array) -> Array:
        """With the most stages, where z is an eigenvalue times one of them."""
        return SecondOrderSsp(self.euler_steps + 1).growth(z)

    def stability_limit(self, eigenvalues: Array) -> float:
        return self.euler_steps * largest_stable(eigenvalues, self.growth)


class TableRow(NamedTuple):
    """out = same·source + of_base·base + rate·h·f(source, t + time·h). `out` may be `base`.

    Where the rate is 0, of_other·other stands in place of f, and `out` may be any of them.
    """

    out: int
    source: int
    base: int = STATE
    other: int = STATE
    same: float = 1.0
    of_base: float = 0.0
    of_other: float = 0.0
    rate: float = 0.0
    time: float = 0.0


#: The last row's `out` is the result.
Table = list[TableRow]


class _Listing(Stages):
    """Notes what a formula of `ssp.py` does in a step of length 1."""

    def __init__(self) -> None:
        self.table: Table = []

    def take(self, stages: Sequence[EulerStage]) -> float:
        numbered: Any = stages
        for state, t, out, rate, base, pull in numbered:
            self.table.append(TableRow(out, state, base or STATE, same=1 - pull, of_base=pull, rate=rate, time=t))
        return 0.0

    def extend(self, vector: Any, away_from: Any, share: float, spare: Any) -> None:
        self.table.append(TableRow(vector, vector, away_from, same=1 + share, of_base=-share))


def _listed(formula: Any, out: int) -> Table:
    listing = _Listing()
    formula.step(listing, STATE, 0.0, 1.0, (A, B, C), out)
    return listing.table


def second_order(stages: int) -> Table:
    """Heun's method, or its relative with more stages."""
    return _listed(SecondOrderSsp(stages), (A, B)[(stages - 1) % 2])


def third_order() -> Table:
    """Shu and Osher's three stages."""
    return [
        TableRow(A, STATE, rate=1.0),
        TableRow(B, A, same=1 / 4, of_base=3 / 4, rate=1 / 4, time=1.0),
        TableRow(A, B, same=2 / 3, of_base=1 / 3, rate=2 / 3, time=0.5),
    ]


def fourth_order() -> Table:
    return _listed(FOURTH_ORDER, C)


def euler(steps: int, length: float) -> Table:
    """So many forward Euler steps of `length`·h."""
    path = [STATE] + [(A, B)[n % 2] for n in range(steps)]
    return [TableRow(path[n + 1], path[n], rate=length, time=n * length) for n in range(steps)]


def in_parts(table: Table, parts: int) -> Table:
    """The step as so many equal ones."""
    whole: Table = []
    for part in range(parts):
        if part:
            whole.append(TableRow(D, whole[-1].out))
        start = D if part else STATE
        for row in table:
            reads = {"source": row.source or start, "base": row.base or start, "other": row.other or start}
            whole.append(row._replace(**reads, rate=row.rate / parts, time=(part + row.time) / parts))
    return whole


def _iteration(out: int, source: int, damping: float) -> TableRow:
    return TableRow(out, source, same=1 - damping, of_base=damping, rate=damping, time=1.0)


def relaxed(count: int, stiffness: float) -> tuple[Table, float]:
    """Damped iterations on the implicit Euler equation, x ← x + ω (q + h f(x) − x), from a first guess in A.

    They are forward Euler steps in a pseudo-time, which ω = 1 / (1 + stiffness) keeps stable. Also returns the share
    of a smooth error in the guess that they leave.
    """
    damping = 1 / (1 + stiffness)
    table = []
    left = 1.0
    for n in range(count):
        table.append(_iteration((B, A)[n % 2], (A, B)[n % 2], damping))
        left *= 1 - damping
    return table, left


def relaxed_chebyshev(count: int, stiffness: float) -> tuple[Table, float]:
    """Those iterations under Chebyshev's acceleration (Golub and Varga), which needs the root of their number."""
    damping = 1 / (1 + stiffness)
    contraction = 1 - damping
    table = [_iteration(B, A, damping)]
    old = B
    new = A
    boost = 2.0
    left = contraction
    for _ in range(count - 1):
        boost = 1 / (1 - contraction * contraction * boost / 4)
        left *= contraction * boost / 2
        table.append(TableRow(new, new, same=1 - boost, of_base=boost * damping))
        table.append(TableRow(new, old, new, same=boost * contraction, of_base=1.0, rate=boost * damping, time=1.0))
        old, new = new, old
    return table, left
