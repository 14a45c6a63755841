"""What work costs, in about nanoseconds of one core. Costs are modelled and never timed: a run must repeat bit for bit.

The prices are rough fits to timings of the shipped problems. An error of a factor of two moves a choice only where
the two options cost about the same.
"""

from ..model.base import Model

#: A call from the interpreter.
CALL = 4000.0
#: A row of a right-hand side of plain arithmetic.
ROW = 2.0
#: A call of a transcendental function, in such rows.
_SLOW_CALL = 4
#: One of Python's instructions, once it is compiled without SIMD.
_OPERATION = 0.05
#: Ever less of a row's code uses SIMD as it grows to so many instructions.
_TOO_LONG_FOR_SIMD = 2500
#: The calls that come with each evaluation in a Newton iteration.
CALLS_AN_ITERATION = 9
#: A recurring expense, such as a trial step, comes again when the work so far has grown by this factor,
_GROWTH = 1.5
#: and by so many times the expense itself. It then stays a small share of even a short run.
_PAID_FOR = 5


def scalar_share(model: Model) -> float:
    """The share of this model's f that does not use SIMD."""
    return min(model.operations / _TOO_LONG_FOR_SIMD, 1.0)


def row_cost(model: Model) -> float:
    """The cost of one row of this model's f."""
    return ROW * (1 + _SLOW_CALL * model.slow_calls) + _OPERATION * model.operations * scalar_share(model)


def evaluation_cost(model: Model) -> float:
    return CALL + row_cost(model) * model.row_price * model.rows.count


class Work:
    """The modelled cost of an integration so far."""

    def __init__(self) -> None:
        self.spent = 0.0

    def once_paid_for(self, expense: float) -> float:
        """The work at which something of this cost has become a small share of all since."""
        return self.spent + _PAID_FOR * expense

    def next_due(self, expense: float) -> float:
        """The work at which something of this cost may be done again."""
        return _GROWTH * self.spent + _PAID_FOR * expense
