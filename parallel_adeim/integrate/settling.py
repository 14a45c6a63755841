"""``--steady``: the steady state that the flow reaches from its start.

The error-controlled integrator follows the flow. Whenever its time has doubled and it has nearly come to rest, Newton's
method tries to finish. That result counts only if it is near and stable. A linear f needs no flow.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import StepError
from ..core.settings import TOLERANCE, Settings
from ..core.timing import Phases
from ..model.base import Model
from .control.local_error import ErrorBudget
from .equilibrium import Equilibrium, EquilibriumSolver, at_time, is_linear
from .integrator import Integrator
from .measure import distances
from .stepper import Place, Stepper

#: The error that is asked of Newton's method, as a share of the tolerance; and the least, which round-off allows.
_OF_TOLERANCE = 1e-3
_FINEST = 1e-9
#: The flow has nearly come to rest if it has moved by less than this share of its signal since half its time.
_AT_REST = 0.15
#: Newton's solution is near within this share of the signal.
_NEAR = 0.03
#: In so many powers of e, round-off alone would have grown to the state's size. A mode that has not is absent.
_GROWTH_OF_ROUND_OFF = 40
#: The flow oscillates if its path since the last look is so many times its reach, and it keeps this share of its speed.
_WINDING = 50
_UNDAMPED = 0.9
#: The run gives up after so many times the problem's end time.
_LONGEST = 1e10
_KEYS = Keys(iterations="iterations", error="error", residual="residual", first_residual="first_residual")
_CONTROLLER_KEYS = Keys(marked_at="_marked_at", path="_path", reach="_reach", speed="_speed", doubt="_doubt")


class Settling:
    """It has what an ensemble uses of an `Integrator`. f is taken at the budget's end. All methods are collective."""

    def __init__(self, model: Model, budget: ErrorBudget, tick: float) -> None:
        self.model = model
        #: The modelled cost at which to give up.
        self.most_work = math.inf
        self._given = budget
        self._end = budget.end_time
        self._frozen = at_time(model, self._end)
        self._flow = Integrator(self._frozen, tick, replace(budget))
        self._newton = EquilibriumSolver(self._frozen)

    @property
    def state(self) -> Array:
        return self._flow.state

    @property
    def time(self) -> float:
        """Up to which the flow has been followed."""
        return self._flow.time

    @property
    def work(self) -> float:
        return self._newton.work + (self._flow.work if self.time else 0.0)

    @property
    def local_errors(self) -> float:
        return self.error

    def start(self, state: Array, t: float) -> None:
        np.copyto(self.state, state)
        self._frozen.origin = state.copy()
        self._flow.time = 0.0
        self._flow.budget.tolerance = self._given.tolerance or TOLERANCE
        self._newton.work = 0.0
        self.iterations = 0
        self.error = 1.0
        #: The root mean square of the scaled f.
        self.residual = self.first_residual = self._residual()
        #: The state and the time of the last look; the flow's path since, its largest distance, and its speed before.
        self._mark = state.copy()
        self._marked_at = self._path = self._reach = self._speed = 0.0
        #: Of a mode that may grow near an equilibrium: the longest step that follows it, and the time to give it.
        self._doubt = [math.inf, math.inf]

    def _residual(self) -> float:
        return self.model.rows.norm(self._frozen.rhs(self.state, 0.0)) / math.sqrt(self.model.rows.count)

    def is_valid(self, t: float) -> bool:
        return self._flow.is_valid(t)

    def advance(self, end: float) -> None:
        """To the steady state."""
        while not self.iterate():
            if self.work > self.most_work:
                raise StepError("it takes too many steps")

    def iterate(self) -> bool:
        """Take a step, and say whether `state` is now steady. Raises StepError if the flow does not settle."""
        self.iterations += 1
        if self.iterations == 1 and self._is_steady_at_once():
            return True
        self._step()
        return self.time >= 2 * self._marked_at and self._look()

    def _is_steady_at_once(self) -> bool:
        if not self.residual:
            self.error = 0.0
            return True
        found = self._solve(self._end, math.inf) if is_linear(self._frozen, self.state) else None
        return found is not None and not found.doubtful_rate and self._accept(found, 0.0)

    def _solve(self, time: float, furthest: float) -> Equilibrium | None:
        target = max(_OF_TOLERANCE * self._given.tolerance, _FINEST)
        return self._newton.solve(self.state, time, target, furthest)

    def _step(self) -> None:
        flow = self._flow
        flow.budget.end_time = end = max(self._end, 4 * self._marked_at)
        if not self.time:
            flow.start(self.state, 0.0)
        before = self.state.copy()
        try:
            flow.step_towards(end, min(end - self.time, self._doubt[0]))
        except StepError as error:
            raise self._failure(f"the state blows up, or f jumps ({error})") from None
        moved, away = ratio(distances(self.model, (self.state, before), (self.state, self._mark)), flow.measure.signal)
        self._path += float(np.nan_to_num(moved, posinf=1.0).max())
        self._reach = max(self._reach, float(np.nan_to_num(away, posinf=1.0).max()))

    def _look(self) -> bool:
        """At the flow since half its time. Returns whether it has settled."""
        self.residual = self._residual()
        has_room = self._reach <= _AT_REST or self.time >= self._doubt[1]
        if has_room and (found := self._solve(self.time, _NEAR)) and self._is_reached(found):
            return self._accept(found, self._flow.local_errors)
        speed = self._path / (self.time - self._marked_at)
        if self._marked_at >= self._end and self._path > _WINDING * self._reach and speed > _UNDAMPED * self._speed:
            raise self._failure("the state keeps changing, and oscillates")
        if self.time > _LONGEST * self._end:
            return self._accept_creep(speed)
        np.copyto(self._mark, self.state)
        self._marked_at = self.time
        self._path = self._reach = 0.0
        self._speed = speed
        return False

    def _accept_creep(self, speed: float) -> bool:
        """Newton's method stalls at a multiple root, which the flow nears as a power of time. Sum what is left."""
        shrinks = 2 * speed / self._speed if self._speed else math.inf
        if not self._reach <= (1 - shrinks) * self._flow.budget.tolerance:
            raise self._failure("the state " + ("grows without bound" if self._reach > _AT_REST else "keeps changing"))
        self.error = self._reach / (1 - shrinks) + self._flow.local_errors
        return True

    def _is_reached(self, found: Equilibrium) -> bool:
        """Where a mode may grow, or the end depends on the way there, only the flow itself can tell."""
        tolerance = self._flow.budget.tolerance
        if not (rate := found.doubtful_rate):
            return found.path_share * found.distance**2 <= _OF_TOLERANCE**0.5 * tolerance
        if self._doubt[1] == math.inf:
            self._doubt = [1 / abs(rate), self.time + (_GROWTH_OF_ROUND_OFF / rate.real if rate.real else 0.0)]
        return self.time >= self._doubt[1] and found.distance <= tolerance

    def _accept(self, found: Equilibrium, flow_error: float) -> bool:
        np.copyto(self.state, found.state)
        self.error = max(found.error, found.path_share * (flow_error + found.distance**2 * bool(self.time)))
        self.residual = self._residual()
        return True

    def _failure(self, cause: str) -> StepError:
        return StepError(
            f"no steady state is reached from this start: {cause}. At t = {self.time:.3g} the residual is "
            f"{self.residual:.2g}, and it began at {self.first_residual:.2g}"
        )

    def checkpoint(self) -> Checkpoint:
        controllers = Checkpoint({"mark": self._mark, "origin": self._frozen.origin}, _CONTROLLER_KEYS.saved(self))
        controllers |= self._flow.checkpoint().inside("flow") if self.time else Checkpoint()
        return Checkpoint({"state": self.state}, _KEYS.saved(self)).with_controllers(controllers)

    def restore(self, saved: Checkpoint) -> None:
        self.start(saved.tall["state"], 0.0)
        _KEYS.restore(self, saved.small)
        if controllers := saved.controllers:
            _CONTROLLER_KEYS.restore(self, controllers.small)
            self._mark = controllers.tall["mark"]
            self._frozen.origin = controllers.tall["origin"]
            if "flow" in controllers.small:
                self._flow.restore(controllers.part("flow"))

    def close(self) -> None:
        self._flow.close()
        self._newton.close()


