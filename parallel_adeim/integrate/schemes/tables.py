"""Explicit formulas as tables of stages on numbered vectors, for code that runs any of them in one compiled loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...model.stages import EulerStage, Stages
from .ssp import FOURTH_ORDER, SecondOrderSsp

#: The state, which no stage changes; three vectors for work; and the start of each later part of a step.
STATE, A, B, C, D = range(5)
VECTORS = 5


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
