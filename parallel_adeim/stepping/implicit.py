"""The implicit full model: TR-BDF2 or implicit Euler, each stage solved by SNES."""

from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import StepError
from ..common.petsc import PETSc
from ..common.timing import Phases
from ..compiled.cache import kernel
from ..compiled.pointers import pointer
from ..grid.model import Model
from ..protocol.checkpoint import Checkpoint
from ..protocol.stepper import Stepper
from .schemes import CARRY, GAMMA, STAGE
from .snes import FixedPointSolver, NewtonSolver, Stage, StageSolver, reason_name

#: Steps for which Newton keeps its preconditioner, and stays in charge once the fixed-point solver has failed.
_LAG = 20
#: A TR-BDF2 step errs by this times dt times the second divided difference of f over the unit step.
_ERROR_CONSTANT = 0.081


@kernel
def _mix(a: Array, b: Array, c: Array, first: Any, second: Any, out_first: Array, out_second: Array) -> None:
    """Two combinations of three vectors in one pass."""
    x, y, z, u, v = pointer(a), pointer(b), pointer(c), pointer(out_first), pointer(out_second)
    for i in range(a.size):
        p, q, r = x[i], y[i], z[i]
        u[i] = first[0] * p + first[1] * q + first[2] * r
        v[i] = second[0] * p + second[1] * q + second[2] * r


