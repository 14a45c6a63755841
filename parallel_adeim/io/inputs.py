"""What a run was given in every cell: its data, and a start from another result. Its own file keeps both."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array, Comm
from ..core.collective import on_each, on_root
from ..core.errors import InputError
from ..core.settings import RunSettings
from ..grid.data import Given, Layers
from ..grid.geometry import Geometry
from ..grid.model import GridModel
from ..problems.base import Problem
from ..problems.data_files import Field, refuse_non_finite
from ..problems.netcdf import Dimension
from ..problems.regrid import Regridded
from .chunks import CHECKED
from .labels import attach_axes
from .result import Result, Stored, file_of, require_field
from .shared_file import Region, changing, slab_chunks

#: Where in its cell a value sits is not stored, so a result covers a whole spacing beyond its outer points.
_REACH = 1.0


def _interpolated(result: Result, name: str, problem: Problem, geometry: Geometry, layers: slice) -> Array:
    """Some layers of the new grid. Only the layers around them are read."""
    axes = [Dimension(axis, None, line, result.units.get(axis, "")) for axis, line in result.coordinates.items()][::-1]
    shape = tuple(map(len, result.coordinates.values()))[::-1]
    field = Field(shape, lambda where: result.field(name, -1, *where), False, axes, result.units[name], _REACH)
    widths = [geometry.sizes(axis) for axis in range(geometry.axes)]
    title = f"{name} in {result.folder}"
    values = Regridded(field, name, title, problem, geometry.lines(), widths).layers(layers)
    refuse_non_finite(values, title, layers.start)
    return values


def _open_start(folder: str, problem: Problem, geometry: Geometry) -> Result:
    result = Result(Path(folder).expanduser())
    if not result.time.size:
        raise InputError(f"{folder} has saved no frame to start from.")
    for name in problem.variables:
        require_field(result, name)
    if len(result.coordinates) != geometry.axes:
        raise InputError(f"{folder} has {len(result.coordinates)} axes, and this run {geometry.axes}.")
    return result


def _stored_layers(stored: Stored, path: str, layers: slice) -> Array:
    return file_of(stored).read(lambda file: file[path][layers])


def given_to(run: RunSettings, problem: Problem, comm: Comm, stored: Stored | None = None) -> Given:
    """A restart takes from its own `stored` file whatever that has. Collective."""

    def kept(group: str, names: Any) -> list[Layers] | None:
        if stored is None or not names or not on_root(comm, lambda: file_of(stored).read(lambda file: group in file)):
            return None
        return [Layers(partial(_stored_layers, stored, f"{group}/{name}"), file_of(stored).path) for name in names]

    data = kept("data", problem.data_names)
    start = kept("start", run.initial and problem.variables)
    if (folder := run.initial) and not start:
        geometry = on_each(comm, lambda: Geometry(problem, run.grid))
        result = on_root(comm, lambda: _open_start(folder, problem, geometry))
        start = [
            Layers(partial(_interpolated, result, name, problem, geometry), file_of(result).path)
            for name in problem.variables
        ]
    return Given(data, start)


def store_inputs(path: Path, model: GridModel) -> None:
    """Add them to a new result's file. Collective."""
    problem = model.problem
    arrays = {f"data/{name}": values for name, values in zip(problem.data_names, model.extras.T, strict=False)}
    arrays |= {f"start/{name}": values for name, values in zip(problem.variables, model.start or (), strict=False)}
    if not arrays:
        return
    shape = model.geometry.shape
    with changing(model.comm, path) as change:
        for name, values in arrays.items():
            if file := change.file:
                dataset = file.create_dataset(name, shape, float, chunks=slab_chunks(shape), **CHECKED)
                dataset.attrs["units"] = problem.units.get(name.partition("/")[2], "")
                attach_axes(file, dataset)
            change.put(Region(name, None, shape), model.grid, partial(np.asarray, values, float))
