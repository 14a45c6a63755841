"""A result's fields on other cells of the same domain: averaged over those, or interpolated."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array, ratio
from .result import Result, cell_edges, same_cells

#: The points of an interpolation. Its order is then above that of any stencil.
_POINTS = 8
#: Two axes have the same ends if those agree to this share of their length.
_SAME_END = 1e-9


class Cells(NamedTuple):
    """Those along one axis."""

    centres: Array
    edges: Array


#: An interpolation of high order along one axis: a sparse matrix from the values in some cells to those in others.
Rule = Callable[[Cells, Cells], Any]


def cells_of(result: Result) -> list[Cells]:
    """Along x, y and z."""
    return [Cells(centres, cell_edges(result, axis)) for axis, centres in result.coordinates.items()]


def share_domain(one: Cells, other: Cells) -> bool:
    """Where in its cell a value sits is not stored, so the edges may be off by half the difference of the spacings."""
    length = np.ptp(one.edges)
    offset = abs(one.edges[0] - other.edges[0])
    allowed = abs(length / one.centres.size - length / other.centres.size) / 2
    return bool(max(abs(np.ptp(other.edges) - length), offset - allowed) <= _SAME_END * length)


def volumes_of(cells: Sequence[Cells], layers: slice) -> Array:
    """Over their mean, for some layers along the last axis."""
    widths = [np.diff(axis.edges) / np.diff(axis.edges).mean() for axis in cells]
    volumes: Array = functools.reduce(np.multiply.outer, [widths[-1][layers], *widths[-2::-1]])
    return volumes


def _overlaps(source: Cells, target: Cells) -> Any:
    """A row for each target cell, with the length that it has in common with each source cell."""
    from scipy.sparse import csr_array

    ends = max(source.edges[0], target.edges[0]), min(source.edges[-1], target.edges[-1])
    cuts = np.union1d(source.edges.clip(*ends), target.edges.clip(*ends))
    middles = (cuts[:-1] + cuts[1:]) / 2
    places = tuple((axis.edges.searchsorted(middles) - 1).clip(0) for axis in (target, source))
    return csr_array((np.diff(cuts), places), (target.centres.size, source.centres.size))


def _lagrange(nodes: Array, points: Array) -> tuple[Array, Array]:
    """For each point, the numbers of the nearest nodes and their weights."""
    count = min(_POINTS, nodes.size)
    numbers = (nodes.searchsorted(points) - count // 2).clip(0, nodes.size - count)[:, None] + np.arange(count)
    weights = np.ones(numbers.shape)
    for own in range(count):
        others = nodes[np.delete(numbers, own, axis=1)]
        weights[:, own] = ((points[:, None] - others) / (nodes[numbers[:, [own]]] - others)).prod(axis=1)
    return numbers, weights


def _as_matrix(columns: Array, weights: Array, source: Cells) -> Any:
    from scipy.sparse import csr_array

    places = np.indices(columns.shape)[0].ravel(), columns.ravel()
    return csr_array((weights.ravel(), places), (len(columns), source.centres.size))


def of_points(source: Cells, target: Cells) -> Any:
    """The `Rule` for values at the cells' centres."""
    return _as_matrix(*_lagrange(source.centres, target.centres), source)


def of_means(source: Cells, target: Cells) -> Any:
    """The `Rule` for cell means. It interpolates their integral, where `_overlaps` takes that as piecewise linear."""
    numbers, weights = _lagrange(source.edges, target.edges)
    cells = numbers[:, :-1]
    widths = np.diff(source.edges)[cells]
    of_integral = widths * weights[:, :0:-1].cumsum(axis=1)[:, ::-1]
    linear = (target.edges[:, None] - source.edges[cells]).clip(0, widths)
    curved = _as_matrix(cells, of_integral - linear, source)
    return (_overlaps(source, target) + curved[1:] - curved[:-1]).multiply(1 / np.diff(target.edges)[:, None]).tocsr()


def _applied(matrices: Sequence[Any], values: Array) -> Array:
    """With a matrix for x, y and z."""
    for matrix in matrices[::-1]:  # each turns its axis to the end
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    return values.reshape([matrix.shape[0] for matrix in matrices[::-1]])


class Transfer:
    """From a `result` to some `cells`. It averages, unless it has a `rule` and that reads no solid cell."""

    def __init__(self, result: Result, cells: Sequence[Cells], rule: Rule | None = None) -> None:
        self._result = result
        own = cells_of(result)
        self._is_same = same_cells([axis.centres for axis in own], [axis.centres for axis in cells])
        rules = () if self._is_same else filter(None, (_overlaps, rule))
        self._matrices = [list(map(each, own, cells)) for each in rules]

    def field(self, name: str, frame: int, layers: slice = slice(None)) -> Array:
        """Some layers along the last axis. A cell that is solid for the most part is NaN."""
        if self._is_same:
            return self._result.field(name, frame, layers)
        chosen = [[*matrices[:-1], matrices[-1][layers]] for matrices in self._matrices]
        used = [np.concatenate([matrix.indices for matrix in of_axis]) for of_axis in zip(*chosen, strict=True)]
        box = [slice(int(columns.min()), int(columns.max()) + 1) for columns in used]
        means, *of_rule = ([matrix[:, span] for matrix, span in zip(each, box, strict=True)] for each in chosen)
        values = self._result.field(name, frame, *box[::-1])
        is_open = np.isfinite(values)
        volumes = _applied(means, is_open.astype(float))
        found = ratio(_applied(means, np.where(is_open, values, 0.0)), volumes)
        found[volumes <= _applied(means, (~is_open).astype(float))] = np.nan
        for matrices in of_rule:
            interpolated = _applied(matrices, values)
            found = np.where(np.isnan(interpolated), found, interpolated)
        return found
