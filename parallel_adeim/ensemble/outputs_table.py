"""outputs.csv: a row for each member of an ensemble."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.arrays import Array
from .result import Ensemble, member_status, stored_members

STATISTICS = ("last", "min", "max", "mean")
#: Values of the probes that are read at a time.
_AT_ONCE = 1 << 20


def statistics(time: Array, values: Array) -> Array:
    """`STATISTICS` over the first axis, along a new last one."""
    weights = np.convolve(np.diff(time), [0.5, 0.5]) / time[-1] if time[-1] else np.ones(1)
    return np.stack([values[-1], values.min(0), values.max(0), np.tensordot(weights, values, 1)], -1)


def probe_outputs(ensemble: Ensemble, name: str, members: slice = slice(None)) -> Array:
    """`STATISTICS` over time, shaped (members, probes, 4); NaN for a member that has not come as far as the others."""
    time = ensemble.probe_time
    numbers = range(len(ensemble))[members]
    width = max(_AT_ONCE // (len(time) * len(ensemble.probe_positions)), 1)
    parts = (slice(first, min(first + width, numbers.stop)) for first in numbers[::width])
    return np.concatenate([statistics(time, ensemble.probe(name, part)) for part in parts])


def table_rows(ensemble: Ensemble, members: slice) -> Iterator[list[Any]]:
    """The header goes with the first member."""
    table = stored_members(ensemble)
    probes = len(ensemble.probe_positions)
    time = ensemble.probe_time
    names = ensemble.fields if probes and time.size else []
    places = [f"_probe{probe}" * (probes > 1) for probe in range(probes)]
    outputs = [f"{name}{place}_{statistic}" for name in names for place in places for statistic in STATISTICS]
    integrals = ensemble.integrals if time.size else []
    outputs += [f"{name}_{statistic}" for name in integrals for statistic in STATISTICS]
    before = ["member", *["id"] * bool(table.ids)]
    after = ["role", "status", "estimated_error", *outputs, "reason"]
    if members.start == 0:
        yield [*before, *(f"problem.{name}" if name in before + after else name for name in table.names), *after]
    values = [probe_outputs(ensemble, name, members).reshape(-1, probes * len(STATISTICS)) for name in names]
    values += [statistics(time, ensemble.integral_records(name, members)) for name in integrals]
    for member, numbers in enumerate(np.column_stack([ensemble.errors[members], *values]), members.start):
        yield [
            *(member, *table.ids[member : member + 1], *table.row(member).values()),
            *(ensemble.roles[member], member_status(ensemble, member)),
            *(number if math.isfinite(number) else None for number in numbers.tolist()),
            ensemble.failures.get(member),
        ]
