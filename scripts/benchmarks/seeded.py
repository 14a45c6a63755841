"""Runs with no settings on the tests' seeded family of problems, against SciPy."""

import logging
import sys
import tempfile
from pathlib import Path
from typing import Any

from parallel_adeim import simulate

sys.path.append(str(Path(__file__).parents[2] / "tests"))


def family(count: int) -> list[dict[str, Any]]:
    from seeded_problems import seeded, true_error

    logging.disable()
    found = []
    for seed in range(count):
        problem, exact, signals = seeded(seed)
        with tempfile.TemporaryDirectory() as folder:
            result = simulate(problem, output=folder)
            summary = result.summary
            errors = {"true": true_error(result, problem, exact, signals), "stated": summary["estimated_error"]}
        found.append(errors | {"warnings": summary["warnings"], "repetitions": summary["tolerance"]["repetitions"]})
    return found
