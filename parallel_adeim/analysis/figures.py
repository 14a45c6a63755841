"""Figures of results. The first result of a list is the reference that differences are taken from."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Array, ratio
from ..common.errors import InputError
from ..storage.result import Result, Stored, same_cells
from .comparison import compare

try:
    from matplotlib.animation import FuncAnimation, PillowWriter
    from matplotlib.figure import Figure
except ImportError:
    raise InputError("Plots need matplotlib: pip install matplotlib") from None

_STYLES = ("-", "--", ":", "-.")


def plain(text: object) -> str:
    """Users' text, kept from being read as a formula."""
    return str(text).replace("$", r"\$")


def label(result: Stored, name: str) -> str:
    unit = result.units.get(name)
    return plain(name.replace("_", " ") + (f" [{unit}]" if unit else ""))


def titles(results: Sequence[Result]) -> list[str]:
    names = [result.folder.resolve().name for result in results]
    return [plain(name) for name in (names if len(set(names)) == len(names) else [r.folder for r in results])]


def panels(rows: int, columns: int, width: float = 4.6, height: float = 2.9) -> tuple[Any, Array]:
    figure = Figure(figsize=(width * columns, height * rows + 0.3), layout="constrained", dpi=100)
    return figure, figure.subplots(rows, columns, squeeze=False)


def nearest_frame(result: Stored, time: float) -> int:
    return int(np.abs(result.time - time).argmin())


def _plane(result: Result, name: str, frame: int) -> Array:
    """A frame of a field; of a 3-D one, the middle plane along z."""
    middle = [len(result.coordinates["z"]) // 2] if "z" in result.coordinates else []
    return result.field(name, frame, *middle)


def draw_image(axes: Any, result: Stored, values: Array, **style: Any) -> Any:
    x, y = result.coordinates["x"], result.coordinates["y"]
    extent = [end for c in (x, y) for end in (1.5 * c[0] - 0.5 * c[1], 1.5 * c[-1] - 0.5 * c[-2])]
    axes.set(xlabel=label(result, "x"), ylabel=label(result, "y"))
    return axes.imshow(values, origin="lower", extent=extent, aspect="equal", **style)


def field_panels(result: Stored, rows: int, columns: int) -> tuple[Any, Array]:
    if "y" not in result.coordinates:
        return panels(rows, columns, 5.5)
    shape = np.ptp(result.coordinates["y"]) / np.ptp(result.coordinates["x"])
    return panels(rows, columns, 5.0, float(np.clip(3.4 * shape + 0.8, 1.6, 6)))


def _can_subtract(result: Result, frame: int, reference: Result, reference_frame: int) -> bool:
    same_time = np.isclose(result.time[frame], reference.time[reference_frame], rtol=1e-9, atol=0)
    return bool(same_time) and same_cells([*result.coordinates.values()], [*reference.coordinates.values()])


def fields(results: Sequence[Result], names: Sequence[str], time: float) -> Any:
    """Fields side by side on one colour scale, and each result's difference from the first."""
    first, named = results[0], titles(results)
    frames = [nearest_frame(result, time) for result in results]
    heads = [
        f"{name}, t = {r.time[frame]:.4g} {plain(r.units['time'])}"
        for name, r, frame in zip(named, results, frames, strict=True)
    ]
    others = [i for i in range(1, len(results)) if _can_subtract(results[i], frames[i], first, frames[0])]
    flat = "y" not in first.coordinates
    if flat:
        figure, grid = field_panels(first, len(names), 1 + bool(others))
    else:  # one result a row, one field a column
        figure, grid = field_panels(first, len(results) + len(others), len(names))
        grid = grid.T
    for row, name in zip(grid, names, strict=True):
        values = [_plane(result, name, frame) for result, frame in zip(results, frames, strict=True)]
        if flat:
            for i, result in enumerate(results):
                row[0].plot(result.coordinates["x"], values[i], _STYLES[i % 4], color=f"C{i}", label=heads[i])
                if i in others:
                    row[1].plot(
                        result.coordinates["x"],
                        values[i] - values[0],
                        color=f"C{i}",
                        label=f"{named[i]} − {named[0]}",
                    )
            for axes, prefix in zip(row, ("", "difference in "), strict=False):
                axes.set(xlabel=label(first, "x"), ylabel=prefix + label(first, name))
                axes.legend(fontsize="small")
            continue
        for axes, result, head, plane in zip(row, results, heads, values, strict=False):
            image = draw_image(axes, result, plane, vmin=values[0].min(), vmax=values[0].max())
            figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label(first, name))
            axes.set_title(head, fontsize="medium")
        for axes, i in zip(row[len(results) :], others, strict=True):
            size = np.abs(values[i] - values[0]).max() or 1.0
            image = draw_image(axes, first, values[i] - values[0], cmap="RdBu_r", vmin=-size, vmax=size)
            figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label(first, name))
            axes.set_title(f"{named[i]} − {named[0]}", fontsize="medium")
    if "z" in first.coordinates:
        figure.suptitle(f"z = {first.coordinates['z'][len(first.coordinates['z']) // 2]:.4g}")
    return figure


