"""Redo the studies of the paper. Each writes a picture and a JSON file of its figures.

Finished runs are reused and interrupted ones continued. Times come from short runs of their own, made one
after another.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from parallel_adeim import Result, open_result
from parallel_adeim.commands import field_figures, figures
from parallel_adeim.io.comparison import compare
from parallel_adeim.problems.detonation import PAPER_SETTINGS

Settings = dict[str, Any]
FULL = {"run.method": "full"}
PRINTED = {"run.preset": "paper", "adeim.sampling": "residual"}
#: The paper's settings for the detonation, in place of those that a run would choose. With half the rows sampled, the
#: residual is mostly the noise of the fill, so the rows follow the basis.
DETONATION = {f"adeim.{key}": value for key, value in PAPER_SETTINGS.items()} | {"adeim.sampling": "leverage"}
LOOKBACK = {"adeim.strategy": "lookback", "adeim.recover": False}


class Lab:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.folder = arguments.output / arguments.size
        self.jobs = arguments.jobs
        self.ranks = arguments.ranks
        self.paper = paper = arguments.size == "paper"
        self.detonation: Settings = {
            "problem.name": "detonation",
            "run.end_time": 50 if paper else 3,
            "output.save_every": 50,
        }
        self.detonation |= DETONATION
        self.mixing = {"run.grid": "500x500" if paper else "100x100"}
        grid = arguments.probe_grid or ("500x500" if paper else "40x40")
        self.long_mixing = {"run.grid": grid, "run.end_time": 0.01 if paper else 0.002}

    def _launch(self, folder: Path, settings: Settings) -> Result:
        settings = {"output.estimate_error": False} | settings  # the studies compare with their own references
        options = ["--output", str(folder), *(f"--set={key}={value}" for key, value in settings.items())]
        if (folder / "solution.h5").exists():
            if open_result(folder).summary.get("status") in ("finished", "failed"):
                return open_result(folder)
            options = ["--restart", str(folder)]
        launcher = ["mpiexec", "-n", str(self.ranks)] if self.ranks > 1 else []
        job = subprocess.run(
            [*launcher, sys.executable, "-m", "parallel_adeim.run", *options], capture_output=True, text=True
        )
        # A run that diverges is a finding; any other failure ends the study.
        if job.returncode and "Error: step" not in job.stderr:
            sys.exit(job.stdout + job.stderr)
        print(f"{folder}: {open_result(folder).summary['status']}", flush=True)
        return open_result(folder)

    def run(self, group: str, shared: Settings, variants: dict[str, Settings]) -> dict[str, Result]:
        with ThreadPoolExecutor(self.jobs) as pool:
            results = pool.map(lambda name: self._launch(self.folder / group / name, shared | variants[name]), variants)
            return dict(zip(variants, results, strict=True))

    def milliseconds(self, shared: Settings, variants: dict[str, Settings], steps: int) -> dict[str, float]:
        """The median time of a step, from three rounds over the variants."""
        times: dict[str, list[float]] = {name: [] for name in variants}
        for _ in range(3):
            for name, settings in variants.items():
                short = shared | settings | {"run.steps": steps, "output.save_every": steps}
                short.pop("run.end_time", None)
                with tempfile.TemporaryDirectory(dir=self.folder) as folder:
                    times[name].append(1e3 * self._launch(Path(folder), short).summary["seconds_per_step"])
        return {name: float(np.median(values)) for name, values in times.items()}


def judged(result: Result, reference: Result) -> dict[str, Any]:
    """A run that diverges before it saves a second frame has no error to measure."""
    summary = result.summary
    report = compare(result, reference) if len(result.time) > 1 else {}
    report.pop("frames", None)
    return {key: summary[key] for key in ("status", "time", "fallback_steps", "largest_indicator")} | report


def against_full(results: dict[str, Result]) -> dict[str, Any]:
    return {name: judged(result, results["full"]) for name, result in results.items() if name != "full"}


def waves(intensity: np.ndarray) -> int:
    """The fronts on the ring: separate stretches where the intensity falls over a third as steeply as anywhere."""
    fall = intensity - np.roll(intensity, -1)
    steep = (fall > fall.max() / 3) & (np.ptp(intensity) > 0.05)
    return int(np.count_nonzero(steep & ~np.roll(steep, 1)))


def late_waves(result: Result) -> dict[str, float]:
    """Over the last tenth of the run."""
    late = result.field("intensity", slice(int(0.9 * (len(result.time) - 1)), None))
    return {"waves": int(np.median([waves(frame) for frame in late])), "peak": float(late.max(axis=1).mean())}


def detonation_stills(lab: Lab) -> tuple[Any, Any]:
    full = lab.run("detonation", lab.detonation, {"full": FULL})["full"]
    figure, grid = figures.panels(2, 3, 3.6, 2.6)
    found = {}
    for axes, time in zip(grid.flat, (0.05, 0.25, 1, 10, 45) if lab.paper else (0.05, 0.25, 1, 2, 3), strict=False):
        frame = figures.nearest_frame(full, time)
        for name in full.fields:
            axes.plot(full.coordinates["x"], full.field(name, frame), label=name)
        axes.set(xlabel="x", title=f"t = {time}", ylim=(-0.05, 3.1))
        eta = full.field("intensity", frame)
        found[time] = {"waves": waves(eta), "lowest": eta.min(), "highest": eta.max()}
    grid[0, 0].legend()
    image = grid[1, 2].pcolormesh(full.coordinates["x"], full.time, full.field("intensity"), shading="nearest")
    grid[1, 2].set(xlabel="x", ylabel="time")
    figure.colorbar(image, label="intensity")
    return figure, found


def detonation_probes(lab: Lab) -> tuple[Any, Any]:
    euler = {"adeim.predictor": "euler", "adeim.sampling": "residual", "adeim.recover": False}
    variants: dict[str, Settings] = {"full": FULL, "default": {}, "lookback": LOOKBACK, "printed": PRINTED}
    variants["euler"] = euler
    variants["residual"] = {"adeim.sampling": "residual"}
    variants["unspread"] = {"adeim.spread": False}
    variants["extrapolated"] = euler | {"adeim.fill": "extrapolate"}
    results = lab.run("detonation", lab.detonation, variants)
    shown = [results[name] for name in ("full", "default", "printed")]
    return figures.probes(shown, shown[0].fields), against_full(results)


def _error_and_time(
    lab: Lab, group: str, shared: Settings, series: dict[str, dict[Any, Settings]], steps: int
) -> tuple[Any, Any]:
    """One row of panels for each varied quantity. A value whose settings are empty is the default run."""

    def name(quantity: str, value: Any) -> str:
        return f"{quantity}={value}" if series[quantity][value] else "default"

    variants = {"full": FULL} | {name(q, value): settings for q in series for value, settings in series[q].items()}
    found = against_full(lab.run(group, shared, variants))
    times = lab.milliseconds(shared, variants, steps)
    figure, grid = figures.panels(len(series), 2, 4, 2.6)
    for (left, right), (quantity, values) in zip(grid, series.items(), strict=True):
        left.semilogy(list(values), [found[name(quantity, value)]["e"] for value in values], "o-")
        right.plot(list(values), [times[name(quantity, value)] for value in values], "o-", label="ADEIM")
        right.axhline(times["full"], color="black", linestyle="--", label="implicit full model")
        left.set(xlabel=quantity, ylabel="e", xticks=list(values))
        right.set(xlabel=quantity, ylabel="time of a step [ms]", ylim=0, xticks=list(values))
        right.legend()
    return figure, {"runs": found, "milliseconds": times}


def detonation_sampling(lab: Lab) -> tuple[Any, Any]:
    series: dict[str, dict[Any, Settings]] = {
        "z": {z: {"adeim.refresh_every": z} if z != 3 else {} for z in (2, 3, 5)},
        "share of rows": {share: {"adeim.samples": share} if share != 0.5 else {} for share in (0.3, 0.5, 0.7)},
    }
    return _error_and_time(lab, "detonation", lab.detonation, series, 1500)


def detonation_size(lab: Lab) -> tuple[Any, Any]:
    """N = 4096; the other studies have N = 2048."""
    results = lab.run("detonation-4096", lab.detonation | {"run.grid": 2048}, {"full": FULL, "default": {}})
    found = against_full(results) | {name + " late": late_waves(result) for name, result in results.items()}
    return field_figures.space_time(list(results.values()), ["intensity"]), found


def detonation_flux(lab: Lab) -> tuple[Any, Any]:
    """Not in the paper: the flux form, as a stress case."""
    variants = {"full": FULL, "default": {}, "printed": PRINTED}
    results = lab.run("detonation-flux", lab.detonation | {"problem.advection": "flux"}, variants)
    found = against_full(results) | {name + " late": late_waves(results[name]) for name in ("full", "default")}
    return field_figures.space_time([results["full"], results["default"]], ["intensity"]), found


def detonation_bifurcation(lab: Lab) -> tuple[Any, Any]:
    values = (1.75, 2, 2.5, 3, 3.5, 4, 4.5, 5) if lab.paper else (2, 3.5, 5)
    methods = {"full": FULL, "default": {}}
    names = {(mu, method): method if mu == 3.5 else f"{method}-mu={mu}" for mu in values for method in methods}
    variants = {name: methods[method] | {"problem.injection": mu} for (mu, method), name in names.items()}
    results = lab.run("detonation", lab.detonation, variants)
    found = {mu: {method: late_waves(results[names[mu, method]]) for method in methods} for mu in values}
    figure, grid = figures.panels(1, 1, 6, 3.2)
    for method, style in zip(methods, ("o-", "x"), strict=True):
        grid[0, 0].plot(values, [found[mu][method]["peak"] for mu in values], style, label=method, markersize=8)
    for mu in values:
        grid[0, 0].annotate(
            found[mu]["full"]["waves"], (mu, found[mu]["full"]["peak"]), (6, 5), textcoords="offset points"
        )
        found[mu]["error"] = judged(results[names[mu, "default"]], results[names[mu, "full"]])
    grid[0, 0].set(xlabel="injection μ", ylabel="late maximum of intensity", title="numbers count the waves")
    grid[0, 0].margins(0.1)
    grid[0, 0].legend()
    return figure, found


def mixing_fields(lab: Lab) -> tuple[Any, Any]:
    results = lab.run("mixing", lab.mixing, {"full": FULL, "default": {}, "printed": PRINTED})
    shown = [results["full"], results["default"]]
    return field_figures.fields(shown, ["pressure", "temperature"], shown[0].time[-1]), against_full(results)


def mixing_lookback(lab: Lab) -> tuple[Any, Any]:
    """Drawn at the last frame that the printed algorithm with lookback reaches."""
    results = lab.run(
        "mixing", lab.mixing, {"full": FULL, "lookback": LOOKBACK, "printed-lookback": PRINTED | LOOKBACK}
    )
    shown = [results["full"], results["printed-lookback"]]
    return field_figures.fields(shown, ["pressure", "temperature"], shown[1].time[-1]), against_full(results)


def mixing_probes(lab: Lab) -> tuple[Any, Any]:
    figure, grid = figures.panels(2, 1, 9, 2.3)
    found = {}
    for axes, temperature in zip(grid[:, 0], (700, 1200), strict=True):
        shared = lab.long_mixing | {"problem.inlet_temperature": temperature, "output.probe_every": 1}
        results = lab.run(f"mixing-{temperature}K-{shared['run.grid']}", shared, {"full": FULL, "default": {}})
        for (name, result), style in zip(results.items(), ("-", "--"), strict=True):
            axes.plot(result.probe_time, result.probe("pressure"), style, label=name, linewidth=1)
        axes.set(xlabel="time [s]", ylabel="pressure [Pa]", title=f"{temperature} K, {shared['run.grid']}")
        axes.legend()
        found[temperature] = against_full(results)
    return figure, found


def mixing_drift(lab: Lab) -> tuple[Any, Any]:
    """The hot case for the paper's million steps, against the controlled full model."""
    shared = lab.mixing | {"run.end_time": 0.01 if lab.paper else 4e-4, "output.estimate_error": False}
    results = lab.run("mixing-drift", shared, {"default": {}, "reference": {"run.tolerance": 1e-3}})
    frames = compare(results["default"], results["reference"])["frames"]
    found = judged(results["default"], results["reference"]) | {"by_frame": [f["e_scaled"] ** 0.5 for f in frames]}
    return figures.error(list(results.values())), found


