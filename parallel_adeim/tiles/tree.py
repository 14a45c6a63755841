"""Which tiles exist, and what must be done to get the values of others.

`split` has an entry for each tile of each level, and is the same on all ranks. A tile exists if it is on the coarsest
level or its parent is split, and is a *leaf* if it exists and is not split. The tree is *graded*: all neighbours of a
split tile exist. So leaves that touch differ by at most one level.
"""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..kernels.cache import inline_lookup, kernel
from .axes import Tree

#: What a leaf's details ask for.
MAY_MERGE, KEEP, REFINE = range(3)
#: What lies beyond a leaf's face. A wall counts as alike.
ALIKE, FINER, COARSER = range(3)
#: The kinds of transfer: the first child that is averaged into its parent, any further one, and a prediction.
AVERAGE, AVERAGE_MORE, PREDICT = range(3)
#: A transfer is its kind, the places of its source and its target, and the three rows of the finer of the two.
TRANSFER_FIELDS = 6
#: A joint is a leaf, its face, the finer leaf beyond that, and that one's three rows.
JOINT_FIELDS = 6


@inline_lookup
def _number(tree: Tree, level: int, i: int, j: int, k: int) -> int:
    """Of a tile. It is −1 beyond a wall."""
    number = 0
    for axis, index in ((2, k + 0), (1, j + 0), (0, i + 0)):
        count = tree.counts[level, axis]
        if not 0 <= index < count:
            if not tree.periodic[axis]:
                return -1
            index %= count
        number = number * count + index
    return int(tree.first_tile[level] + number)


@inline_lookup
def _position(tree: Tree, number: int) -> tuple[int, int, int, int]:
    """The inverse of `_number`."""
    level = 0
    while number >= tree.first_tile[level + 1]:
        level += 1
    line, i = divmod(number - tree.first_tile[level], tree.counts[level, 0])
    k, j = divmod(line, tree.counts[level, 1])
    return level, i, j, k


@inline_lookup
def _ancestor(tree: Tree, position: Any, up: int) -> int:
    level, i, j, k = position
    number: int = _number(tree, level + up, i >> up, j >> up, k >> up)
    return number


@inline_lookup
def _child(position: Any, which: int) -> tuple[int, int, int, int]:
    """Bit `axis` of `which` tells whether it is the upper child along that axis."""
    level, i, j, k = position
    return level - 1, 2 * i + (which & 1), 2 * j + (which >> 1 & 1), 2 * k + (which >> 2)


@inline_lookup
def _exists(tree: Tree, split: Array, position: Any) -> bool:
    return position[0] + 1 == len(tree.counts) or bool(split[_ancestor(tree, position, 1)])


@inline_lookup
def _write_rows(tree: Tree, position: Any, out: Array, first: int) -> None:
    for axis in range(3):
        out[first + axis] = tree.first_row[position[0], axis] + position[1 + axis]


@kernel
def leaves_along_curve(tree: Tree, split: Array) -> Array:
    """All leaves in Morton's order, in which any stretch is a compact region."""
    leaves = np.empty(split.size, np.int64)
    waiting = np.empty(8 * len(tree.counts), np.int64)
    count = 0
    for root in range(tree.first_tile[-2], tree.first_tile[-1]):
        waiting[0] = root
        left = 1
        while left:
            left -= 1
            number = waiting[left]
            if split[number]:
                position = _position(tree, number)
                for which in range((1 << tree.axes) - 1, -1, -1):
                    waiting[left] = _ancestor(tree, _child(position, which), 0)
                    left += 1
            else:
                leaves[count] = number
                count += 1
    return leaves[:count].copy()


@kernel
def rows_of(tree: Tree, tiles: Array) -> Array:
    """For each tile its three rows of `Axes`."""
    rows = np.empty((tiles.size, 3), np.int64)
    for n in range(tiles.size):
        _write_rows(tree, _position(tree, tiles[n]), rows[n], 0)
    return rows


