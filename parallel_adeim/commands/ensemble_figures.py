"""Figures of an ensemble. Each is None if there is nothing to draw yet."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..ensemble.outputs_table import STATISTICS, probe_outputs
from ..ensemble.result import ROLES, Ensemble
from .figures import draw_image, field_panels, label, nearest_frame, panels, plain

#: More probes would leave the panels too small to read. outputs.csv has all.
_MOST_PROBES = 4
#: Likewise parameters in a row.
_ACROSS = 4
_MARKS = {
    "follower": ("0.45", ".", 10),
    "leader": ("C3", "o", 22),
    "witness": ("C0", "s", 22),
    "alone": ("C1", ".", 14),
}


def _place(ensemble: Ensemble, probe: int) -> str:
    return "at (" + ", ".join(f"{x:.4g}" for x in ensemble.probe_positions[probe]) + ")"


def fields(ensemble: Ensemble, names: Sequence[str], time: float) -> Any:
    """The mean and the standard deviation; of a 3-D field, in the middle plane along z."""
    if not ensemble.described_frames:
        return None
    frame = min(nearest_frame(ensemble, time), ensemble.described_frames - 1)
    x = ensemble.coordinates["x"]
    middle = [len(ensemble.coordinates["z"]) // 2] if "z" in ensemble.coordinates else []
    figure, grid = field_panels(ensemble, len(names), 2)
    for (left, right), name in zip(grid, names, strict=True):
        mean = ensemble.mean(name, frame, *middle)
        deviation = ensemble.std(name, frame, *middle)
        for axes, values, title, colours in (
            (left, mean, "mean", "viridis"),
            (right, deviation, "standard deviation", "magma"),
        ):
            if values.ndim == 1:
                axes.plot(x, values)
                axes.set(xlabel=label(ensemble, "x"), ylabel=label(ensemble, name))
            else:
                image = draw_image(axes, ensemble, values, cmap=colours)
                figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label(ensemble, name))
            axes.set_title(title, fontsize="medium")
        if mean.ndim == 1:
            left.fill_between(x, mean - deviation, mean + deviation, alpha=0.25, linewidth=0)
            left.set_title("mean ± one standard deviation", fontsize="medium")
    height = f", z = {ensemble.coordinates['z'][middle[0]]:.4g}" if middle else ""
    count = len(ensemble) - len(ensemble.failures)
    figure.suptitle(f"{count} members at t = {ensemble.time[frame]:.4g} {plain(ensemble.units['time'])}{height}")
    return figure


def _bands(axes: Any, time: Array, values: Array) -> None:
    """Of values shaped (times, members)."""
    bands = np.quantile(values, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1], axis=1)
    for edge, (text, shade) in enumerate((("all members", 0.15), ("5% to 95%", 0.25), ("25% to 75%", 0.45))):
        axes.fill_between(time, bands[edge], bands[-1 - edge], color="C0", alpha=shade, linewidth=0, label=text)
    axes.plot(time, bands[3], color="black", linewidth=1, label="median")


def integrals(ensemble: Ensemble) -> Any:
    frames = min(ensemble.described_frames, len(ensemble.time))
    if not (ensemble.integrals and frames):
        return None
    figure, grid = panels(len(ensemble.integrals), 1, 9, 2.4)
    for axes, name in zip(grid[:, 0], ensemble.integrals, strict=True):
        values = ensemble.integral(name)[:frames]
        if (known := ~np.isnan(values[-1])).any():
            _bands(axes, ensemble.time[:frames], values[:, known])
        axes.set(xlabel=label(ensemble, "time"), ylabel=label(ensemble, name))
    grid[0, 0].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def probes(ensemble: Ensemble, names: Sequence[str]) -> Any:
    """Bands over the members that have come furthest."""
    names = [name for name in names if name in ensemble.fields]
    shown = min(len(ensemble.probe_positions), _MOST_PROBES)
    if not (names and shown):
        return None
    figure, grid = panels(len(names), shown, max(9 / shown, 3.6), 2.4)
    for row, name in zip(grid, names, strict=True):
        values = ensemble.probe(name)
        values = values[:, ~np.isnan(values[-1, :, 0])]
        for probe, axes in enumerate(row if values.size else ()):
            _bands(axes, ensemble.probe_time, values[..., probe])
            axes.set(xlabel=label(ensemble, "time"), ylabel=label(ensemble, name))
            axes.set_title(_place(ensemble, probe), fontsize="medium")
    grid[0, -1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def outputs(ensemble: Ensemble, names: Sequence[str]) -> Any:
    """At the first probe, whichever of a field's peak and its last value differs more, against each parameter."""
    names = [name for name in names if name in ensemble.fields]
    roles = np.array(ensemble.roles)
    if not (names and ensemble.probe_positions.size):
        return None
    across = min(len(ensemble.parameters), _ACROSS)
    down = -(-len(ensemble.parameters) // across)
    figure, grid = panels(len(names) * down, across, max(3.2, 6 / across), 2.7)
    for block, name in zip(grid.reshape(len(names), -1), names, strict=True):
        peak, last = probe_outputs(ensemble, name)[:, 0, [STATISTICS.index("max"), STATISTICS.index("last")]].T
        values, word = (last, "last") if np.nanstd(last) > 2 * np.nanstd(peak) else (peak, "peak")
        for axes in block[len(ensemble.parameters) :]:
            axes.remove()
        for axes, (parameter, x) in zip(block, ensemble.parameters.items(), strict=False):
            for role in (role for role in ROLES if role in ensemble.roles):
                colour, marker, size = _MARKS[role]
                axes.scatter(x[roles == role], values[roles == role], size, colour, marker, linewidths=0, label=role)
            axes.set(xlabel=plain(parameter), ylabel=f"{word} {label(ensemble, name)}")
    grid[0, -1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(_place(ensemble, 0))
    return figure


def error(ensemble: Ensemble) -> Any:
    """The followers' error over time."""
    time, _, stated, measured = ensemble.history()
    if not time.size:
        return None
    figure, grid = panels(1, 1, 9, 3)
    axes = grid[0, 0]
    tolerance = ensemble.settings["run"]["tolerance"]
    axes.plot(time, stated, label="followers, stated")
    axes.plot(time, measured, "--", label="worst witness, measured")
    axes.axhline(tolerance, color="black", linewidth=1, label="tolerance")
    axes.set(xlabel=label(ensemble, "time"), ylabel="relative error", yscale="log")
    axes.set_ylim(tolerance / 1e3, 1.5 * np.max(stated, initial=2 * tolerance, where=np.isfinite(stated)))
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure
