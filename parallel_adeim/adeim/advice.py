"""Tell the user when ADEIM costs more than a full model would.

All is counted work at modelled prices, as in `integrate/costs.py`, so identical runs get identical advice.
"""

from collections.abc import Callable
from typing import Any

from ..core.checkpoint import Checkpoint, Keys
from ..integrate.costs import CALL, CALLS_AN_ITERATION, ROW, row_cost
from ..integrate.schemes.ssp import HEUN
from ..integrate.spectrum import stable_step
from ..integrate.tracker import Moment, Tracker
from .stepper import AdeimStepper

#: The reduced steps that are counted, by which z has settled.
_STEPS = 200
#: A shorter run gets its advice at its end, if it has had a few cycles.
_FEWEST_STEPS = 20
#: A smaller lead is within the error of the prices.
_LEAD = 1.5
#: Prices of a reduced step: its small algebra if that is compiled,
_COMPILED_STEP = 25_000.0
#: or in Python;
_PYTHON_STEP = 200_000.0
#: a row of one basis vector in a refresh's passes, in double precision;
_REFRESH_ROW = 1.3
#: and one evaluation of a sampled row.
_SAMPLED_ROW = 30.0
#: The evaluations of a reduced step's solve.
_REDUCED_EVALUATIONS = 7
#: What a full step of a fixed length costs beyond its evaluations.
_FULL_STEP = 3.5 * CALL
#: A row of Newton–Krylov's algebra in such a step.
_KRYLOV_ROW = 150.0
_KEYS = Keys(advice="_advice")


class CostAdvice(Tracker):
    key = "advice"

    def __init__(self, stepper: AdeimStepper, is_problem: bool, say: Callable[[str], None]) -> None:
        """Only a `Problem` can be run by another `--method`."""
        self._stepper = stepper
        self._model = stepper.model
        self._is_problem = is_problem
        self._say = say
        self._rows_a_rank = self._model.rows.count / self._model.comm.size
        self._rhs = row_cost(self._model) * self._rows_a_rank
        self._is_settled = False
        self._advice: str | None = None

    def _is_due(self, is_last: bool) -> bool:
        tuning = self._stepper.tuning
        return tuning.is_too_stiff or tuning.totals.steps >= (_FEWEST_STEPS if is_last else _STEPS)

    def see(self, moment: Moment) -> None:
        if self._is_settled or not self._is_due(moment.is_last):
            return
        self._is_settled = True
        if advice := self._too_stiff() if self._stepper.tuning.is_too_stiff else self._comparison():
            self._advice = advice
            self._say(advice)

    def _too_stiff(self) -> str:
        unscaled = "" if self._is_problem else " Rows in different units without `scales` also look stiff."
        return (
            "ADEIM costs more here than a full model: its predictor would need thousands of evaluations a step. "
            f"The implicit full model takes all steps. adeim.recover = false insists on ADEIM.{unscaled}"
        )

    def _reduced_step_cost(self) -> float:
        """Of one rank's part of the mean reduced step so far. Collective."""
        stepper = self._stepper
        totals = stepper.tuning.totals
        refreshes = totals.refreshes / totals.steps
        predictor = totals.predictor_evaluations / totals.refreshes
        passes = (
            _REFRESH_ROW * stepper.settings.basis_size * self._rows_a_rank * stepper.adeim.space.bytes_an_entry() / 8
        )
        sampled_rows = self._model.rows.total(stepper.adeim.sampler.rhs.mesh.owned.size) / self._model.comm.size
        return (
            (_COMPILED_STEP if stepper.is_compiled else _PYTHON_STEP)
            + refreshes * predictor * self._rhs
            + (refreshes + stepper.settings.points_every_step) * passes
            + (_REDUCED_EVALUATIONS + (1 - refreshes) * predictor) * _SAMPLED_ROW * sampled_rows
        )

    def _implicit_step_cost(self) -> float:
        """Likewise of the mean full step."""
        totals = self._stepper.tuning.totals
        evaluations = totals.full_evaluations / totals.full_steps
        newton = evaluations * (CALLS_AN_ITERATION * CALL + ROW * self._rows_a_rank) + _KRYLOV_ROW * self._rows_a_rank
        newton_share = self._stepper.full.newton_steps / totals.full_steps
        return evaluations * (self._rhs + CALL) + _FULL_STEP + newton * newton_share

    def _explicit_step(self) -> float:
        """A stated step holds for the whole run. An estimated one does not, and may be too long to be accurate."""
        model = self._model
        choice = self._stepper.tuning.choice
        stiffness = max(choice.stiffness if choice else 0.0, 1.0)
        step: float = model.comm.bcast(model.stated_step() or min(stable_step(model), self._stepper.dt / stiffness))
        return step

    def _comparison(self) -> str | None:
        stepper = self._stepper
        if stepper.settings.form == "plain":  # it is not meant to be fast
            return None
        costs = {}
        if stepper.tuning.totals.full_evaluations:  # a System's own solver does not count its work
            costs["--method full" if self._is_problem else "the full model"] = self._implicit_step_cost()
        if self._is_problem:
            step = self._explicit_step()
            costs[f"--method explicit --dt {step:.3g}"] = (HEUN.stages * self._rhs + _FULL_STEP) * stepper.dt / step
        ours = self._reduced_step_cost()
        gains = sorted(((ours / cost, name) for name, cost in costs.items()), reverse=True)
        better = [f"{name} is about {gain:.{int(gain < 10)}f} times as fast" for gain, name in gains if gain > _LEAD]
        if not better:
            return None
        other = " --tolerance 1e-3 picks the cheapest scheme by itself." if self._is_problem else ""
        return f"ADEIM costs more here than a full model: by the work so far, {', and '.join(better)}.{other}"

    def report(self) -> dict[str, Any]:
        return {"advice": self._advice}

    def checkpoint(self) -> Checkpoint:
        return Checkpoint().with_controllers(Checkpoint(small=_KEYS.saved(self)))

    def restore(self, saved: Checkpoint) -> None:
        if controllers := saved.controllers:
            _KEYS.restore(self, controllers.small)
        self._is_settled = self._is_due(False)
