"""The benchmark's sections on ensembles. They need 8 GB in the temporary folder."""

import json
import math
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from .rows import measure, row

_PROBLEMS = Path(__file__).parents[2] / "tests/ensemble_problems.py"
_MIXING = {
    **{"inlet_temperature": (700, 1200), "inlet_speed": (340, 460), "cold_speed": (70, 130)},
    **{"cold_temperature": (270, 330), "outlet_pressure": (0.9e6, 1.1e6)},
    **{"pulse_amplitude": (0, 0.1), "pulse_phase": (0, 2 * math.pi)},
}
_TOLERANCE = 1e-2


def _case(
    name: str, ranges: dict[str, Any], reference: float = 1e-5, stiff: bool = False, **run: Any
) -> dict[str, Any]:
    """`reference` is the tolerance of the runs that errors are measured against."""
    settings = {"problem.name": name} | {f"run.{key}": value for key, value in run.items()}
    return {"settings": settings, "ranges": ranges, "reference": reference, "explicit": not stiff}


def _mixing(cells: int, parameters: int) -> dict[str, Any]:
    ranges = dict(list(_MIXING.items())[:parameters])
    return _case("mixing-layer", ranges, 1e-3 if cells > 300 else 1e-4, grid=(cells, cells))


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


@cache
def _compile(name: str, ranges: str) -> None:
    """A short run, so that no timed one compiles."""
    case = _case(name, json.loads(ranges), steps=20)
    case["settings"] |= {"run.grid": "100x100"} if name == "mixing-layer" else {}
    measure("ensembles.run", case, 256, _TOLERANCE, f"{_scratch().name}/short")


@cache
def _kept(case: str, count: int, tolerance: float, ranks: int) -> dict[str, Any]:
    folder, given = tempfile.mkdtemp(dir=_scratch().name), json.loads(case)
    _compile(given["settings"]["problem.name"], json.dumps(given["ranges"]))
    return dict(measure("ensembles.run", given, count, tolerance, folder, ranks=ranks), folder=folder)


def _run(case: dict[str, Any], count: int, tolerance: float = _TOLERANCE, ranks: int = 1) -> dict[str, Any]:
    """Sections share the ensembles that they have in common."""
    return _kept(json.dumps(case), count, tolerance, ranks)


def _gain(found: dict[str, Any], single: dict[str, Any], least: float | None = None) -> None:
    cast = f"{found['mean_leaders']:.1f} to {found['leaders']} leaders, {found['members_run_alone']} alone"
    row(f"{found['members']} members [s]; {cast}", found["seconds"])
    row(
        f"    gain over single runs of {single['seconds']:.3g} s ({single['name']})",
        found["members"] * single["seconds"] / found["seconds"],
        least=least,
    )


