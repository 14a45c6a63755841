"""f(q) = 0 by pseudo-transient continuation (Kelley and Keyes, 1998).

Each iteration is a step of implicit Euler, which SNES solves roughly. While the steps are short they follow the flow,
and so find their way from a poor start. They grow for as long as SNES converges well, and long ones are Newton's.
"""

import math

import numpy as np

from ..core.arrays import TINY, Array, ratio
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import NoMemory, StepError
from ..model.base import Model, invalid_state
from .budget import ErrorBudget
from .costs import CALL, CALLS_AN_ITERATION, evaluation_cost
from .measure import norms
from .nonnegative import cut_off
from .solvers.chord import Allowance, ChordSolver
from .solvers.magnified import Magnified
from .solvers.memory import SolverMemory
from .solvers.snes import Anchor, Stage
from .totals import keep_totals

#: The last step may move the state by this share of the tolerance, since a slow mode has further to go than it moves,
_OF_TOLERANCE = 1e-3
#: but round-off may keep it above this.
_FINEST = 1e-9
#: Steps as shares of the run's end time: the first; the shortest; the longest; and one that leaves no mode behind.
_FIRST = 1e-2
_SHORTEST = 1e-14
_LONGEST = 1e14
_LONG = 1e3
#: A step is solved to this share of its move.
_OF_MOVE = 0.03
#: The contraction of the chord method that the next step aims at,
_CONTRACTION = 0.3
#: by growing at most so many times. After a failure it shrinks by this other factor.
_MOST_GROWTH = 100.0
_SHRINK = 0.2
#: The step times the rate of a growing mode. From 1 on, implicit Euler turns that mode round, and would then settle on
#: a state that the flow leaves.
_AIMED_GROWTH = 0.7
_MOST_MODE_GROWTH = 0.9
#: A variable is measured by its own norm plus this share of the largest, and all of them at least by this share of the
#: start, so that a steady state of zero is reached too.
_LEAST_SIZE = 1e-3
#: A residual is round-off if moving the state by this share changes it as much.
_ROUND_OFF = 1e-14
#: There is no steady state if the state grows to so many times its scale,
_UNBOUNDED = 1e12
#: if so many iterations with steps beyond the end time do not halve the residual,
_MOST_IDLE = 200
#: or after so many in all. A front may need one for each cell that it crosses.
_MOST_ITERATIONS = 20_000
#: State-sized vectors: two states, two rates, two anchors, the chord method's three, and some on the way.
VECTORS = 12
_KEYS = Keys(iterations="iterations", error="error", residual="residual", first_residual="first_residual")
_CONTROLLER_KEYS = Keys(pseudo_step="pseudo_step", start_sizes="_start_sizes", halved_to="_halved_to", idle="_idle")