class SteadyStepper(Stepper):
    stops_freely = False

    def __init__(self, model: Model, settings: Settings, tick: float, phases: Phases) -> None:
        """`tick` is the problem's own time step."""
        run = settings.run
        super().__init__(model, run.dt, phases)
        budget = ErrorBudget(run.tolerance or 0.0, run.end_time, settings.solver.single_precision)
        self._settling = Settling(model, budget, tick)

    def start(self, state: Array, step: int = 0) -> None:
        self._settling.start(state, 0.0)

    def advance(self, limit: int) -> None:
        """One iteration."""
        with self.phases("full model"):
            self.step = int(self._settling.iterate())

    @property
    def advances(self) -> int:
        return self._settling.iterations

    def state(self) -> Array:
        return self._settling.state

    def name_of(self, advances: int) -> str:
        return f"iteration {advances}"

    def place(self, steps: int) -> Place:
        """No one knows how many iterations are left."""
        words = f"{self.name_of(self.advances)}  t = {self._settling.time:.3g}"
        return Place(math.nan, words, "residual", self._settling.residual)

    def outcome(self) -> str:
        return f"at a steady state, with a residual of {self._settling.residual:.1e} after {self.advances} iterations,"

    def report(self) -> dict[str, Any]:
        found = self._settling
        steady = {"residual": found.residual, "initial_residual": found.first_residual, "iterations": found.iterations}
        return {"steady": steady, "estimated_error": found.error if self.step else None, "seconds_per_step": None}

    def checkpoint(self) -> Checkpoint:
        return self._settling.checkpoint().with_(step=self.step)

    def restore(self, saved: Checkpoint) -> None:
        self.step = saved.small["step"]
        self._settling.restore(saved)

    def close(self) -> None:
        self._settling.close()
