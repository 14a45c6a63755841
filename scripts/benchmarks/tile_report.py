"""The sections on tiles. Each prints its rows and returns its raw figures."""

from typing import Any

import numpy as np

from .rows import measure, row

#: Heun's method at its stable step, and ADEIM.
_OTHERS = {"Heun's method": "explicit", "ADEIM": "adeim"}


def _gain(name: str, grid: list[int], tolerance: float, least: float | None, **more: Any) -> Any:
    settings = {"run.grid": grid} | {f"run.{key}": value for key, value in more.items()}
    found = measure("tiles.beside_uniform", name, settings | {"run.tolerance": tolerance})
    title = f"{name}, {'x'.join(map(str, grid))}, {tolerance:g}" + "".join(f", to {end:g}" for end in more.values())
    row(f"{title}: --no-adapt / tiles ({found['tiles']:.3g} s)", found["uniform"] / found["tiles"], least=least)
    for other, method in _OTHERS.items() if name == "mixing-layer" else ():
        found[method] = measure("tiles.by_fixed_steps", name, settings | {"run.method": method})
        row(f"    {other} / tiles", found[method] / found["tiles"])
    row("    share of the cells", found["share"])
    row(f"    distance from --no-adapt, stating {found['stated']:.1e}", found["error"], most=tolerance)
    return found


def tiles(quick: bool) -> Any:
    if quick:
        return [_gain("Traps", [20_000], 1e-3, None, end_time=0.02)]
    return [
        _gain("mixing-layer", [500, 500], 1e-2, 4),
        _gain("mixing-layer", [500, 500], 1e-3, 2),
        _gain("DamBreak", [1000, 1000], 1e-3, 2.5),
        _gain("BlastWave", [1000, 1000], 1e-3, 2.5),
        _gain("Sod", [100_000], 1e-3, None, end_time=0.02),
    ]


def large_tiles(quick: bool) -> Any:
    side = 200 if quick else 2000
    return [
        _gain("mixing-layer", [side, side], 1e-2, 10),
        _gain("mixing-layer", [side, side], 1e-3, 6),
        _gain("mixing-layer", [side // 4, side // 4], 1e-2, 3, end_time=1e-4 if quick else 0.01),
        _gain("DamBreak", [side, side], 1e-3, 4),
        _gain("BlastWave", [side, side], 1e-3, 4),
        _gain("SteepeningBall", [64 if quick else 256] * 3, 1e-3, None),
    ]


def other_tiles(quick: bool) -> Any:
    """Problems that had no part in the design."""
    grids = {"Shelf": [1500, 1500], "Spills": [2400, 800], "Pier": [800, 800]}
    return [_gain(name, [cells // 8 if quick else cells for cells in grid], 1e-3, 0.9) for name, grid in grids.items()]


def tiles_on_ranks(quick: bool) -> Any:
    side = 200 if quick else 2000
    settings = {"run.grid": [side, side], "run.tolerance": 1e-2}
    one, two = (measure("tiles.on_ranks", "mixing-layer", settings, ranks=ranks) for ranks in (1, 2))
    row(f"mixing layer, {side}x{side}: 1 rank / 2 ranks", one["seconds"] / two["seconds"], least=1.6)
    ranks = 4 if quick else 64
    many = measure("tiles.on_ranks", "mixing-layer", settings | {"run.end_time": 2e-6}, ranks=ranks)
    row(f"    on {ranks} ranks, the busiest one's work / the mean", many["imbalance"], most=1.3)
    return [one, two, many]


def dam_break(quick: bool) -> Any:
    found = measure("tiles.dam_break", [128, 200] if quick else [250, 500, 1000])
    error = found["ours"][-1][1]

    def seconds(name: str) -> float:
        """At that error, by a power law through the solver's last two runs."""
        times, errors = np.log(found[name]).T
        slope = (times[-1] - times[-2]) / (errors[-1] - errors[-2]) if len(times) > 1 else 0.0
        return float(np.exp(times[-1] + slope * (np.log(error) - errors[-1])))

    for own in ("ours", "ours, unverified"):
        for peer in ("PyClaw", "Devito"):
            ratio = seconds(peer) / seconds(own) if peer in found else None
            row(f"dam break at a mean error of {error:.1e}: {peer} / {own}", ratio, least=2)
    return found


SECTIONS = (tiles, large_tiles, other_tiles, tiles_on_ranks, dam_break)
