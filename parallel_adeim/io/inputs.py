"""What a run is given in every cell: its data, a start from another result, and a static model's basis."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array, Comm
from ..core.collective import agreed, on_each, on_root
from ..core.errors import InputError
from ..core.settings import RunSettings, StaticSettings
from ..grid.data import Given, Layers
from ..grid.dmda import Geometry
from ..grid.model import GridModel
from ..linalg.tsqr import numerical_rank, tsqr
from ..problems.base import Problem, has_solid
from ..problems.data_files import Field
from ..problems.netcdf import Dimension
from ..problems.regrid import Regridded
from .chunks import CHECKED
from .labels import attach_axes
from .result import Result, Stored, file_of, require_field, same_cells
from .shared_file import Region, changing, slab_chunks

#: Where in its cell a value sits is not stored, so a result covers a whole spacing beyond its outer points.
_REACH = 1.0
#: The group that holds which cells are solid.
_MASKS = "masks"
#: A start reaches so many of its cells into its solids, since the walls of another grid lie a little elsewhere.
_INTO_SOLID = 2


def _extended(result: Result, name: str, where: Sequence[slice]) -> Array:
    """A box of the last frame, in which the solid cells at a wall have the value of the nearest open one."""
    wider = [slice(max(span.start - _INTO_SOLID, 0), span.stop + _INTO_SOLID) for span in where]
    values = result.field(name, -1, *wider)
    if (is_solid := np.isnan(values)).any() and not is_solid.all():
        from scipy.ndimage import distance_transform_edt

        distances, nearest = distance_transform_edt(is_solid, return_indices=True)
        values = np.where(distances <= _INTO_SOLID, values[tuple(nearest)], np.nan)
    return values[
        tuple(slice(own.start - wide.start, own.stop - wide.start) for own, wide in zip(where, wider, strict=True))
    ]


def _interpolated(result: Result, name: str, problem: Problem, geometry: Geometry, layers: slice) -> Array:
    """Some layers of the new grid. Only the layers around them are read."""
    axes = [Dimension(axis, None, line, result.units.get(axis, "")) for axis, line in result.coordinates.items()][::-1]
    shape = tuple(map(len, result.coordinates.values()))[::-1]
    field = Field(shape, partial(_extended, result, name), False, axes, result.units[name], _REACH)
    widths = [geometry.sizes(axis) for axis in range(geometry.axes)]
    title = f"{name} in {result.folder}"
    return Regridded(field, name, title, problem, geometry.lines(), widths).layers(layers)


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
    masks = kept(_MASKS, ["solid"])
    return Given(data, start, masks[0] if masks else None)


def store_inputs(path: Path, model: GridModel) -> None:
    """Add them to a new result's file. Collective."""
    problem = model.problem
    arrays = {f"data/{name}": values for name, values in zip(problem.data_names, model.extras.T, strict=False)}
    arrays |= {f"start/{name}": values for name, values in zip(problem.variables, model.start or (), strict=False)}
    if has_solid(problem):
        arrays = {name: np.where(model.is_solid, np.nan, values) for name, values in arrays.items()}
        arrays[f"{_MASKS}/solid"] = model.is_solid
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


def _basis_array(source: Any) -> Array:
    """A file is mapped, and not read."""
    is_path = isinstance(source, str | os.PathLike)
    try:
        array = np.load(source, mmap_mode="r") if is_path else np.asarray(source)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"`basis` is neither an array nor a .npy file: {error}") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise InputError("`basis` must be one array of real numbers, or a .npy file with one.")
    return array


def basis_size(source: Any, variables: int, grid: tuple[int, ...]) -> int:
    """The number of vectors in a user's basis for a grid with these cells along x, y and z."""
    shape = _basis_array(source).shape
    wanted = (variables, *grid[::-1])
    if shape[1:] != wanted or not shape[0]:
        raise InputError(f"`basis` has the shape {shape}, where (n, {', '.join(map(str, wanted))}) is needed.")
    return int(shape[0])


def given_basis(model: GridModel, source: Any) -> Array:
    """This rank's rows of an orthonormal basis of its span, in scaled variables. Collective."""
    path = model.comm.bcast(Path(source) if isinstance(source, str | os.PathLike) else None)

    def values(vector: int, variable: int) -> Array:
        return Layers(lambda layers: _basis_array(path or source)[vector, variable, layers], path).read(model.grid)

    count = on_root(model.comm, lambda: len(_basis_array(source)))
    variables = range(model.rows.variables)
    vectors = np.array([model.state_of([values(n, v) for v in variables]) for n in range(count)])
    lengths = np.array([model.rows.norm(vector) for vector in vectors])
    if not (np.isfinite(lengths).all() and lengths.all()):
        raise InputError(f"Vector {np.argmin(np.isfinite(lengths) & (lengths > 0))} of `basis` is zero or not finite.")
    basis, triangle = tsqr(vectors.T / lengths, model.comm)
    if (rank := agreed(model.comm, lambda: numerical_rank(np.linalg.svd(triangle, compute_uv=False)))) < count:
        raise InputError(f"The {count} vectors of `basis` are dependent: they span {rank} dimension(s).")
    return basis


def open_training(model: GridModel, settings: StaticSettings) -> list[Result]:
    """The training results, checked against the model. Collective."""
    results = on_root(model.comm, lambda: [Result(folder) for folder in settings.training])
    wanted = list(model.problem.variables), list(model.geometry.shape[::-1])
    for result in results:
        if (found := (result.variables, result.settings["run"]["grid"])) != wanted:
            raise InputError(f"{result.folder} has the variables and grid {found}; this run has {wanted}.")
        if not same_cells([*result.coordinates.values()], [*map(model.geometry.coordinates, range(model.axes))]):
            raise InputError(f"{result.folder} is on another domain than this run.")
    if (count := sum(len(result.time) for result in results)) < settings.basis_size:
        raise InputError(f"static.basis_size ({settings.basis_size}) is above the {count} saved training states.")
    return results


def training_states(model: GridModel, settings: StaticSettings) -> Iterator[Array]:
    """Every saved state. Collective."""
    for result in open_training(model, settings):
        for frame in range(len(result.time)):
            yield saved_state(model, result, frame)


def saved_state(model: GridModel, result: Result, frame: int) -> Array:
    """Collective."""
    variables = [Layers(partial(result.field, name, frame), file_of(result).path) for name in result.variables]
    return model.state_of(layers.read(model.grid) for layers in variables)
