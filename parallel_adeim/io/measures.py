"""The error of one trajectory against another."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio


def error_measures(difference: Array, reference: Array, scales: Array, variables: Sequence[str]) -> dict[str, Any]:
    """From each variable's squared Frobenius norms in physical units.

    `e` is the paper's ratio of squared norms. In physical units the largest variable decides it, so `e_scaled`
    is the same ratio of the scaled variables. `relative` holds the root of the ratio for each variable. A
    ratio to a reference of zero is None. Entries beyond those with `scales` are derived fields, left out of `e`.
    """
    state = np.array([difference, reference])[:, : len(scales)]

    def finite(value: Any) -> float | None:
        return float(value) if math.isfinite(value) else None

    return {
        "e": finite(ratio(*state.sum(axis=1))),
        "e_scaled": finite(ratio(*(state / scales**2).sum(axis=1))),
        "relative": dict(zip(variables, map(finite, np.sqrt(ratio(difference, reference))), strict=True)),
    }
