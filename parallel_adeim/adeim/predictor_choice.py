"""Which formula predicts, and which one checks a refresh: from the settings, f's spectrum and the checks so far."""

import math
from typing import Any

from ..core.arrays import Array
from ..core.checkpoint import Keys
from ..core.collective import agreed
from ..core.errors import InputError
from ..core.settings import AdeimSettings
from ..integrate.control.formula import EXPLICIT, ITERATIONS, Formula, Formulas
from ..integrate.spectrum import lasting_eigenvalues
from ..model.base import Model

#: The error of TR-BDF2's step in third differences of the state, and that of implicit Euler's in second differences.
_IMPLICIT_ERROR = {"tr-bdf2": 1 / 2**0.5 - 2 / 3, "implicit-euler": 1 / 2}
#: A reduced step loses nothing within a share of that error. Where the solve is free, it has the whole error, and the
#: differences lag by a step.
_OF_FREE_SOLVE = 1.25
#: Where it is limited, it stays nearer to the exact step, since the implicit model's errors may cancel by luck.
_OF_LIMITED_SOLVE = 0.5
#: Iterations tend to the implicit model's step, and so any distance from that adds to its error.
_OF_ITERATIONS = 0.02
#: A check takes the step in so many times the parts, which leaves a ninth of the error or less.
_CHECK_PARTS = 3
#: The factor between the errors of one predictor and the next better one.
_BETTER = 3.0
#: The predictor takes so many evaluations between two estimates of the spectrum, which cost a tenth of that.
_BETWEEN_ESTIMATES = 1000
#: C_τ in the paper: the fewest Euler steps of a predictor whose evaluations are not given.
_PAPERS_STEPS = 5
_KEYS = Keys(stiffness="stiffness", most_error="_most_error", due="due", may_improve="may_improve")


def _kind(settings: AdeimSettings) -> str | None:
    """The paper's reduced predictor has Euler's stages."""
    return "euler" if settings.predictor == "reduced" else settings.predictor


def _given(model: Model, settings: AdeimSettings, formulas: Formulas) -> Formula:
    """With `predictor_steps` evaluations. If no kind is named, it is of the model's order where that is stable."""
    count = settings.predictor_steps
    if (name := _kind(settings)) is None:
        second_order = formulas.cheapest(("second-order",))
        name = "second-order" if second_order and second_order.evaluations <= count else "euler"
        name = "relaxed" if model.scheme == "implicit-euler" else name
    return formulas.with_evaluations(name, count)


def refuse_unstable(model: Model, state: Array, dt: float, settings: AdeimSettings) -> None:
    """Check a given number of evaluations against the spectrum at the start. Collective."""
    if not settings.predictor_steps or settings.strategy == "lookback":
        return
    formulas = Formulas(lasting_eigenvalues(model, state, 0.0, dt), dt)
    given = agreed(model.comm, lambda: _given(model, settings, formulas))
    stable = agreed(model.comm, lambda: formulas.cheapest((given.name,)))
    if not given.iterates and not (stable and stable.evaluations <= given.evaluations):
        more = f"Set adeim.predictor_steps to {stable.evaluations} or more" if stable else "Take another"
        raise InputError(
            f"The predictor is unstable with {given.evaluations} evaluation(s) for dt = {dt:.3g}. {more}, or lower dt."
        )


