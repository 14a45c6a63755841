"""Which scheme is the cheapest now, and when to look again. Looks come at growing multiples of the work so far."""

import math
from collections.abc import Callable

from ...core.arrays import Array
from ...model.full_model import FullModel
from ..costs import chebyshev_step_cost, counted_step_cost, evaluation_cost, implicit_step_cost
from ..schemes import chebyshev
from ..schemes.ssp import FOURTH_ORDER, ExplicitScheme, SecondOrderSsp
from ..spectrum import PRECISE, ROUGH, SAFE_SHARE, stable_limits
from .budget import ErrorBudget
from .step_size import CHEBYSHEV, FOURTH, IMPLICIT, MOST_STAGES, SECOND, Control

#: A look is due at a multiple of the work so far, plus so many evaluations or implicit steps. Looks then stay below
#: a tenth of the work, even on a short run. In order: the spectrum, the second-order scheme, the implicit one.
_STABILITY_AGAIN, _SECOND_AGAIN, _IMPLICIT_AGAIN = (1.25, 3000), (1.3, 1000), (2, 12)
#: Likewise the Chebyshev scheme, in steps of its trial.
_CHEBYSHEV_AGAIN = (1.3, 8)
#: It goes on while it saves the first factor, since the SSP schemes' short steps are also far more accurate. To take
#: over, it must save the second factor more.
_WORTH_IT, _CHEBYSHEV_GAIN = 2, 1.2
#: The share of the stable stage that it must keep, or the spectrum is too far from the real axis.
_NEARLY_REAL = 0.9
#: The first look at the implicit scheme sets up its matrix too.
_IMPLICIT_FIRST = (1, 60)
#: Evaluations after a failed step until the spectrum is looked at, since the problem may have become stiff.
_AFTER_FAILURE = 100
#: A change of scheme needs this margin in the step, or the choice would flip back and forth.
_MARGIN = 2
#: The implicit scheme takes over at this multiple of its break-even step, if so many of them are left in the run.
_IMPLICIT_GAIN, _STEPS_LEFT = 1.2, 5
#: A step that output cuts short says little about the next ones, so the room for steps shrinks only by this factor.
_FADING = 0.8
#: A trial that reaches this share of the break-even step is repeated sooner.
_NEAR_MISS, _IMPLICIT_SOON = 0.3, (1.5, 3)
#: A trial is broken off at this multiple of its expected cost, which then rises for the next.
_TRIAL_AT_MOST = 6
#: A fourth-order implicit step costs so many of second order, and may be about so many times as long.
_DEARER, _LONGER = 2.2, 3.5
#: Once the second order has been left, it is not taken up again before this much work.
_LOW_ORDER_AGAIN = (1.3, 5)
#: Where a fourth-order step holds more stable stages, the spectrum is nearly imaginary and many stages do not pay.
_STAGES_IN_FOURTH = 8
#: Limits that prove too high shrink by the first, down to the second. A step below the third share is not at fault.
_BACK_OFF, _LEAST_SAFETY, _NEAR_LIMIT = 0.96, 0.7, 0.8
#: Keeps round-off from adding a part to a span that holds a whole number of them.
_SLACK = 1e-9
#: From a step (scheme, t, h) that is thrown away, the accurate one.
Trial = Callable[[str, float, float], float]


def parts(span: float, longest: float) -> int:
    """The fewest equal parts of a span that are no longer than `longest`."""
    return max(math.ceil(span / longest - _SLACK), 1)


