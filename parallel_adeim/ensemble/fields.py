"""The members' fields in physical units: at the probes, and their mean and standard deviation in every cell."""

import numpy as np

from ..common.arrays import Array
from ..linalg.blocks import BLOCK, COLUMNS_AT_ONCE, padded
from ..linalg.rows import summed
from ..storage.solution import field_paths
from .members import Members

#: Cells that are rearranged for the kernel at a time.
_PIECE = 32 * BLOCK
#: Where the vectors of a basis agree to this share of a cell's largest variable, all members do.
_ROUND_OFF = 1e-13


def probe_values(members: Members, numbers: Array, rows: Array) -> Array:
    """From the scaled `rows` of these members, shaped (members, records, rows): (fields, records, members, probes)."""
    model = members.model
    cells = rows[0].size // model.rows.variables
    values = np.empty((len(numbers), cells, len(model.names)))
    states = np.ascontiguousarray(rows).reshape(len(numbers), rows[0].size)
    model.kernels.of_members.member_values(states, members.constants[numbers], values)
    fields = [model.names.index(name) for name in model.problem.fields or model.names]
    by_record = values.reshape(len(numbers), rows.shape[1], cells // rows.shape[1], len(model.names))
    return by_record[..., fields].transpose(3, 1, 0, 2)


class Moments:
    """Of one frame, on this rank's cells. Members are lifted a few cells at a time, and never whole."""

    def __init__(self, members: Members) -> None:
        self._members, model = members, members.model
        self.names = list(field_paths(model))
        self._kept = np.array([model.names.index(name) for name in self.names])
        #: The mean, and the sum of squared deviations from it, each with a row a name.
        self._moments, self._count = np.zeros((2, len(self.names), model.grid.cell_count)), 0

    def _of_cells(self, basis: Array, coefficients: Array, constants: Array, faults: Array) -> Array:
        """`basis` is shaped (vectors, cells, variables)."""
        vectors, cells, variables = basis.shape
        filled = np.pad(basis, ((0, 0), (0, -cells % BLOCK), (0, 0)), "edge").reshape(vectors, -1, BLOCK, variables)
        blocks = np.ascontiguousarray(filled.transpose(1, 3, 0, 2), float)
        out = np.empty((len(blocks), 2, len(self.names), BLOCK))
        self._members.model.kernels.of_members.block_moments(blocks, coefficients, constants, self._kept, out, faults)
        return out.transpose(1, 2, 0, 3).reshape(2, len(self.names), -1)[..., :cells]

    def add(self, numbers: Array, basis: Array, coefficients: Array) -> Array:
        """Add the members with these numbers. Returns those that are not physical in some cell. Collective."""
        model, count, total = self._members.model, len(numbers), self._count + len(numbers)
        constants, faults = self._members.constants[numbers], np.zeros(count, np.int64)
        weights = padded(coefficients.T, COLUMNS_AT_ONCE).reshape(len(basis), -1, COLUMNS_AT_ONCE).swapaxes(0, 1).copy()
        may_agree = self._members.derive_alike and np.abs(coefficients.sum(axis=1) - 1).max() < 1e3 * _ROUND_OFF
        for first in range(0, model.grid.cell_count, _PIECE):
            piece = basis.reshape(len(basis), -1, model.rows.variables)[:, first : first + _PIECE]
            new, ones = np.empty((2, len(self.names), piece.shape[1])), np.ones(model.rows.variables)
            agree = may_agree & (np.ptp(piece, axis=0) @ ones <= _ROUND_OFF * (np.abs(piece[0]) @ ones))
            if agree.any():
                alone = np.eye(1, COLUMNS_AT_ONCE)[None]
                new[..., agree] = self._of_cells(piece[:1, agree], alone, constants[:1], faults)
            if not agree.all():
                new[..., ~agree] = self._of_cells(piece.compress(~agree, axis=1), weights, constants, faults)
            mean, squares = self._moments[..., first : first + _PIECE]
            shift = new[0] - mean
            squares += new[1] + (shift * (self._count * count / total)) * shift
            mean += shift * (count / total)
        self._count = total
        return numbers[summed(model.comm, faults) > 0]  # type: ignore[no-any-return]

    def result(self) -> Array:
        """The mean and the standard deviation, shaped (2, names, cells). No member can be added after this."""
        squares = self._moments[1]
        np.sqrt(np.maximum(squares, 0, out=squares) / self._count, out=squares)
        return self._moments
