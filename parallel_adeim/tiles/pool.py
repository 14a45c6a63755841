"""Kernels on a *pool*: an array of tiles shaped (places, values, cells), in physical units, with x fastest.

A state holds the same leaves cell by cell. Its values are divided by the scales and multiplied by the root of their
cell's volume, so that its norm is that on the user's grid. Cells that a tile lacks are zero in both.
"""

from typing import Any

import numpy as np

from ..core.arrays import Array, Pointer
from ..kernels.cache import inline, kernel
from ..kernels.pointers import FLUSH, pointer, set_flushing, shifted
from ..kernels.simd import load_eight, splat_eight, store
from .axes import CELLS, COLUMN, FROM_PARENT, INVERSE, SIDE, START, TO_PARENT, Axes
from .tree import AVERAGE_MORE, PREDICT

_SQUARE = SIDE * SIDE


@inline
def _across_lines(source: Pointer, target: Pointer, matrix: Pointer, stride: int) -> None:
    """Apply a matrix of `Axes` along y or z. Lines that it does not reach stay as they are."""
    first = load_eight(source, 0)
    for to in range(SIDE):
        if matrix[to]:
            total = first
            for n in range(1, SIDE):
                total += splat_eight(matrix, matrix[n * SIDE + to]) * (load_eight(source, n * stride) - first)
            store(target, to * stride, total)


@inline
def _along_line(source: Pointer, matrix: Pointer) -> Any:
    total = splat_eight(matrix, source[0]) * load_eight(matrix, 0)
    for n in range(1, SIDE):
        total += splat_eight(matrix, source[n] - source[0]) * load_eight(matrix, n * SIDE)
    return total


