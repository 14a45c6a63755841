"""Find a missing entry of a system's pattern, and a function for chosen rows that disagrees with its rhs."""

import numpy as np
from mpi4py import MPI

from ..core.arrays import Array
from ..core.errors import InputError
from ..linalg.rows import scrambled
from .system_model import SystemModel

#: The relative move of a row: far above round-off, and small enough to keep a state valid.
_NUDGE = 1e-4
#: Rows are moved in random groups, twice as many as the widest row has entries. A round then finds a missing entry with
#: a chance of 0.6, and ten rounds miss one in 10,000.
_ROUNDS = 10
#: Rows with more entries are checked less well, so that the check stays short.
_WIDEST = 200
#: Round-off may change f by this share of its largest entry,
_OF_RESULT = 1e-9
#: and by this share of its largest term, since terms may cancel.
_OF_TERMS = 1e-11
#: The rows are compared in so many random parts, so that most are chosen without their neighbours.
_PARTS = 8


class SystemCheck:
    """All methods are collective."""

    def __init__(self, model: SystemModel, state: Array, t: float) -> None:
        """It works at a random state near this one, since couplings such as u·v vanish in a plain one."""
        self._model = model
        self._t = t
        rows = model.rows
        # Towards zero, and from zero upwards, so that values stay positive and fractions below 1.
        direction = np.where(np.abs(state) < _NUDGE, np.copysign(1, state), -state)
        self._nudge = _NUDGE * (2 + rows.noise(1)) * direction
        self._state = state + self._nudge
        self._rate = model.rhs(self._state, t)
        terms = self._largest(self._rate - model.rhs(state, t)) / _NUDGE
        self._noise = _OF_RESULT * self._largest(self._rate) + _OF_TERMS * terms

    def _largest(self, values: Array) -> float:
        return float(self._model.comm.allreduce(np.abs(values[np.isfinite(values)]).max(initial=0), MPI.MAX))

    def _changed(self, moved: Array) -> Array:
        """Which local rows of f change when those of the state that are `moved` do."""
        return np.abs(self._model.rhs(self._state + self._nudge * moved, self._t) - self._rate) > self._noise

    def _first(self, marked: Array) -> int | None:
        found = self._model.comm.allreduce(self._model.rows.ids[marked][:1].tolist())
        return int(found[0]) if found else None

    def _culprit(self, row: int, moved: Array) -> int:
        """One of the `moved` rows that this row of f reads, by bisection."""
        ids = self._model.rows.ids
        low = 0
        high = self._model.rows.count
        while high - low > 1:
            middle = (low + high) // 2
            changed = self._changed(moved & (low <= ids) & (ids < middle))
            low, high = (middle, high) if self._first(changed & (ids == row)) is None else (low, middle)
        return low

    def _repeats(self) -> None:
        if (row := self._first(self._changed(np.zeros(self._state.size, bool)))) is not None:
            raise InputError(f"rhs gave two values in row {row} for one state. It must depend on q and t alone.")

    def _pattern(self) -> None:
        """A row of f that reads no row of a group must not change when the group moves."""
        pattern = self._model.equations.pattern
        ids = self._model.rows.ids
        groups = 2 * min(int(self._largest(np.diff(pattern.offsets))), _WIDEST)
        readers = pattern.entry_rows()
        for seed in range(_ROUNDS):
            group_of = scrambled(ids, seed) % groups
            reads = np.zeros((groups, ids.size), bool)
            reads[scrambled(pattern.columns, seed) % groups, readers] = True
            for group in range(groups):
                if (row := self._first(self._changed(group_of == group) & ~reads[group])) is not None:
                    column = self._culprit(row, group_of == group)
                    raise InputError(
                        f"The pattern lacks the entry ({row}, {column}): row {row} of rhs changes with row {column} "
                        "of the state."
                    )

    def _chosen_rows(self) -> None:
        model = self._model
        scales = self._model.equations.scales
        part_of = scrambled(model.rows.ids, _ROUNDS) % _PARTS
        restricted = np.empty(model.rows.size)
        for part in range(_PARTS):
            chosen = np.flatnonzero(part_of == part)
            restricted[chosen] = model.restricted_rhs(self._state, self._t, chosen)
            model.raise_failure(InputError)
        wrong = np.flatnonzero(np.isfinite(self._rate) & ~(np.abs(restricted - self._rate) <= self._noise))[:1]
        found = [(model.rows.ids[row], restricted[row] * scales[row], self._rate[row] * scales[row]) for row in wrong]
        if found := model.comm.allreduce(found):
            raise InputError(
                "The function for chosen rows gives {1:.12g} in row {0}, where rhs gives {2:.12g}.".format(*found[0])
            )

    def run(self) -> None:
        """Raises InputError. The pattern comes first, since a fault there spoils the chosen rows too."""
        self._repeats()
        self._pattern()
        self._chosen_rows()