class Continuation:
    """It has what an ensemble uses of an `Integrator`. f is taken at the budget's end. All methods are collective."""

    def __init__(self, model: Model, budget: ErrorBudget) -> None:
        self.model = model
        self.state = model.vector()
        #: The modelled cost so far, and that at which to give up.
        self.work = 0.0
        self.most_work = math.inf
        self._budget = budget
        self._end = budget.end_time
        self._magnified = Magnified(model)
        self._memory = SolverMemory(model)
        self._solver: ChordSolver | None = None

    def start(self, state: Array, t: float) -> None:
        np.copyto(self.state, state)
        self._magnified.restore({})
        self.work = 0.0
        self.iterations = 0
        self.pseudo_step = _FIRST * self._end
        #: The last step's relative move, which at the end bounds the error.
        self.error = 1.0
        #: The root mean square of the scaled f.
        self.residual = self.first_residual = self._rms(self.model.rhs(state, self._end))
        self._start_sizes = norms(self.model, state).max(axis=1, keepdims=True)
        #: The residual when it last halved, and the iterations with long steps since.
        self._halved_to = math.inf
        self._idle = 0

    @property
    def target(self) -> float:
        return max(_OF_TOLERANCE * self._budget.tolerance, _FINEST)

    @property
    def _precision(self) -> float:
        """No step is solved more precisely."""
        return _OF_MOVE * self.target

    @property
    def local_errors(self) -> float:
        return self.error

    def _rms(self, vector: Array) -> float:
        return self.model.rows.norm(vector) / math.sqrt(self.model.rows.count)

    def is_valid(self, t: float) -> bool:
        return math.isfinite(self.model.rows.total(self.model.combine_rhs(self.state, t, self.model.vector(), 0.0)))

    def advance(self, end: float) -> None:
        """To the steady state."""
        while not self.iterate():
            if self.work > self.most_work:
                raise StepError("it takes too many steps")

    def iterate(self) -> bool:
        """Returns whether `state` is now steady. Raises StepError if none is found."""
        model = self.model
        h = self.pseudo_step
        evaluations = model.evaluations
        new, contraction, growth_rate = self._implicit_step(h)
        stands = contraction < 1 and h * growth_rate < _MOST_MODE_GROWTH
        if stands:
            cut_off(model, new)
            keep_totals(model, self.state, new, self._end)
            stands = math.isfinite(model.rows.total(model.combine_rhs(new, self._end, rate := model.vector(), 1.0)))
        factor = min(_CONTRACTION / max(contraction, TINY), _MOST_GROWTH) if stands else _SHRINK
        self.pseudo_step = min(factor * h, _AIMED_GROWTH / max(growth_rate, TINY), _LONGEST * self._end)
        self.work += (model.evaluations - evaluations) * (evaluation_cost(model) + CALLS_AN_ITERATION * CALL)
        is_steady = stands and self._accept(new, rate, h) and not growth_rate
        if not is_steady:
            self._refuse_hopeless(new)
        self.iterations += 1
        return is_steady

    def _chord(self) -> ChordSolver:
        if self._solver is None:
            if not self._memory.for_implicit_steps(self.state, self._end, 0):
                raise NoMemory("a steady state needs a matrix, and memory has no room for it")
            self._solver = ChordSolver(self._magnified)
        return self._solver

    def _implicit_step(self, h: float) -> tuple[Array, float, float]:
        """The new state, the contraction of its solve (infinite on failure), and the rate of a mode that grows."""
        model = self._magnified
        solver = self._chord()
        model.follow(self.state, self._end, h)
        model.magnify(old := self.state.copy())
        new = old.copy()
        size = model.rows.norm(old)
        solver.allowance = Allowance(self._precision, of_move=_OF_MOVE)
        solver.contraction = 0.0
        solver.linear.work = 0.0
        solver.linearise(Anchor(old, h, self._end))
        is_solved = solver.solve(Stage(old, h, self._end), new, size) > 0
        growth_rate = solver.growth_rate(h * model.rhs(old, self._end), new - old, size, 0.0) if is_solved else 0.0
        self.work += solver.linear.work * model.rows.count
        model.shrink(new)
        return new, solver.contraction if is_solved else math.inf, growth_rate

    def _accept(self, new: Array, rate: Array, h: float) -> bool:
        """Move on to `new`, where f is `rate`. Returns whether that is steady."""
        model = self.model
        sizes = norms(model, new)
        sizes += _LEAST_SIZE * np.maximum(sizes.max(axis=1, keepdims=True), self._start_sizes)
        before = self.error
        self.error = max(float(ratio(norms(model, new - self.state), sizes).max()), self._precision)
        self.state = new
        self.residual = self._rms(rate)
        if self.residual < self._halved_to / 2:
            self._halved_to = self.residual
            self._idle = 0
        self._idle += h >= self._end
        if not self.error <= self.target:
            return False
        if h >= _LONG * self._end and self.error <= max(before / 2, self._precision):
            return True
        return self.residual <= self._rms(model.rhs(new * (1 + _ROUND_OFF * model.rows.noise(0)), self._end) - rate)

    def _refuse_hopeless(self, tried: Array) -> None:
        if self._rms(self.state) > _UNBOUNDED * max(self._start_sizes.max(), 1.0):
            cause = "the state grows without bound"
        elif self.pseudo_step < _SHORTEST * self._end:
            cause = str(invalid_state(self.model, tried, otherwise="the state blows up, or f jumps"))
        elif self._idle > _MOST_IDLE or self.iterations >= _MOST_ITERATIONS:
            cause = "the state keeps changing"
        else:
            return
        raise StepError(
            f"no steady state is reached from this start: {cause}. The residual is {self.residual:.2g}, "
            f"and it began at {self.first_residual:.2g}"
        )

    def checkpoint(self) -> Checkpoint:
        controllers = Checkpoint(small=_CONTROLLER_KEYS.saved(self) | self._magnified.saved())
        controllers |= self._solver.linear.checkpoint() if self._solver else Checkpoint()
        return Checkpoint({"state": self.state}, _KEYS.saved(self)).with_controllers(controllers)

    def restore(self, saved: Checkpoint) -> None:
        self.start(saved.tall["state"], 0.0)
        _KEYS.restore(self, saved.small)
        if controllers := saved.controllers:
            _CONTROLLER_KEYS.restore(self, controllers.small)
            self._magnified.restore(controllers.small)
            self._chord().restore(controllers)

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        self._memory.release()
