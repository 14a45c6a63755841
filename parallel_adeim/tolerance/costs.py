"""What steps cost, in about nanoseconds of one core. Costs are modelled and never timed: a run must repeat bit for bit.

The figures are rough fits to timings of the shipped problems. An error of a factor of two moves a choice only where
the two options cost about the same.
"""

from ..protocol.full_model import FullModel

#: A call from the interpreter, and one row of a right-hand side.
CALL, ROW = 4000.0, 2.0
#: A row of the pass between two Chebyshev stages.
_COMBINATION = 0.3
#: An implicit step: its calls, and its evaluations' worth of arithmetic with one axis and with more.
_NEWTON_CALLS, _NEWTON_ON_A_LINE, _NEWTON_IN_SPACE = 80, 60, 300
#: The calls that come with each evaluation in it.
_CALLS_AN_ITERATION = 9
#: For each pair of columns: a row of a triangular factor, and the factor's SVD.
_FACTOR_ROW, _SVD = 0.15, 400
#: A reduced step: its calls, its evaluations, and the lifting of one row from one mode.
_REDUCED_CALLS, _REDUCED_EVALUATIONS, _LIFT = 10, 7, 0.16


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


def factor_cost(rows: int, columns: int) -> float:
    """The triangular factor of a snapshot matrix, and its SVD."""
    return (_FACTOR_ROW * rows + _SVD) * columns**2


def reduced_step_cost(mesh_rows: float, size: int) -> float:
    return _REDUCED_CALLS * CALL + _REDUCED_EVALUATIONS * mesh_rows * (ROW + _LIFT * size)
