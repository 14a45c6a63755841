"""The order and the error of a grid, by Richardson's extrapolation from it and two coarser ones.

An error C·hᵖ makes the differences between the grids C·(h₁ᵖ − h₂ᵖ) and C·(h₂ᵖ − h₃ᵖ), which give p and C.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from .comparison import compare
from .result import Result
from .transfer import Cells, Rule, Transfer, cells_of, of_means, of_points

#: The orders that are believed. A jump that a scheme of first order smears converges with the order 1/4 in this norm,
#: and no stencil has an order above 6.
_ORDERS = (0.15, 7.0)
#: Grids that differ by this share of what happens do not resolve it.
_UNRESOLVED = 0.5
#: A scheme's values are taken as cell means, and not as point values, if that shows an order higher by so much.
_BETTER_ORDER = 0.5
#: A difference below this share of a value may be round-off.
_ROUND_OFF = 1e-12
TOO_COARSE = "the grids are too coarse to show an order"
TOO_SMALL = "the grids agree within the error of the time steps"


class Estimate(NamedTuple):
    """Of one field, probe or integral."""

    #: Between the two coarser grids, and between the two finer ones.
    differences: tuple[float, float]
    order: float | None
    #: That of the finest grid. Where it is `TOO_SMALL` to measure, this is a bound.
    error: float | None
    remark: str | None = None


def estimate(differences: Sequence[float], spacings: Array, noise: float) -> Estimate:
    """From the grids' `spacings`, coarsest first. `noise` is a difference that other errors could make."""
    from scipy.optimize import brentq

    first, second = differences
    coarse, middle, _ = spacings / spacings[-1]

    def excess(order: float) -> float:
        return float(second * (coarse**order - middle**order) - first * (middle**order - 1))

    if second <= noise:
        return Estimate((first, second), None, noise, TOO_SMALL)
    if not excess(_ORDERS[0]) < 0 < excess(_ORDERS[1]):
        return Estimate((first, second), None, None, TOO_COARSE)
    order = float(brentq(excess, *_ORDERS))
    return Estimate((first, second), order, second / float(middle**order - 1))


class Study:
    """Of three `runs` of one problem, coarsest first, which have the same frames."""

    def __init__(self, runs: Sequence[Result]) -> None:
        self.runs = runs
        grids = np.array([run.settings["run"]["grid"] for run in runs], float)
        #: Over that of the finest grid.
        self.spacings = np.exp(np.log(grids[-1] / grids).mean(axis=1))
        #: The relative error that the time steps can put into a difference.
        self.time_error = 2 * max(stated_error(run) for run in runs)
        by_points, by_means = self._fields(of_points), self._fields(of_means)
        gains = [(by_means[name].order or 0.0) - (by_points[name].order or math.inf) for name in runs[0].variables]
        self.are_means = max(gains) > _BETTER_ORDER
        #: Relative to each field's signal.
        self.fields = by_means if self.are_means else by_points
        finest = runs[-1]
        #: In their own units. A field has a list, with an entry for each probe.
        self.probes = {name: [self._probe(name, x) for x in finest.probe_positions] for name in finest.fields}
        self.integrals = {name: self._integral(name) for name in finest.integrals}

    def _fields(self, rule: Rule) -> dict[str, Estimate]:
        pairs = [compare(self.runs[n], self.runs[n + 1], rule)["errors"] for n in range(2)]
        found = {}
        for name in pairs[0]:
            differences = [math.inf if errors[name] is None else errors[name] for errors in pairs]
            found[name] = estimate(differences, self.spacings, self.time_error + _ROUND_OFF)
            if found[name].order and differences[0] > _UNRESOLVED:
                found[name] = Estimate(found[name].differences, None, None, TOO_COARSE)
        return found

    def _of_series(self, series: Array) -> Estimate:
        """From a row for each run."""
        noise = self.time_error * np.ptp(series[-1]) + _ROUND_OFF * np.abs(series[-1]).max()
        first, second = changes = np.diff(series, axis=0)
        found = estimate(np.abs(changes).max(axis=1).tolist(), self.spacings, float(noise))
        if found.order and first @ second < 0:  # the values do not approach their limit from one side
            return Estimate(found.differences, None, None, TOO_COARSE)
        return found

    def _probe(self, name: str, position: Array) -> Estimate:
        """Each grid's own probe lies in another place. So the frames are interpolated to that of the finest."""
        cell = []
        for x, (centres, edges) in zip(position, cells_of(self.runs[-1]), strict=True):
            index = int(np.abs(centres - x).argmin())
            cell.append(Cells(centres[index : index + 1], edges[index : index + 2]))
        frames = range(len(self.runs[-1].time))
        transfers = [Transfer(run, cell, of_means if self.are_means else of_points) for run in self.runs]
        return self._of_series(np.array([[each.field(name, frame).item() for frame in frames] for each in transfers]))

    def _integral(self, name: str) -> Estimate:
        """At the frames, where no run has interpolated it."""
        return self._of_series(
            np.array([np.interp(run.time, run.integral_time, run.integral(name)) for run in self.runs])
        )

    def named(self) -> dict[str, Estimate]:
        """All estimates, by a title."""
        probes = {f"{name} at probe {n}": each for name, own in self.probes.items() for n, each in enumerate(own)}
        return self.fields | probes | self.integrals

    def summary(self) -> dict[str, Any]:
        def of_one(found: Estimate) -> dict[str, Any]:
            differences = [each if math.isfinite(each) else None for each in found.differences]
            return {"order": found.order, "grid_error": found.error, "differences": differences}

        by_field = {name: of_one(found) for name, found in self.fields.items()}
        coarse = [name for name, found in self.named().items() if found.remark == TOO_COARSE]
        return {
            "grids": [run.settings["run"]["grid"] for run in self.runs],
            "folders": [run.folder.name for run in self.runs],
            "time_error": self.time_error,
            "values": "cell means" if self.are_means else "point values",
            **{
                key: {name: own[key] for name, own in by_field.items()}
                for key in ("order", "grid_error", "differences")
            },
            "probes": {name: [*map(of_one, found)] for name, found in self.probes.items()},
            "integrals": {name: of_one(found) for name, found in self.integrals.items()},
            "warnings": [f"For {', '.join(coarse)}, {TOO_COARSE}. Study a finer grid."] if coarse else [],
        }


def stated_error(run: Result) -> float:
    """Infinite if the run could not measure it."""
    error = run.summary["estimated_error"]
    return math.inf if error is None else float(error)
