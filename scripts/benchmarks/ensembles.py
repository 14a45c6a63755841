"""Measurements of ensembles, and of the single runs that they stand for."""

import itertools
import resource
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.stats import qmc

from parallel_adeim import Result, open_ensemble, simulate, simulate_ensemble

from .harness import WORLD, stepping_seconds

Case = dict[str, Any]
_QUIET = {"output.estimate_error": False, "output.save_every": 10**9, "output.probe_every": 10**9}


def _members(case: Case, count: int, seed: int = 0) -> dict[str, Any]:
    low, high = np.array(list(case["ranges"].values()), float).T
    shares = qmc.Sobol(len(low), seed=seed).random(1 << (count - 1).bit_length())[:count]
    return dict(zip(case["ranges"], (low + shares * (high - low)).T, strict=True))


def _single(case: Case, members: dict[str, Any], member: int, settings: dict[str, Any], folder: str) -> Result:
    own = {f"problem.{name}": values[member] for name, values in members.items()}
    return simulate(None, case["settings"] | own | _QUIET | settings, output=Path(folder, "single"), overwrite=True)


def _state(result: Result, scales: Any) -> Any:
    return np.array([result.field(name, -1) / scale for name, scale in zip(result.variables, scales, strict=True)])


def _distance(state: Any, reference: Any) -> float:
    return float(np.linalg.norm(state - reference) / np.linalg.norm(reference))


def run(case: Case, count: int, tolerance: float, folder: str) -> dict[str, Any]:
    """The summary of an ensemble, with its time from the call on and its peak memory over all ranks."""
    settings, members = case["settings"] | {"run.tolerance": tolerance}, _members(case, count)
    began = perf_counter()
    ensemble = simulate_ensemble(None, members, settings, output=folder, overwrite=True)
    seconds, (times, leaders, _, _) = perf_counter() - began, ensemble.history()
    return ensemble.summary | {
        "seconds": seconds,
        "peak": WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024),
        "mean_leaders": float(np.diff(times) @ leaders[1:] / times[-1]) if times.size > 1 else 0.0,
        "records": len(ensemble.probe_time),
        "bytes": sum(path.stat().st_size for path in Path(folder).glob("ensemble.*")),
    }


def check(case: Case, folders: list[str], random: int, worst: int) -> list[float]:
    """For each ensemble, the largest error among members that were neither leaders nor witnesses.

    The first of these in the order of the sequence are checked, and in each ensemble those with the worst estimates.
    """
    ensembles = [open_ensemble(folder) for folder in folders]
    members, scales = max(ensembles, key=len).parameters, ensembles[0].scales
    plain = [np.flatnonzero(np.isin(ensemble.roles, ("follower", "alone"))) for ensemble in ensembles]
    chosen = set(sorted(set.intersection(*map(set, plain)))[:random])
    for ensemble, numbers in zip(ensembles, plain, strict=True):
        chosen |= set(numbers[np.argsort(-ensemble.errors[numbers])[:worst]])
    errors = [0.0] * len(folders)
    with tempfile.TemporaryDirectory() as folder:
        for member in map(int, chosen):
            reference = _state(_single(case, members, member, {"run.tolerance": case["reference"]}, folder), scales)
            for n, ensemble in enumerate(ensembles):
                if member < len(ensemble):
                    errors[n] = max(errors[n], _distance(_state(ensemble.member(member), scales), reference))
    return errors


def baseline(case: Case, tolerance: float, count: int) -> dict[str, Any]:
    """The fastest single run that meets the tolerance on the first members: its mean time of stepping alone."""
    rivals = {f"tolerance {value:g}": {"run.tolerance": value} for value in (tolerance, 3 * tolerance, 10 * tolerance)}
    rivals |= {"Heun": {"run.method": "explicit"}} if case.get("explicit", True) else {}
    members, seconds, failing = _members(case, count), dict.fromkeys(rivals, 0.0), set()
    with tempfile.TemporaryDirectory() as folder:
        for member in range(count):
            reference = _single(case, members, member, {"run.tolerance": case["reference"]}, folder)
            state = _state(reference, scales := reference.scales)
            for name in [name for name in rivals if name not in failing]:
                result = _single(case, members, member, rivals[name], folder)
                seconds[name] += stepping_seconds(result.summary) / count
                # One that is far behind the best is not run again. The first stays, as the default to compare with.
                slow = seconds[name] > 1.5 * min(
                    time for other, time in seconds.items() if time and other not in failing
                )
                if name != next(iter(rivals)) and (slow or _distance(_state(result, scales), state) > tolerance):
                    failing.add(name)
    best = min((name for name in rivals if name not in failing), key=lambda name: seconds[name])
    return {"name": best, "seconds": seconds[best], "as_asked": next(iter(seconds.values()))}


def interpolation(case: Case, count: int, tolerance: float, checked: int) -> dict[str, Any]:
    """An ensemble beside the best of many radial-basis fits, through as many accurate runs as it had full runs."""
    with tempfile.TemporaryDirectory() as folder:
        summary, ensemble = run(case, count, tolerance, folder + "/ensemble"), open_ensemble(folder + "/ensemble")
        runs, scales, exact = summary["leaders"] + 5, ensemble.scales, {"run.tolerance": case["reference"]}
        tested = [member for member, role in enumerate(ensemble.roles) if role == "follower"][:checked]
        truths = [_state(_single(case, ensemble.parameters, member, exact, folder), scales) for member in tested]
        ours = max(
            _distance(_state(ensemble.member(m), scales), truth) for m, truth in zip(tested, truths, strict=True)
        )
        nodes = _members(case, runs, seed=1)
        states = np.array([_state(_single(case, nodes, node, exact, folder), scales).ravel() for node in range(runs)])
    low, high = np.array(list(case["ranges"].values()), float).T
    points, targets = ((np.array(list(each.values())).T - low) / (high - low) for each in (nodes, ensemble.parameters))
    fits = [{"kernel": kernel} for kernel in ("thin_plate_spline", "cubic", "quintic")]
    smooth = itertools.product(("gaussian", "inverse_multiquadric"), (0.1, 0.3, 1.0, 2.0), (0, 1, 2))
    fits += [{"kernel": kernel, "epsilon": width, "degree": degree} for kernel, width, degree in smooth]
    theirs = np.inf
    for fit in fits:
        try:
            weights = RBFInterpolator(points, np.eye(runs), **fit)(targets[tested])
        except (ValueError, np.linalg.LinAlgError):  # too few runs for its polynomial
            continue
        theirs = min(theirs, max(map(_distance, weights @ states, map(np.ravel, truths))))
    return {"runs": runs, "ensemble": ours, "interpolation": theirs}