@kernel
def surroundings(tree: Tree, split: Array, leaves: Array, longest_run: int) -> tuple[Array, Array, Array, Array]:
    """Of ascending leaves: the tiles around each, x fastest; what lies beyond each face; their runs; and their joints.

    A *run* is a row of leaves along x: its first leaf, their count, and their level. The lower face along an axis has
    the number 2·axis, and the upper one the next.
    """
    around = np.empty((leaves.size, 3**tree.axes), np.int64)
    faces = np.zeros((leaves.size, 2 * tree.axes), np.int64)
    runs = np.zeros((leaves.size, 3), np.int64)
    joints = np.empty((faces.size << (tree.axes - 1), JOINT_FIELDS), np.int64)
    run = -1
    joined = 0
    for n in range(leaves.size):
        level, i, j, k = _position(tree, leaves[n])
        if n == 0 or i == 0 or leaves[n] != leaves[n - 1] + 1 or runs[run, 1] == longest_run:
            run += 1
            runs[run, 0] = n
            runs[run, 2] = level
        runs[run, 1] += 1
        for m in range(around.shape[1]):
            around[n, m] = _number(tree, level, i + m % 3 - 1, j + m // 3 % 3 - 1, k + m // 9 - 1)
        for face in range(faces.shape[1]):
            axis, side = divmod(face, 2)
            beyond = around[n, around.shape[1] // 2 + (2 * side - 1) * 3**axis]
            if beyond < 0:
                continue
            position = _position(tree, beyond)
            faces[n, face] = FINER if split[beyond] else ALIKE if _exists(tree, split, position) else COARSER
            for which in range(1 << tree.axes if split[beyond] else 0):
                if which >> axis & 1 != side:
                    joints[joined, 0] = n
                    joints[joined, 1] = face
                    joints[joined, 2] = _ancestor(tree, _child(position, which), 0)
                    _write_rows(tree, _child(position, which), joints[joined], 3)
                    joined += 1
    return around, faces, runs[: run + 1], joints[:joined]


@inline_lookup
def _touches(which: int, direction: int, axes: int) -> bool:
    """Whether that child of the tile in this direction, numbered as in `surroundings`, touches the middle tile."""
    for axis in range(axes):
        if direction % 3 == 2 * (which >> axis & 1):
            return False
        direction //= 3
    return True


@kernel
def transfers_for(tree: Tree, split: Array, held: Array, wanted: Array) -> tuple[Array, Array, Array, Array]:
    """What gives the values of the `wanted` tiles in an array whose first places have the `held` leaves.

    Returns the places of the wanted tiles, the tile in each place, the places of the further leaves that must be
    fetched, and the transfers. If `wanted` holds surroundings, split tiles are filled only where they touch the middle.
    """
    place = np.full(split.size, -1, np.int32)
    is_averaged = np.zeros(split.size, np.bool_)
    tiles = np.empty(split.size, np.int64)
    fetched = np.empty(split.size, np.int64)
    transfers = np.empty((split.size, TRANSFER_FIELDS), np.int64)
    found = np.empty_like(wanted)
    for n in range(held.size):
        place[held[n]] = n
        tiles[n] = held[n]
    count = held.size
    fetches = 0
    done = 0
    for n in range(len(wanted)):
        for direction in range(wanted.shape[1]):
            number = wanted[n, direction]
            if number >= 0 and (place[number] < 0 or split[number]):
                position = _position(tree, number)
                # The sources are the children of a split tile, or else the nearest ancestor that is known.
                up = 0
                level, i, j, k = position
                while place[_ancestor(tree, position, up)] < 0:
                    if _exists(tree, split, (level + up, i >> up, j >> up, k >> up)):
                        break
                    up += 1
                for which in range(1 << tree.axes if split[number] else max(up, 1)):
                    if split[number]:
                        finer = _child(position, which)
                        source = _ancestor(tree, finer, 0)
                        target = number
                        is_far = wanted.shape[1] > 1 and not _touches(which, direction, tree.axes)
                        if is_far or is_averaged[source]:
                            continue
                        is_averaged[source] = True
                    else:
                        down = max(up - which - 1, 0)
                        finer = level + down, i >> down, j >> down, k >> down
                        source = _ancestor(tree, position, up - which)
                        target = _ancestor(tree, position, down)
                    if place[source] < 0:
                        place[source] = fetched[fetches] = count
                        tiles[count] = source
                        fetches += 1
                        count += 1
                    if source == target:
                        continue
                    transfers[done, 0] = PREDICT if up else AVERAGE if place[target] < 0 else AVERAGE_MORE
                    if place[target] < 0:
                        place[target] = count
                        tiles[count] = target
                        count += 1
                    transfers[done, 1] = place[source]
                    transfers[done, 2] = place[target]
                    _write_rows(tree, finer, transfers[done], 3)
                    done += 1
            found[n, direction] = place[number] if number >= 0 else -1
    return found, tiles[:count].copy(), fetched[:fetches].copy(), transfers[:done].copy()


@inline_lookup
def _require_around(tree: Tree, split: Array, position: Any, reach: int) -> None:
    """Make the tiles within `reach` of one exist."""
    level, i, j, k = position
    if level + 1 == len(tree.counts):
        return
    reach_y = reach * (tree.axes > 1)
    reach_z = reach * (tree.axes > 2)
    for z in range((k - reach_z) >> 1, ((k + reach_z) >> 1) + 1):
        for y in range((j - reach_y) >> 1, ((j + reach_y) >> 1) + 1):
            for x in range((i - reach) >> 1, ((i + reach) >> 1) + 1):
                parent = _number(tree, level + 1, x, y, z)
                if parent >= 0:
                    split[parent] = True


@kernel
def adapted_split(tree: Tree, leaves: Array, verdicts: Array, ceilings: Array, grading: int) -> Array:
    """From a verdict for each tile that is one of the `leaves`, and the coarsest level allowed at each finest tile.

    No leaf rises by more than a level. One that is kept has neighbours on its own level, into which a front can move.
    Around a split tile, so many as `grading` exist.
    """
    levels = len(tree.counts)
    split = np.zeros(verdicts.size, np.bool_)
    for number in leaves:
        position = _position(tree, number)
        if position[0] + 2 < levels:
            split[_ancestor(tree, position, 2)] = True
        if verdicts[number] != MAY_MERGE:
            _require_around(tree, split, position, 1)
        if verdicts[number] == REFINE and position[0]:
            split[number] = True
    number = 0
    for k in range(tree.counts[0, 2]):
        for j in range(tree.counts[0, 1]):
            for i in range(tree.counts[0, 0]):
                if ceilings[number] + 1 < levels:
                    split[_ancestor(tree, (0, i, j, k), ceilings[number] + 1)] = True
                number += 1
    for number in range(tree.first_tile[1], split.size):
        if split[number]:
            _require_around(tree, split, _position(tree, number), grading)
    return split
