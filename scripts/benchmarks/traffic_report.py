"""What 2 to 64 ranks send, and a model of 1024 ranks that is built on those counts."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .rows import measure, row

#: What the model assumes of a cluster: seconds for one hop of a collective or one message,
LATENCY = 3e-6
#: and bytes a second from one rank.
BANDWIDTH = 5e9
_RANKS = 1024
_SIDE = 5000
#: Of the rows, as in the mixing layer's defaults.
_SAMPLED = 0.001
#: Trends are fitted from so many ranks on. Fewer leave a front on one rank, and a box without all its neighbours.
_FITTED_FROM = 8

Counts = dict[int, dict[str, dict[str, float]]]


def _table(found: Counts, part: str, title: str) -> None:
    print(f"  {title}")
    print("  ranks" + "".join(f"{name:>13}" for name in next(iter(found.values()))[part]))
    for ranks, counts in found.items():
        print(f"  {ranks:>5}" + "".join(f"{value:>13.5g}" for value in counts[part].values()))


def _trend(values: dict[int, float], is_power: bool) -> float:
    """At `_RANKS`, on the line through these over the ranks' logarithm, or on the power law."""
    fitted = {ranks: value for ranks, value in values.items() if ranks >= min(_FITTED_FROM, max(values) // 2)}
    heights = np.log(list(fitted.values())) if is_power else list(fitted.values())
    height = float(np.polyval(np.polyfit(np.log(list(fitted)), heights, 1), math.log(_RANKS)))
    return math.exp(height) if is_power else max(height, *fitted.values())


def _model(found: Counts, seconds: dict[str, float], side: int) -> tuple[dict[str, float], float]:
    """ADEIM's seconds by term, and the full step's. A front keeps its shape, so its bytes follow the samples."""
    adeim, full = ({ranks: counts[part] for ranks, counts in found.items()} for part in ("adeim", "full"))
    most = max(found)
    cells = _SIDE**2 / _RANKS
    hops = math.log2(_RANKS)
    halos = {ranks: counts["bytes"] / counts["evaluations"] for ranks, counts in full.items()}
    halo = halos[most] * math.sqrt(cells * most) / side
    stencils = {ranks: counts["bytes"] - counts["evaluations"] * halos[ranks] for ranks, counts in adeim.items()}
    messages = _trend({ranks: counts["messages"] for ranks, counts in adeim.items()}, is_power=False)
    sampled = _trend({ranks: counts["sampled"] for ranks, counts in adeim.items()}, is_power=True)

    def collectives(counts: dict[str, float]) -> float:
        return hops * (counts["collectives"] * LATENCY + counts["hop_bytes"] / BANDWIDTH)

    terms = {
        "passes over the grid": cells * seconds["passes"] + adeim[most]["evaluations"] * halo / BANDWIDTH,
        "small algebra": seconds["fixed"],
        "collectives": collectives(adeim[most]),
        "the busiest rank's samples": sampled * _SAMPLED * 4 * _SIDE**2 * seconds["sample"],
        "its messages": messages * LATENCY,
        "its bytes of stencils": _trend(stencils, is_power=True) * (_SIDE / side) ** 2 / BANDWIDTH,
    }
    sending = full[most]["messages"] * LATENCY + full[most]["evaluations"] * halo / BANDWIDTH
    return terms, cells * seconds["full"] + collectives(full[most]) + sending


def traffic(quick: bool) -> Any:
    side, counts = (100, (2, 4)) if quick else (1000, (2, 4, 8, 16, 32, 64))
    with tempfile.TemporaryDirectory() as folder:
        flow = str(Path(folder, "flow.npy"))
        measure("traffic.store_flow", side, flow)
        found = {ranks: measure("traffic.traffic", side, flow, ranks=ranks) for ranks in counts}
        seconds = measure("traffic.step_times", side, flow, 3 if quick else 15)
    _table(found, "adeim", "an ADEIM step on the busiest rank, with its share of the samples before and after dealing")
    _table(found, "full", "a full step")
    _table(found, "start", "a start-up: kernels compiled by all ranks together, and all else on the busiest")
    last = found[counts[-1]]
    row("most collectives a step", max(each["adeim"]["collectives"] for each in found.values()), most=8)
    row(f"busiest rank's bytes, {counts[-1]} ranks / 4", last["adeim"]["bytes"] / found[4]["adeim"]["bytes"], most=1)
    for name in ("collectives", "compiled", "loaded"):
        row(f"start-up, {name}: {counts[-1]} ranks / 4", last["start"][name] / found[4]["start"][name], most=1.1)
    terms, full = _model(found, seconds, side)
    for name, time in terms.items():
        row(f"MODEL, {_RANKS} ranks on {_SIDE}x{_SIDE}: {name} [ms]", 1e3 * time)
    row("MODEL: full TR-BDF2 step [ms]", 1e3 * full)
    row("MODEL: full step / ADEIM step", full / sum(terms.values()), least=3)
    row("MODEL: the same if the samples cost nothing", full / sum(list(terms.values())[:3]))
    return {"counts": found, "seconds": seconds}


SECTIONS = (traffic,)
