"""Explicit steps from state to state: in the model's fastest layout, and in single precision where that is harmless."""

import math
from functools import cached_property

import numpy as np

from ...core.arrays import TINY, Array
from ...model.full_model import FullModel
from ...model.stages import Stages
from ..costs import evaluation_cost
from ..schemes.ssp import ExplicitScheme
from .budget import ErrorBudget
from .local_error import local_error
from .step_size import Control

#: A step of fewer stages does not pay for converting its state.
_FEWEST_STAGES = 4
#: The share of a step's allowance that rounding may take, as if it all added up.
_ROUNDING_SHARE = 0.2
#: No step in single precision errs by less, with the discount for damping.
_LEAST_ROUNDING = 3e-9
#: Rounding may change a variable by this share of its norm, or by a step's whole allowance.
_VARIABLE_NOISE = 1e-4
#: The next comparison is due at a multiple of the work so far, plus so many evaluations.
_COMPARE_AGAIN = (1.25, 1000)


class _Layout:
    def __init__(self, stages: Stages) -> None:
        self.cost, self._stages = stages.cost, stages
        self._state, *self._work = (stages.vector() for _ in range(4))

    def step(self, scheme: ExplicitScheme, state: Array, t: float, h: float, out: Array) -> float:
        """`out` may be `state`, and is left as it is after a failure on any rank. Collective."""
        self._stages.load(state, self._state)
        change = self._stages.model.rows.total(scheme.step(self._stages, self._state, t, h, self._work, self._state))
        if math.isfinite(change):
            self._stages.state_of(self._state, out)
        return change


class ExplicitSteps:
    """All methods are collective. Steps return what the scheme does, summed over ranks."""

    def __init__(self, model: FullModel, control: Control, budget: ErrorBudget, work: list[Array]) -> None:
        self._model, self._control, self._budget, self._work = model, control, budget, work
        self._plain = Stages(model)

    def _layout(self, single: bool) -> _Layout | None:
        stages = self._model.fast_stages(single)
        return _Layout(stages) if stages else None

    @cached_property
    def _double(self) -> _Layout | None:
        return self._layout(single=False)

    @cached_property
    def _single(self) -> _Layout | None:
        return self._layout(single=True)

    def exact(self, scheme: ExplicitScheme, state: Array, t: float, h: float, out: Array) -> float:
        """In double precision. After a failure, `out` and the work vectors hold the stages that show its cause."""
        layout = self._double if scheme.stages >= _FEWEST_STAGES else None
        if layout and math.isfinite(change := layout.step(scheme, state, t, h, out)):
            return change
        return self._model.rows.total(scheme.step(self._plain, state, t, h, self._work, out))

    def _allows(self, rounding: float, scheme: ExplicitScheme, t: float, h: float) -> bool:
        is_small = rounding <= _ROUNDING_SHARE * self._budget.rate(t) * h
        return self._budget.may_round and is_small and scheme.stages >= _FEWEST_STAGES

    def cheapest(self, scheme: ExplicitScheme, state: Array, t: float, h: float, out: Array) -> float:
        control = self._control
        control.is_single = self._allows(control.rounding, scheme, t, h)
        if control.is_single and self._single:
            control.stage_cost = self._single.cost
            if math.isfinite(change := self._single.step(scheme, state, t, h, out)):
                return change
            self.distrust()
        control.stage_cost = self._double.cost if self._double else 1.0
        return self.exact(scheme, state, t, h, out)

    def distrust(self) -> None:
        """After a step that does not stand: if it was rounded, return to double precision until the next comparison."""
        if self._control.is_single:
            self._control.rounding, self._control.is_single = math.inf, False
            self._control.comparison_due = 0.0

    def compare(self, scheme: ExplicitScheme, state: Array, t: float, h: float, new: Array, spare: Array) -> None:
        """If that is due, redo the step to `new` in the other precision, and note how far the two are apart."""
        control, model = self._control, self._model
        if control.work < control.comparison_due or not self._allows(_LEAST_ROUNDING, scheme, t, h) or not self._single:
            return
        control.comparison_due = _COMPARE_AGAIN[0] * control.work + _COMPARE_AGAIN[1] * evaluation_cost(model)
        rounded, exact = (new, spare) if control.is_single else (spare, new)
        control.rounding = math.inf
        if not math.isfinite((self.exact if control.is_single else self._single.step)(scheme, state, t, h, spare)):
            return
        error, size = local_error(model, rounded, exact, t + h, 4, self._budget, self._work)
        wrong, right = np.sqrt(model.rows.squares(rounded - exact, exact))
        # A variable that hardly counts in the state must be right too, or all of it could lie out of range.
        if (wrong <= max(self._budget.rate(t) * h, _VARIABLE_NOISE) * right).all():
            control.rounding = error / max(size, TINY)
