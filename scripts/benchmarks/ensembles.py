"""Measurements of ensembles, and of the single runs that they stand for."""

import resource
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.stats import norm, qmc

from parallel_adeim import Ensemble, Result, open_ensemble, simulate, simulate_ensemble

from .harness import WORLD, stepping_seconds

#: `settings`; `ranges` as (low, high), (low, high, "log") or ("normal", entries); and `reference`, a fine tolerance.
Study = dict[str, Any]
_NO_OUTPUT = {"output.estimate_error": False, "output.save_every": 10**9, "output.probe_every": 10**9}


def _shares(study: Study, count: int) -> Any:
    entries = sum(ends[1] if ends[0] == "normal" else 1 for ends in study["ranges"].values())
    return qmc.Sobol(entries, seed=0).random(1 << (count - 1).bit_length())[:count]


def members_of(study: Study, count: int) -> dict[str, Any]:
    shares = iter(_shares(study, count).T)
    members = {}
    for name, (low, high, *logarithmic) in study["ranges"].items():
        if low == "normal":
            members[name] = norm.ppf(np.column_stack([next(shares) for _ in range(high)]))
        else:
            members[name] = low * (high / low) ** next(shares) if logarithmic else low + (high - low) * next(shares)
    return members


def _single(study: Study, member: int, settings: dict[str, Any], folder: str) -> Result:
    own = {f"problem.{name}": values[member] for name, values in members_of(study, member + 1).items()}
    return simulate(None, study["settings"] | own | _NO_OUTPUT | settings, output=folder, overwrite=True)


def run(study: Study, count: int, tolerance: float, folder: str) -> dict[str, Any]:
    """The summary of an ensemble, with its time from the call on and its peak memory over all ranks."""
    settings = study["settings"] | {"run.tolerance": tolerance}
    members = members_of(study, count)
    began = perf_counter()
    ensemble = simulate_ensemble(None, members, settings, output=folder, overwrite=True)
    return ensemble.summary | {
        "seconds": perf_counter() - began,
        "peak": WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024),
        "bytes": sum(path.stat().st_size for path in Path(folder).glob("ensemble.*")),
    }


def loop(study: Study, tolerance: float, count: int) -> dict[str, float]:
    """The mean seconds of single runs at this tolerance with no output or estimate: whole, and of their steps alone."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for member in [*range(count)] * 2:  # the first round compiles: members may need different kernels
            began = perf_counter()
            result = _single(study, member, {"run.tolerance": tolerance}, folder)
            seconds.append((perf_counter() - began, stepping_seconds(result.summary)))
    return dict(zip(("whole", "steps"), np.mean(seconds[count:], axis=0), strict=True))


def _worst_frame(ensemble: Ensemble, member: int, reference: Result, frames: list[int]) -> float:
    errors = []
    for name in reference.variables:
        right = reference.field(name)
        wrong = max(np.linalg.norm(ensemble.field(name, frame, member) - right[frame]) for frame in frames)
        errors.append(wrong / max(np.linalg.norm(each - right[0]) for each in right))
    return float(max(errors))


def check(study: Study, folders: list[str], count: int, most_leaders: int) -> list[dict[str, float]]:
    """For each ensemble, the worst true error over the stated one: of members that took no part, and of leaders.

    Half of the first are the most extreme members. All are held against accurate single runs in five frames.
    """
    ensembles = [open_ensemble(folder) for folder in folders]
    first = ensembles[0]
    fewest = min(map(len, ensembles))
    took_part = [np.flatnonzero(np.isin(each.roles, ("leader", "witness"))) for each in ensembles]
    others = np.setdiff1d(np.arange(fewest), np.concatenate(took_part))
    extreme = others[np.argsort(-np.square(_shares(study, fewest)[others] - 0.5).sum(axis=1))]
    checked = list(dict.fromkeys([*extreme[: count // 2], *others]))[:count]
    frames = sorted({1, *(len(first.time) * n // 4 - 1 for n in range(1, 5))})
    clock = {
        f"{section}.{key}": first.settings[section][key] for section, key in (("run", "dt"), ("output", "save_every"))
    }
    found = [{"followers": 0.0, "leaders": 0.0} for _ in folders]
    with tempfile.TemporaryDirectory() as folder:
        for member in map(int, {*checked, *np.concatenate([each[:most_leaders] for each in took_part])}):
            reference = _single(study, member, clock | {"run.tolerance": study["reference"]}, folder)
            for ensemble, leaders, worst in zip(ensembles, took_part, found, strict=True):
                if member in checked or member in leaders:
                    kind = "leaders" if member in leaders else "followers"
                    worst[kind] = max(
                        worst[kind], _worst_frame(ensemble, member, reference, frames) / ensemble.errors[member]
                    )
    return found
