"""The absolute error of each output, from the same witnesses and references that measure the state's.

Three parts add up. The witnesses show what a fit misses, some followers what their storage loses, and the
references what the time steps of the full runs miss. Followers inherit the last from their leaders.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..core.arrays import Array, Comm
from .fit import Test
from .outputs import largest_differences, outputs_of
from .records import Recorder
from .surrogate import Surrogate

#: On our studies, all members' worst error is at most so many times the measured one for 19 outputs in 20.
MARGIN = 3.5
#: There may be a single reference, which says less than eight witnesses. With n, their errors count 1 + this / n times.
_FEW_REFERENCES = 1.5
#: The most followers, and the most full runs, whose records are compared. So few keep the fits' basis small.
SAMPLED = 64


def fit_errors(
    surrogate: Surrogate,
    tests: Sequence[Test],
    recorder: Recorder,
    sample: Array,
    stored: Mapping[str, Array],
    time: Array,
    comm: Comm,
) -> list[dict[str, float]]:
    """Of the witnesses, and of the `sample` of followers whose records are `stored`. Collective."""
    witnesses = surrogate.leaders[-len(tests[0].errors) :]
    found = {}
    for number in range(comm.rank, len(tests), comm.size):
        fit = tests[number].fit
        quantity = surrogate.quantity(number).among(sample)
        there = quantity.at(*surrogate.known(number, at_probes=True))
        own = there.values[-len(witnesses) :].astype(float)
        missed = quantity.left_out_errors(fit, len(witnesses), there)
        followers = len(quantity.leaders) + np.arange(len(sample))
        found[number] = own, own - missed, quantity.predicted(fit, followers, there)
    for theirs in comm.allgather(found):
        found = found | theirs
    true, left_out, unstored = zip(*(found[number] for number in sorted(found)), strict=True)
    return [
        largest_differences(time, recorder.assembled(witnesses, left_out), recorder.assembled(witnesses, true)),
        largest_differences(time, recorder.assembled(sample, unstored), stored),
    ]


def time_errors(
    runs: Mapping[str, Array], references: Mapping[str, Array], time: Array, relative: float
) -> dict[str, float]:
    """From the records of some full runs. Where no reference has any, it is the state's `relative` error."""
    outputs = outputs_of(time, runs)
    count = np.isfinite(next(iter(references.values()))[-3, :, 0]).sum()
    factor = 1 + _FEW_REFERENCES / max(count, 1)
    errors = {}
    for name, difference in largest_differences(time, runs, references).items():
        size = float(np.fmax.reduce(np.abs(outputs[name]), initial=np.nan))
        errors[name] = factor * difference if math.isfinite(difference) else relative * size
    return errors


def stated_errors(parts: Sequence[Mapping[str, float]]) -> dict[str, float | None]:
    """None where a part is not known."""
    totals = {name: MARGIN * sum(part[name] for part in parts) for name in parts[0]}
    return {name: total if math.isfinite(total) else None for name, total in totals.items()}
