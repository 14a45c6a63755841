"""What an ADEIM run chooses as it goes, where its settings leave that open: the cycle's length and the predictor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..core.arrays import TINY, Array
from ..core.checkpoint import Keys
from ..core.settings import AdeimSettings, is_fine, sample_count
from ..integrate.measure import LAST_BITS, ROUND_OFF_MARGIN, ErrorMeasure
from ..model.base import ReducibleModel
from .cycle import CycleControl
from .health import RefreshMeasures
from .predictor_choice import FINE, MOST_EVALUATIONS, USUAL, Choice, choice_at, given_choice

#: The sum of losses can be ten times the error, since they partly cancel. It warns from so many times the target.
_WARNING_FACTOR = 30
#: If the losses so far would reach the target in so many steps, a usual run, the predictor becomes `FINE`.
_USUAL_STEPS = 3000
#: They are taken as those of at least so many steps, since a run's first ones are often its roughest.
_FIRST_STEPS = 100
#: A predictor that has become unstable shows in the refreshes first. Such a rise brings a new estimate of the spectrum.
_SUSPECT_RISE = 10.0
#: The signals are brought up to date after so many steps, since that takes a pass over the grid.
_SIGNAL_GAP = 16
#: They count as at least this share of the state, below which the solvers' noise would decide.
_LEAST_SIGNAL = 1e-6
_KEYS = Keys(signal="_signal", signal_due="_signal_due")
_CHOICE_KEYS = Keys(predictor="predictor", evaluations="evaluations", stiffness="stiffness")


@dataclass
class Totals:
    KEYS = Keys(
        full_steps="full_steps",
        full_evaluations="full_evaluations",
        steps="steps",
        refreshes="refreshes",
        predictor_evaluations="predictor_evaluations",
        losses="losses",
    )

    #: Of the full model, in the start-up and after rollbacks.
    full_steps: int = 0
    full_evaluations: int = 0
    #: Of the cycles that stood.
    steps: int = 0
    refreshes: int = 0
    predictor_evaluations: int = 0
    #: The errors that the refreshes suggest, added up.
    losses: float = 0.0


@dataclass
class _SpectrumSchedule:
    """When the spectrum is estimated next, and whether the predictor must then be `FINE`."""

    KEYS = Keys(is_fine="is_fine", next_step="next_step", miss="miss", suspect_miss="suspect_miss")

    is_fine: bool
    next_step: int = 0
    #: The latest refresh's miss, and one that would bring an estimate.
    miss: float = 0.0
    suspect_miss: float = 0.0


class Tuning:
    """No choice reads a clock or the end of the run, so a restart repeats them all.

    A refresh does not tell the variables apart. So errors are relative to the norm of all their signals so far.
    """

    def __init__(
        self, model: ReducibleModel, dt: float, settings: AdeimSettings, stable_step: Callable[[], float]
    ) -> None:
        self._model = model
        self._dt = dt
        self._settings = settings
        self._given = given_choice(dt, settings, stable_step)
        self._spectrum = _SpectrumSchedule(is_fine=is_fine(settings))
        self.control = CycleControl(settings.target_error)
        self.totals = Totals()
        self.measure = ErrorMeasure(model)
        self._signal = 0.0
        self._signal_due = 0
        #: The present predictor; unless it is given, there is none before the start-up has ended.
        self.choice = self._given

    @property
    def is_too_stiff(self) -> bool:
        """Whether the problem is so stiff that the full model is left to take all steps."""
        may_give_up = self._settings.recover and self._settings.start == "recent"
        return may_give_up and self.choice is not None and self.choice.evaluations > MOST_EVALUATIONS

    def follow(self, state: Array, norm: float, step: int) -> None:
        """Take in the state of a refresh, with its norm. Collective."""
        if step < self._signal_due:
            return
        self._signal_due = step + _SIGNAL_GAP
        measure = self.measure
        measure.follow(state)
        sizes = measure.signal + measure.negligible / self._settings.target_error
        signal = max(math.sqrt(math.fsum((sizes * sizes).flat)), _LEAST_SIGNAL * norm)
        if self._signal < signal < math.inf:
            shrinks = self._signal / signal if self._signal else 1.0
            self.control.spent *= shrinks
            self.totals.losses *= shrinks
            self._signal = signal

    def _error(self, share: float, norm: float) -> float:
        """From a share of the state's norm."""
        return max(share - ROUND_OFF_MARGIN * LAST_BITS, 0.0) * norm / max(self._signal, TINY)

    def is_spectrum_due(self, step: int) -> bool:
        return self._given is None and step >= self._spectrum.next_step

    def choose_predictor(self, state: Array, step: int) -> Choice:
        """The next choice comes at the latest when the run has doubled in length. Collective."""
        spectrum = self._spectrum
        settings = self._settings
        accuracy = FINE if spectrum.is_fine else USUAL
        self.choice = self._given or choice_at(self._model, state, step * self._dt, self._dt, settings, accuracy)
        spectrum.next_step = 2 * step
        spectrum.suspect_miss = _SUSPECT_RISE * max(spectrum.miss, settings.target_error / _USUAL_STEPS)
        return self.choice

    def begin_again(self) -> None:
        """For a new basis, from full steps."""
        self.control.begin_again()
        self._spectrum.miss = 0.0
        self._signal_due = 0

    def refresh_after(self, step: int) -> int:
        """The refresh that follows the one at this step."""
        if given := self._settings.refresh_every:
            return (step // given + 1) * given
        return step + self.control.length

    def accepts(self, step: int, length: int, measures: RefreshMeasures, mismatch: float) -> bool:
        """Take in a cycle of this length, which ends here, and say whether it may stand.

        Each step between refreshes loses what the basis lacks. The step after a refresh loses only the share
        `mismatch` of that, by which the predictor differs from the implicit model.
        """
        miss = self._error(measures.miss, measures.norm)
        error = max(miss, self._error(measures.gap, measures.norm))
        stands = self._settings.refresh_every is not None or self.control.after_refresh(step, error)
        if not stands and self._settings.recover:
            return False
        totals = self.totals
        spectrum = self._spectrum
        totals.steps += length
        totals.refreshes += 1
        totals.predictor_evaluations += self.choice.evaluations if self.choice else 0
        totals.losses += (length - 1) * error + mismatch * spectrum.miss
        spectrum.miss = miss
        is_behind = totals.losses * _USUAL_STEPS > self._settings.target_error * max(totals.steps, _FIRST_STEPS)
        if (is_behind and not spectrum.is_fine) or spectrum.miss > spectrum.suspect_miss:
            spectrum.next_step = step
        spectrum.is_fine |= is_behind
        return True

    def warnings(self) -> list[str]:
        target = self._settings.target_error
        losses = self.totals.losses
        if self._settings.refresh_every or losses <= _WARNING_FACTOR * target:
            return []
        return [
            f"ADEIM has probably missed adeim.target_error = {target:g}, even with a refresh at every step: its steps' "
            f"errors add up to {losses:.1g}. Lower dt, raise adeim.basis_size, or use the full model."
        ]

    def report(self) -> dict[str, Any]:
        """What was chosen, for the summary."""
        settings = self._settings
        totals = self.totals
        choice = self.choice
        return {
            "basis_size": settings.basis_size,
            "samples": sample_count(settings.samples, self._model.rows.count),
            "mean_refresh_every": totals.steps / totals.refreshes if totals.refreshes else None,
            "predictor": choice and choice.predictor,
            "predictor_steps": choice and choice.evaluations,
            "local_errors": totals.losses if math.isfinite(totals.losses) else None,
        }

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self) | {
            "control": CycleControl.KEYS.saved(self.control),
            "totals": Totals.KEYS.saved(self.totals),
            "spectrum": _SpectrumSchedule.KEYS.saved(self._spectrum),
            "choice": self.choice and _CHOICE_KEYS.saved(self.choice),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)
        CycleControl.KEYS.restore(self.control, saved["control"])
        Totals.KEYS.restore(self.totals, saved["totals"])
        _SpectrumSchedule.KEYS.restore(self._spectrum, saved["spectrum"])
        if saved["choice"]:
            self.choice = Choice(**_CHOICE_KEYS.arguments(saved["choice"]))
