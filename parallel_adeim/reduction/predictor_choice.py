"""Which predictor suits the eigenvalues of f's Jacobian, and with how many evaluations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.collective import agreed
from ..common.errors import InputError
from ..protocol.model import Model
from ..settings.schema import AdeimSettings, is_fine
from ..stepping import chebyshev
from ..stepping.schemes import FOURTH_ORDER, HEUN, SecondOrderSsp
from ..stepping.stability import SAFE_SHARE, STABLE_GROWTH, largest_stable
from .predictor_schemes import SCHEMES, Scheme, lookback

#: A predictor with more evaluations than this costs hundreds of implicit steps.
MOST_EVALUATIONS = 2000
#: The sweeps of a relaxed predictor leave at most this share of their first guess's error.
_LEFT_BY_SWEEPS = 0.1
#: The numbers of evaluations that are tried: 5% apart, and all that make whole steps of fourth order.
_COUNTS = sorted(
    {round(count) for count in np.geomspace(2, MOST_EVALUATIONS, 142)}
    | set(range(FOURTH_ORDER.stages, MOST_EVALUATIONS, FOURTH_ORDER.stages))
)
#: What the pass between two Chebyshev stages costs, beside a cheap stencil.
_COMBINATION = 0.3
#: The inner eigenvalues are not known, so each outer one stands for so many points between it and zero.
_INNER_POINTS = 32


class Choice(NamedTuple):
    predictor: str
    evaluations: int
    #: δt over the stable step of Heun's method.
    stiffness: float

    def scheme(self) -> Scheme:
        return lookback() if self.predictor == "lookback" else SCHEMES[self.predictor](self.evaluations, self.stiffness)


def given_choice(model: Model, dt: float, settings: AdeimSettings) -> Choice | None:
    """The predictor that the settings name, if they do."""
    if settings.strategy == "lookback":
        return Choice("lookback", 1, 0.0)
    if settings.predictor is None or settings.predictor_steps is None:
        return None
    stiffness = dt / model.stable_step() if settings.predictor.startswith("relaxed") else 0.0
    return Choice(settings.predictor, settings.predictor_steps, stiffness)


def _second_order(z: Array, count: int, stiffness: float) -> bool:
    return _is_stable(SecondOrderSsp(count).growth(z / (count - 1)))


def _fourth_order(z: Array, count: int, stiffness: float) -> bool:
    return count % FOURTH_ORDER.stages == 0 and _is_stable(FOURTH_ORDER.growth(z * FOURTH_ORDER.stages / count))


def _chebyshev(z: Array, count: int, stiffness: float) -> bool:
    steps = chebyshev.euler_steps(count)
    can_reach = count <= chebyshev.MOST_STAGES and 2 * steps >= -z.real.min()
    return can_reach and _is_stable(chebyshev.growth(z / steps, count))


def _is_stable(growth: Array) -> bool:
    return bool(np.abs(growth).max() <= 1 + STABLE_GROWTH)


def _relaxed(z: Array, count: int, stiffness: float) -> bool:
    return bool(np.abs((stiffness + z) / (stiffness + 1)).max() <= _LEFT_BY_SWEEPS ** (1 / count))


def _relaxed_chebyshev(z: Array, count: int, stiffness: float) -> bool:
    """The sweeps multiply an error by T(1 + z / stiffness) / T(1 + 1 / stiffness), with Chebyshev's polynomial T."""
    if not stiffness:
        return False
    left = np.cosh(count * np.arccosh(1 + z / stiffness)) / np.cosh(count * np.arccosh(1 + 1 / stiffness))
    return bool(np.abs(left).max() <= _LEFT_BY_SWEEPS)


#: For each predictor: whether so many evaluations suffice, where z is δt times the eigenvalues.
_SUFFICES: dict[str, Callable[[Array, int, float], bool]] = {
    "second-order": _second_order,
    "fourth-order": _fourth_order,
    "chebyshev": _chebyshev,
    "relaxed": _relaxed,
    "relaxed-chebyshev": _relaxed_chebyshev,
}
#: By the full model's scheme, the predictors to choose from. Of two that cost the same, the first is taken.
_CANDIDATES = {
    "tr-bdf2": ("fourth-order", "second-order", "chebyshev"),
    "implicit-euler": ("relaxed", "relaxed-chebyshev"),
}


def cheapest(eigenvalues: Array, dt: float, candidates: tuple[str, ...], fewest: int) -> Choice:
    """The cheapest of these predictors that suffices. If none does, it has more than `MOST_EVALUATIONS`."""
    eigenvalues = np.minimum(eigenvalues.real, 0) + 1j * eigenvalues.imag  # what grows by itself is no instability
    z = np.outer(np.linspace(0, dt / SAFE_SHARE, _INNER_POINTS), eigenvalues)
    stiffness = max(dt / (SAFE_SHARE * largest_stable(eigenvalues, HEUN.growth)), float(np.abs(z).max()) / 2)
    best, least = Choice(candidates[0], max(math.ceil(stiffness), MOST_EVALUATIONS) + 1, stiffness), math.inf
    with np.errstate(all="ignore"):
        for count in _COUNTS:
            for name in candidates:
                cost = count + _COMBINATION * (count - 1) * name.endswith("chebyshev")
                if fewest <= count and cost < least and _SUFFICES[name](z, count, stiffness):
                    best, least = Choice(name, count, stiffness), cost
    return best


def refuse_unstable(model: Model, state: Array, dt: float, settings: AdeimSettings) -> None:
    """Check a given number of evaluations against the spectrum at the start, if the settings could not. Collective."""
    name, count = settings.predictor, settings.predictor_steps
    if name in ("fourth-order", "chebyshev") and count and settings.strategy == "lookahead":
        eigenvalues = model.outer_eigenvalues(state, 0.0)
        fewest = agreed(model.comm, lambda: cheapest(eigenvalues, dt, (name,), 2)).evaluations
        if count < fewest:
            more = f"Set adeim.predictor_steps to {fewest} or more" if fewest <= MOST_EVALUATIONS else "Take another"
            raise InputError(
                f"The predictor is unstable with {count} evaluation(s) for dt = {dt:.3g}. {more}, or lower dt."
            )


def choice_at(model: Model, state: Array, t: float, dt: float, settings: AdeimSettings) -> Choice:
    """For the spectrum at this state. A predictor that the settings name is kept. Collective.

    For a finer target than the default, the evaluations of one fourth-order step are spent in any case.
    """
    eigenvalues = model.outer_eigenvalues(state, t)
    candidates = (settings.predictor,) if settings.predictor else _CANDIDATES[model.scheme]
    fewest = FOURTH_ORDER.stages if is_fine(settings) else 2
    return agreed(model.comm, lambda: cheapest(eigenvalues, dt, candidates, fewest))
