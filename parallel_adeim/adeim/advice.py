"""Tell the user when ADEIM costs more than a full model would.

All is counted work at the prices of `costs.py`, so identical runs get identical advice.
"""

import copy

from ..integrate.costs import CALL, adeim_cost, full_model_cost, rhs_cost
from ..integrate.schemes.ssp import HEUN
from ..model.full_model import FullModel
from .stepper import AdeimStepper

#: The reduced steps that are counted, by which z has settled; a shorter run is judged at its end, if it has the fewest.
_STEPS, _FEWEST_STEPS = 200, 20
#: A smaller lead is within the error of the prices.
_LEAD = 1.5


class CostAdvice:
    """Only a `Problem` can be run by another `--method`."""

    def __init__(self, stepper: AdeimStepper, model: FullModel, is_problem: bool) -> None:
        self._stepper = stepper
        self._model = model
        self._is_problem = is_problem
        self._is_given = stepper.step > 0 and self._is_due(False)  # before a restart

    def _is_due(self, is_last: bool) -> bool:
        tuning = self._stepper.tuning
        return tuning.is_hopeless or tuning.totals.steps >= (_FEWEST_STEPS if is_last else _STEPS)

    def after_step(self, is_last: bool = False) -> str | None:
        """Returns the advice, once, if there is any. Collective."""
        if self._is_given or not self._is_due(is_last):
            return None
        self._is_given = True
        return self._hopeless() if self._stepper.tuning.is_hopeless else self._comparison()

    def _hopeless(self) -> str:
        unscaled = "" if self._is_problem else " Rows in different units without `scales` also look stiff."
        return (
            "ADEIM costs more here than a full model: its predictor would need thousands of evaluations a step. "
            f"The implicit full model takes all steps. adeim.recover = false insists on ADEIM.{unscaled}"
        )

    def _explicit_step(self) -> float:
        """A stated step holds for the whole run. An estimated one does not, and may be too long to be accurate."""
        model, stepper = copy.copy(self._model), self._stepper  # a copy counts its own evaluations
        choice = stepper.tuning.choice
        stiffness = max(choice.stiffness if choice else 0.0, 1.0)
        step: float = model.comm.bcast(model.stated_step() or min(model.stable_step(), stepper.dt / stiffness))
        return step

    def _comparison(self) -> str | None:
        model, stepper, totals = self._model, self._stepper, self._stepper.tuning.totals
        if stepper.settings.form == "plain":  # it is not meant to be fast
            return None
        ours, costs = adeim_cost(model, stepper), {}
        if totals.full_evaluations:  # a System's own solver does not count its work
            name = "--method full" if self._is_problem else "the full model"
            costs[name] = full_model_cost(model, totals.full_steps, totals.full_evaluations, stepper.full.newton_steps)
        if self._is_problem:
            step = self._explicit_step()
            costs[f"--method explicit --dt {step:.3g}"] = (HEUN.stages * rhs_cost(model) + 3 * CALL) * stepper.dt / step
        gains = sorted(((ours / cost, name) for name, cost in costs.items()), reverse=True)
        better = [f"{name} is about {gain:.{int(gain < 10)}f} times as fast" for gain, name in gains if gain > _LEAD]
        if not better:
            return None
        other = " --tolerance 1e-3 picks the cheapest scheme by itself." * self._is_problem
        return f"ADEIM costs more here than a full model: by the work so far, {', and '.join(better)}.{other}"
