"""The sections of the benchmark. Each prints its rows and returns its raw figures."""

import math
import re
import subprocess
import sys
import tempfile
from itertools import zip_longest
from pathlib import Path
from statistics import median
from time import perf_counter, sleep
from typing import Any

from . import ensemble_report, peer_report, size_report, tile_report, traffic_report, tuning_report
from .rows import measure, python, row, verdict

PROBLEMS = ("mixing-layer", "detonation", "burgers", "reaction-front", "transport-3d")


def _speed_ups(found: dict[str, Any], method: str, title: str, *targets: float) -> None:
    baselines = {
        f"Newton-Krylov ({found['choice']})": found["newton-krylov"],
        "our fastest implicit step": min(found["full"], found["newton-krylov"]),
        "explicit at its largest stable step": found["explicit"] * found["dt"] / found["explicit_dt"],
    }
    for (name, seconds), least in zip_longest(baselines.items(), targets):
        row(f"{title} over {name}", seconds / found[method], least=least)


def steps(quick: bool) -> Any:
    found = measure("steps.mixing", 200 if quick else 500, 5 if quick else 40, True)
    rhs = found["rhs"]
    row("E, one right-hand side [ms]", 1e3 * rhs)
    row("E / copy of the state", rhs / found["copy"], most=10)
    row("PyClaw first-order Euler step / E", found["pyclaw"] / rhs if "pyclaw" in found else None, least=3)
    row("full TR-BDF2 step / E", found["full"] / rhs, most=14)
    row("default ADEIM step / E", found["adeim"] / rhs, most=2.5)
    for phase, seconds in found["phases"].items():
        row(f"    {phase}", seconds / rhs)
    row("the same with five Euler steps as its predictor / E", found["adeim-5"] / rhs, most=3.5)
    row("paper preset step / E", found["paper"] / rhs, most=12)
    _speed_ups(found, "adeim", "speed-up", 20, 3.5)
    _speed_ups(found, "adeim-5", "at C_tau = 5", 14)
    row("fallback steps", found["fallback_steps"])
    variants = {"default": {}, "C_tau = 5": {"adeim.predictor": "euler"}}
    found["e"] = measure("whole_runs.against_the_full_model", {"run.grid": "100x100"} if quick else {}, variants)
    for name, error in found["e"].items():
        row(f"e to t = 8e-5, {name}", error, most=1e-8)
    return found


def growth(quick: bool) -> Any:
    found = measure("steps.growth", 200 if quick else 500, 5 if quick else 15)
    cycle = {size: 3 * found[f"between-{size}"] + found[f"refresh-{size}"] for size in ("small", "large")}
    row("step between refreshes, 10x the cells / 1x", found["between-large"] / found["between-small"], most=1.5)
    plain = found["pass-large"] / found["pass-small"]
    row("growth of a step / growth of a plain pass, 10x the cells", cycle["large"] / cycle["small"] / plain, most=1.3)
    return found


def own_rules(quick: bool) -> Any:
    found = {side: measure("steps.own_rules", side, 9) for side in ((100,) if quick else (100, 500))}
    for side, seconds in found.items():
        row(f"{side}x{side}: step with our rules [ms]", 1e3 * seconds["none"])
        for name in ("update", "points", "score_rows"):
            row(f"{side}x{side}: step with the user's {name} / with ours", seconds[name] / seconds["none"])
    return found


def algebra(quick: bool) -> Any:
    found = measure("algebra.algebra", 10**5 if quick else 10**6, 3)
    errors = found["pod_error"]
    pod = found["pod"]
    qdeim = found["qdeim"]
    for name, seconds in pod.items():
        row(f"POD by {name} [s], last mode's error {errors[name]:.0e}", seconds)
    equal = [seconds for name, seconds in pod.items() if name != "ours" and errors[name] < 100 * errors["ours"]]
    row("POD: fastest peer of equal accuracy / ours", min(equal) / pod["ours"] if equal else None, least=1.5)
    peers = [seconds for name, seconds in qdeim.items() if name != "ours" and found["qdeim_agrees"][name]]
    row("QDEIM: fastest peer with the same points / ours", min(peers) / qdeim["ours"] if peers else None, least=3)
    return found


def ranks(quick: bool) -> Any:
    """The finest grid is timed early in the flow, which takes long to develop there."""
    found = {}
    for side, time, count, target in ((200, 4e-5, 1, None),) if quick else ((500, 4e-5, 5, 1.6), (1500, 1e-6, 3, 1.8)):
        pairs = [[measure("steps.mixing", side, 10, False, time, ranks=n) for n in (1, 2)] for _ in range(count)]
        gains = {name: median(one[name] / two[name] for one, two in pairs) for name in ("rhs", "full", "adeim")}
        row(f"{side}x{side}, right-hand side: 1 rank / 2 ranks", gains["rhs"])
        row("full step", gains["full"], least=1.7)
        row("ADEIM step", gains["adeim"], least=target)
        for phase in pairs[0][0]["phases"]:
            row(f"    {phase}", median(one["phases"][phase] / two["phases"][phase] for one, two in pairs))
        found[side] = pairs
    return found


