"""Bring what another release has stored into today's form. docs/reference/formats.md lists the versions.

Of a checkpoint only the portable part is taken, so the run goes on with fresh controllers.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .arrays import Array
from .checkpoint import Checkpoint, numbered, release

Small = dict[str, Any]
#: The parts of a single run's checkpoint before version 7 that are made anew.
_REPLACED = ("stepper", "companion", "estimate", "recorder", "tracked_error", "advice")


def upgraded_settings(stored: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """From the stored sections, by ``section.key``. Before version 7, `run.method` did not name every method."""
    sections = (section for section in stored if section != "problem")
    values = {f"{section}.{key}": value for section in sections for key, value in stored[section].items()}
    if values.get("run.tolerance") is not None:
        values["run.method"] = "tolerance"
    if values.get("run.steady"):
        values["run.method"] = "steady"
    # Version 1 had no reference, and one cannot begin in the middle of a run.
    return {"output.estimate_error": False} | values


def upgraded_origin(stored: Mapping[str, Any], parameters: Mapping[str, Any], file: str | None) -> dict[str, Any]:
    """The record of where a problem came from. Version 1 has none, and hooks came with version 5."""
    overridden = [f"problem.{name}" for name in parameters]
    return {"file": file, "overridden": overridden, "fingerprint": None, "hooks": []} | dict(stored)


def _taken(small: Small, **defaults: Any) -> Small:
    return {key: small.get(key, default) for key, default in defaults.items()}


def _measure(variables: int, worst: Array | float = 0.0) -> Small:
    """Signals were not kept."""
    zeros = np.zeros((1, variables))
    return {"signal": zeros, "earlier_signal": zeros, "round_off": zeros, "worst": zeros + worst}


def _integrator(saved: Checkpoint, t: float, measure: Small) -> Checkpoint:
    """Up to version 4, one record held all of error control."""
    small = saved.small
    control = small.get("control") or small | small["step_size"] | small["precision"]
    sums = {"local_errors": control["error"], "single_precision_steps": control.get("single_steps", 0)}
    return Checkpoint({"state": saved.tall["state"]}, {"time": t, "steps": control["steps"]} | sums | measure)


def _estimate(saved: Checkpoint, dt: float) -> Checkpoint | None:
    """Its `peaks` begin with the largest squared error of each variable in a frame."""
    if "companion" in saved.small:
        own = integrator = saved.part("companion")
        record = own.small["record"] | {"time": own.small["record"]["step"] * dt}
    elif "estimate" in saved.small:
        own = saved.part("estimate")
        integrator = own.part("integrator")
        record = own.small
    else:
        return None
    worst = np.sqrt(own.small["peaks"][0])
    upgraded = _integrator(integrator, record["time"], _measure(worst.size, worst))
    return upgraded.inside("integrator").with_(distance=0.0, failure=record["failure"])


def _tolerance_stepper(saved: Checkpoint, estimate: Checkpoint | None, settings: Small, variables: int) -> Checkpoint:
    """The result goes on from the estimate's reference, and the former result becomes its companion."""
    small = saved.small
    step = small["step"]
    own = _integrator(
        saved.part("full" if "full" in small else "integrator"), step * settings["dt"], _measure(variables)
    )
    own.small["local_errors"] += small.get("ledger", {}).get("reduced_error", 0.0)
    if "queue" in small:  # before version 4 it could stop in a reduced step
        own = own.with_({"state": small["queue"][0, 1:] @ np.array(saved.columns("basis"))})
    result = own
    if estimate and not estimate.small["failure"]:
        result = estimate.part("integrator").with_(**_taken(own.small, steps={}, local_errors=0.0))
    upgraded = result.inside("integrator") | own.inside("companion") if estimate else own.inside("integrator")
    upgraded = upgraded.with_(step=step, verified=step, step_tolerance=settings["tolerance"], largest_accepted=0.0)
    return upgraded.with_(repetitions=0, attempts=0, right_until=None, failure=None)


def _adeim_state(saved: Checkpoint, variables: int) -> Checkpoint:
    """With the basis, if it was among reduced steps."""
    small = saved.small
    if "history" not in small:
        return Checkpoint({"state": saved.tall["state"]})
    columns = saved.columns("basis")
    weights = np.eye(len(columns))
    if "frame" in small:  # the fast form
        weights = small["frame"] @ small["basis"]
        columns = saved.columns("dense")
        weights[: len(columns)] *= np.reshape(small.get("factors", 1.0), (-1, 1))
        columns += saved.columns("sparse")
    shares = weights @ small["history"][0]
    state = sum(share * column.astype(float) for share, column in zip(shares, columns, strict=True))
    basis = Checkpoint(numbered("column", columns), {"weights": weights, "units": np.ones(variables)})
    return Checkpoint({"state": np.asarray(state)}) | basis.inside("basis")


