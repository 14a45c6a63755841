"""The predictors as lists of stages, which `predictor.py` runs on all rows or on the sampled ones."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..integrate.schemes import chebyshev
from ..integrate.schemes.ssp import FOURTH_ORDER, SecondOrderSsp
from ..model.stages import EulerStage, Stages

#: Vectors go by number: the state, which no stage changes, and four for work.
STATE, A, B, C, D = range(5)
VECTORS = 5
#: TR-BDF2's error constant.
_TR_BDF2_ERROR = 1 / 2**0.5 - 2 / 3


class PredictorStage(NamedTuple):
    """out = same·source + of_base·base + rate·δt·f(source, t + time·δt). `out` may be `base`.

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


class PredictorScheme(NamedTuple):
    """The last stage's `out` is the sample."""

    stages: list[PredictorStage]
    #: Its distance from the implicit model's step, in third differences of the state. It is not defined for a
    #: predictor of lower order than that model.
    mismatch: float = 1.0
    #: Whether A begins as the extrapolation of the last three states.
    starts_ahead: bool = False
    #: The share of an error in that first guess which the stages bring to light.
    reach: float = 1.0
    #: Whether on the sampled rows these stages stay in the basis, and one more leaves it.
    is_projected: bool = False


class _Listing(Stages):
    """Notes what an explicit scheme does in a step of length 1."""

    def __init__(self) -> None:
        self.stages: list[PredictorStage] = []

    def take(self, iterations: Sequence[EulerStage]) -> float:
        numbered: Any = iterations
        for state, t, out, rate, base, pull in numbered:
            self.stages.append(
                PredictorStage(out, state, base or STATE, same=1 - pull, of_base=pull, rate=rate, time=t)
            )
        return 0.0

    def extend(self, vector: Any, away_from: Any, share: float, spare: Any) -> None:
        self.stages.append(PredictorStage(vector, vector, away_from, same=1 + share, of_base=-share))


def euler_stages(count: int, length: float) -> list[PredictorStage]:
    """So many forward Euler steps of `length`·δt."""
    path = [STATE] + [(A, B)[n % 2] for n in range(count)]
    return [PredictorStage(path[n + 1], path[n], rate=length, time=n * length) for n in range(count)]


def lookback() -> PredictorScheme:
    """q − δt f(q)."""
    return PredictorScheme(euler_stages(1, -1.0))


def euler(count: int, stiffness: float) -> PredictorScheme:
    """The paper's: C_τ forward Euler steps of δt / C_τ."""
    return PredictorScheme(euler_stages(count, 1 / count))


def reduced(count: int, stiffness: float) -> PredictorScheme:
    """The paper's Remarks 2 and 3."""
    return PredictorScheme(euler_stages(count, 1 / count), is_projected=True)


def second_order(count: int, stiffness: float) -> PredictorScheme:
    """Heun's method, or its relative with more stages.

    Off the sampled rows the state follows the predictor, and so inherits its bias. Forward Euler's is of first
    order and feeds every oscillation, which adds up over a long run.
    """
    listing: Any = _Listing()
    scheme: Any = SecondOrderSsp(count)
    scheme.step(listing, STATE, 0.0, 1.0, (A, B), (A, B)[(count - 1) % 2])
    return PredictorScheme(listing.stages, _TR_BDF2_ERROR + 1 / (6 * (count - 1)))


def third_order(count: int, stiffness: float) -> PredictorScheme:
    """Shu and Osher's three stages. For one more than Heun's, they end five times nearer to the implicit model."""
    stages = [
        PredictorStage(A, STATE, rate=1.0),
        PredictorStage(B, A, same=1 / 4, of_base=3 / 4, rate=1 / 4, time=1.0),
        PredictorStage(A, B, same=2 / 3, of_base=1 / 3, rate=2 / 3, time=0.5),
    ]
    return PredictorScheme(stages, _TR_BDF2_ERROR)


def fourth_order(count: int, stiffness: float) -> PredictorScheme:
    """Steps of Ketcheson's ten stages, which unlike those of second order are stable on the imaginary axis."""
    listing: Any = _Listing()
    scheme: Any = FOURTH_ORDER
    steps = count // FOURTH_ORDER.stages
    start = STATE
    for step in range(steps):
        scheme.step(listing, start, step / steps, 1 / steps, (A, B, C), D)
        start = D
    return PredictorScheme(listing.stages, _TR_BDF2_ERROR)


def runge_kutta_chebyshev(count: int, stiffness: float) -> PredictorScheme:
    """For diffusion, where its stages reach as far as count²/3 Euler steps. C holds δt·f(q)."""
    (_, first_rate, *_), *rows = chebyshev.recurrence(count)
    stages = [PredictorStage(C, STATE, same=0.0, rate=1.0), PredictorStage(A, STATE, C, of_base=first_rate)]
    older = STATE
    old = A
    new = B
    for time, rate, of_old, of_older, of_slope in rows:
        stages.append(
            PredictorStage(new, older, STATE, C, same=of_older, of_base=1 - of_old - of_older, of_other=of_slope)
        )
        stages.append(PredictorStage(new, old, new, same=of_old, of_base=1.0, rate=rate, time=time))
        older, old, new = old, new, old
    return PredictorScheme(stages, _TR_BDF2_ERROR + 1 / 6 - (count**2 - 4) / (10 * (count**2 - 1)))


def _iteration(out: int, source: int, damping: float) -> PredictorStage:
    return PredictorStage(out, source, same=1 - damping, of_base=damping, rate=damping, time=1.0)


def _of_iterations(stages: list[PredictorStage], left: float) -> PredictorScheme:
    """The iterations leave this share of their first guess's error, which is a third difference."""
    return PredictorScheme(stages, left / (1 - left), starts_ahead=True, reach=1 - left)


def relaxed(count: int, stiffness: float) -> PredictorScheme:
    """Damped iterations on the implicit Euler equation, x ← x + ω (q + δt f(x) − x), from an extrapolation.

    These are forward Euler steps in a pseudo-time, and ω keeps them stable for any δt. They tend to the full
    model's own next state, where the plain predictor tends to the exact flow. On a sharp front that
    difference is what the basis lacks.
    """
    damping = 1 / (1 + stiffness)
    stages = [_iteration((B, A)[n % 2], (A, B)[n % 2], damping) for n in range(count)]
    return _of_iterations(stages, math.prod([1 - damping] * count))  # a power may round differently on another rank


def relaxed_chebyshev(count: int, stiffness: float) -> PredictorScheme:
    """Those iterations under Chebyshev's acceleration (Golub and Varga), which needs the root of their number."""
    damping = 1 / (1 + stiffness)
    contraction = 1 - damping
    stages = [_iteration(B, A, damping)]
    old = B
    new = A
    boost = 2.0
    left = contraction
    for _ in range(count - 1):
        boost = 1 / (1 - contraction * contraction * boost / 4)
        left *= contraction * boost / 2
        stages.append(PredictorStage(new, new, same=1 - boost, of_base=boost * damping))
        stages.append(
            PredictorStage(new, old, new, same=boost * contraction, of_base=1.0, rate=boost * damping, time=1.0)
        )
        old, new = new, old
    return _of_iterations(stages, left)


#: By the name in `adeim.predictor`, from C_τ and from δt over the stable step of Heun's method.
SCHEMES = {
    "second-order": second_order,
    "third-order": third_order,
    "fourth-order": fourth_order,
    "chebyshev": runge_kutta_chebyshev,
    "relaxed": relaxed,
    "relaxed-chebyshev": relaxed_chebyshev,
    "euler": euler,
    "reduced": reduced,
}
