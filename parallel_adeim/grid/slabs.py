"""Move a distributed array to and from a file in grid order, through rank 0, one bounded slab at a time.

This needs neither parallel HDF5 nor a file system that all ranks see.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..core.arrays import Array
from ..core.collective import on_root
from .dmda import Grid

#: Values that pass through rank 0 at a time: 4 MB, enough to write at the disk's speed.
SLAB_VALUES = 1 << 19


def slab_depth(shape: tuple[int, ...]) -> int:
    """Layers along the slowest axis in a slab: as few equal slabs as keep to the bound."""
    most = max(SLAB_VALUES // math.prod(shape[1:]), 1)
    return math.ceil(shape[0] / math.ceil(shape[0] / most))


class Slabs:
    """`tail` is the shape of one cell's values. The file's array has the shape (nz, ny, nx) + `tail`."""

    def __init__(self, grid: Grid, tail: tuple[int, ...] = ()) -> None:
        self._comm = grid.comm
        axes = grid.geometry.axes
        self.shape = grid.geometry.shape + tail
        start = grid.start[:axes][::-1]
        extent = grid.extent[:axes][::-1]
        self._local_shape = (*extent, *tail)
        self._box = tuple(slice(int(a), int(a + n)) for a, n in zip(start, extent, strict=True))
        self._boxes = self._comm.gather(self._box)

    def _layers(self) -> Iterator[slice]:
        depth = slab_depth(self.shape)
        return (slice(first, min(first + depth, self.shape[0])) for first in range(0, self.shape[0], depth))

    @staticmethod
    def _overlap(inner: slice, outer: slice) -> slice:
        """The layers of `inner` that lie in `outer`, counted from the start of `outer`."""
        return slice(*(min(max(end, outer.start), outer.stop) - outer.start for end in (inner.start, inner.stop)))

    def write(self, local: Array, store: Callable[[slice, Array], None]) -> None:
        """Call `store(layers, values)` on rank 0 for each slab."""

        def assemble(layers: slice, parts: list[Array]) -> None:
            slab = np.empty((layers.stop - layers.start, *self.shape[1:]), local.dtype)
            for box, part in zip(self._boxes, parts, strict=True):
                slab[(self._overlap(box[0], layers), *box[1:])] = part
            store(layers, slab)

        for layers in self._layers():
            own = local.reshape(self._local_shape)[self._overlap(layers, self._box[0])]
            parts = self._comm.gather(own if self._comm.rank else None)  # mpi4py would pickle rank 0's own too
            on_root(self._comm, partial(assemble, layers, parts and [own, *parts[1:]]))

    def read(self, load: Callable[[slice], Array]) -> Array:
        """This rank's values, flat, of the array whose slabs `load(layers)` returns on rank 0."""
        pieces = []
        for layers in self._layers():
            parts: list[Array] = []

            def cut(layers: slice = layers, parts: list[Array] = parts) -> None:
                slab = load(layers)
                parts.extend(slab[(self._overlap(box[0], layers), *box[1:])] for box in self._boxes)

            on_root(self._comm, cut)
            own = self._comm.scatter([None, *parts[1:]])
            pieces.append((own if self._comm.rank else parts[0]).ravel())
        return np.concatenate(pieces)
