"""The benchmark's sections on our full models beside other solvers."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from .rows import measure, row

_TESTS = Path(__file__).parents[2] / "tests"


def _seconds_at(points: list[dict[str, float]], error: float) -> float | None:
    """The least time for at most this error, between the measured points; None if none is so accurate."""
    ordered = sorted(points, key=lambda point: point["error"])
    errors = [p["error"] for p in ordered]
    seconds = np.minimum.accumulate([p["seconds"] for p in ordered])
    return math.exp(np.interp(math.log(error), np.log(errors), np.log(seconds))) if errors[0] <= error else None


def stiff(quick: bool) -> Any:
    name = f"{_TESTS}/peer_problems.py:Brusselator"
    found = measure("stiff.work_and_precision", name, 2000 if quick else 20_000, 1 if quick else 3)
    for point in found["ours"]:
        title = f"tolerance {point['tolerance']:g} [s]: error {point['error']:.1e}, {point['evaluations']} evaluations"
        row(title, point["seconds"])
        for peer in dict.fromkeys(["CVODE", *list(found)[1:]]):
            if peer not in found:
                row(f"    {peer}", None)
            elif seconds := _seconds_at(found[peer], point["error"]):
                row(f"    {peer} at that error / ours", seconds / point["seconds"], least=1)
            else:
                print(f"      {peer} has no run so accurate")
    return found


def conduction(quick: bool) -> Any:
    cookies = f"{_TESTS}/ensemble_problems.py:EightCookies"
    grains = f"{_TESTS}/stiff_problems.py:Grains"
    cases = [(cookies, [256] * 2, 3), (cookies, [512] * 2, 1), (grains, [96] * 3, 1)]
    found = {}
    for name, cells, rounds in [(cookies, [48] * 2, 1)] if quick else cases:
        title = f"{name.rpartition(':')[2]}, {'x'.join(map(str, cells))}"
        found[title] = runs = measure("conduction.beside_the_script", name, cells, [0.1, 1e-2], rounds)
        for point in runs["ours"]:
            row(f"{title}, at {point['settings'][0]:g} [s]: error {point['error']:.1e}", point["seconds"])
            # If it has no run so accurate, its most accurate one gives a lower bound.
            error = max(point["error"], min(each["error"] for each in runs["script"]))
            ratio = (_seconds_at(runs["script"], error) or 0.0) / point["seconds"]
            row(f"    the script ({runs['hypre']} multigrid) at an error of {error:.1e} / ours", ratio, least=1)
        if seconds := _seconds_at(runs["script"], 1e-2):
            row("    the script at an error of 1e-2 / ours at that tolerance", seconds / runs["ours"][-1]["seconds"])
    small, large = measure("conduction.growth", cookies, [16, 64] if quick else [125, 500], 1e-2, 1 if quick else 3)
    row(f"16 times the cells: {large:.1f} s / {small:.2f} s", large / small, most=20)
    return found


def steady(quick: bool) -> Any:
    found = measure("steady.beside_stepping", f"{_TESTS}/steady_problems.py:Kirchhoff", 32 if quick else 256, 3)
    for name, point in found.items():
        row(f"{name} [s]: error {point['error']:.1e}", point["seconds"])
    row(
        "the fastest steps / --steady",
        min(p["seconds"] for p in [*found.values()][1:]) / found["steady"]["seconds"],
        least=1 / 1.5,
    )
    cookies = measure(
        "steady.cookies", f"{_TESTS}/ensemble_problems.py:EightCookies", *((24, 32) if quick else (200, 1024))
    )
    title = f"cookies in {cookies['seconds']:.0f} s, {cookies['full_runs']} full runs: mean / the published 0.064202"
    row(title, cookies["mean"] / 0.064202, most=1.01, least=0.99)
    return found | {"cookies": cookies}


def diffusion(quick: bool) -> Any:
    found = {}
    for side in (120,) if quick else (200, 300):
        given = {"problem.name": f"{_TESTS}/peer_problems.py:Spinodal", "run.grid": (side, side)}
        found[side] = runs = measure("whole_runs.diffusion", given, 1 if quick else 3)
        for tolerance, point in runs["with"].items():
            title = f"Cahn-Hilliard, {side}x{side}, at {tolerance}"
            other = runs["without"][tolerance]
            row(f"{title}: without Chebyshev steps / with", other["steps"] / point["steps"])
            row(f"    error (without: {other['error']:.1e})", point["error"])
    return found


def shocks(quick: bool) -> Any:
    cases = {"Toro's test 3": ("peer_problems.py:ShockTube", 800), "dam break": ("unseen_problems.py:Blast", "200x160")}
    found = {}
    for title, (name, grid) in cases.items():
        given = {"problem.name": f"{_TESTS}/{name}"} | ({} if quick else {"run.grid": grid})
        found[title] = points = measure("whole_runs.against_a_fixed_step", given, 1 if quick else 7)
        ours = points["tolerance"]
        fixed = points["fixed"]
        row(f"{title}: time of the steps at 1e-2 / at the longest fixed step", ours["steps"] / fixed["steps"], most=1.3)
        row("    error", ours["error"], most=1e-2)
        row("    that of the fixed step", fixed["error"])
    return found


def stencil(quick: bool) -> Any:
    found = {}
    for cells in (200,) if quick else (500, 2000):
        found[cells] = point = measure("stencils.heun_steps", f"{_TESTS}/peer_problems.py:GrayScott", cells, 51)
        ours, watched, *forms = point["seconds"].values()
        row(f"Gray-Scott, {cells}x{cells}: Heun's step [ms]", 1e3 * ours)
        row("    Devito's faster form / ours", min(forms) / ours if forms else None, least=1)
        if forms:
            row("    the same with our checks of error and stability", min(forms) / watched)
            row("    difference of the results / their change", point["difference"], most=1e-8)
    return found


SECTIONS = (stiff, conduction, steady, diffusion, shocks, stencil)