def _stepper(saved: Checkpoint, variables: int, fallback_steps: int) -> Checkpoint:
    """Of any method but error control."""
    small = saved.small
    own = Checkpoint({"state": saved.tall["state"]} if "state" in saved.tall else {}, {"step": small["step"]})
    if "full_until" in small:
        losses = small.get("tuning", {}).get("totals", {}).get("losses", 0.0)
        counts = _taken(small, fallback_steps=fallback_steps, rollbacks=0, newton_steps=0)
        return (own | _adeim_state(saved, variables)).with_(local_errors=losses, **counts, **_measure(variables))
    if "coefficients" in small:
        return own.with_(saved.tall, coefficients=small["coefficients"])
    if "iterations" in small:
        return own.with_(**_taken(small, iterations=0, error=1.0, residual=0.0, first_residual=0.0))
    if "base" in saved.tall:
        return own.with_(newton_steps=small["newton_steps"])
    sums = _taken(
        small.get("findings", small), error=0.0, heun_steps=small["step"], broken_limit=math.inf, broken_at=0.0
    )
    return own.with_(**sums, **_measure(variables))


def _trackers(saved: Checkpoint, variables: int) -> Checkpoint:
    """Before version 5, the drift and the tracked error were parts of the recorder. Version 1 has no drift."""
    recorder = saved.part("recorder")
    small = recorder.small
    own = {key: small[key] for key in ("run", "lengths", "indicator") if key in small}
    no_drift = {"conserved": [False] * variables, "figures": np.zeros((3, variables))}
    drift = saved.small.get("drift") or small.get("drift") or no_drift
    upgraded = Checkpoint().with_(recorder=own | _taken(small, choices=[], waiting={}, probes=None), drift=drift)
    if "shadow" in small:
        full = recorder.part("shadow")
        sums = {"recent": small["errors"], "totals": small["error_totals"]}
    elif "tracked_error" in saved.small:
        full = saved.part("tracked_error").part("full")
        sums = _taken(saved.small["tracked_error"], recent=None, totals=None)
    else:
        return upgraded
    sums["verified"] = list(sums.values())
    return upgraded | _stepper(full, variables, 0).inside("full").with_(**sums).inside("tracked_error")


def _single_run(saved: Checkpoint, settings: Small, variables: int) -> Checkpoint:
    """Or an `AdaptiveModel`. It lacks the `origin`, which the reader knows."""
    small = {key: value for key, value in saved.small.items() if key not in _REPLACED}
    upgraded = Checkpoint({key: vector for key, vector in saved.tall.items() if "/" not in key}, {"hooks": []} | small)
    if "recorder" in saved.small:
        upgraded |= _trackers(saved, variables)
    estimate = _estimate(saved, settings["dt"])
    stepper = saved.part("stepper")
    if {"full", "integrator"} & stepper.small.keys():
        return upgraded | _tolerance_stepper(stepper, estimate, settings, variables).inside("stepper")
    upgraded |= _stepper(stepper, variables, small.get("fallback_steps", 0)).inside("stepper")
    return upgraded | estimate.inside("estimate") if estimate else upgraded


def _ensemble(saved: Checkpoint, version: int) -> Checkpoint:
    """One from before version 4 is of another algorithm, and is not continued."""
    if "found" in saved.small:
        saved.small["found"].setdefault("data_alike", True)  # before version 6, members shared their data
    if version == 4:  # all hats of a fit had one length and one damping, and the lack of either told its kind
        for test in saved.small["search"]["standing"]["tests"]:
            lattice, length, damping = test[0]
            kind = "kriging" if length is None else "pilot alone" if damping is None else "hats"
            test[0] = [kind, lattice]
    return saved


def upgraded_checkpoint(saved: Checkpoint, record: Mapping[str, Any], settings: Small, variables: int) -> Checkpoint:
    """`record` has its `format_version` and its `release`, and `settings` the run's `dt` and `tolerance`."""
    if record["format_version"] >= 7:
        return saved if record["release"] == release() else saved.portable()
    if "stepper" not in saved.small:
        return _ensemble(saved, record["format_version"])
    return _single_run(saved, settings, variables)
