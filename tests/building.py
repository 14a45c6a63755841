"""Models and steppers for tests that run inside an MPI process."""

import numpy as np
from mpi4py import MPI

from parallel_adeim.core.timing import Phases
from parallel_adeim.grid.model import GridModel
from parallel_adeim.simulation import single_run as simulation
from parallel_adeim.simulation import stopping as watch
from parallel_adeim.simulation.prepare import choose_problem, make_stepper
from parallel_adeim.simulation.resolve import set_clock


def started(given, problem=None, comm=MPI.COMM_SELF):
    """The stepper that these settings describe, at step 0."""
    problem, settings = choose_problem(given, problem, comm)
    model = GridModel(problem, settings.run.grid, comm)
    set_clock(settings, problem, model.stable_step)
    stepper = make_stepper(model, settings, Phases())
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


def stop_at(patch, step):
    """Deliver a stop at the first poll after a step."""
    record, now = simulation.Recorder.after_step, [0]
    patch.setattr(simulation.Recorder, "after_step", lambda self, before: (now.append(before), record(self, before)))
    patch.setattr(watch.Watch, "poll", lambda self: watch.Orders("a test" if now[-1] >= step else None))
