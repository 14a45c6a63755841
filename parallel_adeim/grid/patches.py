"""A rank's box, cut into patches that fit the cache, with the cells outside the box that each patch reads."""

import itertools
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import inline
from ..linalg.routes import Fetcher
from ..linalg.rows import aligned_zeros
from .dmda import Grid
from .kernels.instantiate import KernelSpec


class Box(NamedTuple):
    """Its first cell in the grid, and its cells along each axis."""

    i: int
    j: int
    k: int
    nx: int
    ny: int
    nz: int


class Patch(NamedTuple):
    """Its first cell in the box and the one past its last; likewise its ghosts."""

    i0: int
    j0: int
    k0: int
    i1: int
    j1: int
    k1: int
    ghost0: int
    ghost1: int


class Ghost(NamedTuple):
    """A cell outside the box: its place in the patch, its source (a cell of the state, or ~cell of the halo), and
    its index in the grid.
    """

    place: int
    source: int
    i: int
    j: int
    k: int


class Patches(NamedTuple):
    """The fields of a Box, a row for each Patch and for each Ghost, room for a patch's values, and the extras of the
    box's cells followed by the halo's.
    """

    box: Array
    bounds: Array
    ghosts: Array
    scratch: Array
    extras: Array


@inline
def of_member(patches: Patches, extras: Array, member: int) -> Patches:
    """With an ensemble's member's own row of `extras`, unless they have one row for all."""
    return Patches(patches.box, patches.bounds, patches.ghosts, patches.scratch, extras[member % len(extras)])


def cells_outside(grid: Grid, first: Array, last: Array) -> Array:
    """The (i, j, k) outside the box that the cells from `first` to before `last` read, in natural order."""
    widths = grid.geometry.widths
    ranges = [np.arange(a, b) for a, b in zip(first - widths, last + widths, strict=True)]
    x, y, z = ((r < 0) | (r >= size) for r, size in zip(ranges, grid.extent, strict=True))
    return np.argwhere(z[:, None, None] | y[:, None] | x)[:, ::-1] + first - widths


def sources(grid: Grid, outside: Array) -> tuple[Array, Fetcher]:
    """For each of these cells the `source` of a `Ghost`, and what fetches the halo. Collective."""
    cells = grid.geometry.source_of(outside + grid.start)
    owner, source = grid.locate(cells)
    remote = owner != grid.comm.rank
    needed, which = np.unique(cells[remote], return_inverse=True)
    halo = grid.fetcher(needed)
    source[remote] = ~np.argsort(halo.order)[which]
    return source, halo


def plan_patches(grid: Grid, spec: KernelSpec, extras: Array) -> tuple[Patches, Fetcher]:
    """The patches, and what fetches their halo. Collective."""
    patches = []
    frames = []
    count = 0
    for corner in itertools.product(*(range(0, grid.extent[axis], spec.patch[axis]) for axis in (2, 1, 0))):
        first = np.array(corner[::-1])
        last = np.minimum(first + spec.patch, grid.extent)
        frames.append(cells_outside(grid, first, last))
        patches.append([*first, *last, count, count := count + len(frames[-1])])
    outside = np.concatenate(frames)
    source, halo = sources(grid, outside)
    ghosts = np.column_stack([outside @ (1, *spec.patch_strides[:2]), source, outside + grid.start])
    box = np.concatenate([grid.start, grid.extent])
    scratch = aligned_zeros(spec.values * spec.patch_strides[2])
    extras = np.concatenate([extras, halo.fetch_cells(extras)])
    return Patches(box, np.array(patches), np.ascontiguousarray(ghosts), scratch, extras), halo
