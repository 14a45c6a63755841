"""Figures of an ensemble. Each is None if there is nothing to draw yet."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..ensemble.outputs import source_of
from ..ensemble.result import store_of
from ..ensemble.store import ROLES
from ..ensemble.study import Ensemble
from .field_figures import Plane, Survey, draw_image, field_panels
from .figures import escaped, label, nearest_frame, panels

#: More probes would leave the panels too small to read. outputs.csv has all.
_MOST_PROBES = 4
#: Likewise parameters in a row,
_ACROSS = 4
#: and in all.
_MOST_PARAMETERS = 12
#: The quantiles that are drawn: the edges of three bands, around the median.
_SHARES = (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1)
_MARKS = {
    "follower": ("0.45", ".", 10),
    "leader": ("C3", "o", 22),
    "witness": ("C0", "s", 22),
    "alone": ("C1", ".", 14),
}


def _place(ensemble: Ensemble, probe: int) -> str:
    return "at (" + ", ".join(f"{x:.4g}" for x in ensemble.probe_positions[probe]) + ")"


def _draw_bands(axes: Any, x: Array, bands: Array) -> None:
    for edge, (text, shade) in enumerate((("all members", 0.15), ("5% to 95%", 0.25), ("25% to 75%", 0.45))):
        axes.fill_between(x, bands[edge], bands[-1 - edge], color="C0", alpha=shade, linewidth=0, label=text)
    axes.plot(x, bands[3], color="black", linewidth=1, label="median")


def _bands(axes: Any, time: Array, values: Array) -> None:
    """Of values shaped (times, members)."""
    _draw_bands(axes, time, np.quantile(values, _SHARES, axis=1))


def _profiles(ensemble: Ensemble, names: Sequence[str], frame: int) -> Any:
    x = ensemble.coordinates["x"]
    figure, grid = field_panels(ensemble, len(names), 2)
    for (left, right), name in zip(grid, names, strict=True):
        _draw_bands(left, x, ensemble.quantile(name, _SHARES, frame))
        left.plot(x, ensemble.mean(name, frame), "--", color="C3", linewidth=1, label="mean")
        right.plot(x, ensemble.std(name, frame))
        for axes, title in ((left, "quantiles"), (right, "standard deviation")):
            axes.set(xlabel=label(ensemble, "x"), ylabel=label(ensemble, name))
            axes.set_title(title, fontsize="medium")
    grid[0, 0].legend(fontsize="small")
    return figure


def _images(ensemble: Ensemble, names: Sequence[str], frame: int, cuts: Sequence[Plane]) -> Any:
    views = []
    for name in names:
        surveys = [Survey(ensemble, partial(read, name, frame)) for read in (ensemble.mean, ensemble.std)]
        planes = surveys[0].planes(cuts)
        styles = (ensemble.mean, "mean", "viridis"), (ensemble.std, "standard deviation", "magma")
        views += [
            (name, plane, survey, *style) for survey, style in zip(surveys, styles, strict=True) for plane in planes
        ]
    across = max(len(planes), 2)
    figure, grid = field_panels(ensemble, len(views) // across, across, planes)
    for axes, (name, plane, survey, read, title, colours) in zip(grid.flat, views, strict=True):
        values = read(name, frame, *plane.where(ensemble))
        draw_image(axes, ensemble, plane, values, label(ensemble, name), cmap=colours, **survey.limits)
        axes.set_title(title + plane.place(ensemble), fontsize="medium")
    return figure


def fields(ensemble: Ensemble, names: Sequence[str], time: float, cuts: Sequence[Plane] = ()) -> Any:
    """The mean and the standard deviation, and along one axis also quantiles."""
    if not ensemble.described_frames:
        return None
    frame = min(nearest_frame(ensemble, time), ensemble.described_frames - 1)
    figure = _images(ensemble, names, frame, cuts) if "y" in ensemble.coordinates else _profiles(ensemble, names, frame)
    count = len(ensemble) - len(ensemble.failures)
    figure.suptitle(f"{count} members at t = {ensemble.time[frame]:.4g} {escaped(ensemble.units['time'])}")
    return figure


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


def _default_outputs(ensemble: Ensemble, names: Sequence[str]) -> list[str]:
    """Of each field at the first probe, or else of each integral: its peak, or its last value if that differs more."""
    found = ensemble.outputs
    place = "_probe0" if len(ensemble.probe_positions) > 1 else ""
    stems = [name + place for name in names if f"{name}{place}_max" in found]
    pairs = [(f"{stem}_max", f"{stem}_last") for stem in stems or ensemble.integrals if f"{stem}_max" in found]
    return [last if np.nanstd(found[last]) > 2 * np.nanstd(found[peak]) else peak for peak, last in pairs]


def _telling(parameters: Array, values: Array) -> Array:
    """The columns that vary; of many, those that are most correlated with the values."""
    columns = np.flatnonzero(np.ptp(parameters, axis=0) > 0)
    own = parameters[:, columns] - parameters[:, columns].mean(axis=0)
    weights = np.abs(np.nan_to_num(values - np.nanmean(values)) @ own) / np.linalg.norm(own, axis=0)
    return np.sort(columns[np.argsort(-weights, kind="stable")[:_MOST_PARAMETERS]]) if columns.size else np.arange(1)


def outputs(ensemble: Ensemble, names: Sequence[str], chosen: Sequence[str] = ()) -> Any:
    """The `chosen` columns of outputs.csv against each parameter; by default one for each of the fields `names`."""
    if not (shown := list(chosen) or _default_outputs(ensemble, names)):
        return None
    table = store_of(ensemble).table
    roles = np.array(ensemble.roles)
    columns = [_telling(table.values, ensemble.outputs[name]) for name in shown]
    across = min(len(columns[0]), _ACROSS)
    figure, grid = panels(len(shown) * -(-len(columns[0]) // across), across, max(3.2, 6 / across), 2.7)
    for block, name, own in zip(grid.reshape(len(shown), -1), shown, columns, strict=True):
        values = ensemble.outputs[name]
        unit = ensemble.units.get(source_of(name))
        for axes in block[len(own) :]:
            axes.remove()
        for axes, column in zip(block, own, strict=False):
            x = table.values[:, column]
            for role in (role for role in ROLES if role in ensemble.roles):
                colour, marker, size = _MARKS[role]
                has = roles == role
                axes.scatter(x[has], values[has], s=size, c=colour, marker=marker, linewidths=0, label=role)
            axes.set(xlabel=escaped(table.names[column]), ylabel=escaped(name + (f" [{unit}]" if unit else "")))
    grid[0, -1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    if len(ensemble.probe_positions) == 1 and any(source_of(name) in ensemble.fields for name in shown):
        figure.suptitle(f"the probe is {_place(ensemble, 0)}")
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
