"""A member's *outputs*: the last, least, largest and mean value of each field at each probe, and of each integral.

A *series* is shaped (records + 2, members, probes or 1). After the records come its *extremes*: the least and the
largest value, which may lie between two records.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio

STATISTICS = ("last", "min", "max", "mean")
#: The groups of ensemble.h5 that hold the records of fields and of integrals.
FIELDS = "probes/fields/"
INTEGRALS = "probes/integrals/"
#: Before either: the group with the records of the references, which some full runs have.
REFERENCE = "references/"
#: Before any of these: the group with the extremes.
EXTREMES = "extremes/"


def extremes_of(*parts: Array) -> Array:
    """Along the first axis of them all. NaN does not count."""
    values = np.concatenate(parts)
    return np.array([np.fmin.reduce(values), np.fmax.reduce(values)])


def with_extremes(records: Array, others: Array) -> Array:
    """A series from its records and other values that it has taken."""
    return np.concatenate([records, extremes_of(records, others)])


def peaks_between(time: Array, values: Array) -> Array:
    """In each interval but the outer two, the value at the vertex of a parabola, or at the end that is nearest to that.

    The parabola has the lesser curvature of the two ends, so that it does not overshoot at a kink.
    """
    h = np.diff(time)[:, None, None]
    changes = np.diff(values, axis=0)
    curvatures = np.diff(changes / h, axis=0) / (h[1:] + h[:-1])
    before = curvatures[:-1]
    after = curvatures[1:]
    bend = np.where(before * after > 0, np.where(abs(before) < abs(after), before, after), 0) * h[1:-1] ** 2
    share = (0.5 - ratio(changes[1:-1], 2 * bend)).clip(0, 1)
    return np.asarray(values[1:-2] + share * (changes[1:-1] + (share - 1) * bend))


def stored_series(file: Any, path: str, members: Any, count: int | None = None) -> Array:
    """With the first `count` records."""
    records = file[path][:count, members]
    return with_extremes(records, file[EXTREMES + path][:, members] if EXTREMES + path in file else records)


def outputs_of(time: Array, records: Mapping[str, Array]) -> dict[str, Array]:
    """From each dataset's series, each column of outputs.csv."""
    weights = np.convolve(np.diff(time), [0.5, 0.5]) / time[-1] if time[-1] else np.ones(1)
    found = {}
    for path, values in records.items():
        name = path.split("/", 2)[2]
        statistics = values[-3], values.min(axis=0), values.max(axis=0), np.tensordot(weights, values[:-2], 1)
        for probe in range(values.shape[2]):
            place = f"_probe{probe}" if values.shape[2] > 1 else ""
            for word, each in zip(STATISTICS, statistics, strict=True):
                found[f"{name}{place}_{word}"] = each[:, probe].copy()
    return found


def source_of(output: str) -> str:
    """The name of its field or integral."""
    return re.sub(r"(_probe\d+)?_[a-z]+$", "", output)


def largest_differences(time: Array, ours: Mapping[str, Array], theirs: Mapping[str, Array]) -> dict[str, float]:
    """By output, between two sets of records of the same members. NaN where no member has both."""
    others = outputs_of(time, theirs)
    return {
        name: float(np.fmax.reduce(np.abs(values - others[name]), initial=np.nan))
        for name, values in outputs_of(time, ours).items()
    }
