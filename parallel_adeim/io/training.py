"""A static model's basis: earlier results as its training data, or the user's own."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.collective import agreed, on_root
from ..core.errors import InputError
from ..core.settings import StaticSettings
from ..grid.data import Layers
from ..grid.model import GridModel
from ..linalg.pod import numerical_rank
from ..linalg.tsqr import tsqr
from .result import Result, file_of, same_cells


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
