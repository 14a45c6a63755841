"""The members' fields in physical units: at the probes, and their mean and standard deviation in every cell."""

import numpy as np

from ..common.arrays import Array
from ..linalg.blocks import BLOCK, COLUMNS_AT_ONCE, padded
from ..linalg.rows import aligned_zeros, summed
from .members import Members

#: Cells that are rearranged for the kernel at a time.
_PIECE = 16 * BLOCK
#: Where the vectors of a basis agree to this share of a cell's largest variable, so do all members whose
#: coefficients have the sum 1, to within the second.
_ROUND_OFF, _SUM_OF_ONE = 1e-13, 1e-10


def probe_values(members: Members, extras: Array, numbers: Array, rows: Array) -> Array:
    """From the scaled `rows` of these members, shaped (members, records, rows): (fields, records, members, probes).

    `extras` are those of the probes' cells.
    """
    model = members.model
    cells = rows[0].size // model.rows.variables
    values = np.empty((len(numbers), cells, model.kernels.spec.values))
    states = np.ascontiguousarray(rows).reshape(len(numbers), rows[0].size)
    model.kernels.of_members.member_values(states, members.constants[numbers], extras, values)
    fields = [model.names.index(name) for name in model.fields]
    by_record = values.reshape(len(numbers), rows.shape[1], cells // rows.shape[1], values.shape[2])
    return by_record[..., fields].transpose(3, 1, 0, 2)


class Moments:
    """Of one frame, on this rank's cells.

    Variables are linear in the coefficients, whose own moments give theirs. For derived fields, and to see that they
    are physical, members are lifted a few cells at a time and never whole.
    """

    def __init__(self, members: Members) -> None:
        self._members, self._model = members, members.model
        #: The mean, and the sum of squared deviations from it, each with a row for each of `names`.
        self.names = [
            *self._model.problem.variables,
            *(self._model.names[n] for n in self._model.kernels.saved_derived),
        ]
        self._moments, self._count = np.zeros((2, len(self.names), self._model.grid.cell_count)), 0

    def _of_derived(self, basis: Array, extras: Array, weights: Array, constants: Array, faults: Array) -> Array:
        """`basis` is shaped (vectors, cells, variables)."""
        (vectors, cells, variables), kernels = basis.shape, self._model.kernels
        filled = np.pad(basis, ((0, 0), (0, -cells % BLOCK), (0, 0)), "edge").reshape(vectors, -1, BLOCK, variables)
        blocks = aligned_zeros(filled.shape[1], variables, vectors, BLOCK, dtype=basis.dtype)
        blocks[:] = filled.transpose(1, 3, 0, 2)
        out = np.empty((len(blocks), 2, len(kernels.saved_derived), BLOCK))
        extras = extras[np.arange(len(blocks) * BLOCK).clip(max=cells - 1)]
        kernels.of_members.block_moments(blocks, weights, constants, extras, out, faults)
        return out.transpose(1, 2, 0, 3).reshape(2, out.shape[2], len(blocks) * BLOCK)[..., :cells]

    def _of_piece(
        self, piece: Array, part: slice, linear: Array, weights: Array, constants: Array, faults: Array
    ) -> Array:
        model, (vectors, cells, variables) = self._model, piece.shape
        extras, factors = model.extras[part], model.lifts[part, None] * model.scales
        new, ones = np.zeros((2, len(self.names), cells)), np.ones(variables)
        combined = (linear @ piece.reshape(vectors, -1).astype(float)).reshape(-1, cells, variables)
        new[0, :variables] = (combined[0] * factors).T
        new[1, :variables] = (np.einsum("kcv,kcv->cv", combined[1:], combined[1:]) * factors**2).T
        if len(self.names) > variables or model.problem.positive:
            agree = np.ptp(piece, axis=0) @ ones <= _ROUND_OFF * (np.abs(piece[0]) @ ones)
            agree &= self._may_agree
            if agree.any():
                first = np.eye(1, COLUMNS_AT_ONCE, dtype=piece.dtype)[None]
                new[:, variables:, agree] = self._of_derived(
                    piece[:1, agree], extras[agree], first, constants[:1], faults
                )
            if not agree.all():
                new[:, variables:, ~agree] = self._of_derived(
                    piece.compress(~agree, axis=1), extras[~agree], weights, constants, faults
                )
        return new

    def add(self, numbers: Array, basis: Array, coefficients: Array) -> Array:
        """Add the members with these numbers. Returns those that are not physical in some cell. Collective."""
        model, count, total = self._model, len(numbers), self._count + len(numbers)
        constants, faults = self._members.constants[numbers], np.zeros(count, np.int64)
        weights = padded(coefficients.T, COLUMNS_AT_ONCE).reshape(len(basis), -1, COLUMNS_AT_ONCE).swapaxes(0, 1)
        weights = np.ascontiguousarray(weights, basis.dtype)
        centre = coefficients.mean(axis=0)
        linear = np.vstack([centre, np.linalg.qr(coefficients - centre, "r")])
        self._may_agree = self._members.derive_alike and np.abs(coefficients.sum(axis=1) - 1).max() < _SUM_OF_ONE
        for first in range(0, model.grid.cell_count, _PIECE):
            part = slice(first, first + _PIECE)
            piece = basis.reshape(len(basis), -1, model.rows.variables)[:, part]
            new = self._of_piece(piece, part, linear, weights, constants, faults)
            mean, squares = self._moments[..., part]
            shift = new[0] - mean
            squares += new[1] + (shift * (self._count * count / total)) * shift
            mean += shift * (count / total)
        self._count = total
        return numbers[summed(model.comm, faults) > 0]  # type: ignore[no-any-return]

    def result(self) -> dict[str, Array]:
        """By name, the mean and the standard deviation. No member can be added after this."""
        squares = self._moments[1]
        np.sqrt(np.maximum(squares, 0, out=squares) / self._count, out=squares)
        return dict(zip(self.names, self._moments.swapaxes(0, 1), strict=True))
