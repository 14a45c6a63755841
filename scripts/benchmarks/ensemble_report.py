"""The benchmark's sections on ensembles. They need 20 GB in the temporary folder."""

import json
import shutil
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .rows import measure, row

_TESTS = Path(__file__).parents[2] / "tests"
_TOLERANCE = 1e-2
Study = dict[str, Any]


def _study(name: str, ranges: dict[str, Any], reference: float = 1e-5, **run: Any) -> Study:
    settings = {"problem.name": f"{_TESTS}/{name}" if ":" in name else name}
    return {"settings": settings | {f"run.{key}": run[key] for key in run}, "ranges": ranges, "reference": reference}


def _on(study: Study, grid: str) -> Study:
    return study | {"settings": study["settings"] | {"run.grid": grid}}


_STREAMS = {
    "inlet_temperature": (700, 1200),
    "inlet_speed": (340, 460),
    "cold_speed": (70, 130),
    "cold_temperature": (270, 330),
}
_MIXING = _study("mixing-layer", _STREAMS, 1e-4)
_PULSE = {"east": (0.3, 0.7), "north": (0.3, 0.7), "width": (0.04, 0.08), "speed": (0.8, 1.2)}
_SOUND = _study("ensemble_problems.py:Sound", _PULSE)
_TEXTBOOK = {
    "cookies": _study("ensemble_problems.py:EightCookies", {f"k{n}": (0.01, 1, "log") for n in range(1, 9)}),
    "source": _study("ensemble_problems.py:Spill", {"east": (0, 1), "north": (0, 1)}),
    "flame": _study("textbook_problems.py:Flame", {"frequency": (5.5e11, 1.5e13), "activation": (1500, 9500)}),
    "2-D Burgers": _study("textbook_problems.py:Hump", {"height": (0.7, 0.9), "spread": (0.9, 1.1)}),
    "supersensitive layer": _study("ensemble_problems.py:Layer", {"excess": (0, 0.1)}, 1e-6),
    "waves": _study("ensemble_problems.py:Seabed", {f"a{n}": (-0.08, 0.08) for n in range(10)}),
    "wide detonation": _study("detonation", {"injection": (1.75, 5)}),
}
_SMOKE = {"wind": (0.3, 0.7), "veer": (0, 0.3), "diffusivity": (0.006, 0.012), "height": (0.25, 0.45), "decay": (0, 2)}
_FRONT = {"threshold": (0.15, 0.3), "diffusivity": (1.5e-3, 2.5e-3), "current": (0, 0.03)}
_HELD_OUT = {
    "plume in 3-D": _study("held_out_studies.py:Plume", _SMOKE),
    "moving front": _study("held_out_studies.py:Invasion", _FRONT),
    "bloom with ten parameters": _study("held_out_studies.py:Bloom", {f"c{n}": (-0.02, 0.02) for n in range(10)}),
}


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


@cache
def _compile(study: str) -> None:
    """A short run, so that no timed one compiles."""
    short = json.loads(study)
    short["settings"] |= {"run.steps": 20, "output.save_every": 10}
    measure("ensembles.run", short, 24, _TOLERANCE, f"{_scratch().name}/short")


def _run(study: Study, count: int, tolerance: float = _TOLERANCE, ranks: int = 1) -> dict[str, Any]:
    _compile(json.dumps(study))
    folder = tempfile.mkdtemp(dir=_scratch().name)
    return dict(measure("ensembles.run", study, count, tolerance, folder, ranks=ranks), folder=folder)


def _gain(title: str, study: Study, count: int, tolerance: float, least: float | None) -> dict[str, Any]:
    """Single runs are timed before and after the ensemble, since the host drifts."""
    before = measure("ensembles.loop", study, tolerance, 4)
    found = _run(study, count, tolerance)
    single = {key: (before[key] + value) / 2 for key, value in measure("ensembles.loop", study, tolerance, 4).items()}
    pilot = "x".join(map(str, found["pilot"] or ["none"]))
    print(f"  {title}: {count} members at {tolerance:g}, {found['full_runs']} full runs, pilot {pilot}")
    print("    " + ", ".join(f"{phase} {seconds:.1f} s" for phase, seconds in found["seconds_by_phase"].items()))
    row(
        f"    {found['seconds']:.3g} s; gain over single runs of {single['whole']:.3g} s",
        count * single["whole"] / found["seconds"],
        least=least,
    )
    row("    gain over their steps alone", count * single["steps"] / found["seconds"])
    row(
        "    stated error, with a warning" if found["warnings"] else "    stated error",
        found["estimated_error"],
        most=None if found["warnings"] else tolerance,
    )
    return found | {"single": single}


def _check(study: Study, found: list[dict[str, Any]], most_leaders: int) -> None:
    """Also frees the results."""
    errors = measure("ensembles.check", study, [each["folder"] for each in found], 20, most_leaders)
    for each, worst in zip(found, errors, strict=True):
        title = f"{each['members']} members that state {each['estimated_error']:.1e}"
        row(f"    {title}: true / stated, worst of 20 others", worst["followers"], most=2)
        row("        of the leaders", worst["leaders"], most=2)
        each["errors"] = worst
        shutil.rmtree(each["folder"])