def ensemble_mixing(quick: bool) -> Any:
    case = _mixing(100 if quick else 500, 4)
    found = [_run(case, count // (4 if quick else 1)) for count in (1024, 10_000)]
    single = measure("ensembles.baseline", case, _TOLERANCE, 4)
    errors = measure("ensembles.check", case, [each["folder"] for each in found], 20, 1)
    for each, error, least in zip(found, errors, (30, 100), strict=True):
        _gain(each, single, least)
        row("    worst error of 20 followers, and of the one with the worst estimate", error, most=_TOLERANCE)
        row("    stated error", each["estimated_error"])
        for phase, seconds in each["seconds_by_phase"].items():
            row(f"    {phase} [s]", seconds)
        row("    result [GB]", each["bytes"] / 1e9)
    return {"ensembles": found, "single": single, "errors": errors}


def ensemble_errors(quick: bool) -> Any:
    colony = {
        "east": (0.35, 0.45),
        "north": (0.45, 0.55),
        "width": (0.09, 0.13),
        "wind": (0.7, 1),
        "diffusivity": (0.003, 0.01),
    }
    front = {"diffusivity": (0.004, 0.006), "rate": (80, 120), "threshold": (0.2, 0.3)}
    plate = {"conductivity": (0.5, 2), "power": (5, 50), "edge": (0, 1), "cooling": (0, 10)}
    cases = {
        "seven parameters": _mixing(64 if quick else 200, 7),
        "members that start apart": _case(f"{_PROBLEMS}:Colony", colony, grid=(96, 96) if quick else (320, 320)),
        "stiff front": _case("parallel_adeim.examples.reaction_front:ReactionFront", front, stiff=True, end_time=1),
        "stiff plate": _case(f"{_PROBLEMS}:Plate", plate, stiff=True, grid=(24, 24) if quick else (64, 64)),
    }
    report = {}
    for title, case in cases.items():
        found = [_run(case, 128 if quick else 1024, tolerance) for tolerance in (1e-2, 1e-3)]
        errors = measure("ensembles.check", case, [each["folder"] for each in found], 10, 3)
        for each, tolerance, error in zip(found, (1e-2, 1e-3), errors, strict=True):
            print(f"  {title}, tolerance {tolerance:g}")
            _gain(each, single := measure("ensembles.baseline", case, tolerance, 4))
            row("    worst checked error / tolerance", error / tolerance, most=3)
            row("    stated error / that error", each["estimated_error"] / error, most=3, least=1 / 3)
            report[f"{title} {tolerance:g}"] = each | {"single": single, "error": error}
    return report


def ensemble_detonation(quick: bool) -> Any:
    case = _case("detonation", {"injection": (1.75, 5)}, **({"end_time": 8} if quick else {}))
    found, single = _run(case, 32 if quick else 64), measure("ensembles.baseline", case, _TOLERANCE, 8)
    (error,) = measure("ensembles.check", case, [found["folder"]], 8, 0)
    print(f"  {found['members_run_alone']} of {found['members']} members ran alone: {found['why_alone']}")
    row(
        "time / that of the members alone, without output",
        found["seconds"] / found["members"] / single["as_asked"],
        most=1.3,
    )
    row(f"    the same against {single['name']}", found["seconds"] / found["members"] / single["seconds"])
    row("worst checked error / tolerance", error / _TOLERANCE, most=3)
    return found | {"single": single, "error": error}


def ensemble_scaling(quick: bool) -> Any:
    cells, share = (100, 4) if quick else (500, 1)
    case, state = _mixing(cells, 4), 8 * 4 * cells**2
    one, two, many = _run(case, 1024 // share), _run(case, 1024 // share, ranks=2), _run(case, 10_000 // share)
    row("1 rank / 2 ranks", one["seconds"] / two["seconds"], least=1.7)
    for phase, seconds in one["seconds_by_phase"].items():
        row(f"    {phase}", seconds / two["seconds_by_phase"][phase])
    for title, each in (("1 rank", one), ("2 ranks", two), ("ten times the members", many)):
        idle = measure("whole_runs.memory", None, ranks=each["ranks"])
        row(f"peak memory in states, {title}", (each["peak"] - idle) / state, most=4 * each["leaders"] + 20)
    grown = many["peak"] - one["peak"] - 2.5 * (many["leaders"] - one["leaders"]) * state
    own = 8 * (many["members"] - one["members"]) * (21 * many["leaders"] + 5 * many["records"])
    row("growth with the members, less new leaders / their coefficients and probes", grown / own, most=1)
    return {"one": one, "two": two, "many": many}


def ensemble_interpolation(quick: bool) -> Any:
    report = {}
    for parameters in (1, 2, 4, 7):
        for tolerance in (1e-2, 1e-3):
            case = _mixing(48 if quick else 100, parameters) | {"reference": 1e-6 if parameters < 3 else 1e-5}
            report[f"{parameters} {tolerance:g}"] = found = measure(
                "ensembles.interpolation", case, 1024, tolerance, 20
            )
            row(f"{parameters} parameter(s), tolerance {tolerance:g}: worst error of the ensemble", found["ensemble"])
            row(f"    of the best interpolation through {found['runs']} runs", found["interpolation"])
    return report


SECTIONS = (ensemble_mixing, ensemble_errors, ensemble_detonation, ensemble_scaling, ensemble_interpolation)
