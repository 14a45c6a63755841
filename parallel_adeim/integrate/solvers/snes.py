"""SNES solvers of one implicit stage, x = base + weight·f(x, t)."""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.checkpoint import Checkpoint
from ...core.petsc import PETSc, own_exceptions
from ...model.base import Model

#: A scaled state within this factor of 1 counts as being of size 1.
SIZE_RANGE = 100.0
#: A stage that needs more iterations is better tried in another way.
_MOST_ITERATIONS = 40
#: A fixed-point iteration that leaves more of the residual loses to Newton's method.
_SLOWEST_CONTRACTION = 0.8
#: SNES wants a residual below its target, also one of 0. The square of this is still a number.
_LEAST_TARGET = 1e-150


@dataclass
class Stage:
    base: Array
    weight: float
    t: float


class Linearisation(NamedTuple):
    """Where a stage's matrix is taken. The matrix depends on nothing else, so a checkpoint holds this in its place."""

    state: Array
    weight: float
    t: float

    def checkpoint(self, name: str) -> Checkpoint:
        return Checkpoint({name: self.state}, {f"{name}_at": np.array(self[1:])})

    @staticmethod
    def restored(saved: Checkpoint, name: str) -> "Linearisation | None":
        return Linearisation(saved.tall[name], *map(float, saved.small[f"{name}_at"])) if name in saved.tall else None


def reason_name(reason: int) -> str:
    known = vars(PETSc.SNES.ConvergedReason)
    names = [name for name, value in known.items() if value == reason and name.startswith("DIVERGED")]
    return names[0] if names else str(reason)


class StageSolver:
    """A SNES whose residual is that of the current stage. It stops at a root-mean-square of `tolerance`.

    That suits a state of about its scales. One that is far smaller or larger moves the target with it.
    """

    def __init__(self, model: Model, tolerance: float, prefix: str = "") -> None:
        self.model = model
        self.tolerance = tolerance
        self.stage: Stage
        #: What each row of the residual is multiplied by, if any.
        self.row_weights: Array | None = None
        # A DM holds one SNES's callbacks, so each solver has its own copy.
        self.dm = model.new_dm()
        self.residual = self.dm.createGlobalVec()
        self.unknown = self.dm.createGlobalVec()
        self.snes = PETSc.SNES().create(self.dm.getComm())
        self.snes.setOptionsPrefix(model.options_prefix + prefix or None)
        self.snes.setDM(self.dm)
        self.snes.setFunction(self._evaluate, self.residual)
        self.snes.setTolerances(atol=tolerance * math.sqrt(model.rows.count), rtol=0, stol=0, max_it=_MOST_ITERATIONS)
        self._tolerances: tuple[float, float] | None = None
        self.owned = [self.snes, self.residual, self.unknown, self.dm]

    def _evaluate(self, _: Any, x: Any, residual: Any) -> None:
        stage = self.stage
        out = residual.array_w
        state = x.array_r
        if not math.isfinite(self.model.stage_residual(_writable(state), stage.t, out, stage.weight, stage.base, 1.0)):
            out[0] = np.nan  # makes SNES shorten its step or give up, on all ranks
        if self.row_weights is not None:
            out *= self.row_weights

    def _aim(self, size: float) -> None:
        rtol, atol = self._tolerances = self._tolerances or self.snes.getTolerances()[:2]  # with the user's options
        size /= math.sqrt(self.model.rows.count)
        if size < 1 / SIZE_RANGE:  # from a zero state, only the first residual tells the size
            rtol = max(rtol, SIZE_RANGE * self.tolerance)
        atol *= min(max(1.0, size / SIZE_RANGE), size * SIZE_RANGE)
        self.snes.setTolerances(rtol=rtol, atol=max(atol, _LEAST_TARGET))

    def solve(self, stage: Stage, x: Array, size: float) -> int:
        """Solve in place from the guess in `x`, for a state of norm `size`. Returns SNES's reason, above 0 if done."""
        self.stage = stage
        self._aim(size)
        self.unknown.placeArray(x)
        try:
            with own_exceptions():
                self.snes.solve(None, self.unknown)
        finally:
            self.unknown.resetArray()
        return int(self.snes.getConvergedReason())

    def close(self) -> None:
        for item in self.owned:
            item.destroy()


def _writable(array: Array) -> Array:
    """The same memory without the read-only flag, for which numba would compile a second kernel."""
    interface = dict(array.__array_interface__, data=(array.ctypes.data, False))
    return np.asarray(SimpleNamespace(__array_interface__=interface))


class _FusedRichardson:
    """A SNES type: x ← base + weight·f(x), with the residual's norm from the same pass over the grid.

    It makes the iterates of PETSc's nrichardson without its separate vector operations.
    """

    def __init__(self, solver: StageSolver) -> None:
        self.solver = solver
        self.other = solver.model.vector()

    def solve(self, snes: Any, _: Any, unknown: Any) -> None:
        model = self.solver.model
        stage = self.solver.stage
        x = result = unknown.array_w
        other = self.other
        last = math.inf
        share, target, _, most = snes.getTolerances()
        for iteration in range(most + 1):
            norm = math.sqrt(model.rows.total(model.combine_rhs(x, stage.t, other, stage.weight, 0.0, stage.base)))
            x, other = other, x
            snes.monitor(iteration, norm)
            if iteration == 0 and norm < math.inf:
                target = max(target, share * norm)
            if norm <= target or not norm < _SLOWEST_CONTRACTION * last:
                break
            last = norm
        if x is not result:
            np.copyto(result, x)
        snes.setIterationNumber(iteration)
        snes.setFunctionNorm(norm)
        reasons = PETSc.SNES.ConvergedReason
        if norm <= target:
            snes.setConvergedReason(reasons.CONVERGED_FNORM_ABS)
        else:
            snes.setConvergedReason(reasons.DIVERGED_MAX_IT if iteration == most else reasons.DIVERGED_DTOL)


class FixedPointSolver(StageSolver):
    """The fastest solver where the step is not stiff."""

    def __init__(self, model: Model, tolerance: float) -> None:
        super().__init__(model, tolerance)
        self.snes.setType("python")
        self.snes.setPythonContext(_FusedRichardson(self))
        self.snes.setFromOptions()
