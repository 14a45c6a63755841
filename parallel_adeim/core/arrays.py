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


def between(nodes: Array, points: Array, period: float | None = None) -> tuple[Array, Array]:
    """For each point, the two nodes next to it and their linear weights. Beyond the ends they extrapolate."""
    count = len(nodes)
    if count == 1:
        return np.zeros((len(points), 2), np.int64), np.tile([1.0, 0.0], (len(points), 1))
    if period:
        nodes = np.r_[nodes[-1] - period, nodes, nodes[0] + period]
    below = (nodes.searchsorted(points) - 1).clip(0, len(nodes) - 2)
    share = (points - nodes[below]) / (nodes[below + 1] - nodes[below])
    return (below[:, None] + [0, 1] - bool(period)) % count, np.column_stack([1 - share, share])
