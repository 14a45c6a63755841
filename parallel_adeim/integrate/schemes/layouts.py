"""SSP steps from state to state, in the model's fastest layout, and in single precision where that is harmless."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ...core.arrays import Array, ratio
from ...core.checkpoint import Keys
from ...model.base import Model
from ...model.stages import Stages
from ..control.local_error import ErrorBudget, LocalError, Results
from ..costs import Work, evaluation_cost

#: The share of a step's allowance that rounding may take, as if it all added up.
_ROUNDING_SHARE = 0.2
#: No step in single precision errs by less, with the discount for damping.
#: Where the budget has no room for that, its kernels are not even compiled.
_LEAST_ROUNDING = 3e-9
_KEYS = Keys(rounding="_rounding", due="_due", is_single="is_single", single_steps="single_steps", cost="stage_cost")
#: What a comparison costs in evaluations, at the most: the longest step, its conversions and its error.
_COMPARISON_COST = 100
#: The weight of a variable that has not moved yet. It is large, and its square is still a number in single precision.
_AT_REST = 1e12


class PrecisionControl:
    """Single precision is allowed while the rounding that was last measured fits into the budget."""

    def __init__(self, budget: ErrorBudget, work: Work) -> None:
        self._budget = budget
        self._work = work
        self.reset()

    def reset(self) -> None:
        #: The relative error that single precision gave a step at the last comparison, and the work at the next.
        self._rounding = math.inf
        self._due = 0.0
        #: Whether the latest step was in single precision, and how many were.
        self.is_single = False
        self.single_steps = 0
        #: What a stage of the latest step cost, over an evaluation on states.
        self.stage_cost = 1.0

    def _fits(self, rounding: float, t: float, h: float) -> bool:
        return self._budget.may_round and rounding <= _ROUNDING_SHARE * self._budget.rate(t) * h

    def allows(self, t: float, h: float) -> bool:
        return self._fits(self._rounding, t, h)

    def wants_comparison(self, t: float, h: float) -> bool:
        return self._work.spent >= self._due and self._fits(_LEAST_ROUNDING, t, h)

    def note_comparison(self, rounding: float, cost: float) -> None:
        self._rounding = rounding
        self._due = self._work.next_due(cost)

    def distrust(self) -> None:
        """After a step that is rejected: if it was rounded, return to double precision until the next comparison."""
        if self.is_single:
            self.is_single = False
            self.single_steps -= 1
            self._rounding = math.inf
            self._due = 0.0

    def saved(self) -> dict[str, Any]:
        return _KEYS.saved(self)

    def restore(self, saved: dict[str, Any]) -> None:
        _KEYS.restore(self, saved)


class SspFormula(Protocol):
    """An explicit scheme's stages, as in `ssp.py`."""

    @property
    def stages(self) -> int: ...

    def step(self, stages: Stages, state: Array, t: float, h: float, work: Sequence[Array], out: Array) -> float: ...


class _Layout:
    def __init__(self, model: Model, stages: Stages, weights: Callable[[], Array | None]) -> None:
        self._weights = weights
        self.cost = stages.cost
        self._rows = model.rows
        self._stages = stages
        self._state, *self._work = (stages.vector() for _ in range(4))

    def step(self, formula: SspFormula, state: Array, t: float, h: float, out: Array) -> float:
        """`out` may be `state`, and is left as it is after a failure on any rank. Collective."""
        self._stages.weights = self._weights()
        self._stages.load(state, self._state)
        change = self._rows.total(formula.step(self._stages, self._state, t, h, self._work, self._state))
        if math.isfinite(change):
            self._stages.state_of(self._state, out)
        return change


class Layouts:
    """All methods are collective. Steps return what the formula does, summed over ranks."""

    def __init__(
        self, model: Model, budget: ErrorBudget, work: Work, vectors: list[Array], local_error: LocalError
    ) -> None:
        self.precision = PrecisionControl(budget, work)
        self._model = model
        self._local_error = local_error
        self._vectors = vectors
        self._plain = model.plain_stages()

    def forget(self) -> None:
        """The layouts, when the model has other rows."""
        for name in ("_double", "_single"):
            vars(self).pop(name, None)

    def weigh_by(self, sizes: Array) -> None:
        """Measure the changes that steps return relative to these sizes of the variables."""
        if sizes.size > 1:
            self._plain.weights = np.where(sizes > 0, ratio(1.0, sizes), _AT_REST)

    def _layout(self, single: bool) -> _Layout | None:
        stages = self._model.fast_stages(single)
        return _Layout(self._model, stages, lambda: self._plain.weights) if stages else None

    @cached_property
    def _double(self) -> _Layout | None:
        return self._layout(single=False)

    @cached_property
    def _single(self) -> _Layout | None:
        return self._layout(single=True)

    def in_double(self, formula: SspFormula, state: Array, t: float, h: float, out: Array) -> float:
        """After a failure, `out` and the work vectors hold the stages that show its cause."""
        layout = self._double
        if layout and math.isfinite(change := layout.step(formula, state, t, h, out)):
            return change
        return self._model.rows.total(formula.step(self._plain, state, t, h, self._vectors, out))

    def cheapest(self, formula: SspFormula, state: Array, t: float, h: float, out: Array) -> float:
        precision = self.precision
        precision.is_single = False
        if precision.allows(t, h) and self._single:
            precision.is_single = True
            precision.single_steps += 1
            precision.stage_cost = self._single.cost
            if math.isfinite(change := self._single.step(formula, state, t, h, out)):
                return change
            precision.distrust()
        precision.stage_cost = self._double.cost if self._double else 1.0
        return self.in_double(formula, state, t, h, out)

    def compare_precisions(
        self, formula: SspFormula, state: Array, t: float, h: float, new: Array, spare: Array
    ) -> None:
        """If that is due, redo the step to `new` in the other precision, and note how far the two are apart."""
        precision = self.precision
        if not precision.wants_comparison(t, h) or not self._single:
            return
        in_other = self.in_double if precision.is_single else self._single.step
        rounded, exact = (new, spare) if precision.is_single else (spare, new)
        is_valid = math.isfinite(in_other(formula, state, t, h, spare))
        rounding = (
            self._local_error.of(Results(state, rounded, exact, t, h), 4, self._vectors) if is_valid else math.inf
        )
        precision.note_comparison(rounding, _COMPARISON_COST * evaluation_cost(self._model))

    def saved(self) -> dict[str, Any]:
        return {"precision": self.precision.saved(), "weights": self._plain.weights}

    def restore(self, saved: dict[str, Any]) -> None:
        self.precision.restore(saved["precision"])
        self._plain.weights = saved["weights"]