@inline
def _transfer(source: Pointer, target: Pointer, matrices: Any, cells: int, adds: bool, work: Pointer) -> None:
    """Of one value of one tile."""
    along_x, along_y, along_z = matrices
    if cells > _SQUARE:
        for y in range(SIDE):
            _across_lines(shifted(source, y * SIDE), shifted(work, _SQUARE + y * SIDE), along_z, _SQUARE)
        source = shifted(work, _SQUARE)
    for z in range(max(cells // _SQUARE, 1)):
        plane = shifted(source, z * _SQUARE)
        if cells > SIDE and along_z[z]:
            _across_lines(plane, work, along_y, SIDE)
            plane = work
        for y in range(min(cells // SIDE, SIDE)):
            place = z * _SQUARE + y * SIDE
            total = load_eight(target, place) if adds else splat_eight(target, 0)
            if along_z[z] and along_y[y]:
                total += _along_line(shifted(plane, y * SIDE), along_x)
            store(target, place, total)


@kernel
def transfer(pool: Array, transfers: Array, matrices: Array) -> None:
    """Average and predict tiles, as `transfers_for` has listed them."""
    _, values, cells = pool.shape
    work = np.empty(_SQUARE + cells, pool.dtype)
    flushing = set_flushing(FLUSH)
    for n in range(len(transfers)):
        kind = transfers[n, 0]
        first = shifted(pointer(matrices), (FROM_PARENT if kind == PREDICT else TO_PARENT) * _SQUARE)
        by_axis = (
            shifted(first, 2 * _SQUARE * transfers[n, 3]),
            shifted(first, 2 * _SQUARE * transfers[n, 4]),
            shifted(first, 2 * _SQUARE * transfers[n, 5]),
        )
        for v in range(values):
            source = shifted(pointer(pool), (transfers[n, 1] * values + v) * cells)
            target = shifted(pointer(pool), (transfers[n, 2] * values + v) * cells)
            _transfer(source, target, by_axis, cells, kind == AVERAGE_MORE, pointer(work))
    work[0] = 0  # it must live until here
    set_flushing(flushing)


@kernel
def match_fluxes(out: Array, weight: float, fluxes: Array, joints: Array, rows: Array, axes: Axes) -> None:
    """At each joint, correct `out` = … + weight·f so that the coarser leaf has the mean flux of the finer one.

    `fluxes` is shaped (faces, variables, cells of a face). Each joint names its finer face there.
    """
    variables, cells = out.shape[1:]
    face_cells = fluxes.shape[2]
    faces = 2 if cells == SIDE else 4 if cells == _SQUARE else 6
    for n in range(len(joints)):
        leaf = joints[n, 0]
        axis, side = divmod(joints[n, 1], 2)
        first = 1 if axis == 0 else 0  # the two axes along the face
        second = 1 if axis == 2 else 2
        layer = side * (SIDE - 1)
        factor = weight * (2 * side - 1) * axes.table[INVERSE, axes.spans[rows[leaf, axis], COLUMN] + layer]
        coarse = shifted(pointer(fluxes), (leaf * faces + joints[n, 1]) * variables * face_cells)
        fine = shifted(pointer(fluxes), joints[n, 2] * variables * face_cells)
        own = shifted(pointer(out), leaf * variables * cells + (layer << 3 * axis))
        inner = joints[n, 3 + first]
        outer = joints[n, 3 + second]
        for b in range(axes.spans[outer, CELLS]):
            for a in range(axes.spans[inner, CELLS]):
                i = axes.parents[inner, a]
                j = axes.parents[outer, b]
                share = factor * axes.shares[inner, a] * axes.shares[outer, b]
                for v in range(variables):
                    excess = coarse[v * face_cells + j * SIDE + i] - fine[v * face_cells + b * SIDE + a]
                    own[v * cells + (i << 3 * first) + (j << 3 * second)] += share * excess


@kernel
def load(state: Array, leaves: Array, rows: Array, inverse_roots: Array, scales: Array, pool: Array) -> None:
    """Fill the pool's first places with these of a state's leaves."""
    _, variables, cells = pool.shape
    for n in range(leaves.size):
        leaf = leaves[n]
        along_x = shifted(pointer(inverse_roots), rows[leaf, 0] * SIDE)
        for line in range(cells // SIDE):
            across = inverse_roots[rows[leaf, 1], line % SIDE] * inverse_roots[rows[leaf, 2], line // SIDE]
            for v in range(variables):
                source = shifted(pointer(state), (leaf * cells + line * SIDE) * variables + v)
                target = shifted(pointer(pool), (n * variables + v) * cells + line * SIDE)
                factor = across * scales[v]
                for i in range(SIDE):
                    target[i] = source[i * variables] * (factor * along_x[i])


@kernel
def unload(pool: Array, places: Array, rows: Array, roots: Array, scales: Array, state: Array) -> None:
    """Write a state from the places of its leaves in a pool."""
    _, variables, cells = pool.shape
    for leaf in range(places.size):
        along_x = shifted(pointer(roots), rows[leaf, 0] * SIDE)
        for line in range(cells // SIDE):
            across = roots[rows[leaf, 1], line % SIDE] * roots[rows[leaf, 2], line // SIDE]
            for v in range(variables):
                source = shifted(pointer(pool), (places[leaf] * variables + v) * cells + line * SIDE)
                target = shifted(pointer(state), (leaf * cells + line * SIDE) * variables + v)
                factor = across / scales[v]
                for i in range(SIDE):
                    target[i * variables] = source[i] * (factor * along_x[i])


@inline
def _within(axes: Axes, row: int, start: int, extent: int) -> tuple[int, int, int]:
    """A tile's first cell counted from a box's `start`, and the range of its own cells that lie in that box."""
    first = axes.spans[row, START] - start
    return first, max(-first, 0), min(axes.spans[row, CELLS], extent - first)


@kernel
def unload_to_box(pool: Array, places: Array, rows: Array, axes: Axes, box: Array, scales: Array, state: Array) -> None:
    """Write a state of the user's grid from tiles of level 0. `box` has the first cell and the extent of its rank's."""
    _, variables, cells = pool.shape
    for n in range(places.size):
        x, i0, i1 = _within(axes, rows[n, 0], box[0], box[3])
        y, j0, j1 = _within(axes, rows[n, 1], box[1], box[4])
        z, k0, k1 = _within(axes, rows[n, 2], box[2], box[5])
        along_x = shifted(pointer(axes.roots), rows[n, 0] * SIDE)
        for k in range(k0, k1):
            for j in range(j0, j1):
                across = axes.roots[rows[n, 1], j] * axes.roots[rows[n, 2], k]
                for v in range(variables):
                    source = shifted(pointer(pool), (places[n] * variables + v) * cells + k * _SQUARE + j * SIDE)
                    target = shifted(pointer(state), (((z + k) * box[4] + y + j) * box[3] + x) * variables + v)
                    factor = across / scales[v]
                    for i in range(i0, i1):
                        target[i * variables] = source[i] * (factor * along_x[i])
