"""Type aliases and array arithmetic used across the package."""

import math
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Comm: TypeAlias = Any  # an mpi4py intracommunicator
Pointer: TypeAlias = Any  # a C pointer inside a compiled kernel

#: Stands in for a norm of zero under a division or a logarithm.
TINY = 1e-300
#: Keeps round-off from changing a quotient that is meant to be a whole number.
SLACK = 1e-9


def ratio(difference: Any, reference: Any) -> Array:
    """difference / reference, where 0 / 0 is 0."""
    with np.errstate(all="ignore"):
        return np.where(np.equal(difference, 0), 0.0, np.divide(difference, reference))


def parts(span: float, longest: float) -> int:
    """The fewest equal parts of a span that are no longer than `longest`."""
    return max(math.ceil(span / longest - SLACK), 1)
