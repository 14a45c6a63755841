"""The implicit full model: TR-BDF2 or implicit Euler, each stage solved by SNES."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint, Keys
from ..core.errors import NoMemory, StepError
from ..core.petsc import PETSc
from ..core.settings import SolverSettings
from ..core.timing import Phases
from ..model.base import Model
from .measure import cut_off, refuse_sinks
from .schemes.fixed_step import IMPLICIT_SCHEMES
from .solvers.magnified import Magnified
from .solvers.memory import SolverMemory
from .solvers.newton import NewtonSolver
from .solvers.snes import SIZE_RANGE, FixedPointSolver, Linearisation, Stage, StageSolver, reason_name
from .stepper import Stepper

#: Steps for which Newton keeps its preconditioner, and stays in charge once the fixed-point solver has failed.
_LAG = 20
#: A trace below this share of the state is magnified to it, and so solved to five digits at the default tolerance.
_TRACE = 1e-5
#: What is cut off a nonnegative variable in a step is looked into above this share of the state.
_NEGLIGIBLE = 1e-6
_KEYS = Keys(newton_left="_newton_left")


class ImplicitStepper(Stepper):
    """Keeps the state q and the base b of the stage that gave it, so f(q) = (q − b) / weight comes free.

    The solver's type is "auto" (fixed point, and preconditioned Newton where that fails), "fixed-point", "newton" or
    "newton-unpreconditioned". A ``-snes_type`` in PETSc's options selects the Newton object and retypes it.
    """

    def __init__(self, model: Model, dt: float, settings: SolverSettings, phases: Phases | None = None) -> None:
        super().__init__(model, dt, phases)
        solver: str = settings.type
        tolerance = settings.tolerance
        if solver in ("auto", "fixed-point") and (
            chosen := PETSc.Options().getString(f"{model.options_prefix}snes_type", "")
        ):
            solver = "newton" if chosen.startswith(("newton", "ksp", "vinewton")) else "newton-unpreconditioned"
        self._choice = solver
        self._tolerance = tolerance
        self._scheme = IMPLICIT_SCHEMES[model.scheme]
        self._magnified = Magnified(model, _TRACE, _TRACE)
        iterates = solver == "fixed-point" or (solver == "auto" and not model.has_mass)  # each f would take a solve
        self._fixed_point = FixedPointSolver(self._magnified, tolerance) if iterates else None
        self._newton: NewtonSolver | None = None
        self._memory = SolverMemory(model)
        self._vectors: list[Array] = []
        self._weight = self._scheme.weight * dt

    def start(self, state: Array, step: int = 0) -> None:
        self.step = step
        self._vectors = self._vectors or [self.model.vector() for _ in range(2 + 2 * self._scheme.stages)]
        q, base = self._vectors[:2]
        np.copyto(q, state)
        self.model.combine_rhs(q, self.time, base, -self._weight, 1.0)
        self._magnified.restore({})
        self._newton_left = 0
        self._linearisation: Linearisation | None = None
        if self._newton:  # a checkpoint of ADEIM between two starts holds nothing of it
            self._newton.preconditioner.restore({})

    def release(self) -> None:
        self._vectors = []
        vars(self).pop("_typical", None)

    def state(self) -> Array:
        return self._vectors[0]

    def advance(self, limit: int) -> None:
        with self.phases("full model"):
            size = self.model.rows.norm(self.state())
            try:
                self._solve_step(self.state(), size)
            except StepError:
                if not (size := self._solve_at_larger_size(size)):
                    raise
            new, base = self._vectors[2:4]
            if (change := float(np.linalg.norm(cut_off(self.model, new, base)))) > _NEGLIGIBLE * size:
                refuse_sinks(self.model, new, self.time + self.dt, change / self.dt / 2)
        self._vectors[:4] = self._vectors[2:4] + self._vectors[:2]
        self.step += 1

    def _solve_at_larger_size(self, old_size: float) -> float:
        """Where a source makes the state far larger in one step, the old one suits neither the tolerance nor the
        differences. So an explicit step stands in for it, and then each solution, until one has the size that it was
        solved for. Returns that size, or 0.
        """
        q, base, new = self._vectors[:3]
        guess = 2 * q - base
        with suppress(StepError):
            while SIZE_RANGE * old_size < (size := self.model.rows.norm(guess)) < math.inf:
                self._newton_left = 0
                self._solve_step(guess, size)
                if SIZE_RANGE * self.model.rows.norm(new) > size:
                    return size
                guess = new.copy()
        return 0.0

    def _solve_step(self, typical: Array, size: float) -> None:
        """For a solution that is like the state `typical`, whose norm is `size`."""
        magnified = self._magnified
        if magnified.follow(typical, self.time, self.dt) | magnified.normalise(size):
            self._newton_left = 0
        self._size = size * magnified.factors.min()
        self._typical = typical
        magnified.magnify(*self._vectors[:2])
        if typical is not self.state():
            magnified.magnify(typical)
        try:
            self._solve_magnified()
        finally:
            magnified.shrink(*self._vectors[:4])

    def _solve_magnified(self) -> None:
        reason = -1
        self._fault = ""
        if self._fixed_point and not self._newton_left:
            reason = self._stages(self._fixed_point, extrapolate=True)
        if reason <= 0 and self._choice != "fixed-point":
            self._magnified.check(self.state())
            reason = self._newton_stages()
        if reason <= 0:
            self._magnified.check(self.state())
            cause = f", and in a state that it tried {self._fault}" if self._fault else ""
            raise StepError(f"SNES did not converge ({reason_name(reason)}){cause}; try a smaller dt")

    def _newton_solver(self) -> NewtonSolver:
        if self._newton is None:
            if not self._memory.for_newton():
                raise NoMemory("this dt needs Newton's method, and memory has no room for it; try a smaller dt")
            is_wanted = self._choice != "newton-unpreconditioned"
            has_matrix = is_wanted and self._memory.for_preconditioner(self.state(), self.time)
            self._newton = NewtonSolver(self._magnified, self._tolerance, has_matrix)
        return self._newton

    def _linearise(self, linearisation: Linearisation | None = None) -> None:
        """By default at the state that is typical of the present step."""
        if (solver := self._newton_solver()).jacobian:
            self._linearisation = linearisation or Linearisation(self._typical.copy(), self._weight, self.time)
            solver.linearise(self._linearisation)

    def _newton_stages(self) -> int:
        is_fresh = not self._newton_left
        if is_fresh:
            self._newton_left = _LAG
            self._linearise()
        reason = self._stages(self._newton_solver(), extrapolate=True)
        if reason <= 0:  # an old preconditioner, or a guess that overshot
            if not is_fresh:
                self._linearise()
            reason = self._stages(self._newton_solver(), extrapolate=False)
        self._newton_left -= 1
        self.newton_steps += 1
        return reason

    def _solve(self, solver: StageSolver, stage: Stage, x: Array, safe: Array) -> int:
        """Solve from the guess in `x`. Once the step has proved stiff, no guess may differ in sign from `safe`:
        Newton's method would follow it to a root that is not physical, such as a negative concentration.
        """
        if solver is self._newton and self._choice == "auto":
            np.copyto(x, safe, where=x * safe < 0)
        reason = solver.solve(stage, x, self._size)
        if reason <= 0:
            self._fault = self._fault or self._magnified.fault(x) or ""
        return reason

    def _stages(self, solver: StageSolver, extrapolate: bool) -> int:
        def solve(base: Array, t: float, x: Array, safe: Array) -> int:
            return self._solve(solver, Stage(base, self._weight, t), x, safe)

        return self._scheme.step(solve, self._vectors, self.time, self.dt, extrapolate)

    def report(self) -> dict[str, Any]:
        return {"newton_steps": self.newton_steps}

    def checkpoint(self) -> Checkpoint:
        controllers = Checkpoint({"base": self._vectors[1]}, _KEYS.saved(self) | self._magnified.saved())
        if self._linearisation is not None and self._newton_left:
            controllers |= self._linearisation.checkpoint("linearisation")
        if self._newton:
            controllers = controllers.with_(**self._newton.preconditioner.saved())
        return super().checkpoint().with_(newton_steps=self.newton_steps).with_controllers(controllers)

    def restore(self, saved: Checkpoint) -> None:
        super().restore(saved)
        self.newton_steps = saved.small["newton_steps"]
        if not (controllers := saved.controllers):
            return
        np.copyto(self._vectors[1], controllers.tall["base"])
        _KEYS.restore(self, controllers.small)
        self._magnified.restore(controllers.small)
        if "preconditioner" in controllers.small:
            self._newton_solver().preconditioner.restore(controllers.small)
        if linearisation := Linearisation.restored(controllers, "linearisation"):
            self._linearise(linearisation)

    def close(self) -> None:
        for solver in (self._fixed_point, self._newton):
            if solver is not None:
                solver.close()
        self._memory.release()
