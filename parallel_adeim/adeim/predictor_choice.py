"""Which predictor suits the eigenvalues of f's Jacobian, and with how many evaluations."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.collective import agreed
from ..core.errors import InputError
from ..core.settings import AdeimSettings
from ..integrate.schemes import chebyshev
from ..integrate.schemes.ssp import FOURTH_ORDER, HEUN, SecondOrderSsp
from ..integrate.spectrum import SAFE_SHARE, STABLE_GROWTH, largest_stable, lasting_eigenvalues
from ..model.base import Model
from .predictor_schemes import SCHEMES, PredictorScheme, lookback

#: A predictor with more evaluations than this costs hundreds of implicit steps.
MOST_EVALUATIONS = 2000
#: The numbers of evaluations that are tried: 5% apart, and all that make whole steps of fourth order.
_COUNTS = sorted(
    {round(count) for count in np.geomspace(2, MOST_EVALUATIONS, 142)}
    | set(range(FOURTH_ORDER.stages, MOST_EVALUATIONS, FOURTH_ORDER.stages))
)
#: The inner eigenvalues are not known, so each outer one stands for so many points between it and zero.
_INNER_POINTS = 32
#: The factor of a predictor that cannot have so many evaluations.
_UNFIT = np.array(np.inf)


class Accuracy(NamedTuple):
    """What a predictor must do beyond being stable."""

    fewest_evaluations: int
    #: The share of their first guess's error that a relaxed predictor's iterations may leave.
    left_by_iterations: float


USUAL = Accuracy(2, 0.1)
#: It at least halves the mismatch, mostly for one evaluation.
FINE = Accuracy(3, 0.05)


class Choice(NamedTuple):
    predictor: str
    evaluations: int
    #: δt over the stable step of Heun's method.
    stiffness: float

    def has_stages_of(self, other: "Choice") -> bool:
        """Only the iterations depend on the stiffness."""
        return self == other or (self[:2] == other[:2] and self.predictor not in _LEFT)

    def scheme(self) -> PredictorScheme:
        return lookback() if self.predictor == "lookback" else SCHEMES[self.predictor](self.evaluations, self.stiffness)


def given_choice(dt: float, settings: AdeimSettings, stable_step: Callable[[], float]) -> Choice | None:
    """The predictor that the settings name, if they do."""
    if settings.strategy == "lookback":
        return Choice("lookback", 1, 0.0)
    if settings.predictor is None or settings.predictor_steps is None:
        return None
    stiffness = dt / stable_step() if settings.predictor.startswith("relaxed") else 0.0
    return Choice(settings.predictor, settings.predictor_steps, stiffness)


def _second_order(z: Array, count: int) -> Array:
    return SecondOrderSsp(count).growth(z / (count - 1))


def _third_order(z: Array, count: int) -> Array:
    return 1 + z * (1 + z / 2 * (1 + z / 3)) if count == 3 else _UNFIT


def _fourth_order(z: Array, count: int) -> Array:
    steps, left_over = divmod(count, FOURTH_ORDER.stages)
    return _UNFIT if left_over else FOURTH_ORDER.growth(z / steps)


def _chebyshev(z: Array, count: int) -> Array:
    steps = chebyshev.euler_steps(count)
    can_reach = count <= chebyshev.MOST_STAGES and 2 * steps >= -z.real.min()
    return chebyshev.growth(z / steps, count) if can_reach else _UNFIT


def _relaxed(z: Array, count: int, stiffness: float) -> Array:
    return np.abs((stiffness + z) / (stiffness + 1)) ** count


def _relaxed_chebyshev(z: Array, count: int, stiffness: float) -> Array:
    """T(1 + z / stiffness) / T(1 + 1 / stiffness), with Chebyshev's polynomial T."""
    if not stiffness:
        return _UNFIT
    return np.cosh(count * np.arccosh(1 + z / stiffness)) / np.cosh(count * np.arccosh(1 + 1 / stiffness))


#: With so many evaluations, where z is δt times an eigenvalue: the factor by which an explicit predictor's step
#: multiplies that mode, and by which a relaxed predictor multiplies its first guess's error.
_GROWTH = {
    "second-order": _second_order,
    "third-order": _third_order,
    "fourth-order": _fourth_order,
    "chebyshev": _chebyshev,
}
_LEFT = {"relaxed": _relaxed, "relaxed-chebyshev": _relaxed_chebyshev}
#: By the full model's scheme, the predictors to choose from. Of two with as many evaluations, the first is taken.
_CANDIDATES = {
    "tr-bdf2": ("fourth-order", "third-order", "second-order", "chebyshev"),
    "implicit-euler": ("relaxed", "relaxed-chebyshev"),
}


def _suffices(choice: Choice, z: Array, accuracy: Accuracy) -> bool:
    name, count, stiffness = choice
    if name in _LEFT:
        return bool(np.abs(_LEFT[name](z, count, stiffness)).max() <= accuracy.left_by_iterations)
    return count >= accuracy.fewest_evaluations and bool(np.abs(_GROWTH[name](z, count)).max() <= 1 + STABLE_GROWTH)


def cheapest(eigenvalues: Array, dt: float, candidates: tuple[str, ...], accuracy: Accuracy = USUAL) -> Choice:
    """The cheapest of these predictors that suffices. If none does, it has more than `MOST_EVALUATIONS`."""
    eigenvalues = np.minimum(eigenvalues.real, 0) + 1j * eigenvalues.imag  # what grows by itself is no instability
    z = np.outer(np.linspace(0, dt / SAFE_SHARE, _INNER_POINTS), eigenvalues)
    stiffness = max(dt / (SAFE_SHARE * largest_stable(eigenvalues, HEUN.growth)), float(np.abs(z).max()) / 2)
    with np.errstate(all="ignore"):
        for count, name in itertools.product(_COUNTS, candidates):
            if _suffices(choice := Choice(name, count, stiffness), z, accuracy):
                return choice
    return Choice(candidates[0], max(math.ceil(stiffness), MOST_EVALUATIONS) + 1, stiffness)


def refuse_unstable(model: Model, state: Array, dt: float, settings: AdeimSettings) -> None:
    """Check a given number of evaluations against the spectrum at the start, if the settings could not. Collective."""
    name = settings.predictor
    count = settings.predictor_steps
    if name in _GROWTH and name != "second-order" and count and settings.strategy == "lookahead":
        eigenvalues = lasting_eigenvalues(model, state, 0.0)
        fewest = agreed(model.comm, lambda: cheapest(eigenvalues, dt, (name,))).evaluations
        if count < fewest:
            more = f"Set adeim.predictor_steps to {fewest} or more" if fewest <= MOST_EVALUATIONS else "Take another"
            raise InputError(
                f"The predictor is unstable with {count} evaluation(s) for dt = {dt:.3g}. {more}, or lower dt."
            )


def choice_at(model: Model, state: Array, t: float, dt: float, settings: AdeimSettings, accuracy: Accuracy) -> Choice:
    """For the spectrum at this state. A predictor that the settings name is kept. Collective."""
    eigenvalues = lasting_eigenvalues(model, state, t)
    candidates = (settings.predictor,) if settings.predictor else _CANDIDATES[model.scheme]
    return agreed(model.comm, lambda: cheapest(eigenvalues, dt, candidates, accuracy))