def memory(quick: bool) -> Any:
    side, steps = (200, 10**4) if quick else (500, 10**5)

    def used(cells: int, steps: int, ranks: int = 1) -> float:
        settings = {"run.grid": (cells, cells), "run.steps": steps, "output.save_every": steps // 2}
        return float(measure("whole_runs.memory", settings, ranks=ranks) - idle[ranks])

    idle = {count: measure("whole_runs.memory", None, ranks=count) for count in (1, 2)}
    used(30, 120)  # compiles
    found = {"1 rank": used(side, 140), "2 ranks": used(side, 140, 2), "10x": used(round(side * 10**0.5), 140)}
    found |= {"short": used(30, steps // 10), "long": used(30, steps)}
    for name in ("1 rank", "2 ranks"):
        row(f"peak above an idle interpreter, {name} [state vectors]", found[name] / (32 * side**2), most=40)
    row("10x the cells / 1x", found["10x"] / found["1 rank"], most=12)
    row(f"peak after {steps} steps less that after {steps // 10}, 30x30 [MB]", (found["long"] - found["short"]) / 1e6)
    return found


def _seconds_until(path: Path, *arguments: Any) -> float:
    """From the launch of a Python command until it creates a file."""
    start = perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        while not path.exists() and process.poll() is None:
            sleep(0.005)
        seconds = perf_counter() - start
    if process.returncode:
        raise SystemExit(f"{arguments} failed")
    return seconds


def launch(quick: bool) -> Any:
    """A run writes its summary just before the first step, with the first frame saved."""
    imports = "import sys, numpy, numba, h5py; from mpi4py import MPI; from petsc4py import PETSc"
    scripts = {"imports": imports, "numba ready": imports + "; numba.njit(lambda: 0)()"}
    run = ["-m", "parallel_adeim.run", "--steps", 1, "--grid", "200x200" if quick else "500x500", "--output"]
    times: dict[str, list[float]] = {name: [] for name in (*scripts, "first step")}
    for _ in range(3 if quick else 7):
        with tempfile.TemporaryDirectory() as folder:
            for name, script in scripts.items():
                mark = Path(folder, name)
                times[name].append(_seconds_until(mark, "-c", script + "; open(sys.argv[1], 'w')", mark))
            times["first step"].append(_seconds_until(Path(folder, "summary.json"), *run, folder))
    found = {name: median(values) for name, values in times.items()}
    row("importing the dependencies [s]", found["imports"])
    row("launch to first step / importing", found["first step"] / found["imports"])
    row("launch to first step / importing and starting numba's runtime", found["first step"] / found["numba ready"])
    return found


def errors(quick: bool) -> Any:
    found = {}
    for name in PROBLEMS:
        found[name] = points = measure("whole_runs.error_and_time", name, quick)
        print(f"  {name}: " + "; ".join(f"{m} {p['seconds']:.2f} s, error {p['error']:.1e}" for m, p in points.items()))
        fastest = min(points[method]["seconds"] for method in ("full", "explicit"))
        for tolerance in (1e-2, 1e-3):
            point = points[f"tolerance {tolerance:g}"]
            row(f"    at {tolerance:g}: error / tolerance", point["error"] / tolerance, most=3)
            row(f"    at {tolerance:g}: time / the faster full model's", point["seconds"] / fastest, most=1.3)
    return found


def long_mixing(quick: bool) -> Any:
    found = {}
    for side in (60,) if quick else (100, 250):
        for temperature in (700, 1200):
            title = f"{side}x{side}, {temperature} K"
            found[title] = points = measure("whole_runs.long_mixing", side, temperature)
            ours = points["tolerance"]
            target = 2.5 if side == 250 else None
            row(f"{title}: explicit [s]", points["explicit"]["seconds"])
            row("    explicit / tolerance 1e-2", points["explicit"]["seconds"] / ours["seconds"], least=target)
            row("    error", ours["error"], most=3e-2)
            row("    error at the pressure probe", ours["pressure_probe"], most=1e-2)
    return found


def judge_estimates(name: str, settings: dict[str, Any]) -> Any:
    """A run must be within its limit or warn, and state its error within a factor of 10 where that is above 1e-4.

    Error control states a bound, which may be higher.
    """
    found = measure("estimates.stated_and_true", name, settings)
    print(f"  {name.rpartition(':')[2]:<18}{'true':>9}{'stated':>9}  warns  run [s]  estimate / run")
    for method, run in found.items():
        if "failure" in run:
            print(f"    {method:<16}{verdict(f'{name}, {method}', False)}: {run['failure']}", flush=True)
            continue
        true = run["true"]
        stated = math.nan if run["stated"] is None else run["stated"]
        warns = bool(run["warnings"])
        most = run["limit"] if method.startswith("tolerance") and not warns else 10 * true
        met = (true <= run["limit"] or warns) and (max(true, stated) <= 1e-4 or true / 10 <= stated <= most)
        print(
            f"    {method:<16}{true:>9.1e}{stated:>9.1e}  {'yes' if warns else 'no':<5}{run['seconds']:>9.2f}"
            f"{run['estimate_seconds'] / run['seconds']:>16.2f}  {verdict(f'{name}, {method}', met)}",
            flush=True,
        )
    return found


def estimates(quick: bool) -> Any:
    """On the built-in problems, and on the tests' problems of other kinds."""
    others = Path(__file__).parents[2] / "tests" / "unseen_problems.py"
    problems: dict[str, Any] = {f"{others}:{name}": {} for name in ("Solitons", "Ignition", "Blast", "Doping")}
    if not quick:
        problems |= {"mixing-layer": {"run.grid": "200x200"}, "detonation": {}}
    found = {name.rpartition(":")[2]: judge_estimates(name, settings) for name, settings in problems.items()}
    found["default job"] = measure("estimates.share_of_default_job", 100 if quick else 500)
    row("the job with no arguments: the estimate's time / the run's own", found["default job"], most=1 / 3)
    return found


def seeded(quick: bool) -> Any:
    return _seeded(quick, {})


def seeded_tiles(quick: bool) -> Any:
    return _seeded(quick, {"run.force_tiles": True})


def _seeded(quick: bool, settings: dict[str, Any]) -> Any:
    found = measure("seeded.family", 10 if quick else 200, settings)
    row(f"largest error of {len(found)} runs", max(run["true"] for run in found), most=1e-3)
    row("median error", median(run["true"] for run in found))
    row("largest true / stated error", max(run["true"] / run["stated"] for run in found), most=3)
    row("runs that warn", sum(bool(run["warnings"]) for run in found), most=0.5)
    row("runs that repeat their steps", sum(run["repetitions"] > 0 for run in found))
    return found


def libraries(quick: bool) -> Any:
    found = measure("libraries.libraries", 200 if quick else 500, 9, ranks=2)
    for name, ratio in found.items():
        row(f"{name} / ours, on 2 ranks", ratio)
    return found


def examples(quick: bool) -> Any:
    """Each example beside its own solver: the implicit one that it ships with, and for TS an explicit one."""
    ts = ["petsc_ts", "-cells", 72, "-steps", 300] if quick else ["petsc_ts"]
    elements = ["finite_elements", "--nodes", 5000, "--steps", 400] if quick else ["finite_elements"]
    runs = {
        "TS Crank-Nicolson, with the estimate": ts,
        "TS Crank-Nicolson": [*ts, "-estimate", 0],
        "TS Crank-Nicolson, one Newton step": [*ts, "-estimate", 0, "-snes_type", "ksponly", "-ksp_rtol", 1e-3],
        "TS Heun": [*ts, "-estimate", 0, "-ts_type", "rk", "-ts_rk_type", "2a", "-ts_adapt_type", "none"],
        "quadratic elements, with the estimate": elements,
        "quadratic elements": [*elements, "--no-estimate"],
    }
    python("-m", "parallel_adeim.examples.petsc_ts", "-cells", 32, "-steps", 100)  # compiles
    found = {}
    for title, (name, *options) in runs.items():
        output = python("-m", f"parallel_adeim.examples.{name}", *options)
        lines = re.findall(r"^([\w ]+): ([\d.e+-]+)", output, re.MULTILINE)
        found[title] = figures = {key: float(value) for key, value in lines}
        print(f"  {title}: " + ", ".join(f"{key} {value:.3g}" for key, value in figures.items()))
        row("    own solver / ADEIM", figures["own solver"] / figures["ADEIM"])
        row("    difference from the own solver", figures["difference"], most=1e-2)
    return found


def chemistry(quick: bool) -> Any:
    found = {file: measure("chemistry.rates", file, 200 if quick else 2000) for file in ("h2o2.yaml", "gri30.yaml")}
    for file, own in found.items():
        row(f"{file}: a cell's rates, {own['ours'] * 1e6:.2g} µs / Cantera's", own["ours"] / own["Cantera"], most=0.5)
        row("    seconds to compile", own["compiling"], most=60)
    runs = {"tiles": {"run.tolerance": 1e-2}, "--no-adapt": {"run.tolerance": 1e-2, "run.adapt": False}}
    for name, settings in (runs | {"ADEIM": {"run.method": "adeim"}}).items():
        found[name] = measure("chemistry.reacting_layer", settings | ({"run.steps": 40} if quick else {}), ranks=2)
        row(f"reacting layer on 2 ranks, {name}, stating {found[name]['stated']:.1e}: seconds", found[name]["seconds"])
    return found


SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        *(steps, growth, own_rules, algebra, ranks, memory, launch),
        *traffic_report.SECTIONS,
        *size_report.SECTIONS,
        *(errors, long_mixing, estimates, seeded, seeded_tiles, libraries, examples, chemistry),
        *tuning_report.SECTIONS,
        *peer_report.SECTIONS,
        *tile_report.SECTIONS,
        *ensemble_report.SECTIONS,
    )
}
