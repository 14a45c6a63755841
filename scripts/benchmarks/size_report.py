"""Large grids through the command: checkpoints, a short slot, and the memory that is counted beside the peak."""

import json
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any

from .rows import measure, python, row

_TRANSPORT: dict[str, Any] = {"problem.name": "parallel_adeim.examples.transport_3d:Transport3D"}
_GRAINS = f"{Path(__file__).parents[2]}/tests/stiff_problems.py:Grains"
#: Phases that are no work on the run itself.
_NOT_WORK = ("other", "output", "checkpoints")


def _run(folder: Path, settings: dict[str, Any], ranks: int, is_restart: bool = False) -> dict[str, Any]:
    """The summary, with the `seconds` from launch to exit."""
    flags = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    began = perf_counter()
    with suppress(subprocess.CalledProcessError):  # a stop's status is 75, and the summary tells of a failure
        python("-m", "parallel_adeim.run", *flags, "--restart" if is_restart else "--output", folder, ranks=ranks)
    summary = json.loads((folder / "summary.json").read_text())
    if summary["status"] not in ("finished", "stopped"):
        raise SystemExit(f"{settings} has failed: {summary['reason']}")
    return dict(summary, seconds=perf_counter() - began)


def _memory_row(title: str, summary: dict[str, Any]) -> None:
    memory = summary["memory"]
    row(f"{title}: counted / peak of {memory['peak'] / 1e9:.1f} GB", memory["counted"] / memory["peak"], 1.3, 0.7)


def checkpoints(quick: bool) -> Any:
    side, rounds = (400, 1) if quick else (2000, 5)
    found = {}
    for ranks in (1, 2, 4):
        found[ranks] = each = measure("writing.checkpoint", side, rounds, ranks=ranks)
        title = f"{each['bytes'] / 1e9:.2f} GB on {ranks} rank(s)"
        row(f"{title}: write / a plain synced one of {each['plain']:.2f} s", each["write"] / each["plain"], most=1.5)
        row("    read [s]", each["read"])
        row("    busiest rank's bytes / its share", each["share"], most=2)
    return found


def slot(quick: bool) -> Any:
    side, limit = (200, 6) if quick else (2000, 60)
    found: list[dict[str, Any]] = []
    worked = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for ranks in (2, 1):
            start = {} if found else {"run.grid": f"{side}x{side}", "run.steps": 10**6, "output.save_every": 10**5}
            summary = _run(Path(folder), start | {"run.max_wall_time": limit}, ranks, is_restart=bool(found))
            total = sum(seconds for name, seconds in summary["seconds_by_phase"].items() if name not in _NOT_WORK)
            row(
                f"{side}x{side} on {ranks} rank(s), to step {summary['steps']}: work / slot",
                (total - worked) / limit,
                least=0.5,
            )
            row("    launch to exit / slot", summary["seconds"] / limit, most=1)
            worked = total
            found.append(summary)
    return found


def memory_check(quick: bool) -> Any:
    """Newton's method runs until it has renewed its matrix."""
    mixing: dict[str, Any] = {
        "run.grid": "150x150" if quick else "1200x1200",
        "run.steps": 24,
        "adeim.startup_steps": 12,
    }
    transport = _TRANSPORT | {"run.grid": "24x24x24" if quick else "160x160x160", "run.steps": 24}
    newton = {"run.method": "full", "solver.type": "newton", "output.estimate_error": False}
    found = {}
    with tempfile.TemporaryDirectory() as root:
        static = {"run.method": "static", "static.basis_size": 8, "static.training": f"{root}/mixing explicit"}
        methods: dict[str, dict[str, Any]] = {
            "adeim": {"run.method": "adeim"},
            "full": {"run.method": "full"},
            "explicit": {"run.method": "explicit", "output.save_every": 2},
            "tolerance": {"run.tolerance": 1e-3},
        }
        cases = {f"mixing {name}": mixing | own for name, own in methods.items()}
        cases |= {f"3-D {name}": transport | own for name, own in methods.items()}
        cases |= {
            "mixing paper": mixing | {"run.preset": "paper"},
            "mixing static, Galerkin": mixing | static | {"run.steps": 2},
            "mixing static, DEIM": mixing | static | {"run.steps": 2, "static.projection": "deim"},
            "mixing Newton": mixing | newton | {"run.grid": "60x60" if quick else "700x700"},
            "3-D steady": {
                "problem.name": _GRAINS,
                "run.steady": True,
                "run.grid": "16x16x16" if quick else "140x140x140",
            },
            "3-D Newton": transport | newton | {"run.grid": "16x16x16" if quick else "120x120x120"},
        }
        for title, settings in cases.items():
            found[title] = _run(
                Path(root, title), ({} if "run.steady" in settings else {"output.save_every": 100}) | settings, 2
            )
            _memory_row(title, found[title])
    return found


def large(quick: bool) -> Any:
    """ADEIM past its start-up on two ranks, and its restart on three. It needs 20 GB."""
    cases = {
        "mixing": {"run.grid": "200x200" if quick else "4000x4000", "run.steps": 110},
        "3-D": _TRANSPORT | {"run.grid": "24x24x24" if quick else "256x256x256", "run.steps": 30},
    }
    found = {}
    for name, settings in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            first = _run(Path(folder), settings | {"run.method": "adeim", "output.save_every": 1000}, 2)
            second = _run(Path(folder), {"run.steps": first["steps"] + 10}, 3, is_restart=True)
        for title, summary in ((f"{name} {settings['run.grid']}", first), ("    restarted", second)):
            _memory_row(f"{title}, {summary['seconds']:.0f} s", summary)
        row("    checkpoint [GB]", second["slot"]["written_bytes"] / 1e9)
        row("    its write [s]", second["slot"]["write_seconds"])
        row("    fallback steps", second["fallback_steps"])
        found[name] = [first, second]
    return found


SECTIONS = (checkpoints, slot, memory_check, large)
