"""What keeps an ADEIM run to its target: the signals that its errors are relative to, and the choices of each cycle.

Step k may lose the share 1 / (k + `_HORIZON`) of the error budget that is left. So the run's end need not be known.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Keys
from ..core.settings import AdeimSettings, sample_count
from ..integrate.control.step_size import CheckSchedule
from ..integrate.measure import LAST_BITS, LEAST_SHARE, ErrorMeasure, norms, round_off_response
from ..linalg.tsqr import WINDOW_TOLERANCE
from ..model.base import Model
from .health import RefreshMeasures
from .predictor_choice import PredictorChoice

#: The size of a variable that has always been zero. Its first change is then an event, however small.
_AT_REST = 2.0**-200
#: The basis gets new units once the sizes in its present ones differ by this factor.
_IMBALANCE = 16.0
#: What a step loses to round-off, as a share of the state's norm.
_NOISE = 4 * WINDOW_TOLERANCE
#: The steps over which the budget is spread at first. A flow has the most time to amplify its early errors.
_HORIZON = 4000
#: Nothing looks at the unsampled rows between refreshes, and longer cycles would save little more.
LONGEST = 8
#: A step more raises the loss severalfold, so a refresh is *calm* only below this share of the allowed loss.
_CALM_SHARE = 0.25
#: A cycle grows by a step after so many calm ones in a row. Its effect shows only after a whole window.
_CALM_REFRESHES = 4
#: A cycle that loses this share of what is left of the budget is rejected.
_MOST_SHARE = 0.1
#: Nor must one of a fixed length that loses so many budgets. Its loss is a bound, and often thirty times its error.
_MOST_IF_FIXED = 30
#: The most cycles from one check of the defect to the next: where the solve is limited, and where it is free.
_LONGEST_GAPS = 128, 8
#: So many bad checks in a row bring a better predictor. A change of predictor disturbs the next three steps'
#: differences, and a front that crosses a cell disturbs single ones.
_BAD_CHECKS = 4
#: The share of a step's allowed loss by which the solve may leave the limiter's line.
_OF_SOLVE = 0.25
_KEYS = Keys(steps="_steps", refreshes="_refreshes", losses="losses", bad_checks="_bad_checks")


class SignalScales:
    """A variable's size is its signal so far, with the floors of the error measure. Arrays have one for each variable.

    The reduced model's state is the model's own, divided by `units`. Methods that take a state are collective.
    """

    KEYS = Keys(values="_values", response="_response", units="units", least="least")

    def __init__(self, model: Model, target: float) -> None:
        self._model = model
        self._target = target
        self.measure = ErrorMeasure(model)
        self._values = np.ones(model.rows.variables)
        #: What f makes of round-off in the state, over `LAST_BITS`. It is all that a variable has which should be zero.
        self._response = np.zeros_like(self._values)
        #: Powers of two, so that they change no bit.
        self.units = np.ones_like(self._values)
        #: The smallest size in those units.
        self.least = 1.0

    def measure_round_off(self, state: Array, t: float, stable_step: float) -> None:
        self._response = round_off_response(self._model, state, t, stable_step, np.asarray)[0] / LAST_BITS

    def follow(self, state: Array) -> None:
        """Take in one of the model's own states."""
        measure = self.measure
        measure.follow(state)
        floor = np.maximum(LEAST_SHARE * (norms(self._model, state)[0] + self._response), _AT_REST)
        self._values = np.maximum(measure.signal[0] + measure.negligible[0] / self._target, floor)
        self.least = float((self._values / self.units).min())

    @property
    def are_unbalanced(self) -> bool:
        return bool((self._values / self.units).max() > _IMBALANCE * self.least)

    def balance(self) -> None:
        """Choose units in which all sizes are alike."""
        exponents = np.frexp(self._values)[1]
        self.units = np.ldexp(1.0, exponents - exponents.max())
        self.least = float((self._values / self.units).min())

    def error(self, distance: float, norm: float) -> float:
        """The most that a distance between reduced states of this norm can be of any variable's size."""
        return max(distance - _NOISE * norm, 0.0) / self.least

    def worst_error(self, distances: Array, norm: float) -> float:
        """Likewise from each variable's own distance."""
        return float(np.maximum((distances - _NOISE * norm) * self.units / self._values, 0.0).max())


