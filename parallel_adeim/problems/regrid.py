"""Put a user's field onto a problem's cells, in their order and their units."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.arrays import Array, between
from ..core.errors import InputError
from .base import Problem
from .data_files import Field, in_unit, real_values
from .netcdf import TIME, Dimension

#: Cells that all lie within this share of a spacing from points take their values. Single precision errs by less.
_SAME_PLACE = 1e-3
#: The most values that are read at a time, where a field is finer than the grid.
_AT_ONCE = 1 << 22
#: An interval is a gap if it is so many times longer than the three on either side. Stretching is far gentler.
_GAP = 2.5


def _dimensions(field: Field, count: int, title: str) -> list[int | None]:
    """For each of so many axes, the field's dimension. Those that have no telling name are in the order (z, y, x)."""
    kept = [n for n, length in enumerate(field.shape) if length != 1]
    claims = {n: axis for n in kept if (axis := field.dimensions[n].axis) is not None}
    has_further = len(kept) > count or TIME in claims.values()
    if len(kept) == count == len(set(claims.values())) and not has_further:  # such as x and z, of a vertical section
        return [*sorted(kept, key=claims.__getitem__)]
    named = {axis: n for n, axis in claims.items() if axis < count}
    free = [n for n in kept[::-1] if n not in named.values()]
    if not has_further and (len(kept) == count or not free):
        return [named[axis] if axis in named else free.pop(0) if free else None for axis in range(count)]
    names = f" with the dimensions {field.names}" if any(field.names) else ""
    remedy = " Choose one entry of each further dimension." if has_further else ""
    raise InputError(f"{title} has the shape {field.shape}{names}, and this grid has {count} axes.{remedy}")


def _extents(points: Array, reach: float, longest: float = np.inf) -> tuple[Array, Array]:
    """What each of these ascending points stands for: up to halfway to the next, or so many spacings into a gap.

    No interval that counts as a gap's neighbour is above `longest`, so that the gaps of a small region do not hide
    each other.
    """
    spacings = np.diff(points)
    around = sliding_window_view(np.pad(spacings, 3), 7)
    is_gap = spacings > _GAP * np.delete(around, 3, axis=1).max(axis=1).clip(max=longest)
    is_gap[[0, -1]] = False
    halves = np.r_[np.nan, np.where(is_gap, np.nan, spacings / 2), np.nan]
    below = np.where(np.isnan(halves[:-1]), 2 * reach * halves[1:], halves[:-1])
    above = np.where(np.isnan(halves[1:]), 2 * reach * halves[:-1], halves[1:])
    return points - below, points + above