def ensemble_gains(quick: bool) -> Any:
    share = 8 if quick else 1
    report = {}
    for title, study, targets in (
        ("mixing layer", _on(_MIXING, "130x130" if quick else "500x500"), {1024: 15, 10_000: 100}),
        ("sound", _on(_SOUND, "64x64" if quick else "256x256"), {1024: 8}),
        ("cookies", _on(_TEXTBOOK["cookies"], "64x64" if quick else "256x256"), {1024: 15}),
        ("source", _on(_TEXTBOOK["source"], "64x64" if quick else "256x256"), {1024: 20}),
    ):
        report[title] = [_gain(title, study, count // share, _TOLERANCE, least) for count, least in targets.items()]
        _check(study, report[title], 2)
    return report


def _at_two_tolerances(studies: dict[str, Study], quick: bool, least: float | None) -> Any:
    report = {}
    for title, study in studies.items():
        count = 32 if quick else 256
        report[title] = [_gain(title, study, count, _TOLERANCE, least), _gain(title, study, count, 1e-3, least)]
        _check(study, report[title], 2 if quick else count)
    return report


def ensemble_studies(quick: bool) -> Any:
    return _at_two_tolerances(_TEXTBOOK, quick, 0.9)


def ensemble_held_out(quick: bool) -> Any:
    return _at_two_tolerances(_HELD_OUT, quick, 0.9)


def ensemble_scaling(quick: bool) -> Any:
    study = _on(_MIXING, "130x130" if quick else "500x500")
    share = 8 if quick else 1
    one, two = (_run(study, 1024 // share, ranks=ranks) for ranks in (1, 2))
    row(
        f"1 rank / 2 ranks, with {one['full_runs']} and {two['full_runs']} full runs",
        one["seconds"] / two["seconds"],
        least=1.8,
    )
    for phase, seconds in one["seconds_by_phase"].items():
        row(f"    {phase}", seconds / two["seconds_by_phase"][phase])
    single = [measure("ensembles.loop", study, _TOLERANCE, 4, ranks=ranks)["steps"] for ranks in (1, 2)]
    row("    for comparison, the steps of a single run", single[0] / single[1])
    few, many = (_run(_on(_MIXING, "64x64"), count // share) for count in (10_000, 100_000))
    for key, title in (("seconds", "time"), ("peak", "memory"), ("bytes", "file")):
        row(f"ten times the members on 64x64: {title}, from {few[key]:.3g}", many[key] / few[key], most=10)
    return {"one": one, "two": two, "few": few, "many": many}


def study_errors(quick: bool) -> Any:
    found = {}
    for title, is_sobol in (("independent members", False), ("Sobol points", True)):
        seeds = 2 if quick else 20
        found[title] = each = measure(
            "studies.coverage", "48x40" if quick else "96x80", 64 if quick else 256, seeds, is_sobol
        )
        ratios = np.array(each["ratios"])
        print(f"  hotplate, {title}: stated / true has the median {np.median(ratios):.2g}, of {ratios.size} outputs")
        row("    share that covers the worst member", float(np.mean(ratios >= 1)))
        row("    and is under 10 times its error", float(np.mean((ratios >= 1) & (ratios < 10))), least=0.9)
        row(f"    95% intervals that hold, of {seeds}: the worst output's", min(each["holds"]), least=0.85 * seeds)
    return found


def _predictions(study: Study, found: dict[str, Any], most: float | None) -> None:
    found["predictions"] = seconds = measure("studies.predictions", study, found["folder"], 256)
    full = found["single"]["whole"]
    row(f"    a prediction / a full run, after a first of {seconds['first']:.2g} s", seconds["one"] / full, most=most)
    row("    each of 256 in one call", seconds["many"] / full, most=most)
    row("    reading a frame of all members / computing them", seconds["read"] / found["seconds"])


def study_darcy(quick: bool) -> Any:
    study = _on(_study("study_problems.py:Aquifer", {"xi": ("normal", 64)}, 1e-4), "64x64" if quick else "256x256")
    found = _gain("Darcy flow with 64 terms", study, 128 if quick else 1024, _TOLERANCE, 15)
    _predictions(study, found, None)
    _check(study, [found], 2)
    return found


def study_predictions(quick: bool) -> Any:
    study = _on(_TEXTBOOK["source"], "64x64" if quick else "256x256")
    found = _gain("source", study, 128 if quick else 1024, _TOLERANCE, None)
    _predictions(study, found, 0.01)
    return found


SECTIONS = (
    ensemble_gains,
    ensemble_studies,
    ensemble_held_out,
    ensemble_scaling,
    study_errors,
    study_darcy,
    study_predictions,
)
