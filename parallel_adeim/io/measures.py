"""The error of one trajectory against another."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio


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
