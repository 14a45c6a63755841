"""A result against a reference, at the times that both have saved."""

import math
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio
from ..core.errors import InputError
from .measures import error_measures
from .result import Result, relative_volumes, same_cells

#: Values read at a time, which bounds the memory of a comparison.
_CHUNK_VALUES = 1 << 20
#: Times are the same within this share of a step, which is far above a long run's round-off.
_SAME_TIME = 1e-3


def shared_frames(result: Result, reference: Result) -> list[tuple[int, int]]:
    """Pairs of frames at the same time. Raises InputError unless the results can be compared."""
    names = f"{result.folder} and {reference.folder}"
    if result.variables != reference.variables:
        raise InputError(f"{names} have different variables: {result.variables} and {reference.variables}.")
    grids = [run.settings["run"]["grid"] for run in (result, reference)]
    if not same_cells([*result.coordinates.values()], [*reference.coordinates.values()]):
        raise InputError(f"{names} are on different grids or domains: {grids[0]} and {grids[1]}.")
    near = _SAME_TIME * min(run.settings["run"]["dt"] for run in (result, reference))
    others = reference.time.searchsorted(result.time - near)
    pairs = [
        (a, int(b))
        for a, b in enumerate(others)
        if b < len(reference.time) and reference.time[b] <= result.time[a] + near
    ]
    if not any(result.time[a] > 0 for a, _ in pairs):
        raise InputError(f"{names} share no saved time after the start. Choose --save-every so that they do.")
    return pairs


def squared_norms(result: Result, reference: Result, name: str, frames: tuple[int, int]) -> Array:
    """Of the difference and of the reference, reading a bounded part of the grid at a time."""
    *others, layers = result.settings["run"]["grid"]
    depth = max(_CHUNK_VALUES // math.prod(others), 1)
    sums = np.zeros(2)
    for first in range(0, layers, depth):
        a, b = (
            run.field(name, frame, slice(first, first + depth))
            for run, frame in zip((result, reference), frames, strict=True)
        )
        volumes = relative_volumes(reference, slice(first, first + depth))
        sums += (volumes * np.square(a - b)).sum(), (volumes * np.square(b)).sum()
    return sums


def probe_error(result: Result, reference: Result, name: str) -> float | None:
    """The largest difference at the probes, each relative to the reference's value at that time.

    The reference is interpolated to the result's times. Where it passes through zero its largest magnitude
    stands in for the value.
    """
    if not result.probe_positions.size or not np.array_equal(result.probe_positions, reference.probe_positions):
        return None
    within = result.probe_time <= reference.probe_time[-1] * (1 + 1e-9)
    errors = []
    for ours, theirs in zip(result.probe(name)[within].T, reference.probe(name).T, strict=True):
        theirs = np.interp(result.probe_time[within], reference.probe_time, theirs)
        size = np.abs(theirs) if theirs.min() * theirs.max() > 0 else np.abs(theirs).max()
        errors.append(ratio(np.abs(ours - theirs), size).max())
    return float(max(errors)) if math.isfinite(max(errors)) else None


def compare(result: Result, reference: Result) -> dict[str, Any]:
    """The error measures over all shared frames, those of each frame under "frames", and the probes' errors."""
    names = list(dict.fromkeys(result.variables + [name for name in result.fields if name in reference.fields]))

    def measures(squares: Array) -> dict[str, Any]:
        return error_measures(squares[:, 0], squares[:, 1], reference.scales, names)

    total = np.zeros((len(names), 2))
    frames = []
    for pair in shared_frames(result, reference):
        squares = np.array([squared_norms(result, reference, name, pair) for name in names])
        total += squares
        frames.append({"time": float(result.time[pair[0]]), **measures(squares)})
    probes = {name: probe_error(result, reference, name) for name in names if name in result.fields}
    return {**measures(total), "probes": probes, "frames": frames}
