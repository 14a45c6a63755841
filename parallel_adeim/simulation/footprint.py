"""The memory of a run's parts, in state-sized vectors. `scripts/benchmark --only memory-check` measures it."""

from dataclasses import dataclass

from ..core.settings import Settings
from ..grid.planes import suits_planes
from ..integrate.spectrum import ROUGH, arnoldi_vectors
from ..problems.base import Problem, defines, has_solid


@dataclass(frozen=True)
class Footprint:
    #: Held for the whole run,
    lasting: float = 0.0
    #: and besides for a moment, while no other part does so.
    passing: float = 0.0

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(self.lasting + other.lasting, max(self.passing, other.passing))


#: Six for the stages of TR-BDF2, and three of the fixed-point solver.
IMPLICIT_STEPPER = Footprint(9)
SPECTRUM = Footprint(passing=arnoldi_vectors(ROUGH))


def of_grid(settings: Settings, problem: Problem) -> Footprint:
    """The rows' numbers and the initial state; and for each cell its data, twice, and five for the DMDA's tables."""
    by_cell = 5 + 2 * (len(problem.data_names) + has_solid(problem))
    return Footprint(2 + by_cell / len(problem.variables) + bool(settings.run.initial), passing=2)


def of_stable_step(problem: Problem) -> Footprint:
    return Footprint() if defines(problem, "stable_step") else SPECTRUM


def planar_size(settings: Settings, problem: Problem) -> float:
    """Of a vector in planes, which holds the derived values too; 0 where there are no planes."""
    has_planes = suits_planes(settings.run.grid) and not (problem.data_names or has_solid(problem))
    return has_planes * (1 + len(problem.derived_names) / len(problem.variables))


def of_integrator(settings: Settings, problem: Problem, may_round: bool) -> Footprint:
    """Seven vectors, and four in planes for each precision that uses those."""
    in_planes = 4 * (not problem.derived_names) + 2 * may_round
    return Footprint(7 + in_planes * planar_size(settings, problem)) + of_stable_step(problem)
