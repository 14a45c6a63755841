"""What steps cost, in about nanoseconds of one core. Costs are modelled and never timed: a run must repeat bit for bit.

The figures are rough fits to timings of the shipped problems. An error of a factor of two moves a choice only where
the two options cost about the same.
"""

from ..adeim.stepper import AdeimStepper
from ..model.full_model import FullModel

#: A call from the interpreter, and one row of a right-hand side.
CALL, ROW = 4000.0, 2.0
#: A row of the pass between two Chebyshev stages.
_COMBINATION = 0.3
#: An implicit step: its calls, and its evaluations' worth of arithmetic with one axis and with more.
_NEWTON_CALLS, _NEWTON_ON_A_LINE, _NEWTON_IN_SPACE = 80, 60, 300
#: The calls that come with each evaluation in it.
_CALLS_AN_ITERATION = 9

#: ADEIM: a step's small algebra, compiled and in Python; a row of one basis vector in a refresh's passes, in double
#: precision; and one evaluation of a sampled row.
_COMPILED_STEP, _PYTHON_STEP, _REFRESH_ROW, _SAMPLED_ROW = 25_000.0, 200_000.0, 1.3, 30.0
#: The evaluations of a reduced step's solve.
_REDUCED_EVALUATIONS = 7
#: The implicit model at a fixed step: its calls beyond those of f, and a row of Newton–Krylov's algebra.
_FIXED_POINT_CALLS, _KRYLOV_ROW = 4, 150.0


def evaluation_cost(model: FullModel) -> float:
    return CALL + ROW * model.dearness * model.rows.count


def chebyshev_step_cost(model: FullModel, stages: int) -> float:
    """With the three evaluations for its error."""
    return (stages + 3) * (evaluation_cost(model) + CALL + _COMBINATION * model.rows.count)


def implicit_step_cost(model: FullModel) -> float:
    """A guess at a stiff TR-BDF2 step by the chord method."""
    return _NEWTON_CALLS * CALL + (_NEWTON_ON_A_LINE if model.axes == 1 else _NEWTON_IN_SPACE) * ROW * model.rows.count


def counted_step_cost(model: FullModel, evaluations: int, algebra: float) -> float:
    """An implicit step that has taken so many evaluations, and so many nanoseconds a row for linear algebra."""
    rows = model.rows.count
    return evaluations * (evaluation_cost(model) + _CALLS_AN_ITERATION * CALL + ROW * rows) + algebra * rows


def rhs_cost(model: FullModel) -> float:
    """Of one rank's part of f, without the call."""
    return ROW * model.dearness * model.rows.count / model.comm.size


def full_model_cost(model: FullModel, steps: int, evaluations: int, newton_steps: int) -> float:
    """Of one rank's part of the mean implicit step, where so many steps have taken so many evaluations."""
    each, rows = evaluations / steps, model.rows.count / model.comm.size
    newton = each * (_CALLS_AN_ITERATION * CALL + ROW * rows) + _KRYLOV_ROW * rows
    return each * (rhs_cost(model) + CALL) + _FIXED_POINT_CALLS * CALL + newton * newton_steps / steps


def adeim_cost(model: FullModel, stepper: AdeimStepper) -> float:
    """Likewise of the mean reduced step so far. Collective."""
    totals, settings, ranks = stepper.tuning.totals, stepper.settings, model.comm.size
    refreshes, predictor = totals.refreshes / totals.steps, totals.predictor_evaluations / totals.refreshes
    passes = _REFRESH_ROW * settings.basis_size * model.rows.count / ranks * stepper.adeim.space.bytes_an_entry() / 8
    sampled = _SAMPLED_ROW * model.rows.total(stepper.adeim.sampler.rhs.mesh.owned.size) / ranks
    return (
        (_COMPILED_STEP if stepper.is_compiled else _PYTHON_STEP)
        + refreshes * predictor * rhs_cost(model)
        + (refreshes + settings.points_every_step) * passes
        + (_REDUCED_EVALUATIONS + (1 - refreshes) * predictor) * sampled
    )
