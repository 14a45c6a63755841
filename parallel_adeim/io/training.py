"""Earlier results as the training data of a static basis."""

from collections.abc import Iterator
from functools import partial

from ..core.arrays import Array
from ..core.collective import on_root
from ..core.errors import InputError
from ..core.settings import StaticSettings
from ..grid.data import Layers
from ..grid.model import GridModel
from .result import Result, file_of, same_cells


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
