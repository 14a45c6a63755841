"""The preconditioner of a stage's matrix: incomplete factors or algebraic multigrid, by one rule.

The one in use has `patience` iterations for a solve, and if it needs more the other takes over. Once both have failed,
the patience grows. So no choice is for good, and all wrong ones together cost little more than the last.
Where both stall, as on systems that are not diffusive, complete factors may take over.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...core.petsc import PETSc, default_options, use_direct_solver
from ...model.base import Model
from .memory import SolverMemory

#: A linear solve that needs more iterations is better tried with a shorter step.
MOST_LINEAR_ITERATIONS = 300
#: A V-cycle costs as much as so many iterations with incomplete factors. The patience grows by as much.
_DEARER = 4
#: Twice what multigrid needs for diffusion.
_FIRST_PATIENCE = 8
#: Iterations have stalled once neither preconditioner has done with so many.
_STALLED = _FIRST_PATIENCE * _DEARER
#: BoomerAMG as hypre's own manual sets it, where PETSc keeps older defaults. One level of aggressive coarsening halves
#: the time in 3-D.
_HYPRE = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
#: The threshold keeps aggregates from crossing a jump, and this smoother needs no estimate of the spectrum.
_GAMG = {
    "pc_gamg_threshold": 0.05,
    "pc_gamg_threshold_scale": 0.5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def is_given(model: Model, *options: str) -> bool:
    return any(PETSc.Options().hasName(model.options_prefix + name) for name in options)


class Preconditioner:
    """That of a KSP whose options have been read. A user's ``-pc_type`` is kept. All methods are collective."""

    def __init__(self, model: Model, ksp: Any, may_factor: bool = False) -> None:
        self._may_factor = may_factor
        self._is_direct = False
        self._pc = ksp.getPC()
        self._memory = SolverMemory(model)
        self._factors = self._pc.getType()
        self._multigrid, options = ("hypre", _HYPRE) if PETSc.Sys.hasExternalPackage("hypre") else ("gamg", _GAMG)
        self._options = {model.options_prefix + name: value for name, value in options.items()}
        self._may_change = model.axes > 1 and not is_given(model, "pc_type")
        self.is_multigrid = False
        self._patience = _FIRST_PATIENCE

    @property
    def dearness(self) -> int:
        """What an iteration costs, over one with incomplete factors."""
        return _DEARER if self.is_multigrid else 1

    @property
    def has_successor(self) -> bool:
        """Incomplete factors are the last resort."""
        return not self._is_direct and (
            self.is_multigrid or (self._may_change and self._patience < MOST_LINEAR_ITERATIONS)
        )

    @property
    def patience(self) -> int:
        return self._patience if self.has_successor else MOST_LINEAR_ITERATIONS

    def hand_over(self) -> None:
        """Call `renew` next."""
        self._patience = min(self._patience * self.dearness, MOST_LINEAR_ITERATIONS)
        self.is_multigrid = not self.is_multigrid

    def renew(self, entries: float) -> None:
        """Forget all earlier matrices, so that a restart gets the same. The new one has so many `entries` a row."""
        self._memory.release()
        if self.is_multigrid and not self._memory.for_multigrid(self._multigrid, entries):
            self.is_multigrid = False
            self._patience = MOST_LINEAR_ITERATIONS
        if self._may_change:
            self._pc.setType("none")
            has_stalled = self._may_factor and self._patience > _STALLED
            self._is_direct = has_stalled and self._memory.for_factors(entries) and use_direct_solver(self._pc)
            if self._is_direct:
                self.is_multigrid = False
                return
            self._pc.setType(self._multigrid if self.is_multigrid else self._factors)
            with self.options():
                self._pc.setFromOptions()

    @contextmanager
    def options(self) -> Iterator[None]:
        """Needed around solves too, since GAMG's levels read theirs at the first."""
        with default_options(self._options if self.is_multigrid else {}):
            yield

    def saved(self) -> dict[str, Any]:
        return {"preconditioner": "multigrid" if self.is_multigrid else "factors", "patience": self._patience}

    def restore(self, saved: dict[str, Any]) -> None:
        """Without entries it begins anew. Call `renew` next."""
        self.is_multigrid = self._may_change and saved.get("preconditioner") == "multigrid"
        self._patience = saved.get("patience", _FIRST_PATIENCE)
        self._is_direct = False

    def close(self) -> None:
        self._pc.destroy()
        self._memory.release()


def entries_a_row(matrix: Any) -> float:
    """On average. Collective."""
    return float(matrix.getInfo()["nz_used"] / matrix.getSize()[0])
