"""Figures of results. The first result of a list is the reference that differences are taken from."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio
from ..core.errors import InputError
from ..io.comparison import compare
from ..io.result import Result, Stored, cell_edges, same_cells

try:
    from matplotlib import colormaps
    from matplotlib.animation import FuncAnimation, PillowWriter
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
except ImportError:
    raise InputError("Plots need matplotlib: pip install matplotlib") from None

_STYLES = ("-", "--", ":", "-.")
#: Entries in a column of a legend.
_LEGEND_ROWS = 16
#: The size of the sampled rows' marks where there are few,
_LARGE_MARK = 22
#: and where there are many.
_SMALL_MARK = 2
#: z may change every few steps, so it is drawn as its means over so many intervals.
_INTERVALS = 200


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


def colours(count: int) -> list[Any]:
    """As many as there are things to tell apart."""
    return [f"C{n}" for n in range(count)] if count <= 10 else list(colormaps["turbo"](np.linspace(0.03, 0.97, count)))


def side_legend(figure: Any, entries: Sequence[tuple[str, dict[str, Any]]]) -> None:
    """From labels and the styles of their lines. The figure grows to make room."""
    columns = -(-len(entries) // _LEGEND_ROWS)
    lines = [Line2D([], [], label=text, **style) for text, style in entries]
    legend = figure.legend(handles=lines, loc="upper right", fontsize="small", ncols=columns)
    width, height = figure.get_size_inches()
    figure.draw_without_rendering()
    wide, high = legend.get_window_extent().size / figure.dpi + 0.2
    figure.set_size_inches(width + wide, max(height, high))
    figure.get_layout_engine().set(rect=(0, 0, width / (width + wide), 1))


def _by_result(named: Sequence[str]) -> list[tuple[str, dict[str, Any]]]:
    return [(title, {"color": "0.3", "linestyle": _STYLES[i % 4]}) for i, title in enumerate(named)]


def nearest_frame(result: Stored, time: float) -> int:
    return int(np.abs(result.time - time).argmin())


def _plane(result: Result, name: str, frame: int) -> Array:
    """A frame of a field; of a 3-D one, the middle plane along z."""
    middle = [len(result.coordinates["z"]) // 2] if "z" in result.coordinates else []
    return result.field(name, frame, *middle)


def draw_image(axes: Any, result: Stored, values: Array, **style: Any) -> Any:
    x = cell_edges(result, "x")
    y = cell_edges(result, "y")
    axes.set(xlabel=label(result, "x"), ylabel=label(result, "y"), aspect="equal")
    if result.edges:
        return axes.pcolormesh(x, y, values, rasterized=True, **style)
    return axes.imshow(values, origin="lower", extent=(x[0], x[-1], y[0], y[-1]), **style)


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
    first = results[0]
    named = titles(results)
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
                        result.coordinates["x"], values[i] - values[0], color=f"C{i}", label=f"{named[i]} − {named[0]}"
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
            figure.colorbar(
                image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=f"difference in\n{label(first, name)}"
            )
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
    places = {title: [tuple(position) for position in r.probe_positions] for r, title in shown}
    known = list(dict.fromkeys(place for each in places.values() for place in each))
    # With one probe, colours tell the results apart. With more they tell the probes, and dashes the results.
    shades = colours(len(known) if len(known) > 1 else len(shown))
    figure, grid = panels(len(names), 1, 7.5, 2.4)
    for axes, name in zip(grid[:, 0], names, strict=True):
        for i, (result, title) in enumerate(shown):
            for place, values in zip(places[title], result.probe(name).T, strict=True):
                shade = shades[known.index(place) if len(known) > 1 else i]
                axes.plot(result.probe_time, values, _STYLES[i % 4], color=shade, linewidth=1.1)
        axes.set(xlabel=label(results[0], "time"), ylabel=label(results[0], name))
    texts = ["at (" + ", ".join(f"{x:.4g}" for x in place) + ")" for place in known]
    entries = _by_result([*places])
    if len(known) > 1:
        entries += [(text, {"color": shade}) for text, shade in zip(texts, shades, strict=True)]
    else:
        entries = [(f"{t} {texts[0]}", style | {"color": c}) for (t, style), c in zip(entries, shades, strict=True)]
    side_legend(figure, entries)
    return figure


def integrals(results: Sequence[Result]) -> Any:
    """The first result's integrals over time, or None if it has none."""
    if not (names := results[0].integrals):
        return None
    figure, grid = panels(len(names), 1, 7.5, 2.4)
    styles = [{"color": shade, "linestyle": _STYLES[i % 4]} for i, shade in enumerate(colours(len(results)))]
    for axes, name in zip(grid[:, 0], names, strict=True):
        for result, style in zip(results, styles, strict=True):
            if name in result.integrals:
                axes.plot(result.integral_time, result.integral(name), **style)
        axes.set(xlabel=label(results[0], "time"), ylabel=label(results[0], name))
    side_legend(figure, list(zip(titles(results), styles, strict=True)))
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
            middles = np.convolve(np.pad(result.time, 1, "edge"), [0.5, 0.5], "valid")
            image = axes.pcolormesh(cell_edges(result, "x"), middles, values, **limits)
            place = "".join(f", {axis} = {result.coordinates[axis][i]:.4g}" for axis, i in across.items())
            axes.set(xlabel=label(result, "x"), ylabel=label(result, "time"), title=title + place)
        figure.colorbar(image, ax=list(row), label=label(results[0], name))
    return figure