@dataclass
class CycleControl:
    """Losses are relative errors."""

    KEYS = Keys(length="length", spent="spent", calm_refreshes="calm_refreshes", checked_loss="checked_loss")

    budget: float
    #: The longest cycle, and whether every cycle has that length. One that the user has fixed spends no budget.
    longest: int = LONGEST
    is_fixed: bool = False
    length: int = 1
    spent: float = 0.0
    calm_refreshes: int = 0
    #: That of a step at the latest check of the defect. It stands for all steps until the next.
    checked_loss: float = 0.0

    def allowed(self, step: int) -> float:
        """What this step may lose."""
        return (self.budget - self.spent) / (step + _HORIZON)

    def refresh_after(self, step: int) -> int:
        length = self.longest if self.is_fixed else self.length
        return (step // length + 1) * length

    def loss(self, length: int, sampled_loss: float) -> float:
        """Of a cycle, in which each step between refreshes has lost `sampled_loss`."""
        return (length - 1) * max(sampled_loss, self.checked_loss) + self.checked_loss

    def can_afford(self, loss: float) -> bool:
        return loss <= (_MOST_IF_FIXED * self.budget if self.is_fixed else _MOST_SHARE * (self.budget - self.spent))

    def note_cycle(self, step: int, loss: float, sampled_loss: float) -> None:
        """Take in one that is accepted and ends at this step, and choose the length of the next."""
        if self.is_fixed:
            return
        self.spent += min(loss, _MOST_SHARE * (self.budget - self.spent))
        allowed = self.allowed(step)
        worst = max(sampled_loss, self.checked_loss)
        self.calm_refreshes = self.calm_refreshes + 1 if worst < _CALM_SHARE * allowed else 0
        if worst > allowed:
            self.length = max(self.length // 2, 1)
        elif self.calm_refreshes == _CALM_REFRESHES:
            self.length = min(self.length + 1, self.longest)
            self.calm_refreshes = 0

    def begin_again(self) -> None:
        """After implicit steps."""
        self.length = 1
        self.calm_refreshes = 0
        self.checked_loss = 0.0


class Tuning:
    def __init__(self, model: Model, dt: float, settings: AdeimSettings, is_users_predictor: bool) -> None:
        self._model = model
        self._dt = dt
        self._settings = settings
        self._is_users_predictor = is_users_predictor
        self.sizes = SignalScales(model, settings.target_error)
        self.predictor = PredictorChoice(model, dt, settings, is_users_predictor)
        # What f does by itself between two refreshes would go unseen.
        longest = settings.refresh_every or int(min(max(model.event_time / dt, 1), LONGEST))
        self.control = CycleControl(settings.target_error, longest, settings.refresh_every is not None)
        self._checks = CheckSchedule()
        #: Whether a check could change anything.
        self._is_checked = settings.recover or not settings.refresh_every
        #: Of the cycles that were accepted: their steps, their number, and the sum of their losses.
        self._steps = 0
        self._refreshes = 0
        self.losses = 0.0
        #: The checks in a row that have found too large a loss in a cycle of one step.
        self._bad_checks = 0

    @property
    def has_failed(self) -> bool:
        """Whether the predictor loses too much."""
        return self._bad_checks >= _BAD_CHECKS

    def choose_predictor(self, state: Array, step: int, most_evaluations: float) -> bool:
        """For one of the model's own states. Returns whether any formula is stable. Collective."""
        sizes = self.sizes
        sizes.measure.follow(state)
        is_stable = self.predictor.choose(state, step, sizes.measure.signal, self.has_failed, most_evaluations)
        sizes.measure_round_off(state, step * self._dt, self._dt / max(self.predictor.stiffness, 1.0))
        sizes.follow(state)
        self._bad_checks = 0
        return is_stable

    @property
    def evaluations(self) -> int:
        """Those of the predictor; 0 for the user's own."""
        formula = self.predictor.formula
        if self._is_users_predictor or formula is None:
            return 0
        return 1 if self._settings.strategy == "lookback" else formula.evaluations

    def radius(self, step: int) -> float:
        """The `Limiter`'s."""
        return _OF_SOLVE * self.control.allowed(step) * self.sizes.least

    def check_next(self) -> None:
        self._checks.check_next()

    def accepts(self, step: int, length: int, measures: RefreshMeasures, check: Callable[[], Array]) -> bool:
        """Take in a cycle of this length, which ends here, and say whether it is accepted. Collective.

        `check` returns `Adeim.defect`, and brings the sizes up to date.
        """
        control = self.control
        allowed = control.allowed(step)
        third_difference = max(measures.third_difference, allowed * self.sizes.least)
        if self._is_checked and not self._checks.skips(third_difference):
            defect, difference = check()
            beyond = np.nan_to_num(defect - self.predictor.tolerated * difference, nan=math.inf)
            control.checked_loss = self.sizes.worst_error(beyond, measures.norm)
            self._checks.note_good_check(third_difference, _LONGEST_GAPS[self.predictor.mismatch == math.inf])
            can_mend = control.length > 1 or (length == 1 and self.predictor.may_improve)
            if is_bad := control.checked_loss > allowed and can_mend:
                self._checks.check_next()
            self._bad_checks = self._bad_checks + 1 if is_bad and length == 1 else 0
        loss = control.loss(length, self.sizes.error(measures.miss, measures.norm))
        if self._settings.recover and not control.can_afford(loss):
            self._bad_checks = _BAD_CHECKS * (length == 1)
            return False
        # A noisy solve tells that the sampled predictor, which has the same fit, is noisy too.
        control.note_cycle(step, loss, self.sizes.error(max(measures.miss, measures.gap), measures.norm))
        self._steps += length
        self._refreshes += 1
        self.losses += loss
        return True

    def report(self) -> dict[str, Any]:
        """What was chosen, for the summary."""
        settings = self._settings
        formula = self.predictor.formula
        name: str | None = formula and (settings.predictor or formula.name)
        if self._is_users_predictor or settings.strategy == "lookback":
            name = "own" if self._is_users_predictor else "lookback"
        return {
            "basis_size": settings.basis_size,
            "samples": sample_count(settings.samples, self._model.rows.count),
            "mean_refresh_every": self._steps / self._refreshes if self._refreshes else None,
            "predictor": name,
            "predictor_steps": self.evaluations or None,
            "local_errors": self.losses if math.isfinite(self.losses) else None,
        }

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self) | {
            "control": CycleControl.KEYS.saved(self.control),
            "sizes": SignalScales.KEYS.saved(self.sizes),
            "predictor": self.predictor.saved(),
            "checks": self._checks.saved(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
        CycleControl.KEYS.restore(self.control, saved["control"])
        SignalScales.KEYS.restore(self.sizes, saved["sizes"])
        self.predictor.restore(saved["predictor"])
        self._checks.restore(saved["checks"])
