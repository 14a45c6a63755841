"""The benchmark's sections on ADEIM with no settings."""

from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

from .rows import measure, row

_TESTS = Path(__file__).parents[2] / "tests"
#: From so many rows on, ADEIM must not be slower than the implicit model.
_LARGE = 2000


def _case(file: str, name: str, **run: Any) -> dict[str, Any]:
    return {"problem.name": f"{_TESTS}/{file}_problems.py:{name}"} | {f"run.{key}": value for key, value in run.items()}


#: The six whose mean gain has a target.
_MAIN = {
    "Gray-Scott, 50x50": _case("textbook", "SquareSeed"),
    "Gray-Scott, 200x200": _case("textbook", "SquareSeed", grid="200x200", dt=0.4, steps=1500),
    "Toro 3": _case("peer", "ShockTube"),
    "Cahn-Hilliard": _case("peer", "Spinodal", end_time=100),
    "Kuramoto (chaotic)": _case("textbook", "Kuramoto"),
    "flame, 144x72": _case("textbook", "Flame", grid="144x72"),
}
_FURTHER = {
    "flame, 72x36": _case("textbook", "Flame"),
    "cookies": _case("textbook", "Cookies"),
    "2-D Burgers": _case("textbook", "Hump"),
    "Brusselator": _case("peer", "Brusselator"),
    "Korteweg-de Vries": _case("unseen", "Solitons"),
    "a heater comes on": _case("textbook", "Switch"),
}
_HELD_OUT = {name: _case("held_out", name) for name in ("Schroedinger", "ReactingShock", "ScrollWave", "Vortices")}


def _show(title: str, found: dict[str, Any]) -> None:
    chosen = "{predictor} with {predictor_steps}, mean z = {mean_refresh_every:.2f}".format(**found)
    print(f"  {title}: {found['rows']} rows, {chosen}" + (", warns" if found["warns"] else ""))
    row("    last state's error", found["error"], most=None if "chaotic" in title and found["warns"] else 5e-3)
    row("    share of fallback steps", found["fallback"], most=0.1)
    row("    implicit model / ADEIM, a step", found["gain"], least=1 if found["rows"] >= _LARGE else None)
    if "whole" in found:
        row("    the same for whole runs, with start-up, output and estimate", found["whole"])
        row("    ADEIM / --tolerance 1e-3, likewise", found["tolerance"])


def judge_tuning(cases: dict[str, dict[str, Any]]) -> dict[str, Any]:
    found = {}
    for title, given in cases.items():
        found[title] = measure("tuning.against_the_implicit_model", given, {})
        _show(title, found[title])
    return found


def tuning(quick: bool) -> Any:
    if quick:
        return judge_tuning({title: _MAIN[title] for title in ("Toro 3", "Kuramoto (chaotic)")})
    found = judge_tuning(_MAIN | _FURTHER)
    row("geometric mean of the first six gains", geometric_mean(found[title]["gain"] for title in _MAIN), least=5)
    return found


def held_out(quick: bool) -> Any:
    found = judge_tuning({title: given | ({"run.steps": 200} if quick else {}) for title, given in _HELD_OUT.items()})
    found["triangles"] = measure("tuning.on_triangles", 3000 if quick else 20_000)
    _show("a System on triangles", found["triangles"])
    return found


def detonation(quick: bool) -> Any:
    """Our fastest implicit model is the best of the default solver and Newton-Krylov with and without a matrix."""
    others = {name: {"run.method": "full", "solver.type": name} for name in ("newton", "newton-unpreconditioned")}
    found: dict[Any, Any] = {}
    for rows, target in ((2048, 2), (4096, 5)):
        given = {"problem.name": "detonation", "run.grid": rows // 2, "run.end_time": 2 if quick else 50}
        found[rows] = run = measure("tuning.against_the_implicit_model", given | {"output.save_every": 50}, others)
        print(
            f"  N = {rows}: {run['predictor']} with {run['predictor_steps']}, mean z = {run['mean_refresh_every']:.2f}"
        )
        row("    e", run["e"], most=1e-3)
        row("    share of fallback steps", run["fallback"])
        row("    our fastest implicit model / ADEIM", run["gain"], least=target)
        row("    ADEIM / --tolerance 1e-3, whole runs", run["tolerance"])
    return found


def bifurcation(quick: bool) -> Any:
    found = {}
    for injection in (3.5,) if quick else (1.75, 2, 2.5, 3, 3.5, 4, 4.5, 5):
        found[injection] = runs = measure("tuning.bifurcation", injection, 3 if quick else 50)
        ours = runs["adeim"]
        full = runs["full"]
        print(f"  mu = {injection}: {full['waves']} wave(s), e = {runs['e']:.1e}")
        row("    waves too many or too few", abs(ours["waves"] - full["waves"]), most=0.5)
        row("    error of the late peak", abs(ours["peak"] / full["peak"] - 1), most=1e-2)
    return found


def promise(quick: bool) -> Any:
    """ADEIM with no settings and no estimate on the two seeded families, and with a target of 1e-5."""
    found = {}
    for family, count in (("seeded_problems", 200), ("second_family", 120)):
        found[family] = runs = measure("seeded.against_the_implicit_model", family, 10 if quick else count)
        solved = [run for run in runs if run]
        print(f"  {family}: the implicit model solves {len(solved)} of {len(runs)}")
        excesses = sorted((run["error"] - run["implicit"]) / 1e-3 for run in solved)
        row("    largest error beyond the implicit model's, in targets", excesses[-1], most=3)
        row("    the second largest", excesses[-2])
        row("    runs beyond one target", sum(excess > 1 for excess in excesses))
        worse = max(run["fine"] - max(run["error"], run["implicit"]) for run in solved)
        row("    largest error at 1e-5 beyond both that at 1e-3 and the implicit model's", worse, most=1e-3)
        row("    share of runs with under 10% fallback steps", mean(run["fallback"] < 0.1 for run in solved), least=0.9)
        times = [run["time"] for run in solved if run["rows"] >= _LARGE]
        row("    time over the implicit model's from 2,000 rows on: the largest", max(times), most=1.3)
        row("    and the geometric mean", geometric_mean(times))
    return found


SECTIONS = (tuning, held_out, detonation, bifurcation, promise)