def _error_curves(result: Result, reference: Result) -> tuple[Any, dict[str, Array], str]:
    """Times, each variable's relative errors, and what they are taken from."""
    time, difference, norms = result.tracked_error()
    if time.size:
        return time, dict(zip(result.variables, np.sqrt(ratio(difference, norms)).T, strict=True)), ", tracked"
    try:
        frames = [] if result is reference else compare(result, reference)["frames"]
    except InputError:  # other grids or times: there is no error to draw
        frames = []
    errors = {name: np.array([frame["relative"][name] for frame in frames], float) for name in result.variables}
    return [frame["time"] for frame in frames], errors if frames else {}, ""


def error(results: Sequence[Result]) -> Any:
    """Errors against the first result, tracked errors and indicators over time; None if there are none."""
    named = titles(results)
    names = list(dict.fromkeys(name for result in results for name in result.variables))
    shades = dict(zip(names, colours(len(names)), strict=True))
    entries = []
    curves: dict[str, list[Any]] = {"relative error": [], "error indicator": []}
    for result, (title, style) in zip(results, _by_result(named), strict=True):
        time, errors, source = _error_curves(result, results[0])
        curves["relative error"] += [(time, values, style | {"color": shades[n]}) for n, values in errors.items()]
        if (indicator := result.indicator())[0].size:
            curves["error indicator"].append((*indicator, style))
        if errors or indicator[0].size:
            entries.append((title + (source or f" against {named[0]}" * bool(errors)), style))
    if not (shown := {text: lines for text, lines in curves.items() if lines}):
        return None
    figure, grid = panels(len(shown), 1, 7.5, 3)
    for axes, (text, lines) in zip(grid[:, 0], shown.items(), strict=True):
        for time, values, style in lines:
            axes.plot(time, np.where(values > 0, values, np.nan), **style)
        positive = any((values > 0).any() for _, values, _ in lines)
        axes.set(xlabel=label(results[0], "time"), ylabel=text, yscale="log" if positive else "linear")
    side_legend(figure, entries + [(plain(n), {"color": c}) for n, c in shades.items() if "relative error" in shown])
    return figure


def _interval_means(times: Array, values: Array) -> tuple[Array, Array]:
    """Of values that hold between these times: the means over equal intervals, and their edges."""
    edges = np.linspace(times[0], times[-1], _INTERVALS + 1)
    integral = np.interp(edges, times, np.append(0, np.cumsum(values * np.diff(times))))
    return np.diff(integral) / np.diff(edges), edges