def probes(results: Sequence[Result], names: Sequence[str]) -> Any:
    """The probes' records, or None if there are no probes."""
    shown = [(r, name) for r, name in zip(results, titles(results), strict=True) if r.probe_positions.size]
    names = [name for name in names if name in results[0].fields]
    if not shown or not names:
        return None
    figure, grid = panels(len(names), 1, 9, 2.4)
    for axes, name in zip(grid[:, 0], names, strict=True):
        for i, (result, title) in enumerate(shown):
            for position, values in zip(result.probe_positions, result.probe(name).T, strict=True):
                place = ", ".join(f"{x:.4g}" for x in position)
                axes.plot(result.probe_time, values, _STYLES[i % 4], linewidth=1.1, label=f"{title} at ({place})")
        axes.set(xlabel=label(results[0], "time"), ylabel=label(results[0], name))
    grid[0, 0].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def space_time(results: Sequence[Result], names: Sequence[str]) -> Any:
    """Fields over x and time, along the middle of the other axes."""
    figure, grid = panels(len(names), len(results), 4.8, 3.4)
    for row, name in zip(grid, names, strict=True):
        limits: dict[str, float] = {}
        for axes, result, title in zip(row, results, titles(results), strict=True):
            across = {axis: len(result.coordinates[axis]) // 2 for axis in "zy" if axis in result.coordinates}
            values = result.field(name, slice(None), *across.values())
            limits = limits or {"vmin": values.min(), "vmax": values.max()}
            image = axes.pcolormesh(result.coordinates["x"], result.time, values, shading="nearest", **limits)
            place = "".join(f", {axis} = {result.coordinates[axis][i]:.4g}" for axis, i in across.items())
            axes.set(xlabel=label(result, "x"), ylabel=label(result, "time"), title=title + place)
        figure.colorbar(image, ax=list(row), label=label(results[0], name))
    return figure


def error(results: Sequence[Result]) -> Any:
    """Errors against the first result, tracked errors and indicators over time; None if there are none."""
    errors: list[Any] = []
    indicators, named = [], titles(results)
    for number, (result, title) in enumerate(zip(results, named, strict=True)):
        time, difference, reference = result.tracked_error()
        for v, name in enumerate(result.variables if time.size else ()):
            errors.append((time, np.sqrt(ratio(difference, reference))[:, v], f"{title}: {name}, tracked", number, v))
        try:
            frames = compare(result, results[0])["frames"] if number and not time.size else []
        except InputError:  # other grids or times: there is no error to draw
            frames = []
        for v, name in enumerate(result.variables if frames else ()):
            values = np.array([frame["relative"][name] for frame in frames], float)
            errors.append(
                (
                    [frame["time"] for frame in frames],
                    values,
                    f"{title} against {named[0]}: {name}",
                    number,
                    v,
                )
            )
        time, values = result.indicator()
        if time.size:
            indicators.append((time, values, title, number, 0))
    shown = [(curves, text) for curves, text in ((errors, "relative error"), (indicators, "error indicator")) if curves]
    if not shown:
        return None
    figure, grid = panels(len(shown), 1, 9, 3)
    for axes, (curves, text) in zip(grid[:, 0], shown, strict=True):
        for time, values, title, number, v in curves:
            axes.plot(time, np.where(values > 0, values, np.nan), _STYLES[v % 4], color=f"C{number}", label=title)
        positive = any((curve[1] > 0).any() for curve in curves)
        axes.set(xlabel=label(results[0], "time"), ylabel=text, yscale="log" if positive else "linear")
        axes.legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def samples(results: Sequence[Result], name: str, time: float) -> Any:
    """The sampled rows over a field; None if no result has any at that time."""
    shown = [(r, title, nearest_frame(r, time)) for r, title in zip(results, titles(results), strict=True)]
    if not (shown := [entry for entry in shown if entry[0].samples(entry[2])[1].size]):
        return None
    figure, grid = field_panels(shown[0][0], len(shown), 1)
    figure.set_size_inches(1.6 * figure.get_size_inches())
    for axes, (result, title, frame) in zip(grid[:, 0], shown, strict=True):
        values, where = _plane(result, name, frame), result.samples(frame)[0]
        if values.ndim == 1:
            axes.plot(result.coordinates["x"], values, color="0.6")
            axes.set(xlabel=label(result, "x"), ylabel=label(result, name))
            heights = np.interp(where[:, 0], result.coordinates["x"], values)
        else:
            figure.colorbar(
                draw_image(axes, result, values),
                cax=axes.inset_axes((1.03, 0, 0.03, 1)),
                label=label(result, name),
            )
            heights = where[:, 1]
        axes.scatter(where[:, 0], heights, s=5, color="red", zorder=3, linewidths=0)
        axes.set_title(
            f"{title}: {len(where)} sampled rows (red) at t = {result.time[frame]:.4g} {plain(result.units['time'])}"
        )
    return figure


def animate(results: Sequence[Result], name: str, path: Path, most_frames: int = 100) -> None:
    """Write a GIF of a field, one panel a result, on a fixed scale."""
    first = results[0]
    frames = np.unique(np.linspace(0, len(first.time) - 1, most_frames).round().astype(int))
    ranges = [(plane.min(), plane.max()) for plane in (_plane(first, name, frame) for frame in frames)]
    low, high = np.min(ranges), np.max(ranges)
    figure, grid = field_panels(first, len(results), 1)
    artists = []
    for axes, result in zip(grid[:, 0], results, strict=True):
        values = _plane(result, name, 0)
        if values.ndim == 1:
            artists.append(axes.plot(result.coordinates["x"], values)[0].set_ydata)
            margin = 0.05 * (high - low) or 1.0
            axes.set(xlabel=label(result, "x"), ylabel=label(result, name), ylim=(low - margin, high + margin))
        else:
            image = draw_image(axes, result, values, vmin=low, vmax=high)
            figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label(result, name))
            artists.append(image.set_data)

    def draw(frame: int) -> None:
        for axes, result, title, show in zip(grid[:, 0], results, titles(results), artists, strict=True):
            own = nearest_frame(result, first.time[frame])
            show(_plane(result, name, own))
            axes.set_title(f"{title}, t = {result.time[own]:.4g} {plain(result.units['time'])}", fontsize="medium")

    draw(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the panels would shift with their titles
    FuncAnimation(figure, draw, frames).save(path, PillowWriter(fps=8))