def mixing_predictor(lab: Lab) -> tuple[Any, Any]:
    series: dict[Any, Settings] = {
        steps: {"adeim.predictor": "euler", "adeim.predictor_steps": steps} for steps in (2, 3, 4, 5)
    }
    return _error_and_time(lab, "mixing", lab.mixing, {"C_tau": series}, 200)


STUDIES: dict[str, Callable[[Lab], tuple[Any, Any]]] = {
    study.__name__.replace("_", "-"): study
    for study in (
        *(detonation_stills, detonation_probes, detonation_size, detonation_flux, detonation_bifurcation),
        *(mixing_fields, mixing_lookback, mixing_probes, mixing_drift, detonation_sampling, mixing_predictor),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/studies", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"default: all of {', '.join(STUDIES)}")
    parser.add_argument("--size", choices=("quick", "paper"), default="quick")
    parser.add_argument("--probe-grid", help="grid of mixing-probes, which at the paper's size takes half a day")
    parser.add_argument("--output", type=Path, default=Path("results/studies"))
    parser.add_argument("--ranks", type=int, default=1, help="ranks a run")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown study {unknown.pop()}; known: {', '.join(STUDIES)}")
    lab = Lab(arguments)
    for name in arguments.studies or STUDIES:
        figure, found = STUDIES[name](lab)
        figure.savefig(lab.folder / f"{name}.png")
        (lab.folder / f"{name}.json").write_text(json.dumps(found, indent=2) + "\n")
        print(f"{name}: {lab.folder / name}.png and .json", flush=True)


if __name__ == "__main__":
    main()
