"""Read a result folder. This needs neither MPI nor PETSc, and is safe while the run goes on."""

import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggestion
from .files import reading

FORMAT_VERSION = 1
SOLUTION, SUMMARY = "solution.h5", "summary.json"
T = TypeVar("T")


def check_version(file: Any, path: Path) -> None:
    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}; this release reads up to {FORMAT_VERSION}. Upgrade it.")


class Result:
    """A result as it stood when it was opened. Arrays are read on request, in physical units."""

    #: The result folder.
    folder: Path
    #: The resolved settings, by section and key.
    settings: dict[str, dict[str, Any]]
    #: Names of the saved fields, and of the problem's unknowns; `field` reads both.
    fields: list[str]
    variables: list[str]
    #: The time and the step of each frame.
    time: Array
    step: Array
    #: Positions along "x", "y" and "z", as far as the grid has them.
    coordinates: dict[str, Array]
    #: Units by name, of fields, coordinates and "time".
    units: dict[str, str]
    #: The times of the probe records, and the cells' positions, shaped (probes, axes).
    probe_time: Array
    probe_positions: Array
    #: The size that each variable is divided by before any reduction.
    scales: Array

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).parent if Path(folder).name == SOLUTION else Path(folder)
        if not (self.folder / SOLUTION).is_file():
            raise InputError(f"{self.folder} holds no result: it has no {SOLUTION}.")
        self._read(self._describe)

    def _read(self, pick: Callable[[Any], T]) -> T:
        for pause in (0.05, 0.3, 0.0):  # a running job may be committing just now
            try:
                with reading(self.folder / SOLUTION) as file:
                    return pick(file)
            except (OSError, KeyError, RuntimeError) as error:
                failure = error
                time.sleep(pause)
        raise InputError(f"Cannot read {self.folder / SOLUTION}: {failure}")

    def _describe(self, file: Any) -> None:
        check_version(file, self.folder / SOLUTION)
        self.settings, self.fields, self.variables = (
            json.loads(file.attrs[k]) for k in ("settings", "fields", "variables")
        )
        self.scales = file.attrs["scales"]
        self.time, self.step = file["time"][:], file["step"][:]
        self.coordinates = {axis: file[axis][:] for axis in "xyz" if axis in file}
        self.probe_time, self.probe_positions = file["probes/time"][:], file["probes/position"][:]
        self._paths = {name: f"conserved/{name}" for name in self.variables} | {n: f"fields/{n}" for n in self.fields}
        labelled = self._paths | {name: name for name in (*self.coordinates, "time")}
        self.units = {name: file[path].attrs["units"] for name, path in labelled.items()}
        if any(len(file[path]) < len(self.time) for path in (*self._paths.values(), "step")):
            raise OSError("its datasets differ in length")

    def _path(self, name: str) -> str:
        if name not in self._paths:
            raise InputError(f"{self.folder} has no field {name}. {suggestion(name, self._paths)}")
        return self._paths[name]

    def field(self, name: str, frame: int | slice = slice(None), *where: int | slice) -> Array:
        """A field, shaped (frames, nz, ny, nx) as far as the grid has axes. Further indices read only a part."""
        path, frames = self._path(name), range(len(self.time))[frame]
        index = frames if isinstance(frames, int) else slice(frames.start, frames.stop, frames.step)
        return self._read(lambda file: file[path][(index, *where)])

    def probe(self, name: str) -> Array:
        """A field at the probes, shaped (records, probes)."""
        if name not in self.fields or not self.probe_positions.size:
            raise InputError(f"{self.folder} has no probe of {name}. {suggestion(name, self.fields)}")
        return self._read(lambda file: file[f"probes/fields/{name}"][: len(self.probe_time)])

    def _series(self, group: str, *names: str) -> tuple[Array, ...]:
        def pick(file: Any) -> tuple[Array, ...]:
            steps = file[f"{group}/step"][:]
            return steps * self.settings["run"]["dt"], *(file[f"{group}/{name}"][: len(steps)] for name in names)

        return self._read(pick)

    def indicator(self) -> tuple[Array, ...]:
        """Times, and a reduced run's largest error indicator since the time before."""
        return self._series("indicator", "value")

    def tracked_error(self) -> tuple[Array, ...]:
        """Times, and by variable the squared norms of the error and of the full model's state.

        Each entry is a sum over the steps since the time before. Empty unless the run tracked its error.
        """
        return self._series("error", "difference", "reference")

    def samples(self, frame: int) -> tuple[Array, Array]:
        """The rows that were sampled at a frame: positions (samples, axes), and the number of the variable."""

        def pick(file: Any) -> Array:
            ends = np.concatenate([[0], file["samples/count"][:].cumsum()])
            number = range(len(self.time))[frame]
            return file["samples/rows"][ends[number] : ends[number + 1]]

        cells, variable = np.divmod(self._read(pick), len(self.variables))
        axes = list(self.coordinates.values())
        index = np.unravel_index(cells, [len(axis) for axis in axes], order="F")
        return np.column_stack([axis[i] for axis, i in zip(axes, index, strict=True)]), variable

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json; empty if there is none yet."""
        path = self.folder / SUMMARY
        return dict(json.loads(path.read_text())) if path.exists() else {}


def stored_problem(result: Result) -> bytes | None:
    """The text of the user's problem file, if the run had one."""
    return result._read(lambda file: file["problem_source"][:].tobytes() if "problem_source" in file else None)


def open_result(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder, finished or not."""
    return Result(folder)