class PredictorChoice:
    """No choice reads a clock or the end of the run, so a restart repeats them all."""

    def __init__(self, model: Model, dt: float, settings: AdeimSettings, is_users: bool) -> None:
        """If the predictor `is_users`, the formula only serves to check it."""
        self._model = model
        self._dt = dt
        self._settings = settings
        self._is_ours = not is_users and settings.strategy == "lookahead"
        self._is_free = self._is_ours and not settings.predictor_steps
        kind = _kind(settings)
        iterates = self._is_ours and model.scheme == "implicit-euler" and kind in (None, *ITERATIONS)
        self._kinds = ITERATIONS if iterates else EXPLICIT
        self.formula: Formula | None = None
        self.accurate: Formula | None = None
        #: The step over the stable one of Heun's method.
        self.stiffness = 0.0
        self._most_error = math.inf
        #: The step at which the spectrum is estimated next.
        self.due = 0
        #: Whether a check that finds too large a loss may still bring a better predictor before that.
        self.may_improve = True

    def _pair(self, formulas: Formulas, most_error: float) -> tuple[Formula | None, Formula | None]:
        """The predictor's formula, and the best of any kind."""
        settings = self._settings
        best = formulas.cheapest(self._kinds, most_error)
        if self._is_ours and settings.predictor_steps:
            return _given(self._model, settings, formulas), best
        if not (self._is_ours and (kind := _kind(settings))):
            return best, best
        named = formulas.cheapest((kind,), most_error)
        if named and kind == "euler":
            named = named._replace(parts=max(named.parts, _PAPERS_STEPS))
        return named, best

    def _choose(self, eigenvalues: Array, has_failed: bool, most_evaluations: float) -> Any:
        formulas = Formulas(eigenvalues, self._dt)
        old = self.formula
        wanted = self._most_error * (1.0 if has_failed else _BETTER)
        stable = self._pair(formulas, wanted)[0]
        if has_failed and old and stable and stable.evaluations <= old.evaluations:  # so it was stable
            wanted = old.error / _BETTER
        for most_error in (wanted, self._most_error, math.inf):
            formula, best = self._pair(formulas, most_error)
            if formula and best and formula.evaluations <= most_evaluations:
                break
        return formula, best, most_error, formulas.stiffness, self._is_free and most_error == wanted

    def choose(self, state: Array, step: int, signal: Array, has_failed: bool, most_evaluations: float) -> bool:
        """For the spectrum at this state. Returns whether any formula is stable. Collective.

        After a check that `has_failed`, it takes a more accurate one, unless that needs over `most_evaluations`.
        Otherwise it tries a cheaper one. The next choice is due once the run has doubled in length.
        """
        h = math.inf if has_failed else self._dt  # a stated step is then in doubt
        eigenvalues = lasting_eigenvalues(self._model, state, step * self._dt, h, signal)
        found = agreed(self._model.comm, lambda: self._choose(eigenvalues, has_failed, most_evaluations))
        formula, best, self._most_error, self.stiffness, self.may_improve = found
        evaluations = formula.evaluations if formula else _BETWEEN_ESTIMATES
        self.due = step + max(step, _BETWEEN_ESTIMATES // evaluations)
        if formula and best:
            self.formula = formula
            self.accurate = best if best.iterates else best._replace(parts=_CHECK_PARTS * best.parts)
        return bool(formula and best)

    @property
    def mismatch(self) -> float:
        """The `Limiter`'s: the predictor's error in third differences of the state.

        It is infinite, and the solve free, if the predictor is of first order or not known.
        """
        formula = self.formula
        if not (formula and self._settings.limit and self._is_ours and formula.name in self._kinds):
            return math.inf
        return formula.error / (1 - formula.error) if formula.iterates else formula.error

    @property
    def tolerated(self) -> float:
        """The defect that is no loss, in the state's difference of the order that the implicit model's error has."""
        assert self.accurate is not None
        implicit = _IMPLICIT_ERROR[self._model.scheme]
        if self.accurate.iterates:
            return _OF_ITERATIONS * implicit
        share = _OF_FREE_SOLVE if self.mismatch == math.inf else _OF_LIMITED_SOLVE
        return share * implicit + self.accurate.error * (self._model.scheme == "tr-bdf2")

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self) | {"formulas": self.formula and [self.formula, self.accurate]}

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
        if saved["formulas"]:
            self.formula, self.accurate = (Formula(*fields) for fields in saved["formulas"])
