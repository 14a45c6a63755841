"""The error of a result against a reference, at the times that both have saved."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio
from ..core.errors import InputError
from .result import Result, same_cells
from .transfer import Cells, Rule, Transfer, cells_of, share_domain, volumes_of

#: Values read at a time, which bounds the memory of a comparison.
_CHUNK_VALUES = 1 << 20
#: Times are the same within this share of a step, which is far above a long run's round-off.
_SAME_TIME = 1e-3


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def signal_errors(difference: Array, signal: Array, fields: Sequence[str], variables: int) -> dict[str, Any]:
    """From each field's squared norms: `errors` by field, and the `error` of the worst of the first `variables`."""
    errors = np.sqrt(ratio(difference, signal))
    return {"error": _finite(errors[:variables].max()), "errors": dict(zip(fields, map(_finite, errors), strict=True))}


def error_measures(difference: Array, reference: Array, scales: Array, variables: Sequence[str]) -> dict[str, Any]:
    """From each variable's squared Frobenius norms in physical units.

    `e` is the paper's ratio of squared norms. In physical units the largest variable decides it, so `e_scaled`
    is the same ratio of the scaled variables. `relative` holds the root of the ratio for each variable. A
    ratio to a reference of zero is None. Entries beyond those with `scales` are derived fields, left out of `e`.
    """
    state = np.array([difference, reference])[:, : len(scales)]
    return {
        "e": _finite(ratio(*state.sum(axis=1))),
        "e_scaled": _finite(ratio(*(state / scales**2).sum(axis=1))),
        "relative": dict(zip(variables, map(_finite, np.sqrt(ratio(difference, reference))), strict=True)),
    }


def shared_frames(result: Result, reference: Result) -> list[tuple[int, int]]:
    """Pairs of frames at the same time. Raises InputError unless the results can be compared."""
    names = f"{result.folder} and {reference.folder}"
    if result.variables != reference.variables:
        raise InputError(f"{names} have different variables: {result.variables} and {reference.variables}.")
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


def common_cells(result: Result, reference: Result) -> list[Cells]:
    """The coarser along each axis. Raises InputError unless the results have one domain."""
    ours, theirs = cells_of(result), cells_of(reference)
    if same_cells([*result.coordinates.values()], [*reference.coordinates.values()]):
        return theirs
    if len(ours) != len(theirs) or not all(map(share_domain, ours, theirs)):
        raise InputError(f"{result.folder} and {reference.folder} are on different domains.")
    return [min(pair, key=lambda axis: axis.centres.size) for pair in zip(theirs, ours, strict=True)]


class _Pair:
    """Two results on their common cells, which are read in bounded parts."""

    def __init__(self, result: Result, reference: Result, rule: Rule | None) -> None:
        self._cells = common_cells(result, reference)
        self._result, self._reference = (Transfer(run, self._cells, rule) for run in (result, reference))
        most = max(math.prod(run.settings["run"]["grid"]) for run in (result, reference))
        layers = self._cells[-1].centres.size
        depth = max(_CHUNK_VALUES * layers // most, 1)
        self._parts = [slice(first, first + depth) for first in range(0, layers, depth)]

    def squared_norms(self, name: str, frames: tuple[int, int]) -> Array:
        """Of the difference, of the reference, and of its change since the start, in cells where neither is solid."""
        sums = np.zeros(3)
        for layers in self._parts:
            ours = self._result.field(name, frames[0], layers)
            theirs, start = (self._reference.field(name, frame, layers) for frame in (frames[1], 0))
            is_open = ~np.isnan(start + self._result.field(name, 0, layers))
            volumes = volumes_of(self._cells, layers)
            sums += [(volumes * np.square(each)).sum(where=is_open) for each in (ours - theirs, theirs, theirs - start)]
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
    return _finite(np.fmax.reduce(errors))


def compare(result: Result, reference: Result, rule: Rule | None = None) -> dict[str, Any]:
    """The error measures over all shared frames, those of each frame under "frames", and the probes' errors.

    Of two grids, the finer is averaged over the cells of the coarser, unless a `rule` interpolates it.
    """
    names = list(dict.fromkeys(result.variables + [name for name in result.fields if name in reference.fields]))

    pairs = shared_frames(result, reference)
    both = _Pair(result, reference, rule)
    squares = np.array([[both.squared_norms(name, pair) for name in names] for pair in pairs])
    signals = squares[..., 2].max(axis=0)

    def measures(frames: Array) -> dict[str, Any]:
        difference, size, _ = frames.sum(axis=0).T
        errors = signal_errors(frames[..., 0].max(axis=0), signals, names, len(result.variables))
        return errors | error_measures(difference, size, reference.scales, names)

    frames = [{"time": float(result.time[a]), **measures(squares[[k]])} for k, (a, _) in enumerate(pairs)]
    probes = {name: probe_error(result, reference, name) for name in names if name in result.fields}
    return {**measures(squares), "probes": probes, "frames": frames}