class Scheduler:
    def __init__(self, model: FullModel, control: Control, budget: ErrorBudget) -> None:
        self._model, self._control, self._budget = model, control, budget
        self._plain_evaluation = evaluation_cost(model)

    @property
    def _evaluation(self) -> float:
        return self._plain_evaluation * self._control.stage_cost

    def explicit_scheme(self, h: float) -> ExplicitScheme:
        if self._control.scheme == FOURTH:
            return FOURTH_ORDER
        return SecondOrderSsp(parts(h, self._control.stable_stage) + 1)

    def chebyshev_stages(self, h: float) -> int:
        return chebyshev.stages_for(h / self._control.stable_stage)

    def _chebyshev_rate(self, h: float) -> float:
        return chebyshev_step_cost(self._model, self.chebyshev_stages(h)) / h

    @property
    def _implicit_step(self) -> float:
        """The cost of one of second order."""
        return self._control.implicit_cost or implicit_step_cost(self._model)

    @property
    def _of_order(self) -> float:
        return _DEARER if self._control.implicit_order == 4 else 1

    @property
    def most_implicit_cost(self) -> float:
        """Of the next step. A trial whose solves converge badly could otherwise cost more than the whole run."""
        return math.inf if self._control.scheme == IMPLICIT else _TRIAL_AT_MOST * self._implicit_step * self._of_order

    def note_implicit_step(self, evaluations: int, algebra: float) -> None:
        """See `counted_step_cost`."""
        cost = counted_step_cost(self._model, evaluations, algebra) / self._of_order
        self._control.implicit_cost = ((self._control.implicit_cost or cost) + cost) / 2

    def step_cost(self, h: float) -> float:
        if self._control.scheme == IMPLICIT:
            return self._implicit_step * self._of_order
        if self._control.scheme == CHEBYSHEV:
            return self._chebyshev_rate(h) * h
        return self._evaluation * self.explicit_scheme(h).stages

    @property
    def _cost_rate(self) -> float:
        """Modelled cost of a unit of time."""
        h = min(self._control.step_size, self._budget.end_time)
        return self.step_cost(h) / h

    @property
    def _stage(self) -> float:
        """The most time that an evaluation of the SSP schemes can cover."""
        return max(self._control.stable_stage, self._control.stable_step / FOURTH_ORDER.stages)

    def _chebyshev_gain(self, h: float) -> float:
        """Over the least that is worth it, with steps up to this long."""
        return self._evaluation / self._stage / _WORTH_IT / self._chebyshev_rate(min(h, self._control.room))

    def _break_even(self) -> float:
        """The implicit step that costs as much for its time as the best stable explicit steps."""
        gain = _WORTH_IT * self._chebyshev_gain(self._control.step_size) if self._control.scheme == CHEBYSHEV else 1
        return gain * self._stage * self._implicit_step * self._of_order / self._evaluation

    def _due(self, again: tuple[float, int], unit: float) -> float:
        return again[0] * self._control.work + again[1] * unit

    def restart(self, state: Array, t: float, tick: float) -> None:
        """A problem's stated step holds for the whole run. Later estimates hold for now, and so may go beyond it."""
        control = self._control
        if (stated := self._model.stated_step()) is None:
            self._estimate_limits(state, t, ROUGH, SAFE_SHARE)
        else:
            self._set_limits(stated, FOURTH_ORDER.euler_steps * stated)
        control.switch(FOURTH)
        if not control.work and tick < self._break_even() / _MARGIN:  # else its own step hints that implicit pays
            control.implicit_due = self._due(_IMPLICIT_FIRST, self._implicit_step)

    def _estimate_limits(self, state: Array, t: float, count: int, safety: float) -> None:
        # Along one axis, implicit steps are so cheap that they win wherever Chebyshev steps would.
        growths = SecondOrderSsp(MOST_STAGES).growth, FOURTH_ORDER.growth, *[chebyshev.growth] * (self._model.axes > 1)
        stage, step, *others = stable_limits(self._model, state, t, count, *growths)
        self._set_limits(safety * stage, safety * step)
        self._control.is_diffusive = any(math.inf > other > _NEARLY_REAL * stage for other in others)

    def _set_limits(self, stage: float, step: float) -> None:
        control = self._control
        control.stable_stage, control.stable_step = stage, step
        control.stability_due = self._due(_STABILITY_AGAIN, self._evaluation)

    def choose(self, state: Array, t: float, room: float, trial: Trial) -> None:
        """Set the scheme of the next step, which output holds to `room`."""
        control = self._control
        control.room = max(room, _FADING * control.room)
        if control.scheme == IMPLICIT:
            self._choose_order(room)
            break_even = self._break_even()
            if is_cramped := _IMPLICIT_GAIN * control.room < break_even:
                control.implicit_due = control.work  # as soon as there is room
            if is_cramped or _MARGIN * control.accurate < break_even:
                control.implicit_order = 4
                control.switch(FOURTH)
            return
        if control.work >= control.stability_due:
            self._estimate_limits(state, t, PRECISE, control.safety)
        if control.scheme == CHEBYSHEV:
            if not control.is_diffusive or self._chebyshev_gain(control.step_size) < 1:
                control.switch(FOURTH)
        elif control.is_diffusive and control.work >= control.chebyshev_due:
            self._consider_chebyshev(t, trial)
        if control.work >= control.implicit_due and control.room > _IMPLICIT_GAIN * self._break_even():
            self._consider_implicit(t, trial)
        if control.scheme == SECOND and self._cost_rate > FOURTH_ORDER.stages * self._evaluation / control.stable_step:
            control.second_due = self._due(_SECOND_AGAIN, self._evaluation)
            control.switch(FOURTH)
        elif control.scheme == FOURTH and control.work >= control.second_due and self._has_room():
            control.switch(SECOND, control.stable_step)

    def _choose_order(self, room: float) -> None:
        """The fourth order is the cheaper wherever accuracy limits the step."""
        control = self._control
        if control.implicit_order == 2 and control.accurate < room:
            control.implicit_order, control.accurate = 4, _LONGER * control.accurate
            control.low_order_due = self._due(_LOW_ORDER_AGAIN, self._implicit_step)
        elif (
            control.implicit_order == 4 and control.accurate > _LONGER * room and control.work >= control.low_order_due
        ):
            control.implicit_order, control.accurate = 2, control.accurate / _LONGER

    def _consider_chebyshev(self, t: float, trial: Trial) -> None:
        control, h = self._control, self._stage
        if control.accurate <= control.stable_step or self._chebyshev_gain(control.room) < _CHEBYSHEV_GAIN:
            return
        while self._chebyshev_gain(h) < _CHEBYSHEV_GAIN:
            h *= _CHEBYSHEV_GAIN
        control.chebyshev_due = self._due(_CHEBYSHEV_AGAIN, self._chebyshev_rate(h) * h)
        if self._chebyshev_gain(step := trial(CHEBYSHEV, t, min(h, control.room))) >= _CHEBYSHEV_GAIN:
            control.switch(CHEBYSHEV, step)

    def _consider_implicit(self, t: float, trial: Trial) -> None:
        control, h = self._control, self._break_even()
        control.implicit_due = self._due(_IMPLICIT_AGAIN, self._implicit_step)
        if control.accurate <= control.stable_step or _STEPS_LEFT * h > self._budget.end_time - t:
            return  # explicit steps are held back by accuracy, or the run is nearly over
        if (step := trial(IMPLICIT, t, h)) > _IMPLICIT_GAIN * self._break_even():  # with the trial's own cost
            control.switch(IMPLICIT, step)
        elif step > _NEAR_MISS * self._break_even():
            control.implicit_due = self._due(_IMPLICIT_SOON, self._implicit_step)

    def _has_room(self) -> bool:
        """Whether stability alone holds the fourth-order scheme back, and the second-order one would go further."""
        control = self._control
        return (
            control.stable_step <= min(_STAGES_IN_FOURTH * control.stable_stage, control.accurate / _MARGIN) < math.inf
        )

    def note_failure(self) -> None:
        control = self._control
        control.stability_due = min(control.stability_due, control.work + _AFTER_FAILURE * self._evaluation)

    def back_off(self, h: float) -> bool:
        """After an error that came out of nowhere, lower the stability limits if the step was near them."""
        control = self._control
        if control.safety < _LEAST_SAFETY or (control.scheme == FOURTH and h < _NEAR_LIMIT * control.stable_step):
            return False
        control.safety *= _BACK_OFF
        control.stable_stage, control.stable_step = _BACK_OFF * control.stable_stage, _BACK_OFF * control.stable_step
        return True
