"""The members' integrals at a frame, and the totals of what they conserve."""

from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.collective import agreed
from ..grid.conservation import by_variable, conserved_near, may_conserve, means
from ..linalg.rows import summed
from ..storage.ensemble_file import Block
from .members import Members, farthest_first, positions

#: Members at the extremes, which must all conserve a variable.
_TRIED = 8
#: Values of the members that are lifted at a time.
_AT_ONCE = 1 << 21


class Totals:
    """All methods but `drift` are collective."""

    def __init__(self, members: Members) -> None:
        self._members, self._model = members, members.model
        self._conserved = np.full(self._model.rows.variables, self._model.conserves and may_conserve(self._model))
        state, model = self._model.initial_state(), members.spare_model()
        self._size = means(model, np.abs(state)[np.newaxis])[0]
        for member in agreed(model.comm, lambda: farthest_first(positions(members.table), _TRIED)):
            if self._conserved.any():
                model.adopt(members.problem(member))
                self._conserved &= conserved_near(model, state, 0.0)

    @property
    def conserves(self) -> bool:
        return bool(self._conserved.any())

    def _integrals(self, block: Block, t: float) -> Array:
        model, basis, found = self._model, block.basis, []
        step = max(_AT_ONCE * model.comm.size // model.rows.count, 1)
        for first in range(0, len(block.members), step):
            weights, numbers = block.coefficients[first : first + step], block.members[first : first + step]
            for state, member in zip(weights.astype(basis.dtype) @ basis, numbers, strict=True):
                found.append(model.integrals(state.astype(float), t, self._members.constants[member]))
        return summed(model.comm, np.array(found))

    def of(self, block: Block, t: float) -> dict[str, Array]:
        """By dataset, a row for each member of the block."""
        found = {"integrals": self._integrals(block, t)} if self._model.problem.integral_names else {}
        return found | ({"means": block.coefficients @ means(self._model, block.basis)} if self.conserves else {})

    def drift(self, stored: Any) -> dict[str, float]:
        """The worst member's, from the means of all frames, shaped (frames, members, variables)."""
        return by_variable(self._model, self._conserved, np.abs(stored - stored[0]).max(axis=(0, 1)), self._size)
