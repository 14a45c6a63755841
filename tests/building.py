"""Models and steppers for tests that run inside an MPI process."""

import numpy as np
from ensemble_problems import Plate
from mpi4py import MPI

from parallel_adeim.adeim.rules import Hooks
from parallel_adeim.core.timing import Phases
from parallel_adeim.grid.model import GridModel
from parallel_adeim.integrate.spectrum import stable_step
from parallel_adeim.simulation.methods import method_of
from parallel_adeim.simulation.prepare import choose_problem
from parallel_adeim.simulation.resolve import set_clock
from parallel_adeim.simulation.single_run import SingleRun
from parallel_adeim.simulation.stopping import Decisions, StopCheck

#: Cells on which incomplete factors need so many iterations that multigrid takes over.
FINE_PLATE = (200, 200)


def started(given, problem=None, comm=MPI.COMM_SELF, **hooks):
    """The stepper that these settings describe, at step 0."""
    problem, settings = choose_problem(given, problem, comm)
    model = GridModel(problem, settings.run.grid, comm)
    set_clock(settings, problem, lambda: stable_step(model))
    stepper = method_of(settings).stepper(model, Phases(), Hooks(**hooks))
    stepper.start(model.initial_state())
    return stepper


def advanced(stepper, step):
    while stepper.step < step:
        stepper.advance(step)
    return stepper


def whole(model, vector):
    """A distributed vector in natural order, on every rank."""
    out = np.zeros(model.rows.count)
    out[model.rows.ids] = vector
    return model.comm.allreduce(out)


def final_state(given, steps, problem=None, comm=MPI.COMM_SELF):
    stepper = advanced(started(given, problem, comm), steps)
    state = whole(stepper.model, stepper.state())
    stepper.close()
    stepper.model.close()
    return state


def warm_plate(cells, comm=MPI.COMM_SELF):
    model = GridModel(Plate(), cells, comm, [1.0])
    return model, 0.5 - 0.5 * (model.rows.ids % cells[0] + 0.5) / cells[0]


def stop_at(patch, step):
    """Deliver a stop at the first poll after a step."""
    advance, reached = SingleRun._advance, [0]
    patch.setattr(SingleRun, "_advance", lambda self: (reached.append(self._step), advance(self)))
    patch.setattr(StopCheck, "poll", lambda self: Decisions("a test" if reached[-1] >= step else None))