class ImplicitStepper(Stepper):
    """Keeps the state q and the base b of the stage that gave it, so f(q) = (q − b) / weight comes free.

    `solver` is "auto" (fixed point, and preconditioned Newton where that fails), "fixed-point", "newton" or
    "newton-unpreconditioned". A ``-snes_type`` in PETSc's options selects the Newton object and retypes it.
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        solver: str = "auto",
        tolerance: float = 1e-10,
        phases: Phases | None = None,
        scheme: str | None = None,
    ) -> None:
        super().__init__(model, dt, phases)
        if solver in ("auto", "fixed-point") and (chosen := PETSc.Options().getString("snes_type", "")):
            solver = "newton" if chosen.startswith(("newton", "ksp", "vinewton")) else "newton-unpreconditioned"
        self._choice, self._tolerance = solver, tolerance
        self._two_stages = (scheme or model.problem.scheme) == "tr-bdf2"
        self._fixed_point = FixedPointSolver(model, tolerance) if solver in ("auto", "fixed-point") else None
        self._newton: NewtonSolver | None = None
        self.newton_steps = 0
        self._vectors: list[Array] = []

    def _weight(self, dt: float) -> float:
        return STAGE * dt if self._two_stages else dt

    def start(self, state: Array, step: int = 0) -> None:
        self.step = step
        self.start_at(state, self.time)

    def start_at(self, state: Array, t: float) -> None:
        """Begin at any time, for a caller that keeps the clock and uses `attempt` and `accept`."""
        self._vectors = self._vectors or [self.model.vector() for _ in range(6 if self._two_stages else 4)]
        q, base = self._vectors[:2]
        np.copyto(q, state)
        self._last_weight = self._weight(self.dt)
        self.model.sweep(q, t, base, -self._last_weight, 1.0)
        self._newton_left = 0
        self._anchor: tuple[Array, float, float] | None = None

    def release(self) -> None:
        """Give back the vectors' memory until the next `start`."""
        self._vectors = []

    def state(self) -> Array:
        return self._vectors[0]

    def advance(self, limit: int) -> None:
        with self.phases("full model"):
            self.attempt(self.time, self.dt)
            self.accept()
        self.step += 1

    def attempt(self, t: float, dt: float) -> Array:
        """Solve the step of length `dt` from time `t`, and return its result without moving on."""
        self._new_weight = self._weight(dt)
        reason, self._fault, self._size = -1, "", self.model.rows.norm(self.state())
        if self._fixed_point and not self._newton_left:
            reason = self._stages(self._fixed_point, t, dt, extrapolate=True)
        if reason <= 0 and self._choice != "fixed-point":
            self.model.check(self.state())
            reason = self._newton_stages(t, dt)
        if reason <= 0:
            self.model.check(self.state())
            cause = f", and in a state that it tried {self._fault}" if self._fault else ""
            raise StepError(f"SNES did not converge ({reason_name(reason)}){cause}; try a smaller --dt")
        return self._vectors[2]

    def accept(self) -> None:
        """Make the last attempt's result the state."""
        self._vectors[:4] = self._vectors[2:4] + self._vectors[:2]
        self._last_weight = self._new_weight

    def embedded_error(self, dt: float) -> float:
        """TR-BDF2's own estimate of the last attempt's relative error, from the second difference of f."""
        q, old_base, x, base, middle, middle_base = self._vectors
        bend = (q - old_base) * (self._new_weight / self._last_weight / GAMMA)
        bend += (x - base) / (1 - GAMMA) - (middle - middle_base) / (GAMMA * (1 - GAMMA))
        return (
            _ERROR_CONSTANT * dt / self._new_weight * self.model.rows.norm(bend) / max(self.model.rows.norm(x), 1e-300)
        )

    def _newton_solver(self) -> NewtonSolver:
        if self._newton is None:
            self._newton = NewtonSolver(self.model, self._tolerance, self._choice != "newton-unpreconditioned")
        return self._newton

    def _linearise(self, state: Array, weight: float, t: float) -> None:
        if self._newton_solver().preconditioned:
            self._anchor = (state.copy(), weight, t)
            self._newton_solver().linearise(*self._anchor)

    def _newton_stages(self, t: float, dt: float) -> int:
        weight = self._weight(dt)
        fresh = not self._newton_left or (self._anchor is not None and not 0.6 < weight / self._anchor[1] < 1.7)
        if fresh:
            self._newton_left = _LAG
            self._linearise(self.state(), weight, t)
        reason = self._stages(self._newton_solver(), t, dt, extrapolate=True)
        if reason <= 0:  # an old preconditioner, or a guess that overshot
            if not fresh:
                self._linearise(self.state(), weight, t)
            reason = self._stages(self._newton_solver(), t, dt, extrapolate=False)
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
            self._fault = self._fault or self.model.fault(x) or ""
        return reason

    def _stages(self, solver: StageSolver, t: float, dt: float, extrapolate: bool) -> int:
        q, old_base, x, base = self._vectors[:4]
        weight = self._weight(dt)
        ahead = float(extrapolate)
        ratio = weight / self._last_weight  # weight·f(q) = ratio·(q − old_base)
        if not self._two_stages:
            _mix(q, old_base, q, (1.0, 0.0, 0.0), (1 + ahead * ratio, -ahead * ratio, 0.0), base, x)
            return self._solve(solver, Stage(base, weight, t + dt), x, q)
        middle, middle_base = self._vectors[4:]
        euler = 2 * ahead * ratio
        _mix(q, old_base, q, (1 + ratio, -ratio, 0.0), (1 + euler, -euler, 0.0), middle_base, middle)
        reason = self._solve(solver, Stage(middle_base, weight, t + GAMMA * dt), middle, q)
        if reason <= 0:
            return reason
        # The parabola through q, with slope f(q), and through the first stage.
        bend, slope = 1 / GAMMA**2, 2 / GAMMA * (1 - 1 / GAMMA)
        guess = (1 - bend - slope, slope, bend) if extrapolate else (0.0, 0.0, 1.0)
        _mix(q, middle_base, middle, (-CARRY, 0.0, 1 + CARRY), guess, base, x)
        return self._solve(solver, Stage(base, weight, t + dt), x, middle)

    def report(self) -> dict[str, Any]:
        return {"newton_steps": self.newton_steps}

    def checkpoint(self) -> Checkpoint:
        saved = (
            super()
            .checkpoint()
            .with_(
                {"base": self._vectors[1]},
                last_weight=self._last_weight,
                newton_left=self._newton_left,
                newton_steps=self.newton_steps,
            )
        )
        if self._anchor is not None and self._newton_left:
            saved = saved.with_({"anchor": self._anchor[0]}, anchor_at=np.array(self._anchor[1:]))
        return saved

    def restore(self, saved: Checkpoint) -> None:
        super().restore(saved)
        np.copyto(self._vectors[1], saved.tall["base"])
        self._last_weight = float(saved.small["last_weight"])
        self._newton_left, self.newton_steps = (
            int(saved.small["newton_left"]),
            int(saved.small["newton_steps"]),
        )
        if "anchor" in saved.tall:
            self._linearise(saved.tall["anchor"], *map(float, saved.small["anchor_at"]))

    def close(self) -> None:
        for solver in (self._fixed_point, self._newton):
            if solver is not None:
                solver.close()