def _weights(points: Array, low: Array, high: Array, line: Array, widths: Array, is_whole: bool) -> tuple[Array, ...]:
    """Cells, points and weights. A cell has the mean of the points in it if they are finer, and else interpolates."""
    nodes, shares = between(points, line)
    share = shares[:, 1].clip(0, 1)
    is_across_gap = low[nodes[:, 1]] - high[nodes[:, 0]] > _SAME_PLACE * (high - low)[nodes[:, 0]]
    is_nearest = is_across_gap | is_whole | (np.abs(share - share.round()).max() < _SAME_PLACE)
    share = np.where(is_nearest, share.round(), share)
    left = line - widths / 2
    right = line + widths / 2
    first = high.searchsorted(left, "right")
    counts = low.searchsorted(right) - first
    is_mean = (widths > (1 + _SAME_PLACE) * (high - low)[first.clip(0, len(low) - 1)]) | (counts > 3)
    cells = np.repeat(np.arange(len(line)), counts * is_mean)
    overlapped = first[cells] + np.arange(len(cells)) - cells.searchsorted(cells)
    overlaps = np.minimum(high[overlapped], right[cells]) - np.maximum(low[overlapped], left[cells])
    overlaps *= overlaps > _SAME_PLACE * (high - low)[overlapped]
    means = overlaps / np.bincount(cells, overlaps)[cells]
    linear = np.column_stack([1 - share, share]) * ~is_mean[:, None]
    return np.r_[cells, np.arange(nodes.size) // 2], np.r_[overlapped, nodes.ravel()], np.r_[means, linear.ravel()]


class Regridded:
    """A `field` as the problem's `name`, on cells with these centres and widths along each axis."""

    def __init__(
        self, field: Field, name: str, title: str, problem: Problem, lines: Sequence[Array], widths: Sequence[Array]
    ) -> None:
        from scipy.sparse import csr_array

        self._field = field
        self._unit = problem.units.get(name, "")
        self.title = title
        self._problem = problem
        self._shape = tuple(len(line) for line in lines[::-1])
        self._dimensions = _dimensions(field, len(lines), title)
        #: By axis, each cell's weights of the points.
        self._matrices = []
        for axis, (number, line) in enumerate(zip(self._dimensions, lines, strict=True)):
            count = 1 if number is None else field.shape[number]
            if number is None or field.dimensions[number].positions is None:
                cells, points, weights = self._cell_by_cell(count, len(line))
            else:
                cells, points, weights = self._placed(field.dimensions[number], axis, line, widths[axis])
            self._matrices.append(matrix := csr_array((weights, (cells, points)), (len(line), count)))
            matrix.eliminate_zeros()  # a point without weight may be missing

    def _cell_by_cell(self, points: int, cells: int) -> tuple[Array, ...]:
        if points not in (1, cells):
            shape = self._field.shape
            names = ", ".join(("nz", "ny", "nx")[-len(self._shape) :])
            is_transposed = shape == self._shape[::-1] and not any(self._field.names)
            hint = "Transpose it." if is_transposed else "With coordinates it would be interpolated."
            raise InputError(
                f"{self.title} has the shape {shape}, and this grid needs ({names}) = {self._shape}. {hint}"
            )
        return np.arange(cells), np.arange(cells) % points, np.ones(cells)

    def _placed(self, dimension: Dimension, axis: int, line: Array, widths: Array) -> tuple[Array, ...]:
        letter = "xyz"[axis]
        start, end = self._problem.domain[axis]
        name = f"{self.title}: its coordinate {dimension.name}"
        unit = self._problem.units.get(letter, "")
        given = in_unit(real_values(dimension.positions, name), dimension.unit, unit, name)
        if not (np.diff(np.sort(given)) > 0).all():
            raise InputError(f"{name} repeats or misses a position.")
        if dimension.is_depth and start + end < 0:  # the axis points up
            given = -given
        low, high = _extents(np.sort(given), 0.5)
        spans = max(abs(low[0] - start), abs(high[-1] - end)) <= (high - low).max()
        if dimension.may_count and len(given) == len(line) and not spans:
            raise InputError(f"{name} may be positions or the cells' numbers. Give it units, or drop it.")
        period = end - start if spans and np.broadcast_to(self._problem.periodic, len(self._shape))[axis] else 0.0
        if dimension.is_longitude:
            period = float(in_unit(np.array(360.0), "degree", unit, name))
        turns = np.round((line.mean() - given.min()) / period) + np.arange(-2, 2) if period else np.zeros(1)
        own = np.flatnonzero(given < given.min() + (period or np.inf) * (1 - _SAME_PLACE / len(given)))
        points, order = np.unique(given[own] + period * turns[:, None], return_index=True)
        lows, highs = _extents(points, self._field.reach + _SAME_PLACE, np.ptp(given))
        if (outside := line[lows.searchsorted(line, "right") <= highs.searchsorted(line)]).size:
            raise InputError(
                f"{self.title} covers {dimension.name} from {low[0]:.6g} to {high[-1]:.6g}, and the domain has "
                f"{letter} from {start:.6g} to {end:.6g}. It has no point near {letter} = {outside[0]:.6g}."
            )
        cells, nodes, weights = _weights(points, lows, highs, line, widths, self._field.is_whole)
        return cells, own[order[nodes] % len(own)], weights

    def _block(self, matrices: Sequence[Any]) -> Array:
        """The values in these cells, from the box that holds their points."""
        from scipy.sparse import csr_array, kron

        where = [slice(0, 1)] * len(self._field.shape)
        boxes = [slice(int(matrix.indices.min()), int(matrix.indices.max()) + 1) for matrix in matrices]
        for number, box in zip(self._dimensions, boxes, strict=True):
            if number is not None:
                where[number] = box
        matrices = [matrix[:, box] for matrix, box in zip(matrices, boxes, strict=True)][::-1]
        used = [number for number in self._dimensions[::-1] if number is not None]
        values = np.moveaxis(self._field.read(tuple(where)), used, range(len(used)))
        values = values.reshape([matrix.shape[1] for matrix in matrices])
        shape = [matrix.shape[0] for matrix in matrices]
        if self._field.is_whole and any(matrix.nnz > matrix.shape[0] for matrix in matrices):
            weights = reduce(kron, matrices).tocoo()
            labels, numbers = np.unique(values.ravel(), return_inverse=True)
            votes = csr_array((weights.data, (weights.row, numbers[weights.col])))
            return np.reshape(labels[votes.argmax(axis=1)], shape)
        for matrix in matrices:  # each turns its axis to the end
            values = (matrix @ values.reshape(matrix.shape[1], -1)).T
        return values.reshape(shape)

    def layers(self, which: slice = slice(None)) -> Array:
        """Some layers along the slowest axis, shaped (nz, ny, nx). Missing values are NaN."""
        *across, slowest = self._matrices
        own = slowest[which]
        numbers = range(self._shape[0])[which]
        if len(numbers) == 1 or np.ptp(own.indices) / own.shape[1] * np.prod(self._field.shape) <= _AT_ONCE:
            return in_unit(self._block([*across, own]), self._field.unit, self._unit, self.title)
        middle = numbers[len(numbers) // 2]
        return np.concatenate([self.layers(slice(numbers.start, middle)), self.layers(slice(middle, numbers.stop))])