def choices(results: Sequence[Result]) -> Any:
    """The z and C_τ of ADEIM runs over time, with their other settings in the legend; None if there are none."""
    shown = [
        (result, title, style)
        for result, (title, style) in zip(results, _by_result(titles(results)), strict=True)
        if result.choices()[0].size
    ]
    if not shown:
        return None
    figure, grid = panels(2, 1, 7.5, 2.4)
    entries = []
    for result, title, style in shown:
        time, *series = result.choices()
        end = max(result.time[-1], time[-1] + result.settings["run"]["dt"])
        for axes, values in zip(grid[:, 0], series, strict=True):
            axes.stairs(*_interval_means(np.append(time, end), values), baseline=None, **style)
        chosen = result.summary.get("adeim") or {}
        if chosen.get("mean_refresh_every"):
            title += "\nn = {basis_size}, {samples} samples\n{predictor}\nmean z = {mean_refresh_every:.1f}".format(
                **chosen
            )
        entries.append((title, style))
    for axes, text in zip(grid[:, 0], ("steps in a refresh cycle, z", "predictor's evaluations"), strict=True):
        axes.set(xlabel=label(results[0], "time"), ylabel=text, ylim=(0, axes.get_ylim()[1] + 0.5))
    side_legend(figure, entries)
    return figure


def samples(results: Sequence[Result], name: str, time: float) -> Any:
    """The sampled rows, coloured by their variable, over a field in grey; None if no result has any at that time."""
    shown = [(r, title, nearest_frame(r, time)) for r, title in zip(results, titles(results), strict=True)]
    if not (shown := [entry for entry in shown if entry[0].samples(entry[2])[1].size]):
        return None
    figure, grid = field_panels(shown[0][0], len(shown), 1)
    figure.set_size_inches(1.6 * figure.get_size_inches())
    names = list(dict.fromkeys(variable for result, *_ in shown for variable in result.variables))
    shades = colours(len(names))
    for axes, (result, title, frame) in zip(grid[:, 0], shown, strict=True):
        values = _plane(result, name, frame)
        where, variable = result.samples(frame)
        size = np.clip(2e4 / len(where), _SMALL_MARK, _LARGE_MARK)
        if values.ndim == 1:  # a row of marks for each variable, under the curve
            axes.plot(result.coordinates["x"], values, color="0.3")
            axes.set(xlabel=label(result, "x"), ylabel=label(result, name))
            step = (np.ptp(values) or 1.0) * min(0.05, 0.5 / len(names))
            heights = values.min() - step * (1 + variable)
            marks = {"marker": "|", "s": 50, "linewidths": 1}
        else:
            image = draw_image(axes, result, values, cmap="Greys", alpha=0.5)
            figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.03, 1)), label=label(result, name))
            # A cell's later variables are drawn smaller, so that all show.
            heights = where[:, 1]
            marks = {"s": size * (1 - variable / len(result.variables)) * 2, "linewidths": 0}
        own = [shades[names.index(result.variables[v])] for v in variable]
        axes.scatter(where[:, 0], heights, c=own, zorder=3, clip_on=False, **marks)
        axes.set_title(
            f"{title}: {len(where)} sampled rows at t = {result.time[frame]:.4g} {plain(result.units['time'])}"
        )
    dots = {"marker": "o", "linestyle": ""}
    side_legend(figure, [(plain(n), dots | {"color": shade}) for n, shade in zip(names, shades, strict=True)])
    return figure


def animate(results: Sequence[Result], name: str, path: Path, most_frames: int = 100) -> None:
    """Write a GIF of a field, one panel a result, on a fixed scale."""
    first = results[0]
    frames = np.unique(np.linspace(0, len(first.time) - 1, most_frames).round().astype(int))
    ranges = [(plane.min(), plane.max()) for plane in (_plane(first, name, frame) for frame in frames)]
    low = np.min(ranges)
    high = np.max(ranges)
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
            artists.append(image.set_array)

    def draw(frame: int) -> None:
        for axes, result, title, show in zip(grid[:, 0], results, titles(results), artists, strict=True):
            own = nearest_frame(result, first.time[frame])
            show(_plane(result, name, own))
            axes.set_title(f"{title}, t = {result.time[own]:.4g} {plain(result.units['time'])}", fontsize="medium")

    draw(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the panels would shift with their titles
    FuncAnimation(figure, draw, frames).save(path, PillowWriter(fps=8))
