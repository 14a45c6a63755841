"""Figures of results' fields, and the planes in which a 3-D field is drawn. The first result is the reference."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.parsing import convert
from ..io.result import Result, Stored, cell_edges, same_cells
from .figures import STYLES, colours, escaped, label, nearest_frame, panels, side_legend, titles

#: The most cells that are searched for a feature. A larger field is thinned.
_SEARCHED = 1 << 25
#: A feature's core deviates from the field's median by at least this share of the most.
_CORE = 0.9
#: The colour of solid cells. They are hatched too, so that no colour scale can be taken for them.
_SOLID = "0.75"
#: The size of the sampled rows' marks where there are few,
_LARGE_MARK = 22
#: and where there are many.
_SMALL_MARK = 2


class Plane(NamedTuple):
    """Across an `axis`. With none, it is all of a field of fewer than three axes."""

    axis: str = ""
    position: float = 0.0

    def layer(self, stored: Stored) -> int:
        return int(np.abs(stored.coordinates[self.axis] - self.position).argmin())

    def where(self, stored: Stored) -> tuple[int | slice, ...]:
        """Its indices in a frame."""
        return (*[slice(None)] * "zyx".index(self.axis), self.layer(stored)) if self.axis else ()

    @property
    def along(self) -> list[str]:
        """The axes that run to the right and up."""
        return list("xyz".replace(self.axis or "z", ""))

    def place(self, stored: Stored) -> str:
        """For the end of a title."""
        return f", {self.axis} = {stored.coordinates[self.axis][self.layer(stored)]:.4g}" if self.axis else ""


def named_planes(texts: Sequence[str], stored: Stored) -> list[Plane]:
    """From the arguments of --slice."""
    planes = []
    for text in texts:
        if len(stored.coordinates) < 3:
            raise InputError(f"--slice cuts a 3-D result, and {stored.folder} has {len(stored.coordinates)} axes.")
        if not (parts := re.fullmatch(r"\s*([xyz])\s*=(.*)", text.lower())):
            raise InputError(f"--slice {text}: expected an axis and a position, such as z=0.3.")
        plane = Plane(parts[1], convert(f"--slice {parts[1]}", parts[2], float))
        low, high = cell_edges(stored, parts[1])[[0, -1]]
        half = (high - low) / len(stored.coordinates[parts[1]]) / 2  # where in its cell a value sits is not stored
        if not low - half <= plane.position <= high + half:
            raise InputError(
                f"--slice {text} lies outside the domain, which has {parts[1]} from {low:.4g} to {high:.4g}."
            )
        planes.append(plane)
    return planes


class Survey:
    """Of one frame of a field, from what `read` gives for indices along its axes."""

    def __init__(self, stored: Stored, read: Callable[..., Array]) -> None:
        lines = [*stored.coordinates.items()][::-1]
        stride = math.ceil((math.prod(len(line) for _, line in lines) / _SEARCHED) ** (1 / len(lines)))
        values = read(*[slice(None, None, stride)] * len(lines))
        #: A colour scale for the whole field, so that a plane beside the feature looks as empty as it is.
        self.limits = {"vmin": float(np.nanmin(values)), "vmax": float(np.nanmax(values))}
        deviation = np.nan_to_num(np.abs(values - np.nanmedian(values)))
        core = np.argwhere(deviation >= _CORE * deviation.max())
        middle = core[np.square(core - core.mean(axis=0)).sum(axis=1).argmin()]
        #: By axis, the position of the cell in the middle of where the field stands out most.
        self.feature = {axis: float(line[stride * index]) for (axis, line), index in zip(lines, middle, strict=True)}

    def planes(self, named: Sequence[Plane]) -> list[Plane]:
        if len(self.feature) < 3:
            return [Plane()]
        return list(named) or [Plane(*entry) for entry in self.feature.items()]


def _mark_solids(axes: Any, values: Array) -> None:
    """An image is transparent where its values are NaN."""
    if np.isnan(values).any():
        axes.patch.set(facecolor=_SOLID, edgecolor="0.4", hatch="////")


def _range(values: Array) -> float:
    return float(np.fmax.reduce(values, None) - np.fmin.reduce(values, None))


def draw_image(axes: Any, result: Stored, plane: Plane, values: Array, bar: str, **style: Any) -> Any:
    """With a colour bar that has the label `bar`."""
    across, up = plane.along
    x = cell_edges(result, across)
    y = cell_edges(result, up)
    axes.set(xlabel=label(result, across), ylabel=label(result, up), aspect="equal")
    _mark_solids(axes, values)
    if result.edges:
        image = axes.pcolormesh(x, y, values, rasterized=True, **style)
    else:
        image = axes.imshow(values, origin="lower", extent=(x[0], x[-1], y[0], y[-1]), **style)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=bar)
    return image


def field_panels(result: Stored, rows: int, columns: int, planes: Sequence[Plane] = (Plane(),)) -> tuple[Any, Array]:
    if "y" not in result.coordinates:
        return panels(rows, columns, 5.5)
    sides = [[np.ptp(result.coordinates[axis]) for axis in plane.along] for plane in planes]
    shape = np.median([high / wide for wide, high in sides])
    return panels(rows, columns, 5.0, float(np.clip(3.4 * shape + 0.8, 1.6, 6)))


def _survey(result: Result, name: str, frame: int) -> Survey:
    return Survey(result, partial(result.field, name, frame))


def _when(result: Result, frame: int) -> str:
    return f"t = {result.time[frame]:.4g} {escaped(result.units['time'])}".rstrip()


def _can_subtract(result: Result, frame: int, reference: Result, reference_frame: int) -> bool:
    same_time = np.isclose(result.time[frame], reference.time[reference_frame], rtol=1e-9, atol=0)
    return bool(same_time) and same_cells([*result.coordinates.values()], [*reference.coordinates.values()])


def _curves(results: Sequence[Result], frames: list[int], others: list[int], names: Sequence[str]) -> Any:
    first = results[0]
    named = titles(results)
    figure, grid = field_panels(first, len(names), 1 + bool(others))
    for row, name in zip(grid, names, strict=True):
        values = [result.field(name, frame) for result, frame in zip(results, frames, strict=True)]
        for i, (result, frame) in enumerate(zip(results, frames, strict=True)):
            x = result.coordinates["x"]
            row[0].plot(x, values[i], STYLES[i % 4], color=f"C{i}", label=f"{named[i]}, {_when(result, frame)}")
            if i in others:
                row[1].plot(x, values[i] - values[0], color=f"C{i}", label=f"{named[i]} − {named[0]}")
        for axes, prefix in zip(row, ("", "difference in "), strict=False):
            axes.set(xlabel=label(first, "x"), ylabel=prefix + label(first, name))
            axes.legend(fontsize="small")
    return figure


def fields(results: Sequence[Result], names: Sequence[str], time: float, cuts: Sequence[Plane] = ()) -> Any:
    """A row a result, on one colour scale, and then each one's difference from the first."""
    first = results[0]
    named = titles(results)
    frames = [nearest_frame(result, time) for result in results]
    others = [i for i in range(1, len(results)) if _can_subtract(results[i], frames[i], first, frames[0])]
    if "y" not in first.coordinates:
        return _curves(results, frames, others, names)
    surveys = {name: _survey(first, name, frames[0]) for name in names}
    views = [(name, plane) for name, survey in surveys.items() for plane in survey.planes(cuts)]
    # A column a field; or with several planes a column each, and the fields one below the other.
    across = len(views) if len(views) == len(surveys) else len(views) // len(surveys)
    down = len(results) + len(others)
    figure, grid = field_panels(first, len(views) // across * down, across, [plane for _, plane in views])
    for column, (name, plane) in zip(
        grid.reshape(-1, down, across).swapaxes(1, 2).reshape(-1, down), views, strict=True
    ):
        values = [
            result.field(name, frame, *plane.where(result)) for result, frame in zip(results, frames, strict=True)
        ]
        for axes, result, title, frame, own in zip(column, results, named, frames, values, strict=False):
            draw_image(axes, result, plane, own, label(first, name), **surveys[name].limits)
            axes.set_title(f"{title}, {_when(result, frame)}{plane.place(result)}", fontsize="medium")
        for axes, i in zip(column[len(results) :], others, strict=True):
            size = np.nan_to_num(np.abs(difference := values[i] - values[0])).max() or 1.0
            bar = f"difference in\n{label(first, name)}"
            draw_image(axes, first, plane, difference, bar, cmap="RdBu_r", vmin=-size, vmax=size)
            axes.set_title(f"{named[i]} − {named[0]}{plane.place(first)}", fontsize="medium")
    return figure


def space_time(results: Sequence[Result], names: Sequence[str], time: float = 0.0, cuts: Sequence[Plane] = ()) -> Any:
    """Fields over x and time: along the middle in 2-D, and in 3-D through their feature at that `time`."""
    first = results[0]
    figure, grid = panels(len(names), len(results), 4.8, 3.4)
    for row, name in zip(grid, names, strict=True):
        through = {axis: first.coordinates[axis][len(first.coordinates[axis]) // 2] for axis in first.coordinates}
        if "z" in through:
            through = _survey(first, name, nearest_frame(first, time)).feature | dict(cuts)
        planes = [Plane(axis, through[axis]) for axis in "zy" if axis in through]
        limits: dict[str, float] = {}
        for axes, result, title in zip(row, results, titles(results), strict=True):
            values = result.field(name, slice(None), *(plane.layer(result) for plane in planes))
            limits = limits or {"vmin": np.fmin.reduce(values, None), "vmax": np.fmax.reduce(values, None)}
            middles = np.convolve(np.pad(result.time, 1, "edge"), [0.5, 0.5], "valid")
            _mark_solids(axes, values)
            image = axes.pcolormesh(cell_edges(result, "x"), middles, values, **limits)
            place = "".join(plane.place(result) for plane in planes)
            axes.set(xlabel=label(result, "x"), ylabel=label(result, "time"), title=title + place)
        figure.colorbar(image, ax=list(row), label=label(first, name))
    return figure


def _draw_samples(
    axes: Any, result: Result, name: str, frame: int, plane: Plane, shades: dict[str, Any], limits: Any
) -> str:
    """Those in the plane. Returns how many they are, in words."""
    values = result.field(name, frame, *plane.where(result))
    where, variable = result.samples(frame)
    count = f"{len(where)} sampled rows"
    if plane.axis:
        inside = where[:, "xyz".index(plane.axis)] == result.coordinates[plane.axis][plane.layer(result)]
        where = np.delete(where[inside], "xyz".index(plane.axis), axis=1)
        variable = variable[inside]
        count = f"{len(where)} of {count}"
    if values.ndim == 1:  # a row of marks for each variable, under the curve
        axes.plot(result.coordinates["x"], values, color="0.3")
        axes.set(xlabel=label(result, "x"), ylabel=label(result, name))
        heights = np.nanmin(values) - (_range(values) or 1.0) * min(0.05, 0.5 / len(shades)) * (1 + variable)
        marks: dict[str, Any] = {"marker": "|", "s": 50, "linewidths": 1}
    else:  # a cell's later variables are drawn smaller, so that all show
        draw_image(axes, result, plane, values, label(result, name), cmap="Greys", alpha=0.5, **limits)
        heights = where[:, 1]
        size = np.clip(2e4 / max(len(where), 1), _SMALL_MARK, _LARGE_MARK)
        marks = {"s": size * (1 - variable / len(result.variables)) * 2, "linewidths": 0}
    own = [shades[result.variables[v]] for v in variable]
    axes.scatter(where[:, 0], heights, c=own, zorder=3, clip_on=False, **marks)
    return count


def samples(results: Sequence[Result], name: str, time: float, cuts: Sequence[Plane] = ()) -> Any:
    """The sampled rows, coloured by their variable, over a field in grey; None if no result has any at that time."""
    shown = [(r, title, nearest_frame(r, time)) for r, title in zip(results, titles(results), strict=True)]
    if not (shown := [entry for entry in shown if entry[0].samples(entry[2])[1].size]):
        return None
    survey = _survey(shown[0][0], name, shown[0][2])
    planes = survey.planes(cuts)
    figure, grid = field_panels(shown[0][0], len(shown), len(planes), planes)
    figure.set_size_inches((1.6 if len(planes) == 1 else 1) * figure.get_size_inches())
    names = list(dict.fromkeys(variable for result, *_ in shown for variable in result.variables))
    shades = dict(zip(names, colours(len(names)), strict=True))
    for row, (result, title, frame) in zip(grid, shown, strict=True):
        for axes, plane in zip(row, planes, strict=True):
            count = _draw_samples(axes, result, name, frame, plane, shades, survey.limits)
            axes.set_title(f"{title}, {_when(result, frame)}{plane.place(result)}\n{count}", fontsize="medium")
    side_legend(figure, [(escaped(n), {"marker": "o", "linestyle": "", "color": shade}) for n, shade in shades.items()])
    return figure


def levels(results: Sequence[Result], name: str, time: float, cuts: Sequence[Plane] = ()) -> Any:
    """The tiles' levels, with a field's contours or its curve; None if no result has coarse tiles at that time."""
    from matplotlib import colormaps, ticker

    shown = [(r, title, nearest_frame(r, time)) for r, title in zip(results, titles(results), strict=True)]
    if not (shown := [entry for entry in shown if entry[0].levels(entry[2]).any()]):
        return None
    planes = _survey(shown[0][0], name, shown[0][2]).planes(cuts)
    figure, grid = field_panels(shown[0][0], len(shown), len(planes), planes)
    for row, (result, title, frame) in zip(grid, shown, strict=True):
        everywhere = result.levels(frame)
        count = int(everywhere.max()) + 1
        for axes, plane in zip(row, planes, strict=True):
            found = everywhere[tuple(plane.where(result))]
            values = result.field(name, frame, *plane.where(result))
            axes.set_title(f"{title}, {_when(result, frame)}{plane.place(result)}", fontsize="medium")
            if values.ndim == 1:
                axes.fill_between(result.coordinates["x"], found, step="mid", alpha=0.3)
                axes.set(xlabel=label(result, "x"), ylabel="level (shaded)", yticks=range(count))
                curve = axes.twinx()
                curve.plot(result.coordinates["x"], values, color="0.2")
                curve.set(ylabel=label(result, name))
                continue
            shades = colormaps["YlOrBr_r"].resampled(count + 1)
            image = draw_image(
                axes,
                result,
                plane,
                np.where(np.isnan(values), np.nan, found),
                "level",
                cmap=shades,
                vmin=-1.5,
                vmax=count - 0.5,
            )
            image.colorbar.ax.set(ylim=(-0.5, count - 0.5))
            image.colorbar.locator = ticker.MaxNLocator(integer=True)
            if _range(values) > 0:
                axes.contour(*(result.coordinates[axis] for axis in plane.along), values, colors="k", linewidths=0.4)
    return figure


def animate(
    results: Sequence[Result], name: str, path: Path, cuts: Sequence[Plane] = (), most_frames: int = 100
) -> None:
    """Write a GIF of a field, a row a result, on a fixed scale. Planes that are not named follow the feature."""
    from matplotlib.animation import FuncAnimation, PillowWriter

    first = results[0]
    frames = np.unique(np.linspace(0, len(first.time) - 1, most_frames).round().astype(int))
    surveys = {frame: _survey(first, name, frame) for frame in frames}
    low = min(survey.limits["vmin"] for survey in surveys.values())
    high = max(survey.limits["vmax"] for survey in surveys.values())
    planes = surveys[0].planes(cuts)
    figure, grid = field_panels(first, len(results), len(planes), planes)
    artists = {}
    for row, result in zip(grid, results, strict=True):
        for axes, plane in zip(row, planes, strict=True):
            values = result.field(name, 0, *plane.where(result))
            if values.ndim == 1:
                artists[axes] = axes.plot(result.coordinates["x"], values)[0].set_ydata
                margin = 0.05 * (high - low) or 1.0
                axes.set(xlabel=label(result, "x"), ylabel=label(result, name), ylim=(low - margin, high + margin))
            else:
                artists[axes] = draw_image(
                    axes, result, plane, values, label(result, name), vmin=low, vmax=high
                ).set_array

    def draw(frame: int) -> None:
        for row, result, title in zip(grid, results, titles(results), strict=True):
            own = nearest_frame(result, first.time[frame])
            for axes, plane in zip(row, surveys[frame].planes(cuts), strict=True):
                artists[axes](result.field(name, own, *plane.where(result)))
                axes.set_title(f"{title}, {_when(result, own)}{plane.place(result)}", fontsize="medium")

    draw(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the panels would shift with their titles
    FuncAnimation(figure, draw, frames).save(path, PillowWriter(fps=8))
