"""The stated error beside the true one, and what stating it costs."""

import logging
import tempfile
from pathlib import Path
from typing import Any

from parallel_adeim import RunError, simulate
from parallel_adeim.io.comparison import compare

METHODS: dict[str, dict[str, Any]] = {
    "adeim": {"run.method": "adeim"},
    "full": {"run.method": "full"},
    "explicit": {"run.method": "explicit"},
    "tolerance 1e-2": {"run.tolerance": 1e-2},
    "tolerance 1e-3": {"run.tolerance": 1e-3},
}
#: A run that passes ADEIM's start-up, and so compiles what the timed one needs.
_SHORT = {"run.end_time": None, "run.steps": 120}


def stated_and_true(name: str, shared: dict[str, Any]) -> dict[str, Any]:
    """Each method at its defaults, against a run at tolerance 1e-6."""
    logging.disable()
    found: dict[str, dict[str, Any]] = {}
    with tempfile.TemporaryDirectory() as folder:
        exact = {"run.tolerance": 1e-6, "output.estimate_error": False}
        reference = simulate(name, shared | exact, output=Path(folder, "reference"))
        for method, settings in METHODS.items():
            try:
                simulate(name, shared | settings | _SHORT, output=Path(folder, "short"), overwrite=True)
                result = simulate(name, shared | settings, output=Path(folder, method))
            except RunError as error:
                found[method] = {"failure": str(error)}
                continue
            summary = result.summary
            seconds = summary["seconds_by_phase"]["error estimate"]
            found[method] = {
                "true": compare(result, reference)["error"],
                "stated": summary["estimated_error"],
                "warnings": summary["warnings"],
                "limit": 3 * settings["run.tolerance"] if "run.tolerance" in settings else 0.01,
                "seconds": summary["wall_seconds"] - seconds,
                "estimate_seconds": seconds,
            }
    return found


def share_of_default_job(side: int) -> float:
    """The estimate's time over that of the rest."""
    with tempfile.TemporaryDirectory() as folder:
        for settings in (_SHORT, {}):
            summary = simulate(None, {"run.grid": (side, side)} | settings, output=folder, overwrite=True).summary
    seconds: float = summary["seconds_by_phase"]["error estimate"]
    return seconds / float(summary["wall_seconds"] - seconds)
