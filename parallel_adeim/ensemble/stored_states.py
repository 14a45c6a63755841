"""Members' scaled states from ensemble.h5, shaped (members, the part of the grid, variables)."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..core.arrays import Array
from .lifting import Interpolation, Lifted, Lifting

#: Indices along the first axes of the grid.
Where = tuple[int | slice, ...]
#: Values that are worked on at a time.
_AT_ONCE = 1 << 24


def stored_lifting(file: Any, frame: int, members: slice) -> Lifting:
    """With the features of these members only."""
    group = file[f"liftings/{frame}"]
    leaders, weights, coordinates, basis = (group[name][:] for name in ("leaders", "weights", "coordinates", "basis"))
    axes = "xyz"[: basis.ndim - 2][::-1]
    tables = ([group[f"{axis}_{name}"][:] for axis in axes] for name in ("nodes", "weights"))
    interpolation = Interpolation(basis.shape[2:], *tables)
    basis = basis.reshape(*basis.shape[:2], math.prod(interpolation.shape))
    features = group["features"][members]
    sizes = group["sizes"][members]
    return Lifting(leaders, features, sizes, weights, coordinates, basis, interpolation)


def points_of(shape: tuple[int, ...], where: Where) -> Array:
    """The natural numbers of the cells in a part of the grid, in its shape."""
    indices = [np.broadcast_to(index, shape)[where] for index in np.indices(shape, sparse=True)]
    return np.asarray(np.ravel_multi_index(indices, shape))


def _slabs(shape: tuple[int, ...], where: Where, values_a_cell: int) -> Iterator[Where]:
    first, *rest = where or (slice(None),)
    layers = range(shape[0])[first]
    if not isinstance(layers, range) or not layers:
        yield where
        return
    depth = max(_AT_ONCE // (values_a_cell * math.prod(shape[1:])), 1)
    for slab in (layers[n : n + depth] for n in range(0, len(layers), depth)):
        yield slice(slab.start, slab.stop if slab.stop >= 0 else None, slab.step), *rest


def in_slabs(read: Callable[[Where], Array], shape: tuple[int, ...], where: Where, values_a_cell: int) -> Array:
    """What `read` gives for a part of the grid, after one axis of its own, where it needs so many values for a cell."""
    parts = [read(slab) for slab in _slabs(shape, where, values_a_cell)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _combined(file: Any, frame: int, member: int, where: Where) -> Array:
    """In format versions 2 and 3."""
    first, size = file["basis_rows"][frame, member]
    state = np.zeros(())
    for offset, weight in enumerate(file["coefficients"][frame, member, :size]):
        if weight or not offset:
            state = state + weight * file["basis"][(first + offset, *where)].astype(float)
    return state


def _full_runs(file: Any, frame: int, members: Array, where: Where) -> Array:
    states = file["states"]
    return np.array([states[(row, *where)] for row in file["state_rows"][frame][members]], float)


def _followers(file: Any, frame: int, members: Array, where: Where) -> Array:
    """Many followers are combinations of the few fields that their features stand for."""
    *shape, variables = file["states"].shape[1:]
    lifting = stored_lifting(file, frame, slice(members.min(), members.max() + 1))
    features = lifting.of(members - members.min())
    are_many = len(members) > features.shape[1]
    lifted = Lifted(lifting, np.eye(features.shape[1]) if are_many else features)

    def read(part: Where) -> Array:
        points = points_of(tuple(shape), part)
        leaders = _full_runs(file, frame, lifting.leaders, part).reshape(len(lifting.leaders), points.size, variables)
        values = lifted.at(leaders.swapaxes(1, 2), points.ravel()).swapaxes(1, 2)
        return values.reshape(len(values), *points.shape, variables)

    values = in_slabs(read, tuple(shape), where, len(lifting.leaders) * variables)
    return np.tensordot(features, values, 1) if are_many else values


def member_states(file: Any, frame: int, members: Array, follows: Array, where: Where) -> Array:
    """Of one member or more, each of which either `follows` or ran in full."""
    if "basis" in file:
        return np.array([_combined(file, frame, member, where) for member in members])
    if not follows.any():
        return _full_runs(file, frame, members, where)
    states = _followers(file, frame, members, where)  # the others have no features
    if not follows.all():
        states[~follows] = _full_runs(file, frame, members[~follows], where)
    return states
