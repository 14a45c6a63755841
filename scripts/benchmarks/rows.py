"""Take a measurement in processes of its own, and print it beside its target."""

import json
import subprocess
import sys
from typing import Any

#: The rows so far that have missed their targets.
MISSED: list[str] = []


def python(*arguments: Any, ranks: int = 1) -> str:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-P", *map(str, arguments)]  # -P: the working folder hides no module
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def measure(name: str, *arguments: Any, ranks: int = 1) -> Any:
    output = python("-m", "mpi4py", "-m", "benchmarks.worker", name, json.dumps(arguments), ranks=ranks)
    return json.loads(output.splitlines()[-1])


def row(what: str, value: float | None, most: float | None = None, least: float | None = None) -> None:
    if value is None:
        print(f"  {what:<68} not measured: the peer is not installed")
        return
    target = f"{least:g}..{most:g}" if most and least else f"<= {most:g}" if most else f">= {least:g}" if least else ""
    is_met = (most is None or value <= most) and (least is None or value >= least)
    print(f"  {what:<68}{value:>10.3g}  {target:<9}{verdict(what, is_met) if target else ''}", flush=True)


def verdict(what: str, is_met: bool) -> str:
    """The word that ends a row. A miss is noted for the exit status."""
    if not is_met:
        MISSED.append(what.strip())
    return "met" if is_met else "MISSED"
