"""Stated errors of outputs beside exact ones, intervals beside the expected value, and the cost of predictions."""

import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from parallel_adeim import open_ensemble, simulate_ensemble
from parallel_adeim.ensemble.given import from_ranges

from .ensembles import Study, members_of

sys.path.append(str(Path(__file__).parents[2] / "tests"))

#: Members of the Sobol sample that gives an expected value, far more accurately than any interval.
_FOR_EXPECTATION = 2048
_HOTPLATES = ["diffusivity=log:0.01:0.04", "decay=0.5:2", "xi=normal:0:0.3"]


def _sobol(problem: Any, count: int, seed: int) -> dict[str, Any]:
    table = from_ranges(_HOTPLATES, count, seed, problem)
    return {name: table.values[:, columns] for name, columns in table.columns.items()}


def coverage(grid: str, count: int, seeds: int, is_sobol: bool) -> dict[str, Any]:
    """For each seed and output: the stated error over the worst member's true one, and whether its interval holds."""
    from study_problems import Hotplate, exact_table, hotplates

    ratios = []
    holds = []
    expected: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(seeds):
            members = _sobol(Hotplate(), count, seed) if is_sobol else hotplates(count, seed)
            ensemble = simulate_ensemble(Hotplate, members, {"run.grid": grid}, output=folder, overwrite=True)
            expected = expected or exact_table(Hotplate, _sobol(Hotplate(), _FOR_EXPECTATION, seeds), ensemble)
            exact = exact_table(Hotplate, members, ensemble)
            true = {name: np.abs(ensemble.outputs[name] - values).max() for name, values in exact.items()}
            varying = [name for name, values in exact.items() if np.ptp(values) > 1e-12]
            ratios.append([ensemble.output_errors[name] / true[name] for name in varying])
            holds.append([np.searchsorted(ensemble.interval(name), expected[name].mean()) == 1 for name in varying])
    return {"ratios": np.concatenate(ratios).tolist(), "holds": np.sum(holds, axis=0).tolist()}


def predictions(study: Study, folder: str, count: int) -> dict[str, float]:
    """Seconds of the first prediction, of a later one, and of each of `count` in one call; and of reading a frame."""
    ensemble = open_ensemble(folder)
    new = {name: values[len(ensemble) :] for name, values in members_of(study, len(ensemble) + count).items()}

    def seconds(members: Any) -> float:
        began = perf_counter()
        _ = ensemble.predict({name: values[members] for name, values in new.items()}).outputs
        return perf_counter() - began

    found = {"first": seconds(0), "one": float(np.median([seconds(n) for n in range(9)]))}
    found["many"] = seconds(slice(None)) / count
    began = perf_counter()
    ensemble.field(ensemble.fields[0], -1)
    return found | {"read": perf_counter() - began}
