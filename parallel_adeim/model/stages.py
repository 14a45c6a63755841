"""Where explicit schemes take their stages: on a model's own states, or in a layout that is faster for them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.checkpoint import Checkpoint
from ..linalg.rows import aligned_zeros, squared_distances


class EulerStage(NamedTuple):
    """out = state + rate·f(state, t) + pull·(base − state). `out` may be `base`, but not `state`."""

    state: Array
    t: float
    out: Array
    rate: float
    base: Array | None = None
    pull: float = 0.0


class Stages:
    """Its vectors are the model's states. Those of a subclass mean something to it alone."""

    #: What a stage costs here, over one of the model's.
    cost = 1.0
    #: Whether a stage is faster if its `out` is its `base`.
    gains_in_place = False
    #: By system and variable, what `take` multiplies a change by before it measures that.
    weights: Array | None = None

    def __init__(self, combine_rhs: Callable[..., float], size: int) -> None:
        """From a model's `combine_rhs`, and its rows on this rank."""
        self._combine_rhs = combine_rhs
        self._size = size

    def vector(self) -> Array:
        return aligned_zeros(self._size)

    def load(self, state: Array, out: Array) -> None:
        np.copyto(out, state)

    def state_of(self, vector: Array, out: Array | None = None) -> Array:
        """Without `out`, the result is valid until the next call."""
        if out is None:
            return vector
        np.copyto(out, vector)
        return out

    def rows_of(self, vector: Array, rows: Array) -> Array:
        """A few local rows of `state_of`."""
        return vector[rows]

    def take(self, stages: Sequence[EulerStage]) -> float:
        """Each one's `state` is the `out` of the one before. Only the last keeps its `out`, or has a base. Collective.

        Returns NaN if a state is invalid. Else, if there is a base, this rank's part of the last ‖out − state‖².
        """
        change = 0.0
        for state, t, out, rate, base, pull in stages:
            change = 0 * change + self._combine_rhs(state, t, out, rate, 1 - pull, base, pull)
        if self.weights is None or base is None or not math.isfinite(change):
            return change
        squared_distances(out, state, 1.0, squares := np.empty_like(self.weights))
        return float(np.vdot(squares * self.weights, self.weights))

    def extend(self, vector: Array, away_from: Array, share: float, spare: Array) -> None:
        """Move a vector away from another by a share of their distance. It can then serve only as a `base`."""
        np.subtract(vector, away_from, out=spare)
        spare *= share
        vector += spare

    def checkpoint(self, vector: Array) -> Checkpoint:
        """What is lost of a vector on the way through `state_of` and `load`."""
        return Checkpoint()

    def restore(self, saved: Checkpoint, out: Array) -> None:
        """Call after `load`."""
